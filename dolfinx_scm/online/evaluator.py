"""The bounds on the constant of the affine terms: the best of all certificates and vectors."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ..certificates.certificate import Certificate
from ..certificates.false_values import is_met_exactly
from ..certificates.point_bounds import PointBounds
from ..certificates.vector_bounds import least_upper, tighten_by_vectors
from ..support.arrays import Array
from .run_record import Record


class Evaluator:
    """A finished record, set up to be evaluated many times. The set-up waits for the first call."""

    def __init__(self, record: Record) -> None:
        self.record = record
        self._collection = record.certificates
        self._ledger = record.ledger

    @cached_property
    def cheap(self) -> list[Certificate]:
        """The certificates that need no upper bound to aim at."""
        return [each.prepared(self.record.probe_theta) for each in self._collection.cheap]

    @cached_property
    def dear(self) -> list[Certificate]:
        """The others."""
        return [each.prepared(self.record.probe_theta) for each in self._collection.dear]

    def bounds(
        self, theta: Array, points: Array | None, needs_lower: bool = True, needs_upper: bool = True
    ) -> PointBounds:
        """Both bounds at `(n, D)` coordinates. With the `(n, P)` points, proved cells count too."""
        bounds = PointBounds(
            theta,
            lower=np.zeros(len(theta)),
            upper=np.full(len(theta), np.inf),
            alpha=np.zeros(len(theta)) if self._has_definite_floors else None,
            tol=self._tol,
            points=points,
            needs_lower=needs_lower,
            needs_upper=needs_upper,
        )
        for certificate in self.cheap:
            certificate.tighten(bounds)
        tighten_by_vectors(self._collection, bounds)
        bounds.upper = np.maximum(bounds.upper, 0.0)
        for certificate in self.dear:
            certificate.tighten(bounds)
        return bounds

    @cached_property
    def _at_one(self) -> list[Callable[[Array], float]]:
        return [certificate.for_single_points() for certificate in self.cheap]

    def quick_lower(self, theta: Array) -> Any:
        """The lower bound at one point or many; `None` if it takes the upper bound to find it."""
        if self.dear:
            return None
        lower: Any = 0.0
        if theta.ndim == 1:
            for lower_at in self._at_one:
                value = lower_at(theta)
                if value > lower:
                    lower = value
        else:
            bounds = PointBounds.unknown(theta)
            for certificate in self.cheap:
                certificate.tighten(bounds)
            lower = np.maximum(bounds.lower, 0.0)
        return None if self._least_suspect < np.inf and self._may_cross(theta, lower) else lower

    def _may_cross(self, theta: Array, lower: Any) -> bool:
        """False if `lower` is known to be at most the upper bound, which is dearer to compute."""
        if not self._is_met_exactly or not self._ledger.entries:
            return True
        # No upper bound is below the least Rayleigh quotient, nor below zero.
        if theta.ndim == 1:
            quotients = self._ledger.quotients.dot(theta)  # `argmin` has less overhead than `min`.
            return bool(lower > 0 and self._least_suspect < quotients[quotients.argmin()] < lower)
        quotients = least_upper(theta, self._ledger.quotients, 0 * self._ledger.noise)
        return bool(((lower > 0) & (self._least_suspect < quotients) & (quotients < lower)).any())

    @cached_property
    def _least_suspect(self) -> float:
        """Only a Rayleigh quotient above this can be the sign of a false lower bound.

        Implied floors stay below the vectors that meet their constraints. But one under β does not
        know of the positive quotients that serve as upper bounds where β = α.
        """
        if not (self._is_met_exactly and all(each.is_implied for each in self._collection)):
            return -np.inf
        has_others = not all(floor.bounds_alpha for floor in self._collection.floors())
        return 0.0 if self._has_definite_floors and has_others else np.inf

    @cached_property
    def _has_definite_floors(self) -> bool:
        """Whether some floor shows β = α where it is positive."""
        floors = self._collection.floors() if self._collection.may_be_definite else []
        return any(floor.bounds_alpha for floor in floors)

    @cached_property
    def _is_met_exactly(self) -> bool:
        return is_met_exactly(self._ledger)

    @cached_property
    def _tol(self) -> float:
        return self.record.aim or 0.5
