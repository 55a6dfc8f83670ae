"""Null spaces, against dense LAPACK on their complement."""

import basix.ufl
import numpy as np
import problems
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from helpers import COMM, IS_COMPLEX, Dense, gathered, unit_square
from petsc4py import PETSc
from ufl import div, dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import rb


def function(space, values):
    result = fem.Function(space)
    result.interpolate(values)
    return result


def ones(space):
    return function(space, lambda x: 1 + 0 * x[0])


def on_complement(op):
    """The oracle. It finds the null space by itself."""
    terms, gram = [gathered(m) for m in op.matrices], gathered(op.inner_product)
    kernel = scipy.linalg.null_space(np.vstack(terms), rcond=1e-11)
    z = scipy.linalg.null_space(kernel.conj().T @ gram)
    return Dense([z.conj().T @ m @ z for m in terms], z.conj().T @ gram @ z, op._operator.theta)


def enclosed_flow():
    return enclosed_flow_and_space()[0]


def enclosed_flow_and_space():
    domain = mesh.create_unit_square(COMM, 3, 3)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    space = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    part, _ = space.sub(0).collapse()
    dofs = fem.locate_dofs_topological((space.sub(0), part), *problems.boundary_facets(domain))
    null = fem.Function(space)
    null.sub(1).interpolate(lambda x: 1 + 0 * x[0])
    op = scm.assemble_operator(
        [inner(grad(u), grad(v)) * dx, (inner(p, div(v)) + inner(div(u), q)) * dx],
        ["mu[0]", "-1"],
        inner_product=(inner(grad(u), grad(v)) + inner(p, q)) * dx,
        bcs=[fem.dirichletbc(fem.Function(part), dofs, space.sub(0))],
        nullspace=null,
    )
    return op, space


def free_body():
    space, u, v = unit_square(3, ("Lagrange", 1, (2,)))
    motions = [lambda x: [1 + 0 * x[0], 0 * x[0]], lambda x: [0 * x[0], 1 + 0 * x[0]]]
    motions += [lambda x: [-x[1], x[0]], lambda x: [2 - x[1], x[0]]]  # The last is dependent.
    return scm.assemble_operator(
        [inner(ufl.sym(grad(u)), ufl.sym(grad(v))) * dx, inner(div(u), div(v)) * dx],
        ["1 + 0.2j" if IS_COMPLEX else "1", "mu[0]"],
        inner_product=problems.h1(u, v),
        nullspace=[function(space, lambda x, f=f: np.array(f(x))) for f in motions],
    )


def resonant():
    """A free chain, with a mass that ignores its rigid motion."""
    steps = np.diff(np.eye(60), axis=0)
    terms = [3600 * steps.T @ steps, np.eye(60) - 1 / 60]
    gram = terms[0] + np.diag(np.linspace(1, 3, 60))
    return scm.AffineOperator(
        terms, ["1", "-101*mu[0]**2"], inner_product=gram, nullspace=[np.ones(60)]
    )


@pytest.mark.parallel
def test_a_neumann_problem_with_every_kind_of_vector():
    space, u, v = unit_square(8)
    one = ones(space)
    kinds = [
        [one],
        one,
        [one.x.array],
        [one.x.petsc_vec],
        PETSc.NullSpace().create(True, comm=COMM),
    ]
    for null in kinds:
        op = scm.assemble_operator(
            [inner(grad(u), grad(v)) * dx],
            ["mu[0]"],
            inner_product=problems.h1(u, v),
            nullspace=null,
        )
        assert scm.inf_sup_constant(op, 2) == pytest.approx(2 * 0.90904598)
    assert scm.coercivity_constant(op, 2, proof=False) == pytest.approx(2 * 0.90904598)
    assert scm.coercivity_constant(op, -1) == pytest.approx(-scm.continuity_constant(op, 1))


@pytest.mark.parametrize(
    "build", [pytest.param(enclosed_flow, marks=pytest.mark.parallel), free_body, resonant]
)
def test_all_methods(build, folder):
    op, train = build(), np.linspace(0.5, 2, 12)
    dense, points = on_complement(op), np.linspace(-1, 3, 17)
    assert scm.inf_sup_constant(op, 0.7) == pytest.approx(dense.beta(0.7))
    assert scm.coercivity_constant(op, 0.7) == pytest.approx(dense.alpha(0.7))
    scm.certify(op, train, tol=0.2, checkpoint=folder / "run.npz", max_eigensolves=3)
    bounds = scm.certify(op, train, tol=0.2, checkpoint=folder / "run.npz")
    assert (bounds.converged, bounds.proof) == (True, "inertia")
    assert bool(bounds._result.ledger.depth) == (build is resonant)
    dense.assert_enclosed(bounds, points)
    for method in (scm.cnnscm, scm.nnscm, scm.squared_scm)[: 3 if COMM.size == 1 else 1]:
        other = method(op, train[::4])
        assert other.converged
        dense.assert_enclosed(other, points)
    if build is free_body:
        dense.assert_enclosed(scm.coercive_scm(op, train, tol=0.1), points, "alpha")


