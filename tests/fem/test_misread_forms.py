"""Forms that are easy to misread get the bounds of the matrix that DOLFINx assembles."""

from mpi4py import MPI

import basix
import basix.ufl
import dolfinx
import numpy as np
import problems
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, IS_COMPLEX, complex_only, constant, real_only, unit_square
from ufl import ds, dx, grad, inner, real
from whole_forms import assert_bounds, beta, dense

import dolfinx_scm as scm
from dolfinx_scm import rb
from dolfinx_scm.truth.operator.affine import working_on

with_entity_maps = pytest.mark.skipif(
    dolfinx.__version__.startswith("0.9"), reason="DOLFINx 0.9 has entity maps of another kind"
)


def scalar(n):
    space, u, v = unit_square(n)
    return u, v, ufl.SpatialCoordinate(space.mesh), constant(space, 2.0), problems.h1(u, v)


def check_interpolated(form, gram, mu, ends, points, **settings):
    box = scm.ParameterBox([ends])
    op = scm.interpolate_operator(form, mu, box, inner_product=gram, **settings)
    bounds = scm.certify(op, points, tol=0.1, progress=False)
    assert_bounds(bounds, form, gram, mu, points, **settings)
    return op


def check_separated(form, gram, mu, points):
    op = scm.assemble_operator(*scm.separate(form, mu), inner_product=gram)
    assert_bounds(scm.certify(op, points, tol=0.1, progress=False), form, gram, mu, points)


def side(domain, where):
    """ds(1), with MeshTags of its own."""
    facets = np.sort(mesh.locate_entities_boundary(domain, 1, where))
    return ds(1, domain=domain, subdomain_data=mesh.meshtags(domain, 1, facets, 1), degree=4)


def blocks_on(*spaces):
    return [*map(ufl.TrialFunction, spaces)], [*map(ufl.TestFunction, spaces)]


@pytest.mark.parallel
def test_one_tag_means_other_facets_in_each_block():
    domain = mesh.create_unit_square(COMM, 8, 8)
    spaces = [fem.functionspace(domain, ("Lagrange", 1)) for _ in range(2)]
    (u, p), (v, q) = blocks_on(*spaces)
    mu, zero = constant(spaces[0], 0.5), constant(spaces[0], 0.0)
    spot = 10 * ufl.exp(-200 * (ufl.SpatialCoordinate(domain)[0] - mu) ** 2)
    bottom = side(domain, lambda x: x[1] < 1e-9)
    right_part = side(domain, lambda x: (x[1] < 1e-9) & (x[0] > 0.24))
    upper, lower = zero * inner(p, v) * dx, zero * inner(u, q) * dx
    first = problems.h1(u, v) + spot * inner(u, v) * bottom
    second = (inner(grad(p), grad(q)) + 0.1 * inner(p, q)) * dx + spot * inner(p, q) * right_part
    gram = [[problems.h1(u, v), upper], [lower, problems.h1(p, q)]]
    check_interpolated([[first, upper], [lower, second]], gram, mu, (0.1, 0.9), [0.1, 0.5])


CUTS = {
    "a root below the cut": lambda eps, mu: ufl.sqrt(1 - eps / mu**2),
    "a root above the cut": lambda eps, mu: ufl.sqrt(mu - eps),
    "a logarithm": lambda eps, mu: 0.2 * ufl.ln(0.1 - eps / mu),
    "a power": lambda eps, mu: (-(eps + mu)) ** 0.3,
    "an arc cosine": lambda eps, mu: 0.3 * ufl.acos(-(eps + mu)),
}


@complex_only
@pytest.mark.parametrize("measure", [dx(degree=2), ds(degree=2)], ids=["dx", "ds"])
@pytest.mark.parametrize("cut", CUTS)
def test_a_coefficient_on_its_branch_cut(cut, measure):
    """The permittivity is real on the left half, where C takes the side from a zero's sign."""
    u, v, _, mu, gram = scalar(4)
    eps = fem.Function(fem.functionspace(u.ufl_function_space().mesh, ("DG", 0)))
    eps.interpolate(lambda x: np.where(x[0] < 0.5, 1, 1 - 0.1j))
    form = inner(grad(u), grad(v)) * dx + CUTS[cut](eps, mu) * inner(u, v) * measure
    check_interpolated(form + 0.1j * inner(u, v) * dx, gram, mu, (0.7, 3), [0.8, 2])


