"""The floor of a saddle point whose K is coercive, from bounds on its blocks.

The blocks give each field a floor away from the weak multipliers V. The arrow matrix then accounts
for V, and gives an upper bound as well. This folder's `__init__.py` has the proofs.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...support.arrays import EPS, Array, chunks
from .arrow import LOWER, UPPER, Arrow, extensions
from .block_floor import BlockFloor
from .block_ledgers import FIRST_PATCH
from .primal_block import PrimalBlock
from .reduction import Reduction
from .schur_patch import SchurPatch

#: Where K is not Hermitian, the primal floor gets at least this share of α.
_PRIMAL_SHARE = 0.25
#: One field's floor is cut to this many times the other's, since more would only add rounding.
_WIDEST_RATIO = 1e4
#: The arrow matrix can give about this share of the lesser floor.
_NEARLY = 0.9


class Constants(NamedTuple):
    """What the blocks give on n polytopes with v vertices.

    Attributes:
        alpha: `(n, v)`, below Herm(K).
        gamma: `(n,)`, with Herm(K⁻¹) ⪰ M⁻¹/`gamma` for the norm M ⪰ X of the best Schur patch.
        schur: `(n, v)`, below C + BM⁻¹Bᴴ/`gamma` away from V.
        shortfall: `(n,)`, how far below zero C can be.
    """

    alpha: Array
    gamma: Array
    schur: Array
    shortfall: Array


class BrezziFloor(BlockFloor):
    """The floor from the bounds on K, and from all Schur patches whose box is complete."""

    name = "brezzi"
    description = "the Brezzi floor"
    _last: tuple[bytes, tuple[Array, Array]] | None = None

    def sources(self) -> Hashable:
        return len(self.blocks.order), self.blocks.modes.width

    @cached_property
    def primal(self) -> PrimalBlock:
        """The bounds on K."""
        return PrimalBlock(self.blocks)

    @cached_property
    def patches(self) -> list[SchurPatch]:
        """All Schur patches, ready or not."""
        return [SchurPatch(self.blocks, i) for i in range(FIRST_PATCH, len(self.blocks.parts))]

    @cached_property
    def space(self) -> Reduction:
        """The operator on W."""
        return Reduction(self.blocks.modes, self.ledger.noise, self._is_hermitian)

    @cached_property
    def _is_hermitian(self) -> bool:
        return not self.blocks.roles.skew.any()

    @cached_property
    def _ready(self) -> list[SchurPatch]:
        return [patch for patch in self.patches if patch.floor.is_ready]

    @property
    def is_ready(self) -> bool:
        return bool(self._ready)

    def expect(self, typical: Array) -> None:
        if self.primal.patch.is_ready:
            self.primal.patch.expect(np.vstack([typical, -typical]))
        at = typical[:, None], 0 * typical
        gammas = self.gammas(*at, self.primal.alpha(*at))[1:]
        for patch, gamma in zip(self.patches, np.where(gammas < np.inf, gammas, 1.0), strict=True):
            if patch.floor.is_ready:
                costs = patch.costs(typical, patch.multiples(typical), gamma)
                patch.floor.expect(costs.reshape(-1, costs.shape[-1]))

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
        known = self.constants(vertices, slack)
        floors = self.field_floors(known) - errors[..., None]
        alpha = known.alpha - errors
        if not space.depth:
            return np.minimum(alpha, floors.min(axis=-1)), upper
        rows = np.flatnonzero((floors > 0).all(axis=(1, 2)) & (alpha > 0).all(axis=1))
        for part in chunks(len(rows), vertices.shape[1] * space.width**2, 2**17):
            own = rows[part]
            lower[own], upper[own] = self._bounds(vertices[own], floors[own], alpha[own])
        if self._is_hermitian:  # Both bound one eigenvalue, which might have the other sign.
            upper = np.maximum(upper, -lower)
        return np.minimum(lower, alpha) - errors, np.maximum(upper, 0.0) + errors

    def constants(self, vertices: Array, slack: Array) -> Constants:
        """The bounds on the blocks, by the patch that is best on each polytope."""
        alpha = self.primal.alpha(vertices, slack)
        gammas = self.gammas(vertices, slack, alpha)
        gamma = np.ones(len(alpha))
        schur = np.full_like(alpha, -np.inf)
        shortfall = np.full(len(alpha), np.inf)
        for patch, own in zip(self.patches, gammas[1:], strict=True):
            if patch.floor.is_ready and len(rows := np.flatnonzero(own < np.inf)):
                values = patch.least(vertices[rows], slack[rows], own[rows]) / own[rows, None]
                better = self._worth(values, own[rows]) > self._worth(schur[rows], gamma[rows])
                schur[rows[better]] = values[better]
                gamma[rows[better]] = own[rows[better]]
        if self.is_ready:
            shortfall = self._ready[0].shortfall(vertices, slack)
        return Constants(alpha, gamma, schur, shortfall)

    def gammas(self, vertices: Array, slack: Array, alpha: Array) -> Array:
        """`(n,)` numbers with Herm(K⁻¹) ⪰ M⁻¹/γ: for X, and then for the M of each patch."""
        least = alpha.min(axis=1)
        nu = self.primal.nu(vertices, slack)
        plain = self.primal.gamma(vertices, slack)
        gammas = np.minimum(plain, [plain, *(x.gamma(vertices, slack) for x in self.patches)])
        gammas = (gammas + nu**2 / np.where(least > 0, least, 1.0)) * (1 + 16 * EPS)
        return np.where((least > 0) & (gammas > 0), gammas, np.inf)

    def field_floors(self, known: Constants) -> Array:
        """`(n, v, 2)`, the floors of the primal unknowns and of the multipliers; or zeros."""
        is_known = ((known.schur > 0).all(axis=1) & (known.alpha > 0).all(axis=1))[:, None]
        alpha, schur = (np.where(is_known, x, 1.0) for x in (known.alpha, known.schur))
        gamma = known.gamma[:, None]
        shortfall = np.where(is_known, known.shortfall[:, None], 0.0)
        least = schur.min(axis=1, keepdims=True)
        if not self._is_hermitian:
            share = least / (alpha.min(axis=1, keepdims=True) + least)
            share = np.clip(share, _PRIMAL_SHARE, 1 - 1 / _WIDEST_RATIO)
            kept = 1 - shortfall / ((1 - share) * least)
            primal = kept * share * alpha.min(axis=1, keepdims=True) + 0 * alpha
            multipliers = kept * (1 - share) * schur
        else:
            # These are for the negative eigenvalues alone, so α is no limit. A larger primal floor
            # lowers the other, and a smaller one makes W larger.
            primal = np.sqrt(least * gamma) + 0 * alpha
            multipliers = schur * gamma / (gamma + primal) - shortfall
        floors = np.stack([primal, multipliers], axis=-1) * (1 - 16 * EPS)
        highest = _WIDEST_RATIO * floors.min(axis=(1, 2), keepdims=True)
        return np.where(is_known[..., None] & (highest > 0), np.minimum(floors, highest), 0.0)

    def gains(self, theta: Array) -> Array:
        """`(n, 2, 2)` bounds on the blocks of A⁻¹: primal first, and infinite where unknown."""
        known = self.constants(theta[:, None], 0 * theta)
        space = self.space
        errors = space.allowance(theta) + abs(theta) @ self.ledger.noise
        floors = self.field_floors(known)[:, 0] - errors[:, None]
        gains = np.full((len(theta), 2, 2), np.inf)
        rows = np.flatnonzero((floors > 0).all(axis=1))
        # σ lies below the singular values of the Schur complement C + BK⁻¹Bᴴ.
        sigma = known.schur[:, 0].copy()
        for part in chunks(len(rows) if space.depth else 0, space.width**2, 2**17):
            own = rows[part]
            sigma[own] = self.arrow(theta[own], floors[own]).schur_bound(floors[own])
        # The formula needs C ⪰ 0, so what C lacks counts as an error of A, as rounding does.
        errors = 2 * errors + known.shortfall
        for part in chunks(len(rows) if self.blocks.roles.penalty.any() else 0, space.width**2):
            errors[rows[part]] += space.shortfall(theta[rows[part]])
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
        return Arrow(at, extensions(at, floors))

    def _worth(self, schur: Array, gamma: Array) -> Array:
        """A number that rises with the multipliers' floor that a patch gives."""
        least = schur.min(axis=1)
        return least / (1 + np.sqrt(np.maximum(least, 0.0) / gamma) * self._is_hermitian)

    def _bounds(self, vertices: Array, floors: Array, alpha: Array) -> list[Array]:
        sides = {LOWER: floors, UPPER: floors}
        if self._is_hermitian:  # A is at least α on the primal unknowns, which hold no multiplier.
            ample = 16 * floors[..., 1].max(axis=1, keepdims=True)  # So any such floor holds.
            sides[UPPER] = np.stack(np.broadcast_arrays(alpha, ample), axis=-1)
        # On a polytope, all that can be chosen is chosen at its centre.
        at = self.space.at(_mean(vertices))
        typical = _mean(floors)
        everywhere = at if vertices.shape[1] == 1 else self.space.at(vertices)
        extended = extensions(at, typical)
        centre = Arrow(at, extended)
        bounds = []
        for side in (UPPER, LOWER):
            if side == LOWER and not self._is_hermitian:
                # These floors are often barely above β, and Θ must then suit that eigenvalue.
                shift = np.minimum(centre.bound(UPPER, typical), _NEARLY * typical.min(axis=-1))
                extended = extensions(at, typical, shift)
                centre = Arrow(at, extended)
            if everywhere is at:
                bounds.append(centre.bound(side, sides[side]))
            else:
                arrow = Arrow(everywhere, extended.repeat(vertices.shape[1], axis=1))
                bounds.append(arrow.bound(side, sides[side], centre.turn(side, _mean(sides[side]))))
        return bounds[::-1]


def _mean(values: Array) -> Array:
    return values if values.shape[1] == 1 else values.mean(axis=1, keepdims=True)
