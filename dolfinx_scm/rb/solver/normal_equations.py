"""Estimates of the solutions of least residual, at a small share of their cost."""

import numpy as np

from ...support.arrays import Array, chunks, padded
from ...support.rounding import NORMAL_EQUATIONS_ROUNDING
from ..estimator.residual_terms import ResidualTerms
from .batches import solve_each


class NormalEquations:
    """The products of a growing basis's residual terms with each other and with the loads.

    With them the cost of a point does not depend on the length of its residual. They square the
    condition number, so their solutions only steer the greedy, and never reach a user.
    """

    def __init__(self, dtype: np.dtype) -> None:
        self._term_products: Array = np.zeros((0, 0, 0, 0), dtype)
        self._load_products: Array = np.zeros((0, 0, 0), dtype)

    @staticmethod
    def pay_off(residual: ResidualTerms) -> bool:
        """False if the products would take far more room than the terms, as with few unknowns."""
        num_terms, length, size = residual.terms.shape
        return bool(num_terms * size <= 4 * length)

    def solve(self, residual: ResidualTerms, theta: Array, weights: Array) -> tuple[Array, Array]:
        """The solutions, and how far rounding may have left each from meeting its equations."""
        self._catch_up(residual)
        size = residual.terms.shape[2]
        dtype = np.result_type(theta, weights, self._term_products)
        solutions = np.empty((len(theta), size), dtype)
        with np.errstate(all="ignore"):
            for part in chunks(len(theta), size**2, 2**21):
                matrices = np.tensordot(_pairs(theta[part], theta[part]), self._term_products, 2)
                loads = np.tensordot(_pairs(theta[part], weights[part]), self._load_products, 2)
                solutions[part] = solve_each(matrices, loads[..., None])[..., 0]
            has_failed = ~np.isfinite(solutions).all(axis=1)
            solutions[has_failed] = 0
            column_norms = abs(theta) @ residual.term_norms
            summed = (column_norms * abs(solutions)).sum(axis=1)
            summed = summed + abs(weights) @ residual.load_norms
            misfits = NORMAL_EQUATIONS_ROUNDING * np.linalg.norm(column_norms, axis=1) * summed
        return solutions, np.where(has_failed, np.inf, misfits)

    def _catch_up(self, residual: ResidualTerms) -> None:
        """Add the products with the basis functions that are new since the last call."""
        terms = residual.terms
        old_size = self._load_products.shape[2]
        num_terms, _, size = terms.shape
        if old_size == size:
            return
        new_terms = terms[..., old_size:].conj().swapaxes(1, 2)
        rows = new_terms.reshape(num_terms * (size - old_size), -1) @ terms
        rows = rows.reshape(num_terms, num_terms, -1, size)
        self._term_products = padded(self._term_products, (num_terms, num_terms, size, size))
        self._term_products[:, :, old_size:] = rows.swapaxes(0, 1)
        self._term_products[..., old_size:] = rows.conj().swapaxes(2, 3)
        self._load_products = padded(self._load_products, (num_terms, len(residual.loads), size))
        self._load_products[..., old_size:] = (new_terms @ residual.loads.T).swapaxes(1, 2)


def _pairs(left: Array, right: Array) -> Array:
    """At each point, the conjugate of each entry of `left` times each entry of `right`."""
    return np.asarray(left.conj()[:, :, None] * right[:, None])
