"""Counts the negative eigenvalues of Herm(A) at some points. A change shows a resonance."""

from functools import partial

import numpy as np

from ....offline.run.point import Point
from ....offline.run.run import Run
from ....support.arrays import Array, thinned
from ....truth.deflation.thresholds import BLOCK
from ....truth.workspace import Workspace
from ..projection import widest
from .thresholds import SURVEYED_AXES


class NegativeCounts:
    """The counts of one run. Each is a factorisation, and all methods are collective."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._counts: list[int] = []
        self._points: list[Point] = []

    def shows_change(self, point: Point) -> bool:
        """Count here, and at the ends of the axes once a negative eigenvalue has been seen."""
        was_definite = not any(self._counts)
        self._count([point])
        if was_definite and any(self._counts):
            self._count([self._run.point(mu) for mu in self._ends_of_axes()])
        return len(set(self._counts)) > 1

    def most_negative(self) -> tuple[int, Point]:
        """The largest count, and where it was."""
        position = int(np.argmax(self._counts))
        return self._counts[position], self._points[position]

    def is_nearly_definite(self) -> bool:
        """Whether V can take all negative modes. Maxwell's gradients, for one, are too many."""
        most = max(self._counts)
        room = min(widest(self._run.ledger.num_terms) // 2, self._run.op.size // 4)
        return most <= min(room, 2 * (most - min(self._counts)) + BLOCK)

    def _count(self, points: list[Point]) -> None:
        """Count at some points, side by side if there are groups."""
        run = self._run
        jobs = [partial(_count_negative, run.ledger.coefficients(point.theta)) for point in points]
        if run.num_groups == 1:
            results = [job(run.workspace) for job in jobs]
        else:
            results = run.groups().each(jobs, [1.0] * len(jobs))
        for point, (count, _) in zip(points, results, strict=True):
            if count is not None:
                self._counts.append(count)
                self._points.append(point)

    def _ends_of_axes(self) -> Array:
        """The training points at both ends of the axes, or of those along which A changes most."""
        run = self._run
        points = thinned(run.points, 4096)
        ends = np.stack([points[points.argmin(axis=0)], points[points.argmax(axis=0)]], axis=1)
        theta = run.coordinates(ends.reshape(-1, points.shape[1])).reshape(len(ends), 2, -1)
        changes = abs(theta[:, 1] - theta[:, 0]) @ abs(run.ledger.noise)
        axes = run.comm.bcast(np.argsort(-changes)[:SURVEYED_AXES])
        return np.unique(np.vstack(ends[axes]), axis=0)


def _count_negative(theta: Array, workspace: Workspace) -> tuple[int | None, Array]:
    no_vectors = np.empty((0, len(workspace.x.scales)))
    return workspace.count_negative(theta), no_vectors
