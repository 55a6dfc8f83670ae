"""A finished record with its θ, set up to be evaluated many times. `Bounds` is its face."""

import warnings
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ..certificates.collection import Inference
from ..certificates.false_values import is_met_exactly
from ..certificates.patches.bound import Highest
from ..certificates.subspace.quick import QuickBound
from ..certificates.vector_bounds import least_upper
from ..parameters.points import Points, as_points
from ..parameters.theta import Theta, ThetaLike, restored_theta
from ..support.archive import Archive
from ..support.arrays import Array
from ..support.errors import SCMWarning
from .run_record import Record

#: A cell that needs the subspace must meet this share of the tolerance.
CELL_SHARE = 0.98
#: The quick bound is enough where it meets this share of the tolerance.
_QUICK_SHARE = 0.9


class Result:
    """`lower` and `upper` take the coordinates of one point or of many.

    They bound the constant of the affine terms. The methods that end in `_at` take the points
    themselves, and allow for what those terms leave out of the user's form.
    """

    def __init__(self, record: Record, theta: Theta) -> None:
        self.record = record
        self.theta = theta
        self.ledger = record.ledger
        self.inference = Inference(record.method, record.ledger)

    @staticmethod
    def unpack(file: Archive, theta: ThetaLike | None) -> "Result":
        """The result in an open file."""
        record = Record.unpack(file)
        known = record.known_theta()
        return Result(record, restored_theta(record.expressions, theta, *known, "theta"))

    @cached_property
    def highest(self) -> Highest:
        """The floors under the constant."""
        return Highest(self.inference.floors(), self.record.probe_theta)

    @cached_property
    def away(self) -> Highest:
        """The floors away from V."""
        return Highest(self.inference.floors(away=True), self.record.probe_theta)

    def points(self, mu: Points) -> Array:
        """What a user gave as one point, shape `(P,)`, or as many, shape `(n, P)`."""
        return as_points(mu, len(self.record.ranges))

    def coordinates(self, points: Array) -> Array:
        """The real coordinates of θ there."""
        return self.ledger.coordinates(self.theta(points))

    def lower_at(self, points: Array) -> Any:
        """The lower bound."""
        if self.record.remainder is None:
            return self.lower(self.coordinates(points), points)
        inside, delta = self._omitted(points)
        return widened(self.lower(self.coordinates(inside), inside), 0.0, delta)[0]

    def upper_at(self, points: Array) -> Any:
        """The upper bound."""
        inside, delta = self._omitted(points)
        return widened(0.0, self.upper(self.coordinates(inside), inside), delta)[1]

    def both_at(self, points: Array) -> tuple[Any, Any]:
        """Both bounds."""
        inside, delta = self._omitted(points)
        return widened(*self.both(self.coordinates(inside), inside), delta)

    def _omitted(self, points: Array) -> tuple[Array, Any]:
        """δ, and points at which θ is finite wherever δ is not."""
        if self.record.remainder is None:
            return points, 0.0
        delta = self.record.remainder(np.atleast_2d(points)).reshape(points.shape[:-1])
        return np.where(np.isfinite(delta)[..., None], points, self.record.probe_mu[0]), delta

    def lower(self, theta: Array, points: Array | None = None) -> Any:
        """The lower bound, which is never negative. With the `points`, a box's promise counts."""
        if self.ledger.projection is not None or self.ledger.saddle is not None:
            return self._uncrossed(theta, points, *self._both(theta, points, sharp=False))[0]
        lower = self._plain_lower(theta)
        if self._may_cross(theta, lower):
            return self._uncrossed(theta, points, *self._with_upper(theta, lower))[0]
        return lower

    def upper(self, theta: Array, points: Array | None = None) -> Any:
        """The upper bound."""
        rows = np.atleast_2d(theta)
        upper = self._plain_upper(rows)
        if self.ledger.projection is not None:
            upper = self.inference.refined(rows, upper)[1]
        if self.ledger.cells is not None and points is not None:
            upper = np.minimum(upper, self.ledger.cells.bounds(np.atleast_2d(points))[1])
        return float(upper[0]) if theta.ndim == 1 else upper

    def both(self, theta: Array, points: Array | None = None) -> tuple[Any, Any]:
        """`lower` and `upper`, which share much of their work."""
        return self._uncrossed(theta, points, *self._both(theta, points))

    def field_gains(self, theta: Array, num_fields: int) -> Array | None:
        """`(n, F, F)` numbers M with ‖e_f‖ ≤ Σ_g M_fg ‖r_g‖ whenever Ae = r; `None` if unknown."""
        saddle = None if self.record.remainder else self.ledger.saddle
        if saddle is None or len(saddle.fields) != num_fields or not self.inference.has_brezzi:
            return None
        groups = saddle.fields.astype(int)
        return np.asarray(self.inference.brezzi.gains(theta)[:, groups[:, None], groups])

    def _both(self, theta: Array, points: Array | None, sharp: bool = True) -> tuple[Any, Any]:
        """Both bounds. An upper one that is not `sharp` may be higher than `upper`."""
        if self.ledger.projection is None:
            lower, upper = self._with_upper(theta, self._plain_lower(theta))
        else:
            lower, upper = self._with_subspace(theta, points, sharp)
        if self.ledger.cells is None or points is None:
            return lower, upper
        own = self.ledger.cells.bounds(np.atleast_2d(points))
        lower = np.maximum(lower, own[0])
        upper = np.minimum(upper, own[1])
        return (float(lower[0]), float(upper[0])) if theta.ndim == 1 else (lower, upper)

    def _with_subspace(self, theta: Array, points: Array | None, sharp: bool) -> tuple[Any, Any]:
        """The quick bound where that meets the gap, and elsewhere the thorough one."""
        rows = np.atleast_2d(theta)
        tol = self.record.aim or 0.5
        floor = np.array([self.away.at(theta)]) if theta.ndim == 1 else self.away(rows)[0]
        plain_upper = self._plain_upper(rows)
        lower, upper = self._quickly(rows, floor, plain_upper, tol)
        lower = np.maximum(lower, self._plain_lower(theta))
        met = lower > (1 - _QUICK_SHARE * tol) * upper
        if sharp and met.any():
            upper[met] = self.inference.refined(rows[met], plain_upper[met])[1]
        rest = ~met
        if rest.any():
            found, upper[rest], below = self.inference.refined(
                rows[rest], plain_upper[rest], floor[rest], tol
            )
            lower[rest] = np.maximum(lower[rest], found)
            if points is not None:
                own = np.atleast_2d(points)[rest]
                lower[rest] = self._as_promised(own, lower[rest], upper[rest], below, tol)
        return (float(lower[0]), float(upper[0])) if theta.ndim == 1 else (lower, upper)

    def _quickly(self, rows: Array, floor: Array, upper: Array, tol: float) -> tuple[Array, Array]:
        """What `QuickBound` gives, which is nothing where a coordinate is new to it."""
        if self._quick is None:
            return np.zeros(len(rows)), upper.copy()
        lower, lowered = self._quick(rows[:, self._used], floor, upper, tol)
        is_new = rows[:, ~self._used].any(axis=1)
        return np.where(is_new, 0.0, lower), np.where(is_new, upper, lowered)

    @cached_property
    def _used(self) -> Array:
        """Flags for the coordinates that are not zero throughout, as the real part of iμ is."""
        return np.asarray(self.record.probe_theta.any(axis=0))

    @cached_property
    def _quick(self) -> QuickBound | None:
        subspace = self.inference.subspace
        used = self._used
        if subspace is None or not QuickBound.pays(subspace, int(used.sum())):
            return None
        directions = self.ledger.coefficients(np.eye(self.ledger.size)[used])
        return QuickBound(subspace, directions, self.record.probe_theta[:, used])

    def _as_promised(
        self, points: Array, lower: Array, upper: Array, below: Array, tol: float
    ) -> Array:
        """`lower`, raised to what the proof of a cell has shown with another Ψ."""
        promised = np.minimum((1 - tol) * (1 + 1e-12) * upper, (1 - CELL_SHARE * tol) * below)
        short = lower < promised
        if short.any():
            own = points[short]
            short[short] = self.record.is_certified(own) & (
                self.ledger.cells is None or self.ledger.cells.bounds(own)[1] == np.inf
            )
        return np.where(short, promised, lower)

    def _with_upper(self, theta: Array, lower: Any) -> tuple[Any, Any]:
        upper = self._plain_upper(np.atleast_2d(theta), np.atleast_1d(lower))
        return lower, float(upper[0]) if theta.ndim == 1 else upper

    def _may_cross(self, theta: Array, lower: Any) -> bool:
        """False if `lower` is known to be at most the upper bound, which is dearer to compute."""
        least = self._least_suspect
        if least == np.inf:
            return False
        if not self._is_met_exactly or not self.ledger.entries:
            return True
        # No upper bound is below the least Rayleigh quotient, nor below zero.
        if theta.ndim == 1:
            quotients = self.ledger.quotients.dot(theta)  # `argmin` has less overhead than `min`.
            return bool(lower > 0 and least < quotients[quotients.argmin()] < lower)
        quotients = least_upper(theta, self.ledger.quotients, 0 * self.ledger.noise)
        return bool(((lower > 0) & (least < quotients) & (quotients < lower)).any())

    @cached_property
    def _least_suspect(self) -> float:
        """Only a Rayleigh quotient above this can be the sign of a false lower bound.

        Implied floors stay below the vectors that meet their constraints. But one under β does not
        know of the positive quotients that serve as upper bounds where β = α.
        """
        floors = self.highest.floors
        if not (self._is_met_exactly and all(floor.is_implied for floor in floors)):
            return -np.inf
        return 0.0 if 0 < len(self._definite.floors) < len(floors) else np.inf

    @cached_property
    def _is_met_exactly(self) -> bool:
        return is_met_exactly(self.ledger)

    def _uncrossed(
        self, theta: Array, points: Array | None, lower: Any, upper: Any
    ) -> tuple[Any, Any]:
        """The bounds, without the floors that they refute if they cross."""
        while np.any(crossed := lower > upper):
            # A run may still be using the ledger, and must have the same one on all ranks.
            ledger = self.ledger.prefix(self.ledger.count)
            ledger.projection = self.ledger.projection
            suspects = np.atleast_2d(theta)
            record = replace(self.record, ledger=ledger)
            record = record.without_contradictions(suspects[np.atleast_1d(crossed)])
            if ledger.struck_floors == self.ledger.struck_floors:
                message = "The bounds contradict each other at some mu, so lower is 0 there."
                warnings.warn(message, SCMWarning, stacklevel=2)
                return lower * (lower <= upper), upper
            self.__dict__ = vars(Result(record, self.theta))
            lower, upper = self._both(theta, points)
        return lower, upper

    def _plain_lower(self, theta: Array) -> Any:
        if theta.ndim == 1:
            return self.highest.at(theta)
        return np.maximum(self.highest(theta)[0], 0.0)

    def _plain_upper(self, rows: Array, lower: Array | None = None) -> Array:
        upper = np.maximum(self.inference.upper(rows), 0.0)
        if lower is not None and self._definite.floors and self._definite is self.highest:
            return self.inference.sharpened(rows, upper, lambda own: lower[own])
        if self._definite.floors:
            upper = self.inference.sharpened(rows, upper, lambda own: self._definite(rows[own])[0])
        return upper

    @cached_property
    def _definite(self) -> Highest:
        floors = self.inference.definite_floors()
        return (
            self.highest
            if floors == self.highest.floors
            else Highest(floors, self.record.probe_theta)
        )


def widened(lower: Any, upper: Any, delta: Any) -> tuple[Any, Any]:
    """Bounds for any operator within δ of the one that these are for."""
    lower = np.maximum(lower - delta, 0.0)
    upper = upper + delta
    return (lower if np.ndim(lower) else float(lower)), (upper if np.ndim(upper) else float(upper))


def relative_gap(lower: Any, upper: Any) -> Array:
    """(upper − lower) / upper, and 1 where `upper` is not positive."""
    return 1.0 - np.divide(lower, upper, out=np.zeros(np.shape(upper)), where=upper > 0)
