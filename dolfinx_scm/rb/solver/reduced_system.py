"""Solving the reduced equations, by Galerkin's projection or by the least residual."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from ...support.arrays import Array, chunks
from ..estimator.reduced_solutions import ReducedSolutions
from ..estimator.residual_terms import ResidualTerms
from .batches import combined, solve_each

PROJECTIONS = ("galerkin", "minres")

#: Galerkin's solution gives way to that of least residual where its amplification is above this.
_MAX_AMPLIFICATION = 100.0
#: Within this factor of that limit, another call may round differently and make the other choice.
_CLOSE_CALL = 1.25


@dataclass(frozen=True)
class ReducedSystem:
    """The equations Σ θ_q A_q u = Σ w_l f_l on a reduced basis of N functions.

    The *amplification* of a Galerkin matrix G is the size of A·G⁻¹ on the basis: what a unit change
    of the reduced load does to the whole residual. It is near 1 for a stable projection, grows
    without limit as G becomes singular, and does not depend on any unit.

    Attributes:
        matrices: `(Q, N, N)`, the Galerkin matrix of each term.
        loads: `(L, N)`, the Galerkin projection of each load.
        residual_terms: The terms and loads in the dual norm, in which `"minres"` minimises.
        projection: One of `PROJECTIONS`.
    """

    matrices: Array
    loads: Array
    residual_terms: ResidualTerms
    projection: str

    @property
    def size(self) -> int:
        """N, the number of basis functions."""
        return int(self.loads.shape[1])

    def solve(self, theta: Array, weights: Array) -> ReducedSolutions:
        """The solutions for `(n, Q)` values of θ and `(n, L)` weights of the loads."""
        residual = self.residual_terms
        dtype = np.result_type(
            theta, weights, self.matrices, self.loads, residual.terms, residual.loads
        )
        size = self.size
        solutions = ReducedSolutions(np.zeros((len(theta), size), dtype), np.ones(len(theta)))
        if size == 0:
            return solutions
        for part in chunks(len(theta), residual.terms[0].size, 2**20):
            if self.projection == "galerkin":
                self._project(theta[part], weights[part].astype(dtype), solutions, part)
            else:
                solutions.coefficients[part] = self._least_residual(theta[part], weights[part])
        return solutions

    def truncated(self, size: int) -> "ReducedSystem":
        """The system on the first `size` basis functions."""
        return ReducedSystem(
            self.matrices[:, :size, :size],
            self.loads[:, :size],
            self.residual_terms.truncated(size),
            self.projection,
        )

    def _project(
        self, theta: Array, weights: Array, solutions: ReducedSolutions, part: slice
    ) -> None:
        """Fill a `part` of the solutions with Galerkin's, where that is stable enough."""
        coefficients, amplifications = self._galerkin(theta, weights)
        may_be_kept = amplifications <= _MAX_AMPLIFICATION * _CLOSE_CALL
        solutions.amplifications[part] = np.where(may_be_kept, amplifications, 1.0)
        # The amplification of a singular matrix is NaN, which is not safe either.
        is_safe = amplifications < _MAX_AMPLIFICATION / _CLOSE_CALL
        rows = np.flatnonzero(~is_safe)
        if len(rows):
            galerkin = coefficients[rows]
            least = self._least_residual(theta[rows], weights[rows])
            is_kept = amplifications[rows, None] <= _MAX_AMPLIFICATION
            coefficients[rows] = np.where(is_kept, galerkin, least)
            not_chosen = np.where(is_kept, least, galerkin)
            is_close = may_be_kept[rows]
            solutions.rivals.append((part.start + rows[is_close], not_chosen[is_close]))
            solutions.num_fallbacks += int((~is_kept).sum())
        solutions.coefficients[part] = coefficients

    def _galerkin(self, theta: Array, weights: Array) -> tuple[Array, Array]:
        """Galerkin's solutions and their amplifications, which are not finite if G is singular."""
        probes = _probes(self.size)
        load = combined(weights, self.loads)
        loads = np.empty((*load.shape, 1 + probes.shape[1]), load.dtype)
        loads[..., 0] = load
        loads[..., 1:] = probes
        answers = solve_each(combined(theta, self.matrices), loads).swapaxes(1, 2)
        with np.errstate(all="ignore"):
            images = self.residual_terms.images(theta, answers[:, 1:])
            amplifications = np.sqrt((abs(images) ** 2).sum(axis=(1, 2)))
        return answers[:, 0], amplifications

    def _least_residual(self, theta: Array, weights: Array) -> Array:
        """The solutions whose residuals have the least dual norm, by QR factorisations."""
        matrices = combined(theta, self.residual_terms.terms)
        loads = combined(weights, self.residual_terms.loads)
        size = self.size
        solutions = np.full((len(theta), size), np.nan, np.result_type(matrices, loads))
        if matrices.shape[1] >= size:
            factors = np.linalg.qr(np.concatenate([matrices, loads[..., None]], axis=2), mode="r")
            solutions = solve_each(factors[:, :size, :-1], factors[:, :size, -1:])[..., 0]
        for row in np.flatnonzero(~np.isfinite(solutions).all(axis=1)):  # A itself is singular.
            solutions[row] = np.linalg.lstsq(matrices[row], loads[row], rcond=None)[0]
        return solutions


@cache
def _probes(size: int) -> Array:
    """Three loads with no pattern, of unit size together, on which amplifications are measured."""
    loads = np.cos(np.outer(np.arange(1, size + 1) ** 2, np.sqrt([2, 3, 5])))
    return np.asarray(loads / np.linalg.norm(loads))
