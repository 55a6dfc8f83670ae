"""`separate`: the recombined matrices must equal the original form's."""

import basix.ufl
import numpy as np
import problems
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import COMM, complex_only, real_only
from ufl import div, dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm.parameters.theta import Theta


class Setting:
    def __init__(self, element=("Lagrange", 1), size=3):
        self.mesh = mesh.create_unit_square(COMM, 3, 3)
        self.space = fem.functionspace(self.mesh, element)
        self.u, self.v = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.mu = self.constant(np.full(size, 7.0))

    def constant(self, value):
        return fem.Constant(self.mesh, np.asarray(value, default_scalar_type))


def assembled(form):
    compiled = fem.form(form)
    if compiled.rank == 1:
        return fem.assemble_vector(compiled).array
    return fem.assemble_matrix(compiled).to_dense()


def check(form, parameters, count):
    constants = parameters if isinstance(parameters, list) else [parameters]
    before = [constant.value.copy() for constant in constants]
    forms, theta = scm.separate(form, parameters)
    assert all((c.value == value).all() for c, value in zip(constants, before, strict=True))
    assert len(forms) == len(theta) == count, theta
    assert not any(set(part.constants()) & set(constants) for part in forms)

    parts = np.array([assembled(part) for part in forms])
    rng = np.random.default_rng(0)
    for _ in range(6):
        for constant in constants:
            constant.value = rng.uniform(0.1, 0.45, constant.value.shape)
        mu = np.concatenate([constant.value.real.ravel() for constant in constants])
        whole = assembled(form)
        recombined = np.tensordot(Theta(theta, count)(mu), parts, 1)
        np.testing.assert_allclose(recombined, whole, rtol=0, atol=1e-12 * abs(whole).max())
    return theta


def test_sums_products_quotients_powers_and_functions():
    s = Setting()
    mu, x, stiffness, mass = s.mu, s.x, inner(grad(s.u), grad(s.v)), inner(s.u, s.v)
    form = (
        (mu[0] + x[0] * mu[1]) ** 2 * stiffness * dx
        + ufl.sin(3 * x[1]) / (mu[2] * (1 + x[0])) * mass * dx
        + ufl.exp(-mu[0]) * ufl.sqrt(1 - mu[1]) * abs(mu[2] - 0.3) * mass * ufl.ds
        + (1 - mu[0]) ** 3 / 2 ** mu[1] * inner(s.u.dx(0), s.v) * dx
        + inner(grad(mu[0] ** 2 * x[0] * s.u), grad(s.v)) * dx
    )
    check(form, mu, 6)


def test_functions_that_factorise():
    s = Setting()
    weight = ufl.exp(2 * s.mu[0] - s.x[0]) + ufl.sqrt(s.mu[1] * (1 + s.x[1]))
    assert check(weight * inner(s.u, s.v) * dx, s.mu, 2) == ["sqrt(mu[1])", "exp(2*mu[0])"]


def test_terms_are_merged():
    s = Setting()
    mu, stiffness, mass = s.mu, inner(grad(s.u), grad(s.v)), inner(s.u, s.v)
    form = (
        (2 * mu[0] * mu[1] * stiffness - mu[1] * mu[0] / 3 * mass) * dx
        + (mu[0] ** 2 * mu[1] / mu[0]) * mass * ufl.ds
        + ((1 + mu[2]) * stiffness + mass + mu[2] * s.x[0] * mass) * dx
    )
    assert check(form, mu, 3) == ["1", "mu[2]", "mu[0]*mu[1]"]


def test_functions_that_agree_only_on_part_of_the_axis_are_kept_apart():
    s = Setting()
    form = (abs(s.mu[0]) + s.x[0] * s.mu[0] + s.x[1] * (1 + 1e-20 * s.mu[1])) * inner(s.u, s.v) * dx
    assert scm.separate(form, s.mu)[1] == ["mu[0]", "abs(mu[0])", "1 + 1e-20*mu[1]"]


