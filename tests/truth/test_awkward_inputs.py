"""Solver options, points and null spaces that need special care."""

import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from helpers import COMM, IS_COMPLEX, constant, gathered, modes, unit_square
from ufl import dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import rb

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


@pytest.mark.skipif(COMM.size > 1, reason="PETSc lets MUMPS refine a solution on one rank only")
def test_a_model_whose_solves_are_accurate_only_after_refinement():
    """Static pivoting spoils the factors, as low-rank compression does on large meshes."""
    options = {"mat_mumps_cntl_1": 0, "mat_mumps_cntl_4": 2.1e-3, "mat_mumps_icntl_10": -200}
    gram = np.kron(np.eye(10), [[1, 0.999], [0.999, 1]])
    random = np.random.default_rng(0)
    terms = [gram + 0.01 * np.eye(20), *(np.diag(x) for x in random.uniform(0, 0.01, (2, 20)))]
    load, weights = random.standard_normal((2, 20))
    op = scm.AffineOperator(terms, ["1", "mu[0]", "mu[0]**2"], inner_product=gram)
    rhs = rb.assemble_functional(op, [load], ["1"])
    output = rb.assemble_functional(op, [weights], ["1"])
    train = np.linspace(0, 1, 9)
    model = rb.greedy(
        op, rhs, lambda mu: 1.0, train, tol=1e-3, output=output, dual=True, petsc_options=options
    )
    assert model.converged
    for mu in np.linspace(0, 1, 17):
        solution = np.linalg.solve(terms[0] + mu * terms[1] + mu**2 * terms[2], load)
        error = solution - model.reconstruct(mu).array
        assert abs(error.conj() @ gram @ error) ** 0.5 <= model.error_bound(mu)
        assert abs(weights @ solution - model.output(mu)) <= model.output_error_bound(mu)


@pytest.mark.parametrize("sides", [{"r": 2}, {"r": 2, "c": 1}, {"r": 1, "c": 1}])
def test_a_grid_of_superlu_must_fit_the_groups(sides):
    """Each group has one rank. Only a complex build factorises with SuperLU_DIST."""
    op, beta = modes(12)
    options = {f"mat_superlu_dist_{side}": count for side, count in sides.items()}
    train = np.array([1.4, 1.5, 1.6])
    if IS_COMPLEX and (sides["r"] == 2 or COMM.size > 1):
        with pytest.raises(scm.InputError, match=r"superlu_dist_r .* groups="):
            scm.certify(op, train, groups=COMM.size, petsc_options=options)
    else:
        bounds = scm.certify(op, train, groups=COMM.size, petsc_options=options)
        assert bounds.converged
        assert (bounds.lower(train) <= beta(train)).all()


def test_a_point_lacks_a_parameter_that_no_term_uses():
    space, u, v = unit_square(2)
    mu = constant(space, [1.0, 1.0])
    x = ufl.SpatialCoordinate(space.mesh)
    gram = (inner(grad(u), grad(v)) + inner(u, v)) * dx
    form = gram + ufl.exp(mu[0] * x[0]) * inner(u, v) * dx
    box = scm.ParameterBox([(0, 1), (0, 1)])
    op = scm.interpolate_operator(form, mu, box, inner_product=gram)
    for function in (scm.inf_sup_constant, scm.weakest_mode, scm.certify):
        with pytest.raises(scm.InputError, match="2 parameters, but the points have 1"):
            function(op, [0.5])


def test_the_divergence_of_enclosed_flow_without_the_constant_pressure():
    """β is the second least singular value of a tall matrix, since the least is zero."""
    velocities, u, v = unit_square(4, ("Lagrange", 2, (2,)))
    domain = velocities.mesh
    pressures = fem.functionspace(domain, ("Lagrange", 1))
    p, q = ufl.TrialFunction(pressures), ufl.TestFunction(pressures)
    domain.topology.create_connectivity(1, 2)
    walls = fem.locate_dofs_topological(velocities, 1, mesh.exterior_facet_indices(domain.topology))
    bcs = [fem.dirichletbc(fem.Function(velocities), walls)]
    one = fem.Function(pressures)
    one.x.array[:] = 1
    laplacian = inner(grad(u), grad(v)) * dx
    op = scm.assemble_operator(
        [inner(p, v[i].dx(i)) * dx for i in range(2)],
        ["1", "mu[0]"],
        inner_product=inner(p, q) * dx,
        test_inner_product=laplacian,
        bcs=bcs,
        nullspace=one,
    )
    train = np.linspace(0.2, 5, 15)
    bounds = scm.certify(op, train, tol=0.3)
    assert bounds.converged

    test_norm = scm.assemble_operator([laplacian], ["1"], inner_product=laplacian, bcs=bcs)
    left, right = (
        np.linalg.inv(np.linalg.cholesky(gathered(x.inner_product))) for x in (test_norm, op)
    )
    first, second = (left @ gathered(term) @ right.conj().T for term in op.matrices)
    beta = np.array([scipy.linalg.svdvals(first + mu * second)[-2] for mu in train])
    assert (0.7 * beta <= bounds.lower(train)).all()
    assert (bounds.lower(train) <= beta).all()
    assert (beta <= bounds.upper(train)).all()
