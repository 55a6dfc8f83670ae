"""The integrands of an operator's terms, as they are read from the forms.

On each piece of the domain, term q is ∫ jᴴC_q j and ‖u‖²_X is ∫ jᴴD j, where j holds u and its
derivatives. Each piece is split into the smallest blocks that all these matrices share.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array, adjoint
from .integrands import Integrands


@dataclass(frozen=True, eq=False)
class Spread:
    """How far coefficients that vary in space can be from the means of their blocks.

    At θ, the error is below Σ_m |`shares`[m]·θ| Σ_a `errors`[m, a] |j_a|² at every point.

    Attributes:
        weights: For each entry of j, a w_a with Σ w_a |j_a|² ≤ jᴴDj.
        sizes: The size of the integral of each |j_a|², measured as a misfit is.
    """

    errors: Array
    shares: Array
    weights: Array
    sizes: Array

    def in_norm(self, condition: float) -> Array:
        """Rows S for which the error is at most Σ |Sθ| in units of X, whose condition is given."""
        # Each |j_a|² is bounded point by point or as an integral, whichever gives less.
        is_local = self.weights * condition * self.sizes > 1
        local = self.errors[:, is_local] / self.weights[is_local]
        integral = self.errors[:, ~is_local] @ (condition * self.sizes[~is_local])
        errors = local.max(axis=1, initial=0.0) + integral
        return np.asarray(errors[:, None] * self.shares * 1.001)


@dataclass(frozen=True, eq=False)
class TermIntegrands:
    """The integrands of the Q terms, and last that of X. They need not be Hermitian.

    Attributes:
        blocks: For each size m that occurs, a `(B, Q + 1, m, m)` array of B blocks.
        read: Flags for the terms that the blocks stand for. The others are zero in them.
        misfits: How far each term may be from what its blocks stand for, at the scale that gives X
            a unit diagonal.
        spread: What the blocks miss of coefficients that vary in space, if there are any.
    """

    blocks: Sequence[Array]
    read: Array
    misfits: Array
    spread: Spread | None = None

    @staticmethod
    def of(
        blocks: Iterable[Array], read: Array, misfits: Array, spread: Spread | None = None
    ) -> "TermIntegrands":
        """Sort `(Q + 1, m, m)` blocks by their size, and keep equal ones only once."""
        by_size: dict[int, dict[bytes, Array]] = {}
        for block in blocks:
            by_size.setdefault(block.shape[-1], {})[block.tobytes()] = block
        stacks = [np.array(list(distinct.values())) for distinct in by_size.values()]
        return TermIntegrands(stacks, read, misfits, spread)

    def in_coordinates(self, split: Array, condition: float) -> Integrands:
        """The Hermitian parts that belong to θ's real coordinates, with errors in units of X.

        Args:
            split: The terms whose θ is complex. Their imaginary parts are further coordinates.
            condition: The condition number of X, scaled to a unit diagonal.
        """
        num_terms = len(self.read) - 1
        terms = np.concatenate([np.arange(num_terms), split, [num_terms]]).astype(int)
        phases = np.concatenate([np.ones(num_terms), np.full(len(split), 1j), [1]])
        blocks = []
        for stack in self.blocks:
            phased = phases[:, None, None] * stack[:, terms]
            blocks.append(_real_if_possible((phased + adjoint(phased)) / 2))
        spread = None
        if self.spread is not None:
            spread = _real_if_possible(self.spread.in_norm(condition)[:, terms[:-1]] * phases[:-1])
        return Integrands(blocks, self.read[terms], condition * self.misfits[terms], spread)


def _real_if_possible(array: Array) -> Array:
    return array if array.imag.any() else array.real.copy()
