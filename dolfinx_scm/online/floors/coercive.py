"""The classical SCM's floor under α, and so under β: y_q = Re wᴴA_q w / ‖w‖²_X."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ...support.arrays import Array
from ..ledger import Kind
from ..lp import Polytope
from .base import Patch


class CoerciveFloor(Patch):
    """The terms' extreme eigenvalues as the box, and each α(μ_j) as a constraint."""

    def sources(self) -> Hashable:
        return len(self.ledger.positions(Kind.COERCIVE, away=self.away))

    @property
    def is_ready(self) -> bool:
        return all(side is not None for side in self._box())

    def ceiling(self, theta: Array, among: Any = slice(None)) -> Array:
        values = (theta @ self.ledger.quotients[among].T).min(axis=-1, initial=np.inf)
        return values - abs(theta) @ self.ledger.noise

    def _box(self) -> list[Any]:
        coordinates = range(self.ledger.size)
        sides = (Kind.BOX_LOW, Kind.BOX_HIGH)
        return [
            self.ledger.values(side, coordinates, known)
            for side, known in zip(sides, self._skew(), strict=True)
        ]

    def _skew(self) -> list[dict[int, float]]:
        """The sides of coordinates whose Hermitian part is only rounding."""
        return [{i: sign * self.ledger.noise[i] for i in self.ledger.skew} for sign in (-1, 1)]

    def _polytope(self) -> Polytope:
        low, high = self._box()
        return Polytope(low, high, *self.ledger.constraints(Kind.COERCIVE, away=self.away))
