"""Spaces of different sizes, deflation between two norms, and the weakest mode."""

from mpi4py import MPI

import numpy as np
import problems
import pytest
import random_rectangles
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix
from helpers import COMM, IS_COMPLEX, constant, gathered, modes
from random_rectangles import Rectangle, whole
from ufl import TestFunction as Tester
from ufl import TrialFunction, div, dx, grad, inner

import dolfinx_scm as scm


def mass(space):
    return inner(TrialFunction(space), Tester(space)) * dx


def dense_matrix(form, **keywords):
    matrix = assemble_matrix(fem.form(form, **keywords))
    matrix.assemble()
    return gathered(matrix)


def integral(form):
    return COMM.allreduce(fem.assemble_scalar(fem.form(form))).real


class Flow:
    """(div u, q) on a square whose width is stretched by μ, with walls at y = 0 and y = 1."""

    def __init__(self, n, comm=COMM, degree=2, enclosed=False):
        domain = mesh.create_unit_square(comm, n, n)
        self.velocities = fem.functionspace(domain, ("Lagrange", degree, (2,)))
        self.pressures = fem.functionspace(domain, ("Lagrange", 1))
        u, v, q = TrialFunction(self.velocities), Tester(self.velocities), Tester(self.pressures)
        walls = fem.locate_dofs_geometrical(
            self.velocities, lambda x: np.isclose(abs(x[1 - enclosed : 2] - 0.5), 0.5).any(axis=0)
        )
        self.bcs = [fem.dirichletbc(constant(self.velocities, [0, 0]), walls, self.velocities)]
        self.forms = [inner(u[i].dx(i), q) * dx for i in range(2)]
        self.x, self.y = inner(grad(u), grad(v)) * dx, mass(self.pressures)

    def operator(self, **keywords):
        norms = {"inner_product": self.x, "test_inner_product": self.y}
        return scm.assemble_operator(self.forms, ["1", "mu[0]"], bcs=self.bcs, **norms, **keywords)

    def dense(self, nullity=0):
        *terms, x, y = map(dense_matrix, (*self.forms, self.x, self.y))
        free = np.delete(np.arange(len(x)), self.bcs[0].dof_indices()[0])
        terms, x = [term[:, free] for term in terms], x[free][:, free]
        return Rectangle(terms, x, y, lambda mu: np.insert(mu, 0, 1, axis=-1), nullity)


@pytest.mark.parallel
def test_the_lbb_constant_of_rbnics_either_way_round():
    flow = Flow(10)
    form = inner(TrialFunction(flow.pressures), div(Tester(flow.velocities))) * dx
    tall = scm.assemble_operator(
        form, inner_product=flow.y, test_inner_product=flow.x, bcs=flow.bcs
    )
    wide = flow.operator()
    assert scm.inf_sup_constant(tall) == pytest.approx(0.6051627264, rel=1e-8)
    assert scm.inf_sup_constant(wide, 1.0) == pytest.approx(0.6051627264, rel=1e-8)
    assert (wide.size, tall.size) == wide.matrices[0].getSize()[::-1] == (798, 121)
    assert wide.inner_product.getSize() == (798, 798)
    one, other = scm.weakest_mode(tall), scm.weakest_mode(wide, 1.0)
    assert one.function_space == other.function_space == flow.pressures
    assert abs(integral(inner(one, other) * dx)) == pytest.approx(1)
    with pytest.raises(scm.InputError, match="no meaning between two spaces"):
        scm.coercivity_constant(tall)


