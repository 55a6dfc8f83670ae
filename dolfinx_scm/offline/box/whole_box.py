"""Certifying a whole box: enrich at the corners of cells that fail the test, then halve them."""

from contextlib import suppress
from itertools import chain, product

from mpi4py import MPI

import numpy as np

from ...online.bounds import Bounds
from ...online.remainder import room_for_remainder
from ...parameters.box import ParameterBox
from ...parameters.points import format_points
from ...support.arrays import Array, thinned
from ...support.errors import InputError
from ...support.progress import percent
from ...truth.algebra.collective import together
from ...truth.algebra.phases import evaluating_bounds
from ...truth.operator.operator import Operator
from ..greedy.loop import Guard, Step, close_gaps
from ..greedy.sweep import Sweep
from ..run.budget import OutOfBudget
from ..run.ending import finish, require_regular
from ..run.run import Run
from .examiner import Examiner, bisect

MAX_PARAMETERS = 6
_FIRST_POINTS = 2048
#: Points are closed to this share of the tolerance, which leaves room for the cells around them.
_TIGHTER = 0.9
#: A cell passes a little below the tolerance, which covers the online LP's rounding.
_ROOM = 1e-4

# A resonance would take any number of eigenproblems and cells, so both have a budget.
_DEFAULT_EIGENSOLVES = 2000
_NEARLY_DONE = 0.99
_DONE = 0.9999
#: A dear certificate makes a cell far dearer to test.
_DEARER = 4
_MANY_CELLS = 2**11
_MAX_CELLS = 2**16
_MAX_HALVINGS = 30
#: In units of one vertex of a cell under the patches.
_MAX_WORK = 5e7


def first_points(op: Operator, box: ParameterBox) -> Array:
    """Check that the box can be certified, and return points spread over it."""
    if op.theta.expressions is None:
        raise InputError(
            "a whole box cannot be certified with a callable theta, whose values between points "
            'are unknown. Pass theta as expressions, such as ["1", "cos(mu[0])"]; or pass '
            "coverage=0.999 for a statistical promise; or pass points"
        )
    if op.remainder is not None and not op.remainder.is_proved:
        raise InputError(
            "a whole box cannot be certified, since the remainder of this form is known only point "
            "by point: its coefficients have a kink or a jump that moves, or more than three "
            "parameters. Pass coverage=0.999 for a statistical promise, or pass points"
        )
    op.theta(box.ranges.mean(axis=1)[None][:0])  # Raises if the box has too few parameters.
    widths = _widths(op, box.ranges)
    count = np.count_nonzero(widths)
    if count > MAX_PARAMETERS:
        raise InputError(
            f"a whole box can be certified in at most {MAX_PARAMETERS} parameters, and theta "
            f"depends on {count} of this one's. Pass coverage=0.999 for a statistical promise, or "
            "a training set"
        )
    # The same points whatever other parameters the box has.
    points = np.tile(box.ranges.mean(axis=1), (_FIRST_POINTS, 1))
    if count:
        points[:, widths > 0] = ParameterBox(box.ranges[widths > 0]).sample(_FIRST_POINTS)
    return np.vstack([_corners_and_centres(box.ranges[None], widths), points])


def certify_box(run: Run, ranges: Array, step: Step, guard: Guard | None) -> Bounds:
    """Halve cells until each passes, or the budget of eigenproblems or of cells is spent."""
    widths = _widths(run.op, ranges)
    open_cells = _OpenCells(run, ranges, widths)
    stopping = _Stopping(run)
    points = run.points
    singular = []
    for generation in range(1 + _MAX_HALVINGS * np.count_nonzero(widths)):
        open_cells.show("closing corners" if generation else "closing samples")
        sweep = Sweep(run, points[run.local], run.coordinates(points[run.local]), _TIGHTER)
        with suppress(OutOfBudget):
            close_gaps(run, sweep, step, guard, lambda: None)
        require_regular(run)
        if run.remainder is not None and not run.budget.is_late:
            lower = run.result().lower(run.coordinates(points[run.local]))
            run.require_enough_terms(points[run.local][lower > 0], lower[lower > 0] / 2)
        singular.append(sweep.given_up())
        if run.budget.look_at_clock(run.comm):
            break
        open_cells.test()
        run.report.end_round(open_cells.worst_gap, open_cells.coverage)
        if len(open_cells.cells) == 0 or stopping.is_due(open_cells):
            break
        open_cells.halve()
        if run.budget.look_at_clock(run.comm):
            break
        points = _corners_and_centres(open_cells.cells, widths)

    open_cells.show("stopped" if len(open_cells.cells) else "done")
    advice = ""
    if len(open_cells.cells):
        places = thinned(np.unique(open_cells.cells.mean(axis=2), axis=0), 8)
        advice = (
            f"{len(open_cells.cells)} cells are still open, around mu = {format_points(places)}; "
            "see Bounds.open_cells. If no resonance lies there, pass a larger "
            f"{run.budget.keyword} or tol, split the box, or pass coverage=0.999 for a statistical "
            "promise."
        )
        if run.remainder is not None:
            advice += " A smaller tol for interpolate_operator may help too."
    return finish(
        run,
        open_cells.worst_gap,
        open_cells.coverage,
        advice,
        converged=len(open_cells.cells) == 0,
        open_cells=open_cells.cells,
        singular_points=np.unique(np.vstack(singular), axis=0),
    )


