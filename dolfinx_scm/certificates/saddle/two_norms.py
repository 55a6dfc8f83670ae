"""A saddle point's floors if the test functions have a norm of their own; see `__init__.py`."""

from collections.abc import Hashable

import numpy as np

from ...support.arrays import EPS, Array
from ..floor import Floor
from ..ledger import Ledger
from .block_floor import BlockFloor
from .brezzi import BrezziFloor


class TwoNormFloor(Floor):
    """A floor for the norms X and Y, from one for X alone.

    Args:
        ledger: That of the operator between both norms.
        inner: The floor for X alone.
        highest: For the primal unknowns and for the multipliers, a C with Y ⪯ CX.
    """

    def __init__(self, ledger: Ledger, inner: BlockFloor, highest: Array) -> None:
        super().__init__(ledger)
        self.name = inner.name
        self.description = inner.description
        self._inner = inner
        self._roots = np.sqrt(highest) * (1 + 8 * EPS)

    def sources(self) -> Hashable:
        return self._inner.sources()

    @property
    def is_ready(self) -> bool:
        return self._inner.is_ready

    def expect(self, typical: Array) -> None:
        self._inner.expect(typical)

    def at(self, theta: Array) -> Array:
        values = self._inner.at(theta) / self._roots.max()
        if isinstance(self._inner, BrezziFloor):
            gains = self._inner.gains(theta) * self._roots
            values = np.maximum(values, (1 - 8 * EPS) / np.linalg.norm(gains, axis=(1, 2)))
        return np.asarray(values)

    def over(self, vertices: Array, slack: Array) -> Array:
        return np.asarray(self._inner.over(vertices, slack) / self._roots.max())
