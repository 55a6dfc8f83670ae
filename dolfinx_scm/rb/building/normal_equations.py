"""Estimates of the solutions of least residual, at a small share of their cost."""

import numpy as np

from ...support.arrays import EPS, Array, chunks, padded
from ...truth.algebra.sparse import SCALAR
from ..reduced_system import Reduced
from ..solutions import solve_each


class NormalEquations:
    """The products of a growing problem's terms with each other and with its loads.

    With them the cost of a point does not depend on the length of its residual. They square the
    condition number, so their solutions only steer the greedy.
    """

    def __init__(self) -> None:
        self._squares: Array = np.zeros((0, 0, 0, 0), SCALAR)
        self._loads: Array = np.zeros((0, 0, 0), SCALAR)

    def solve(self, reduced: Reduced, theta: Array, weights: Array) -> tuple[Array, Array]:
        """The solutions, and how far rounding may have left each from meeting its equations."""
        self._catch_up(reduced)
        size = reduced.size
        of_loads, of_terms = reduced.norms
        solutions = np.empty((len(theta), size), np.result_type(theta, weights, self._squares))
        with np.errstate(all="ignore"):
            for part in chunks(len(theta), size**2, 2**21):
                matrices = np.tensordot(_pairs(theta[part], theta[part]), self._squares, 2)
                loads = np.tensordot(_pairs(theta[part], weights[part]), self._loads, 2)
                solutions[part] = solve_each(matrices, loads[..., None])[..., 0]
            solutions[failed := ~np.isfinite(solutions).all(axis=1)] = 0
            columns = abs(theta) @ of_terms
            sums = (columns * abs(solutions)).sum(axis=1) + abs(weights) @ of_loads
            misfits = 8 * EPS * np.linalg.norm(columns, axis=1) * sums
        return solutions, np.where(failed, np.inf, misfits)

    def _catch_up(self, reduced: Reduced) -> None:
        """Add the products with the basis functions that are new."""
        terms = reduced.riesz_terms
        done = self._loads.shape[2]
        count, _, size = terms.shape
        if done == size:
            return
        new = terms[..., done:].conj().swapaxes(1, 2)
        rows = (new.reshape(count * (size - done), -1) @ terms).reshape(count, count, -1, size)
        self._squares = padded(self._squares, (count, count, size, size))
        self._squares[:, :, done:] = rows.swapaxes(0, 1)
        self._squares[..., done:] = rows.conj().swapaxes(2, 3)
        self._loads = padded(self._loads, (count, len(reduced.loads), size))
        self._loads[..., done:] = (new @ reduced.riesz_loads.T).swapaxes(1, 2)


def is_cheap(reduced: Reduced) -> bool:
    """False if the products would take far more room than the terms, as with few unknowns."""
    count, rank, size = reduced.riesz_terms.shape
    return bool(count * size <= 4 * rank)


def _pairs(left: Array, right: Array) -> Array:
    return left.conj()[:, :, None] * right[:, None]
