"""Guesses the greedy's next eigenproblems, so that other groups of ranks can solve them meanwhile.

It pretends that each eigenvalue will be as high as the stored vectors allow, and sees which point
would then have the widest gap. A wrong guess costs an eigenproblem. No pretended value enters the
run's ledger.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ....offline.run.point import Goal
from ....offline.run.run import Run
from ....offline.run.tasks import Task
from ....support.arrays import Array
from ....truth.algebra.collective import together
from ...collection import Collection
from ...ledger import Kind
from ...point_bounds import PointBounds
from ...vector_bounds import upper_at
from ..bound import Patches
from .eigenproblems import EntryTask

#: How many points may turn out to need another kind of eigenproblem before the search ends.
_MOST_PASSED_OVER = 4


def foreseen(
    run: Run, goal: Goal, first: EntryTask, plan: Callable[[Goal], EntryTask | None]
) -> list[Task]:
    """A task for each other group, from what `plan` makes of the next goals. Collective."""
    if run.num_groups == 1 or run.ledger.depth or not run.certificates.floors():
        return []
    others = goal.others
    pretended = run.certificates.prefix(run.certificates.count)
    lower = _pretend(run, pretended, first, others.theta)
    tasks: list[Task] = []
    passed_over = 0
    while len(tasks) + 1 < run.num_groups and passed_over <= _MOST_PASSED_OVER:
        lower[(others.mu == goal.point.mu).all(axis=1)] = np.inf
        widest = others.widest_above(lower)
        if widest is None:
            break
        point, upper = widest
        goal = replace(goal, point=point, lower=(1 - others.tol) * upper)
        task = plan(goal)
        if task is None:
            passed_over += 1
            continue
        tasks.append(task)
        if len(tasks) + 1 < run.num_groups:
            lower = np.maximum(lower, _pretend(run, pretended, task, others.theta))
    return tasks


def _pretend(run: Run, pretended: Collection, task: EntryTask, theta: Array) -> Array:
    """Enter the task's hoped-for value, and return the lower bounds that it raises at `theta`."""
    point = task.point
    assert point is not None
    bounds = PointBounds.unknown(theta)
    with together(run.comm):
        nowhere = PointBounds.unknown(theta[:0])
        marks = [certificate.tighten_since(nowhere, None) for certificate in pretended.cheap]
        hoped_for = replace(
            pretended.ledger.entries[0],  # Its vector is known already, so it adds nothing.
            kind=task.kind,
            index=task.index,
            mu=point.mu,
            theta=point.theta,
            value=_hope(pretended, task, point.theta) * (1 - run.margin),
            is_made_up=False,
        )
        pretended.ledger.add(hoped_for)
        for certificate, mark in zip(pretended.cheap, marks, strict=True):
            certificate.tighten_since(bounds, mark)
    return bounds.lower


def _hope(pretended: Collection, task: EntryTask, theta: Array) -> float:
    """The highest value that the stored vectors allow a task."""
    if task.kind == Kind.INF_SUP:
        return upper_at(pretended, theta)
    patches = pretended.get(Patches)
    assert patches is not None
    patch = patches.coercive if task.kind == Kind.COERCIVE else patches.natural(task.index)
    return float(patch.ceiling(theta))
