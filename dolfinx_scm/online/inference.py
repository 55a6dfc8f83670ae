"""The floors and upper bounds that a ledger implies, kept up to date as it grows."""

from collections.abc import Callable, Hashable

import numpy as np

from ..support.arrays import Array
from .floors.base import Floor
from .floors.natural import NaturalFloor
from .ledger import GLOBAL, Kind, Ledger
from .methods import Method
from .vectors import least_upper


class Inference:
    """A ledger, read by a method."""

    def __init__(self, method: Method, ledger: Ledger) -> None:
        self.method, self.ledger = method, ledger
        self._floors: dict[int, tuple[Hashable, Floor]] = {}

    def controls(self) -> list[int]:
        """The positions of the control points, which are the keys of their floors."""
        solved = self.ledger.positions(Kind.INF_SUP) if self.method.natural else []
        return [key for key in solved if self.ledger.entries[key].value > 0]

    def floor(self, key: int) -> Floor:
        """One floor, ready or not. One that has not changed stays the same object."""
        kind = self.method.shared if key == GLOBAL else NaturalFloor
        assert kind is not None
        fresh = kind(self.ledger, key)
        if key not in self._floors or self._floors[key][0] != fresh.sources():
            self._floors[key] = fresh.sources(), fresh
        return self._floors[key][1]

    def floors(self) -> list[Floor]:
        """Every floor that is ready."""
        keys = [GLOBAL] * (self.method.shared is not None) + self.controls()
        return [floor for floor in map(self.floor, keys) if floor.is_ready]

    def definite_floors(self) -> list[Floor]:
        """The floors that show β = α where they are positive."""
        applies = self.ledger.hermitian and self.method.natural
        return [floor for floor in self.floors() if floor.key < 0] if applies else []

    @property
    def vectors(self) -> Array:
        """What bounds the method's constant from above."""
        return self.ledger.quotients if self.method.bounds_alpha else self.ledger.factors

    def upper(self, theta: Array, start: int = 0) -> Array:
        """The upper bound from the entries from `start` on."""
        return least_upper(theta, self.vectors[start:], self.ledger.noise)

    def sharpened(
        self, theta: Array, upper: Array, definite: Callable[[Array], tuple[Array, Array]]
    ) -> Array:
        """`upper`, lowered to the bound on α where the highest `definite` floor is positive.

        A Rayleigh quotient is exact to second order, while ‖Aw‖ grows with γ/β at first order.
        """
        quotients = least_upper(theta, self.ledger.quotients, self.ledger.noise)
        lowered = (quotients > 0) & (quotients < upper)
        lowered[lowered] = definite(theta[lowered])[0] > 0
        return np.where(lowered, quotients, upper)