def test_an_enclosed_flow_by_every_method(folder):
    flow, dense = Flow(5, enclosed=True), Flow(5, MPI.COMM_SELF, enclosed=True).dense(1)
    one = fem.Function(flow.pressures)
    one.x.array[:] = 1
    op, train = flow.operator(nullspace=one), np.linspace(1, 3, 5)
    assert scm.continuity_constant(op, 2.0) == pytest.approx(dense.gamma(2.0))
    box = scm.certify(op, scm.ParameterBox([(1, 3)]), tol=0.2)
    assert (box.converged, box.proof) == (True, "inertia")
    box.save(folder / "bounds.npz")
    COMM.barrier()
    others = [method(op, train) for method in (scm.cnnscm, scm.nnscm, scm.squared_scm)]
    for bounds in [scm.load(folder / "bounds.npz"), *others]:
        assert bounds.lower(train).all()
        dense.assert_enclosed(bounds, np.linspace(0, 4, 17))

    # Undeclared, the constant pressure is the weakest mode.
    mode = scm.weakest_mode(flow.operator(), 2.0)
    assert np.allclose(mode.x.array, 1)


def test_an_unstable_pair_shows_its_spurious_pressure():
    flow = Flow(6, degree=1, enclosed=True)
    one = fem.Function(flow.pressures)
    one.x.array[:] = 1
    op = flow.operator(nullspace=one)
    assert scm.inf_sup_constant(op, 1.0) < 1e-12
    mode = scm.weakest_mode(op, 1.0)
    assert integral(inner(mode, mode) * dx) == pytest.approx(1)
    own = mode.x.array[: op.matrices[0].getLocalSize()[0]]
    pressure, divergence = np.concatenate(COMM.allgather(own)), sum(map(gathered, op.matrices))
    assert abs(pressure @ divergence).max() < 1e-10 < np.ptp(pressure.real)
    for proof in (True, False):
        with pytest.raises(scm.InputError, match="pressure modes of an unstable pair"):
            scm.certify(op, [1.0, 2.0], proof=proof)


@pytest.mark.parallel
def test_a_checkpoint_of_forms_continues_on_other_ranks(folder):
    train, path = np.geomspace(0.01, 0.02, 3), folder / "run.npz"
    alone = Flow(6, MPI.COMM_SELF)
    if COMM.rank == 0:
        scm.certify(alone.operator(), train, checkpoint=path, max_eigensolves=1)
    COMM.barrier()
    bounds = scm.certify(Flow(6).operator(), train, checkpoint=path)
    assert bounds.converged
    alone.dense().assert_enclosed(bounds, [*train, 0, 1])


def multiplier(comm):
    """A multiplier that imposes the trace on the side x = 0."""
    space, u, v = problems.square(6, 0.0, comm)
    facets = mesh.locate_entities_boundary(space.mesh, 1, lambda x: np.isclose(x[0], 0))
    side, entities = mesh.create_submesh(space.mesh, 1, facets)[:2]
    if isinstance(entities, np.ndarray):
        pytest.skip("needs the entity maps of DOLFINx 0.10")
    traces, tags = fem.functionspace(side, ("Lagrange", 1)), mesh.meshtags(space.mesh, 1, facets, 1)
    ds = ufl.ds(1, domain=space.mesh, subdomain_data=tags)
    return inner(u, Tester(traces)) * ds, problems.h1(u, v), mass(traces), [entities]


@pytest.mark.parallel
def test_a_multiplier_on_a_facet_submesh():
    *forms, maps = multiplier(MPI.COMM_SELF)
    b, x, y = (dense_matrix(f, entity_maps=maps) for f in forms)
    dense = Rectangle([b], x, y, lambda mu: mu)
    b, x, y, maps = multiplier(COMM)
    op = scm.assemble_operator(
        [b], ["mu[0]"], inner_product=x, test_inner_product=y, entity_maps=maps
    )
    assert scm.inf_sup_constant(op, 2.0) == pytest.approx(dense.beta(2.0))
    bounds = scm.certify(op, [1.0, 2.0], tol=0.1)
    assert bounds.converged
    dense.assert_enclosed(bounds, [0.5, 1, 2, 3])


