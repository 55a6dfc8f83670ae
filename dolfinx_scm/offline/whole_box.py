"""Certifying a whole box: enrich at the corners of cells that fail the test, then halve them."""

from contextlib import suppress

from mpi4py import MPI

import numpy as np

from ..online.bounds import Bounds
from ..parameters.box import ParameterBox
from ..parameters.points import format_points
from ..support.arrays import Array, thinned
from ..support.errors import InputError
from ..truth.operator import Operator
from .cells import bisect, corner_signs, examine
from .greedy import Guard, Step, close_gaps
from .run import OutOfBudget, Run
from .sweep import Sweep

MAX_PARAMETERS = 6
#: Points are closed to this share of the tolerance, which leaves room for the cells around them.
_TIGHTER = 0.9
#: A cell passes a little below the tolerance, which covers the online LP's rounding.
_ROOM = 1e-4

# A resonance would take any number of eigenproblems and cells, so both have a budget.
_DEFAULT_EIGENSOLVES = 2000
_NEARLY_DONE = 0.99
_DONE = 0.9999
_DEARER = 4
_MANY_CELLS = 2**11
_MAX_CELLS = 2**16
_MAX_HALVINGS = 30


def first_points(op: Operator, box: ParameterBox) -> Array:
    """Check that the box can be certified, and return points spread over it."""
    if op.theta.expressions is None:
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
    own = slice(run.comm.rank, None, run.comm.size)
    cover = _Cover(run, ranges, tol)
    budget = _Budget(run)
    points, singular = run.points, []

    def show_estimate() -> None:
        run.report(*sweep.standing())

    for generation in range(1 + _MAX_HALVINGS * np.count_nonzero(np.diff(ranges))):
        sweep = Sweep(run, points[own], run.coordinates(points[own]), _TIGHTER * tol)
        with suppress(OutOfBudget):
            close_gaps(run, sweep, step, guard, show_estimate if generation == 0 else lambda: None)
        run.check_regular()
        singular.append(sweep.given_up())
        cover.test()
        run.end_round(cover.worst_gap, cover.coverage)
        if len(cover.cells) == 0 or budget.is_spent(cover):
            break
        cover.halve()
        points = _corners_and_centres(cover.cells)

    advice = ""
    if len(cover.cells):
        places = thinned(np.unique(cover.cells.mean(axis=2), axis=0), 8)
        advice = (
            f"{len(cover.cells)} cells are still open, around mu = {format_points(places)}; see "
            "Bounds.open_cells. If no resonance lies there, pass a larger max_eigensolves or tol."
        )
    return run.finish(
        cover.worst_gap,
        cover.coverage,
        advice,
        converged=len(cover.cells) == 0,
        open_cells=cover.cells,
        singular_points=np.unique(np.vstack(singular), axis=0),
    )


class _Cover:
    """The cells that have not passed yet. Every rank holds all, and tests its share."""

    def __init__(self, run: Run, ranges: Array, tol: float) -> None:
        self._run, self._widths, self._limit = run, np.diff(ranges)[:, 0], tol * (1 - _ROOM)
        self.cells, self._axes = ranges[None], np.zeros(1, dtype=int)
        self.worst_gap, self._worst_passed = 1.0, 0.0
        self._tested_with = -1

    @property
    def coverage(self) -> float:
        varying = self._widths > 0
        shares = np.diff(self.cells)[:, varying, 0] / self._widths[varying]
        return float(1 - shares.prod(axis=1).sum())

    def halve(self) -> None:
        self.cells, self._tested_with = bisect(self.cells, self._axes), -1
        self.test()

    def test(self) -> None:
        run, comm = self._run, self._run.comm
        if self._tested_with == run.state:
            return
        self._tested_with = run.state
        own = self.cells[comm.rank :: comm.size]
        gaps, axes = examine(run.inference, run.op.theta, own, self._widths, run.tol or 0.5)
        passed = gaps <= self._limit
        self._worst_passed = gaps[passed].max(initial=self._worst_passed)
        self.worst_gap = float(comm.allreduce(gaps.max(initial=self._worst_passed), MPI.MAX))
        self.cells, self._axes = (np.concatenate(comm.allgather(x[~passed])) for x in (own, axes))


class _Budget:
    """When to stop. Without `max_eigensolves`, the last percent may cost as much as the rest."""

    def __init__(self, run: Run) -> None:
        self._run, self._is_default = run, run.budget is None
        self._eigensolves = run.budget = run.budget or _DEFAULT_EIGENSOLVES
        self._num_cells = 0

    def is_spent(self, cover: _Cover) -> bool:
        solved, count = len(self._run.ledger.entries), len(cover.cells)
        nearly_done = self._is_default and cover.coverage >= _NEARLY_DONE
        if nearly_done:
            self._eigensolves = self._run.budget = min(self._eigensolves, 2 * solved + 100)
        growing, self._num_cells = count > self._num_cells, count
        # Without more eigenproblems, halving still shows which parts are already certified.
        futile = self._run.is_spent() or (growing and (nearly_done or cover.coverage >= _DONE))
        most = _MANY_CELLS if futile else _MAX_CELLS
        # The subspace makes a cell far dearer to test.
        return count > most // (_DEARER if self._run.ledger.depth else 1)


def _corners_and_centres(cells: Array) -> Array:
    varying = np.diff(cells)[..., 0].any(axis=0)
    upper = np.zeros((2 ** varying.sum(), len(varying)), bool)
    upper[:, varying] = corner_signs(int(varying.sum())) > 0
    corners = np.where(upper, cells[:, None, :, 1], cells[:, None, :, 0])
    return np.unique(np.vstack([corners.reshape(-1, len(varying)), cells.mean(axis=2)]), axis=0)
