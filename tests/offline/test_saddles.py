"""`certify` on saddle points: the Brezzi floor, the min-theta floor, and where neither applies."""

import pickle
import shutil

import numpy as np
import pytest
import random_saddles
import saddles
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from helpers import COMM, IS_COMPLEX, ROOT, Dense, certificate_of, certificates_of, gathered, run
from petsc4py import PETSc
from ufl import div, dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm.certificates.point_bounds import PointBounds


@pytest.fixture(scope="module")
def channel():
    return saddles.channel()


def floors(bounds):
    return {floor.name for floor in certificates_of(bounds).floors()}


@pytest.mark.parametrize(
    ("name", "most", "floor"),
    [
        ("tee", 42, "brezzi"),
        pytest.param("channel", 16, "brezzi", marks=pytest.mark.parallel),
        pytest.param("darcy", 12, "min-theta", marks=pytest.mark.parallel),
        ("rubber", 34, "brezzi"),
    ],
)
def test_reference_problems(name, most, floor):
    problem = getattr(saddles, name)()
    bounds, fresh = scm.certify(problem.op, problem.train), problem.box.sample(1000, seed=1)
    assert bounds.converged
    assert bounds.num_eigensolves <= most
    assert floors(bounds) == {floor}
    gaps = bounds.gap(fresh)
    assert np.mean(gaps <= 0.5) >= 0.97
    assert gaps.max() < 1
    Dense.of(problem.op).assert_enclosed(bounds, np.vstack([fresh[:25], 1.4 * fresh[:10]]))
    assert [bounds.lower(mu) for mu in fresh[:5]] == pytest.approx(bounds.lower(fresh[:5]))


def test_oseen_flow():
    problem = saddles.step(1)
    train = scm.ParameterBox([(0.5, 1.5), (0.3, 1.0)]).sample(100)
    bounds = scm.certify(problem.op, train)
    assert bounds.converged
    assert "brezzi" in floors(bounds)
    Dense.of(problem.op).assert_enclosed(bounds, np.vstack([train[:30], problem.train[:30]]))


@pytest.mark.parallel
def test_a_whole_box_keeps_its_promise_in_a_file(channel, folder):
    box = scm.ParameterBox([(0.5, 3.0), (0.3, 1.0)])
    bounds = scm.certify(channel.op, box)
    assert bounds.converged
    bounds.save(folder / "box.npz")
    points = np.vstack([box.grid(9), box.sample(500, seed=2)])
    for each in (scm.load(folder / "box.npz"), pickle.loads(pickle.dumps(bounds))):
        assert each.gap(points).max() <= 0.5
        assert each.lower(points) == pytest.approx(bounds.lower(points))

    # The cells' own bounds, which the others could hide.
    on_cells = PointBounds.unknown(bounds._result.coordinates(points[:150]))
    on_cells.points = points[:150]
    certificate_of(bounds, "cells").tighten(on_cells)
    lower, upper = on_cells.lower, on_cells.upper
    truth = np.array([*map(Dense.of(channel.op).beta, points[:150])])
    assert ((upper / 2 <= lower) & (lower <= truth) & (truth <= upper)).all()


@pytest.mark.parametrize(
    ("signs", "first"),
    [((1, -1), 0), pytest.param((-1, 1), 1, marks=pytest.mark.parallel), ((-1, -1), 1)],
)
def test_any_signs_and_either_order_as_bare_matrices(channel, signs, first):
    *matrices, gram = map(gathered, (*channel.op.matrices, channel.op.inner_product))
    fields = np.concatenate(COMM.allgather(channel.op._operator.fields))
    order = np.argsort(fields != first, kind="stable")
    matrices = [(np.take(signs, fields)[:, None] * x)[np.ix_(order, order)] for x in matrices]
    theta, labels = list(channel.op._operator.theta.expressions), (fields != first)[order] * 1
    op = scm.AffineOperator(
        matrices, theta, inner_product=gram[np.ix_(order, order)], fields=labels
    )
    bounds = scm.certify(op, channel.train[:20])
    assert bounds.converged
    assert floors(bounds) == {"brezzi"}
    Dense.of(op).assert_enclosed(bounds, channel.train[:40])


@pytest.mark.parallel
def test_a_rank_without_unknowns(channel):
    def on_first_rank(matrix):
        rows = scipy.sparse.csr_matrix(gathered(matrix)[own])
        sizes, csr = [(rows.shape[0], rows.shape[1])] * 2, (rows.indptr, rows.indices, rows.data)
        return PETSc.Mat().createAIJ(sizes, csr=csr, comm=COMM)

    given, own = channel.op._operator, slice(0 if COMM.rank else None)
    *matrices, gram = map(on_first_rank, (*channel.op.matrices, channel.op.inner_product))
    fields = np.concatenate(COMM.allgather(given.fields))[own]
    op = scm.AffineOperator(matrices, given.theta.expressions, inner_product=gram, fields=fields)
    bounds = scm.certify(op, channel.train[:20])
    assert bounds.converged
    assert floors(bounds) == {"brezzi"}
    Dense.of(op).assert_enclosed(bounds, channel.train[:40])


