"""Finding the worst of many training points without solving at each of them."""

from enum import IntEnum
from functools import partial

import numpy as np

from ...support.arrays import Array, chunks, lengths
from ...support.rounding import REDUCED_SYSTEM_ROUNDING
from ...truth.algebra.sparse import SCALAR
from ..estimator.reduced_solutions import ALL_POINTS, PointRows
from ..estimator.residuals import Residuals
from ..reduced_problem import ReducedProblem
from ..solver.normal_equations import NormalEquations
from .training_points import TrainingPoints

#: A residual whose bound is within this factor of its allowance is as good as zero.
_SETTLED = 1.1
#: Errors this close to the largest tie with it, in the single precision that they are compared in.
_TIE = 1 - 1e-6
#: How many points are estimated at first. Each later batch is twice as large.
_FIRST_BATCH = 32


class _Knowledge(IntEnum):
    """Which solution has last been looked at, at a point."""

    STALE = 0  #: One in a smaller basis, or none.
    ESTIMATED = 1  #: That of the normal equations.
    SOLVED = 2  #: The model's own.


class ErrorSearch:
    """The errors of one growing basis at a rank's training points. It does not communicate.

    A least residual only falls as the basis grows, and is below that of any other solution. So an
    old solution puts a ceiling on a point's error, and a cheap estimate a lower ceiling. Only the
    points whose ceiling reaches the largest error are solved as the model would solve them.
    Galerkin's residual may rise, so with that projection all are.

    Args:
        points: The training points.
        divisors: The error at a point is ‖r‖ over its divisor.
        relative: Whether the error is divided by ‖u_N‖ too.

    Attributes:
        can_improve: Flags for the points whose residual may be more than rounding and remainders.
        solution_norms: The norm of the solution that was last looked at, at each point.
        num_fallbacks: At how many points Galerkin's solution gave way in the last search.
    """

    def __init__(self, points: TrainingPoints, divisors: Array, relative: bool = False) -> None:
        self.points = points
        self._divisors = divisors
        self._relative = relative
        count = len(points)
        self.can_improve = np.ones(count, bool)
        self.solution_norms = np.zeros(count)
        self.num_fallbacks = 0
        self._knowledge = np.full(count, _Knowledge.STALE)
        #: The bound on the residual of the solution that was last looked at, and its allowance.
        self._residual_norms = np.full(count, np.inf)
        self._allowances = np.zeros(count)
        #: How far the model's solution can be from the one that was last looked at.
        self._distances = np.zeros(count)
        self._normal_equations = NormalEquations(np.dtype(SCALAR))

    def errors(self, problem: ReducedProblem) -> Array:
        """A ceiling for each error. The largest is exact, as is the largest that can improve."""
        self._knowledge[:] = _Knowledge.STALE
        self.can_improve[:] = True
        self.num_fallbacks = 0
        if problem.system.projection == "galerkin" or not problem.size:
            self._solve(problem, np.arange(len(self.points)))
            return self._error_measures(self._residual_norms, self.solution_norms)
        return self._search(problem)

    def _search(self, problem: ReducedProblem) -> Array:
        """Look closer at the points with the highest ceilings, until none is above a true error."""
        # Two residuals below ‖r‖ belong to solutions within 2‖r‖/β of each other.
        self._distances = 2 * self._residual_norms / self.points.lower
        slopes = self._allowance_slopes(problem)
        may_estimate = NormalEquations.pay_off(problem.residual_terms)
        batch_sizes = {_Knowledge.STALE: _FIRST_BATCH, _Knowledge.ESTIMATED: 1}
        while True:
            is_open = self._knowledge != _Knowledge.SOLVED
            margins = np.where(is_open, self._allowances + slopes * self._distances, 0.0)
            least_norms = self.solution_norms - self._distances
            ceilings = self._error_measures(self._residual_norms + margins, least_norms)
            largest = ceilings[~is_open & self.can_improve].max(initial=0.0)
            rows = np.flatnonzero(is_open & (ceilings >= _TIE * largest))
            if not len(rows):
                return ceilings
            rows = rows[np.argsort(-ceilings[rows], kind="stable")]
            knowledge = self._knowledge[rows[0]]
            batch = rows[self._knowledge[rows] == knowledge][: batch_sizes[knowledge]]
            if knowledge == _Knowledge.STALE and may_estimate:
                self._estimate(problem, batch)
            else:
                self._solve(problem, batch)
            batch_sizes[knowledge] *= 2

    def _allowance_slopes(self, problem: ReducedProblem) -> Array:
        """How much the allowance in the residual can grow if the solution moves by one unit."""
        terms = problem.residual_terms
        noise = terms.term_noise + REDUCED_SYSTEM_ROUNDING * terms.term_norms
        slopes = abs(self.points.theta) @ np.linalg.norm(noise, axis=1)
        if problem.remainder is not None:
            slopes += self.points.operator_delta * np.linalg.norm(problem.remainder.gram, 2) ** 0.5
        return np.asarray(slopes)

    def _error_measures(self, residual_norms: Array, solution_norms: Array) -> Array:
        errors = _ratios(residual_norms, self._divisors)
        if not self._relative:
            return errors
        has_ceiling = (solution_norms > 0) | (self._knowledge == _Knowledge.SOLVED)
        return np.where(has_ceiling, _ratios(errors, solution_norms), np.inf)

    def _solve(self, problem: ReducedProblem, chosen: Array) -> None:
        """Solve at the chosen points as the model would."""
        terms = problem.residual_terms
        for part in chunks(len(chosen), terms.num_riesz_vectors):
            rows = chosen[part]
            theta = self.points.theta[rows]
            weights = self.points.weights[rows]
            solutions = problem.system.solve(theta, weights)
            omitted = partial(self._omitted, problem, rows)
            residuals = Residuals(terms, theta, weights, solutions, omitted)
            self._note(problem, rows, solutions.coefficients, residuals.norms, residuals.allowances)
            self.num_fallbacks += solutions.num_fallbacks
        thresholds = _SETTLED * self._allowances[chosen]
        self.can_improve[chosen] = self._residual_norms[chosen] > thresholds
        self._knowledge[chosen] = _Knowledge.SOLVED
        self._distances[chosen] = 0.0

    def _estimate(self, problem: ReducedProblem, chosen: Array) -> None:
        """Lower the ceilings of the chosen points, by solving the normal equations."""
        terms = problem.residual_terms
        for part in chunks(len(chosen), terms.num_riesz_vectors):
            rows = chosen[part]
            theta = self.points.theta[rows]
            weights = self.points.weights[rows]
            solutions, misfits = self._normal_equations.solve(terms, theta, weights)
            allowances = terms.rounding(theta, weights, abs(solutions))
            allowances += self._omitted(problem, rows, ALL_POINTS, solutions)
            residual_norms = lengths(terms.residuals(theta, weights, solutions)) + allowances
            self._note(problem, rows, solutions, residual_norms, allowances)
            lower = self.points.lower[rows]
            self._distances[rows] = np.minimum(2 * residual_norms, misfits / lower) / lower
        self._knowledge[chosen] = _Knowledge.ESTIMATED

    def _omitted(
        self, problem: ReducedProblem, batch: Array, within: PointRows, solutions: Array
    ) -> Array:
        """What interpolation leaves out of the residuals, at some points `within` a batch."""
        rows = batch[within]
        sizes = self.points.remainder_sizes(rows)
        return sizes.in_residuals(problem.remainder, self.points.boundary_theta[rows], solutions)

    def _note(
        self,
        problem: ReducedProblem,
        rows: Array,
        solutions: Array,
        residual_norms: Array,
        allowances: Array,
    ) -> None:
        """Remember the solutions that have just been looked at."""
        self._residual_norms[rows] = residual_norms
        self._allowances[rows] = allowances
        boundary_theta = self.points.boundary_theta[rows]
        self.solution_norms[rows] = problem.solution_norms(boundary_theta, solutions)


def _ratios(errors: Array, norms: Array) -> Array:
    """Errors over norms. Where a norm is zero, the ratio is 1, or 0 if there is no error."""
    return np.asarray(np.divide(errors, norms, out=np.sign(errors), where=norms > 0))