@pytest.mark.parametrize("seed", range(3))
def test_random_coefficients_keep_their_values(seed):
    rng = np.random.default_rng(seed)
    s = Setting()
    other = s.constant(1.7)

    def draw(depth):
        if depth == 0:
            return [s.mu[0], s.mu[1], s.mu[2], s.mu[0], other, ufl.as_ufl(-2.5)][rng.integers(6)]
        a, b = draw(depth - 1), draw(rng.integers(depth))
        positive = 1 + b**2
        choices = [a + b, a - b, a * b, -a, a / positive, a**2, positive**-2, positive**0.3]
        return [*choices, ufl.cos(a), a / a if a != 0 else b][rng.integers(10)]

    mu = rng.uniform(0.5, 1, 3)
    for _ in range(100):
        try:
            coefficient = draw(4)
            values = {s.mu: ufl.as_vector(mu.tolist()), other: ufl.as_ufl(1.7)}
            exact = ufl.replace(coefficient, values)(())
        except (ZeroDivisionError, ValueError):
            continue
        forms, theta = scm.separate(
            coefficient * inner(s.x[0], s.v) * dx + inner(1, s.v) * dx, s.mu
        )
        # With the test function set to 1, an integrand is a number at each point.
        values[s.v] = ufl.as_ufl(1.0)
        parts = [
            sum(ufl.replace(i.integrand(), values)((0.5, 0.5)) for i in form.integrals())
            for form in forms
        ]
        assert Theta(theta, len(theta))(mu) @ parts == pytest.approx(exact / 2 + 1, rel=1e-9), theta


def test_a_conductivity_matrix_and_a_direction():
    s = Setting()
    tensor, angle = s.constant(np.eye(2)), s.constant(0.0)
    wind = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
    form = inner(tensor * grad(s.u), grad(s.v)) * dx + inner(ufl.dot(wind, grad(s.u)), s.v) * dx
    assert check(form, [tensor, angle], 6)[-2:] == ["cos(mu[4])", "sin(mu[4])"]


@pytest.mark.parametrize("both", [True, False])
def test_lame_constants(both):
    class Subclass(fem.Constant):
        pass

    s = Setting(("Lagrange", 1, (2,)))
    young, nu = Subclass(s.mesh, default_scalar_type(2e11)), s.constant(0.3)
    strain = ufl.sym(grad(s.u))
    shear, lame = young / (2 * (1 + nu)), young * nu / ((1 + nu) * (1 - 2 * nu))
    form = inner(2 * shear * strain + lame * ufl.tr(strain) * ufl.Identity(2), grad(s.v)) * dx
    check(form, [young, nu] if both else young, 2 if both else 1)


def test_an_affine_geometric_map_on_a_mixed_space():
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    s = Setting(basix.ufl.mixed_element([velocity, basix.ufl.element("Lagrange", "triangle", 1)]))
    (u, p), (v, q) = ufl.split(s.u), ufl.split(s.v)
    jacobian = ufl.as_matrix([[s.mu[0], s.mu[1]], [0, 1]])
    du, dv = grad(u) * ufl.inv(jacobian), grad(v) * ufl.inv(jacobian)
    stokes = inner(du, dv) - inner(p, ufl.tr(dv)) - inner(ufl.tr(du), q)
    theta = check(stokes * ufl.det(jacobian) * dx, s.mu, 4)
    assert theta == ["1", "mu[0]", "mu[1]", "(1 + mu[1]**2)/mu[0]"]


def test_subdomains_facets_conditions_and_coefficients():
    s = Setting(("DG", 1))
    mu, u, v = s.mu, s.u, s.v
    block = problems.tagged(s.mesh, lambda x: np.floor(3 * x[0]))
    weight = fem.Function(s.space)
    weight.interpolate(lambda x: 1 + x[0])
    n = ufl.FacetNormal(s.mesh)
    form = (
        mu[0] * weight * inner(grad(u), grad(v)) * block((0, 2))
        + ufl.conditional(s.x[1] < 0.4, mu[0], mu[1]) * inner(u, v) * block(1)
        + s.x[0] * inner(u, v) * block
        + mu[1] / ufl.avg(ufl.CellDiameter(s.mesh)) * inner(ufl.jump(u), ufl.jump(v)) * ufl.dS
        - inner(ufl.avg(mu[0] * grad(u)), ufl.jump(v, n)) * ufl.dS
    )
    check(form, mu, 3)


@real_only
def test_a_condition_on_the_parameters():
    s = Setting()
    switch = ufl.And(s.mu[2] > 0.2, s.mu[0] <= 0.3)
    check(ufl.conditional(switch, 2, s.x[0]) * inner(s.u, s.v) * dx, s.mu, 2)


def test_a_linear_form_and_a_form_without_parameters():
    s = Setting()
    check(inner(s.mu[0] * ufl.exp(s.x[0]) + 1, s.v) * dx + inner(s.mu[1], s.v) * ufl.ds, s.mu, 3)
    assert check(inner(s.u, s.v) * dx, s.mu, 1) == ["1"]