@complex_only
@pytest.mark.parametrize(
    "theta",
    [
        lambda mu, c: -ufl.imag(ufl.sqrt(mu - 0.5)),
        lambda mu, c: ufl.imag(ufl.sqrt(0.5 - mu)),
        lambda mu, c: 0.2 * ufl.imag(ufl.ln(mu - 0.5)),
        lambda mu, c: 0.2 * ufl.imag(ufl.asin(mu)) + real(ufl.sqrt(mu - 1)),
        lambda mu, c: -abs((mu - 1) ** 0.5) / 2,
        lambda mu, c: 0.5 * ufl.imag(ufl.sqrt(-(mu + c + ufl.conj(c)))),
    ],
)
def test_a_theta_that_is_real_only_for_some_parameters(theta):
    u, v, _, mu, gram = scalar(3)
    number = constant(u.ufl_function_space(), 0.1 + 1j)
    form = gram + theta(mu, number) * inner(u, v) * dx + 0.01 * mu * inner(u, v) * ds
    check_separated(form, gram, mu, [0.1, 0.7, 2])


@complex_only
@pytest.mark.parallel
def test_an_imaginary_part_that_vanishes_for_some_parameters():
    u, v, x, mu, gram = scalar(4)
    form = gram - ufl.imag(ufl.sqrt(mu - x[0])) * inner(u, v) * dx(degree=2)
    check_interpolated(form, gram, mu, (0.1, 3), [0.1, 2])


@real_only
@pytest.mark.parallel
@pytest.mark.parametrize("sign", [-1, 1])
def test_an_angle_on_its_cut(sign):
    u, v, x, mu, gram = scalar(4)
    form = gram + 0.1 * ufl.atan2(sign * x[1], mu - x[0]) * inner(u, v) * ds(degree=2)
    check_interpolated(form, gram, mu, (1.2, 3), [1.2, 2])
    form = gram + 0.1 * ufl.atan2(sign * x[1], -mu - x[0]) * inner(u, v) * ds(degree=2)
    check_interpolated(form, gram, mu, (0.5, 3), [0.5, 2])
    check_separated(gram + 0.2 * ufl.atan2(sign * mu, -1) * inner(u, v) * dx, gram, mu, [0, 1])


@pytest.mark.parallel
def test_a_tie_at_a_quadrature_point():
    """At μ = w the whole left side ties, and rounding may take it either way."""
    u, v, x, mu, gram = scalar(2)
    window = ufl.conditional(real(abs(x[0] - mu) / 0.395) < 1, 1.0, 0.0)
    form = gram - 0.3 * inner(u, v) * dx + 0.2 * window * inner(u, v) * ds(degree=1)
    op = scm.interpolate_operator(form, mu, scm.ParameterBox([(0.2, 0.6)]), inner_product=gram)
    points = [0.3, np.nextafter(0.395, 0), 0.395, np.nextafter(0.395, 1)]
    with pytest.warns(scm.SCMWarning, match="too large beside the constant"):
        bounds = scm.certify(op, points, tol=0.1, progress=False)
    assert_bounds(bounds, form, gram, mu, points[:1])
    for point in points[1:]:
        assert 0 < bounds.lower(point) <= beta(form, gram, mu, point) <= bounds.upper(point)
        assert scm.inf_sup_constant(op, point) == pytest.approx(beta(form, gram, mu, point))


@pytest.mark.complex
def test_ties_of_the_parameters_alone():
    """Rewritten with a reciprocal, or multiplied out, some of these conditions tie differently."""
    space, u, v = unit_square(1)
    mu, width, gram = constant(space, 2.0), constant(space, 1.0), problems.h1(u, v)
    tests = [real(mu / width) < 1, real(3 * (mu - width) + width) <= real(mu)]
    tests.append(real(mu**2) <= real(width * width))
    form = gram + sum(ufl.conditional(x, 2.0**k, 0) for k, x in enumerate(tests)) * gram
    for tie in np.random.default_rng(0).uniform(0.1, 9, 25).round(3):
        width.value = tie
        op = scm.assemble_operator(*scm.separate(form, mu), inner_product=gram)
        truth = beta(form, gram, mu, tie)
        assert scm.inf_sup_constant(op, tie) == pytest.approx(truth)


