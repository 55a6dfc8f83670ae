"""Every kind of space and form, assembled and certified, against DOLFINx's own dense matrices."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import problems
import pytest
import scipy.linalg
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import COMM, Dense, complex_only, real_only, unit_square
from ufl import curl, div, dS, ds, dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm.parameters.theta import Theta

pytestmark = pytest.mark.three_ranks


def arguments(domain, element):
    space = fem.functionspace(domain, element)
    return space, ufl.TrialFunction(space), ufl.TestFunction(space)


def left(x):
    return np.isclose(x[0], 0)


def zero_on(space, where=None, whole=None):
    """A zero condition on a space, or on the subspace `whole` that collapses to it."""
    facets = problems.boundary_facets(space.mesh, where)
    dofs = fem.locate_dofs_topological((whole, space) if whole else space, *facets)
    return fem.dirichletbc(fem.Function(space), dofs, *([whole] if whole else []))


def interval(comm):
    space, u, v = arguments(mesh.create_unit_interval(comm, 6), ("Lagrange", 2))
    forms = [inner(grad(u), grad(v)) * dx, inner(u.dx(0), v) * dx]
    return forms, ["mu[0]", "1"], problems.h1(u, v), [zero_on(space, left)]


def elasticity(comm):
    """In 3D and in pascals, with overlapping conditions, one of them on a single component."""
    space, u, v = arguments(mesh.create_unit_cube(comm, 2, 1, 1), ("Lagrange", 1, (3,)))
    forms = [inner(ufl.sym(grad(u)), grad(v)) * dx, inner(div(u), div(v)) * dx]
    sliding = zero_on(space.sub(2).collapse()[0], lambda x: np.isclose(x[2], 0), space.sub(2))
    return forms, ["8e10", "1e11*mu[0]"], problems.h1(u, v), [zero_on(space, left), sliding]


def maxwell(comm):
    space, u, v = arguments(mesh.create_unit_cube(comm, 2, 2, 1), ("N1curl", 1))
    forms = [inner(curl(u), curl(v)) * dx, inner(u, v) * dx]
    return forms, ["1", "-mu[0]"], forms[0] + forms[1], [zero_on(space, left)]


def interior_penalty(comm):
    """Two cells, so that a third rank is empty."""
    domain = mesh.create_unit_square(comm, 1, 1, ghost_mode=mesh.GhostMode.shared_facet)
    _, u, v = arguments(domain, ("DG", 2))
    n = ufl.FacetNormal(domain)
    jumps = inner(ufl.jump(u), ufl.jump(v)) * dS + inner(u, v) * ds
    stiffness = inner(grad(u), grad(v)) * dx
    forms = [stiffness - inner(ufl.avg(grad(u)), ufl.jump(v, n)) * dS, jumps]
    return forms, ["1", "20*mu[0]"], stiffness + jumps, None


def stokes_terms(u, p, v, q):
    forms = [inner(grad(u), grad(v)) * dx, -(inner(p, div(v)) + inner(div(u), q)) * dx]
    return forms, ["mu[0]", "1"], problems.h1(u, v) + inner(p, q) * dx


def stokes(comm, where=left):
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    element = basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "triangle", 1)])
    space, trial, test = arguments(mesh.create_unit_square(comm, 2, 2), element)
    bc = zero_on(space.sub(0).collapse()[0], where, space.sub(0))
    return *stokes_terms(*ufl.split(trial), *ufl.split(test)), [bc]


def stokes_blocks(comm):
    domain = mesh.create_unit_square(comm, 2, 2)
    spaces = [fem.functionspace(domain, e) for e in (("Lagrange", 2, (2,)), ("Lagrange", 1))]
    mixed = ufl.MixedFunctionSpace(*spaces)
    forms, theta, gram = stokes_terms(*ufl.TrialFunctions(mixed), *ufl.TestFunctions(mixed))
    return forms, theta, gram, [zero_on(spaces[0], left)]


def stokes_lists(comm):
    forms, theta, gram, bcs = stokes_blocks(comm)
    return (
        [[[forms[0], None], [None, None]], ufl.extract_blocks(forms[1])],
        theta,
        ufl.extract_blocks(gram),
        bcs,
    )


def impedance(comm):
    _, u, v = problems.square(3, 0.0, comm)
    forms = [inner(grad(u), grad(v)) * dx, inner(u, v) * dx, inner((1 + 2j) * u, v) * ds]
    return forms, ["1", "-9*mu[0]**2", "3j*mu[0]"], problems.h1(u, v), []


def serial_oracle(build):
    forms, theta, gram, bcs = build(MPI.COMM_SELF)
    matrices = [fem.assemble_matrix(fem.form(form)).to_dense() for form in (*forms, gram)]
    fixed = [dof for bc in bcs or () for dof in bc.dof_indices()[0]]
    free = np.delete(np.arange(len(matrices[0])), fixed)
    *terms, gram = (matrix[np.ix_(free, free)] for matrix in matrices)
    return Dense(terms, gram, Theta(theta, len(theta)))


def assembled(build, comm=COMM, **keywords):
    forms, theta, gram, bcs = build(comm)
    return scm.assemble_operator(forms, theta, inner_product=gram, bcs=bcs, **keywords)


@pytest.mark.parallel
@pytest.mark.parametrize(
    "build",
    [
        interval,
        elasticity,
        maxwell,
        interior_penalty,
        stokes,
        stokes_blocks,
        stokes_lists,
        pytest.param(impedance, marks=complex_only),
    ],
)
def test_bounds_on_every_kind_of_problem(build):
    op = assembled(build)
    dense = serial_oracle(stokes if "stokes" in build.__name__ else build)
    assert op.size == dense.terms.shape[1]
    np.testing.assert_allclose(
        scipy.linalg.svdvals(Dense.of(op).matrix(0.7)),
        scipy.linalg.svdvals(dense.matrix(0.7)),
        rtol=1e-9,
    )
    bounds = scm.certify(op, np.linspace(0.6, 0.8, 5))
    assert bounds.converged
    dense.assert_enclosed(bounds, np.linspace(0.3, 1.2, 19))
    # The same operator is recognised however its unknowns are numbered.
    alone = assembled(build, MPI.COMM_SELF)
    assert bounds._record.has_fingerprint(alone._operator.fingerprint)


@pytest.mark.parallel
def test_constrained_rows_add_no_eigenvalue():
    space, u, v = problems.square(4)
    gram = problems.h1(u, v)
    op = scm.assemble_operator([5 * gram], ["1"], inner_product=gram, bcs=[problems.clamped(space)])
    for constant in (scm.inf_sup_constant, scm.coercivity_constant, scm.continuity_constant):
        assert constant(op, 0.0) == pytest.approx(5, rel=1e-12)


def test_options_for_the_compiler_are_forwarded_and_left_unchanged(tmp_path):
    compiler, jit = {"table_rtol": 1e-7}, {"cache_dir": tmp_path}
    assembled(interval, form_compiler_options=compiler, jit_options=jit)
    assert (compiler, jit) == ({"table_rtol": 1e-7}, {"cache_dir": tmp_path})
    assert any("'table_rtol': 1e-07" in source.read_text() for source in tmp_path.glob("*.c"))


def test_a_coefficient_on_a_submesh_through_entity_maps():
    space, u, v = problems.square(4)
    domain = space.mesh
    cells = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
    submesh, entity_map = mesh.create_submesh(domain, 2, cells)[:2]
    weight = fem.Function(fem.functionspace(submesh, ("DG", 0)))
    weight.x.array[:] = 3
    maps = {submesh: cells} if isinstance(entity_map, np.ndarray) else [entity_map]
    mass = inner(u, v) * dx(domain)
    forms = [weight * inner(u, v) * dx(domain)]
    op = scm.assemble_operator(forms, ["1"], inner_product=mass, entity_maps=maps)
    assert scm.inf_sup_constant(op, 0.0) == pytest.approx(3)


@pytest.mark.parallel
def test_an_enclosed_flow_without_a_fixed_pressure():
    op = assembled(lambda comm: stokes(comm, where=None))
    with pytest.raises(scm.InputError, match=r"null space.*pressure.*nullspace="):
        scm.certify(op, np.linspace(0.5, 1, 50))


@pytest.mark.parallel
@pytest.mark.parametrize("proof", [True, False])
def test_a_seminorm_needs_a_dirichlet_condition(proof):
    _, u, v = problems.square(4)
    op = scm.assemble_operator(
        [problems.h1(u, v)], ["1"], inner_product=inner(grad(u), grad(v)) * dx
    )
    with pytest.raises(scm.InputError, match=r"seminorm.*Dirichlet"):
        scm.certify(op, [1.0], proof=proof)


@pytest.mark.parallel
def test_bad_forms():
    space, u, v = unit_square(1)
    other, w, z = problems.square(2)
    mass = inner(u, v) * dx
    not_finite = fem.Constant(space.mesh, default_scalar_type(np.nan))
    for forms, keywords, message in [
        (mass, {}, "must be a list"),
        ([inner(1, v) * dx], {}, "must be bilinear"),
        ([fem.form(mass)], {}, "compiled"),
        ([inner(w, z) * dx], {}, "not on the function space"),
        ([inner(u * u, v) * dx], {}, "not linear"),
        ([not_finite * mass], {}, "not finite"),
        ([mass], {"inner_product": mass + inner(u.dx(0), v) / 9 * dx}, "not symmetric"),
        ([mass], {"inner_product": None}, "must be a UFL form"),
        ([mass], {"bcs": [problems.clamped(other)]}, r"bcs\[0\] is not on"),
        ([mass], {"bcs": [problems.clamped(space)]}, "no free degrees"),
    ]:
        with pytest.raises(scm.InputError, match=message):
            scm.assemble_operator(forms, ["1"], **{"inner_product": mass, **keywords})


@real_only
@pytest.mark.parallel
def test_complex_data_in_a_real_build():
    space, u, v = unit_square(1)
    mass = inner(u, v) * dx
    for form, theta in [(1j * mass, "1"), (fem.Constant(space.mesh, 1j) * mass, "1"), (mass, "1j")]:
        with pytest.raises(scm.InputError, match="complex, but this PETSc is a real build"):
            scm.assemble_operator([form], [theta], inner_product=mass)
    op = scm.assemble_operator([mass], lambda mu: [1j * mu[0]], inner_product=mass)
    with pytest.raises(scm.InputError, match="real build"):
        scm.certify(op, [0.0, 1.0])


@complex_only
@pytest.mark.parallel
def test_a_test_function_that_is_not_conjugated():
    _, u, v = unit_square(1)
    with pytest.raises(scm.InputError, match="conjugated"):
        scm.assemble_operator([u * v * dx], ["1"], inner_product=inner(u, v) * dx)
