"""Waves: deflation and the subspace bound, against dense LAPACK."""

import dataclasses
import pickle

import numpy as np
import problems
import pytest
import scipy.linalg
import scipy.sparse
from helpers import IS_COMPLEX, ROOT, Dense, complex_only, gathered, modes, run

import dolfinx_scm as scm
from dolfinx_scm.certificates.subspace import projection
from dolfinx_scm.certificates.subspace.quick import QuickBound
from dolfinx_scm.certificates.subspace.subspace import Subspace
from dolfinx_scm.truth.solvers.orthogonal import Complement, OrthonormalBasis
from dolfinx_scm.truth.spectra.eigenproblems import Coercivity, InfSup, NaturalNorm
from dolfinx_scm.truth.workspace import Workspace

pytestmark = pytest.mark.complex


@pytest.mark.parametrize(
    ("build", "tol", "most"),
    [
        pytest.param(lambda: problems.cavity(12), 0.1, 12, marks=pytest.mark.parallel, id="cavity"),
        pytest.param(lambda: problems.maxwell(7, dim=2), 0.3, 22, id="maxwell"),
        pytest.param(problems.impedance, 0.01, 13, marks=complex_only, id="impedance"),
    ],
)
def test_a_sweep_takes_few_eigenproblems(build, tol, most):
    problem = build()
    train = problem.train[:300]
    bounds = scm.certify(problem.op, train, tol=tol)
    assert bounds.converged
    assert bounds.num_eigensolves <= most
    assert bounds.gap(train).max() <= tol
    dense = Dense.of(problem.op)
    points = np.vstack([train[:10], 1.6 * problem.box.sample(10, seed=1)])
    dense.assert_enclosed(bounds, points)
    for state in bounds.history[:: max(1, len(bounds.history) // 2)]:
        dense.assert_enclosed(state.bounds, points[:4])
    assert [bounds.lower(mu) for mu in points] == pytest.approx(bounds.lower(points), rel=1e-9)
    assert (pickle.loads(pickle.dumps(bounds)).lower(points) == bounds.lower(points)).all()


@complex_only
def test_a_whole_box_keeps_its_promise():
    problem, box = problems.impedance(8), scm.ParameterBox([(3, 7), (0.5, 1)])
    bounds = scm.certify(problem.op, box, tol=0.2)
    assert bounds.converged
    assert bounds.num_eigensolves <= 10
    assert bounds.gap(np.vstack([box.sample(2000, seed=3), box.grid(9)])).max() <= 0.2
    Dense.of(problem.op).assert_enclosed(bounds, box.sample(40, seed=4))


@pytest.mark.parallel
def test_a_box_with_real_resonances():
    op, beta = modes()
    with pytest.warns(scm.SCMWarning, match="still open"):
        bounds = scm.certify(op, scm.ParameterBox([(0.5, 4.5)]), tol=0.3, max_eigensolves=12)
    assert bounds.coverage > 0.9999
    k = np.append(np.linspace(0.51, 6, 500), np.add.outer([1, 3], [0, 1e-10, -1e-7, 1e-3]))
    assert (bounds.lower(k) <= beta(k)).all()
    assert (beta(k) <= bounds.upper(k)).all()
    assert bounds.gap(k[(k < 4.5) & (beta(k) > 1e-4)]).max() <= 0.3


def test_the_promise_of_a_cell_stands_in_where_the_online_bound_is_weaker(monkeypatch):
    op, beta = modes()
    with pytest.warns(scm.SCMWarning, match="still open"):
        bounds = scm.certify(op, scm.ParameterBox([(1.6, 2.9)]), tol=0.3, max_eigensolves=5)
    monkeypatch.setattr(Subspace, "lower", lambda _, theta, *rest: np.zeros(len(theta)))
    monkeypatch.setattr(QuickBound, "pays", lambda *_: False)
    inside, outside = np.linspace(2.1, 2.9, 50), np.array([1.5, 2.0, 2.95])
    assert bounds.gap(inside).max() <= 0.3
    assert (bounds.lower(inside) <= beta(inside)).all()
    assert not bounds.lower(outside).any()


@pytest.mark.parametrize("seed", range(8))
def test_the_bound_holds_for_any_subspace_and_any_shift(seed):
    rng, n, width, depth = np.random.default_rng(seed), 14, 9, 4
    terms = rng.normal(size=(2, n, n)) + 1j * (seed % 2) * rng.normal(size=(2, n, n))
    theta = rng.normal(size=2) + 1j * (seed % 2)
    a = np.tensordot(theta, terms, 1)
    left, sigma, right = np.linalg.svd(a)
    near = np.hstack([right[-depth:].conj().T, left[:, -depth:], terms[0][:, :1]])
    basis = np.linalg.qr(near + 10.0 ** -(seed // 2 + 1) * rng.normal(size=near.shape))[0]
    images = terms @ basis, terms.conj().transpose(0, 2, 1) @ basis
    data = projection.Projection(basis, *images, np.eye(width, depth), np.zeros(width, int), 0.0)
    floor = scipy.linalg.svdvals(a @ scipy.linalg.null_space(basis[:, :depth].conj().T))[-1]
    subspace, many = Subspace(data, np.zeros(2)), np.tile(theta, (50, 1))
    wanted = np.geomspace(sigma[-1] / 3, floor, 50)
    lower = subspace.lower(many, subspace.gram(many), np.full(50, floor), wanted, 1e-3)
    assert lower.max() <= sigma[-1] <= subspace.ritz(many, subspace.gram(many))[1][0]
    assert seed < 6 or lower.max() > 0.99 * sigma[-1]


@pytest.mark.parallel
@pytest.mark.parametrize("claim", ["alpha", "beta", "natural"])
def test_counts_away_from_any_vectors(claim):
    rng, n = np.random.default_rng(5), 18

    def draw(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if IS_COMPLEX else 0)

    a, bar, root, v = draw(n, n), draw(n, n), draw(n, n), draw(4, n)
    gram = root @ root.conj().T + np.eye(n)
    op = scm.AffineOperator([a, bar], ["1", "1"], inner_product=gram)
    z = scipy.linalg.null_space(v.conj() @ gram)

    def product(left, right):
        return (left @ z).conj().T @ np.linalg.solve(gram, right @ z)

    left, right = {"alpha": (gram, gram), "beta": (a, gram), "natural": (bar, bar)}[claim]
    form = product(left, a)
    values = scipy.linalg.eigvalsh((form + form.conj().T) / 2, product(right, right))
    values = np.sqrt(values) if claim == "beta" else values
    with Workspace(op._operator, True, None, None) as space:
        theta, control = np.eye(2)
        posed = space.pose(space._combine(theta))
        space._factor(theta if claim == "beta" else control)
        problem = {
            "alpha": lambda: Coercivity(*posed),
            "beta": lambda: InfSup(*posed, space._lu),
            "natural": lambda: NaturalNorm(*posed, space._combine(control), space._lu, 1.0, 0.0),
        }[claim]()
        own = v[:, slice(*op.inner_product.getOwnershipRange())]
        problem.restrict(Complement.whole(space.x).without(own))
        pencil = space.pencil(problem)
        for count in (0, 1, 5):
            shifts = values[count] + 1e-5 * abs(values[count]) * np.array([-1, 1])
            assert [*map(pencil.count_below, shifts)] == [count, count + 1]


@pytest.mark.parallel
def test_blocks_of_dependent_vectors_are_orthonormalised(wave):
    rng, gram = np.random.default_rng(0), gathered(wave.op.inner_product)
    first = rng.normal(size=(5, wave.op.size))
    close = rng.normal(size=(6, 5)) @ first + np.logspace(-15, -2, 6)[:, None] * gram[:6]
    own = slice(*wave.op.inner_product.getOwnershipRange())
    with Workspace(wave.op._operator, True, None, None) as space:
        basis = OrthonormalBasis(space.x)
        for rows in (first, np.vstack([close, 0 * first[0], close[-1]])):
            coefficients = basis.extend_all(rows[:, own])
            vectors = np.hstack(wave.op.comm.allgather(basis.vectors))
            np.testing.assert_allclose(coefficients @ vectors, rows, atol=1e-12)
            np.testing.assert_allclose(
                vectors.conj() @ gram @ vectors.T, np.eye(basis.size), atol=1e-13
            )


def test_nothing_is_deflated_without_resonances(diffusion, convection):
    for problem in (diffusion, convection):
        assert not scm.certify(problem.op, problem.box.sample(300), tol=0.1)._result.ledger.depth


@pytest.mark.parametrize(
    ("options", "most"), [(None, 7), ({"ksp_type": "gmres", "pc_type": "lu"}, 28)]
)
def test_without_the_proof(options, most):
    (op, beta), k = modes(), np.linspace(0.55, 8.55, 200)
    bounds = scm.certify(op, k, tol=0.1, proof=False, petsc_options=options)
    assert bounds.num_eigensolves <= most
    assert (0.9 * beta(k) <= bounds.lower(k)).all()
    assert (bounds.lower(k) <= beta(k)).all()


def test_a_false_floor_is_struck_when_a_file_is_read(tmp_path):
    (op, beta), k = modes(), np.linspace(0.55, 4.55, 41)
    bounds = scm.certify(op, k, tol=0.1, proof=False)
    entries = bounds._result.ledger.entries
    entries[:] = [dataclasses.replace(x, value=3 * x.value) if x.depth else x for x in entries]
    bounds.save(tmp_path / "false.npz")
    loaded = scm.load(tmp_path / "false.npz")
    assert not loaded.converged
    assert (loaded.lower(3 * k) <= beta(3 * k)).all()


def test_a_full_subspace_ends_the_run_with_valid_bounds(monkeypatch):
    monkeypatch.setattr(projection, "MAX_WIDTH", 9)
    monkeypatch.setattr("dolfinx_scm.certificates.subspace.prove.thresholds.AFTER_THE_LIMIT", 5)
    problem = problems.maxwell(5, dim=2)
    with pytest.warns(scm.SCMWarning, match="limit of 9 vectors"):
        bounds = scm.certify(problem.op, problem.train[:300], tol=0.1)
    assert 0 < bounds.coverage < 1
    Dense.of(problem.op).assert_enclosed(bounds, problem.train[:20])


def test_patches_can_finish_what_a_full_subspace_leaves(monkeypatch):
    monkeypatch.setattr(projection, "MAX_WIDTH", 9)
    problem = problems.maxwell(5, dim=2)
    with pytest.warns(scm.SCMWarning, match="valid, and complete. The subspace reached its limit"):
        bounds = scm.certify(problem.op, problem.train[:20], tol=0.1)
    assert bounds.converged
    Dense.of(problem.op).assert_enclosed(bounds, problem.train[:20])


def test_a_run_can_stop_after_any_eigenproblem(tmp_path):
    problem, path = problems.cavity(8), tmp_path / "run.npz"
    train, values = problem.train[:100], []
    for budget in range(1, 20):
        bounds = scm.certify(problem.op, train, tol=0.1, checkpoint=path, max_eigensolves=budget)
        earlier, values = values, [entry.value for entry in bounds._result.ledger.entries]
        assert values[: len(earlier)] == earlier
        if bounds.converged:
            break
    assert bounds.converged
    assert bounds._result.ledger.depth
    tighter = scm.certify(problem.op, train, tol=0.03, checkpoint=path)
    assert tighter.converged
    Dense.of(problem.op).assert_enclosed(scm.load(path), train[:20])

    tighter.save(path)
    with np.load(path) as file:
        assert not any(problem.op.size in file[name].shape for name in file)
    with pytest.warns(scm.SCMWarning, match="holds no vectors"):
        assert scm.certify(problem.op, train, checkpoint=path).converged


@pytest.mark.parametrize("name", ["cavity(9)", "maxwell(6, dim=2)"])
@pytest.mark.mpiexec
def test_the_subspace_continues_on_another_number_of_ranks(name, tmp_path):
    path = tmp_path / "run.npz"
    script = f"""
import problems, dolfinx_scm as scm
problem = problems.{name}
scm.certify(problem.op, problem.train[:100], checkpoint={str(path)!r}, max_eigensolves=8)
"""
    run(2, "-c", script)
    stopped, problem = scm.load(path)._result.ledger, eval(f"problems.{name}")
    bounds = scm.certify(problem.op, problem.train[:100], tol=0.3, checkpoint=path)
    assert stopped.depth
    assert bounds.converged
    assert [x.value for x in bounds._result.ledger.entries[: len(stopped.entries)]] == [
        x.value for x in stopped.entries
    ]
    Dense.of(problem.op).assert_enclosed(bounds, problem.train[:20])


def test_vectors_that_do_not_fit_are_refused(tmp_path):
    (op, _), path = modes(), tmp_path / "run.npz"
    scm.certify(op, [1.5, 3.5], checkpoint=path)
    with np.load(path) as file:
        arrays = dict(file)
    np.savez(path, **arrays | {"mesh_subspace": arrays["mesh_subspace"][:, ::-1]})
    with pytest.raises(scm.InputError, match=r"do not fit.*left as it is"):
        scm.certify(op, [1.5, 3.5], checkpoint=path)


@pytest.mark.parametrize(("version", "most"), [(1, 16), (2, 7)])
def test_released_checkpoints_continue(version, most, tmp_path):
    (op, beta), k, path = modes(40), np.linspace(0.55, 4.55, 41), tmp_path / "run.npz"
    path.write_bytes((ROOT / "tests" / "data" / f"checkpoint-v{version}.npz").read_bytes())
    before = [entry.value for entry in scm.load(path)._result.ledger.entries]
    bounds = scm.certify(op, k, tol=0.1, checkpoint=path)
    assert [entry.value for entry in bounds._result.ledger.entries[: len(before)]] == before
    assert bounds.num_eigensolves <= most
    assert (0.9 * beta(k) <= bounds.lower(k)).all()
    assert (bounds.lower(k) <= beta(k)).all()
