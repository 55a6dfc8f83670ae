"""The eigenproblems that a method can ask for, each ending as an entry of the run's ledger.

With a `Deflation` they are solved away from V, which may grow by them.
"""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ....offline.run.ending import require_regular
from ....offline.run.run import Point, Run
from ....offline.run.tasks import Task, carry_out
from ....support.arrays import Array
from ....truth.deflation.weak_modes import Deflation
from ....truth.spectra.safe_side import Accuracy, Eigenvalue
from ....truth.workspace import Workspace
from ...ledger import GLOBAL, Kind, Ledger

_SINGULAR_TRIES = 32


def find(run: Run, kind: Kind, point: Point, patch: int = GLOBAL, away: bool = False) -> int | None:
    """Where the ledger already has this eigenproblem: on the whole space, or `away` from V."""
    for position in reversed(run.ledger.positions(kind, patch, away)):
        entry = run.ledger.entries[position]
        if (entry.mu == point.mu).all() and run.serves(entry) and not entry.is_made_up:
            return position
    return None


def solve_norms(run: Run) -> None:
    """Find the γ_q that are still missing: the box of the natural-norm patches."""
    tasks = [
        Task(Kind.NORM, term, None, partial(_norm, unit, Accuracy(run.margin)))
        for term, unit in enumerate(np.eye(run.ledger.num_terms))
        if not run.ledger.positions(Kind.NORM, term)
    ]
    carry_out(run, tasks)


def solve_box(run: Run, indices: Iterable[int] | None = None) -> None:
    """Find the sides that the coercive box still lacks, in some coordinates or in all."""
    carry_out(run, side_tasks(run, range(run.ledger.size) if indices is None else indices))


def side_tasks(run: Run, indices: Iterable[int]) -> list[Task]:
    """The eigenproblems for those sides."""
    units = run.ledger.coefficients(np.eye(run.ledger.size))
    accuracy = box_accuracy(run)
    return [
        Task(kind, index, None, partial(_side, units[index], sign, accuracy))
        for kind, index, sign in missing_sides(run.ledger, indices)
    ]


def missing_sides(ledger: Ledger, indices: Iterable[int]) -> list[tuple[Kind, int, float]]:
    """The sides that a ledger's box lacks, each with the sign of the term whose α gives it."""
    return [
        (kind, int(index), sign)
        for index in indices
        for kind, sign in ((Kind.BOX_LOW, 1.0), (Kind.BOX_HIGH, -1.0))
        if not ledger.positions(kind, index) and index not in ledger.skew
    ]


def box_accuracy(run: Run) -> Accuracy:
    """A proof finds the zero of a semidefinite term exactly; a residual must be driven there."""
    return Accuracy(run.margin, spread=1.0 if run.workspace.proof == "inertia" else 0.02)


def alpha_task(run: Run, point: Point, away: Deflation | None = None) -> Task:
    """α at a point, for the coercive patch."""
    theta = run.ledger.coefficients(point.theta)
    accuracy = Accuracy(run.margin)
    return Task(Kind.COERCIVE, GLOBAL, point, lambda w, v: w.coercivity(theta, accuracy, v), away)


def solve_coercive(run: Run, point: Point, away: Deflation | None = None) -> None:
    """Add α at a point to the coercive patch. Other groups meanwhile work on its box."""
    sides = () if run.varies_in_space else side_tasks(run, range(run.ledger.size))
    carry_out(run, [alpha_task(run, point, away)], sides)


def inf_sup_task(run: Run, point: Point, away: Deflation | None = None) -> Task:
    """β at a point."""
    theta = run.ledger.coefficients(point.theta)
    accuracy = Accuracy(run.margin)
    return Task(Kind.INF_SUP, GLOBAL, point, lambda w, v: w.inf_sup(theta, accuracy, v), away)


def solve_inf_sup(
    run: Run, point: Point, away: Deflation | None = None, spare: Sequence[Task] = ()
) -> int:
    """Find β at a point, and return the position of its entry."""
    position = len(run.ledger.entries)
    carry_out(run, [inf_sup_task(run, point, away)], spare)
    if len(run.ledger.positions(Kind.INF_SUP)) == _SINGULAR_TRIES:
        require_regular(run)
    return position


def natural_task(run: Run, patch: int, point: Point, away: Deflation | None = None) -> Task:
    """β̄ at a point, for the patch of a control point."""
    ledger = run.ledger
    control = ledger.entries[patch]
    theta, control_theta = map(ledger.coefficients, (point.theta, control.theta))
    # β̄ may be zero where β is not, so the margin has a floor in terms of β.
    upper = run.inference.upper(point.theta[None])[0]
    accuracy = Accuracy(run.margin, floor=run.comm.bcast(0.1 * upper / control.value))
    norms = ledger.values(Kind.NORM, ledger.terms)
    assert norms is not None
    least = -2 * float(abs(point.theta) @ norms)

    def solve(workspace: Workspace, away: Deflation | None) -> Eigenvalue:
        found = workspace.natural(theta, control_theta, control.value, accuracy, away)
        # Where nothing better can be proved, the box's own bound stands in.
        return replace(found, safe=max(control.value * found.safe, least))

    return Task(Kind.NATURAL, patch, point, solve, away)


def _norm(theta: Array, accuracy: Accuracy, workspace: Workspace, _: object) -> Eigenvalue:
    return workspace.continuity(theta, accuracy)


def _side(
    theta: Array, sign: float, accuracy: Accuracy, workspace: Workspace, _: object
) -> Eigenvalue:
    found = workspace.coercivity(sign * theta, accuracy)
    return replace(found, safe=sign * found.safe)
