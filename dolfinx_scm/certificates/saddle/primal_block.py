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
    """The bounds on the primal block K that its ledger gives now.

    Attributes:
        patch: The coercive patch of K, ready or not. At −θ it bounds −γ.
        rest: The coordinates whose share of γ the integrands cannot bound.
    """

    def __init__(self, blocks: BlockLedgers) -> None:
        ledger = blocks.primal
        integrands = blocks.integrands
        self._ledger = ledger
        self._integrands = integrands
        self._skew = np.flatnonzero(blocks.roles.skew)
        self.rest = np.arange(ledger.size)
        self.patch = CoerciveFloor(ledger)
        floors: list[Floor] = [self.patch]
        self._comparison_with_x = None
        if integrands is not None:
            floors.append(PointwiseFloor(ledger, integrands))
            is_dominated = dominated(integrands)
            self._comparison_with_x = Comparison(
                integrands, is_dominated, np.eye(ledger.size + 1)[-1:]
            )
            self.rest = np.flatnonzero(~is_dominated)
        self._box = coercive_box(ledger, self.rest)
        self._floors = [floor for floor in floors if floor.is_ready]

    def alpha(self, vertices: Array, slack: Array) -> Array:
        """`(n, v)` concave lower bounds on α, the least eigenvalue of K's Hermitian part."""
        best = np.full(vertices.shape[:-1], -np.inf)
        for floor in self._floors:
            values = _floor_at_vertices(floor, vertices, slack)
            is_better = values.min(axis=1) > best.min(axis=1)
            best = np.where(is_better[:, None], values, best)
        return best

    def gamma(self, vertices: Array, slack: Array) -> Array:
        """`(n,)` upper bounds on γ, the largest eigenvalue of K's Hermitian part."""
        best = np.full(len(vertices), np.inf)
        if self.patch in self._floors:
            best = -_floor_at_vertices(self.patch, -vertices, slack).min(axis=1)
        if self._comparison_with_x is None or self._box is None:
            return best
        assert self._integrands is not None
        misfits = self._integrands.misfits
        sizes = abs(vertices) + slack[:, None]
        of_read = np.maximum(self._comparison_with_x(vertices, slack[:, None])[1][..., 0], 0.0)
        of_rest = -least_over_box(-vertices[..., self.rest], slack[:, None, self.rest], self._box)
        by_integrands = of_read * (1 + misfits[-1]) + sizes @ misfits[:-1] + of_rest
        return np.minimum(best, by_integrands.max(axis=1))

    def nu(self, vertices: Array, slack: Array) -> Array:
        """`(n,)` upper bounds on ν, the norm of K's skew part."""
        if not len(self._skew):
            return np.zeros(len(vertices))
        norms = self._ledger.values(Kind.NORM, self._skew)
        if norms is None:
            return np.full(len(vertices), np.inf)
        theta = vertices[..., self._skew]
        room = slack[:, None, self._skew]
        best = ((abs(theta) + room) @ norms).max(axis=1)
        # The skew part is the nearest multiple t of one whose norm was solved for, plus a rest.
        for entry in self._ledger.select(Kind.NORM):
            solved = entry.theta[self._skew]
            weights = solved * norms**2
            t = (theta.mean(axis=1) @ weights / (solved @ weights or 1.0))[:, None, None]
            rest = abs(theta - t * solved) + room + 4 * EPS * (abs(theta) + abs(t * solved))
            best = np.minimum(best, (abs(t[..., 0]) * entry.value + rest @ norms).max(axis=1))
        return np.asarray(best)


def _floor_at_vertices(floor: Floor, vertices: Array, slack: Array) -> Array:
    """A floor's `(n, v)` values, by its method for points if the polytopes are points."""
    is_point = vertices.shape[1] == 1 and not slack.any()
    return floor.at(vertices[:, 0])[:, None] if is_point else floor.over(vertices, slack)
