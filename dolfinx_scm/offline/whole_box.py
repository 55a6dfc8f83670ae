"""Certifying a whole box: enrich at the corners of cells that fail the test, then halve them."""

from mpi4py import MPI

import numpy as np

from ..online.arrays import Array
from ..online.bounds import Bounds
from ..online.errors import InputError
from ..online.parameters import ParameterBox
from ..truth.operator import AffineOperator
from ..truth.sparse import total
from .cells import bisect, corner_signs, examine
from .greedy import Guard, Step, close_gaps
from .run import Run
from .sweep import Sweep

MAX_PARAMETERS = 5
#: The budget of eigenproblems when the caller sets none, since a resonance would take any number.
DEFAULT_BUDGET = 2000
#: Points are closed to this share of the tolerance, which leaves room for the cells around them.
_TIGHTER = 0.9
_MAX_CORNERS = 2**21
_MAX_OPEN_CELLS = 2**12
_MAX_HALVINGS = 30
_ROOM = 1e-4


def first_points(op: AffineOperator, box: ParameterBox) -> Array:
    """Check that the box can be certified, and return points spread over it."""
    if op._theta.expressions is None:
        raise InputError(
            "a whole box cannot be certified with a callable theta, whose values between points "
            'are unknown. Pass theta as expressions, such as ["1", "cos(mu[0])"], or pass points, '
            "such as box.sample(10_000)"
        )
    if (count := np.count_nonzero(np.diff(box.ranges))) > MAX_PARAMETERS:
        raise InputError(
            f"a whole box can be certified in at most {MAX_PARAMETERS} parameters, and this one "
            f"has {count}. Pass a training set instead, such as box.sample(10_000)"
        )
    return np.vstack([_corners_and_centres(box.ranges[None]), box.sample(2048)])


def certify_box(run: Run, ranges: Array, tol: float, step: Step, guard: Guard | None) -> Bounds:
    """Halve cells until each passes, or the budget of eigenproblems or of cells is spent."""
    comm, own = run.comm, slice(run.comm.rank, None, run.comm.size)
    default_budget = run.budget is None
    run.budget = run.budget or DEFAULT_BUDGET
    cells, points = ranges[None], run.points
    singular, worst_passed, coverage = [points[:0]], 0.0, 0.0

    def failing(cells: Array) -> tuple[Array, Array, float]:
        nonlocal worst_passed
        verdict = examine(run.ledger, run.op._theta, cells[own])
        fails = verdict.gaps > tol * (1 - _ROOM)
        worst_passed = max(worst_passed, verdict.gaps[~fails].max(initial=0.0))
        worst = comm.allreduce(verdict.gaps.max(initial=worst_passed), MPI.MAX)
        cells, axes = (np.concatenate(comm.allgather(x[fails])) for x in (cells[own], verdict.axes))
        return cells, axes, worst

    for _ in range(_MAX_HALVINGS * len(ranges)):
        sweep = Sweep(run, points[own], run.coordinates(points[own]), _TIGHTER * tol)
        with run.until_budget():
            close_gaps(run, sweep, step, guard, lambda: None)
        singular.append(sweep.given_up())
        cells, axes, worst = failing(cells)
        coverage = _coverage(cells, ranges)
        run.end_round(worst, coverage)
        print("level", len(cells), len(run.ledger.entries), coverage) if DEBUG else None
        if default_budget and coverage >= 0.99:
            run.budget, default_budget = min(run.budget, 2 * len(run.ledger.entries) + 100), False
        spent = len(run.ledger.entries) >= run.budget
        limit = _MAX_OPEN_CELLS if spent else _MAX_CORNERS >> len(ranges)
        if not 0 < 2 * len(cells) <= limit:
            break
        cells, _, worst = failing(bisect(cells, axes))
        points = _corners_and_centres(cells)

    coverage = _coverage(cells, ranges)
    advice = ""
    if len(cells):
        advice = "x"
    return run.finish(
        worst, coverage, advice, converged=len(cells) == 0, open_cells=cells,
        singular_points=np.unique(np.vstack(singular), axis=0),
    )


DEBUG = False


def _corners_and_centres(cells: Array) -> Array:
    varying = np.diff(cells)[..., 0].any(axis=0)
    upper = np.zeros((2 ** varying.sum(), len(varying)), bool)
    upper[:, varying] = corner_signs(varying.sum()) > 0
    corners = np.where(upper, cells[:, None, :, 1], cells[:, None, :, 0])
    return np.unique(np.vstack([corners.reshape(-1, len(varying)), cells.mean(axis=2)]), axis=0)


def _coverage(open_cells: Array, ranges: Array) -> float:
    widths = np.diff(ranges)[:, 0]
    shares = np.diff(open_cells)[..., 0][:, widths > 0] / widths[widths > 0]
    return float(1 - shares.prod(axis=1).sum())
