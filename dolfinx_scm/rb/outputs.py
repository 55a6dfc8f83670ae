"""One output of a reduced model, with its bound; corrected by an adjoint solution if it has one.

For any ψ, ℓ(u) − ℓ(u_N) − ψᴴr = (r_dual, e), with r_dual = conj(ℓ) − Aᴴψ. So the corrected output
is off by at most ‖r_dual‖·‖r‖ / β.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..parameters.theta import Theta
from ..support.arrays import Array
from .reduced import Reduced

#: The correction sums over the whole mesh, where roundings may add up and not cancel.
_COHERENCE = 16


@dataclass(frozen=True)
class Solved:
    """The reduced solutions at n points, with all that went into them."""

    reduced: Reduced
    points: Array
    theta: Array
    weights: Array
    boundary: Array
    solutions: Array
    #: What each output's `Dual.correction` gave, by its first term.
    corrections: dict[int, tuple[Array, Array, Array]] = field(default_factory=dict)

    @cached_property
    def residuals(self) -> tuple[Array, Array]:
        """As from `Reduced.residuals`."""
        return self.reduced.residuals(self.theta, self.weights, self.solutions)

    @cached_property
    def residual_norms(self) -> Array:
        """Numbers above ‖r‖."""
        return np.asarray(np.linalg.norm(self.residuals[0], axis=1) + self.residuals[1])


@dataclass(frozen=True)
class Dual:
    """An output's adjoint problem.

    Attributes:
        reduced: That of Aᴴ; `None` if the primal solution is the adjoint one too.
        pairing: Its basis times the primal's M Riesz vectors.
    """

    reduced: Reduced | None
    pairing: Array

    def correction(self, solved: Solved, weights: Array) -> tuple[Array, Array, Array]:
        """ψᴴr, its rounding, and ‖r_dual‖."""
        if self.reduced is None:
            psi, norms = solved.solutions, solved.residual_norms
        else:
            theta, weights = solved.theta.conj(), weights.conj()
            psi = self.reduced.solve(theta, weights)
            norms = self.reduced.residual_norms(theta, weights, psi)
        residuals, hidden = solved.residuals
        values = ((psi.conj() @ self.pairing) * residuals).sum(axis=1)
        return values, _COHERENCE * np.linalg.norm(psi, axis=1) * hidden, norms


@dataclass(frozen=True)
class Output:
    """Its θ, and where its terms begin among those of the primal `Reduced`."""

    theta: Theta
    first: int
    dual: Dual | None = None

    def values(self, solved: Solved) -> Array:
        """The output at each point."""
        weights = self.theta(solved.points)
        terms = weights @ solved.reduced.outputs[self._rows]
        values = (terms * np.hstack([solved.boundary, solved.solutions])).sum(axis=1)
        return np.asarray(
            values if self.dual is None else values + self._correction(solved, weights)[0]
        )

    def bounds(self, solved: Solved, errors: Array) -> Array:
        """Its error bounds, from finite bounds on the error of the solution."""
        weights, riesz = self.theta(solved.points), solved.reduced.riesz_outputs[self._rows]
        norms = np.linalg.norm(weights @ riesz, axis=1)
        norms += solved.reduced.rounding * abs(weights) @ np.linalg.norm(riesz, axis=1)
        if self.dual is None:
            return np.asarray(norms * errors)
        correction, rounding, dual_norms = self._correction(solved, weights)
        return np.minimum(dual_norms * errors + rounding, norms * errors + abs(correction))

    def _correction(self, solved: Solved, weights: Array) -> tuple[Array, Array, Array]:
        assert self.dual is not None
        if self.first not in solved.corrections:
            solved.corrections[self.first] = self.dual.correction(solved, weights)
        return solved.corrections[self.first]

    @property
    def _rows(self) -> slice:
        return slice(self.first, self.first + self.theta.size)