@pytest.mark.parallel
def test_a_condition_on_space_alone_that_ties_on_a_side():
    domain = mesh.create_rectangle(COMM, [[0, 0], [0.7, 0.3]], [3, 3])
    space = fem.functionspace(domain, ("Lagrange", 1))
    (u,), (v,) = blocks_on(space)
    x, mu, gram = ufl.SpatialCoordinate(domain), constant(space, 1.0), problems.h1(u, v)
    robin = ufl.conditional(real(x[0]) >= 0.7, ufl.exp(mu * x[1]), 0)
    check_interpolated(gram + robin * inner(u, v) * ds(degree=9), gram, mu, (0, 2), [0, 1, 2])


@with_entity_maps
@pytest.mark.parallel
@pytest.mark.parametrize("dimension", [2, 3])
def test_a_multiplier_on_a_submesh_of_facets(dimension):
    create = mesh.create_unit_square if dimension == 2 else mesh.create_unit_cube
    domain = create(COMM, *[4 if dimension == 2 else 2] * dimension)
    facets = mesh.locate_entities_boundary(domain, dimension - 1, lambda x: x[1] < 1e-9)
    wall, wall_map = mesh.create_submesh(domain, dimension - 1, facets)[:2]
    spaces = [fem.functionspace(each, ("Lagrange", 1)) for each in (domain, wall)]
    (u, p), (v, q) = blocks_on(*spaces)
    tags = mesh.meshtags(domain, dimension - 1, np.sort(facets), 1)
    on_wall = ds(1, domain=domain, subdomain_data=tags, degree=4)
    mu, zero = constant(spaces[0], 0.5), constant(spaces[0], 0.0)
    spot = 1 + 5 * ufl.exp(-60 * (ufl.SpatialCoordinate(domain)[0] - mu) ** 2)
    couplings = [spot * inner(p, v) * on_wall, spot * inner(u, q) * on_wall]
    first = problems.h1(u, v) + spot * inner(u, v) * on_wall
    form = [[first, couplings[0]], [couplings[1], zero * inner(p, q) * on_wall]]
    gram = [
        [problems.h1(u, v), zero * inner(p, v) * on_wall],
        [zero * inner(u, q) * on_wall, inner(p, q) * on_wall],
    ]
    check_interpolated(form, gram, mu, (0.1, 0.9), [0.15, 0.6], entity_maps=[wall_map])


@with_entity_maps
@pytest.mark.parallel
@pytest.mark.parametrize("codimension", [0, 1])
def test_a_coefficient_on_a_submesh(codimension):
    u, v, x, mu, gram = scalar(4)
    domain, dim = u.ufl_function_space().mesh, 2 - codimension
    edge = 1e-9 if codimension else 0.51
    entities = mesh.locate_entities(domain, dim, lambda x: x[1] < edge)
    part, part_map = mesh.create_submesh(domain, dim, entities)[:2]
    data = fem.Function(fem.functionspace(part, ("Lagrange", 1)))
    data.interpolate(lambda x: 3 * x[0] ** 2)
    tags = mesh.meshtags(domain, dim, np.sort(entities), 1)
    measure = (ds if codimension else dx)(1, domain=domain, subdomain_data=tags, degree=3)
    form = gram - 0.9 * inner(u, v) * dx + ufl.exp(-mu * data) * x[0] * inner(u, v) * measure
    check_interpolated(form, gram, mu, (0, 2), [0.3, 2], entity_maps=[part_map])


@pytest.mark.parallel
def test_a_macro_element_beside_an_ordinary_one():
    domain = mesh.create_unit_square(COMM, 2, 2)
    iso = basix.ufl.element(basix.ElementFamily.iso, domain.basix_cell(), 1)
    spaces = [fem.functionspace(domain, element) for element in (iso, ("Lagrange", 1))]
    (u, p), (v, q) = blocks_on(*spaces)
    mu, zero = constant(spaces[0], 0.5), constant(spaces[0], 0.0)
    weight = ufl.exp(mu * ufl.SpatialCoordinate(domain)[0])
    pairs = [[(u, v), (p, v)], [(u, q), (p, q)]]
    form = [[weight * inner(*pair) * dx(degree=2) for pair in row] for row in pairs]
    gram = [[zero * inner(*pair) * dx for pair in row] for row in pairs]
    for k in range(2):
        gram[k][k] = problems.h1(*pairs[k][k])
        form[k][k] += gram[k][k]
    check_interpolated(form, gram, mu, (0, 2), [0.3, 2])


