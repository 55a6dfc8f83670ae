"""Truth constants against published values, closed forms and dense LAPACK."""

import logging

import numpy as np
import problems
import pytest
import scipy.sparse
from helpers import COMM, IS_COMPLEX, Dense, complex_only, gathered, real_only
from petsc4py import PETSc

import dolfinx_scm as scm
from dolfinx_scm.truth.spectra.safe_side import Accuracy
from dolfinx_scm.truth.workspace import Workspace

pytestmark = [pytest.mark.complex, pytest.mark.three_ranks]


@pytest.mark.parametrize(
    ("name", "mu", "beta"),
    [
        ("wave", (0.1, 2), 0.1001704613),
        ("wave", (1, 1), 0.6639037787),
        ("wave", (4, 0), 1.0085707940),
        ("diffusion", (0, 0), 0.8319518893),
        pytest.param("diffusion", (0.5, -0.3), 0.5562078322, marks=pytest.mark.parallel),
        ("diffusion", (0.99, 0.99), 0.1125012186),
        ("convection", (0.02, 0), 0.0198923721),
        ("convection", (0.1, 0.7), 0.0976655889),
    ],
)
def test_reference_inf_sup_constants(request, name, mu, beta):
    op = request.getfixturevalue(name).op
    assert scm.inf_sup_constant(op, mu) == pytest.approx(beta, rel=1e-8)


def test_coercivity_constants_that_libmesh_prints():
    op = problems.two_blocks(25).op
    for mu, alpha in [
        ((0.69213, 0.358072, 0.0138549), 0.312012),
        ((0.152571, 0.950732, 0.0958166), 0.0962708),
    ]:
        assert scm.coercivity_constant(op, mu) == pytest.approx(alpha, rel=5e-6)


@pytest.mark.parametrize("proof", [True, False])
def test_all_constants_of_a_clustered_spectrum(diffusion, proof):
    op, dense, mu = diffusion.op, Dense.of(diffusion.op), (0.9, 0.8)
    assert scm.inf_sup_constant(op, mu, proof=proof) == pytest.approx(dense.beta(mu), rel=1e-8)
    assert scm.coercivity_constant(op, mu, proof=proof) == pytest.approx(dense.alpha(mu), rel=1e-8)
    assert scm.continuity_constant(op, mu, proof=proof) == pytest.approx(dense.gamma(mu), rel=1e-8)


@pytest.mark.parametrize("rtol", [1e-2, 1e-8])
@pytest.mark.parametrize("proof", [True, False])
def test_natural_norm_eigenproblem(diffusion, proof, rtol):
    dense, control, mu = Dense.of(diffusion.op), (0.99, 0.99), (0.9, 0.8)
    ratio = dense.matrix(mu) @ np.linalg.inv(dense.matrix(control))
    exact = np.linalg.eigvalsh(ratio + ratio.conj().T)[0] / 2
    with Workspace(diffusion.op._operator, proof, None, None) as workspace:
        thetas = np.array([(1, *mu), (1, *control)])
        found = workspace.natural(*thetas, dense.beta(control), Accuracy(rtol))
    assert exact * (1 - 1.1 * rtol) <= found.safe <= exact <= found.estimate * (1 + 1e-13)


@pytest.mark.parallel
@pytest.mark.parametrize("size", [1, 2, 3, 7, 20])
def test_tiny_diagonal_matrices(size):
    op = scm.AffineOperator([np.diag(np.arange(1.0, size + 1)), np.eye(size)], ["1", "mu[0]"])
    assert scm.inf_sup_constant(op, 0.5) == pytest.approx(1.5, rel=1e-8)
    assert scm.coercivity_constant(op, -3.0) == pytest.approx(-2, rel=1e-8)
    assert scm.continuity_constant(op, 0.5) == pytest.approx(size + 0.5, rel=1e-8)


def test_coercivity_uses_the_symmetric_part():
    matrix = np.diag(np.arange(1.0, 61))
    matrix[0, 1] = 2
    op = scm.AffineOperator([scipy.sparse.coo_matrix(matrix)], ["1"])
    assert scm.coercivity_constant(op, 0.0) == pytest.approx((3 - 5**0.5) / 2, rel=1e-8)


