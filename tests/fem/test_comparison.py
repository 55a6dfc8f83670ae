"""Terms that differ from their form are caught wherever they do, and the integral is named."""

import numpy as np
import problems
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, constant, unit_square
from ufl import ds, dx, grad, inner, real
from whole_forms import assert_bounds, beta

import dolfinx_scm as scm
from dolfinx_scm import rb
from dolfinx_scm.parameters.switches import Switches
from dolfinx_scm.separation.origin import mark

pytestmark = [pytest.mark.parallel, pytest.mark.complex]

BOX = scm.ParameterBox([(1, 2), (1, 2)])


def misread(where, arity=2, size=0.5):
    """Terms that lack a Robin integral of their form, as a fault in `separate` would leave them.

    That integral is not zero only `where` a condition on μ holds.
    """
    space, u, v = unit_square(3)
    mu, gram = constant(space, [1.4, 1.6]), problems.h1(u, v)
    product = inner(u if arity == 2 else 1, v)
    facets = mesh.locate_entities_boundary(space.mesh, 1, lambda x: x[0] + x[1] < 0.34)
    corner = ds(7, subdomain_data=mesh.meshtags(space.mesh, 1, np.sort(facets), 7))
    forms = [inner(grad(u), grad(v)) * dx if arity == 2 else product * ds, product * dx]
    theta = ["mu[0]", "mu[1]"]
    form = mu[0] * forms[0] + mu[1] * forms[1]
    form += ufl.conditional(where(real(mu[0]), real(mu[1])), size, 0) * product * corner
    mark(forms, theta, form, [mu])
    return forms, theta, gram


@pytest.mark.parametrize("method", [scm.certify, scm.cnnscm])
@pytest.mark.parametrize("size", [0.5, 1e-7])
def test_a_difference_in_one_corner_of_the_box(method, size):
    forms, theta, gram = misread(lambda a, b: ufl.And(ufl.eq(a, 2), ufl.eq(b, 1)), size=size)
    op = scm.assemble_operator(forms, theta, inner_product=gram)
    for _ in range(2):
        with pytest.raises(scm.InputError, match=r"mu = \(2, 1\).*conditional.*ds\(7\)"):
            method(op, [[1, 1], [2, 2], [1.5, 1.5]], progress=False)


def test_a_difference_only_where_something_is_solved():
    def where(a, b):
        return ufl.And(ufl.eq(a, 1.25), ufl.eq(b, 1.5))

    points = [[1, 1], [1.25, 1.5], [2, 2]]
    forms, theta, gram = misread(where)
    op = scm.assemble_operator(forms, theta, inner_product=gram)
    assert scm.inf_sup_constant(op, (1.5, 1.5)) == pytest.approx(1.5)
    with pytest.raises(scm.InputError, match=r"mu = \(1.25, 1.5\)"):
        scm.inf_sup_constant(op, (1.25, 1.5))
    with pytest.raises(scm.InputError, match=r"mu = \(1.25, 1.5\)"):
        scm.certify(op, points, progress=False)

    loads, theta, gram = misread(where, arity=1)
    op = scm.assemble_operator([gram], ["(mu[0] - 1.25)**2 + 0.01*mu[1]"], inner_product=gram)
    rhs = rb.assemble_functional(op, loads, theta)
    bounds = scm.certify(op, points, progress=False)
    with pytest.raises(scm.InputError, match=r"mu = \(1.25, 1.5\).*ds\(7\)"):
        rb.greedy(op, rhs, bounds, points, tol=1e-8, progress=False)


def test_the_points_show_each_side_of_each_switch():
    switches = Switches(["conditional(mu[0]/1.37 < 1, 1, 2)", "sqrt(abs(mu[1] - 1.5) - 0.01 + 0j)"])
    points = switches.telling_points(BOX.ranges)
    assert {*map(tuple, BOX.grid(2))} <= {*map(tuple, points)}
    distances = points[:, 0] - 1.37
    assert 0 in distances
    assert ((distances > -1e-6) & (distances < 0)).any()
    assert ((distances > 0) & (distances < 1e-6)).any()
    assert (abs(points[:, 1] - 1.5) < 0.01).any()
    assert switches.ties_among(BOX.grid(101, 3)).tolist() == [[1.37, 1.0]]
    assert len(Switches(["mu[39]"]).telling_points(np.tile([0.0, 1.0], (40, 1)))) <= 20


def test_later_changes_to_the_data_are_neither_read_nor_undone():
    space, u, v = unit_square(3)
    mu, other, data = constant(space, 1.0), constant(space, 2.0), fem.Function(space)
    data.interpolate(lambda x: 1 + x[0])
    gram = problems.h1(u, v)
    for factor in (mu * data, ufl.exp(-mu * data)):
        form = other * inner(grad(u), grad(v)) * dx + factor * inner(u, v) * dx(degree=3)
        op = scm.interpolate_operator(form, mu, scm.ParameterBox([(0, 2)]), inner_product=gram)
        arrays = data.x.array, other.value, space.mesh.geometry.x
        for array in arrays:
            array[...] *= 2
        changed = [array.copy() for array in arrays]
        bounds = scm.certify(op, [0.3, 1.7], progress=False)
        value = scm.inf_sup_constant(op, 0.9)
        assert all(map(np.array_equal, arrays, changed)) and mu.value == 1
        for array in arrays:
            array[...] /= 2
        assert_bounds(bounds, form, gram, mu, [0.3, 1.7])
        assert value == pytest.approx(beta(form, gram, mu, 0.9))


def test_a_zero_of_theta_is_no_difference():
    """There the form holds only rounding, and another than θ does."""
    space, u, v = unit_square(2)
    mu, gram = constant(space, 1.0), problems.h1(u, v)
    form = (3 * (mu + 0.1) - 3.3) * gram + (mu**2 - 1) * inner(u, v) * ds
    op = scm.assemble_operator(*scm.separate(form, mu), inner_product=gram)
    with pytest.warns(scm.SCMWarning, match="singular"):
        bounds = scm.certify(op, [1.0, 2.0], progress=False)
    assert bounds.lower(1.0) == 0 < beta(form, gram, mu, 1.0)
    assert_bounds(bounds, form, gram, mu, [2.0])


@pytest.mark.skipif(COMM.size > 1, reason="a failure on one rank is tested elsewhere")
def test_a_failure_to_read_the_integrands_is_not_silent():
    for error, outcome in [
        (scm.SCMError("FFCx refused"), pytest.warns(scm.SCMWarning, match="FFCx refused")),
        (AttributeError("renamed"), pytest.raises(AttributeError)),
    ]:
        op = scm.AffineOperator([np.diag(1.0 + np.eye(6)[k]) for k in range(6)], ["mu[0]"] * 6)

        def reader(_, error=error):
            raise error

        op._operator.reader = reader
        with outcome:
            assert scm.certify(op, [1.0, 2.0], progress=False).converged
