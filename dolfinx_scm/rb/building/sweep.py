"""Finding the worst of many training points without solving at each of them."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from ...support.arrays import EPS, Array, chunks, lengths
from ..reduced_system import Reduced
from ..remainders import Omitted
from ..solutions import Solutions, measured
from .normal_equations import NormalEquations, is_cheap

#: A residual whose bound is within this factor of its allowance for rounding is as good as zero.
_SETTLED = 1.1
#: Errors this close to the largest tie with it, in the single precision that they are compared in.
_TIE = 1 - 1e-6
_FIRST_BATCH = 32
#: What is known at a point: a solution in a smaller basis, an estimate, or the model's own.
_STALE, _ESTIMATED, _SOLVED = range(3)


@dataclass(frozen=True)
class Sample:
    """A rank's training points, with β_LB, θ, and the weights of the loads and Dirichlet values.

    `of_operator` and `of_load` are the remainders of the two forms.
    """

    mu: Array
    lower: Array
    theta: Array
    weights: Array
    boundary: Array
    of_operator: Array
    of_load: Array

    def omitted(self, rows: Array) -> Omitted:
        """Those remainders at some rows."""
        known = np.ones(len(rows), bool)
        return Omitted(self.of_operator[rows], self.of_load[rows], self.boundary[rows], known)

    def joined(self, other: "Sample", rows: Array) -> "Sample":
        """With some rows of another."""
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Sample(*(np.concatenate([old, new[rows]]) for old, new in pairs))


class Sweep:
    """The errors of one growing basis on a sample. It does not communicate.

    A least residual only falls as the basis grows, and is below that of any other solution. So an
    old solution puts a ceiling on a point's error, and a cheap estimate a lower ceiling. Only the
    points whose ceiling reaches the largest error are solved as the model would solve them.
    Galerkin's residual may rise, so with that projection all are.

    Args:
        sample: The points.
        divisors: An error is ‖r‖ over these.
        relative: Whether it is divided by ‖u_N‖ too.

    Attributes:
        unsettled: Flags for the points whose residual may be more than rounding and remainders.
        norms: ‖u_N‖ at the last look.
        gave_way: At how many points Galerkin's solution gave way in the last sweep.
    """

    def __init__(self, sample: Sample, divisors: Array, relative: bool = False) -> None:
        self.sample = sample
        self._divisors = divisors
        self._relative = relative
        count = len(sample.mu)
        self.unsettled = np.ones(count, bool)
        self.norms = np.zeros(count)
        self.gave_way = 0
        self._residuals = np.full(count, np.inf)
        self._hidden = np.zeros(count)
        #: How far the model's solution can be from the one that was looked at.
        self._distances = np.zeros(count)
        self._known = np.full(count, _STALE)
        self._normal = NormalEquations()

    def errors(self, reduced: Reduced) -> Array:
        """A ceiling for each point. The largest is exact, as is the largest unsettled one."""
        self._known[:] = _STALE
        self.unsettled[:] = True
        self.gave_way = 0
        if reduced.projection == "galerkin" or not reduced.size:
            self._solve(reduced, np.arange(len(self._known)))
            return self._errors(self._residuals, self.norms)
        # Two residuals below ‖r‖ belong to solutions within 2‖r‖/β of each other.
        self._distances = 2 * self._residuals / self.sample.lower
        # The allowance for rounding moves with the solution, at most by these slopes.
        noise = reduced.term_noise + 2 * EPS * reduced.norms[1]
        slopes = abs(self.sample.theta) @ np.linalg.norm(noise, axis=1)
        if reduced.omission is not None:
            slopes += self.sample.of_operator * np.linalg.norm(reduced.omission.gram, 2) ** 0.5
        batches = {_STALE: _FIRST_BATCH, _ESTIMATED: 1}
        while True:
            is_open = self._known != _SOLVED
            residuals = self._residuals + is_open * (self._hidden + slopes * self._distances)
            errors = self._errors(residuals, self.norms - self._distances)
            largest = errors[~is_open & self.unsettled].max(initial=0.0)
            rows = np.flatnonzero(is_open & (errors >= _TIE * largest))
            if not len(rows):
                return errors
            rows = rows[np.argsort(-errors[rows], kind="stable")]
            kind = self._known[rows[0]]
            rows = rows[self._known[rows] == kind][: batches[kind]]
            (self._estimate if kind == _STALE and is_cheap(reduced) else self._solve)(reduced, rows)
            batches[kind] *= 2

    def _errors(self, residuals: Array, norms: Array) -> Array:
        errors = _ratios(residuals, self._divisors)
        if not self._relative:
            return errors
        return np.where((norms > 0) | (self._known == _SOLVED), _ratios(errors, norms), np.inf)

    def _solve(self, reduced: Reduced, chosen: Array) -> None:
        for part in chunks(len(chosen), reduced.riesz_loads.shape[1]):
            rows = chosen[part]
            theta = self.sample.theta[rows]
            weights = self.sample.weights[rows]
            found = Solutions(reduced, theta, weights, partial(self.sample.omitted, rows))
            self._residuals[rows] = found.residual_norms
            self._hidden[rows] = found.residuals[1]
            self.norms[rows] = reduced.solution_norms(
                self.sample.boundary[rows], found.coefficients
            )
            self.gave_way += found.gave_way
        self.unsettled[chosen] = self._residuals[chosen] > _SETTLED * self._hidden[chosen]
        self._known[chosen] = _SOLVED
        self._distances[chosen] = 0.0

    def _estimate(self, reduced: Reduced, chosen: Array) -> None:
        for part in chunks(len(chosen), reduced.riesz_loads.shape[1]):
            rows = chosen[part]
            theta = self.sample.theta[rows]
            weights = self.sample.weights[rows]
            solutions, misfits = self._normal.solve(reduced, theta, weights)
            residuals, hidden = measured(reduced, theta, weights, solutions, abs(solutions))
            hidden += self.sample.omitted(rows).of_residuals(reduced.omission, solutions)
            bounds = lengths(residuals) + hidden
            lower = self.sample.lower[rows]
            self._residuals[rows] = bounds
            self._hidden[rows] = hidden
            self.norms[rows] = reduced.solution_norms(self.sample.boundary[rows], solutions)
            self._distances[rows] = np.minimum(2 * bounds, misfits / lower) / lower
        self._known[chosen] = _ESTIMATED


def _ratios(errors: Array, norms: Array) -> Array:
    """The relative error of zero is 1, unless it is exact."""
    return np.divide(errors, norms, out=np.sign(errors), where=norms > 0)
