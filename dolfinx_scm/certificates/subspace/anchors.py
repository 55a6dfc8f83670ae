"""A cheap estimate from above of the least eigenvalue of (AW)ᴴ(AW), which tells where to aim.

The weakest vectors at a few nearby points, the anchors, span a small space that nearly holds the
weakest one here. A poor estimate costs time, and cannot make a bound wrong.
"""

import numpy as np

from ...support.arrays import Array, adjoint
from .polynomial import Polynomial, combined

#: The most anchors. Each costs one dense eigenproblem, when a point near it first needs it.
_ANCHORS = 128
#: A small space takes this many of the weakest vectors from an anchor.
_VECTORS = 4
#: A small space takes vectors from this many anchors: its own, and the nearest others.
_NEIGHBOURS = 5


class Anchors:
    """Small spaces that depend on the `typical` coordinates alone, not on what is asked first."""

    def __init__(self, gram: Polynomial, typical: Array) -> None:
        self._gram = gram
        spans = np.ptp(typical, axis=0)
        self._spans = np.where(spans > 0, spans, np.inf)
        self._anchors = typical[_spread_out(typical / self._spans, _ANCHORS)]
        self._vectors: dict[int, Array] = {}
        self._small_grams: dict[int, Array] = {}

    def least(self, theta: Array) -> Array:
        """Estimates from above of the Gram matrix's least eigenvalue, at `(n, D)` coordinates."""
        nearest = self._distances(theta).argmin(axis=1).tolist()
        grams = map(combined, self._gram.weights(theta), map(self._small_gram, nearest))
        return np.linalg.eigvalsh(np.array(list(grams)))[:, 0]

    def _distances(self, theta: Array) -> Array:
        """The squared distance from each point to each anchor, relative to the typical spans."""
        steps = (theta[:, None] - self._anchors) / self._spans
        return np.asarray(np.einsum("nad,nad->na", steps, steps))

    def _small_gram(self, anchor: int) -> Array:
        """The Gram matrix's terms, on the small space of one anchor."""
        if anchor not in self._small_grams:
            near = self._distances(self._anchors[[anchor]])[0].argsort(kind="stable")[:_NEIGHBOURS]
            basis = np.linalg.qr(np.hstack([self._weakest(other) for other in near.tolist()]))[0]
            self._small_grams[anchor] = adjoint(basis) @ self._gram.matrices @ basis
        return self._small_grams[anchor]

    def _weakest(self, anchor: int) -> Array:
        """The eigenvectors of the Gram matrix's least eigenvalues at one anchor, as columns."""
        if anchor not in self._vectors:
            gram = combined(self._gram.weights(self._anchors[[anchor]])[0], self._gram.matrices)
            self._vectors[anchor] = np.linalg.eigh(gram)[1][:, :_VECTORS].copy()
        return self._vectors[anchor]


def _spread_out(points: Array, most: int) -> list[int]:
    """Some rows, of which each is the furthest from those before it."""
    chosen: list[int] = []
    distances = np.full(len(points), np.inf)
    while len(chosen) < most and distances.any():
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, ((points - points[chosen[-1]]) ** 2).sum(axis=1))
    return chosen
