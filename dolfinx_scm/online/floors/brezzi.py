"""The floor of a saddle point whose K is coercive, from bounds on its blocks.

The blocks give each field a floor away from the weak multipliers V. The arrow matrix then accounts
for V, and gives an upper bound as well. docs/mathematics.md has the proofs.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...support.arrays import EPS, Array, chunks
from ..saddle.arrow import LOWER, UPPER, Arrow, extensions
from ..saddle.primal_block import PrimalBlock, higher
from ..saddle.reduction import Reduction
from ..saddle.schur_patch import SchurPatch
from ..saddle.structure import FIRST_PATCH, Saddle
from ..upper_bounds import least_upper
from .base import Floor

#: The share of the multipliers' floor that is given up to keep the primal one large.
_PRIMAL_SHARE = 0.25
#: One field's floor is cut to this many times the other's, since more would only add rounding.
_WIDEST_RATIO = 1e4


class Constants(NamedTuple):
    """What the blocks give on n polytopes with v vertices.

    Attributes:
        alpha: `(n, v)`, below Herm(K).
        gamma: `(n,)`, with Herm(K⁻¹) ⪰ 1/`gamma`. It is 1 where K is not known to be coercive.
        schur: `(n, v)`, below C + BBᴴ/`gamma` away from V.
        shortfall: `(n,)`, how far below zero C can be.
    """

    alpha: Array
    gamma: Array
    schur: Array
    shortfall: Array


class BrezziFloor(Floor):
    """It uses all Schur patches whose box is complete."""

    _last: tuple[bytes, tuple[Array, Array]] | None = None

    @property
    def saddle(self) -> Saddle:
        """The ledgers of the blocks."""
        assert self.ledger.saddle is not None
        return self.ledger.saddle

    def sources(self) -> Hashable:
        return len(self.saddle.order), self.saddle.modes.width, bool(self.saddle.primal.integrands)

    @cached_property
    def primal(self) -> PrimalBlock:
        """The bounds on K."""
        return PrimalBlock(self.saddle)

    @cached_property
    def patches(self) -> list[SchurPatch]:
        """All Schur patches, ready or not."""
        return [SchurPatch(self.saddle, i) for i in range(FIRST_PATCH, len(self.saddle.parts))]

    @cached_property
    def space(self) -> Reduction:
        """The operator on W."""
        return Reduction(self.saddle.modes, self.ledger.noise)

    @cached_property
    def _ready(self) -> list[SchurPatch]:
        return [patch for patch in self.patches if patch.floor.is_ready]

    @property
    def is_ready(self) -> bool:
        return bool(self._ready)

    def ceiling(self, theta: Array, among: Any = slice(None)) -> Array:
        return least_upper(np.atleast_2d(theta), self.ledger.factors[among], self.ledger.noise)

    def at(self, theta: Array) -> Array:
        return self.both(theta)[0]

    def over(self, vertices: Array, slack: Array) -> Array:
        return self.both_over(vertices, slack)[0]

    def both(self, theta: Array) -> tuple[Array, Array]:
        """The floor and its upper bound at `(n, D)` coordinates. The last answer is kept."""
        if self._last is None or self._last[0] != theta.tobytes():
            lower, upper = self.both_over(theta[:, None], 0 * theta)
            self._last = theta.tobytes(), (lower[:, 0], upper[:, 0])
        return self._last[1]

    def both_over(self, vertices: Array, slack: Array) -> tuple[Array, Array]:
        """Concave lower and convex upper bounds at the vertices of polytopes."""
        space = self.space
        lower, upper = np.full((2, *vertices.shape[:-1]), np.inf) * [[[-1]], [[1]]]
        if not len(vertices):
            return lower, upper
        errors = space.allowance(vertices, slack[:, None]) + abs(vertices) @ self.ledger.noise
        floors = self.field_floors(self.constants(vertices, slack)) - errors[..., None]
        if not space.depth:
            return floors.min(axis=-1), upper
        rows = np.flatnonzero((floors > 0).all(axis=(1, 2)))
        for part in chunks(len(rows), vertices.shape[1] * space.width**2, 2**17):
            own = rows[part]
            lower[own], upper[own] = self._bounds(vertices[own], floors[own])
        return lower - errors, np.maximum(upper, 0.0) + errors

    def constants(self, vertices: Array, slack: Array) -> Constants:
        """The bounds on the blocks."""
        alpha, nu = self.primal.alpha(vertices, slack), self.primal.nu(vertices, slack)
        least = alpha.min(axis=1)
        gamma = self.primal.gamma(vertices, slack) + nu**2 / np.where(least > 0, least, 1.0)
        is_known = (least > 0) & (gamma > 0) & (gamma < np.inf)
        gamma = np.where(is_known, gamma * (1 + 8 * EPS), 1.0)
        schur, shortfall = np.full_like(alpha, -np.inf), np.full_like(gamma, np.inf)
        for patch in self._ready:
            shortfall = np.minimum(shortfall, patch.shortfall(vertices, slack))
            for values in patch.least(vertices, slack, gamma):
                schur = higher(schur, values)
        schur = np.where(is_known[:, None], schur / gamma[:, None], -np.inf)
        return Constants(alpha, gamma, schur, shortfall)

    def field_floors(self, known: Constants) -> Array:
        """`(n, v, 2)`, the floors of the primal unknowns and of the multipliers; or zeros."""
        is_known = ((known.schur > 0).all(axis=1) & (known.alpha > 0).all(axis=1))[:, None]
        alpha, schur = (np.where(is_known, x, 1.0) for x in (known.alpha, known.schur))
        gamma, shortfall = known.gamma[:, None], np.where(is_known, known.shortfall[:, None], 0.0)
        least = schur.min(axis=1, keepdims=True)
        if self.saddle.roles.skew.any():
            share = least / (alpha.min(axis=1, keepdims=True) + least)
            share = np.clip(share, _PRIMAL_SHARE, 1 - 1 / _WIDEST_RATIO)
            kept = 1 - shortfall / ((1 - share) * least)
            primal = kept * share * alpha.min(axis=1, keepdims=True) + 0 * alpha
            multipliers = kept * (1 - share) * schur
        else:
            primal = np.minimum(alpha, np.maximum(_PRIMAL_SHARE * gamma, least))
            multipliers = schur * gamma / (gamma + primal.max(axis=1, keepdims=True)) - shortfall
        floors = np.stack([primal, multipliers], axis=-1) * (1 - 16 * EPS)
        highest = _WIDEST_RATIO * floors.min(axis=(1, 2), keepdims=True)
        return np.where(is_known[..., None] & (highest > 0), np.minimum(floors, highest), 0.0)

    def gains(self, theta: Array) -> Array:
        """`(n, 2, 2)` bounds on the blocks of A⁻¹: primal first, and infinite where unknown."""
        known, space = self.constants(theta[:, None], 0 * theta), self.space
        errors = space.allowance(theta) + abs(theta) @ self.ledger.noise
        floors = self.field_floors(known)[:, 0] - errors[:, None]
        gains, rows = np.full((len(theta), 2, 2), np.inf), np.flatnonzero((floors > 0).all(axis=1))
        # σ lies below the singular values of the Schur complement C + BK⁻¹Bᴴ.
        sigma = known.schur[:, 0].copy()
        for part in chunks(len(rows) if space.depth else 0, space.width**2, 2**17):
            sigma[rows[part]] = self.arrow(theta[rows[part]], floors[rows[part]]).schur_bound()
        # The formula needs C ⪰ 0, so what C lacks counts as an error of A, as rounding does.
        errors = 2 * errors + known.shortfall
        least = np.column_stack([known.alpha[:, 0], sigma])[rows] - errors[rows, None]
        roots = np.where(least > 0, least, np.nan) ** -0.5 * (1 + 4 * EPS)
        kept = 1 - errors[rows] * (roots**2).sum(axis=1)
        products = (
            roots[:, :, None] * roots[:, None] / np.where(kept > 0, kept, np.nan)[:, None, None]
        )
        gains[rows] = np.where(np.isnan(products), np.inf, products)
        return gains

    def arrow(self, theta: Array, floors: Array) -> Arrow:
        """The small matrices at some points, with the extensions that are best there."""
        at = self.space.at(theta)
        return Arrow(self.space, at, floors, *extensions(self.space, at, floors))

    def _bounds(self, vertices: Array, floors: Array) -> list[Array]:
        if vertices.shape[1] == 1:
            arrow = self.arrow(vertices, floors)
            return [arrow.bound(side) for side in (LOWER, UPPER)]
        # On a polytope, all that can be chosen is chosen at its centre.
        space, typical = self.space, floors.mean(axis=1, keepdims=True)
        frozen = extensions(space, at := space.at(vertices.mean(axis=1, keepdims=True)), typical)
        centre = Arrow(space, at, typical, *frozen)
        psi, phi = (np.broadcast_to(x, (*floors.shape[:2], *x.shape[2:])) for x in frozen)
        arrow = Arrow(space, space.at(vertices), floors, psi, phi)
        return [arrow.bound(side, centre.turn(side)) for side in (LOWER, UPPER)]
