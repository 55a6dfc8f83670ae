"""The adapter, through the real pyMOR's reductor and greedy."""

import pickle

import numpy as np
import pytest
from helpers import Dense, unit_square
from pymor import basic as pm
from pymor.parameters.functionals import GenericParameterFunctional
from ufl import dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm.interop.pymor import affine_operator, parameter_functional

pm.set_log_levels({"pymor": "WARN"})


def thermal_block():
    return pm.thermal_block_problem((2, 1))


def convection_diffusion():
    return pm.StationaryProblem(
        pm.RectDomain(),
        rhs=pm.ConstantFunction(1.0, 2),
        diffusion=pm.LincombFunction(
            [pm.ConstantFunction(1.0, 2)], [pm.ProjectionParameterFunctional("viscosity")]
        ),
        advection=pm.LincombFunction(
            [pm.ConstantFunction(np.array([1.0, 0.5]), 2)],
            [pm.ExpressionParameterFunctional("3*cos(angle[0])", {"angle": 1})],
        ),
    )


@pytest.mark.parametrize("remove_boundary", [False, True])
@pytest.mark.parametrize("problem", [thermal_block, convection_diffusion])
def test_rb_greedy_with_certified_bounds(problem, remove_boundary):
    fom, data = pm.discretize_stationary_cg(problem(), diameter=1 / 5)
    product = fom.h1_0_semi_product
    boundary = data["boundary_info"].dirichlet_boundaries(2) if remove_boundary else None
    op = affine_operator(fom.operator, product, dirichlet_dofs=boundary)
    bounds = scm.certify(op, scm.ParameterBox([(0.3, 1), (0.3, 1)]))
    functional = pickle.loads(pickle.dumps(parameter_functional(bounds, fom.parameters)))

    space = fom.parameters.space(0.3, 1)
    reductor = pm.CoerciveRBReductor(fom, product=product, coercivity_estimator=functional)
    result = pm.rb_greedy(fom, reductor, space.sample_uniformly(5), atol=1e-4, max_extensions=20)
    rom = pickle.loads(pickle.dumps(result["rom"]))
    assert result["max_errs"][-1] <= 1e-4
    for point in bounds.box.sample(10):
        mu = fom.parameters.parse(point)
        error = (fom.solve(mu) - reductor.reconstruct(rom.solve(mu))).norm(product)[0]
        assert error <= rom.estimate_error(mu).item() <= 100 * error
        if not remove_boundary:
            whole = Dense(
                [fom.operator.assemble(mu).matrix.toarray()], product.matrix.toarray(), np.ones_like
            )
            assert 0.5 * whole.beta(1) <= functional(mu) <= whole.beta(1)


@pytest.mark.parametrize("opaque", [False, True])
def test_nested_operators_and_every_kind_of_coefficient(opaque):
    first, second = (pm.NumpyMatrixOperator(np.diag(d)) for d in ([1.0, 2.0], [3.0, 1.0]))
    a, b = pm.ProjectionParameterFunctional("a", 2, 1), pm.ProjectionParameterFunctional("b")
    last = GenericParameterFunctional(lambda mu: mu["b"][0] ** 2, {"b": 1}) if opaque else b * b
    operator = pm.LincombOperator(
        [pm.LincombOperator([first, second], [2 * a + b, 0.5]), second], [b, last]
    )
    parameters = {"a": 2, "b": 1, "_load": 1}
    op = affine_operator(operator, parameters=parameters)
    assert (op._operator.theta.expressions is None) == opaque
    point = np.array([9.0, 0.1, 0.7, 0.4])
    mu = pm.Parameters(parameters).parse(point)
    exact = np.diag(operator.assemble(mu).matrix).min()
    assert scm.inf_sup_constant(op, point) == pytest.approx(exact, rel=1e-8)
    assert 0.5 * exact <= parameter_functional(scm.certify(op, [point]), parameters)(mu) <= exact


def test_bad_input():
    matrix, b = pm.NumpyMatrixOperator(np.eye(2)), pm.ProjectionParameterFunctional("b")
    with pytest.raises(scm.InputError, match="LincombOperator"):
        affine_operator(matrix)
    with pytest.raises(scm.InputError, match="must include"):
        affine_operator(matrix * b, parameters={"a": 1})
    with pytest.raises(scm.InputError, match="free of parameters"):
        affine_operator(matrix * b, matrix * b)
    bounds = scm.certify(affine_operator(matrix * b), [1.0])
    assert parameter_functional(bounds, {"b": 1})(b.parameters.parse(2.0)) == bounds.lower(2.0)
    with pytest.raises(scm.InputError, match="take 1 parameter"):
        parameter_functional(bounds, {"b": 2})


def test_sizes_that_differ():
    b, square = pm.ProjectionParameterFunctional("b"), pm.NumpyMatrixOperator(np.eye(2))
    tall = np.array([[1, 0], [0, 0.01], [0, 5]])
    for matrix in (tall, tall.T):
        with pytest.raises(scm.InputError, match="must be square"):
            affine_operator(pm.NumpyMatrixOperator(matrix) * b, square)
        op = affine_operator(pm.NumpyMatrixOperator(matrix) * b)
        assert scm.inf_sup_constant(op, 1.0) == pytest.approx(1)
    for product in (np.eye(3), np.eye(1), tall):
        with pytest.raises(scm.InputError, match="product must have"):
            affine_operator(square * b, pm.NumpyMatrixOperator(product))
    with pytest.raises(scm.InputError, match="dirichlet_dofs must be"):
        affine_operator(square * b, dirichlet_dofs=[2])


def test_expressions_are_parsed():
    weight = pm.ExpressionParameterFunctional("mu[ 0 ] + 10*a[1]", {"a": 2, "mu": 2})
    op = affine_operator(pm.LincombOperator([pm.NumpyMatrixOperator(np.eye(3))], [weight]))
    assert op._operator.theta.expressions is not None
    assert scm.inf_sup_constant(op, [1, 2, 3, 4]) == pytest.approx(23)


def test_fenicsx_matrices_stay_sparse():
    from dolfinx import fem
    from dolfinx.fem.petsc import assemble_matrix
    from pymor.bindings.fenicsx import FenicsxMatrixOperator

    space, u, v = unit_square(12)
    forms = [inner(grad(u), grad(v)) * dx, inner(u, v) * dx]
    matrices = [assemble_matrix(fem.form(form)) for form in forms]
    for matrix in matrices:
        matrix.assemble()
    stiffness, mass = (FenicsxMatrixOperator(matrix, space, space) for matrix in matrices)
    op = affine_operator(stiffness + pm.ProjectionParameterFunctional("c") * mass, stiffness + mass)
    assert op.matrices[1].getInfo()["nz_used"] <= 7 * 169
    assert scm.inf_sup_constant(op, 0.3) == pytest.approx(0.3)
