"""The loop that `certify`, `coercive_scm` and `squared_scm` share: close the widest gap."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ...online.result import relative_gap
from ...support.arrays import Array
from ..run.budget import OutOfBudget
from ..run.run import Point, Run
from .open_points import Sweep, measured

_MAX_PASSES = 16


@dataclass(frozen=True)
class Goal:
    """An open point, the lower bound that would close it, and the gap that the run is to reach.

    `sweep` holds the other open points.
    """

    point: Point
    lower: float
    tol: float
    sweep: Sweep


#: Solves the next eigenproblems for a goal. Returns false if there is nothing left to try there.
Step: TypeAlias = Callable[[Run, Goal], bool]
#: Looks at the refreshed sweep, and raises if the method cannot go on.
Guard: TypeAlias = Callable[[Run, Sweep], None]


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
        while (upper := sweep.upper_at(point)) is not None:
            if step(run, Goal(point, (1 - sweep.tol) * upper, run.tol, sweep)):
                refresh()
            else:
                sweep.give_up(point)
        on_round()
        point = sweep.widest()


def close_training_set(run: Run, sweep: Sweep, step: Step, guard: Guard | None) -> Array:
    """Close the training points, and return their `measured` bounds.

    A bound from a subspace can fall a little as W grows, and so open a point again.
    """
    mu = run.points[run.own]
    for _ in range(_MAX_PASSES):
        with suppress(OutOfBudget):
            close_gaps(run, sweep, step, guard, lambda: run.report.end_round(*sweep.standing()))
        bounds = measured(run, run.theta)
        fallen = relative_gap(*bounds) > run.tol
        if (
            run.budget.is_spent()
            or not (run.ledger.depth or run.ledger.saddle)
            or not sweep.reopen(mu[fallen], run.theta[fallen])
        ):
            break
    return bounds


def _unfinished(run: Run, sweep: Sweep) -> Point | None:
    """Where to begin: where an interrupted run stopped, or else in the middle."""
    solved = [entry for entry in run.ledger.entries if entry.theta.any() and not entry.is_made_up]
    if solved and sweep.upper_at(last := Point(solved[-1].mu, solved[-1].theta)) is not None:
        return last
    if not run.ledger.count:
        return run.point(_most_central(run.points))
    return sweep.widest()


def _most_central(points: Array) -> Array:
    spread = np.ptp(points, axis=0)
    offsets = (points - np.median(points, axis=0)) / np.where(spread > 0, spread, 1.0)
    return points[(offsets**2).sum(axis=1).argmin()]
