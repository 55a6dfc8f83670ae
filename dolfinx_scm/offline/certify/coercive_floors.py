"""The strategy of the floors under α: the coercive patch and the pointwise floor.

Both rest on the same eigenproblems. Besides α itself, one needs a box and the other the integrands.
"""

import numpy as np

from ...online.integrands.integrands import MANY_TERMS
from ...online.solved_eigenproblems import GLOBAL, POINTWISE, Kind
from ...support.errors import InputError
from ...truth.fields.diagonals import least_diagonal
from ..greedy.loop import Goal
from ..run.eigensolves import find, solve_box, solve_coercive
from ..run.run import Point, Run
from .strategy import Strategy

#: With few terms a box is cheap and its LP fast, so the integrands wait for this many constraints.
_LP_CONSTRAINTS = 24
#: Beside the pointwise floor, the box is bought once it costs at most this share of the rest.
_BOX_SHARE = 0.2
_MANY_PARAMETERS, _MANY_POINTS = 8, 32


class CoerciveFloors(Strategy):
    """Adds α at the point, where the stored vectors leave hope that it reaches the goal."""

    def improve(self, run: Run, goal: Goal) -> bool:
        ledger, floor = run.ledger, run.inference.floor(GLOBAL)
        # A Hermitian operator has β = α wherever α is positive at all.
        enough = 0.0 if ledger.hermitian else goal.lower
        if (solved := find(run, Kind.COERCIVE, goal.point)) is None:
            ceiling = float(floor.ceiling(goal.point.theta)) if ledger.entries else -np.inf
            is_hopeful = run.comm.bcast(ceiling) * (1 - run.margin) > enough
            # The diagonal lies above α too, and shows a saddle point without any eigenproblem.
            theta = ledger.coefficients(goal.point.theta)
            if is_hopeful := is_hopeful and least_diagonal(run.op, theta) > enough:
                add_alpha(run, goal.point)
        elif is_hopeful := ledger.entries[solved].value > enough and not floor.is_ready:
            complete_floors(run)
        return bool(is_hopeful)


def add_alpha(run: Run, point: Point) -> None:
    """Solve for α at the point, unless something else pays first."""
    if not _prepare(run):
        solve_coercive(run, _centre(run) or point)


def complete_floors(run: Run) -> None:
    """Where α is known and still no floor shows it: the next thing that the floors lack."""
    if not _prepare(run):
        solve_box(run)


def _centre(run: Run) -> Point | None:
    """For the first constraint in many dimensions, where every point is far from all the others."""
    if run.ledger.positions(Kind.COERCIVE) or len(run.points) < _MANY_POINTS:
        return None
    low, high = run.points.min(axis=0), run.points.max(axis=0)
    if (low < high)[run.op.theta.used_parameters(len(low))].sum() < _MANY_PARAMETERS:
        return None
    try:
        return run.point((low + high) / 2)
    except InputError:  # θ need not be defined between the points.
        return None


def _prepare(run: Run) -> bool:
    """Read the integrands or solve for a box, if that is now worth its cost; false if not."""
    ledger, known = run.ledger, run.inference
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