def enclosed(degree, stabilisation=0.0):
    """Stokes flow in a closed box of length μ₀, as blocks; and the operator's dense truth."""
    domain = mesh.create_unit_square(COMM, 4, 4)
    spaces = [fem.functionspace(domain, x) for x in (("P", degree, (2,)), ("P", 1))]
    both, mu = ufl.MixedFunctionSpace(*spaces), saddles.parameters(spaces[0], 1)
    (u, p), (v, q) = ufl.TrialFunctions(both), ufl.TestFunctions(both)
    weight, one = fem.Constant(domain, mu.dtype.type(stabilisation)), fem.Function(spaces[1])
    one.x.array[:] = 1
    stretch = inner(p, v[1].dx(1)) + inner(u[1].dx(1), q)
    fixed = inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)
    form = (fixed - weight * inner(grad(p), grad(q)) - (mu[0] - 1) * stretch) * dx
    walls = fem.locate_dofs_topological(spaces[0], *saddles.boundary_facets(domain))
    op = scm.assemble_operator(
        *scm.separate(form, mu),
        inner_product=(inner(grad(u), grad(v)) + inner(p, q)) * dx,
        bcs=[fem.dirichletbc(fem.Function(spaces[0]), walls)],
        nullspace=[[fem.Function(spaces[0]), one]],
    )
    dense = Dense.of(op)
    dense.beta = lambda mu: scipy.linalg.svdvals(dense.matrix(mu))[-2]
    return op, dense


@pytest.mark.parallel
@pytest.mark.parametrize(("degree", "stabilisation"), [(2, 0.0), (1, 0.0005)])
def test_enclosed_flow(degree, stabilisation):
    (op, dense), train = enclosed(degree, stabilisation), np.linspace(0.5, 3, 40)
    bounds = scm.certify(op, train)
    assert bounds.converged
    assert floors(bounds) == {"brezzi"}
    dense.assert_enclosed(bounds, np.linspace(0.1, 4, 30))


def test_an_unstable_pair():
    with pytest.raises(scm.InputError, match="spurious pressure modes"):
        scm.certify(enclosed(1)[0], [0.7, 1.0, 2.0])


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore::dolfinx_scm.SCMWarning")
def test_a_checkpoint_continues_from_anywhere(channel, folder):
    train, path, values = channel.train[:100], folder / "run.npz", []
    for most in (1, 2, 5, 8, None):
        bounds = scm.certify(channel.op, train, checkpoint=path, max_eigensolves=most)
        saddle = certificate_of(bounds, "saddle")
        before = values
        values = [entry.value for entry in saddle.blocks.parts[-1].entries] if saddle else []
        assert values[: len(before)] == before
    assert bounds.converged
    assert bounds.num_eigensolves <= 16
    for state in bounds.history:
        Dense.of(channel.op).assert_enclosed(state.bounds, train[:5])

    # A file without the vectors gives only what came before they were needed.
    bounds.save(path)
    with pytest.warns(scm.SCMWarning, match="only its first 1 "):
        assert scm.certify(channel.op, train, checkpoint=path).converged


@pytest.mark.mpiexec
def test_a_checkpoint_continues_on_another_number_of_ranks(channel, tmp_path):
    script = """
import saddles, dolfinx_scm as scm
problem = saddles.channel()
scm.certify(problem.op, problem.train[:10], checkpoint="run.npz")
"""
    run(2, "-c", script, cwd=tmp_path)
    first = certificate_of(scm.load(tmp_path / "run.npz"), "saddle").blocks.modes
    bounds = scm.certify(channel.op, channel.train[:200], checkpoint=tmp_path / "run.npz")
    assert bounds.converged
    assert certificate_of(bounds, "saddle").blocks.modes.width > first.width > 0
    Dense.of(channel.op).assert_enclosed(bounds, channel.train[:30])


def test_a_released_checkpoint_gains_the_new_floor(channel, tmp_path):
    path = shutil.copy(ROOT / "tests" / "data" / "checkpoint-stokes-v2.npz", tmp_path)
    old = scm.load(path)._result.ledger.entries
    with pytest.warns(scm.SCMWarning, match="An earlier release made the checkpoint"):
        bounds = scm.certify(channel.op, channel.train[:100], checkpoint=path)
    assert bounds.converged
    assert {"brezzi"} < floors(bounds)
    assert [x.value for x in bounds._result.ledger.entries[: len(old)]] == [x.value for x in old]
    Dense.of(channel.op).assert_enclosed(bounds, channel.train[:30])


#: The seeds that run out of eigenproblems before they converge. Each build draws other matrices.
UNFINISHED = {0, 5, 11} if IS_COMPLEX else {0, 5, 12}
#: The floor that a seed must have found, for the kinds of operator that one is made for.
FLOORS = dict.fromkeys([0, 1, 2, 10], "brezzi") | dict.fromkeys([3, 12], "min-theta")


@pytest.mark.complex
@pytest.mark.parametrize("seed", range(len(random_saddles.KINDS)), ids=random_saddles.KINDS)
def test_random_saddles(seed):
    ending, *found = random_saddles.check(seed).split()
    assert ending == "converged" or (ending == "partial" and seed in UNFINISHED)
    assert seed not in FLOORS or found == [FLOORS[seed]]


