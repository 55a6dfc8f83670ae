"""Bounds on the block K: its coercivity α, its largest eigenvalue γ, and its skew part's norm ν.

Methods take the `(n, v, D)` vertices of n polytopes and their `(n, D)` slack. A point is a polytope
with one vertex and no slack.
"""

import numpy as np

from ...integrands.comparison import Comparison, dominated
from ...support.arrays import EPS, Array
from ..floor import Floor
from ..ledger import Kind
from ..patches.coercive import CoerciveFloor, coercive_box, least_over_box
from ..pointwise.pointwise_floor import PointwiseFloor
from .block_ledgers import BlockLedgers


class PrimalBlock:
    """K, as its ledger shows it now.

    Attributes:
        patch: The coercive patch of K, ready or not. At −θ it bounds −γ.
        rest: The coordinates whose share of γ the integrands cannot bound.
    """

    def __init__(self, blocks: BlockLedgers) -> None:
        self._ledger = ledger = blocks.primal
        self._skew = np.flatnonzero(blocks.roles.skew)
        self.rest = np.arange(ledger.size)
        self.patch = CoerciveFloor(ledger)
        floors: list[Floor] = [self.patch]
        self._beside_x = None
        integrands = self._integrands = blocks.integrands
        if integrands is not None:
            floors.append(PointwiseFloor(ledger, integrands))
            flags = dominated(integrands)
            self._beside_x = Comparison(integrands, flags, np.eye(ledger.size + 1)[-1:])
            self.rest = np.flatnonzero(~flags)
        self._box = coercive_box(ledger, self.rest)
        self._floors = [floor for floor in floors if floor.is_ready]

    def alpha(self, vertices: Array, slack: Array) -> Array:
        """`(n, v)` concave lower bounds on the Hermitian part."""
        best = np.full(vertices.shape[:-1], -np.inf)
        for floor in self._floors:
            own = _values(floor, vertices, slack)
            best = np.where((own.min(axis=1) > best.min(axis=1))[:, None], own, best)
        return best

    def gamma(self, vertices: Array, slack: Array) -> Array:
        """`(n,)` upper bounds on it."""
        best = np.full(len(vertices), np.inf)
        if self.patch in self._floors:
            best = -_values(self.patch, -vertices, slack).min(axis=1)
        if self._beside_x and (box := self._box) is not None:
            assert self._integrands is not None
            misfits = self._integrands.misfits
            sizes = abs(vertices) + slack[:, None]
            read = np.maximum(self._beside_x(vertices, slack[:, None])[1][..., 0], 0.0)
            rest = least_over_box(-vertices[..., self.rest], slack[:, None, self.rest], box)
            best = np.minimum(best, (read * (1 + misfits[-1]) + sizes @ misfits[:-1] - rest).max(1))
        return best

    def nu(self, vertices: Array, slack: Array) -> Array:
        """`(n,)` upper bounds on the norm of the skew part."""
        if not len(self._skew):
            return np.zeros(len(vertices))
        norms = self._ledger.values(Kind.NORM, self._skew)
        if norms is None:
            return np.full(len(vertices), np.inf)
        own = vertices[..., self._skew]
        room = slack[:, None, self._skew]
        best = ((abs(own) + room) @ norms).max(axis=1)
        for entry in self._ledger.select(Kind.NORM):  # The nearest multiple of one, and the rest.
            theirs = entry.theta[self._skew]
            weights = theirs * norms**2
            t = (own.mean(axis=1) @ weights / (theirs @ weights or 1.0))[:, None, None]
            rest = abs(own - t * theirs) + room + 4 * EPS * (abs(own) + abs(t * theirs))
            best = np.minimum(best, (abs(t[..., 0]) * entry.value + rest @ norms).max(axis=1))
        return np.asarray(best)


def _values(floor: Floor, vertices: Array, slack: Array) -> Array:
    is_point = vertices.shape[1] == 1 and not slack.any()
    return floor.at(vertices[:, 0])[:, None] if is_point else floor.over(vertices, slack)
