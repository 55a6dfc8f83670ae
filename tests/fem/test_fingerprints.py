"""Saved work is refused for any other operator, and accepted for its own on any ranks."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from frozen_release import RUNS
from frozen_values import DATA
from helpers import COMM, IS_COMPLEX, complex_only
from ufl import ds, dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import rb
from dolfinx_scm.fem.labels import dof_labels
from dolfinx_scm.online.run_record import are_alike

pytestmark = pytest.mark.parallel

P1 = basix.ufl.element("P", "triangle", 1)
VECTOR = basix.ufl.element("P", "triangle", 1, shape=(2,))
EDGES = basix.ufl.element("N1curl", "triangle", 1)
TRAIN = [0.5, 1.0, 1.5]


def space_on(comm, element, n=4):
    return fem.functionspace(mesh.create_unit_square(comm, n, n), element)


def arguments(space):
    return ufl.TrialFunction(space), ufl.TestFunction(space)


def split_helmholtz(loss):
    """Helmholtz for the real and the imaginary part, with an absorbing wall and a lossy core."""
    space = space_on(COMM, basix.ufl.mixed_element([P1, P1]), 8)
    u, v = arguments(space)
    x = ufl.SpatialCoordinate(space.mesh)
    core = ufl.And(abs(x[0] - 0.5) < 0.25, abs(x[1] - 0.5) < 0.25)
    turn = inner(u[1], v[0]) - inner(u[0], v[1])
    strength = fem.Constant(space.mesh, fem.Function(space).x.array.dtype.type(loss))
    damping = turn * ds + strength * ufl.conditional(core, 1.0, 0.0) * turn * dx
    terms = [inner(grad(u), grad(v)) * dx, inner(u, v) * dx, damping]
    op = scm.assemble_operator(
        terms, ["1", "-mu[0]**2", "mu[0]"], inner_product=terms[0] + terms[1]
    )
    return op, rb.assemble_functional(op, [inner(1, v[0]) * dx], ["1"])


def test_saved_work_is_refused_when_a_loss_changes_its_sign(folder):
    lossy, lossy_rhs = split_helmholtz(12)
    active, active_rhs = split_helmholtz(-12)
    bounds = scm.certify(lossy, TRAIN, checkpoint=folder / "run.npz")
    rb.greedy(lossy, lossy_rhs, bounds, TRAIN, tol=0.1).save(folder / "model.npz", basis=True)
    with pytest.raises(scm.InputError, match="another operator"):
        scm.certify(active, TRAIN, checkpoint=folder / "run.npz")
    with pytest.raises(scm.InputError, match="another operator"):
        rb.greedy(active, active_rhs, bounds, TRAIN, tol=0.1)
    with pytest.raises(scm.InputError, match="another operator"):
        rb.load(folder / "model.npz", op=active)


def unequal_fields(u, v, first, second):
    return (inner(u[first], v[first]) + 2 * inner(u[second], v[second])) * dx


#: For each kind of change an element, and the term before and after the change.
CHANGES = {
    "like fields are swapped": (
        basix.ufl.mixed_element([P1, P1]),
        lambda u, v: [unequal_fields(u, v, 0, 1), unequal_fields(u, v, 1, 0)],
    ),
    "components in a mixed element are swapped": (
        basix.ufl.mixed_element([VECTOR, P1]),
        lambda u, v: [unequal_fields(u, v, 0, 1), unequal_fields(u, v, 1, 0)],
    ),
    "a term within the cells is transposed": (
        basix.ufl.element("DG", "triangle", 1),
        lambda u, v: [inner(u.dx(0), v) * dx, inner(u, v.dx(0)) * dx],
    ),
    "a term in H(curl) is negated": (
        EDGES,
        lambda u, v: [inner(u, v) * dx, -inner(u, v) * dx],
    ),
    "a term in H(curl) is conjugated": (
        EDGES,
        lambda u, v: [1j * inner(u, v) * dx, -1j * inner(u, v) * dx],
    ),
}


def fingerprints(comm, change, has_two_norms):
    element, make_terms = CHANGES[change]
    u, v = arguments(space_on(comm, element))
    norms = {"inner_product": inner(u, v) * dx}
    if has_two_norms:
        norms["test_inner_product"] = 2 * inner(u, v) * dx
    operators = [scm.assemble_operator([term], ["1"], **norms) for term in make_terms(u, v)]
    return [op._operator.fingerprint for op in operators]


@pytest.mark.parametrize("has_two_norms", [False, True])
@pytest.mark.parametrize(
    "change", [pytest.param(x, marks=[complex_only] if "conjugated" in x else []) for x in CHANGES]
)
def test_a_fingerprint_shows_a_change_but_not_the_ranks(change, has_two_norms):
    before, after = fingerprints(COMM, change, has_two_norms)
    assert not are_alike(before, after)
    assert are_alike(before, fingerprints(MPI.COMM_SELF, change, has_two_norms)[0])


def tetrahedral(family, degree, **keywords):
    return basix.ufl.element(family, "tetrahedron", degree, **keywords)


ELEMENTS = {
    "P4": tetrahedral("P", 4),
    "tensor": tetrahedral("P", 3, shape=(3, 3), symmetry=True),
    "Legendre": tetrahedral("DG", 2, lagrange_variant=basix.LagrangeVariant.legendre),
    "MINI": basix.ufl.enriched_element([tetrahedral("P", 1), tetrahedral("Bubble", 4)]),
    "quadrature": basix.ufl.quadrature_element("tetrahedron", (2,), degree=2),
    "nested": basix.ufl.mixed_element(
        [basix.ufl.mixed_element([tetrahedral("P", 3)] * 2), tetrahedral("P", 2, shape=(3,))]
    ),
    "N1curl": basix.ufl.mixed_element([tetrahedral("N1curl", 1)] * 2),
    "hexahedra": basix.ufl.element("P", "hexahedron", 3),
}


@pytest.mark.parametrize("name", ELEMENTS)
def test_the_dofs_of_two_like_blocks_have_distinct_labels_on_any_ranks(name):
    def sorted_labels(comm):
        cell = mesh.CellType.hexahedron if name == "hexahedra" else mesh.CellType.tetrahedron
        space = fem.functionspace(mesh.create_unit_cube(comm, 2, 2, 2, cell), ELEMENTS[name])
        labels = dof_labels([space, space], lambda: np.ones(1))
        return np.sort(np.concatenate(comm.allgather(labels.fine)))

    labels = sorted_labels(COMM)
    assert np.diff(labels).min() > 1e-11
    assert labels == pytest.approx(sorted_labels(MPI.COMM_SELF), abs=1e-12)


@pytest.mark.skipif(IS_COMPLEX, reason="the stored files are those of a real build")
def test_an_older_file_that_cannot_tell_like_fields_apart_is_used_with_a_warning(folder):
    run = RUNS["like-fields"]
    path = folder / "run.npz"
    if COMM.rank == 0:
        path.write_bytes((DATA / "0.3.0" / "like-fields-checkpoint.npz").read_bytes())
    COMM.barrier()
    with pytest.warns(scm.SCMWarning, match="two like fields swapped"):
        assert run(checkpoint=path).converged
