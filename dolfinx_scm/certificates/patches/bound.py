"""The highest of several floors."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...linear_programs.envelope import Envelope, largest_minimum
from ...support.arrays import Array
from ..floor import Floor, Patch


class Highest:
    """Evaluates the patches together, which must take the same costs, and other floors in turn.

    Args:
        floors: Floors that are ready.
        seeds: Typical coordinates, if many calls will follow. They pay for a table of vertices.
    """

    def __init__(self, floors: Sequence[Floor], seeds: Array | None = None) -> None:
        self._patches = [floor for floor in floors if isinstance(floor, Patch)]
        self._others = [floor for floor in floors if not isinstance(floor, Patch)]
        self.floors = [*self._patches, *self._others]
        polytopes = [patch.polytope for patch in self._patches]
        self._minima: Callable[[Array], tuple[Array, Array]] = partial(largest_minimum, polytopes)
        if seeds is None:
            return
        if polytopes:
            self._minima = Envelope(polytopes, self._patches[0].costs(seeds))
        for floor in self._others:
            floor.expect(seeds)

    def __call__(self, theta: Array) -> tuple[Array, Array]:
        """The values at `(n, D)` coordinates, and the position in `floors` that gives each."""
        values = np.full(len(theta), -np.inf)
        winners = np.zeros(len(theta), dtype=int)
        if self._patches:
            minima, winners = self._minima(self._patches[0].costs(theta))
            values = self._patches[0].values(minima)
        for position, floor in enumerate(self._others, len(self._patches)):
            own = floor.at(theta)
            values, winners = np.maximum(values, own), np.where(own > values, position, winners)
        return values, winners

    def at(self, theta: Array) -> float:
        """The value at one point, or zero if that is larger."""
        value = 0.0
        if isinstance(self._minima, Envelope):
            patch = self._patches[0]
            value = patch.values(self._minima.at(patch.costs(theta)))
        elif self._patches:
            return max(float(self(theta[None])[0][0]), 0.0)
        for floor in self._others:
            value = max(value, floor.at(theta[None])[0])
        return float(value)
