"""One output of a reduced model, with its bound; corrected by an adjoint solution if it has one.

For any ψ, ℓ(u) − ℓ(u_N) − ψᴴr = (r_dual, e), with r_dual = conj(ℓ) − Aᴴψ. So the corrected output
is off by at most ‖r_dual‖·‖r‖ / β.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..parameters.theta import Theta
from ..support.arrays import Array, lengths
from .reduced_system import Reduced
from .remainders import Omission, Omitted
from .solutions import Solutions


@dataclass(frozen=True)
class Solved:
    """The reduced solutions at n points, with all that went into them."""

    reduced: Reduced
    points: Array
    theta: Array
    boundary: Array
    solutions: Solutions
    omitted: Callable[[], Omitted] | None = None
    #: What each output's `Dual.correction` gave, by its first term.
    corrections: dict[int, "Correction"] = field(default_factory=dict)


@dataclass(frozen=True)
class Correction:
    """ψᴴr at n points, with numbers above ‖ψ‖ and ‖r_dual‖."""

    values: Array
    sizes: Array
    residual_norms: Array


@dataclass(frozen=True)
class Dual:
    """An output's adjoint problem.

    Attributes:
        reduced: That of Aᴴ; `None` if the primal solution is the adjoint one too.
        pairing: Its basis times the primal's M Riesz vectors.
    """

    reduced: Reduced | None
    pairing: Array

    def correction(self, solved: Solved, weights: Array) -> Correction:
        """That of an output with these weights."""
        psi = primal = solved.solutions
        if self.reduced is not None:
            psi = Solutions(self.reduced, solved.theta.conj(), weights.conj())
        values = ((psi.coefficients.conj() @ self.pairing) * primal.residuals[0]).sum(axis=1)
        return Correction(values, lengths(psi.sizes), psi.residual_norms)


@dataclass(frozen=True)
class Output:
    """Its θ, where its terms begin among those of the primal `Reduced`, and what they leave out."""

    theta: Theta
    first: int
    dual: Dual | None = None
    omission: Omission | None = None

    def values(self, solved: Solved) -> Array:
        """The output at each point."""
        weights = self.theta(solved.points)
        terms = weights @ solved.reduced.outputs[self._rows]
        values = (terms * np.hstack([solved.boundary, solved.solutions.coefficients])).sum(axis=1)
        return np.asarray(
            values if self.dual is None else values + self._correction(solved, weights).values
        )

    def bounds(self, solved: Solved, errors: Array) -> Array:
        """Its error bounds, from finite bounds on the error of the solution."""
        weights = self.theta(solved.points)
        riesz = solved.reduced.riesz_outputs[self._rows]
        norms = lengths(weights @ riesz)
        norms += solved.reduced.rounding * abs(weights) @ np.linalg.norm(riesz, axis=1)
        primal = solved.solutions
        noise = abs(weights) @ solved.reduced.output_noise[self._rows]
        rounding = (noise * np.hstack([abs(solved.boundary), primal.sizes])).sum(axis=1)
        delta, missed = self._omitted(solved)
        if self.dual is None:
            return np.asarray((norms + delta) * errors + missed + rounding)
        dual = self._correction(solved, weights)
        of_dual = delta + (solved.omitted().operator * dual.sizes if solved.omitted else 0.0)
        sharp = (dual.residual_norms + of_dual) * errors + dual.sizes * primal.residuals[1]
        plain = (norms + delta) * errors + dual.sizes * primal.residual_norms
        return np.asarray(np.minimum(sharp, plain) + missed + rounding)

    def _omitted(self, solved: Solved) -> tuple[Array | float, Array | float]:
        """δ where it is finite, and what the terms can miss of the reduced solution's output."""
        omission = self.omission
        if omission is None:
            return 0.0, 0.0
        delta = omission.remainder(solved.points)
        known = np.isfinite(delta)
        delta = np.where(known, delta, 0.0)
        sizes = solved.solutions.largest(lambda rows, x: omission.measure(solved.boundary[rows], x))
        return delta, np.where(known, delta * sizes, np.inf)

    def _correction(self, solved: Solved, weights: Array) -> Correction:
        assert self.dual is not None
        if self.first not in solved.corrections:
            solved.corrections[self.first] = self.dual.correction(solved, weights)
        return solved.corrections[self.first]

    @property
    def _rows(self) -> slice:
        return slice(self.first, self.first + self.theta.size)
