"""The terms from `separate` add up to what DOLFINx makes of the whole form."""

import basix.ufl
import dolfinx
import numpy as np
import problems
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import constant, gathered, unit_square
from ufl import dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import rb


def assert_same(form, parameter, mu, gram):
    op = scm.assemble_operator(*scm.separate(form, parameter), inner_product=gram)
    parameter.value = np.reshape(mu, parameter.ufl_shape)
    whole = gathered(scm.assemble_operator([form], ["1"], inner_product=gram).matrices[0])
    weights = op._operator.theta(np.array(mu, float))
    total = sum(weight * gathered(term) for weight, term in zip(weights, op.matrices, strict=True))
    np.testing.assert_allclose(total, whole, rtol=0, atol=1e-12 * abs(whole).max())


@pytest.mark.parallel
def test_tags_that_only_one_measure_carries():
    space, u, v = unit_square(8)
    mu, k = constant(space, 0.5), inner(grad(u), grad(v))
    halves = problems.tagged(space.mesh, lambda x: 1 + (x[0] > 0.5))
    terms = scm.separate(k * halves(1) + k * dx - mu * k * dx(2), mu)
    op = scm.assemble_operator(*terms, inner_product=k * dx, bcs=[problems.clamped(space)])
    assert scm.inf_sup_constant(op, 0.9) == pytest.approx(0.1)
    assert mu.value == 0.5


def test_the_rule_of_a_quadrature_element_holds_for_the_whole_integral():
    space, u, v = unit_square(3, ("Lagrange", 2))
    k = fem.Function(
        fem.functionspace(space.mesh, basix.ufl.quadrature_element("triangle", degree=2))
    )
    k.x.array[:] = 1 + k.function_space.tabulate_dof_coordinates()[:, 0]
    mu = constant(space, 1.0)
    terms = scm.separate((k * inner(grad(u), grad(v)) + mu * inner(u, v)) * dx, mu)
    op = scm.assemble_operator(
        *terms, inner_product=inner(u, v) * dx, bcs=[problems.clamped(space)]
    )
    assert scm.inf_sup_constant(op, 1000) == pytest.approx(978.40932)


def test_a_degree_that_asks_for_an_estimate():
    space, u, v = unit_square(3)
    mu, x = constant(space, 1.0), ufl.SpatialCoordinate(space.mesh)
    jump = ufl.conditional(ufl.real(x[0]) < 0.41, 1.0, 5.0)
    assert_same((mu * jump + x[1] ** 6) * inner(u, v) * dx(degree=-1), mu, [3], problems.h1(u, v))


@pytest.mark.skipif(
    dolfinx.__version__.startswith("0.9."),
    reason="DOLFINx 0.9 refuses such forms, or does not assemble the sum of their integrals",
)
@pytest.mark.parametrize("seed", range(6))
def test_random_forms(seed):
    rng = np.random.default_rng(seed)

    def choice(*options):
        return options[rng.integers(len(options))]

    space, u, v = unit_square(3, (choice("Lagrange", "DG"), 1))
    domain, mu = space.mesh, constant(space, [1.0, 2.0])
    x = ufl.SpatialCoordinate(domain)
    _, facets = problems.boundary_facets(domain)
    tags = {
        "dx": problems.tagged(domain, lambda x: 1 + (x[0] > 0.5)).subdomain_data(),
        "ds": mesh.meshtags(domain, 1, facets, (1 + facets % 2).astype(np.int32)),
    }
    form = sum(inner(u, v) * ufl.Measure(name, subdomain_data=tags[name])(1) for name in tags)
    for _ in range(5):  # No one-point rule: FFCx lets its values leak into the other rules.
        name = choice("dx", "dx", "ds", "dS")
        measure = ufl.Measure(
            name,
            subdomain_id="everywhere" if name == "dS" else choice("everywhere", 1, 2, (1, 2)),
            subdomain_data=choice(None, tags.get(name)),
            metadata=choice({}, {}, {"quadrature_degree": choice(-1, 2, 3)}),
        )
        weight = sum(
            choice(1, mu[0], mu[0] * mu[1], 1 / mu[1], ufl.exp(mu[0]))
            * choice(1, x[0] ** 3, ufl.sin(5 * x[1]), ufl.conditional(ufl.real(x[0]) < 0.4, 1, 3))
            for _ in range(2)
        )
        core = choice(inner(u, v), inner(grad(u), grad(v)), inner(u.dx(0), v))
        form += ((weight * core)("+") if name == "dS" else weight * core) * measure
    assert_same(form, mu, rng.uniform(0.5, 3, 2), problems.h1(u, v))


@pytest.mark.parallel
def test_terms_that_do_not_add_up_are_refused_unless_the_user_edited_them():
    space, u, v = unit_square(3)
    mu, x, gram = constant(space, 1.0), ufl.SpatialCoordinate(space.mesh), problems.h1(u, v)
    forms, theta = scm.separate((1 + mu * x[0] ** 4) * inner(u, v) * dx, mu)
    loads, load_theta = scm.separate(inner(1 + mu * x[0] ** 4, v) * dx, mu)
    assert type(forms) is type(theta) is list
    op = scm.assemble_operator(forms, theta, inner_product=gram)

    for term in (forms[1], loads[1]):  # As a fault in `separate` would leave them.
        term.integrals()[0].metadata()["quadrature_degree"] = 1
        term._signature = term._hash = None
    with pytest.raises(scm.InputError, match="differ from the whole form"):
        scm.assemble_operator(forms, theta, inner_product=gram)
    with pytest.raises(scm.InputError, match="differ from the whole form"):
        rb.assemble_functional(op, loads, load_theta)
    assert mu.value == 1
    assert scm.assemble_operator([*forms, gram], [*theta, "1"], inner_product=gram).size == 16
