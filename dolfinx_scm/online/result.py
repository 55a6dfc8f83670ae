"""A finished record with its θ, set up to be evaluated many times. `Bounds` is its face."""

from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt

from ..parameters.points import as_points
from ..parameters.theta import Theta, ThetaLike, restored_theta
from ..support.archive import Archive
from ..support.arrays import Array
from .floors.highest import Highest
from .inference import Inference
from .record import Record


class Result:
    """`lower` and `upper` take the coordinates of one point or of many."""

    def __init__(self, record: Record, theta: Theta) -> None:
        self.record, self.theta, self.ledger = record, theta, record.ledger
        self.inference = Inference(record.method, record.ledger)

    @staticmethod
    def unpack(file: Archive, theta: ThetaLike | None) -> "Result":
        """The result in an open file."""
        record = Record.unpack(file)
        known = record.known_theta()
        return Result(record, restored_theta(record.expressions, theta, *known, "theta"))

    @cached_property
    def highest(self) -> Highest:
        """All floors."""
        return Highest(self.inference.floors(), self.record.probe_theta)

    def points(self, mu: npt.ArrayLike) -> Array:
        """What a user gave as one point, shape `(P,)`, or as many, shape `(n, P)`."""
        return as_points(mu, len(self.record.ranges))

    def coordinates(self, points: Array) -> Array:
        """The real coordinates of θ there."""
        return self.ledger.coordinates(self.theta(points))

    def lower(self, theta: Array) -> Any:
        """The lower bound, which is never negative."""
        if theta.ndim == 1:
            return self.highest.at(theta)
        return np.maximum(self.highest(theta)[0], 0.0)

    def upper(self, theta: Array) -> Any:
        """The upper bound."""
        rows = np.atleast_2d(theta)
        upper = np.maximum(self.inference.upper(rows), 0.0)
        if self._definite.floors:
            upper = self.inference.sharpened(rows, upper, self._definite)
        return float(upper[0]) if theta.ndim == 1 else upper

    @cached_property
    def _definite(self) -> Highest:
        return Highest(self.inference.definite_floors(), self.record.probe_theta)


def relative_gap(lower: Any, upper: Any) -> Array:
    """(upper − lower) / upper, and 1 where `upper` is not positive."""
    return 1.0 - np.divide(lower, upper, out=np.zeros(np.shape(upper)), where=upper > 0)
