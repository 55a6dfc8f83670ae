"""Whatever solver the options choose, in whatever units: a right answer, or an error that helps."""

import logging

import numpy as np
import pytest
import scipy.sparse
from helpers import IS_COMPLEX, Dense, complex_only, run, unit_square
from petsc4py import PETSc
from ufl import dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm.truth.operator.user_matrices import check_precision
from dolfinx_scm.truth.solvers.diagnosis import check_memory
from dolfinx_scm.truth.solvers.linear_solver import Solver
from dolfinx_scm.truth.solvers.options import Options
from dolfinx_scm.truth.workspace import Workspace

pytestmark = pytest.mark.complex

SUPERLU = {"pc_factor_mat_solver_type": "superlu_dist"}
GAMG = {"ksp_type": "gmres", "pc_type": "gamg"}
SOR = {**GAMG, "mg_levels_pc_type": "sor"}
BLOCKS = {"ksp_type": "gmres", "pc_type": "bjacobi"}
PHASE = 1 + 0.5j if IS_COMPLEX else 1.0
needs_superlu = pytest.mark.skipif(
    not PETSc.Sys.hasExternalPackage("superlu_dist"), reason="needs SuperLU_DIST"
)


def named(options):
    return ",".join(f"{key}={value}" for key, value in options.items())


def laplace(n):
    return scipy.sparse.diags([-1.0, 2.2, -1.0], [-1, 0, 1], (n, n))


def transport(n=120):
    drift = PHASE * scipy.sparse.diags([-0.3, 0.3, 0.1], [-1, 1, 2], (n, n))
    return scm.AffineOperator([laplace(n), drift], ["1", "mu[0]"], inner_product=laplace(n))


def resonant():
    """Singular at μ = 1, 2, …, 20."""
    return scm.AffineOperator([np.diag(np.arange(1.0, 21)), np.eye(20)], ["1", "-mu[0]"])


def beta(op, mu, options, proof=False):
    return scm.inf_sup_constant(op, mu, tol=1e-3, proof=proof, petsc_options=options)


@pytest.mark.parametrize(
    "options",
    [pytest.param(SUPERLU, marks=[needs_superlu, pytest.mark.parallel]), {"pc_type": "svd"}],
    ids=named,
)
def test_solvers_whose_transposed_solve_is_wrong(options):
    matrix = np.diag([0.5] + [100.0] * 9) * PHASE
    matrix[8, 9] = 1e5
    op = scm.AffineOperator([matrix], ["mu[0]"])
    exact = np.linalg.svd(matrix)[1][-1]
    assert 0.9 * exact <= scm.certify(op, [1], proof=False, petsc_options=options).lower(1) <= exact


@pytest.mark.parallel
@pytest.mark.parametrize(
    "options", [{}, pytest.param(SUPERLU, marks=needs_superlu), BLOCKS], ids=named
)
@pytest.mark.parametrize("kind", ["general", "symmetric", "Hermitian"])
def test_adjoint_solves(kind, options):
    upper = PHASE * np.eye(12, k=1)
    lower = {"general": 0, "symmetric": upper.T, "Hermitian": upper.conj().T}[kind]
    matrix, load = 3 * np.eye(12) + upper + lower, PHASE ** np.arange(12)
    op = scm.AffineOperator([matrix], ["1"])
    own = slice(*op.inner_product.getOwnershipRange())
    with Workspace(op._operator, True, options, None) as workspace:
        for theta in (1.0, 2.0):
            found = workspace.solve(np.array([theta]), load[own], adjoint=True)
            exact = np.linalg.solve(theta * matrix.conj().T, load)
            np.testing.assert_allclose(found, exact[own], atol=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"mat_mumps_icntl_24": 1}, marks=pytest.mark.parallel),
        pytest.param({"ksp_error_if_not_converged": True}, marks=pytest.mark.parallel),
        {"mat_mumps_cntl_4": 1e-9},
        {"pc_type": "svd"},
        {"pc_factor_mat_solver_type": "petsc", "pc_factor_shift_type": "nonzero"},
        {"ksp_reuse_preconditioner": True, "ksp_initial_guess_nonzero": True},
        {"eps_true_residual": None},
    ],
    ids=named,
)
def test_options_do_not_hide_a_singular_point(options):
    with pytest.warns(scm.SCMWarning, match="singular"):
        bounds = scm.certify(resonant(), [2.0, 2.5], proof=False, petsc_options=options)
    assert bounds.lower(2.0) == 0
    assert 0.25 < bounds.lower(2.5) <= 0.5


