"""The prover of natural-norm patches. They serve any regular operator, so it is asked last."""

from functools import partial

import numpy as np

from ....offline.run.point import Goal, Point
from ....offline.run.prover import Prover
from ....offline.run.tasks import Task, carry_out
from ...ledger import Kind
from ...pointwise.prove.prover import first_alpha
from ..bound import Patches
from .eigenproblems import Eigenproblems, EntryTask, Spare
from .foresight import foreseen


class PatchProver(Prover):
    """Adds a constraint to the patch that is most likely to reach the goal, or opens a patch."""

    certificate = Patches

    def improve(self, goal: Goal) -> bool:
        problems = Eigenproblems(self.run)
        return improve_patch(problems, goal.point, goal.lower, partial(self._spare, goal))

    def begin(self, goal: Goal) -> bool:
        return open_patch(Eigenproblems(self.run), goal.point, partial(self._spare, goal))

    def _spare(self, goal: Goal, first: EntryTask) -> list[Task]:
        if self.run.num_groups > 1 and not self.run.ledger.entries:
            return first_alpha(self.run, goal.point)
        return foreseen(self.run, goal, first, self._plan)

    def _plan(self, goal: Goal) -> EntryTask | None:
        """A constraint for a later point. Whether it needs a new patch is left to all provers."""
        problems = Eigenproblems(self.run)
        if problems.find(Kind.INF_SUP, goal.point) is not None:
            return None
        control = _best_control(problems, goal.point, goal.lower)
        if control is None or _lacks_box(problems, control):
            return None
        return problems.natural_task(control, goal.point)


def improve_patch(
    problems: Eigenproblems, point: Point, needed: float, spare: Spare = lambda _: ()
) -> bool:
    """Work on a patch that could reach `needed` at a point; false if there is none."""
    control = problems.find(Kind.INF_SUP, point)
    if control is None:
        control = _best_control(problems, point, needed)
        if control is None:
            return False
    elif problems.run.ledger.entries[control].value <= 0 or not _lacks_box(problems, control):
        return False
    if _lacks_box(problems, control):
        problems.solve_norms()
    else:
        task = problems.natural_task(control, point)
        carry_out(problems.run, [task], spare(task))
    return True


def open_patch(problems: Eigenproblems, point: Point, spare: Spare = lambda _: ()) -> bool:
    """Make the point a control point; false if that has been tried."""
    if problems.find(Kind.INF_SUP, point) is not None:
        return False
    problems.solve_inf_sup(point, spare)
    return True


def _lacks_box(problems: Eigenproblems, control: int) -> bool:
    """A box is paid for only when a patch is needed beyond its control point."""
    return not problems.patches.natural(control).is_ready


def _best_control(problems: Eigenproblems, point: Point, needed: float) -> int | None:
    """The control point whose patch could give most at a point, if that reaches `needed`."""
    run = problems.run
    untried = [
        control
        for control in problems.patches.controls()
        if problems.find(Kind.NATURAL, point, control) is None
    ]
    if not untried:
        return None
    ceilings = [problems.ceiling(control, point) for control in untried]
    best, ceiling = run.comm.bcast((np.argmax(ceilings), max(ceilings)))
    return untried[best] if ceiling * (1 - run.margin) >= needed else None