@pytest.mark.complex
@pytest.mark.parametrize("seed", [0, 2, 3, 13])
def test_random_saddles_between_two_norms(seed):
    _, *found = random_saddles.check(seed, two_norms=True).split()
    assert found == [FLOORS[seed % len(random_saddles.KINDS)]]


@pytest.mark.parametrize("is_swapped", [False, True])
def test_the_floor_and_the_gains_after_a_pairing(is_swapped, monkeypatch):
    monkeypatch.setattr("dolfinx_scm.truth.fields.choice._pays", lambda *_: True)
    k = np.diag(np.linspace(5, 9, 8))
    shift = np.roll(np.eye(8), 1, axis=0)
    b = shift + 0.2 * shift @ shift
    c = 2 * np.eye(8) - shift - shift.T
    zero = np.zeros((8, 8))
    terms = [np.block([[k, b.T], [b, zero]]), np.block([[zero, zero], [zero, -c]])]
    terms = [np.roll(term, 8 * is_swapped, axis=0) for term in terms]
    op = scm.AffineOperator(terms, ["1", "mu[0]"], fields=np.arange(16) // 8)
    train = np.geomspace(1e-3, 1e-2, 10)
    bounds = scm.certify(op, train)
    assert bounds._result.record.pairing is not None
    assert bounds.converged
    assert "brezzi" in floors(bounds)
    Dense.of(op).assert_enclosed(bounds, train[:, None])
    for mu, gains in zip(train, bounds._result.field_gains(train[:, None], 2), strict=True):
        inverse = np.linalg.inv(terms[0] + mu * terms[1]).reshape(2, 8, 2, 8)
        norms = np.linalg.norm(inverse, 2, axis=(1, 3))
        assert (norms <= gains).all()
        assert gains.max() <= 2 * norms.max()


def test_the_floor_after_deflation(monkeypatch):
    """One eigenvalue of K changes its sign, and the subspace declines as if it were too inexact."""
    monkeypatch.setattr("dolfinx_scm.certificates.subspace.prove.thresholds.ABOVE_ROUNDING", 1e30)
    k = np.diag([1.0, *np.linspace(4, 8, 23)])
    b = np.diag(np.linspace(0.9, 1.1, 24))[12:]
    mass = np.diag(np.arange(36) < 24) * 1.0
    op = scm.AffineOperator([np.block([[k, b.T], [b, np.zeros((12, 12))]]), mass], ["1", "mu[0]"])
    train = np.array([-1.5, -1.3, -0.98, -0.9, -0.8, 3, 5])
    bounds = scm.certify(op, train)
    assert bounds._result.ledger.entries[0].depth
    assert "brezzi" in floors(bounds)
    assert bounds.converged
    Dense.of(op).assert_enclosed(bounds, np.linspace(-2, 6, 40)[:, None])


def with_weighted_test_norm(problem):
    """The same matrices, where Y weights the velocity four times and the pressure nine times."""
    operator = problem.op._operator
    gram = scipy.sparse.csr_matrix(gathered(problem.op.inner_product))
    fields = np.concatenate(COMM.allgather(operator.fields))
    return scm.AffineOperator(
        [scipy.sparse.csr_matrix(gathered(term)) for term in problem.op.matrices],
        operator.theta.expressions,
        inner_product=gram,
        test_inner_product=scipy.sparse.diags(np.array([4.0, 9.0])[fields]) @ gram,
        fields=fields,
    )


@pytest.mark.parallel
def test_a_checkpoint_between_two_norms(channel, folder):
    op = with_weighted_test_norm(channel)
    train = channel.train[:50]
    first = scm.certify(op, train, checkpoint=folder / "run.npz", max_eigensolves=8)
    bounds = scm.certify(op, train, checkpoint=folder / "run.npz")
    assert bounds.converged
    assert "brezzi" in floors(bounds)
    order = certificate_of(first, "saddle").blocks.order
    assert certificate_of(bounds, "saddle").blocks.order[: len(order)] == order
    dense = Dense.of(channel.op)
    weights = np.array([2.0, 3.0])[np.concatenate(COMM.allgather(channel.op._operator.fields))]
    truth = [scipy.linalg.svdvals(dense.matrix(mu) / weights[:, None])[-1] for mu in train[:10]]
    assert (bounds.lower(train[:10]) <= truth).all()
    assert (truth <= bounds.upper(train[:10])).all()


@pytest.mark.complex
@pytest.mark.parametrize("seed", [146, 207], ids=["tiny pivots", "alpha far below the diagonal"])
def test_a_floor_that_cannot_be_built_fails_no_call(seed):
    assert random_saddles.check(seed) == "converged min-theta"


@pytest.mark.parallel
def test_bad_fields():
    for fields, message in [
        ([0] * 8, "one integer for each"),
        ([0.0] * 5, "float"),
        ([-1] * 5, "from 0"),
    ]:
        with pytest.raises(scm.InputError, match=message):
            scm.AffineOperator([np.eye(5)], ["1"], fields=fields)
