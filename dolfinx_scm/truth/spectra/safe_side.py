"""From a Ritz value, which lies above the smallest eigenvalue, to a number that lies below it."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from ...support.arrays import Array
from ...support.errors import SolverError
from ..solvers.inner_product import Random
from ..solvers.krylov import Effort, largest
from ..solvers.options import Options
from .eigenproblems import Stage
from .pencil import Pencil

_log = logging.getLogger(__name__)

#: A constant below this many times its rounding level cannot be told from zero.
SINGULAR = 8.0
_MAX_FACTORISATIONS = 200
_MAX_UNDECIDED = 16
_MAX_SHIFTS = 12
#: A guess may be another eigenvector than the lowest, so this much of a random vector is added.
_RANDOM_SHARE = 0.1
# Here `rtol` is the residual bound to aim for, in margins. A Ritz value is far more accurate than
# its residual says, so a proof can start from a loose one.
_BEFORE_PROOF = Effort(rtol=2.0, columns=9, restarts=1, kept=2 / 3)
# A shift just below the spectrum sets its end far apart from the rest, so a few steps will do.
_AFTER_SHIFT = Effort(rtol=2.0, columns=6, restarts=16)
_UNPROVED = Effort(rtol=0.1, columns=32, restarts=20, firm=True)
_UNPROVED_UNSHIFTED = replace(_UNPROVED, restarts=500)


@dataclass(frozen=True)
class Eigenvalue:
    """The result of a search for an eigenvalue λ, with `safe` ≤ λ ≲ `estimate`.

    `vector` is this rank's part of an approximate eigenvector.
    """

    safe: float
    estimate: float
    vector: Array


@dataclass(frozen=True)
class Accuracy:
    """The margin by which a safe value may lie below an eigenvalue λ.

    It is `rtol` times the largest of |λ|, `floor`, and `spread` times the spectrum's max |λ_i|.
    """

    rtol: float
    floor: float = 0.0
    spread: float = 0.0


class EigenvalueSearch:
    """The search for one problem's smallest eigenvalue. Collective.

    Args:
        pencil: The eigenproblem, with its matrix.
        accuracy: How far below λ the safe value should end.
        options: The user's options.
        random: The source of start vectors.
        guess: A good start vector for the first iteration, if one is known.
    """

    def __init__(
        self,
        pencil: Pencil,
        accuracy: Accuracy,
        options: Options,
        random: Random,
        guess: Array | None = None,
    ) -> None:
        self._problem = pencil.problem
        self._accuracy = accuracy
        self._pencil = pencil
        self._options = options
        self._random = random
        self._estimate = np.inf
        self._far_end = 0.0
        self._vector = np.empty(0)
        self._guess = guess

    def by_inertia(self) -> Eigenvalue:
        """Solve loosely, step down by the margin, and prove the step by Sylvester's law.

        A failed proof widens the step, and so do factors that are too inexact to prove anything.
        A proof too far down leaves a factorisation, with which shift-and-invert sharpens the
        estimate. That is also the way out of a first iteration that converges slowly, as at the
        end of a continuous spectrum. Only a proved value is ever returned.
        """
        problem = self._problem
        error = self._iterate(problem.first(), self._first_effort())
        if self._is_singular():
            return self._result(problem.least)
        proved = problem.least
        ceiling = self._estimate
        refuted = np.inf
        step = max(self._margin(ceiling), error / 2)
        undecided = 0
        for _ in range(_MAX_FACTORISATIONS):
            shift = max(ceiling - step, (ceiling + proved) / 2)
            # Many terms are semidefinite, and for those a bound of zero is worth a try.
            zero = -2 * problem.noise
            if shift < zero < ceiling:
                shift = zero
            count = self._pencil.count_below(shift)
            if count != 0:
                verdict = "cannot decide" if count is None else "refutes"
                _log.debug(
                    f"inertia {verdict} %.17g, below the estimate %.17g", shift, self._estimate
                )
                ceiling = shift
                step = 4 * step
                if count is None:
                    undecided += 1
                else:
                    refuted = shift
            else:
                proved = shift
                if not self._is_close(proved, self._estimate):
                    self._guess = self._vector / problem.iterates.product.norm(self._vector)
                    error = self._iterate(self._pencil.stage(), _AFTER_SHIFT)
                    ceiling = min(ceiling, self._estimate)
                    step = max(self._margin(ceiling), error / 2)
            if self._is_close(proved, ceiling) or undecided == _MAX_UNDECIDED:
                break
        return self._result(proved, refuted)

    def by_residual(self) -> Eigenvalue:
        """Iterate until the residual bound is well within the margin, then step down by that."""
        problem = self._problem
        is_direct = problem.x.solver.rtol == 0
        stage = problem.first()
        for _ in range(_MAX_SHIFTS):
            error = self._iterate(stage, _UNPROVED if is_direct else _UNPROVED_UNSHIFTED)
            margin = self._margin(self._estimate)
            if self._is_singular() or problem.blur > self._accuracy.rtol:
                return self._result(problem.least)
            if error <= margin / 2:
                return self._result(self._estimate - margin)
            # In a cluster the residual can rise again in the last cycle, after it has passed.
            if not is_direct and error <= 2 * margin:
                continue
            shift = max(self._estimate - 4 * error, (self._estimate + problem.least) / 2)
            if not is_direct or not self._pencil.factor(shift):
                break
            stage = self._pencil.stage()
        if is_direct and problem.blur:
            # Beside a resonance of V, rounding can put the first estimate below every eigenvalue.
            # The floor away from V is then given up, which costs the run only this point.
            return self._result(problem.least)
        raise SolverError(
            f"an eigenproblem did not converge: the estimate {self._estimate:.6g} has the residual "
            f"bound {error:.3g}. Raise eps_max_it or eps_ncv in petsc_options, or choose an inner "
            "product closer to the operator's energy"
        )

    def _first_effort(self) -> Effort:
        """Iterate without a shift for about as long as one more factorisation would take.

        With k blocks, a factorisation takes k³ times as long as that of X, and a step k solves.
        """
        steps = self._problem.x.solver.price * self._problem.order**2
        cycle = _BEFORE_PROOF.columns * (1 - _BEFORE_PROOF.kept)
        return replace(_BEFORE_PROOF, restarts=max(1, round(steps / cycle)))

    def _margin(self, value: float, far_end: float = 0.0) -> float:
        """How far below `value` the safe value may lie. It is never less than the rounding."""
        rtol = self._accuracy.rtol
        floor = self._accuracy.floor
        spread = self._accuracy.spread
        size = max(abs(value), floor, spread * abs(self._far_end or far_end))
        return max(rtol * size, self._problem.noise)

    def _is_close(self, low: float, high: float) -> bool:
        """Whether the proved value `low` is within the margin of `high`."""
        return high - low <= 1.001 * self._margin(high) + 2 * self._problem.noise

    def _is_singular(self) -> bool:
        """Whether the estimate cannot be told from the least value that λ can have."""
        return self._estimate - self._problem.least <= SINGULAR * self._problem.noise

    def _result(self, safe: float, ceiling: float = np.inf) -> Eigenvalue:
        """The result with `safe` lowered by the rounding, and no estimate above `ceiling`."""
        safe = max(safe - self._problem.noise, self._problem.least)
        return Eigenvalue(safe, min(self._estimate, ceiling), self._vector)

    def _iterate(self, stage: Stage, effort: Effort) -> float:
        """Run the Krylov method, keep its pair if it is the best, and return its residual bound."""

        def error(nu: float, residual: float) -> float:
            return stage.eigenvalue(nu) - stage.eigenvalue(nu + residual)

        def settled(nu: float, residual: float, least: float) -> bool:
            return error(nu, residual) <= effort.rtol * self._margin(stage.eigenvalue(nu), least)

        iterates = self._problem.iterates
        product = iterates.product
        scaled_effort = replace(effort, rtol=effort.rtol * self._accuracy.rtol)
        start = product.random_vector(self._random)
        if self._guess is not None and not effort.firm:
            start = self._guess + _RANDOM_SHARE * start
            self._guess = None
        ritz = largest(
            lambda w: iterates.project(stage.apply(w)),
            product.matrix,
            iterates.project(start),
            scaled_effort,
            self._options,
            settled,
            stage.is_inverse,
            iterates.excluded,
        )
        if not self._far_end:
            self._far_end = ritz.least
        estimate = stage.eigenvalue(ritz.value)
        if estimate <= self._estimate:
            self._estimate = estimate
            # One more step of an inverse operator damps what ‖Aw‖ would amplify.
            self._vector = ritz.image if stage.is_inverse else ritz.vector
        if not np.isfinite(self._estimate):
            raise SolverError("an eigenproblem gave no finite estimate; rescale the operator")
        has_missed = estimate - self._estimate > self._margin(self._estimate)
        if stage.is_inverse and (has_missed or ritz.least < -1e-6 * ritz.value):
            # An eigenvalue may lie below the shift, so the residual says nothing of the smallest.
            return abs(self._estimate - stage.eigenvalue(np.inf)) + self._margin(self._estimate)
        return error(ritz.value, ritz.residual)
