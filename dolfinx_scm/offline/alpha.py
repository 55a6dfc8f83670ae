"""What the floors under α need besides α itself: the integrands, or a box."""

import numpy as np

from ..online.integrands import MANY_TERMS
from ..online.ledger import GLOBAL, POINTWISE, Kind
from ..support.errors import InputError
from .run import Point, Run
from .solves import solve_box, solve_coercive

#: With few terms the box is cheap and its LP is fast, so that goes first, for so many constraints.
_LP_CONSTRAINTS = 24
#: Beside the pointwise floor, the box is bought once it costs at most this share of the rest.
_BOX_SHARE = 0.2
_MANY_PARAMETERS, _MANY_POINTS = 8, 32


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
    """Buy what now pays; false if nothing does."""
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
