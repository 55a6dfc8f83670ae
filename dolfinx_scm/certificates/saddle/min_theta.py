"""The min-theta bound for a Hermitian saddle point whose B and C ⪰ 0 do not change.

If tK̄ ⪯ K ⪯ TK̄ with t ≤ 1 ≤ T, then the positive eigenvalues of A are at least t times those of Ā,
and the negative ones at least 1/T times as large. K need not be coercive.
"""

from collections.abc import Hashable
from functools import cached_property

import numpy as np

from ...support.arrays import EPS, Array, chunks
from ..ledger import Kind
from .block_floor import BlockFloor
from .block_ledgers import NEGATIVE, POSITIVE
from .references import References


class MinThetaFloor(BlockFloor):
    """The lesser of the bounds on the two signs, each from its best reference."""

    name = "min-theta"
    description = "the min-theta floor"

    def sources(self) -> Hashable:
        return len(self.blocks.order)

    @property
    def is_ready(self) -> bool:
        return len(self._sides) == 2 and self._sides[POSITIVE][0].has_box

    def at(self, theta: Array) -> Array:
        return self.over(theta[:, None], 0 * theta)[:, 0]

    def over(self, vertices: Array, slack: Array) -> Array:
        values = np.empty(vertices.shape[:-1])
        for part in chunks(len(vertices), 16 * vertices[:1].size * len(self.blocks.order)):
            positive = self.side(POSITIVE, vertices[part], slack[part])
            negative = self.side(NEGATIVE, vertices[part], slack[part])
            values[part] = np.minimum(positive, negative)
        # A change of B or C counts in full. The rounding allowance implies a bound on their norms.
        roles = self.blocks.roles
        noise = self.ledger.noise
        changes = abs(vertices - self.blocks.centre) + slack[:, None]
        norms = np.where(roles.constraint | roles.penalty, noise / EPS, 0.0)
        return np.asarray(values - changes @ norms)

    def side(self, part: int, vertices: Array, slack: Array) -> Array:
        """`(n, v)` concave lower bounds on the size of the eigenvalues of one sign."""
        if part not in self._sides:
            return np.full(vertices.shape[:-1], -np.inf)
        references, values = self._sides[part]
        slack = slack[:, None]
        least, most = references.ratios(vertices, slack)
        if part == POSITIVE:
            t = np.clip(least, 0.0, 1.0)
            is_valid = least > 0
            bounds = t * values - references.error(1, vertices, slack, t)
        else:  # 1/T is not concave, so a polytope takes its largest T.
            most = np.broadcast_to(most.max(axis=1, keepdims=True), most.shape)
            t = np.where(most < np.inf, np.maximum(most, 1.0), 1.0)
            is_valid = most < np.inf
            bounds = values / t - references.error(-1, vertices, slack, t)
        bounds = np.where(is_valid, bounds - 8 * EPS * abs(bounds), -np.inf)
        best_reference = bounds.min(axis=1).argmax(axis=1)
        return bounds[np.arange(len(bounds)), :, best_reference]

    @cached_property
    def _sides(self) -> dict[int, tuple[References, Array]]:
        """For each sign that has references, these and their least eigenvalues of that sign."""
        sides = {}
        for part in (POSITIVE, NEGATIVE):
            theta, values = self.blocks.parts[part].constraints(Kind.INF_SUP)
            if (values > 0).any():
                sides[part] = References(self.blocks, theta[values > 0]), values[values > 0]
        return sides
