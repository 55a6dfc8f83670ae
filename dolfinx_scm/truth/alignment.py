"""Numbers and scales the test unknowns like the trial unknowns, which changes no constant.

All blocks of a proof share one pattern. That stays sparse only if test unknown i lies beside trial
unknown i, and is accurate only if both are of one size.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse.csgraph import maximum_bipartite_matching

from ..support.arrays import Array
from .sparse import SCALAR, Rows, own_rows, with_values


class Alignment:
    """P, whose row i has one entry. All methods are collective.

    Args:
        comm: The ranks.
        sources: The test unknown for each own row.
        scales: The entry of each own row.
        count: How many test unknowns this rank has.
    """

    def __init__(self, comm: MPI.Intracomm, sources: Array, scales: Array, count: int) -> None:
        self._comm, self._size, self._count = comm, comm.allreduce(count), count
        self.scales, starts = scales, np.arange(len(sources) + 1)
        self._rows = scipy.sparse.csr_matrix((scales, sources, starts), (len(sources), self._size))

    @staticmethod
    def of_layouts(comm: MPI.Intracomm, trial_count: int, test_count: int) -> "Alignment":
        """The one that only moves unknowns between ranks."""
        end = comm.scan(trial_count)
        return Alignment(comm, np.arange(end - trial_count, end), np.ones(trial_count), test_count)

    @staticmethod
    def of(
        comm: MPI.Intracomm, terms: Sequence[Rows], diagonals: tuple[Array, Array], permute: bool
    ) -> "Alignment":
        """For matrices of one layout, with the diagonals of X and Y."""
        count = len(diagonals[0])
        sources = np.arange(end := comm.scan(count))[end - count :]
        if permute:
            parts = comm.gather(reduce(add, (with_values(x, np.ones(x.nnz, bool)) for x in terms)))
            sources = comm.bcast(parts and _matching(scipy.sparse.vstack(parts, "csr")))[sources]
        theirs = Alignment(comm, sources, np.ones(count), count).load(diagonals[1]).real
        scales = np.ldexp(1.0, np.frexp(diagonals[0] / theirs)[1] // 2)
        return Alignment(comm, sources, scales, count)

    def load(self, vector: Array) -> Array:
        """P times a vector."""
        matrix = self._mat(self._rows, self._count)
        source, target = matrix.createVecs()
        source.array[:] = vector
        matrix.mult(source, target)
        result = target.array_r.copy()
        for owned in (matrix, source, target):
            owned.destroy()
        return result

    def term(self, rows: Rows) -> Rows:
        """PA."""
        return self._product(rows, len(self.scales))

    def gram(self, rows: Rows) -> Rows:
        """PYPᵀ."""
        half = self._mat(self._product(rows, self._count), self._count)
        transposed = half.transpose(PETSc.Mat())
        rows = own_rows(transposed).conj()
        half.destroy()
        transposed.destroy()
        return self.term(rows)

    def _product(self, rows: Rows, columns: int) -> Rows:
        left, right = self._mat(self._rows, self._count), self._mat(rows, columns)
        product = left.matMult(right)
        result = own_rows(product)
        for owned in (left, right, product):
            owned.destroy()
        result.sort_indices()
        return result

    def _mat(self, rows: Rows, columns: int) -> PETSc.Mat:
        pattern = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType)
        sizes = (rows.shape[0], self._size), (columns, self._size)
        mat = PETSc.Mat().createAIJ(
            sizes, csr=(*pattern, rows.data.astype(SCALAR)), comm=self._comm
        )
        mat.assemble()
        return mat


def _matching(pattern: Rows) -> Array:
    """For each column a row that touches it, as far as there are such; its own if all do."""
    if pattern.diagonal().all():
        return np.arange(pattern.shape[0])
    rows = maximum_bipartite_matching(pattern, perm_type="row")
    rows[rows < 0] = np.setdiff1d(np.arange(len(rows)), rows)
    return np.asarray(rows)
