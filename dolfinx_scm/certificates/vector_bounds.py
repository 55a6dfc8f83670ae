"""Upper bounds from the stored eigenvectors: `(N, D, D)` factors or `(N, D)` quotients."""

from typing import TYPE_CHECKING

import numpy as np

from ..support.arrays import Array, chunks
from .hulls import Hulls
from .point_bounds import PointBounds

if TYPE_CHECKING:
    from .collection import Collection

#: So many of the vectors that are best at a cell's centre are tried on the whole cell.
_CANDIDATES = 4


def upper_each(theta: Array, vectors: Array, noise: Array) -> Array:
    """The upper bound of each vector at `(n, D)` coordinates, shape `(n, N)`."""
    values = theta @ vectors.reshape(-1, len(noise)).T
    if vectors.ndim == 3:
        images = values.reshape(len(theta), len(vectors), len(noise))
        values = np.sqrt(np.einsum("nvd,nvd->nv", images, images))
    return values + (abs(theta) @ noise)[:, None]


def least_upper(theta: Array, vectors: Array, noise: Array) -> Array:
    """The least of `upper_each`; infinite without vectors."""
    values = np.full(len(theta), np.inf)
    if len(vectors):
        for part in chunks(len(theta), vectors.size // len(noise)):
            values[part] = upper_each(theta[part], vectors, noise).min(axis=1)
    return values


def tighten_by_vectors(collection: "Collection", bounds: PointBounds, start: int = 0) -> None:
    """Reduce the upper bounds by the vectors of the ledger's entries from `start` on.

    Where α is known to be positive, a Hermitian operator has β = α, so Rayleigh quotients serve
    too. They are exact to second order, while ‖Aw‖ grows with γ/β at first order.
    """
    ledger = collection.ledger
    bounds.reduce_upper(least_upper(bounds.theta, collection.vectors[start:], ledger.noise))
    if bounds.alpha is not None and (bounds.alpha > 0).any():
        quotients = least_upper(bounds.theta, ledger.quotients, ledger.noise)
        bounds.reduce_upper(np.where((bounds.alpha > 0) & (quotients > 0), quotients, np.inf))


def upper_at(collection: "Collection", theta: Array) -> float:
    """The upper bound at one point, by the ledger's vectors and those of the certificates."""
    bounds = PointBounds.unknown(theta[None])
    bounds.needs_lower = False
    tighten_by_vectors(collection, bounds)
    for certificate in collection.dear:
        certificate.tighten(bounds)
    return float(bounds.upper[0])


def ratios_to_vectors(
    collection: "Collection", hulls: Hulls, lower: Array, bounds_alpha: bool = False
) -> Array:
    """`(n, v)` ratios of a concave lower bound to that of the best vector for each cell."""
    noise = collection.ledger.noise
    is_definite = bounds_alpha and collection.may_be_definite
    vectors = collection.ledger.quotients if is_definite else collection.vectors
    lower = np.where(lower >= hulls.needed[:, None], lower, 0.0)
    ratios = np.zeros(lower.shape)
    width = max(vectors.size, _CANDIDATES * hulls.vertices[0].size * len(noise))
    for part in chunks(len(lower) if len(vectors) else 0, width):
        vertices = hulls.vertices[part]
        ranking = upper_each(vertices.mean(axis=1), vectors, noise).argsort()
        best = vectors[ranking[:, :_CANDIDATES]]
        if vectors.ndim == 2:
            upper = best @ vertices.swapaxes(1, 2)
            sizes = abs(best)
        else:
            upper = np.linalg.norm(best @ vertices.swapaxes(1, 2)[:, None], axis=2)
            sizes = np.linalg.norm(best, axis=2)
        upper += (sizes + noise) @ hulls.slack[part, :, None] + (abs(vertices) @ noise)[:, None]
        each = lower[part, None] / np.where(upper > 0, upper, np.inf)
        ratios[part] = each[np.arange(len(each)), each.min(axis=2).argmax(axis=1)]
    return ratios
