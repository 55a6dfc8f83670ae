"""The strategy of natural-norm patches. They serve any regular operator, so they come last."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...online.solved_eigenproblems import Kind
from ...truth.deflation.weak_modes import Deflation
from ..greedy.loop import Goal
from ..run.eigensolves import find, solve_inf_sup, solve_natural, solve_norms
from ..run.run import Point, Run
from .strategy import Strategy


class NaturalPatches(Strategy):
    """Adds β̄ to the patch that is most likely to reach the goal, or else opens a patch."""

    def improve(self, run: Run, goal: Goal) -> bool:
        return improve_patch(run, goal.point, goal.lower)

    def begin(self, run: Run, goal: Goal) -> bool:
        return open_patch(run, goal.point)


def improve_patch(
    run: Run, point: Point, needed: float, request: Callable[[], Deflation] | None = None
) -> bool:
    """Work on a patch that could reach `needed`. With a `request`, it holds only away from V."""
    away = request is not None
    if (patch := find(run, Kind.INF_SUP, point, away=away)) is not None:
        if run.ledger.entries[patch].value <= 0 or not _lacks_box(run, patch):
            return False
    elif (patch := _best_patch(run, point, needed, away)) is None:
        return False
    if _lacks_box(run, patch):
        solve_norms(run)
    else:
        solve_natural(run, patch, point, request and request())
    return True


def open_patch(run: Run, point: Point, request: Callable[[], Deflation] | None = None) -> bool:
    """Make the point a control point, unless that has been tried."""
    if is_new := find(run, Kind.INF_SUP, point, away=request is not None) is None:
        solve_inf_sup(run, point, request and request())
    return is_new


def _lacks_box(run: Run, patch: int) -> bool:
    """A box is paid for only when a patch is needed beyond its control point."""
    return not run.inference.floor(patch, True).is_ready


def _ceiling(run: Run, point: Point, away: bool, patch: int) -> float:
    """An upper bound on what a patch could give, from the stored vectors or from W."""
    ledger, subspace = run.ledger, run.inference.subspace
    if away and subspace is not None:
        control = ledger.entries[patch]
        theta, bar = map(ledger.coefficients, (point.theta, control.theta))
        return control.value * subspace.least_quotient(theta, bar, ledger.depth)
    return float(run.inference.floor(patch).ceiling(point.theta))


def _best_patch(run: Run, point: Point, needed: float, away: bool) -> int | None:
    """The untried patch with the highest upper bound on s·β̄, if that can reach `needed`."""
    controls = run.inference.controls(away)
    untried = [key for key in controls if find(run, Kind.NATURAL, point, key, away) is None]
    if not untried:
        return None
    ceilings = [*map(partial(_ceiling, run, point, away), untried)]
    best, ceiling = run.comm.bcast((np.argmax(ceilings), max(ceilings)))
    return untried[best] if ceiling * (1 - run.margin) >= needed else None
