"""The strategy of natural-norm patches. They serve any regular operator, so they come last."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

import numpy as np

from ....offline.greedy.loop import Goal
from ....offline.prover import Strategy
from ....offline.run.run import Point, Run
from ....offline.run.tasks import Task, carry_out
from ....truth.deflation.weak_modes import Deflation
from ...ledger import Kind
from ...pointwise.prove.prover import first_alpha
from .eigenproblems import find, inf_sup_task, natural_task, solve_inf_sup, solve_norms
from .foresight import foreseen

#: Says what to deflate, for a patch that holds only away from V.
Request: TypeAlias = Callable[[], Deflation] | None
#: Finds work for the groups of ranks that a task would leave idle.
Spare: TypeAlias = Callable[[Task], Sequence[Task]]


class NaturalPatches(Strategy):
    """Adds β̄ to the patch that is most likely to reach the goal, or else opens a patch."""

    def improve(self, run: Run, goal: Goal) -> bool:
        return improve_patch(run, goal.point, goal.lower, spare=partial(_foreseen, run, goal))

    def begin(self, run: Run, goal: Goal) -> bool:
        return open_patch(run, goal.point, spare=partial(_foreseen, run, goal))


def improve_patch(
    run: Run, point: Point, needed: float, request: Request = None, spare: Spare = lambda _: ()
) -> bool:
    """Work on a patch that could reach `needed`. With a `request`, it holds only away from V."""
    away = request is not None
    patch = find(run, Kind.INF_SUP, point, away=away)
    if patch is not None:
        if run.ledger.entries[patch].value <= 0 or not _lacks_box(run, patch):
            return False
    elif (patch := _best_patch(run, point, needed, away)) is None:
        return False
    if _lacks_box(run, patch):
        solve_norms(run)
    else:
        task = natural_task(run, patch, point, request and request())
        carry_out(run, [task], spare(task))
    return True


def open_patch(
    run: Run, point: Point, request: Request = None, spare: Spare = lambda _: ()
) -> bool:
    """Make the point a control point, unless that has been tried."""
    is_new = find(run, Kind.INF_SUP, point, away=request is not None) is None
    if is_new:
        solve_inf_sup(run, point, request and request(), spare(inf_sup_task(run, point)))
    return is_new


def _foreseen(run: Run, goal: Goal, first: Task) -> list[Task]:
    """Constraints for the next points. Whether one needs a new patch is left to all strategies."""

    def plan(goal: Goal) -> Task | None:
        if find(run, Kind.INF_SUP, goal.point) is not None:
            return None
        patch = _best_patch(run, goal.point, goal.lower, False)
        if patch is None or _lacks_box(run, patch):
            return None
        return natural_task(run, patch, goal.point)

    if run.num_groups > 1 and not run.ledger.entries:
        return first_alpha(run, goal.point)
    return foreseen(run, goal, first, plan)


def _lacks_box(run: Run, patch: int) -> bool:
    """A box is paid for only when a patch is needed beyond its control point."""
    return not run.inference.floor(patch, True).is_ready


def _ceiling(run: Run, point: Point, away: bool, patch: int) -> float:
    """An upper bound on what a patch could give, from the stored vectors or from W."""
    ledger = run.ledger
    subspace = run.inference.subspace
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
