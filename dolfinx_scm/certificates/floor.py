"""Floors: lower bounds that stand on their own, and are concave in θ."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ..linear_programs.envelope import Envelope, largest_minimum
from ..linear_programs.simplex import Polytope
from ..support.arrays import Array
from .ledger import Ledger


class Floor(ABC):
    """A lower bound, from the entries that a ledger has when the floor is first evaluated."""

    #: Its key among all floors of a run, and what a warning calls it.
    name: str
    description: str
    #: Whether it lies below α, and so below every Rayleigh quotient.
    bounds_alpha = False
    #: Whether a vector that meets all constraints is known to meet the floor at every θ. Any other
    #: floor is compared with the vectors whenever it is evaluated.
    is_implied = False
    #: Whether it is made around one control point, and so serves only a part of the parameters.
    is_local = False

    def __init__(self, ledger: Ledger) -> None:
        self.ledger = ledger

    @abstractmethod
    def sources(self) -> Hashable:
        """A value that changes when the run gains anything that would raise this floor."""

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
        """The floor's values at `(n, D)` coordinates."""

    @abstractmethod
    def over(self, vertices: Array, slack: Array) -> Array:
        """Values at the `(n, v, D)` vertices of n polytopes, widened by the `(n, D)` slack.

        A concave function with these values lies below the floor on each polytope. So their
        minimum is a least value there.
        """


class Patch(Floor):
    """A floor that is the minimum of a linear program."""

    #: Whether the costs are θ itself and the floor is their minimum, as they are by default.
    is_linear = True
    _envelope: Envelope | None = None

    @cached_property
    def polytope(self) -> Polytope:
        """The feasible set of the linear program."""
        return self._polytope()

    @abstractmethod
    def _polytope(self) -> Polytope: ...

    @staticmethod
    def costs(theta: Array) -> Array:
        """The cost vectors for these coordinates."""
        return theta

    @staticmethod
    def values(minima: Any) -> Any:
        """The floor, from the minima of the linear program."""
        return minima

    def expect(self, typical: Array) -> None:
        self._envelope = Envelope([self.polytope], self.costs(typical))

    def at(self, theta: Array) -> Array:
        minima = self._envelope or partial(largest_minimum, [self.polytope])
        return self.values(minima(self.costs(theta))[0])

    def over(self, vertices: Array, slack: Array) -> Array:
        values = self.at(vertices.reshape(-1, self.ledger.size)).reshape(vertices.shape[:-1])
        return np.asarray(values - (slack @ self.polytope.reach)[:, None])
