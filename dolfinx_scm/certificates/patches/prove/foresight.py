"""Guesses the greedy's next eigenproblems, so that other groups of ranks can solve them meanwhile.

It pretends that each eigenvalue will be as high as the stored vectors allow, and sees which point
would then have the widest gap. A wrong guess costs an eigenproblem. No pretended value enters the
run's ledger.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....offline.greedy.loop import Goal
from ....offline.run.run import Run
from ....offline.run.tasks import Task
from ....support.arrays import Array
from ....truth.algebra.collective import together
from ...collection import Inference
from ...ledger import GLOBAL, POINTWISE, Entry, Kind
from ..bound import Highest

#: How many points may turn out to need another kind of eigenproblem before the search ends.
_MOST_PASSED_OVER = 4


def foreseen(run: Run, goal: Goal, first: Task, plan: Callable[[Goal], Task | None]) -> list[Task]:
    """A task for each other group, from what `plan` makes of the next goals. Collective."""
    if run.num_groups == 1 or run.ledger.projection is not None or not run.inference.floors():
        return []
    sweep = goal.sweep
    tasks = [first]
    passed_over = 0
    pretended = Inference(run.inference.method, run.ledger.prefix(run.ledger.count))
    lower = _pretend(run, pretended, first, sweep.theta)
    while len(tasks) < run.num_groups and passed_over <= _MOST_PASSED_OVER:
        lower[(sweep.mu == goal.point.mu).all(axis=1)] = np.inf
        found = sweep.widest_above(lower)
        if found is None:
            break
        goal = replace(goal, point=found[0], lower=(1 - sweep.tol) * found[1])
        task = plan(goal)
        if task is None:
            passed_over += 1
            continue
        tasks.append(task)
        if len(tasks) < run.num_groups:
            lower = np.maximum(lower, _pretend(run, pretended, task, sweep.theta))
    return tasks[1:]


def _pretend(run: Run, pretended: Inference, task: Task, theta: Array) -> Array:
    """Enter the task's hoped-for value, and return the floors that it raises at these points."""
    ledger = pretended.ledger
    point = task.point
    assert point is not None
    with together(run.comm):
        if task.kind == Kind.INF_SUP:
            keys = [len(ledger.entries)]
            hope = pretended.upper(point.theta[None])[0]
        else:
            keys = [GLOBAL, POINTWISE] if task.kind == Kind.COERCIVE else [task.index]
            hope = pretended.floor(keys[0]).ceiling(point.theta)
        known = ledger.entries[0]
        value = float(hope) * (1 - run.margin)
        where = task.kind, task.index, point.mu, point.theta
        ledger.add(Entry(*where, value, run.margin, known.factor, known.rayleigh))
        lower = Highest([x for x in pretended.floors() if x.key in keys])(theta)[0]
    return lower
