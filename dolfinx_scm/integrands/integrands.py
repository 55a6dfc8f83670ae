"""The integrands in θ's real coordinates, as bounds use them and files hold them.

`TermIntegrands.in_coordinates` makes them from what was read from the forms.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..support.archive import Archive, require
from ..support.arrays import EPS, Array, adjoint

#: From this many terms on, the pointwise floor is used from the start, in place of a box.
MANY_TERMS = 6


@dataclass(frozen=True, eq=False)
class Integrands:
    """The Hermitian integrands of the D real coordinates of θ, and last that of X.

    Attributes:
        blocks: For each size m that occurs, a `(B, D + 1, m, m)` array of B blocks.
        read: Flags for the coordinates that the blocks stand for. The others are zero in them.
        misfits: How far each coordinate's matrix may be from what its blocks stand for, in units
            of X.
        spread: If coefficients vary in space, rows S for which the blocks miss at most Σ |Sθ| of
            them, in units of X.
    """

    blocks: Sequence[Array]
    read: Array
    misfits: Array
    spread: Array | None = None

    def missed(self, theta: Array, slack: Array | None = None) -> Array | float:
        """What the blocks can miss of varying coefficients, at coordinates within `slack` of θ."""
        if self.spread is None:
            return 0.0
        slack = (len(self.read) * EPS) * abs(theta) + (0.0 if slack is None else slack)
        missed: Array = abs(theta @ self.spread.T).sum(axis=-1)
        return missed + slack @ abs(self.spread).sum(axis=0)

    def pack(self) -> dict[str, Array]:
        """The arrays that hold the integrands in a file."""
        arrays = {f"integrand_blocks_{i}": stack for i, stack in enumerate(self.blocks)}
        if self.spread is not None:
            arrays["integrand_spread"] = self.spread
        arrays["integrand_read"] = self.read.astype(np.int64)
        arrays["integrand_misfits"] = self.misfits
        return arrays

    @staticmethod
    def unpack(file: Archive, size: int) -> "Integrands | None":
        """Read and check what `pack` wrote for `size` coordinates, if the file has it."""
        if "integrand_read" not in file.arrays:
            return None
        count = sum(name.startswith("integrand_blocks_") for name in file.arrays)
        blocks = [
            file.array(f"integrand_blocks_{i}", "fc", None, size + 1, None, None)
            for i in range(count)
        ]
        are_hermitian = all(
            stack.size and np.array_equal(stack, adjoint(stack)) for stack in blocks
        )
        misfits = file.array("integrand_misfits", "f", size + 1)
        require(blocks and are_hermitian and (misfits >= 0).all(), "its integrands")
        spread = None
        if "integrand_spread" in file.arrays:
            spread = file.array("integrand_spread", "fc", None, size)
        read = file.array("integrand_read", "i", size + 1) != 0
        return Integrands(blocks, read, misfits, spread)
