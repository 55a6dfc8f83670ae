"""Which test field each field took in a run, and its form in a file."""

from dataclasses import dataclass

import numpy as np

from ..support.archive import Archive, require
from ..support.arrays import Array


@dataclass(frozen=True, eq=False)
class Pairing:
    """Field i has the rows of field `tests`[i], times `signs`[i].

    Attributes:
        fingerprint: That of the paired operator, which tells whether the fields are still the same.
    """

    tests: Array
    signs: Array
    fingerprint: Array

    def pack(self) -> dict[str, Array]:
        """The arrays of a file."""
        table = np.column_stack([self.tests, self.signs]).astype(np.int64)
        return {"pairing": table, "pairing_fingerprint": self.fingerprint}

    @staticmethod
    def unpack(file: Archive) -> "Pairing | None":
        """Read and check what `pack` wrote, if the file has it."""
        if "pairing" not in file.arrays:
            return None
        tests, signs = file.array("pairing", "i", None, 2).T
        is_permutation = len(tests) and np.array_equal(np.sort(tests), np.arange(len(tests)))
        require(is_permutation and (abs(signs) == 1).all(), "array pairing")
        return Pairing(tests, signs, file.array("pairing_fingerprint", "f", None, None))