def test_null_pivots_do_not_hide_a_seminorm():
    op = scm.AffineOperator([np.eye(2)], ["1"], inner_product=[[1, -1], [-1, 1]])
    with pytest.raises(scm.InputError, match="not positive definite"):
        beta(op, 0, {"mat_mumps_icntl_24": 1})


@pytest.mark.parametrize(
    "options",
    [
        pytest.param(SOR, marks=pytest.mark.parallel),
        {**BLOCKS, "ksp_atol": 1.0, "ksp_rtol": 0.1},
        {"ksp_type": "bcgs", "pc_type": "sor", "ksp_error_if_not_converged": None},
    ],
    ids=named,
)
def test_iterative_solvers(options):
    op = transport()
    assert beta(op, 1, options) == pytest.approx(Dense.of(op).beta(1), rel=1e-3)
    assert beta(resonant(), 0.5, options) == pytest.approx(0.5, rel=1e-3)


@pytest.mark.parametrize(
    ("operator", "options", "message"),
    [
        (resonant, SOR, "Zero diagonal|did not converge"),
        (resonant, {"ksp_type": "gmres", "pc_type": "eisenstat"}, "Zero diagonal|did not converge"),
        (transport, {**SOR, "ksp_type": "bicg"}, "transpose"),
        (transport, {"ksp_type": "gmres", "pc_type": "icc"}, "needs a symmetric"),
        pytest.param(
            transport,
            {**SUPERLU, "mat_superlu_dist_colperm": "PARMETIS"},
            "ParMETIS",
            marks=[needs_superlu, pytest.mark.parallel],
        ),
    ],
)
def test_solvers_that_would_end_the_process_or_never_end(operator, options, message):
    op = operator()
    with pytest.raises(scm.SolverError, match=message):
        beta(op, 2, options)
    assert beta(op, 0.5, None) == pytest.approx(Dense.of(op).beta(0.5), rel=1e-3)


@complex_only
def test_parmetis_does_not_reach_a_complex_count():
    with pytest.raises(scm.SolverError, match="ParMETIS"):
        beta(transport(), 1, {"mat_superlu_dist_colperm": "parmetis"}, proof=True)


@pytest.mark.skipif(PETSc.Sys.hasExternalPackage("parmetis"), reason="has ParMETIS")
@pytest.mark.parallel
def test_an_ordering_that_mumps_lacks():
    with pytest.raises(scm.SolverError, match=r"-38.*ParMETIS"):
        beta(transport(), 1, {"mat_mumps_icntl_28": 2, "mat_mumps_icntl_29": 2})


def test_causes_that_this_petsc_cannot_show():
    with pytest.raises(scm.SolverError, match=r"superlu_dist.*out of memory"):
        check_memory(PETSc.PC.FailedReason.FACTOR_OUTMEMORY, "superlu_dist", 10)
    with pytest.raises(scm.InputError, match="single precision"):
        check_precision(np.dtype(np.complex64))
    matrix = resonant()._operator.x.matrix
    solver = Solver(matrix, np.ones(20), Options(None, None), package="no_such_package")
    with pytest.raises(scm.SolverError, match=r"built without no_such_package.*gamg"):
        solver.factor()
    solver.destroy()


@pytest.mark.parallel
def test_flags_and_paths_reach_the_proof_as_they_are(folder):
    (scratch := folder / "two words").mkdir(exist_ok=True)
    database = PETSc.Options("scm_")
    database["mat_mumps_ooc_tmpdir"] = str(scratch)
    try:
        sealed = Options({"mat_mumps_use_omp_threads": None}, None).sealed()
        found = beta(resonant(), 0.5, {"mat_mumps_icntl_22": 1}, proof=True)
    finally:
        del database["mat_mumps_ooc_tmpdir"]
    assert found == pytest.approx(0.5, rel=1e-3)
    with sealed.applied():
        assert PETSc.Options(sealed.prefix).getString("mat_mumps_use_omp_threads") == ""


