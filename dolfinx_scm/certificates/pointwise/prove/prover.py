"""The strategy of the floors under α: the coercive patch and the pointwise floor.

Both rest on the same eigenproblems. Besides α itself, one needs a box and the other the integrands.
"""

from functools import partial

import numpy as np

from ....integrands.flat import flattest
from ....integrands.integrands import MANY_TERMS
from ....offline.greedy.loop import Goal
from ....offline.prover import Strategy
from ....offline.run.run import Point, Run
from ....offline.run.tasks import Task, carry_out
from ....support.arrays import thinned
from ....support.errors import InputError
from ....truth.fields.diagonals import least_diagonal
from ...ledger import GLOBAL, POINTWISE, Kind
from ...patches.prove.eigenproblems import alpha_task, find, solve_box, solve_coercive
from ...patches.prove.foresight import foreseen

#: With few terms a box is cheap and its LP fast, so the integrands wait for this many constraints.
_LP_CONSTRAINTS = 24
#: Beside the pointwise floor, the box is bought once it costs at most this share of the rest.
_BOX_SHARE = 0.2
#: Away from V, a flat reference has this many times a wave's largest mass term. So V takes the
#: modes up to twice the highest frequency, and the mass term costs the floor only a quarter.
_DEEPER = 4.0
_MANY_PARAMETERS = 8
_MANY_POINTS = 32


class CoerciveFloors(Strategy):
    """Adds α at the point, where the stored vectors leave hope that it reaches the goal."""

    def improve(self, run: Run, goal: Goal) -> bool:
        solved = find(run, Kind.COERCIVE, goal.point)
        if solved is None:
            is_hopeful = _is_hopeful(run, goal)
            if is_hopeful:
                add_alpha(run, goal)
        elif is_hopeful := (
            run.ledger.entries[solved].value > _enough(run, goal)
            and not run.inference.floor(GLOBAL).is_ready
        ):
            complete_floors(run)
        return bool(is_hopeful)


def add_alpha(run: Run, goal: Goal) -> None:
    """Solve for α at the point, unless something else pays first."""
    if _prepare(run):
        return
    flat = flat_reference(run, goal.point)
    if flat is not None:
        solve_coercive(run, flat)
    elif run.ledger.integrands is None and not run.inference.floor(GLOBAL).is_ready:
        solve_coercive(run, _centre(run) or goal.point)
    else:
        task = alpha_task(run, _centre(run) or goal.point)
        carry_out(run, [task], foreseen(run, goal, task, partial(_plan, run)))


def flat_reference(run: Run, point: Point, away: bool = False) -> Point | None:
    """Where coefficients vary in space, the reference that varies least, unless it is solved."""
    ledger = run.ledger
    if ledger.integrands is None or ledger.integrands.spread is None:
        return None
    if any(x.is_made_up and x.depth >= away for x in ledger.select(Kind.COERCIVE, away=away)):
        return None
    typical = thinned(run.record.probe_theta, 256)
    theta = run.comm.bcast(flattest(ledger.integrands, typical, _DEEPER if away else 1.0))
    return Point(point.mu, theta, is_made_up=True)


def first_alpha(run: Run, point: Point) -> list[Task]:
    """What is likely to follow a run's first eigenproblem: α, unless the diagonal rules it out."""
    if run.varies_in_space:
        return []
    if run.op.has_two_norms or least_diagonal(run.op, run.ledger.coefficients(point.theta)) <= 0:
        return []
    return [alpha_task(run, _centre(run) or point)]


def complete_floors(run: Run) -> None:
    """Where α is known and still no floor shows it: the next thing that the floors lack."""
    if not _prepare(run):
        solve_box(run)


def _plan(run: Run, goal: Goal) -> Task | None:
    is_due = find(run, Kind.COERCIVE, goal.point) is None and _is_hopeful(run, goal)
    return alpha_task(run, goal.point) if is_due else None


def _enough(run: Run, goal: Goal) -> float:
    """A Hermitian operator has β = α wherever α is positive at all."""
    return 0.0 if run.ledger.hermitian else goal.lower


def _is_hopeful(run: Run, goal: Goal) -> bool:
    ledger = run.ledger
    theta = goal.point.theta
    enough = _enough(run, goal)
    ceiling = float(run.inference.floor(GLOBAL).ceiling(theta)) if ledger.entries else -np.inf
    if run.comm.bcast(ceiling) * (1 - run.margin) <= enough:
        return False
    # The diagonal lies above α too, and shows a saddle point without any eigenproblem.
    return bool(least_diagonal(run.op, ledger.coefficients(theta)) > enough)


def _centre(run: Run) -> Point | None:
    """For the first constraint in many dimensions, where every point is far from all the others."""
    if run.ledger.positions(Kind.COERCIVE) or len(run.points) < _MANY_POINTS:
        return None
    low = run.points.min(axis=0)
    high = run.points.max(axis=0)
    if (low < high)[run.op.theta.used_parameters(len(low))].sum() < _MANY_PARAMETERS:
        return None
    try:
        return run.point((low + high) / 2)
    except InputError:  # θ need not be defined between the points.
        return None


def _prepare(run: Run) -> bool:
    """Read the integrands or solve for a box, if that is now worth its cost; false if not."""
    ledger = run.ledger
    known = run.inference
    solved = len(ledger.positions(Kind.COERCIVE))
    if (ledger.num_terms >= MANY_TERMS or solved >= _LP_CONSTRAINTS) and run.read_integrands():
        return True
    if ledger.integrands is None or known.floor(GLOBAL).is_ready:
        return False
    unread = np.setdiff1d(np.flatnonzero(~ledger.integrands.read[:-1]), ledger.skew)
    if solved and (2 * len(unread) >= ledger.size or 2 * ledger.size <= _BOX_SHARE * solved):
        solve_box(run)
        return True
    if solved and not known.floor(POINTWISE).is_ready:
        before = run.state
        solve_box(run, unread.tolist())
        return run.state > before
    return False
