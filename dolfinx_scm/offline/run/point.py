"""A point that a run works on, and what it wants there."""

from dataclasses import dataclass
from typing import Protocol

from ...support.arrays import Array


@dataclass(frozen=True)
class Point:
    """A parameter and the real coordinates of its θ, unless those are made up."""

    mu: Array
    theta: Array
    is_made_up: bool = False


class OpenPoints(Protocol):
    """The points at which the gap is still open, as far as a prover may look at them."""

    #: The gap that closes a point.
    tol: float

    @property
    def mu(self) -> Array:
        """This rank's open points."""

    @property
    def theta(self) -> Array:
        """The coordinates of this rank's open points."""

    def widest_above(self, lower: Array) -> tuple[Point, float] | None:
        """The point that would be next if `mu` had these lower bounds too, and its upper bound."""


@dataclass(frozen=True)
class Goal:
    """An open point, and what would close it.

    Attributes:
        lower: The lower bound that would close the point.
        tol: The gap that the run is to reach.
        others: All open points.
    """

    point: Point
    lower: float
    tol: float
    others: OpenPoints
