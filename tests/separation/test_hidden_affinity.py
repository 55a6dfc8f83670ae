"""Forms that are affine without looking it, and what is said of those that are not."""

import numpy as np
import problems
import pytest
import scipy.special
import ufl
from dolfinx import mesh
from helpers import Dense, constant, unit_square
from ufl import conditional, dx, grad, inner

import dolfinx_scm as scm


def clamped_operator(weight, size=()):
    space, u, v = unit_square(8)
    mu, stiffness = constant(space, np.ones(size)), inner(grad(u), grad(v))
    x = ufl.real(ufl.SpatialCoordinate(space.mesh))
    terms = scm.separate(weight(mu, x) * stiffness * dx, mu)
    return scm.assemble_operator(
        *terms, inner_product=stiffness * dx, bcs=[problems.clamped(space)]
    )


def test_functions_of_conditionals():
    op = clamped_operator(lambda mu, x: 1 / conditional(x[0] < 0.5, mu, 1))
    assert scm.inf_sup_constant(op, 4) == pytest.approx(0.25)

    def nested(mu, x):
        return ufl.sqrt(
            conditional(x[0] < 0.5, mu[0], conditional(x[1] < 0.5, mu[1], mu[0] * mu[1]))
        )

    def indicators(mu, x):
        left, right = (conditional(test, 1, 0) for test in (x[0] < 0.5, x[0] >= 0.5))
        return ufl.exp(conditional(x[1] < 0.5, 0, mu[0])) / (mu[0] * left + mu[1] * right)

    assert scm.inf_sup_constant(clamped_operator(nested, 2), (0.5, 0.02)) == pytest.approx(0.1)
    assert scm.inf_sup_constant(clamped_operator(indicators, 2), (2, 5)) == pytest.approx(0.2)


@pytest.mark.parametrize("kind", "JYIK")
def test_bessel_functions(kind):
    op = clamped_operator(lambda mu, x: getattr(ufl, f"bessel_{kind}")(0, mu))
    exact = getattr(scipy.special, f"{kind.lower()}0")
    assert scm.inf_sup_constant(op, 1.0) == pytest.approx(exact(1.0))
    bounds, points = scm.certify(op, scm.ParameterBox([(1, 2)]), tol=0.1), np.linspace(1, 2, 50)
    assert bounds.converged
    assert (bounds.lower(points) <= exact(points)).all()


def mapped_boundary(where):
    space, u, v = unit_square(4)
    space.mesh.geometry.x[:, 0] += 0.75 * space.mesh.geometry.x[:, 1]
    dim, facets = problems.boundary_facets(space.mesh, where)
    tags = mesh.meshtags(space.mesh, dim, np.sort(facets), np.full(len(facets), 7, np.int32))
    mu = constant(space, [1.0, 1.0])
    jacobian = ufl.as_matrix([[mu[0], 0], [0, mu[1]]])
    normal = ufl.inv(jacobian).T * ufl.FacetNormal(space.mesh)
    weight = ufl.det(jacobian) * ufl.sqrt(ufl.dot(normal, normal))
    return weight * inner(u, v) * ufl.ds(7, subdomain_data=tags), mu, problems.h1(u, v)


@pytest.mark.parallel
def test_the_normal_on_a_straight_side():
    form, mu, gram = mapped_boundary(lambda x: np.isclose(x[0], 0.75 * x[1]))
    forms, theta = scm.separate(form, mu)
    assert len(theta) == 1
    op = scm.assemble_operator(forms, theta, inner_product=gram)
    # The side (0.75, 1) becomes (0.75 μ₀, μ₁).
    stretch = Dense.of(op).gamma((4, 4 / 3)) / Dense.of(op).gamma((1, 1))
    assert stretch == pytest.approx(np.hypot(3, 4 / 3) / 1.25)
    with pytest.raises(scm.InputError, match=r"sqrt\(dot\(inv.*\.T\*n.*ds\(7\) is not straight"):
        scm.separate(*mapped_boundary(lambda x: np.isclose(x[1] * (1 - x[1]), 0))[:2])


@pytest.mark.parametrize(
    ("weight", "text"),
    [
        (lambda mu, x: 2 + ufl.sin(mu[0] - x[1]), "sin(mu[0] - x[1])"),
        (lambda mu, x: ufl.exp(-ufl.dot(x - mu, x - mu)), "exp(-dot(x - mu, x - mu))"),
        (
            lambda mu, x: ufl.tr(ufl.inv(ufl.Identity(2) + mu[1] * ufl.outer(x, x))),
            "inv(I + mu[1]*outer(x, x))",
        ),
    ],
)
def test_the_offending_part_is_shown_as_it_was_written(weight, text):
    space, u, v = unit_square(1)
    mu = constant(space, [1.0, 1.0])
    with pytest.raises(scm.InputError) as caught:
        scm.separate(weight(mu, ufl.SpatialCoordinate(space.mesh)) * inner(u, v) * dx, mu)
    assert f"parameters: {text} cannot" in str(caught.value)
