"""LAPACK's work on Hermitian matrices, of which only the lower triangle is kept.

That halves the cost of a sum of them. NumPy has no such routines, nor a Cholesky factorisation
that tells which matrices of a batch have failed.
"""

from collections.abc import Sequence

import numpy as np

from ...support.arrays import Array


class Triangles:
    """LAPACK's routines for Hermitian matrices of one size and type, each packed into a row."""

    def __init__(self, size: int, dtype: np.dtype) -> None:
        from scipy.linalg import get_blas_funcs, get_lapack_funcs  # It is slow to import.

        self._size = size
        self._unpack, self._cholesky, self._solve = get_lapack_funcs(
            ("tpttr", "potrf", "posv"), dtype=dtype
        )
        self._product = get_blas_funcs("hemm" if dtype.kind == "c" else "symm", dtype=dtype)

    def pack(self, matrices: Array) -> Array:
        """The lower triangles of `(n, N, N)` matrices, column by column, as n rows."""
        columns, rows = np.triu_indices(self._size)
        return np.ascontiguousarray(matrices[:, rows, columns])

    def exceed(self, packed: Array, diagonals: Array) -> Array:
        """Flags for the matrices that have a Cholesky factor once their diagonal is taken off."""
        flags = np.empty(len(packed), bool)
        for row, matrix in enumerate(map(self._unpacked, packed)):
            matrix.ravel("K")[:: self._size + 1] -= diagonals[row]
            flags[row] = self._cholesky(matrix, lower=True, clean=False, overwrite_a=True)[1] == 0
        return flags

    def times(self, packed: Sequence[Array], columns: Array) -> Array:
        """Each matrix times its own `(N, r)` columns."""
        pairs = zip(map(self._unpacked, packed), columns, strict=True)
        return np.array([self._product(1.0, matrix, block, lower=True) for matrix, block in pairs])

    def solve(self, matrix: Array, columns: Array) -> tuple[Array, bool]:
        """The solution, and whether the full `matrix` was positive definite. Overwrites both."""
        _, solution, failed = self._solve(
            matrix, columns, lower=True, overwrite_a=True, overwrite_b=True
        )
        return solution, not failed

    def _unpacked(self, packed: Array) -> Array:
        return np.asarray(self._unpack(self._size, packed, uplo="L")[0])
