"""The floors and upper bounds that a ledger implies, kept up to date as it grows."""

from collections.abc import Callable, Hashable

import numpy as np

from ..support.arrays import Array
from .floor import Floor
from .ledger import BREZZI, GLOBAL, MIN_THETA, POINTWISE, Kind, Ledger
from .method import Method
from .patches.natural import NaturalFloor
from .pointwise.floor import PointwiseFloor
from .saddle.brezzi import BrezziFloor
from .saddle.min_theta import MinThetaFloor
from .subspace.projection import Projection
from .subspace.subspace import Subspace
from .vector_bounds import least_upper

_KINDS: dict[int, type[Floor]] = {
    POINTWISE: PointwiseFloor,
    BREZZI: BrezziFloor,
    MIN_THETA: MinThetaFloor,
}


class Inference:
    """A ledger, read by a method."""

    def __init__(self, method: Method, ledger: Ledger) -> None:
        self.method = method
        self.ledger = ledger
        self._floors: dict[tuple[int, bool], tuple[Hashable, Floor]] = {}
        self._subspace: tuple[Projection, Subspace] | None = None

    def controls(self, away: bool = False) -> list[int]:
        """The positions of the control points, which are the keys of their floors."""
        solved = self.ledger.positions(Kind.INF_SUP, away=away) if self.method.natural else []
        entries = self.ledger.entries
        struck = self.ledger.struck_floors
        return [key for key in solved if entries[key].value > 0 and key not in struck]

    def floor(self, key: int, away: bool = False) -> Floor:
        """One floor, ready or not. One that has not changed stays the same object."""
        kind = self.method.shared if key == GLOBAL else _KINDS.get(key, NaturalFloor)
        assert kind is not None
        fresh = kind(self.ledger, key, away)
        known = self._floors.get((key, away))
        if known is None or known[0] != fresh.sources():
            self._floors[key, away] = known = fresh.sources(), fresh
        return known[1]

    def floors(self, away: bool = False) -> list[Floor]:
        """Every floor that is ready: those under β, or those that hold `away` from V."""
        keys = [GLOBAL] * (self.method.shared is not None) + self.controls(away)
        # This one needs no eigenproblem, but waits until there is a vector to try it against.
        keys += [POINTWISE] * bool(self.ledger.integrands and self.ledger.entries)
        keys += [BREZZI, MIN_THETA] * (self.ledger.saddle is not None)
        keys = [key for key in keys if key not in self.ledger.struck_floors]
        return [floor for key in keys if (floor := self.floor(key, away)).is_ready]

    @property
    def brezzi(self) -> BrezziFloor:
        """A saddle point's Brezzi floor, ready or not."""
        floor = self.floor(BREZZI)
        assert isinstance(floor, BrezziFloor)
        return floor

    @property
    def has_brezzi(self) -> bool:
        """Whether that floor is in use."""
        is_struck = BREZZI in self.ledger.struck_floors
        return self.ledger.saddle is not None and not is_struck and self.brezzi.is_ready

    @property
    def subspace(self) -> Subspace | None:
        """The subspace bound, if any modes have been deflated."""
        projection = self.ledger.projection
        if projection is None:
            return None
        if self._subspace is None or self._subspace[0] is not projection:
            noise = self.ledger.noise[: self.ledger.num_terms]
            self._subspace = projection, Subspace(projection, noise)
        return self._subspace[1]

    def refined(
        self, theta: Array, upper: Array, floor: Array | None = None, tol: float = 0.0
    ) -> tuple[Array, Array, Array]:
        """The subspace's lower bound from `floor`, the lowered `upper`, and a number below Ritz's.

        The bound aims at half of the gap `tol`, and leaves the rest for what W lacks.
        """
        subspace = self.subspace
        values = self.ledger.coefficients(theta)
        assert subspace is not None
        lower = np.zeros(len(theta))
        upper = upper.copy()
        below = np.empty(len(theta))
        for part in subspace.parts(len(theta)):
            gram = subspace.gram(values[part])
            below[part], above = subspace.ritz(values[part], gram)
            upper[part] = np.minimum(upper[part], above)
            if floor is not None:
                wanted = (1 - tol / 2) * upper[part]
                lower[part] = subspace.lower(values[part], gram, floor[part], wanted, tol / 4)
        return lower, upper, below

    def definite_floors(self) -> list[Floor]:
        """The floors that show β = α where they are positive."""
        applies = self.ledger.hermitian and self.method.natural
        return [floor for floor in self.floors() if floor.bounds_alpha] if applies else []

    @property
    def vectors(self) -> Array:
        """What bounds the method's constant from above."""
        return self.ledger.quotients if self.method.bounds_alpha else self.ledger.factors

    def upper(self, theta: Array, start: int = 0) -> Array:
        """The upper bound from the entries from `start` on, and from a saddle point's subspace."""
        upper = least_upper(theta, self.vectors[start:], self.ledger.noise)
        if self.ledger.saddle is not None:
            upper = np.minimum(upper, self.brezzi.space.upper(theta))
        return np.minimum(upper, self.brezzi.both(theta)[1]) if self.has_brezzi else upper

    def sharpened(self, theta: Array, upper: Array, definite: Callable[[Array], Array]) -> Array:
        """`upper`, lowered to the bound on α where the highest definite floor is positive.

        `definite` gives that floor at the rows that it is given flags for.
        A Rayleigh quotient is exact to second order, while ‖Aw‖ grows with γ/β at first order.
        """
        quotients = least_upper(theta, self.ledger.quotients, self.ledger.noise)
        lowered = (quotients > 0) & (quotients < upper)
        lowered[lowered] = definite(lowered) > 0
        return np.where(lowered, quotients, upper)
