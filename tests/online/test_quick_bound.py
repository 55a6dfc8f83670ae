"""The subspace bound of a finished run, on random subspaces, against dense LAPACK."""

import numpy as np
import pytest
import scipy.linalg

from dolfinx_scm.certificates.subspace.projection import Projection
from dolfinx_scm.certificates.subspace.quick import QuickBound
from dolfinx_scm.certificates.subspace.subspace import Subspace

TOL = 0.1


def bounds_and_truth(seed, blur, depth=4, width=12, n=20, coupling=0.0):
    """Lower bounds, estimates and β, for subspaces within `blur` of the weakest singular vectors.

    The floor is exact, so nothing but the bound's own proof keeps it below β. A `coupling` maps the
    other vectors into the subspace, which only the adjoint's images show.
    """
    rng, is_complex, has_two_norms = np.random.default_rng(seed), seed % 2, seed % 4 > 1

    def draw(*shape):
        return rng.normal(size=shape) + (1j * rng.normal(size=shape) if is_complex else 0)

    right = np.linalg.qr(draw(n, n))[0]
    left = np.linalg.qr(draw(n, n))[0] if has_two_norms else right
    sigma = np.append(rng.uniform(0.05, 0.6, depth), rng.uniform(1, 5, n - depth))
    change = blur * draw(n, n)
    change[:width, :width] += 0.02 * draw(width, width)
    units, overall = 10 ** rng.uniform(-40, 40, 2), 10 ** rng.uniform(-90, 90)
    terms = np.array([np.diag(sigma), change])
    terms[:, :depth, width:] += coupling * draw(depth, n - width)
    terms = left @ terms @ right.conj().T / units[:, None, None]
    w, lw = (np.linalg.qr(x[:, :width] + blur * draw(n, width))[0] for x in (right, left))
    lw = lw if has_two_norms else w
    images = terms @ w, terms.conj().transpose(0, 2, 1) @ lw
    data = Projection(w, *images, np.eye(width, depth), np.zeros(width, int), 1e-15, lw)

    directions = np.array([[1, 0], [0, 1], [0, 1j]]) if is_complex else np.eye(2)
    theta = np.column_stack([np.ones(30), rng.uniform(-2, 2, (30, len(directions) - 1))])
    theta *= overall * (abs(directions) @ units)
    matrices = np.tensordot(theta @ directions, terms, 1)
    away = scipy.linalg.null_space(w[:, :depth].conj().T)
    beta, floor = (np.linalg.svd(x, compute_uv=False)[:, -1] for x in (matrices, matrices @ away))
    quick = QuickBound(Subspace(data, np.zeros(2)), directions, theta[:8])
    return *quick(theta, floor, np.full(30, np.inf), TOL), beta


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("depth", [4, 12])
def test_the_bound_holds_for_any_subspace_in_any_units(seed, depth):
    for blur, coupling in [(0.3, 0), (0.02, 0), (0.005, 0), (1e-6, 0.05), (1e-6, 0.15), (1e-6, 0)]:
        lower, estimate, beta = bounds_and_truth(seed, blur, depth, coupling=coupling)
        assert (lower <= beta).all()
        assert (beta <= estimate).all()
    assert (lower >= (1 - TOL) * beta).all()