@pytest.mark.parametrize("weights", [(8.7e10, 4e-11), (1e-30, 1.0), (1.0, 1.0)])
def test_components_in_very_different_units(weights):
    space, u, v = unit_square(6, ("Lagrange", 1, (2,)), comm=MPI.COMM_SELF)
    x, mu = ufl.SpatialCoordinate(space.mesh), constant(space, 0.5)
    units = constant(space, weights)
    gram = sum(units[k] * (inner(grad(u[k]), grad(v[k])) + inner(u[k], v[k])) for k in (0, 1)) * dx
    # In the norm of X the second component has by far the larger load.
    large = int(weights[1] > weights[0])
    ratio = (weights[1 - large] / weights[large]) ** 0.5 * 1e4 if weights[0] != weights[1] else 1
    spot = ufl.exp(-30 * (x[0] - mu) ** 2)
    load = inner(spot, v[large] + ratio * 1e-4 * v[1 - large]) * dx(degree=4)
    box = scm.ParameterBox([(0.2, 0.8)])
    op = scm.assemble_operator([gram], ["1 + 0*mu[0]"], inner_product=gram)
    rhs = rb.interpolate_functional(op, load, mu, tol=1e-2, box=box)
    points, matrix = box.grid(9), dense(gram)
    bounds = scm.certify(op, points, tol=0.01, progress=False)
    model = rb.greedy(op, rhs, bounds, points, tol=0.03, relative=True, progress=False)
    scales = np.diag(matrix).real ** 0.5
    unit = matrix / np.outer(scales, scales)
    for point in points[:, 0]:
        mu.value = point
        truth = np.linalg.solve(unit, fem.assemble_vector(fem.form(load)).array / scales)
        error = truth - scales * model.reconstruct(point).x.array
        norms = [abs(np.vdot(w, unit @ w)) ** 0.5 for w in (error, truth)]
        assert norms[0] <= model.error_bound(point) <= 0.04 * norms[1]


def test_a_nonlinear_form_gets_one_error_from_every_entry():
    u, v, _, mu, gram = scalar(2)
    state = fem.Function(u.ufl_function_space())
    box = scm.ParameterBox([(0, 1)])
    for unknown in (u, state):
        for factor in (ufl.exp(mu * unknown), 1 + mu * unknown**2):
            form = factor * inner(grad(unknown), grad(v)) * dx
            with pytest.raises(scm.InputError, match=r"ufl\.derivative\(F, uh\)"):
                scm.interpolate_operator(form, mu, box, inner_product=gram)
    for factor in (ufl.exp(mu * u), 1 + mu * u**2):
        with pytest.raises(scm.InputError, match=r"ufl\.derivative\(F, uh\)"):
            terms = scm.separate(factor * inner(grad(u), grad(v)) * dx, mu)
            scm.assemble_operator(*terms, inner_product=gram)
    state.interpolate(lambda x: x[0])
    residual = (ufl.exp(mu * state) * inner(grad(state), grad(v)) + inner(state, v)) * dx
    check_interpolated(ufl.derivative(residual, state), gram, mu, (0, 1), [0.5])


def test_a_parameter_that_occurs_only_in_the_load():
    u, v, x, mu, gram = scalar(2)
    op = scm.assemble_operator(*scm.separate(gram, mu), inner_product=gram)
    assert scm.certify(op, [1.0, 2.0], progress=False).converged

    with_data = constant(u.ufl_function_space(), 3.0) * gram
    op = scm.assemble_operator(*scm.separate(with_data, mu), inner_product=gram)
    rhs = rb.assemble_functional(op, *scm.separate(inner(1 + mu * x[0], v) * dx, mu))
    bounds = scm.certify(op, [1.0, 2.0], progress=False)
    assert rb.greedy(op, rhs, bounds, [1.0, 2.0], tol=1e-8, progress=False).size == 2


@pytest.mark.parallel
@pytest.mark.complex
def test_bessel_functions_that_dolfinx_does_not_have():
    u, v, x, mu, gram = scalar(2)
    box = scm.ParameterBox([(0.5, 2)])
    cases = [(0.5, 1, "whole orders only")]
    if IS_COMPLEX:
        cases.append((0, 1 + 0.5j, "real arguments only"))
    for order, factor, message in cases:
        for argument in (factor * mu, factor * mu * (1 + x[0])):
            form = gram + ufl.bessel_J(order, argument) * inner(u, v) * dx(degree=2)
            with pytest.raises(scm.InputError, match=message):
                scm.interpolate_operator(form, mu, box, inner_product=gram)