@pytest.mark.parametrize("proof", [True, False])
def test_an_inner_product_far_from_the_energy(proof):
    n = 400
    laplace = scipy.sparse.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n))
    op = scm.AffineOperator([laplace], ["mu[0]"])
    exact = 4 * np.sin(np.pi / (2 * n + 2)) ** 2
    assert scm.coercivity_constant(op, 1.0, proof=proof) == pytest.approx(exact, rel=1e-8)


@pytest.mark.parametrize("proof", [True, False])
@pytest.mark.parametrize("smallest", [0.0, 1e-9, -1e-9])
def test_an_eigenvalue_at_zero_is_not_lost(proof, smallest):
    op = scm.AffineOperator([np.diag([smallest] * 10 + [1.0] * 10)], ["1"])
    alpha = scm.coercivity_constant(op, 0.0, tol=1e-5, proof=proof)
    assert alpha == pytest.approx(smallest, abs=1e-14)


@pytest.mark.parametrize("mu", [0.0, 1.0])
def test_a_singular_operator_has_the_constant_zero(mu):
    op = scm.AffineOperator([np.diag(np.arange(12.0))], ["mu[0]"])
    assert 0 <= scm.inf_sup_constant(op, mu) < 1e-12


@complex_only
@pytest.mark.parallel
@pytest.mark.parametrize("copies", [1, 10])
def test_a_complex_hermitian_inner_product(copies):
    rng = np.random.default_rng(0)
    gram = np.kron(np.eye(copies), [[2, 1j], [-1j, 2]])
    matrix = rng.normal(size=gram.shape) + 1j * rng.normal(size=gram.shape)
    op = scm.AffineOperator([matrix, gram], ["1", "1j*mu[0]"], inner_product=gram)
    dense = Dense([matrix, gram], gram, lambda mu: np.array([1, 1j * mu[0]]))
    assert scm.inf_sup_constant(op, 0.7) == pytest.approx(dense.beta(0.7), rel=1e-8)
    assert scm.coercivity_constant(op, 0.7) == pytest.approx(dense.alpha(0.7), rel=1e-8)
    assert scm.continuity_constant(op, 0.7) == pytest.approx(dense.gamma(0.7), rel=1e-8)


@pytest.mark.parallel
def test_petsc_matrices_are_copied_and_left_unchanged():
    source = problems.convection(4).op
    before = [gathered(matrix) for matrix in source.matrices]
    op = scm.AffineOperator(
        source.matrices, ["1", "mu[0]", "0"], inner_product=source.inner_product
    )
    assert all((gathered(m) == b).all() for m, b in zip(source.matrices, before, strict=True))
    exact = Dense.of(source).beta((1.0, 0.0))
    source.destroy()
    assert scm.inf_sup_constant(op, 1.0) == pytest.approx(exact, rel=1e-8)
    with pytest.raises(scm.InputError, match="destroyed"):
        scm.inf_sup_constant(source, (1.0, 0.0))


@pytest.mark.parametrize("proof", [True, False])
@pytest.mark.parametrize(
    "gram", [np.ones((12, 12)), np.eye(12) + 2 * np.fliplr(np.eye(12)), np.diag(np.arange(12.0))]
)
def test_an_inner_product_that_is_not_definite(gram, proof):
    with pytest.raises(scm.InputError, match="not positive definite"):
        op = scm.AffineOperator([np.eye(12)], ["1"], inner_product=gram)
        scm.inf_sup_constant(op, 0.0, proof=proof)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("matrices", "theta", "gram", "message"),
    [
        ([], [], None, "at least one"),
        ([np.ones((2, 3))], ["1"], np.eye(3), "not square"),
        ([np.eye(2), np.eye(3)], ["1", "1"], None, "one size"),
        ([np.eye(2)], ["1"], np.eye(3), "one size"),
        (np.eye(2), ["1", "1"], None, "two-dimensional"),
        ([np.diag([1, np.nan])], ["1"], None, "not finite"),
        ([np.eye(2)], ["1", "2"], None, "2 entries, but there are 1"),
        ([np.eye(2)], "mu[0]", None, "list of expressions"),
        ([np.eye(2)], [lambda mu: 1], None, "string or a number"),
        ([np.eye(2)], ["1"], [[2, 1], [0, 2]], "not symmetric"),
        pytest.param([1j * np.eye(2)], ["1"], None, "real build", marks=real_only),
        pytest.param([np.eye(2)], ["1j"], None, "real build", marks=real_only),
    ],
)
def test_bad_operators(matrices, theta, gram, message):
    with pytest.raises(scm.InputError, match=message):
        scm.AffineOperator(matrices, theta, inner_product=gram)


