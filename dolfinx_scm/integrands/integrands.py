"""The integrands of an operator's terms, as the pointwise floor needs them.

On each piece of the domain, term q is ∫ jᴴC_q j and ‖u‖²_X is ∫ jᴴD j, where j holds u and its
derivatives. Each piece is split into the smallest blocks that all these matrices share.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..support.archive import Archive, require
from ..support.arrays import EPS, Array, adjoint

#: From this many terms on, the pointwise floor is used from the start, in place of a box.
MANY_TERMS = 6


@dataclass(frozen=True, eq=False)
class Spread:
    """How far coefficients that vary in space can be from the means of their blocks.

    At θ, the error is below Σ_m |`shares`[m]·θ| Σ_a `errors`[m, a] |j_a|² at every point.

    Attributes:
        weights: For each entry of j, a w_a with Σ w_a |j_a|² ≤ jᴴDj.
        sizes: The size of the integral of each |j_a|², as that of a misfit.
    """

    errors: Array
    shares: Array
    weights: Array
    sizes: Array

    def in_norm(self, condition: float) -> Array:
        """Rows S for which the error is at most Σ |Sθ| in units of X."""
        is_local = self.weights * condition * self.sizes > 1
        local = self.errors[:, is_local] / self.weights[is_local]
        rest = self.errors[:, ~is_local] @ (condition * self.sizes[~is_local])
        return np.asarray((local.max(axis=1, initial=0.0) + rest)[:, None] * self.shares * 1.001)


@dataclass(frozen=True, eq=False)
class Integrands:
    """For Q terms, or D real coordinates, and last for X.

    Attributes:
        blocks: For each size m that occurs, a `(B, Q + 1, m, m)` array.
        read: Flags for the terms that the blocks stand for. The others are zero in them.
        misfits: How far each term may be from what its blocks stand for.
        spread: If coefficients vary in space; in coordinates, it is what `Spread.in_norm` gives.
    """

    blocks: Sequence[Array]
    read: Array
    misfits: Array
    spread: Any = None

    @staticmethod
    def of(
        blocks: Iterable[Array], read: Array, misfits: Array, spread: Spread | None = None
    ) -> "Integrands":
        """From `(Q + 1, m, m)` blocks, of which equal ones are kept once."""
        by_size: dict[int, dict[bytes, Array]] = {}
        for block in blocks:
            by_size.setdefault(block.shape[-1], {})[block.tobytes()] = block
        return Integrands(
            [np.array([*x.values()]) for x in by_size.values()], read, misfits, spread
        )

    def in_coordinates(self, split: Array, condition: float) -> "Integrands":
        """The Hermitian parts for a ledger's coordinates, with misfits in units of X."""
        count = len(self.read) - 1
        terms = np.concatenate([np.arange(count), split, [count]]).astype(int)
        phases = np.concatenate([np.ones(count), np.full(len(split), 1j), [1]])[:, None, None]
        blocks = [(x + adjoint(x)) / 2 for x in (phases * y[:, terms] for y in self.blocks)]
        blocks = [x if x.imag.any() else x.real.copy() for x in blocks]
        spread = self.spread and self.spread.in_norm(condition)[:, terms[:-1]] * phases[:-1, 0, 0]
        spread = spread if spread is None or spread.imag.any() else spread.real.copy()
        return Integrands(blocks, self.read[terms], condition * self.misfits[terms], spread)

    def missed(self, theta: Array, slack: Array | None = None) -> Any:
        """What the blocks can miss of varying coefficients, at coordinates within `slack` of θ."""
        if self.spread is None:
            return 0.0
        slack = (len(self.read) * EPS) * abs(theta) + (0.0 if slack is None else slack)
        return abs(theta @ self.spread.T).sum(axis=-1) + slack @ abs(self.spread).sum(axis=0)

    def pack(self) -> dict[str, Array]:
        """The arrays of a file."""
        blocks = {f"integrand_blocks_{i}": x for i, x in enumerate(self.blocks)}
        blocks |= {} if self.spread is None else {"integrand_spread": self.spread}
        return blocks | {
            "integrand_read": self.read.astype(np.int64),
            "integrand_misfits": self.misfits,
        }

    @staticmethod
    def unpack(file: Archive, size: int) -> "Integrands | None":
        """Read and check what `pack` wrote, if the file has it."""
        if "integrand_read" not in file.arrays:
            return None
        count = sum(name.startswith("integrand_blocks_") for name in file.arrays)
        blocks = [
            file.array(f"integrand_blocks_{i}", "fc", None, size + 1, None, None)
            for i in range(count)
        ]
        fit = all(x.size and np.array_equal(x, adjoint(x)) for x in blocks)
        misfits = file.array("integrand_misfits", "f", size + 1)
        require(blocks and fit and (misfits >= 0).all(), "its integrands")
        has_spread = "integrand_spread" in file.arrays
        spread = file.array("integrand_spread", "fc", None, size) if has_spread else None
        return Integrands(blocks, file.array("integrand_read", "i", size + 1) != 0, misfits, spread)
