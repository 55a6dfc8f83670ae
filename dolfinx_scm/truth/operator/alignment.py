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
from scipy.sparse.csgraph import maximum_flow, reverse_cuthill_mckee

from ...support.arrays import Array
from ..algebra.sparse import SCALAR, Rows, own_rows, with_values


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
            parts = comm.gather(_moduli(comm, terms, diagonals))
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


def _moduli(comm: MPI.Intracomm, terms: Sequence[Rows], diagonals: tuple[Array, Array]) -> Rows:
    """The sum of the terms' moduli, free of the units of each unknown and of each term."""
    columns, rows = np.concatenate(comm.allgather(diagonals[0])) ** -0.5, diagonals[1] ** -0.5

    def scaled(term: Rows) -> Rows:
        values = abs(term.data) * np.repeat(rows, np.diff(term.indptr)) * columns[term.indices]
        return with_values(term, values / (comm.allreduce(values.max(initial=0), MPI.MAX) or 1.0))

    return reduce(add, map(scaled, terms))


def _matching(sizes: Rows) -> Array:
    """For each column a row that touches it, by a large entry if that can be had for all."""
    largest = np.repeat(sizes.max(axis=1).toarray().ravel(), np.diff(sizes.indptr))
    for share in (0.9, 0.3, 0.0):
        pattern = with_values(sizes, sizes.data > share * largest).copy()
        pattern.eliminate_zeros()
        if pattern.diagonal().all():
            return np.arange(len(sizes.indptr) - 1)
        if (rows := _largest_matching(pattern)).min() >= 0:
            break
    rows[rows < 0] = np.setdiff1d(np.arange(len(rows)), rows)
    return rows


def _largest_matching(pattern: Rows) -> Array:
    """The row of each column, or −1."""
    # As a flow from a source through rows and columns to a sink. SciPy's own matching takes many
    # minutes on a shuffled mesh, and a banded order makes most of the flow's first guesses right.
    size = pattern.shape[0]
    both = scipy.sparse.bmat([[None, pattern], [pattern.T, None]], "csr")
    order = reverse_cuthill_mckee(both, symmetric_mode=True)
    row_order, column_order = order[order < size], order[order >= size] - size
    edges, each, sink = pattern[row_order][:, column_order].tocoo(), np.arange(size), 2 * size + 1
    tails = np.concatenate([np.full(size, sink - 1), edges.row, size + each])
    heads = np.concatenate([each, size + edges.col, np.full(size, sink)])
    graph = scipy.sparse.csr_matrix(
        (np.ones(len(tails), np.int32), (tails, heads)), (sink + 1,) * 2
    )
    used = (maximum_flow(graph, sink - 1, sink).flow[:size, size : sink - 1] > 0).tocoo()
    rows = np.full(size, -1)
    rows[column_order[used.col]] = row_order[used.row]
    return rows
