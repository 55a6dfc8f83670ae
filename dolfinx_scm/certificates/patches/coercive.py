"""The classical SCM's floor under α, and so under β: y_q = Re wᴴA_q w / ‖w‖²_X."""

from collections.abc import Hashable, Iterable

import numpy as np

from ...linear_programs.simplex import Polytope
from ...support.arrays import EPS, Array
from ..floor import Patch
from ..ledger import Kind, Ledger


class CoerciveFloor(Patch):
    """The classical SCM's linear program for α.

    Its box is the terms' extreme eigenvalues, and each α(μ_j) is a constraint.
    """

    name = "global"
    description = "the global patch"
    bounds_alpha = True
    is_implied = True

    def sources(self) -> Hashable:
        return len(self.ledger.positions(Kind.COERCIVE))

    @property
    def is_ready(self) -> bool:
        return coercive_box(self.ledger, range(self.ledger.size)) is not None

    def ceiling(self, theta: Array) -> Array:
        """The most that further constraints could make of the floor, by the ledger's vectors."""
        values = (theta @ self.ledger.quotients.T).min(axis=-1, initial=np.inf)
        return np.asarray(values - abs(theta) @ self.ledger.noise)

    def _polytope(self) -> Polytope:
        box = coercive_box(self.ledger, range(self.ledger.size))
        assert box is not None
        return Polytope(*box, *self.ledger.constraints(Kind.COERCIVE))


def coercive_box(ledger: Ledger, indices: Iterable[int]) -> tuple[Array, Array] | None:
    """The range of y in these coordinates, or `None` while a side is missing."""
    sides = []
    skew = set(ledger.skew.tolist())
    for index in indices:
        low = ledger.select(Kind.BOX_LOW, index)
        high = ledger.select(Kind.BOX_HIGH, index)
        if index in skew:
            sides.append((-ledger.noise[index], ledger.noise[index]))
        elif low and high:
            sides.append((low[0].value, high[0].value))
        else:
            return None
    return np.array([low for low, _ in sides]), np.array([high for _, high in sides])


def least_over_box(costs: Array, slack: Array, box: tuple[Array, Array]) -> Array:
    """A number below cost·y on a box, for every cost within `slack` of these."""
    low, high = box
    room = (slack + (len(low) + 4) * EPS * abs(costs)) * np.maximum(abs(low), abs(high))
    return np.asarray((np.minimum(costs * low, costs * high) - room).sum(axis=-1))
