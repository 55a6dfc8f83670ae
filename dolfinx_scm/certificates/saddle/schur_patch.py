"""A lower bound on the multipliers' side of a saddle point: on BM⁻¹Bᴴ + γC, away from V.

For a control with B̄ and M, and any number k, BM⁻¹Bᴴ ⪰ Herm((2kB − k²B̄)M⁻¹B̄ᴴ), since the difference
is a square. The right side is linear in θ, so the classical SCM bounds it. Its unknowns y are the
Rayleigh quotients of Herm(B_q M⁻¹B̄ᴴ), and then of C_q.
"""

import numpy as np

from ...support.arrays import EPS, Array
from ..patches.coercive import CoerciveFloor, coercive_box, least_over_box
from .block_ledgers import FIRST_PATCH, BlockLedgers
from .references import References

#: The values of k that are tried, relative to the overall change of B. The best k is the least
#: ratio of B to B̄, and one that misses it by a quarter costs a sixteenth of the bound.
_SHARES = np.array([0.4, 0.65, 1.0])


class SchurPatch:
    """One Schur patch: the lower bound on the multipliers' side that one control gives.

    Args:
        blocks: The ledgers of the saddle point's blocks.
        part: The number of the patch's ledger among them.

    Attributes:
        control: The coordinates of B̄.
        floor: The patch's linear program, ready or not.
    """

    def __init__(self, blocks: BlockLedgers, part: int) -> None:
        self.part = part
        self.ledger = blocks.parts[part]
        self._roles = blocks.roles
        control = blocks.controls[part - FIRST_PATCH]
        self.control = control.theta
        self._weight = control.weight
        #: Compares K with the norm M, unless that is X.
        self._norm = None
        if control.weight:
            self._norm = References(blocks, control.theta[None], control.shift)
        self._theta_of_b_bar = self.control[self._roles.constraint]
        self.floor = CoerciveFloor(self.ledger)

    def gamma(self, vertices: Array, slack: Array) -> Array:
        """`(n,)` numbers with Herm K ⪯ γM. Any γ that holds for X holds for M too."""
        if self._norm is None or not self._norm.has_box:
            return np.full(len(vertices), np.inf)
        most = self._norm.ratios(vertices, slack[:, None])[1]
        ratio = np.where(most < np.inf, np.maximum(most, 0.0), 0.0)
        gamma = ratio / self._weight + self._norm.error(-1, vertices, slack[:, None], ratio)
        return np.asarray(np.where(most < np.inf, gamma, np.inf).max(axis=(1, 2)))

    def scale(self, theta: Array) -> Array:
        """The multiple of B̄ that is nearest to B."""
        weights = self._theta_of_b_bar * self.ledger.noise[: len(self._theta_of_b_bar)] ** 2
        return np.asarray(
            theta[..., self._roles.constraint] @ weights / (self._theta_of_b_bar @ weights)
        )

    def multiples(self, theta: Array) -> Array:
        """The values of k for these coordinates, along a new first axis."""
        return np.multiply.outer(_SHARES, self.scale(theta))

    def costs(self, theta: Array, k: Array, gamma: Array) -> Array:
        """The cost vectors: the weights of the Herm(B_q M⁻¹B̄ᴴ), and then those of the C_q.

        `k` and `gamma` broadcast with the leading axes of `theta`.
        """
        k = k[..., None]
        gamma = gamma[..., None]
        of_constraint = 2 * k * theta[..., self._roles.constraint] - k**2 * self._theta_of_b_bar
        of_penalty = gamma * theta[..., self._roles.penalty] + 0 * of_constraint[..., :1]
        return np.concatenate([of_constraint, of_penalty], axis=-1)

    def least(self, vertices: Array, slack: Array, gamma: Array) -> Array:
        """`(n, v)` concave lower bounds on BM⁻¹Bᴴ + γC, for `(n, v, D)` vertices and `(n,)` γ."""
        k = self.multiples(vertices.mean(axis=1))[..., None]
        gamma = gamma[:, None]
        costs = self.costs(vertices, k, gamma)
        values = self.floor.at(costs.reshape(-1, self.ledger.size)).reshape(costs.shape[:-1])
        # The costs are affine in θ, so a change of θ changes them by this much at most.
        errors = slack[:, None] + 8 * EPS * (abs(vertices) + abs(k[..., None] * self.control))
        changes = abs(self.costs(errors, k, gamma) - self.costs(0 * errors, k, gamma))
        values -= (changes + 8 * EPS * abs(costs)) @ self.floor.polytope.reach
        best_k = values.min(axis=2).argmax(axis=0)
        return np.asarray(values[best_k, np.arange(len(vertices))])

    def shortfall(self, vertices: Array, slack: Array) -> Array:
        """`(n,)`, how far below zero C can be."""
        if not self._roles.penalty.any():
            return np.zeros(len(vertices))
        box = coercive_box(self.ledger, range(len(self._theta_of_b_bar), self.ledger.size))
        assert box is not None
        in_c = self._roles.penalty
        least = least_over_box(vertices[..., in_c], slack[:, None, in_c], box)
        return np.maximum(-least.min(axis=1), 0.0)
