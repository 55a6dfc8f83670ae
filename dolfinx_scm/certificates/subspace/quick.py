"""The subspace bound of a finished run, mostly by one Cholesky test.

Once W has stopped growing, it pays to multiply out all that does not depend on θ. This works with
squares, so it gives up very near a resonance, where `Subspace.lower` still serves.

Write G = LᴴAW, F = (I − P_L)AW and J = (I − P_W)AᴴLG, with L = W for one norm. If Ψ minimises
Ψᴴ(GᴴG − s²)Ψ, then R has no part in W. So S = ΨᴴMΨ, with the N × N matrix

M = GᴴG + FᴴF − s² − 2 (JᴴJ/η² + FᴴF) / (1 − s²/η²).

The products in M are polynomials in θ, of degree at most four, and their coefficients are computed
at the first call. `lower` then takes up to four steps:

1. It estimates the least singular value of AW, on a space of 20 vectors: the weakest ones at a few
   nearby points, chosen from the file's typical points. It takes s half of the gap below that.
2. It tries a Cholesky factorisation of M. The floor also holds for z ⊥ W, so W may take the place
   of V, and then Ψ = I. Success therefore proves β ≥ s.
3. If that fails, it forms Ψ and S, and takes the least eigenvalue of S.
4. If the gap is still above 0.9·`tol`, it evaluates the bound as the run did. So what a run
   promised still holds. This is mostly needed very near a resonance, where squares lose too many
   digits.

The rounding in forming and factorising M is below a_i a_j in entry (i, j), for known numbers a. So
it is below N diag(a²), which is taken off first, and likewise for S. What rounding leaves of R is
added to R. `upper` does not use the estimate.

M has (D + 3)!/(4! (D − 1)!) coefficients of degree four, for D real terms. Where that is more than
2N, or they would hold more than 2²³ numbers, `lower` goes straight to the last step.
"""

from math import comb

import numpy as np

from ...support.arrays import EPS, Array, adjoint, chunks
from .anchors import Anchors
from .defect import least_eigenvalue
from .polynomial import Polynomial, combined
from .subspace import Subspace
from .triangles import Triangles

#: With σ for this share, (a + δ)² ≤ (1 + σ/2) a² + (1 + 2/σ) δ², by Young's inequality.
_YOUNG_SHARE = 1e-3
#: The most numbers in the matrices of one polynomial.
_MOST_NUMBERS = 2**23


