"""The pointwise floor for coefficients that vary in space, against dense eigenvalues."""

import os

import numpy as np
import problems
import pytest
import ufl
from dolfinx import fem
from helpers import IS_COMPLEX, Dense, certificate_of, unit_square
from ufl import dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm.certificates.ledger import Kind
from dolfinx_scm.integrands.differences import Differences

pytestmark = pytest.mark.complex


def drawn(seed):
    """Rough or smooth fields in a tensor and a mass term, in any units, in a norm or seminorm."""
    rng, (space, u, v) = np.random.default_rng(seed), unit_square(9)
    x, y = space.tabulate_dof_coordinates().T[:2]

    def field():
        f = fem.Function(space)
        f.x.array[:] = np.cos(rng.uniform(0, 9) * x + rng.uniform(0, 9) * y + rng.uniform(0, 6))
        f.x.array[:] += (seed % 3 == 0) * rng.normal(0, 0.3, len(x))
        return f

    stiffness, mass, unit = inner(grad(u), grad(v)), inner(u, v), 10 ** rng.uniform(-9, 9)
    shear = inner(u.dx(0), v.dx(1)) + (seed % 4 < 3) * inner(u.dx(1), v.dx(0))
    terms = [stiffness, mass, *(field() * each for each in (stiffness, shear, mass, mass))]
    terms.append(field() * inner(u.dx(0), v.dx(0)))
    theta = ["1", "-mu[0]", "mu[1]", "mu[2]", "mu[0]*mu[3]", "mu[0]*mu[1]", "mu[3]"]
    theta[2] += "*(1 + 1j)" * IS_COMPLEX
    op = scm.assemble_operator(
        [term * dx(degree=3) for term in terms],
        [f"{unit}*{text}" for text in theta],
        inner_product=(stiffness + seed % 2 * mass) * ufl.dx,
        bcs=[problems.clamped(space)],
    )
    return op, scm.ParameterBox([(0, 60 if seed % 5 else 10)] + [(-0.15, 0.15)] * 3)


@pytest.mark.filterwarnings("ignore:The bounds are valid")
@pytest.mark.parametrize("seed", range(int(os.environ.get("SEEDS", "4"))))
def test_the_floor_stays_below_alpha_on_points_and_on_cells(seed):
    op, box = drawn(seed)
    bounds = scm.certify(op, box.sample(30), tol=0.3, max_eigensolves=10, progress=False)
    dense, result = Dense.of(op), bounds._result
    points = np.vstack([box.sample(20, seed=1), box.grid(2), box.sample(10, seed=2) * [1, 4, 4, 4]])
    dense.assert_enclosed(bounds, points)
    integrands = certificate_of(bounds, "pointwise").integrands
    assert integrands.spread is not None
    assert integrands.read.all()

    # With exact values of α, of either sign, nothing but the floor's own proof keeps it down.
    theta, alpha = result.coordinates(points), np.array([*map(dense.alpha, points)])
    rounding = 1e-13 * abs(alpha).max()
    floor = Differences(integrands, theta[:8], alpha[:8], (np.zeros(0), np.zeros(0)))
    values = floor.best(theta)[0]
    assert (values <= alpha + rounding).all()
    np.testing.assert_allclose(values[:8][floor.taken], alpha[:8][floor.taken], 1e-5)
    whole = certificate_of(bounds, "pointwise").floor
    if whole.is_ready and result.ledger.positions(Kind.COERCIVE):
        ends = whole.over(np.stack([theta[:-1], theta[1:]], axis=1), 0 * theta[1:])
        middles = np.tensordot(
            result.ledger.coefficients(theta[:-1] + theta[1:]) / 2, dense.terms, 1
        )
        least = np.linalg.eigvalsh(middles + middles.conj().swapaxes(1, 2))[:, 0] / 2
        assert (ends.mean(axis=1) <= least + rounding).all()
