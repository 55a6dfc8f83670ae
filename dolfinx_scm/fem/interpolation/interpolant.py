"""Interpolates the coefficients of one piece, and bounds the error at every quadrature point."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy.linalg import solve_triangular

from ...online.remainder import Part, Table
from ...parameters.box import ParameterBox
from ...parameters.chebyshev import Grid, proved_grid
from ...support.arrays import EPS, Array, chunks, scramble, thinned
from ...support.errors import InputError
from ...support.rounding import INTERPOLATED_FORMULA_ROUNDING
from ...truth.algebra.collective import together, warn
from ..bins import reduced
from .coefficients import Coefficients
from .empirical import Choice, choose

#: The greedy sees this many parameters.
_TRAINING = 768
#: It sees at most so many values in all.
_SAMPLE = 2**21
#: Its result is tried on more and more of the mesh, so that the whole is mostly needed only once.
_STAGES = (2**12, 2**16, np.inf)
#: Where it fails, so many of the worst places and parameters join the sample.
_WORST = 128
#: The greedy runs at most so often.
_MOST_ROUNDS = 10
#: Without a grid, the error is tried at so many fresh parameters.
_FRESH = 256
#: The grid's share of the error. Interpolation amplifies it some hundred times.
_GRID_SHARE = 2e-4
#: With an error above this share of the coefficient, the terms are of no use.
_USELESS = 0.2


@dataclass(frozen=True)
class _Errors:
    """The errors of an interpolant on a part of this rank's quadrature points.

    Attributes:
        is_tried: Flags for those points.
        by_place: `(E, r)`, the largest error of each formula at each of them.
        by_parameter: How large the error is at each test point, on all ranks.
        has_failed: Whether it is too large on any rank.
    """

    is_tried: Array
    by_place: Array
    by_parameter: Array
    has_failed: bool


class Interpolant:
    """The empirical interpolant of one piece's coefficients. Making one is collective.

    Args:
        piece: What to interpolate.
        weights: The norm of the form that each formula gives, if it is at most one.
        ranges: The box.
        tol: The error to reach, as a share of the piece's size.

    Attributes:
        choice: The sites, and the hierarchy of basis functions.
        basis: `(M, E, r)`, their values at this rank's points.
        bounds: For 1 to M terms, the norm of the error: proved for the box if there is a grid, and
            else an estimate.
    """

    def __init__(self, piece: Coefficients, weights: Array, ranges: Array, tol: float) -> None:
        self.piece = piece
        self._weights = weights
        self._comm = piece.quadrature.comm
        self._formulas = piece.formulas
        self._box = ParameterBox(ranges)
        #: For each row of the data a number that looks random, and is the same on any rank.
        self._keys = scramble(piece.data)

        corners = self._box.grid(2) if len(ranges) <= 8 else ranges.T
        mu = np.vstack([corners, self._box.sample(_TRAINING)])
        rows = self._best_rows(-self._keys, max(_SAMPLE // _TRAINING // len(weights), 256))
        self._grid = self._proved_grid(tol, self._size(self._values(mu, rows)))
        if self._grid is None:
            self._test_points = self._box.sample(_FRESH, seed=1)
        else:
            self._test_points = self._grid.points(ranges.mean(axis=1))
            mu = thinned(self._test_points, _TRAINING)

        errors, size = self._fit(mu, rows, tol)
        rounding = self._comm.bcast(self._rounding(mu, rows))
        self.bounds, self._allowance = self._bounds_by_count(errors, rounding)
        if self.bounds[-1] > tol * size:
            self._report(self.bounds[-1] / size if size else np.inf, tol)

    @property
    def theta(self) -> list[str]:
        """The θ expression of each term: the coefficient at its site, times the piece's factor."""
        factor = "" if self.piece.factor == "1" else f"({self.piece.factor})*"
        sites = zip(self.choice.entries, self.choice.sites, strict=True)
        return [f"{factor}({self._formulas.with_data(*site)})" for site in sites]

    def lagrange(self, count: int) -> Array:
        """The matrix that turns the first `count` of `basis` into the coefficients of terms.

        Such a coefficient is 1 at its own site, and 0 at all the others.
        """
        return solve_triangular(self.choice.triangle[:count, :count], np.eye(count), lower=True).T

    def part(self, count: int) -> Part:
        """The remainder of the first `count` terms. Collective."""
        if self._grid is not None:
            return Part(self.piece.factor, self._formulas, count, float(self.bounds[count - 1]))
        data, local_rows = self._distinct_data
        basis = np.tensordot(self.lagrange(count), self.basis[:count, :, local_rows], 1)
        basis = np.concatenate(self._comm.allgather(basis), axis=2)
        sites = self.choice.sites[:count]
        entries = self.choice.entries[:count]
        table = Table(data, basis, sites, entries, self._weights)
        return Part(self.piece.factor, self._formulas, count, self._allowance, table)

    @cached_property
    def _distinct_data(self) -> tuple[Array, Array]:
        """The data of all ranks, each without its repetitions; and the rows that this rank gave."""
        bits = np.ascontiguousarray(self.piece.data).view(np.uint64)  # −0.0 is not 0.0.
        rows = np.unique(bits, axis=0, return_index=True)[1]
        return np.vstack(self._comm.allgather(self.piece.data[rows])), rows

    def _size(self, values: Array) -> float:
        """The size of the piece, judged by `(n, E, r)` values of its formulas."""
        return float(self._weights @ abs(values).max(axis=(0, 2)))

    def _proved_grid(self, tol: float, size: float) -> Grid | None:
        """A grid on which polynomials provably follow the formulas, if they are smooth enough."""
        grid = None
        if size > 0 and self._comm.rank == 0:
            error = _GRID_SHARE * tol * size / len(self._weights)
            nodes = self._formulas.nodes
            grid = proved_grid(nodes, self._weights, self._box.ranges, self.piece.boxes, error)
        return self._comm.bcast(grid)

    def _fit(self, mu: Array, rows: Array, tol: float) -> tuple[Array, float]:
        """Set `choice` and `basis`, starting from a sample of parameters and of rows of the data.

        Returns:
            The `(E, r)` errors at this rank's points, and the size of the piece.
        """
        share = 0.25 / len(self._weights)
        is_smooth = self._grid is not None
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            values = self._values(mu, rows)
            size = self._size(values)
            choice = None
            if self._comm.rank == 0:
                choice = choose(values, mu, rows, self._weights, share * tol * size, is_smooth)
            self.choice: Choice = self._comm.bcast(choice)

            is_last = self.choice.has_stalled or not rounds_left
            trial = self._try_out(_STAGES[-1:] if is_last else _STAGES, 0.8 * tol * size)
            if is_last or not trial.has_failed:
                break
            mu, rows = self._enlarged(mu, rows, trial)
            share *= 0.6
            if self._grid is None:  # Those that the greedy has seen would no longer tell.
                self._test_points = self._box.sample(_FRESH, seed=2 + rounds_left)
        return trial.by_place, size

    def _try_out(self, stages: Sequence[float], allowed: float) -> _Errors:
        """The errors on more and more of the mesh, until they are too large or all is seen."""
        for stage in stages:
            is_tried = self._keys < stage / self.piece.count
            by_place, by_parameter = self._errors(self.piece.data[is_tried])
            largest = reduced(self._comm, by_place.max(axis=1, initial=0), MPI.MAX)
            has_failed = bool(self._weights @ largest > allowed)
            if has_failed or stage >= self.piece.count:
                break
        return _Errors(is_tried, by_place, by_parameter, has_failed)

    def _enlarged(self, mu: Array, rows: Array, errors: _Errors) -> tuple[Array, Array]:
        """The greedy's sample, with the parameters and the places of the largest errors added."""
        scores = np.full(len(errors.is_tried), -np.inf)
        scores[errors.is_tried] = self._weights @ errors.by_place
        rows = np.unique(np.vstack([rows, self._best_rows(scores, _WORST)]), axis=0)
        worst = _highest(errors.by_parameter, _WORST)
        return np.unique(np.vstack([mu, self._test_points[worst]]), axis=0), rows

    def _errors(self, data: Array) -> tuple[Array, Array]:
        """Set `basis` for these data. Returns the largest error by place, and by parameter."""
        formulas = self._formulas
        points = self._test_points
        by_place = np.empty((len(self._weights), len(data)))
        by_parameter = np.zeros(len(points))
        if self._grid is None:
            columns = list(points.T)
        else:
            columns = self._grid.columns(self._box.ranges.mean(axis=1))
        with together(self._comm):
            self.basis = self.choice.basis(formulas, data)
            coefficients = self.choice.coefficients(formulas, points)
            for part in chunks(len(data), len(points) * len(by_place), 2**16):
                residual = formulas.on_grid(columns, data[part])
                residual -= np.tensordot(coefficients, self.basis[..., part], 1)
                by_place[:, part] = self._on_the_box(residual)
                if not np.isfinite(by_place[:, part]).all():
                    self._blame(residual, np.vstack([data[part], self.choice.sites]))
                # The worst place of each slice shows well enough which parameters are to blame.
                worst = residual[..., (self._weights @ by_place[:, part]).argmax()]
                by_parameter = np.maximum(by_parameter, abs(worst) @ self._weights)
        return by_place, reduced(self._comm, by_parameter, MPI.MAX)

    def _blame(self, residual: Array, data: Array) -> None:
        """Raise for a residual that is not finite. The cause may lie in the basis functions."""
        self._require_finite(self._formulas(self.choice.mu, data), self.choice.mu, data)
        self._require_finite(residual, self._test_points, data)

    def _on_the_box(self, values: Array) -> Array:
        """From values at the test points: a bound on their interpolant, or else the largest."""
        if self._grid is None:
            return np.asarray(abs(values).max(axis=0))
        return np.asarray(abs(self._grid.expanded(values)).sum(axis=0))

    def _bounds_by_count(self, errors: Array, rounding: Array) -> tuple[Array, float]:
        """The bound for each number of terms, and the part of it that the test points do not show.

        Args:
            errors: `(E, r)`, the errors with all terms.
            rounding: How far rounding may move each formula.
        """
        hidden = rounding
        if self._grid is not None:
            hidden = self._grid.error / self._weights + (1 + self._grid.lebesgue) * rounding
        count = len(self.basis)
        amplified = hidden[self.choice.entries] @ abs(self.lagrange(count))
        amounts = self._on_the_box(self.choice.coefficients(self._formulas, self._test_points))
        sums = hidden[:, None] + sum(map(np.multiply, amplified, map(abs, self.basis)))
        largest = np.empty((count + 1, len(hidden)))
        largest[count] = sums.max(axis=1, initial=0.0)
        sums = sums + errors
        for m in reversed(range(count)):
            largest[m] = sums.max(axis=1, initial=0.0)
            sums += amounts[m] * abs(self.basis[m])
        bounds = self._comm.bcast(reduced(self._comm, largest, MPI.MAX) @ self._weights)
        return bounds[:-1], float(bounds[-1])

    def _rounding(self, mu: Array, rows: Array) -> Array:
        """How far rounding may move each formula, as changes of the last digits show."""
        random = np.random.default_rng(0)
        values = self._formulas(mu, rows)
        moved_mu = mu * (1 + 4 * EPS * random.choice([-1, 1], mu.shape))
        moved_rows = rows * (1 + 4 * EPS * random.choice([-1, 1], rows.shape))
        with np.errstate(all="ignore"):
            changes = abs(self._formulas(moved_mu, moved_rows) - values)
            sizes = abs(values).max(axis=(0, 2))
        # A larger change is a jump or the edge of the formula's domain, and no rounding.
        changes = np.where(changes <= 1e-3 * sizes[:, None], changes, 0.0)
        return np.asarray(2 * changes.max(axis=(0, 2)) + INTERPOLATED_FORMULA_ROUNDING * sizes)

    def _best_rows(self, scores: Array, count: int) -> Array:
        """The distinct data with the highest scores on all ranks, whichever rank has them."""

        def best(data: Array, scores: Array, keys: Array) -> tuple[Array, Array, Array]:
            distinct = np.unique(keys, return_index=True)[1]
            rows = distinct[_highest(scores[distinct], count)]
            return data[rows], scores[rows], keys[rows]

        offers = self._comm.allgather(best(self.piece.data, scores, self._keys))
        return best(*map(np.concatenate, zip(*offers, strict=True)))[0]

    def _values(self, mu: Array, rows: Array) -> Array:
        """The `(n, E, r)` values of the formulas, which must be finite."""
        with together(self._comm):
            values = self._formulas(mu, rows)
            self._require_finite(values, mu, rows)
        return values

    def _require_finite(self, values: Array, points: Array, data: Array) -> None:
        is_finite = np.isfinite(values.sum(axis=(1, 2)))
        if not is_finite.all():
            raise self.piece.not_finite(points[is_finite.argmin()], data)

    def _report(self, error: float, tol: float) -> None:
        message = (
            f"Interpolation cannot follow the term with {self.piece.culprit}: with "
            f"{len(self.basis)} terms its error is {error:.2g} of its size, and tol is {tol:g}. If "
            "a jump, a kink or a narrow peak moves with the parameters, map the domain so that it "
            "stays in place. Otherwise choose a smaller box or a larger tol."
        )
        if error > max(_USELESS, 2 * tol):
            raise InputError(message)
        warn(self._comm, f"{message} The bounds are valid, and wider by that error.")


def _highest(scores: Array, count: int) -> Array:
    """The places of the highest scores. In single precision, rounding hardly decides the order."""
    return np.argsort(-scores.astype(np.float32), kind="stable")[:count]