class TestOptions:
    MU, BETA = (0.5, -0.3), 0.5562078322

    def test_they_reach_mumps_under_the_prefix_and_are_removed(self, diffusion, capfd):
        before = PETSc.Options().getAll()
        options = {"mat_mumps_icntl_14": 200, "ksp_view": "::ascii_info_detail"}
        scm.inf_sup_constant(
            diffusion.op, self.MU, tol=0.1, petsc_options=options, petsc_options_prefix="mine_"
        )
        lines = capfd.readouterr().out.splitlines()
        assert any("KSP Object: (mine_)" in line for line in lines)
        assert {line.split()[-1] for line in lines if "ICNTL(14)" in line} == {"200"}
        assert PETSc.Options().getAll() == before

    def test_the_command_line_wins(self, diffusion, monkeypatch):
        words = ["run.py", "-scm_eps_monitor", "-scm_eps_type", "lapack", "--mine"]
        monkeypatch.setattr("sys.argv", words)
        with pytest.raises(scm.SolverError, match="eps_type must be"):
            scm.inf_sup_constant(diffusion.op, self.MU, petsc_options={"eps_type": "krylovschur"})

    def test_petscs_database_wins(self, diffusion):
        database = PETSc.Options()
        database["scm_pc_factor_mat_solver_type"] = "no_such_package"
        try:
            with pytest.raises(scm.SolverError, match="no_such_package"):
                options = {"pc_factor_mat_solver_type": "mumps"}
                scm.inf_sup_constant(diffusion.op, self.MU, petsc_options=options)
        finally:
            del database["scm_pc_factor_mat_solver_type"]

    @pytest.mark.parallel
    @pytest.mark.parametrize(
        ("options", "message"),
        [
            ({"pc_factor_mat_solver_type": "no_such_package"}, "no_such_package"),
            ({"pc_type": "jacobi"}, "does not solve"),
            ({"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}, "did not converge"),
            ({"eps_type": "lapack"}, "eps_type"),
        ],
    )
    def test_solvers_that_cannot_work(self, diffusion, options, message):
        with pytest.raises(scm.SolverError, match=message):
            scm.inf_sup_constant(diffusion.op, self.MU, petsc_options=options)

    @pytest.mark.skipif(not hasattr(PETSc.Options, "used"), reason="petsc4py cannot tell")
    def test_a_misspelt_key_is_reported(self, diffusion, caplog):
        options = {"ksp_tipe": "cg", "eps_ncv": 20, "mat_mumps_icntl_14": 50}
        scm.inf_sup_constant(diffusion.op, self.MU, petsc_options=options)
        assert [r.args for r in caplog.records] == [(["ksp_tipe"],)]

    @pytest.mark.parallel
    def test_mumps_gets_more_workspace(self, caplog):
        # Pivots delayed by the zero diagonal need more room than the analysis foresaw.
        n = 600
        rng = np.random.default_rng(0)
        coupling = scipy.sparse.random(n, n, 4 / n, random_state=rng)
        matrix = coupling + scipy.sparse.eye(n).tocsr()[rng.permutation(n)]
        op = scm.AffineOperator([matrix], ["1"])
        options = {"mat_mumps_icntl_14": 0, "mat_mumps_icntl_6": 0}
        with caplog.at_level(logging.INFO, "dolfinx_scm"):
            beta = scm.inf_sup_constant(op, 0.0, tol=1e-3, petsc_options=options)
        assert beta == pytest.approx(np.linalg.svd(matrix.toarray())[1][-1], rel=1e-3)
        assert COMM.size > 1 or IS_COMPLEX or "ran out of workspace" in caplog.text
