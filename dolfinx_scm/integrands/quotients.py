"""The largest t with C(θ) + νD ⪰ t B on blocks of one size, for many matrices B."""

from typing import Any

import numpy as np

from ..support.arrays import EPS, Array, adjoint
from ..support.rounding import block_rounding

#: B gives way to a larger matrix whose eigenvalues are at least this share of its largest.
_LEAST = 1e-6


class Quotients:
    """Finds the largest t with C(θ) + νD ⪰ tB on blocks of one size, for several matrices B.

    Args:
        blocks: `(n, D + 1, m, m)`, the blocks of each coordinate and last those of X.
        controls: `(R, D + 1)`, the weights that combine the blocks into each B.

    Attributes:
        is_small: Whether eigenvalues have a closed form.
    """

    def __init__(self, blocks: Array, controls: Array) -> None:
        count = len(blocks)
        size = blocks.shape[-1]
        self._count = count
        self._size = size
        self.is_small = size <= 2
        self._terms = np.ascontiguousarray(blocks.swapaxes(0, 1)).reshape(len(blocks[0]), -1)
        self._norms = np.linalg.norm(blocks, axis=(2, 3)).T
        self._rounding = block_rounding(len(self._terms), size)
        matrices = (controls @ self._terms).reshape(len(controls), count, size, size)
        values, vectors = np.linalg.eigh(matrices)
        values = values + (self._rounding * abs(controls) @ self._norms)[..., None]
        if size == 1:
            self._terms = self._terms.real
            # Where B is not positive, only the sign of the other side matters.
            is_positive = values[..., 0] > 0
            self._inverses = 1 / np.where(is_positive, values[..., 0] * (1 + 4 * EPS), 1e-150)
            self._offsets = np.where(is_positive, 0.0, 1e300)
            return
        largest = values[..., -1:]
        values = np.maximum(values, _LEAST * np.where(largest > 0, largest, 1e-100))
        self._whitening = vectors / np.sqrt(values * (1 + 1e-7))[..., None, :]
        self._inverses = 1 / values[..., 0]

    def least(self, theta: Array, nu: Array, which: Any, slack: Array | None, exact: bool) -> Array:
        """The t for the controls `which`, with room for a change of θ by `slack`.

        Unless `exact`, blocks larger than two get a cheaper number that lies above t.
        """
        sums = theta @ self._terms[:-1]
        errors = self._rounding * abs(theta) @ self._norms[:-1]
        if nu.ndim:
            sums = sums + nu[..., None] * self._terms[-1]
            errors = errors + self._rounding * nu[..., None] * self._norms[-1]
        if self._size == 1:
            if slack is not None:
                errors = errors + slack @ self._norms[:-1]
            sums = sums - errors
            t = sums * self._inverses[which] + (sums >= 0) * self._offsets[which]
            return np.asarray(t.min(axis=-1))

        whitening = self._whitening[which]
        sums = sums.reshape(*sums.shape[:-1], self._count, self._size, self._size)
        if self.is_small:
            t = _least_of_two(sums, whitening)
        elif exact:
            t = np.linalg.eigvalsh(adjoint(whitening) @ sums @ whitening)[..., 0]
        else:
            t = np.einsum("...ij,...ij->...j", whitening.conj(), sums @ whitening).real.min(-1)
        t = t - errors * self._inverses[which]
        if slack is not None:
            t = t - (slack[..., None] * self._whitened_norms(which)).sum(axis=-2)
        return np.asarray(t.min(axis=-1))

    def _whitened_norms(self, which: Array) -> Array:
        """How much a unit of each coordinate can change t on each block, shape `(..., D, n)`."""
        distinct, places = np.unique(which, return_inverse=True)
        whitening = self._whitening[distinct][:, None]
        terms = self._terms[:-1].reshape(-1, self._count, self._size, self._size)
        norms = np.linalg.norm(adjoint(whitening) @ terms @ whitening, axis=(-2, -1))
        return np.asarray(norms[places.reshape(which.shape)] * (1 + 1e-6))


def _least_of_two(c: Array, z: Array) -> Array:
    """The least eigenvalue of ZᴴCZ, entry by entry, since NumPy is slow on many tiny products."""
    halves = [
        [c[..., i, 0] * z[..., 0, j] + c[..., i, 1] * z[..., 1, j] for j in (0, 1)] for i in (0, 1)
    ]

    def entry(i: int, j: int) -> Array:
        return np.asarray(z[..., 0, i].conj() * halves[0][j] + z[..., 1, i].conj() * halves[1][j])

    first = entry(0, 0).real
    second = entry(1, 1).real
    return np.asarray((first + second) / 2 - np.hypot((first - second) / 2, abs(entry(0, 1))))


def deficits(blocks: Array, controls: Array) -> Array:
    """The multiple of D that makes each control semidefinite, wherever D is definite."""
    values, vectors = np.linalg.eigh(blocks[:, -1])
    is_definite = values[:, 0] > _LEAST * values[:, -1]
    whitening = vectors[is_definite] / np.sqrt(values[is_definite])[:, None]
    matrices = adjoint(whitening) @ np.tensordot(controls, blocks[is_definite], (1, 1)) @ whitening
    return np.asarray(-np.linalg.eigvalsh(matrices).min(axis=(1, 2), initial=0.0))
