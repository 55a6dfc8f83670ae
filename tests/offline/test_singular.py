"""Resonances among the training points, and operators that are singular everywhere."""

import numpy as np
import problems
import pytest
import scipy.linalg
from helpers import Dense, gathered
from ufl import dx, grad, inner

import dolfinx_scm as scm

METHODS = [scm.certify, scm.cnnscm, scm.nnscm, scm.squared_scm]


def helmholtz(theta, dirichlet):
    space, u, v = problems.square(4)
    forms = [inner(grad(u), grad(v)) * dx, inner(u, v) * dx]
    bcs = [problems.clamped(space)] if dirichlet else None
    return scm.assemble_operator(forms, theta, inner_product=problems.h1(u, v), bcs=bcs)


@pytest.mark.parametrize(
    "method", [pytest.param(scm.certify, marks=pytest.mark.parallel), *METHODS[1:]]
)
@pytest.mark.parametrize("dirichlet", [True, False])
def test_the_other_points_are_certified(method, dirichlet):
    op = helmholtz(["1", "-mu[0]"], dirichlet)
    resonances = scipy.linalg.eigvalsh(*map(gathered, op.matrices))[[0, 1]].round(15)
    resonances[abs(resonances) < 1e-9] = 0.0
    train = np.concatenate([resonances, np.linspace(0.3, 1.1, 6) * resonances[1]])
    with pytest.warns(scm.SCMWarning, match="singular") as caught:
        bounds = method(op, train)

    assert len(caught) == 1
    assert caught[0].filename == __file__
    assert all(f"({x:.10g})" in str(caught[0].message) for x in resonances)
    assert (bounds.converged, bounds.coverage) == (False, 0.75)
    assert (bounds.singular_points.ravel() == resonances).all()
    assert (bounds.lower(resonances) == 0).all()
    assert (bounds.gap(train[2:]) <= (bounds.tol or 0.9999)).all()
    Dense.of(op).assert_enclosed(bounds, train)


@pytest.mark.parametrize(
    ("method", "most"),
    [
        (scm.certify, 9),
        (scm.cnnscm, 27),
        (scm.nnscm, 13),
        (scm.squared_scm, 7),
        (scm.coercive_scm, 7),
    ],
)
def test_a_whole_edge_of_singular_points_is_cheap(method, most):
    op = scm.AffineOperator(
        [np.diag([1.0] * 5 + [0] * 5), np.diag([0] * 5 + [1.0] * 5)], ["mu[0]", "mu[1]"]
    )
    train = scm.ParameterBox([(0, 1), (0, 1)]).grid(60)
    with pytest.warns(scm.SCMWarning, match="111 more"):
        bounds = method(op, train)
    assert bounds.coverage == pytest.approx((59 / 60) ** 2)
    assert bounds.num_eigensolves <= most


@pytest.mark.parametrize("method", METHODS)
def test_an_operator_that_is_singular_everywhere(method):
    with pytest.raises(scm.InputError, match=r"singular at every.*Dirichlet"):
        method(helmholtz(["mu[0]", "0"], dirichlet=False), np.linspace(1, 2, 100))


def test_a_box_that_is_singular_everywhere():
    with pytest.raises(scm.InputError, match="singular at every"):
        scm.certify(helmholtz(["mu[0]", "0"], dirichlet=False), scm.ParameterBox([(1, 2)]))


@pytest.mark.parametrize("where", [np.linspace(0, 1, 5000), scm.ParameterBox([(0, 1)])])
def test_a_null_space_that_moves_with_the_parameter_is_found_early(where, capsys):
    op = scm.AffineOperator([[[1, 0], [0, 0]], [[0, 1], [0, 0]]], ["cos(mu[0])", "sin(mu[0])"])
    with pytest.raises(scm.InputError, match="null space"):
        scm.certify(op, where, max_eigensolves=80)


@pytest.mark.parallel
@pytest.mark.parametrize("scale", [1e-9, 1.0])
@pytest.mark.parametrize("size", [4, 5, 6, 7, 12])
def test_an_inverse_whose_square_overflows(size, scale):
    """A shift's null vector comes out near 1e160 for some sizes, and must still bound β above."""
    op = scm.AffineOperator([scale * np.eye(size, k=1), scale * np.eye(size)], ["1", "mu[0]"])
    with pytest.warns(scm.SCMWarning, match="singular"):
        bounds = scm.certify(op, [0.0, 0.0, 0.0, 2.0])
    assert bounds.lower(2.0) > 0
    Dense.of(op).assert_enclosed(bounds, np.linspace(-3, 3, 13))
    mode = scm.weakest_mode(op, 0.0)
    assert mode.norm() == pytest.approx(1) == mode.sum()
