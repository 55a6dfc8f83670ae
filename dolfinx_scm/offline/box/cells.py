"""The test that proves the gap on a whole cell of parameters (docs/mathematics.md).

A floor is concave in θ and a vector's bound is convex. So if one floor and one vector meet the
tolerance at the vertices of a polytope that holds θ(cell), they meet it on the whole cell.
"""

from dataclasses import replace

import numpy as np

from ...certificates.cells.bound import ProvedCells
from ...certificates.cells.planes import prove_saddle_cells
from ...certificates.collection import Inference
from ...certificates.floor import Floor
from ...certificates.patches.bound import Highest
from ...certificates.subspace.cells import prove_cells
from ...certificates.vector_bounds import upper_each
from ...online.result import CELL_SHARE
from ...parameters.hull import Hull
from ...parameters.theta import Theta
from ...support.arrays import Array, chunks

#: The vectors that are best at a cell's centre, of which the best on the cell is taken.
_CANDIDATES = 4
#: A saddle point's vertex costs as much as this many under a patch, besides its subspace.
_SADDLE_WORK = 64


class Examiner:
    """Tests `(n, P, 2)` cells of a box with these `widths`, which are zero on axes that θ ignores.

    Attributes:
        work: The vertices that it has looked at, weighted by what they cost.
        proved: The cells of the last call that meet `tol` and must remember their bounds.
    """

    def __init__(self, known: Inference, theta: Theta, widths: Array, tol: float) -> None:
        self._known = known
        self._theta = theta
        self._widths = widths
        self._tol = tol
        self._axes = np.flatnonzero(widths)
        self.work = 0
        self.proved: list[ProvedCells] = []

    def __call__(self, cells: Array, needed: Array) -> tuple[Array, Array]:
        """A proved gap on each cell, and the axis to halve. It is 1 unless β ≥ `needed` there."""
        gaps = np.ones(len(cells))
        axes = np.zeros(len(cells), dtype=int)
        self._floors = Highest(self._known.floors())
        self.proved = []
        for part in chunks(len(cells), 3 ** len(self._axes) * self._known.ledger.size, 2**19):
            gaps[part], axes[part] = self._examine(cells[part], needed[part])
        return gaps, axes

    def _examine(self, cells: Array, needed: Array) -> tuple[Array, Array]:
        known = self._known
        hull = self._hull(cells)
        enclosed = np.isfinite(hull.errors).all(axis=1)
        hull = replace(hull, errors=np.where(enclosed[:, None], hull.errors, 0.0))
        vertices = hull.vertices()
        if known.ledger.saddle is None:
            ratios = self._ratios(hull.centres, vertices, hull.errors, needed)
        else:
            ratios, own = prove_saddle_cells(
                known, cells, self._axes, hull.net(), vertices, hull.errors
            )
            enclosed &= own.least() >= needed
            self.proved.append(own[enclosed & (1 - own.shares <= self._tol)])
            self.work += ratios.size * (_SADDLE_WORK + known.ledger.saddle.modes.width**2 // 16)
        gaps = np.where(enclosed, 1 - ratios.min(axis=1), 1.0)
        self.work += ratios.size

        drops = np.zeros(hull.slopes.shape[:2])
        limit = CELL_SHARE * self._tol
        if known.subspace is not None and len(rows := np.flatnonzero(enclosed & (gaps > limit))):
            centres = hull.centres[rows]
            slopes = hull.slopes[rows]
            errors = hull.errors[rows]
            given = centres, slopes, vertices[rows], errors, needed[rows]
            passed, drops[rows] = prove_cells(known, *given, limit)
            gaps[rows[passed]] = limit
            self.work += ratios[rows].size * known.subspace.width**2 // 16
        if not len(self._axes):
            return gaps, np.zeros(len(cells), int)

        lengths = _shares(np.diff(cells)[:, self._axes, 0] / self._widths[self._axes])
        spans = _shares(self._spans(cells, hull, lengths))
        changes = _changes(ratios, hull.net())
        # The change of A itself has a say beside that of the gap, so that no axis starves.
        scores = np.where(enclosed[:, None], 1.25 * spans + _shares(changes), lengths)
        scores = np.where(drops.any(axis=1, keepdims=True), _shares(drops) + spans / 2, scores)
        return gaps, self._axes[scores.argmax(axis=1)]

    def _hull(self, cells: Array) -> Hull:
        ledger = self._known.ledger
        return self._theta.enclose(cells, self._axes).mapped(ledger.coordinates, ledger.terms)

    def _ratios(self, centres: Array, vertices: Array, slack: Array, needed: Array) -> Array:
        """lower / upper at the vertices, by the best floor at the centre, or one under α."""
        ratios = np.zeros(vertices.shape[:-1])
        definite = self._known.definite_floors()
        winners = (
            self._floors(centres)[1] if len(self._floors.floors) > 1 else np.zeros(len(centres))
        )
        for is_first_choice in (True, False):
            for position, floor in enumerate(self._floors.floors):
                own = winners == position
                if not is_first_choice:
                    own = ~own & (ratios.min(axis=1) < 1 - self._tol) & floor.bounds_alpha
                rows = np.flatnonzero(own)
                if len(rows):
                    given = vertices[rows], slack[rows], needed[rows]
                    found = self._by(floor, floor in definite, *given)
                    better = found.min(axis=1) >= ratios[rows].min(axis=1)
                    ratios[rows[better]] = found[better]
        return ratios

    def _by(
        self, floor: Floor, is_definite: bool, vertices: Array, slack: Array, needed: Array
    ) -> Array:
        """The ratios of one floor, with the best vector for each cell."""
        noise = self._known.ledger.noise
        vectors = self._known.ledger.quotients if is_definite else self._known.vectors
        ratios = np.empty(vertices.shape[:-1])
        for part in chunks(
            len(vertices), max(vectors.size, _CANDIDATES * vertices[0].size * len(noise))
        ):
            points = vertices[part]
            lower = np.maximum(floor.over(points, slack[part]), 0.0)
            lower *= lower >= needed[part, None]
            best = vectors[
                upper_each(points.mean(axis=1), vectors, noise).argsort()[:, :_CANDIDATES]
            ]
            if vectors.ndim == 2:
                upper = best @ points.swapaxes(1, 2)
                sizes = abs(best)
            else:
                upper = np.linalg.norm(best @ points.swapaxes(1, 2)[:, None], axis=2)
                sizes = np.linalg.norm(best, axis=2)
            upper += (sizes + noise) @ slack[part, :, None] + (abs(points) @ noise)[:, None]
            each = lower[:, None] / np.where(upper > 0, upper, np.inf)
            ratios[part] = each[np.arange(len(each)), each.min(axis=2).argmax(axis=1)]
        return ratios

    def _spans(self, cells: Array, hull: Hull, lengths: Array) -> Array:
        """How much of the variation of A on each cell is due to each axis."""
        ledger = self._known.ledger
        norms = np.linalg.norm(ledger.factors, axis=1).max(axis=0, initial=0.0) + ledger.noise
        bends = abs(hull.curves).sum(axis=1) + abs(hull.curves).sum(axis=2)
        spans = (abs(hull.slopes) + bends / 2) @ norms
        errors = hull.errors @ norms
        # Some error goes to every axis, since flattening just one may not reduce it.
        spans += 0.1 * lengths * errors[:, None]
        rows = np.flatnonzero(errors > 0.1 * spans.max(axis=1))
        for column, axis in enumerate(self._axes if len(rows) else []):
            flattened = cells[rows]
            flattened[:, axis] = flattened[:, axis].mean(axis=1, keepdims=True)
            gained = np.maximum(hull.errors[rows] - self._hull(flattened).errors, 0.0)
            spans[rows, column] += gained @ norms
        return np.asarray(spans)


def bisect(cells: Array, axes: Array) -> Array:
    """The two halves of each cell."""
    rows = np.arange(len(cells))
    lower = cells.copy()
    upper = cells.copy()
    lower[rows, axes, 1] = upper[rows, axes, 0] = cells[rows, axes].mean(axis=1)
    return np.concatenate([lower, upper])


def _changes(ratios: Array, net: Array) -> Array:
    """How much the ratios differ along each axis, on average."""
    grid = ratios.reshape(len(ratios), *(len(np.unique(places)) for places in net.T))
    spreads = (np.ptp(grid, axis=axis).reshape(len(grid), -1) for axis in range(1, grid.ndim))
    return np.column_stack([x.mean(axis=1) for x in spreads])


def _shares(sizes: Array) -> Array:
    return sizes / np.maximum(sizes.sum(axis=1, keepdims=True), np.finfo(float).tiny)
