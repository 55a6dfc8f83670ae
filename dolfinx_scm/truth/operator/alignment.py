"""Numbers and scales the test unknowns like the trial unknowns, which changes no constant.

All blocks of a proof share one pattern. That stays sparse only if test unknown i lies beside trial
unknown i, and is accurate only if both are of one size. It also takes as many of each, so the
smaller space of a rectangular operator is padded.
"""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc
from scipy.sparse.csgraph import maximum_flow, reverse_cuthill_mckee

from ...support.arrays import Array, padded
from ..algebra.sparse import (
    SCALAR,
    Matrix,
    Rows,
    adjoint_rows,
    identity_rows,
    own_rows,
    with_values,
)


class Padding:
    """Makes an operator tall, and then square by columns of zeros. All methods are collective.

    A wide operator is transposed, and its norms and vectors are conjugated. Its singular values
    and its θ then stay as they are. A square one does not change.

    Args:
        comm: The ranks.
        trial_count: How many free trial unknowns this rank has.
        test_count: Likewise for the test space.

    Attributes:
        is_wide: Whether the test space is the smaller one.
        count: How many unknowns this rank has after padding.
        dummies: The places of the dummy unknowns among them, which come last.
    """

    def __init__(self, comm: MPI.Intracomm, trial_count: int, test_count: int) -> None:
        counts = np.array(comm.allgather((trial_count, test_count))).T
        self._comm = comm
        self.is_wide = bool(counts[1].sum() < counts[0].sum())
        small, large = counts[::-1] if self.is_wide else counts
        # Where it can, a rank pads up to its share of the larger space, which then need not move.
        ends = np.minimum(np.maximum(large - small, 0).cumsum(), large.sum() - small.sum())
        self._before = np.append(0, ends)
        self._ends = small.cumsum()
        self._own = int(small[comm.rank])
        self._size = int(large.sum())
        self.count = self._own + int(np.diff(self._before)[comm.rank])
        self.dummies = np.arange(self._own, self.count)

    def term(self, rows: Rows, moved: "Alignment") -> Rows:
        """A square term. `moved` brings the larger space's unknowns to the padded layout."""
        if not self.is_wide:
            return moved.term(self._wider(rows))
        matrix = Matrix(self._comm, self._taller(rows))
        rows = adjoint_rows(matrix).conj()
        matrix.destroy()
        return rows

    def gram(self, rows: Rows) -> Rows:
        """The smaller space's norm, in which the dummies are orthonormal."""
        ones = scipy.sparse.diags(1.0 - self.padded(np.ones(self._own)))
        rows = self._taller(self._wider(self.turned(rows)))
        return (rows + ones @ identity_rows(self._comm, self.count)).sorted_indices()

    def turned(self, x: Any) -> Any:
        """A norm or a vector as the transposed operator needs it, or back. Not collective."""
        return x.conj() if self.is_wide else x

    def padded(self, x: Array) -> Array:
        """A vector of the smaller space, or each row, with zeros at the dummies. Not collective."""
        return padded(x, (*x.shape[:-1], self.count))

    def _wider(self, rows: Rows) -> Rows:
        columns = rows.indices + self._before[np.searchsorted(self._ends, rows.indices, "right")]
        shape = rows.shape[0], self._size
        return scipy.sparse.csr_matrix((rows.data, columns, rows.indptr), shape)

    def _taller(self, rows: Rows) -> Rows:
        starts = np.pad(rows.indptr, (0, len(self.dummies)), "edge")
        return scipy.sparse.csr_matrix((rows.data, rows.indices, starts), (self.count, self._size))


class Alignment:
    """P, whose row i has one entry. All methods are collective.

    Args:
        comm: The ranks.
        sources: The test unknown for each own row.
        scales: The entry of each own row.
        count: How many test unknowns this rank has.
    """

    def __init__(self, comm: MPI.Intracomm, sources: Array, scales: Array, count: int) -> None:
        self._comm = comm
        self._size = comm.allreduce(count)
        self._count = count
        self.scales = scales
        starts = np.arange(len(sources) + 1)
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
        end = comm.scan(count)
        sources = np.arange(end)[end - count :]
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
        left = self._mat(self._rows, self._count)
        right = self._mat(rows, columns)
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
    columns = np.concatenate(comm.allgather(diagonals[0])) ** -0.5
    rows = diagonals[1] ** -0.5

    def scaled(term: Rows) -> Rows:
        values = abs(term.data) * np.repeat(rows, np.diff(term.indptr)) * columns[term.indices]
        return with_values(term, values / (comm.allreduce(values.max(initial=0), MPI.MAX) or 1.0))

    return reduce(add, map(scaled, terms))


def _matching(sizes: Rows) -> Array:
    """For each column a row that touches it, by a large entry if that can be had for all."""
    largest = np.repeat(sizes.max(axis=1).toarray().ravel(), np.diff(sizes.indptr))
    used = len(np.unique(sizes.indices))
    for share in (0.9, 0.3, 0.0):
        pattern = with_values(sizes, sizes.data > share * largest).copy()
        pattern.eliminate_zeros()
        if pattern.diagonal().all():
            return np.arange(len(sizes.indptr) - 1)
        rows = _largest_matching(pattern)
        if (rows >= 0).sum() == used:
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
    row_order = order[order < size]
    column_order = order[order >= size] - size
    edges = pattern[row_order][:, column_order].tocoo()
    each = np.arange(size)
    sink = 2 * size + 1
    tails = np.concatenate([np.full(size, sink - 1), edges.row, size + each])
    heads = np.concatenate([each, size + edges.col, np.full(size, sink)])
    graph = scipy.sparse.csr_matrix(
        (np.ones(len(tails), np.int32), (tails, heads)), (sink + 1,) * 2
    )
    used = (maximum_flow(graph, sink - 1, sink).flow[:size, size : sink - 1] > 0).tocoo()
    rows = np.full(size, -1)
    rows[column_order[used.col]] = row_order[used.row]
    return rows