def resonances(comm, height, n=60):
    """diag(i²) − k² between unlike norms, with the rows shuffled and in other units."""
    rng, squares = np.random.default_rng(0), np.arange(1.0, n + 1) ** 2
    order = rng.permutation(height)
    turn = scipy.sparse.diags(10 ** rng.uniform(-6, 6, height)).tocsr()[order]
    weights = np.arange(1.0, height + 1) ** 2
    y = scipy.sparse.diags([weights[:-1] / 3, 1.3 * weights, weights[:-1] / 3], [-1, 0, 1])
    terms = [turn @ scipy.sparse.diags(x, shape=(height, n)) for x in (squares, np.ones(n))]
    x, y = scipy.sparse.diags(squares), turn @ y @ turn.T
    theta = ["1", "-mu[0]**2 * (1 + 0.01j)" if IS_COMPLEX else "-mu[0]**2"]
    op = scm.AffineOperator(terms, theta, inner_product=x, test_inner_product=y, comm=comm)
    *terms, x, y = (matrix.toarray() for matrix in (*terms, x, y))
    return op, Rectangle(terms, x, y, op._operator.theta)


@pytest.mark.parametrize("height", [60, pytest.param(75, marks=pytest.mark.parallel)])
def test_a_sweep_across_resonances_deflates_and_continues_on_other_ranks(height, folder):
    train, path = np.linspace(0.53, 5.47, 100), folder / "run.npz"
    if COMM.rank == 0:
        alone = resonances(MPI.COMM_SELF, height)[0]
        assert not scm.certify(alone, train, checkpoint=path, max_eigensolves=4).converged
    COMM.barrier()
    op, dense = resonances(COMM, height)
    bounds = scm.certify(op, train, checkpoint=path)
    assert bounds.converged
    assert bounds.num_eigensolves <= 7
    for each in (bounds, scm.load(path), bounds.history[0].bounds):
        dense.assert_enclosed(each, [*train, 1, 2 + 1e-9, 3 - 1e-5, 7, 20.5])


@pytest.mark.parallel
def test_the_weakest_mode_of_matrices_and_of_blocks():
    op = modes()[0]
    for k in (3.0, 3.1):  # At a resonance, and beside it.
        assert np.allclose(whole(scm.weakest_mode(op, k)), np.eye(60)[2] / 3, atol=1e-7)
    space, u, v = problems.square(4)
    other = space.clone()
    one, two = inner(u, v) * dx, mass(other)
    blocks = [[[one, None], [None, None]], [[None, None], [None, two]]]
    op = scm.assemble_operator(blocks, ["1", "mu[0]"], inner_product=[[one, None], [None, two]])
    modes_found = scm.weakest_mode(op, 0.5)
    assert [integral(inner(w, w) * dx) for w in modes_found] == pytest.approx([0, 1], abs=1e-7)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"inner_product": np.eye(3), "test_inner_product": np.eye(2)}, "for their columns"),
        ({"constrained_dofs": [0]}, "needs square matrices"),
        ({"nullspace": np.ones(3)}, "operator's 2 unknowns"),
        ({"nullspace": np.ones(2)}, "not a null vector"),
        ({"nullspace": list(np.eye(2))}, "as many vectors"),
    ],
)
def test_what_does_not_suit_a_rectangle(keywords, message):
    with pytest.raises(scm.InputError, match=message):
        scm.AffineOperator([np.eye(3, 2)], ["1"], **keywords)


@pytest.mark.parallel
@pytest.mark.parametrize("height", [40, 41])
def test_the_null_vector_of_a_shift(height):
    terms = [np.eye(height, 40, k=1), 9 * np.eye(height, 40)]
    op = scm.AffineOperator(terms, ["1", "mu[0]"])
    assert scm.inf_sup_constant(op, 0.0) < 1e-12
    assert np.allclose(whole(scm.weakest_mode(op, 0.0)), np.eye(40)[0])


@pytest.mark.complex
@pytest.mark.parametrize("seed", [0, 2, 3, 5, 6, 8])
def test_random_rectangles(seed):
    needs_a_subspace = random_rectangles.KINDS[seed % 7] in ("resonant", "weak modes")
    expected = "converged with a subspace" if needs_a_subspace else "converged"
    assert random_rectangles.check(seed) == expected