class _OpenCells:
    """The cells that have not passed yet. Every rank holds all, and tests its share."""

    def __init__(self, run: Run, ranges: Array, widths: Array) -> None:
        self._run = run
        self._widths = widths
        self._limit = run.tol * (1 - _ROOM)
        self._examine = Examiner(run.certificates, run.op.theta, widths, run.tol, self._limit)
        self.work = 0
        self.cells = ranges[None]
        self._axes = np.zeros(1, dtype=int)
        self.worst_gap = 1.0
        self._worst_passed = 0.0
        self._tested_with = -1

    @property
    def coverage(self) -> float:
        varying = self._widths > 0
        shares = np.diff(self.cells)[:, varying, 0] / self._widths[varying]
        return max(float(1 - shares.prod(axis=1).sum()), 0.0)  # The sum can round to above 1.

    def show(self, stage: str) -> None:
        self._run.report.stage = (
            f"{stage}: {percent(self.coverage, 1)} proved, {len(self.cells)} open cells"
        )
        self._run.report.show(self.worst_gap, self.coverage)

    def halve(self) -> None:
        self.cells = bisect(self.cells, self._axes)
        self._tested_with = -1
        self.test()

    def test(self) -> None:
        run = self._run
        comm = self._run.comm
        if self._tested_with == run.certificates.state:
            return
        self._tested_with = run.certificates.state
        local_cells = self.cells[run.local]
        self.show("testing cells")
        with together(comm), evaluating_bounds():
            gaps, axes = self._examine(local_cells, self._needed(local_cells))
        self.work = comm.allreduce(self._examine.work)
        local_proofs = [certificate.detached() for certificate in self._examine.proved]
        for proved in chain(*comm.allgather(local_proofs)):
            run.certificates.add(proved)
        passed = gaps <= self._limit
        gaps = np.minimum(gaps * (run.record.tol or 1.0) / run.tol, 1.0)
        self._worst_passed = gaps[passed].max(initial=self._worst_passed)
        self.worst_gap = float(comm.allreduce(gaps.max(initial=self._worst_passed), MPI.MAX))
        self.cells = np.concatenate(comm.allgather(local_cells[~passed]))
        self._axes = np.concatenate(comm.allgather(axes[~passed]))

    def _needed(self, cells: Array) -> Array:
        """How large β must be on each cell, so that the remainder leaves its gap within `tol`."""
        remainder = self._run.remainder
        if remainder is None or not len(cells):
            return np.zeros(len(cells))
        largest = remainder.largest(cells, np.flatnonzero(self._widths))
        return largest / room_for_remainder(self._run.record.tol or 1.0)


class _Stopping:
    """When to stop. Without `max_eigensolves`, the last percent may cost as much as the rest."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._is_default = run.budget.most is None
        self._eigensolves = run.budget.default_to(_DEFAULT_EIGENSOLVES)
        self._num_cells = 0

    def is_due(self, open_cells: _OpenCells) -> bool:
        certificates = self._run.certificates
        solved = certificates.count
        count = len(open_cells.cells)
        nearly_done = self._is_default and open_cells.coverage >= _NEARLY_DONE
        if nearly_done:
            self._eigensolves = self._run.budget.most = min(self._eigensolves, 2 * solved + 100)
        growing = count > self._num_cells
        self._num_cells = count
        # Without more eigenproblems, halving still shows which parts are already certified.
        futile = self._run.budget.is_spent() or (
            growing and (nearly_done or open_cells.coverage >= _DONE)
        )
        most = _MANY_CELLS // (_DEARER if certificates.dear else 1) if futile else _MAX_CELLS
        return count > most or open_cells.work > _MAX_WORK


def _widths(op: Operator, ranges: Array) -> Array:
    """Those of the box, but zero along the parameters that θ does not use."""
    used = np.isin(np.arange(len(ranges)), op.theta.used_parameters(len(ranges)))
    return np.diff(ranges)[:, 0] * used


def _corners_and_centres(cells: Array, widths: Array) -> Array:
    axes = np.flatnonzero(widths)
    centres = cells.mean(axis=2)
    corners = np.tile(centres, (2 ** len(axes), 1, 1))
    for corner, sides in zip(corners, product((0, 1), repeat=len(axes)), strict=True):
        corner[:, axes] = cells[:, axes, np.array(sides, int)]
    return np.unique(np.vstack([*corners, centres]), axis=0)
