"""The loop that `certify`, `coercive_scm` and `squared_scm` share: close the widest gap."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeAlias

import numpy as np

from ...online.result import relative_gap
from ...support.arrays import Array
from ..run.budget import OutOfBudget
from ..run.point import Goal, Point
from ..run.run import Run
from .measuring import measured
from .sweep import Sweep

_MAX_PASSES = 16


#: Solves the next eigenproblems for a goal. Returns false if there is nothing left to try there.
Step: TypeAlias = Callable[[Run, Goal], bool]
#: Looks at the refreshed sweep, and raises if the method cannot go on.
Guard: TypeAlias = Callable[[Run, Sweep], None]


def ask_provers(run: Run, goal: Goal) -> bool:
    """The `Step` that raises a bound that could reach the goal, or failing that, begins one."""
    if any(prover.improve(goal) for prover in run.provers):
        return True
    return any(prover.begin(goal) for prover in run.provers)


def close_gaps(
    run: Run, sweep: Sweep, step: Step, guard: Guard | None, on_round: Callable[[], None]
) -> None:
    """Work on the point with the widest gap until it closes, and repeat until none is open."""

    def refresh() -> None:
        sweep.refresh()
        run.require_enough_terms(sweep.mu, sweep.upper)
        if guard is not None:
            guard(run, sweep)

    refresh()
    point = _unfinished(run, sweep)
    while point is not None:
        upper = sweep.upper_at(point)
        while upper is not None:
            run.require_time()  # Not every step solves an eigenproblem.
            if step(run, Goal(point, (1 - sweep.tol) * upper, run.tol, sweep)):
                refresh()
            else:
                sweep.give_up(point)
            upper = sweep.upper_at(point)
        on_round()
        point = sweep.widest()


def close_training_set(run: Run, sweep: Sweep, step: Step, guard: Guard | None) -> Array:
    """Close the training points, and return their `measured` bounds.

    A dear bound chooses its own trial functions, so it can fall a little as it gains vectors. The
    points that this opens again get another pass.
    """
    mu = run.points[run.local]
    for _ in range(_MAX_PASSES):
        with suppress(OutOfBudget):
            close_gaps(run, sweep, step, guard, lambda: run.report.end_round(*sweep.standing()))
        bounds = measured(run, run.theta)
        has_fallen = relative_gap(*bounds) > run.tol
        if run.budget.is_spent() or not run.certificates.dear:
            break
        if not sweep.reopen(mu[has_fallen], run.theta[has_fallen]):
            break
    return bounds


def _unfinished(run: Run, sweep: Sweep) -> Point | None:
    """Where to begin: where an interrupted run stopped, or else in the middle."""
    solved = [entry for entry in run.ledger.entries if entry.theta.any() and not entry.is_made_up]
    if solved:
        last = Point(solved[-1].mu, solved[-1].theta)
        if sweep.upper_at(last) is not None:
            return last
    if not run.certificates.count:
        return run.point(_most_central(run.points))
    return sweep.widest()


def _most_central(points: Array) -> Array:
    spread = np.ptp(points, axis=0)
    offsets = (points - np.median(points, axis=0)) / np.where(spread > 0, spread, 1.0)
    return points[(offsets**2).sum(axis=1).argmin()]
