"""Carries out eigenproblems, in turn or side by side, and hands their results to their owners."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from ...certificates.ledger import Ledger
from ...support.arrays import Array
from ...truth.groups import Groups
from ...truth.workspace import Workspace
from .point import Point
from .run import Run

#: A group does about this much between two meetings. More balances the load better, but a run that
#: is killed loses it.
_ROUND = 4


class Task(ABC):
    """One eigenproblem, and what becomes of its result. The methods are collective."""

    #: Where it is solved, if that is at a parameter.
    point: Point | None = None

    @property
    def cost(self) -> float:
        """Its time, in units of a plain eigenproblem."""
        return 1.0

    @abstractmethod
    def solve(self, workspace: Workspace) -> tuple[Any, Array]:
        """The result: something small, and some vectors of the mesh's size as rows."""

    @abstractmethod
    def accept(self, run: Run, small: Any, vectors: Array) -> Ledger | None:
        """Put the result into the run's ledger or into a certificate, as rank 0 has it.

        Returns the ledger that it went into, if that ledger's vectors can refute its values.
        """

    def for_groups(self, groups: Groups) -> "Task":
        """The task with copies of its vectors, so that any group's workspace can solve it."""
        return self


def carry_out(run: Run, tasks: Sequence[Task], spare: Sequence[Task] = ()) -> None:
    """Solve all `tasks`, and as many `spare` ones as there are idle groups for. Collective."""
    waiting = list(tasks)
    most = _ROUND * run.num_groups if run.num_groups > 1 else 1
    while waiting:
        workspace = run.next_solve()
        batch = waiting[:most]
        waiting = waiting[most:]
        if not waiting:
            costs = [task.cost for task in batch]
            idle = run.num_groups * max(costs) - sum(costs)
            batch += spare[: max(int(idle), 0)]
        batch = batch[: run.budget.allowed(len(batch))]
        if len(batch) == 1:
            workspace.check_norms()
            results = [batch[0].solve(workspace)]
        else:
            groups = run.groups()
            jobs = [task.for_groups(groups).solve for task in batch]
            results = groups.each(jobs, [task.cost for task in batch])
        for task, (small, vectors) in zip(batch, results, strict=True):
            if task.point is not None and not task.point.is_made_up:
                run.compare_with_form(task.point.mu)
            run.after_solve(task.accept(run, small, vectors))
