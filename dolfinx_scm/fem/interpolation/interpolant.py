"""Interpolates the coefficients of one piece, and bounds the error at every quadrature point."""

from functools import cached_property

from mpi4py import MPI

import numpy as np
from scipy.linalg import solve_triangular

from ...online.remainder import Part, Table
from ...parameters.box import ParameterBox
from ...parameters.chebyshev import proved_grid
from ...parameters.points import format_points
from ...support.arrays import EPS, Array, chunks, scramble, thinned
from ...support.errors import InputError
from ...truth.algebra.collective import together, warn
from ..cover import reduced
from .coefficients import Coefficients
from .empirical import Choice, choose

#: The greedy sees this many parameters, and at most so many values in all.
_TRAINING = 768
_SAMPLE = 2**21
#: Its result is tried on more and more of the mesh, so that the whole is mostly needed only once.
_STAGES = (2**12, 2**16, np.inf)
#: Where it fails, so many of the worst places and parameters join the sample, at most so often.
_WORST = 128
_MOST_ROUNDS = 10
#: Without a grid, the error is tried at so many fresh parameters.
_FRESH = 256
#: The grid's share of the error. Interpolation amplifies it some hundred times.
_GRID_SHARE = 2e-4
#: With an error above this share of the coefficient, the terms are of no use.
_USELESS = 0.2


