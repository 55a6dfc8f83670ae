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
_ATTAINABLE_SHARE = 0.9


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
    #: The last argument of `both`, and its answer.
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
        """The operator on the small space W."""
        return Reduction(self.blocks.modes, self.ledger.noise, self._is_hermitian)

    @cached_property
    def _is_hermitian(self) -> bool:
        return not self.blocks.roles.skew.any()

    @cached_property
    def _ready_patches(self) -> list[SchurPatch]:
        return [patch for patch in self.patches if patch.floor.is_ready]

    @property
    def is_ready(self) -> bool:
        return bool(self._ready_patches)

    def expect(self, typical: Array) -> None:
        if self.primal.patch.is_ready:
            self.primal.patch.expect(np.vstack([typical, -typical]))
        vertices = typical[:, None]
        slack = 0 * typical
        gammas = self.gammas(vertices, slack, self.primal.alpha(vertices, slack))[1:]
        finite_gammas = np.where(gammas < np.inf, gammas, 1.0)
        for patch, gamma in zip(self.patches, finite_gammas, strict=True):
            if patch.floor.is_ready:
                costs = patch.costs(typical, patch.multiples(typical), gamma)
                patch.floor.expect(costs.reshape(-1, costs.shape[-1]))

    def at(self, theta: Array) -> Array:
        return self.both(theta)[0]

    def over(self, vertices: Array, slack: Array) -> Array:
        return self.both_over(vertices, slack)[0]

    def both(self, theta: Array) -> tuple[Array, Array]:
        """A lower and an upper bound on β at `(n, D)` coordinates. The last answer is kept."""
        if self._last is None or self._last[0] != theta.tobytes():
            lower, upper = self.both_over(theta[:, None], 0 * theta)
            self._last = theta.tobytes(), (lower[:, 0], upper[:, 0])
        return self._last[1]

    def both_over(self, vertices: Array, slack: Array) -> tuple[Array, Array]:
        """Concave lower and convex upper bounds on β, at the `(n, v, D)` vertices of polytopes."""
        space = self.space
        lower = np.full(vertices.shape[:-1], -np.inf)
        upper = np.full(vertices.shape[:-1], np.inf)
        if not len(vertices):
            return lower, upper
        errors = space.allowance(vertices, slack[:, None]) + abs(vertices) @ self.ledger.noise
        constants = self.constants(vertices, slack)
        floors = self.field_floors(constants) - errors[..., None]
        alpha = constants.alpha - errors
        if not space.depth:  # No multiplier is set aside, so the floors hold for all unknowns.
            return np.minimum(alpha, floors.min(axis=-1)), upper
        usable = np.flatnonzero((floors > 0).all(axis=(1, 2)) & (alpha > 0).all(axis=1))
        for part in chunks(len(usable), vertices.shape[1] * space.width**2, 2**17):
            rows = usable[part]
            lower[rows], upper[rows] = self._arrow_bounds(vertices[rows], floors[rows], alpha[rows])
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
        for patch, patch_gammas in zip(self.patches, gammas[1:], strict=True):
            rows = np.flatnonzero(patch_gammas < np.inf)
            if not patch.floor.is_ready or not len(rows):
                continue
            new_gamma = patch_gammas[rows]
            new_schur = patch.least(vertices[rows], slack[rows], new_gamma) / new_gamma[:, None]
            is_better = self._worth(new_schur, new_gamma) > self._worth(schur[rows], gamma[rows])
            schur[rows[is_better]] = new_schur[is_better]
            gamma[rows[is_better]] = new_gamma[is_better]
        if self.is_ready:
            shortfall = self._ready_patches[0].shortfall(vertices, slack)
        return Constants(alpha, gamma, schur, shortfall)

    def gammas(self, vertices: Array, slack: Array, alpha: Array) -> Array:
        """`(n,)` numbers with Herm(K⁻¹) ⪰ M⁻¹/γ: for X, and then for the M of each patch."""
        least = alpha.min(axis=1)
        nu = self.primal.nu(vertices, slack)
        for_x = self.primal.gamma(vertices, slack)
        for_patches = [patch.gamma(vertices, slack) for patch in self.patches]
        gammas = np.minimum(for_x, [for_x, *for_patches])  # Each M is at least X.
        gammas = (gammas + nu**2 / np.where(least > 0, least, 1.0)) * (1 + 16 * EPS)
        return np.where((least > 0) & (gammas > 0), gammas, np.inf)

    def field_floors(self, constants: Constants) -> Array:
        """The floors η_u of the primal unknowns and η_p of the multipliers, away from V.

        The result has the shape `(n, v, 2)`. It is zero on a polytope where they are not positive.
        """
        is_valid = ((constants.schur > 0).all(axis=1) & (constants.alpha > 0).all(axis=1))[:, None]
        alpha = np.where(is_valid, constants.alpha, 1.0)
        schur = np.where(is_valid, constants.schur, 1.0)
        shortfall = np.where(is_valid, constants.shortfall[:, None], 0.0)
        least_schur = schur.min(axis=1, keepdims=True)
        if self._is_hermitian:
            # These are for the negative eigenvalues alone, so α is no limit. A larger primal floor
            # lowers the other, and a smaller one makes W larger.
            gamma = constants.gamma[:, None]
            primal = np.sqrt(least_schur * gamma) + 0 * alpha
            multipliers = schur * gamma / (gamma + primal) - shortfall
        else:
            least_alpha = alpha.min(axis=1, keepdims=True)
            kappa = least_schur / (least_alpha + least_schur)
            kappa = np.clip(kappa, _PRIMAL_SHARE, 1 - 1 / _WIDEST_RATIO)
            kept = 1 - shortfall / ((1 - kappa) * least_schur)
            primal = kept * kappa * least_alpha + 0 * alpha
            multipliers = kept * (1 - kappa) * schur
        floors = np.stack([primal, multipliers], axis=-1) * (1 - 16 * EPS)
        highest = _WIDEST_RATIO * floors.min(axis=(1, 2), keepdims=True)
        return np.where(is_valid[..., None] & (highest > 0), np.minimum(floors, highest), 0.0)

    def gains(self, theta: Array) -> Array:
        """`(n, 2, 2)` bounds on the blocks of A⁻¹: primal first, and infinite where unknown."""
        constants = self.constants(theta[:, None], 0 * theta)
        space = self.space
        errors = space.allowance(theta) + abs(theta) @ self.ledger.noise
        floors = self.field_floors(constants)[:, 0] - errors[:, None]
        usable = np.flatnonzero((floors > 0).all(axis=1))

        # σ lies below the singular values of the Schur complement C + BK⁻¹Bᴴ.
        sigma = constants.schur[:, 0].copy()
        if space.depth:
            for part in chunks(len(usable), space.width**2, 2**17):
                rows = usable[part]
                sigma[rows] = self.arrow(theta[rows], floors[rows]).schur_bound(floors[rows])

        # The formula needs C ⪰ 0, so what C lacks counts as an error of A, as rounding does.
        errors = 2 * errors + constants.shortfall
        if self.blocks.roles.penalty.any():
            for part in chunks(len(usable), space.width**2):
                rows = usable[part]
                errors[rows] += space.shortfall(theta[rows])

        gains = np.full((len(theta), 2, 2), np.inf)
        gains[usable] = _gains(constants.alpha[usable, 0], sigma[usable], errors[usable])
        return gains

    def arrow(self, theta: Array, floors: Array) -> Arrow:
        """The arrow matrices at some points, each with the extensions that are best there."""
        at = self.space.at(theta)
        return Arrow(at, extensions(at, floors))

    def _worth(self, schur: Array, gamma: Array) -> Array:
        """A number that rises with the multipliers' floor that a patch gives."""
        least = schur.min(axis=1)
        if not self._is_hermitian:
            return np.asarray(least)
        return np.asarray(least / (1 + np.sqrt(np.maximum(least, 0.0) / gamma)))

    def _arrow_bounds(self, vertices: Array, floors: Array, alpha: Array) -> tuple[Array, Array]:
        """The arrow matrix's lower and upper bound, on polytopes whose floors are positive."""
        floors_for_upper = floors
        if self._is_hermitian:  # A is at least α on the primal unknowns, which hold no multiplier.
            high = 16 * floors[..., 1].max(axis=1, keepdims=True)  # So any such floor holds.
            floors_for_upper = np.stack(np.broadcast_arrays(alpha, high), axis=-1)

        # On a polytope, all that can be chosen is chosen at its centre.
        num_vertices = vertices.shape[1]
        at_centres = self.space.at(_mean_over_vertices(vertices))
        at_vertices = at_centres if num_vertices == 1 else self.space.at(vertices)
        mean_floors = _mean_over_vertices(floors)

        def bound(side: int, side_floors: Array, extended: Array, central: Arrow) -> Array:
            if num_vertices == 1:
                return central.bound(side, side_floors)
            arrow = Arrow(at_vertices, extended.repeat(num_vertices, axis=1))
            turn = central.turn(side, _mean_over_vertices(side_floors))
            return arrow.bound(side, side_floors, turn)

        extended = extensions(at_centres, mean_floors)
        central = Arrow(at_centres, extended)
        upper = bound(UPPER, floors_for_upper, extended, central)
        if not self._is_hermitian:
            # These floors are often barely above β, and Θ must then suit that eigenvalue.
            attainable = _ATTAINABLE_SHARE * mean_floors.min(axis=-1)
            shift = np.minimum(central.bound(UPPER, mean_floors), attainable)
            extended = extensions(at_centres, mean_floors, shift)
            central = Arrow(at_centres, extended)
        return bound(LOWER, floors, extended, central), upper


def _gains(alpha: Array, sigma: Array, errors: Array) -> Array:
    """The matrices [[1/α, 1/√(ασ)], [1/√(ασ), 1/σ]], enlarged for these `(n,)` errors of A."""
    least = np.column_stack([alpha, sigma]) - errors[:, None]
    roots = np.where(least > 0, least, np.nan) ** -0.5 * (1 + 4 * EPS)
    kept = 1 - errors * (roots**2).sum(axis=1)
    kept = np.where(kept > 0, kept, np.nan)
    gains = roots[:, :, None] * roots[:, None] / kept[:, None, None]
    return np.where(np.isnan(gains), np.inf, gains)


def _mean_over_vertices(values: Array) -> Array:
    """The mean of `(n, v, ...)` values over each polytope's vertices, as `(n, 1, ...)`."""
    return values if values.shape[1] == 1 else values.mean(axis=1, keepdims=True)