def test_block_forms_keep_their_shape():
    s = Setting(("Lagrange", 2, (2,)))
    pressure = fem.functionspace(s.mesh, ("Lagrange", 1))
    mixed = ufl.MixedFunctionSpace(s.space, pressure)
    (u, p), (v, q) = ufl.TrialFunctions(mixed), ufl.TestFunctions(mixed)
    form = (s.mu[0] * inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx
    gram = problems.h1(u, v) + inner(p, q) * dx
    values = []
    for given in (form, ufl.extract_blocks(form)):
        op = scm.assemble_operator(*scm.separate(given, s.mu), inner_product=gram)
        values.append(scm.continuity_constant(op, 0.3))
    s.mu.value[0] = 0.3
    whole = scm.assemble_operator([form], ["1"], inner_product=gram)
    assert values == pytest.approx([scm.continuity_constant(whole, 0.0)] * 2, rel=1e-7)


@complex_only
def test_complex_forms():
    s = Setting()
    mu, mass = s.mu, inner(s.u, s.v)
    form = (
        (inner(grad(s.u), grad(s.v)) - (mu[0] + 1j * mu[1]) ** 2 * mass) * dx
        - 1j * mu[0] * mu[1] * mass * ufl.ds
        + inner(s.u, ufl.exp(1j * mu[2]) * s.v.dx(0)) * dx
    )
    check(form, mu, 4)


@pytest.mark.parametrize(
    ("build", "shown"),
    [
        (lambda mu, x: ufl.exp(mu[0] * x[0]), r"exp\(.*mu\[0\]"),
        (lambda mu, x: 1 / (1 + mu[1] * x[0]), r"/.*mu\[1\]"),
        (lambda mu, x: (mu[0] + x[0]) ** 0.5, r"\*\*0.5"),
        (lambda mu, x: ufl.conditional(x[0] < mu[2], 1, 2), r"< .*mu\[2\]"),
    ],
)
def test_a_form_that_is_not_affine_shows_where(build, shown):
    s = Setting()
    with pytest.raises(scm.InputError, match=f"not affine.*{shown}"):
        scm.separate((s.mu[0] + build(s.mu, s.x)) * inner(s.u, s.v) * dx, s.mu)


def test_bad_arguments():
    s = Setting()
    form = s.mu[0] * inner(s.u, s.v) * dx
    with pytest.raises(scm.InputError, match="not indexed"):
        scm.separate(form, [s.mu[0]])
    with pytest.raises(scm.InputError, match="twice"):
        scm.separate(form, [s.mu, s.mu])
    with pytest.raises(scm.InputError, match="compiled"):
        scm.separate(fem.form(form), s.mu)


def test_equal_forms_are_merged():
    domain = mesh.create_unit_cube(COMM, 1, 1, 1)
    space = fem.functionspace(domain, ("Lagrange", 1))
    jacobian = fem.Constant(domain, np.eye(3, dtype=default_scalar_type))
    du, dv = (
        ufl.dot(grad(w(space)), ufl.inv(jacobian)) for w in (ufl.TrialFunction, ufl.TestFunction)
    )
    check(inner(du, dv) * ufl.det(jacobian) * dx, jacobian, 6)

    s = Setting()
    mass = inner(s.u, s.v)
    form = s.mu[0] * s.x[0] * mass * dx + inner(3 * s.u, s.x[0] * s.v / s.mu[1]) * dx
    assert check(form + s.mu[2] * s.x[0] * mass * ufl.ds, s.mu, 2) == ["mu[2]", "mu[0] + 3/mu[1]"]


def test_theta_is_plain():
    s = Setting()
    a, b, c = s.mu
    for weight, text in [
        ((2 + a - 3) ** 2, "(mu[0] - 1)**2"),
        (ufl.exp(-1 * a), "exp(-mu[0])"),
        (ufl.sin(a / 3 + b - b + 2 * 4 * c * c), "sin(mu[0]/3 + 8*mu[2]**2)"),
        (ufl.cos((a - b) / (b - a) * c), "cos(-mu[2])"),
        (ufl.sqrt(a * b + a * c), "sqrt(mu[0]*(mu[1] + mu[2]))"),
    ]:
        assert scm.separate(weight * inner(s.u, s.v) * dx, s.mu)[1] == [text]
