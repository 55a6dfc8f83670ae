"""The highest of several floors, at many points or at one."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ..linear_programs.envelope import Envelope, largest_minimum
from ..support.arrays import Array
from .floor import Floor, Patch


class BestFloor:
    """Evaluates the patches together, which must take the same costs, and other floors in turn.

    Args:
        floors: Floors that are ready.
        typical: Typical coordinates, if many calls will follow. They pay for a table of vertices.
    """

    def __init__(self, floors: Sequence[Floor], typical: Array | None = None) -> None:
        self._patches = [floor for floor in floors if isinstance(floor, Patch)]
        self._others = [floor for floor in floors if not isinstance(floor, Patch)]
        self.floors = [*self._patches, *self._others]
        self._is_prepared = typical is not None
        polytopes = [patch.polytope for patch in self._patches]
        self._minima: Callable[[Array], tuple[Array, Array]] = partial(largest_minimum, polytopes)
        if typical is None:
            return
        if polytopes:
            self._minima = Envelope(polytopes, self._patches[0].costs(typical))
        for floor in self._others:
            floor.expect(typical)

    def with_winners(self, theta: Array) -> tuple[Array, Array]:
        """The values at `(n, D)` coordinates, and the position in `floors` that gives each."""
        values = np.full(len(theta), -np.inf)
        winners = np.zeros(len(theta), dtype=int)
        if self._patches:
            minima, winners = self._minima(self._patches[0].costs(theta))
            values = self._patches[0].values(minima)
        for position, floor in enumerate(self._others, len(self._patches)):
            others = floor.at(theta)
            winners = np.where(others > values, position, winners)
            values = np.maximum(values, others)
        return values, winners

    def winners(self, theta: Array) -> Array:
        """The position in `floors` of the highest one at each point."""
        return self.with_winners(theta)[1] if len(self.floors) > 1 else np.zeros(len(theta), int)

    def at(self, theta: Array) -> Array:
        """The values at `(n, D)` coordinates. A negative one may be given as zero."""
        if self._is_prepared and len(theta) == 1:
            return np.array([self.at_one(theta[0])])
        return self.with_winners(theta)[0]

    def for_single_points(self) -> Callable[[Array], float]:
        """`at_one`, or the table of vertices itself where that gives the same."""
        if isinstance(self._minima, Envelope) and not self._others and self._patches[0].is_linear:
            return self._minima.at
        return self.at_one

    def at_one(self, theta: Array) -> float:
        """The value at one point, or zero if that is larger."""
        value = 0.0
        if isinstance(self._minima, Envelope):
            patch = self._patches[0]
            value = patch.values(self._minima.at(patch.costs(theta)))
        elif self._patches:
            return max(float(self.with_winners(theta[None])[0][0]), 0.0)
        for floor in self._others:
            value = max(value, floor.at(theta[None])[0])
        return float(value)
