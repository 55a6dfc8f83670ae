"""Lets the certificates try to prove the gap on cells, and says how to halve those that fail."""

from dataclasses import replace

import numpy as np

from ...certificates.certificate import Certificate
from ...certificates.collection import Collection
from ...certificates.hulls import Hulls
from ...parameters.hull import Hull
from ...parameters.theta import Theta
from ...support.arrays import Array, chunks


class Examiner:
    """Tests `(n, P, 2)` cells of a box. Nothing here is collective.

    Args:
        certificates: What the run has established so far.
        theta: The operator's θ.
        widths: Those of the box, but zero on the axes that θ ignores.
        tol: The gap to prove.
        limit: The gap at which a cell passes, which is a little less.

    Attributes:
        work: The vertices that it has looked at, weighted by what they cost.
        proved: Certificates of those cells of the last call that must remember their proof.
    """

    def __init__(
        self, certificates: Collection, theta: Theta, widths: Array, tol: float, limit: float
    ) -> None:
        self._certificates = certificates
        self._theta = theta
        self._widths = widths
        self._tol = tol
        self._limit = limit
        self._axes = np.flatnonzero(widths)
        self.work = 0
        self.proved: list[Certificate] = []

    def __call__(self, cells: Array, needed: Array) -> tuple[Array, Array]:
        """A proved gap on each cell, and the axis to halve. It is 1 unless β ≥ `needed` there."""
        gaps = np.ones(len(cells))
        axes = np.zeros(len(cells), dtype=int)
        self.proved = []
        width = 3 ** len(self._axes) * self._certificates.ledger.size
        for part in chunks(len(cells), width, 2**19):
            gaps[part], axes[part] = self._examine(cells[part], needed[part])
        return gaps, axes

    def _examine(self, cells: Array, needed: Array) -> tuple[Array, Array]:
        hull = self._hull(cells)
        is_enclosed = np.isfinite(hull.errors).all(axis=1)
        hull = replace(hull, errors=np.where(is_enclosed[:, None], hull.errors, 0.0))
        vertices = hull.vertices()
        hulls = Hulls(
            cells=cells,
            axes=self._axes,
            net=hull.net(),
            centres=hull.centres,
            slopes=hull.slopes,
            vertices=vertices,
            slack=hull.errors,
            needed=needed,
            lower=np.zeros(vertices.shape[:-1]),
        )
        ratios, blame = self._prove(hulls, is_enclosed)
        gaps = 1 - ratios.min(axis=1)
        if not len(self._axes):
            return gaps, np.zeros(len(cells), int)

        lengths = _shares(np.diff(cells)[:, self._axes, 0] / self._widths[self._axes])
        spans = _shares(self._spans(cells, hull, lengths))
        # The change of A itself has a say beside that of the gap, so that no axis starves.
        scores = 1.25 * spans + _shares(_changes(ratios, hulls.net))
        scores = np.where(is_enclosed[:, None], scores, lengths)
        scores = np.where(blame.any(axis=1, keepdims=True), _shares(blame) + spans / 2, scores)
        return gaps, self._axes[scores.argmax(axis=1)]

    def _prove(self, hulls: Hulls, is_enclosed: Array) -> tuple[Array, Array]:
        """The best ratios at the vertices, and each axis's blame. A cell that passes is done."""
        ratios = np.zeros(hulls.lower.shape)
        blame = np.zeros(hulls.slopes.shape[:2])
        self.work += ratios.size
        for certificate in self._certificates:
            rows = np.flatnonzero(is_enclosed & (1 - ratios.min(axis=1) > self._limit))
            proof = certificate.prove_cells(hulls[rows], self._tol) if len(rows) else None
            if proof is None:
                continue
            self.work += proof.work
            least = proof.ratios.min(axis=1)
            is_better = (least >= ratios[rows].min(axis=1)) & proof.ratios.any(axis=1)
            ratios[rows[is_better]] = proof.ratios[is_better]
            if proof.lower is not None:
                hulls.lower[rows[is_better]] = proof.lower[is_better]
            if proof.blame is not None:
                blame[rows] = proof.blame
            has_passed = 1 - least <= self._limit
            if proof.remember is not None and has_passed.any():
                self.proved.append(proof.remember(has_passed))
        return ratios, blame

    def _hull(self, cells: Array) -> Hull:
        ledger = self._certificates.ledger
        return self._theta.enclose(cells, self._axes).mapped(ledger.real_parts, ledger.terms)

    def _spans(self, cells: Array, hull: Hull, lengths: Array) -> Array:
        """How much of the variation of A on each cell is due to each axis."""
        ledger = self._certificates.ledger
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