@pytest.mark.parallel
def test_a_reduced_model_and_a_load_that_is_not_compatible():
    rng = np.random.default_rng(0)
    steps = np.diff(np.eye(30), axis=0)
    terms = [steps.T * rng.uniform(1, 2, 29) @ steps for _ in range(2)]
    gram = terms[0] + np.diag(rng.uniform(0.1, 0.2, 30))
    op = scm.AffineOperator(terms, ["1", "mu[0]"], inner_product=gram, nullspace=np.ones((30, 1)))
    source, ell = rng.normal(size=(2, 30))
    train, sink = np.linspace(0.1, 5, 30), -np.full(30, source.mean())
    bounds, output = scm.certify(op, train), rb.assemble_functional(op, [ell], ["1"])
    rhs = rb.assemble_functional(op, [source, sink], ["1", "1"])
    truth = np.linalg.lstsq(terms[0] + 1.234 * terms[1], source + sink, rcond=1e-12)[0]
    truth -= (gram @ truth).sum() / gram.sum()
    for dual in (False, True):
        model = rb.greedy(op, rhs, bounds, train, tol=1e-4, output=output, dual=dual)
        error = truth - np.concatenate(COMM.allgather(model.reconstruct(1.234).array))
        assert np.sqrt(abs(error @ gram @ error)) <= model.error_bound(1.234) < 1e-3
        assert abs(ell @ truth - model.output(1.234)) <= model.output_error_bound(1.234)
    with pytest.raises(scm.InputError, match="not compatible with the null space"):
        rb.greedy(op, rb.assemble_functional(op, [source], ["1"]), bounds, train, tol=1)


@pytest.mark.parallel
@pytest.mark.parametrize("gravity", [0, 9810, 1e10])
def test_gravity_does_not_hide_an_inflow_with_no_outflow(gravity):
    op, space = enclosed_flow_and_space()
    weight = inner(-1, ufl.TestFunctions(space)[0][1]) * dx
    rhs, bounds = rb.assemble_functional(op, [weight], [gravity]), scm.certify(op, [1.0])

    def model(velocity):
        values = fem.Function(space)
        values.sub(0).interpolate(lambda x: np.array([velocity(*x[:2]), 0 * x[0]]))
        keywords = {"boundary_values": ([values], ["1e-3"]), "relative": True}
        return rb.greedy(op, rhs, bounds, [1.0], tol=1e-8, **keywords)

    with pytest.raises(scm.InputError, match="not compatible with the null space"):
        model(lambda x, y: (1 - x) * 4 * y * (1 - y))
    assert model(lambda x, y: 4 * y * (1 - y)).converged  # What flows in flows out.
    assert model(lambda x, y: y * x * (1 - x)).converged  # A lid.


@pytest.mark.parallel
def test_vectors_that_are_not_null():
    space, u, v = unit_square(40)
    stiffness, one = inner(grad(u), grad(v)) * dx, ones(space)

    def beta(forms, null, **keywords):
        op = scm.assemble_operator(
            forms, ["1"] * len(forms), inner_product=problems.h1(u, v), nullspace=null, **keywords
        )
        return scm.inf_sup_constant(op, 0.0)

    for call, message in [
        (lambda: beta([stiffness, inner(u, v) * dx], one), "vector 0 .* of term 1"),
        (lambda: beta([stiffness, inner(u.dx(0), v) * dx], one), "adjoint of term 1"),
        (lambda: beta([stiffness], [one, function(space, lambda x: x[0])]), "vector 1"),
        (lambda: beta([stiffness], one, bcs=[problems.clamped(space)]), "Dirichlet"),
        (lambda: beta([stiffness], fem.Function(space)), "is zero"),
        (lambda: beta([stiffness], ["constants"]), "does not fit"),
    ]:
        with pytest.raises(scm.InputError, match=message):
            call()


def test_a_vector_that_is_only_nearly_null_costs_accuracy_and_not_safety():
    rng, steps = np.random.default_rng(1), np.diff(np.eye(20), axis=0)
    matrix, near = steps.T @ steps, 1 + 1e-7 * rng.normal(size=20)
    z = scipy.linalg.null_space(near[None])
    op = scm.AffineOperator([matrix], ["mu[0]"], nullspace=near)
    assert (
        0
        < scm.certify(op, [1.0], tol=1e-3).lower(1.0)
        <= scipy.linalg.svdvals(z.T @ matrix @ z)[-1]
    )
    with pytest.warns(scm.SCMWarning, match="accuracy"):
        scm.inf_sup_constant(op, 1.0)