NEGATIVE_ARGUMENTS = {
    "a root in theta": lambda mu, x: ufl.sqrt(mu - 0.8),
    "a conjugate root beside a plain one": lambda mu, x: (
        ufl.conj(ufl.sqrt(mu - 0.8)) * x + 0.3 * ufl.sqrt(mu - 0.8)
    ),
    "the root of a product": lambda mu, x: ufl.sqrt((mu - 0.8) * (x - 0.6)),
    "a part of a root times x": lambda mu, x: real((mu - 0.8) ** 0.5 * (1j + x)),
    "a logarithm in a coefficient": lambda mu, x: 0.2 * ufl.ln(x - 1.1 - mu),
    "a root in front of a coefficient": lambda mu, x: ufl.sqrt(mu - 0.8) * ufl.exp(-mu * x),
}


@complex_only
@pytest.mark.parallel
@pytest.mark.parametrize("case", NEGATIVE_ARGUMENTS)
def test_a_real_argument_that_goes_negative(case):
    u, v, x, mu, gram = scalar(2)
    form = gram + NEGATIVE_ARGUMENTS[case](mu, x[0]) * inner(u, v) * dx(degree=2)
    check_interpolated(form, gram, mu, (0.3, 2), [0.3, 0.7, 2])


@complex_only
@pytest.mark.parametrize("case", ["a root in theta", "a logarithm in a coefficient"])
def test_a_load_whose_argument_goes_negative(case):
    _, v, x, mu, gram = scalar(2)
    load = inner(NEGATIVE_ARGUMENTS[case](mu, x[0]), v) * dx(degree=2)
    box = scm.ParameterBox([(0.3, 2)])
    op = scm.assemble_operator([gram], ["1 + 0*mu[0]"], inner_product=gram)
    rhs = rb.interpolate_functional(op, load, mu, box=box)
    bounds = scm.certify(op, box.grid(5), progress=False)
    model = rb.greedy(op, rhs, bounds, box.grid(5), tol=1e-4, progress=False)
    mu.value = 0.3
    matrix = dense(gram)
    error = np.linalg.solve(matrix, fem.assemble_vector(fem.form(load)).array)
    error -= model.reconstruct(0.3).x.array
    assert abs(np.vdot(error, matrix @ error)) ** 0.5 <= model.error_bound(0.3) <= 1e-4


@pytest.mark.complex
def test_a_root_stays_real_where_it_can_and_the_error_names_the_remedy():
    u, v, _, mu, gram = scalar(2)
    form = gram + ufl.sqrt(mu - 0.8) * inner(u, v) * dx
    op = scm.interpolate_operator(form, mu, scm.ParameterBox([(0.8, 2)]), inner_product=gram)
    with working_on(op) as operator:
        assert operator.theta.expressions == tuple(scm.separate(form, mu)[1])
    op = scm.assemble_operator(*scm.separate(form, mu), inner_product=gram)
    with pytest.raises(scm.InputError, match=r"takes sqrt\(-0.5\).*interpolate_operator"):
        scm.certify(op, [0.3, 2], progress=False)


@real_only
def test_the_error_names_the_operation_that_is_not_finite():
    u, v, x, mu, gram = scalar(2)
    for factor in (abs(mu - x[0]) * ufl.ln(x[1] - mu), ufl.ln(x[1] - mu) + abs(mu - x[0])):
        form = gram + factor * inner(u, v) * dx(degree=2)
        with pytest.raises(scm.InputError, match=r"not finite.*takes log\(-"):
            scm.interpolate_operator(form, mu, scm.ParameterBox([(0.3, 2)]), inner_product=gram)


def test_two_rules_that_the_form_compiler_does_not_add_up():
    u, v, x, mu, gram = scalar(2)
    one_point = x[0] * inner(u, v) * ds(degree=1)
    two_points = abs(x[0] - mu) * inner(u, v) * ds(degree=3)
    form = gram + one_point + two_points
    if np.allclose(dense(form), dense(gram) + dense(one_point) + dense(two_points)):
        check_interpolated(form, gram, mu, (1.2, 2), [1.2, 2])
    else:
        with pytest.raises(scm.InputError, match=r"degrees 1, 3.*one degree for each measure"):
            scm.interpolate_operator(form, mu, scm.ParameterBox([(1.2, 2)]), inner_product=gram)