def test_a_folder_that_mumps_cannot_use(tmp_path):
    options = {"mat_mumps_icntl_22": 1, "mat_mumps_ooc_tmpdir": tmp_path / "missing"}
    with pytest.raises(scm.SolverError, match="ooc_tmpdir exists"):
        beta(resonant(), 0.5, options)


@pytest.mark.parallel
def test_options_reach_the_blocks_of_a_preconditioner(caplog):
    options = {**BLOCKS, "sub_pc_type": "lu", "sub_pc_factor_mat_solver_type": "mumps"}
    op = transport()
    with caplog.at_level(logging.WARNING, "dolfinx_scm"):
        found = beta(op, 1, {**options, "sub_mat_mumps_icntl_14": 50})
    assert found == pytest.approx(Dense.of(op).beta(1), rel=1e-3)
    assert not caplog.records


@pytest.mark.parallel
def test_options_without_a_prefix_are_harmless_and_stay():
    _, u, v = unit_square(3)
    energy = inner(grad(u), grad(v)) * dx + inner(u, v) * dx
    given = {"mat_type": "sbaij", "mat_block_size": "7", "pc_type": "none", "st_type": "sinvert"}
    database = PETSc.Options()
    for key, value in given.items():
        database[key] = value
    try:
        op = scm.assemble_operator([energy], ["mu[0]"], inner_product=energy)
        assert 2.8 < scm.certify(op, [3.0]).lower(3.0) <= 3
        assert {key: database[key] for key in given} == given
    finally:
        for key in given:
            del database[key]


@pytest.mark.parametrize(
    ("n", "proof", "options"),
    [
        pytest.param(20, True, None, marks=pytest.mark.parallel),
        (20, False, None),
        (20, False, BLOCKS),
        (3, False, None),
    ],
)
@pytest.mark.parametrize("size", [1e-12, 1e12])
def test_two_fields_whose_entries_differ_by_1e24(n, proof, options, size):
    """A constant in the second field is a declared null vector."""
    units, slope = np.repeat([1e6, 1e-6], n), np.diff(np.eye(n), axis=0)
    stiff, zero = slope.T @ slope, np.zeros((n, n))
    first = laplace(n).toarray()
    terms = [
        np.block([[first, zero], [zero, stiff]]),
        np.block([[zero, PHASE * stiff], [-0.5 * stiff, zero]]),
    ]
    gram, null = np.kron(np.eye(2), first), np.repeat([0.0, 1.0], n)
    op = scm.AffineOperator(
        [size * units[:, None] * term * units for term in terms],
        ["1", "mu[0]"],
        inner_product=units[:, None] * gram * units,
        nullspace=null / units,
    )
    dense = Dense(terms, gram, lambda mu: np.array([1, mu[0]]))
    train = np.linspace(0.2, 1, 3)
    exact = size * np.array([np.linalg.svd(dense.matrix(mu))[1][-2] for mu in train])
    assert beta(op, 1, options, proof) == pytest.approx(exact[-1], rel=1e-3, abs=0)
    bounds = scm.certify(op, train, proof=proof, petsc_options=options)
    assert bounds.converged
    assert (bounds.lower(train) <= exact).all()
    assert (exact <= bounds.upper(train)).all()


def test_a_solver_that_fails_on_the_small_field_only_is_refused():
    matrix = scipy.sparse.block_diag([1e12 * np.eye(10), 1e-12 * laplace(10)])
    op = scm.AffineOperator([matrix], ["1"], inner_product=np.diag(matrix.diagonal()))
    with pytest.raises(scm.SolverError, match="does not solve"):
        beta(op, 0, {"pc_type": "jacobi"})


def test_the_communicator_outlives_the_operator():
    script = """
import dolfinx_scm as scm
op = scm.AffineOperator([[[1.0]]], ["1"])
op.destroy()
print("ranks", op.comm.allreduce(1))
"""
    assert "ranks 1" in run(1, "-c", script)
