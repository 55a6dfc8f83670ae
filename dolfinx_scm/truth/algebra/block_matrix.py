"""Hermitian block matrices over an operator's pattern, in the form that is factorised."""

from collections.abc import Sequence
from typing import TypeAlias

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ...support.arrays import Array
from .sparse import IS_COMPLEX, Matrix, Pattern, with_values

#: The values of each block on the pattern, or `None` for a zero block.
Blocks: TypeAlias = Sequence[Sequence[Array | None]]


class BlockMatrix(Matrix):
    """A k × k block matrix; entry i of block b has the number k·i + b.

    Zero blocks on the diagonal keep a stored diagonal, which MUMPS needs. A real build stores
    just the upper triangle. Unless the blocks are `mixed`, the first has the unknowns of the trial
    space and the others those of the test space, so each needs only its support in the pattern.
    """

    def __init__(
        self, comm: MPI.Intracomm, pattern: Pattern, blocks: Blocks, is_mixed: bool = False
    ) -> None:
        order = len(blocks)
        local_size, size = pattern.rows.shape
        first = comm.scan(local_size) - local_size
        entries = pattern.rows.tocoo()
        supports = None if is_mixed or order == 1 else pattern.supports

        # The places of the values, in the order in which `_values` joins them.
        rows = []
        columns = []
        needed = []
        for i, j in np.ndindex(order, order):
            if blocks[i][j] is not None:
                rows.append(order * entries.row + i)
                columns.append(order * entries.col + j)
                needed.append(supports[i > 0][j > 0] if supports else np.ones(entries.nnz, bool))
        zero_blocks = [i for i in range(order) if blocks[i][i] is None]
        local_rows = np.arange(local_size, dtype=entries.row.dtype)
        for i in zero_blocks:
            rows.append(order * local_rows + i)
            columns.append(order * (first + local_rows) + i)
            needed.append(np.ones(local_size, bool))
        self._zeros = np.zeros(len(zero_blocks) * local_size)

        row = np.concatenate(rows)
        column = np.concatenate(columns)
        is_stored = np.concatenate(needed)
        if not IS_COMPLEX:
            is_stored &= column >= order * first + row
        # With each value's number as its entry, SciPy tells the order in which they are stored.
        kept = np.flatnonzero(is_stored).astype(PETSc.IntType)
        numbered = scipy.sparse.csr_matrix(
            (kept, (row[kept], column[kept])), shape=(order * local_size, order * size)
        )
        self._order_of_values = numbered.data
        super().__init__(comm, with_values(numbered, self._values(blocks)))

    def set_blocks(self, blocks: Blocks) -> None:
        """Replace the entries; the same blocks must be `None`."""
        self.set_values(self._values(blocks))

    def whole_product(self, x: Array) -> Array:
        """The product with the whole matrix, even if only its upper triangle is stored."""
        if IS_COMPLEX:
            return self @ x
        self.mat.getDiagonal(self.target)
        counted_twice = self.target.array_r * x
        return (self @ x - counted_twice) + self.adjoint(x)

    def _values(self, blocks: Blocks) -> Array:
        """The blocks' values, in the order of this matrix's own pattern."""
        present = [block for row in blocks for block in row if block is not None]
        return np.concatenate([*present, self._zeros])[self._order_of_values]


def mixing(order: int) -> Array:
    """A unitary T for which TᴴKT has no zero or tiny diagonal block, unless by accident.

    For [[−sX, Aᴴ], [A, −sX]] those blocks are ±Herm(e^{−iφ}A) − sX. The angles are arbitrary.
    """
    steps = np.arange(order)
    fourier = np.exp(2j * np.pi * np.outer(steps, steps) / order) / np.sqrt(order)
    return np.asarray(np.exp(0.37j * steps**2)[:, None] * fourier)


def mixed(blocks: Blocks, turn: Array) -> list[list[Array]]:
    """The blocks of TᴴKT, where K has these `blocks` and T is `turn`."""
    places = [(i, j) for i, j in np.ndindex(turn.shape) if blocks[i][j] is not None]
    weights = np.array([np.outer(turn[i].conj(), turn[j]) for i, j in places])
    values = np.array([blocks[i][j] for i, j in places])
    return [list(row) for row in np.tensordot(weights, values, (0, 0))]
