"""Likely mistakes, and digits lost to rounding, are not silent."""

import warnings

import numpy as np
import problems
import pytest
import scipy.linalg
from dolfinx import fem
from helpers import constant, gathered, unit_square
from ufl import dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import rb


@pytest.mark.parallel
@pytest.mark.parametrize("penalty", [1e14, 1e30])
def test_penalty_rows(penalty):
    space, u, v = unit_square(10)
    forms = [inner(grad(u), grad(v)) * dx, inner(u, v) * dx]
    plain = scm.assemble_operator(forms, [1, 1], inner_product=problems.h1(u, v))
    stiffness, mass = map(gathered, plain.matrices)
    own = space.tabulate_dof_coordinates()[: space.dofmap.index_map.size_local, 0]
    fixed = np.flatnonzero(np.concatenate(plain.comm.allgather(own)) < 1e-9)
    gram, stiffness[fixed, fixed] = stiffness + mass, penalty
    with pytest.raises(scm.InputError, match=r"penalty rows.*constrained_dofs"):
        scm.coercivity_constant(scm.AffineOperator([stiffness - mass], [1], inner_product=gram), 0)
    op = scm.AffineOperator([stiffness - mass], [1], inner_product=gram, constrained_dofs=fixed)
    assert scm.coercivity_constant(op, 0) == pytest.approx(0.42403647)


def test_lost_digits_are_announced_and_a_singular_point_is_about_zero():
    op = scm.AffineOperator([np.diag(np.arange(1.0, 21)), np.eye(20)], ["1", "-mu[0]"])
    with pytest.warns(scm.SCMWarning, match="relative accuracy of about"):
        assert scm.inf_sup_constant(op, 1 + 1e-10) == pytest.approx(1e-10, rel=1e-3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert scm.inf_sup_constant(op, 1 + 1e-10, tol=0.01) == pytest.approx(1e-10, rel=0.01)
        assert scm.inf_sup_constant(op, 1) < 1e-12


@pytest.mark.parallel
def test_the_parameter_as_a_dirichlet_value():
    space, u, v = unit_square(8)
    mu = constant(space, 1.0)
    bc = fem.dirichletbc(mu, fem.locate_dofs_geometrical(space, lambda x: x[0] < 1e-9), space)
    terms = scm.separate((inner(grad(u), grad(v)) + mu * inner(u, v)) * dx, mu)
    op = scm.assemble_operator(*terms, inner_product=problems.h1(u, v), bcs=[bc])
    bounds = scm.certify(op, train := np.linspace(1, 3, 9))
    assert bounds.converged
    with pytest.raises(scm.InputError, match="parameter is the value of a Dirichlet condition"):
        rb.greedy(op, rb.assemble_functional(op, [], []), bounds, train, tol=1e-6)


def test_a_parameter_that_misses_the_form_and_surplus_columns():
    space, u, v = unit_square(3)
    mu, gram = constant(space, [1.0, 1.0]), problems.h1(u, v)
    form = (mu[0] * inner(grad(u), grad(v)) + mu[1] * inner(u, v)) * dx
    op = scm.assemble_operator(*scm.separate(form, constant(space, 1.0)), inner_product=gram)
    with pytest.warns(scm.SCMWarning, match=r"made twice.*interpolated"):
        assert scm.certify(op, [1.0, 2.0]).converged
    op = scm.assemble_operator(*scm.separate(form, mu), inner_product=gram)
    with pytest.warns(scm.SCMWarning, match=r"3 columns.*2 parameter"):
        assert scm.certify(op, [[1, 2.0, 3.0], [2, 1.0, 1.0]]).converged


@pytest.mark.parallel
@pytest.mark.parametrize(
    "method", [scm.certify, scm.coercive_scm, scm.squared_scm, scm.cnnscm, scm.nnscm]
)
def test_ranges_in_place_of_points(method):
    op = scm.AffineOperator([np.eye(2), np.diag([1.0, 2.0])], ["mu[0]", "mu[1]"])
    with pytest.warns(scm.SCMWarning, match=r"2 point.*ParameterBox"):
        assert method(op, [(0.1, 1), (0, 30)]).converged
    for points in ([(1, 0.1), (0, 30)], [(0.1, 1), (0, 30), (1, 2)], [(0.1, 1)]):
        assert method(op, points).converged
    with pytest.warns(scm.SCMWarning, match=r"1 point.*ParameterBox"):
        method(scm.AffineOperator([np.eye(2)], ["mu[0]"]), [(0.1, 1)])


@pytest.mark.parallel
def test_one_form_needs_no_theta_and_no_mu():
    space, u, v = unit_square(3)
    mass, gram = inner(u, v) * dx, problems.h1(u, v)
    op = scm.assemble_operator(mass, inner_product=gram)
    exact = scipy.linalg.eigvalsh(gathered(op.matrices[0]), gathered(op.inner_product))
    assert scm.inf_sup_constant(op) == pytest.approx(exact[0])
    assert scm.coercivity_constant(op) == pytest.approx(exact[0])
    blocks = scm.assemble_operator([[mass]], inner_product=gram)
    assert scm.continuity_constant(blocks) == pytest.approx(exact[-1])
    for forms in ([mass, gram], scm.separate(mass, constant(space, 1.0))):
        with pytest.raises(scm.InputError, match="needs theta"):
            scm.assemble_operator(forms, inner_product=gram)
    for theta in (["mu[0]"], lambda mu: [1]):
        with pytest.raises(scm.InputError, match="pass the point mu"):
            scm.inf_sup_constant(scm.AffineOperator([np.eye(2)], theta))
