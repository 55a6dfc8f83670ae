"""The integrands of an operator's terms, as the pointwise floor needs them.

On each piece of the domain, term q is ∫ jᴴC_q j and ‖u‖²_X is ∫ jᴴD j, where j holds u and its
derivatives. Each piece is split into the smallest blocks that all these matrices share.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...support.archive import Archive, require
from ...support.arrays import Array, adjoint

#: From this many terms on, the pointwise floor is used from the start, in place of a box.
MANY_TERMS = 6


@dataclass(frozen=True, eq=False)
class Integrands:
    """For Q terms, or D real coordinates, and last for X.

    Attributes:
        blocks: For each size m that occurs, a `(B, Q + 1, m, m)` array.
        read: Flags for the terms that the blocks stand for. The others are zero in them.
        misfits: How far each term may be from what its blocks stand for.
    """

    blocks: Sequence[Array]
    read: Array
    misfits: Array

    @staticmethod
    def of(blocks: Iterable[Array], read: Array, misfits: Array) -> "Integrands":
        """From `(Q + 1, m, m)` blocks, of which equal ones are kept once."""
        by_size: dict[int, dict[bytes, Array]] = {}
        for block in blocks:
            by_size.setdefault(block.shape[-1], {})[block.tobytes()] = block
        return Integrands([np.array([*x.values()]) for x in by_size.values()], read, misfits)

    def in_coordinates(self, split: Array, condition: float) -> "Integrands":
        """The Hermitian parts for a ledger's coordinates, with misfits in units of X."""
        count = len(self.read) - 1
        terms = np.concatenate([np.arange(count), split, [count]]).astype(int)
        phases = np.concatenate([np.ones(count), np.full(len(split), 1j), [1]])[:, None, None]
        blocks = [(x + adjoint(x)) / 2 for x in (phases * y[:, terms] for y in self.blocks)]
        blocks = [x if x.imag.any() else x.real.copy() for x in blocks]
        return replace(
            self, blocks=blocks, read=self.read[terms], misfits=condition * self.misfits[terms]
        )

    def pack(self) -> dict[str, Array]:
        """The arrays of a file."""
        blocks = {f"integrand_blocks_{i}": x for i, x in enumerate(self.blocks)}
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
        return Integrands(blocks, file.array("integrand_read", "i", size + 1) != 0, misfits)