class Interpolant:
    """Making one is collective.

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
        self._keys = scramble(piece.data)
        self._box = box = ParameterBox(ranges)
        most = max(_SAMPLE // _TRAINING // len(weights), 256)
        corners = box.grid(2) if len(ranges) <= 8 else ranges.T
        mu = np.vstack([corners, box.sample(_TRAINING)])
        rows = self._first(-self._keys, most)
        sizes = abs(self._values(mu, rows)).max(axis=(0, 2))
        size = float(weights @ sizes)
        self._grid = None
        if size > 0 and self._comm.rank == 0:
            error = _GRID_SHARE * tol * size / len(weights)
            self._grid = proved_grid(self._formulas.nodes, weights, ranges, piece.boxes, error)
        grid = self._comm.bcast(self._grid)
        if grid:
            self._grid = grid
            self._points = grid.points(ranges.mean(axis=1))
            mu = thinned(self._points, _TRAINING)
        else:
            self._points = box.sample(_FRESH, seed=1)

        errors, size = self._fit(mu, rows, tol)
        self._noise = self._comm.bcast(self._rounding(mu, rows))
        self.bounds, self._allowance = self._levels(errors)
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
        data, own = self._distinct
        basis = np.tensordot(self.lagrange(count), self.basis[:count, :, own], 1)
        basis = np.concatenate(self._comm.allgather(basis), axis=2)
        sites = self.choice.sites[:count], self.choice.entries[:count]
        table = Table(data, basis, *sites, self._weights)
        return Part(self.piece.factor, self._formulas, count, self._allowance, table)

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        """The data of all ranks without each one's repetitions, and which own points those are."""
        bits = np.ascontiguousarray(self.piece.data).view(np.uint64)  # −0.0 is not 0.0.
        own = np.unique(bits, axis=0, return_index=True)[1]
        return np.vstack(self._comm.allgather(self.piece.data[own])), own

    def _fit(self, mu: Array, rows: Array, tol: float) -> tuple[Array, float]:
        """Set `choice` and `basis`. Returns the `(E, r)` errors, and the size of the piece."""
        share = 0.25 / len(self._weights)
        for rounds_left in reversed(range(_MOST_ROUNDS)):
            values = self._values(mu, rows)
            size = float(self._weights @ abs(values).max(axis=(0, 2)))
            given = values, mu, rows, self._weights, share * tol * size, self._grid is not None
            self.choice: Choice = self._comm.bcast(None if self._comm.rank else choose(*given))
            is_last = self.choice.has_stalled or not rounds_left
            for stage in (np.inf,) if is_last else _STAGES:
                chosen = self._keys < stage / self.piece.count
                errors, by_point = self._errors(self.piece.data[chosen])
                error = self._weights @ reduced(self._comm, errors.max(axis=1, initial=0), MPI.MAX)
                has_failed = error > 0.8 * tol * size
                if has_failed or stage >= self.piece.count:
                    break
            if is_last or not has_failed:
                break
            scores = np.full(len(chosen), -np.inf)
            scores[chosen] = self._weights @ errors
            rows = np.unique(np.vstack([rows, self._first(scores, _WORST)]), axis=0)
            worst = np.argsort(-by_point.astype(np.float32), kind="stable")[:_WORST]
            mu = np.unique(np.vstack([mu, self._points[worst]]), axis=0)
            share = share * 0.6
            if self._grid is None:  # Those that the greedy has seen would no longer tell.
                self._points = self._box.sample(_FRESH, seed=2 + rounds_left)
        return errors, size

    def _errors(self, data: Array) -> tuple[Array, Array]:
        """Set `basis` for these data. Returns the largest error by place, and by parameter."""
        formulas = self._formulas
        points = self._points
        grid = self._grid
        errors = np.empty((len(self._weights), len(data)))
        by_point = np.zeros(len(points))
        columns = grid.columns(self._box.ranges.mean(axis=1)) if grid else list(points.T)
        with together(self._comm):
            self.basis = self.choice.basis(formulas, data)
            coefficients = self.choice.coefficients(formulas, points)
            for part in chunks(len(data), len(points) * len(errors), 2**16):
                rest = formulas.on_grid(columns, data[part])
                rest -= np.tensordot(coefficients, self.basis[..., part], 1)
                errors[:, part] = self._on_the_box(rest)
                if not np.isfinite(errors[:, part]).all():
                    self._require_finite(rest.sum(axis=(1, 2)), points)
                # The worst place of each slice shows well enough which parameters are to blame.
                worst = rest[..., (self._weights @ errors[:, part]).argmax()]
                by_point = np.maximum(by_point, abs(worst) @ self._weights)
        return errors, reduced(self._comm, by_point, MPI.MAX)

    def _on_the_box(self, values: Array) -> Array:
        """From values at `_points`: a bound on their interpolant, or else just the largest."""
        if self._grid is None:
            return np.asarray(abs(values).max(axis=0))
        return np.asarray(abs(self._grid.expanded(values)).sum(axis=0))

    def _levels(self, errors: Array) -> tuple[Array, float]:
        """The bound for each number of terms, and the share of it that is not seen at `_points`."""
        hidden = self._noise
        if self._grid is not None:
            hidden = self._grid.error / self._weights + (1 + self._grid.lebesgue) * self._noise
        count = len(self.basis)
        amplified = hidden[self.choice.entries] @ abs(self.lagrange(count))
        amounts = self._on_the_box(self.choice.coefficients(self._formulas, self._points))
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
        moved = [x * (1 + 4 * EPS * random.choice([-1, 1], x.shape)) for x in (mu, rows)]
        with np.errstate(all="ignore"):
            changes = abs(self._formulas(moved[0], moved[1]) - values)
            sizes = abs(values).max(axis=(0, 2))
        # A larger change is a jump or the edge of the formula's domain, and no rounding.
        changes = np.where(changes <= 1e-3 * sizes[:, None], changes, 0.0)
        return np.asarray(2 * changes.max(axis=(0, 2)) + 16 * EPS * sizes)

    def _first(self, scores: Array, count: int) -> Array:
        """The distinct data with the highest scores on all ranks, whichever rank has them."""

        def best(data: Array, scores: Array, keys: Array) -> tuple[Array, Array, Array]:
            distinct = np.unique(keys, return_index=True)[1]
            own = distinct[np.argsort(-scores[distinct].astype(np.float32), kind="stable")[:count]]
            return data[own], scores[own], keys[own]

        offers = self._comm.allgather(best(self.piece.data, scores, self._keys))
        return best(*map(np.concatenate, zip(*offers, strict=True)))[0]

    def _values(self, mu: Array, rows: Array) -> Array:
        with together(self._comm):
            values = self._formulas(mu, rows)
            self._require_finite(values.sum(axis=(1, 2)), mu)
        return values

    def _require_finite(self, values: Array, points: Array) -> None:
        is_finite = np.isfinite(values)
        if not is_finite.all():
            raise InputError(
                f"the coefficient with {self.piece.culprit} is not finite everywhere on the mesh "
                f"at mu = {format_points(points[is_finite.argmin()])}. Choose a box on which it is"
            )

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