class QuickBound:
    """A subspace, multiplied out for D real coordinates.

    Inside, each term is scaled to norm 1, and each θ so that the floor is 1. Fourth powers then
    neither overflow nor vanish, whatever the units.

    Args:
        subspace: The operator on W.
        directions: `(D, Q)`, the θ that each coordinate stands for.
        typical: Typical coordinates.
    """

    def __init__(self, subspace: Subspace, directions: Array, typical: Array) -> None:
        self._norms = abs(directions) @ subspace.norms
        self._depth = subspace.depth
        self._allowance = subspace.allowance(directions) + EPS * self._norms
        directions = directions / np.where(self._norms > 0, self._norms, 1.0)[:, None]
        galerkin = Polynomial.linear(combined(directions, subspace.galerkin))
        forward = Polynomial.linear(combined(directions, subspace.outside[0]))
        back = Polynomial.linear(combined(directions.conj(), subspace.outside[1])) @ galerkin
        inner = galerkin.square()
        outer = forward.square()
        residual = back.square()
        gram = Polynomial(inner.monomials, inner.matrices + outer.matrices)
        self._anchors = Anchors(gram, typical * self._norms)

        self._pairs = inner.monomials
        self._quartics = residual.monomials
        shifted = np.concatenate([-np.eye(subspace.width)[None], inner.matrices])
        self._triangles = Triangles(subspace.width, residual.matrices.dtype)
        terms = shifted, outer.matrices, residual.matrices
        #: The terms of M: −I, GᴴG, FᴴF and JᴴJ.
        self._terms = np.vstack([self._triangles.pack(matrices) for matrices in terms])
        #: The rows beyond V of −I and of GᴴG, transposed.
        self._beyond_v = shifted[:, self._depth :].transpose(0, 2, 1).copy()

        self._sizes = abs(directions) @ subspace.sizes[0]
        self._adjoint_sizes = abs(directions) @ subspace.sizes[1]
        self._back_sizes = np.linalg.norm(back.matrices, axis=1)
        self._unit = 4 * (subspace.unit + (len(self._terms) + 16) * EPS)

    @staticmethod
    def pays(subspace: Subspace, size: int) -> bool:
        """Whether, in `size` coordinates, the terms fit and cost less than what they save."""
        count = comb(size + 3, 4)
        return 0 < count <= 2 * subspace.width and count * subspace.width**2 <= _MOST_NUMBERS

    def __call__(self, theta: Array, floor: Array, upper: Array, tol: float) -> tuple[Array, Array]:
        """A lower bound on β from the `floor` away from V, and `upper` lowered to an estimate.

        The estimate is no less than the Ritz value. The bound aims at half of the gap `tol`.
        """
        lower = np.zeros(len(theta))
        upper = upper.copy()
        for part in chunks(len(theta), self._terms.shape[1], 2**19):
            lower[part], upper[part] = self._bounds(theta[part], floor[part], upper[part], tol)
        return lower, upper

    def _bounds(self, theta: Array, floor: Array, upper: Array, tol: float) -> tuple[Array, Array]:
        """The two bounds of `__call__`, for as many points as stay in cache."""
        allowance = abs(theta) @ self._allowance
        theta = theta * self._norms
        floor = floor - allowance
        lower = np.zeros(len(theta))
        errors = self._unit * ((abs(theta) @ self._sizes) ** 2).sum(axis=1)
        upper = np.minimum(upper, np.sqrt(abs(self._anchors.least(theta)) + errors) + allowance)
        s = np.minimum((1 - tol / 2) * upper, (1 - tol / 4) * floor)
        rows = (s > np.sqrt(errors) + allowance).nonzero()[0]
        if len(rows):
            eta = floor[rows]
            squares = self._proved_squares(theta[rows] / eta[:, None], s[rows] / eta)
            lower[rows] = eta * np.sqrt(np.maximum(squares, 0.0))
        return np.maximum(lower * (1 - 4 * EPS) - allowance, 0.0), upper

    def _proved_squares(self, theta: Array, s: Array) -> Array:
        """Numbers below β² and s², for a floor of 1."""
        pairs = theta[:, self._pairs].prod(axis=-1)
        quartics = theta[:, self._quartics].prod(axis=-1)
        squares = s[:, None] ** 2
        weight = 2 * (1 + _YOUNG_SHARE) / (1 - squares)
        weights = np.concatenate([squares, pairs, (1 - weight) * pairs, -weight * quartics], 1)
        matrices = combined(weights, self._terms)

        # Entry (i, j) of M is below sizes_i sizes_j, and its error below `_unit` times that.
        images = abs(theta) @ self._sizes
        back = abs(pairs) @ self._back_sizes
        sizes = np.sqrt(squares + images**2 + weight * (images**2 + back**2))
        # M leaves out of R the rounding of J and of Ψ, which in column j is below stray·sizes_j.
        stray = 2 * self._unit * np.linalg.norm(sizes + abs(theta) @ self._adjoint_sizes, axis=1)
        rounding = self._unit + weight * stray[:, None] ** 2 / _YOUNG_SHARE

        # First all of W takes the place of V, so that Ψ = I and S = M.
        failed = ~self._triangles.exceed(matrices, _diagonal_above(rounding, sizes))
        rows = failed.nonzero()[0]
        if len(rows):
            psi, is_solved = self._trial(weights[rows, : len(self._beyond_v)])
            small = adjoint(psi) @ self._triangles.times([matrices[i] for i in rows], psi)
            errors = _diagonal_above(rounding[rows], (sizes[rows, None] @ abs(psi))[:, 0])
            least = least_eigenvalue(small - errors[:, None] * np.eye(self._depth))
            squares[rows, 0] += np.where(is_solved, np.minimum(least, 0.0), -np.inf)
        return squares[:, 0]

    def _trial(self, weights: Array) -> tuple[Array, Array]:
        """The Ψ with VᴴΨ = I whose R has no part in W, and flags for where it was found."""
        r = self._depth
        width = self._beyond_v.shape[1]
        psi = np.zeros((len(weights), width, r), self._terms.dtype)
        psi[:, :r] = np.eye(r)
        is_solved = np.ones(len(weights), bool)
        if r < width:
            for row, matrix in enumerate(combined(weights, self._beyond_v)):
                psi[row, r:], is_solved[row] = self._triangles.solve(matrix[r:].T, -matrix[:r].T)
        return psi, is_solved


def _diagonal_above(rounding: Array, sizes: Array) -> Array:
    """A diagonal above every Hermitian matrix with entries below `rounding` sizes_i sizes_j."""
    return np.asarray(sizes.shape[-1] * rounding * sizes**2)
