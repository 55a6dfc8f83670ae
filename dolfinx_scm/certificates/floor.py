"""What the methods and the finished bounds need of any kind of floor."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..linear_programs.envelope import Envelope, largest_minimum
from ..linear_programs.simplex import Polytope
from ..support.arrays import Array
from .ledger import Ledger
from .saddle.structure import Saddle
from .vector_bounds import least_upper


class Floor(ABC):
    """A lower bound, from the entries that a ledger has when the floor is first evaluated.

    Args:
        ledger: The ledger.
        key: The position of its control point's entry, or a negative number if it has none.
        away: Whether it bounds only the vectors that are orthogonal to V.
    """

    #: Whether it lies below α, and so below every Rayleigh quotient.
    bounds_alpha = False
    #: Whether a vector that meets all constraints is known to meet the floor at every θ. Any other
    #: floor is compared with the vectors whenever it is evaluated.
    is_implied = False

    def __init__(self, ledger: Ledger, key: int, away: bool = False) -> None:
        self.ledger = ledger
        self.key = key
        self.away = away

    @abstractmethod
    def sources(self) -> Hashable:
        """Changes when the ledger gains an entry that would raise this floor."""

    @property
    @abstractmethod
    def is_ready(self) -> bool:
        """Whether it can be evaluated. A box is paid for only when it is needed."""

    def beyond(self, sources: Hashable) -> "Floor":
        """A floor with all that this one has gained since it had those `sources`."""
        return self

    def expect(self, typical: Array) -> None:  # noqa: B027
        """Get ready for many calls near these coordinates. Most floors need nothing."""

    @abstractmethod
    def at(self, theta: Array) -> Array:
        """Its values at `(n, D)` coordinates."""

    @abstractmethod
    def over(self, vertices: Array, slack: Array) -> Array:
        """Values at the `(n, v, D)` vertices of n polytopes, widened by the `(n, D)` slack.

        A concave function with these values lies below the floor on each polytope. So their
        minimum is a least value there.
        """

    @abstractmethod
    def ceiling(self, theta: Array, among: Any = slice(None)) -> Array:
        """The most that more constraints could make of it, by the vectors of some entries."""


class SaddleFloor(Floor):
    """A floor that is made from what is known of a saddle point's blocks."""

    @property
    def saddle(self) -> Saddle:
        """The ledgers of the blocks."""
        assert self.ledger.saddle is not None
        return self.ledger.saddle

    def ceiling(self, theta: Array, among: Any = slice(None)) -> Array:
        return least_upper(np.atleast_2d(theta), self.ledger.factors[among], self.ledger.noise)


class Patch(Floor):
    """A floor that is the minimum of a linear program."""

    _envelope: Envelope | None = None

    @cached_property
    def polytope(self) -> Polytope:
        """The feasible set."""
        return self._polytope()

    @abstractmethod
    def _polytope(self) -> Polytope: ...

    @staticmethod
    def costs(theta: Array) -> Array:
        """The cost vectors for these coordinates."""
        return theta

    @staticmethod
    def values(minima: Any) -> Any:
        """The floor, from the minima."""
        return minima

    def expect(self, typical: Array) -> None:
        self._envelope = Envelope([self.polytope], self.costs(typical))

    def at(self, theta: Array) -> Array:
        minima = self._envelope or partial(largest_minimum, [self.polytope])
        return self.values(minima(self.costs(theta))[0])

    def over(self, vertices: Array, slack: Array) -> Array:
        values = self.at(vertices.reshape(-1, self.ledger.size)).reshape(vertices.shape[:-1])
        return np.asarray(values - (slack @ self.polytope.reach)[:, None])
