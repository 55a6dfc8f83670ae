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
        test_count: How many free test unknowns this rank has.

    Attributes:
        is_wide: Whether the test space is the smaller one.
        count: How many unknowns this rank has after padding.
        dummies: The places of the dummy unknowns among them, which come last.
    """

    def __init__(self, comm: MPI.Intracomm, trial_count: int, test_count: int) -> None:
        trial_counts, test_counts = np.array(comm.allgather((trial_count, test_count))).T
        self._comm = comm
        self.is_wide = bool(test_counts.sum() < trial_counts.sum())
        small = test_counts if self.is_wide else trial_counts
        large = trial_counts if self.is_wide else test_counts
        # Where it can, a rank pads up to its share of the larger space, which then need not move.
        ends = np.minimum(np.maximum(large - small, 0).cumsum(), large.sum() - small.sum())
        self._dummies_before = np.append(0, ends)
        self._ends = small.cumsum()
        self._unpadded_count = int(small[comm.rank])
        self._size = int(large.sum())
        self.count = self._unpadded_count + int(np.diff(self._dummies_before)[comm.rank])
        self.dummies = np.arange(self._unpadded_count, self.count)

    def term(self, rows: Rows, layout: "Alignment") -> Rows:
        """A term, made square. `layout` moves the larger space's unknowns to their new ranks."""
        if not self.is_wide:
            return layout.term(self._wider(rows))
        matrix = Matrix(self._comm, self._taller(rows))
        rows = adjoint_rows(matrix).conj()
        matrix.destroy()
        return rows

    def gram(self, rows: Rows) -> Rows:
        """The smaller space's norm, in which the dummies are orthonormal."""
        ones = scipy.sparse.diags(1.0 - self.padded(np.ones(self._unpadded_count)))
        rows = self._taller(self._wider(self.turned(rows)))
        return (rows + ones @ identity_rows(self._comm, self.count)).sorted_indices()

    def turned(self, values: Any) -> Any:
        """A norm or a vector as the transposed operator needs it, or back. Not collective."""
        return values.conj() if self.is_wide else values

    def padded(self, vectors: Array) -> Array:
        """A vector of the smaller space, or each row, with zeros at the dummies. Not collective."""
        return padded(vectors, (*vectors.shape[:-1], self.count))

    def _wider(self, rows: Rows) -> Rows:
        """The rows with a column of zeros at each dummy unknown."""
        columns = (
            rows.indices + self._dummies_before[np.searchsorted(self._ends, rows.indices, "right")]
        )
        shape = rows.shape[0], self._size
        return scipy.sparse.csr_matrix((rows.data, columns, rows.indptr), shape)

    def _taller(self, rows: Rows) -> Rows:
        """The rows with a row of zeros for each of this rank's dummy unknowns."""
        starts = np.pad(rows.indptr, (0, len(self.dummies)), "edge")
        return scipy.sparse.csr_matrix((rows.data, rows.indices, starts), (self.count, self._size))


class Alignment:
    """The matrix P that renumbers and scales the test unknowns, with one entry in each row.

    All methods are collective.

    Args:
        comm: The ranks.
        sources: The test unknown for each of this rank's rows of P.
        scales: The entry in each of those rows.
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
        """The alignment that only moves unknowns between ranks."""
        end = comm.scan(trial_count)
        return Alignment(comm, np.arange(end - trial_count, end), np.ones(trial_count), test_count)

    @staticmethod
    def of(
        comm: MPI.Intracomm, terms: Sequence[Rows], diagonals: tuple[Array, Array], permute: bool
    ) -> "Alignment":
        """The alignment for terms of one layout, whose norms X and Y have these diagonals.

        It scales by powers of two, and keeps the order of the unknowns unless it may `permute`.
        """
        count = len(diagonals[0])
        end = comm.scan(count)
        sources = np.arange(end)[end - count :]
        if permute:
            gathered = comm.gather(_moduli(comm, terms, diagonals))
            matching = _matching(scipy.sparse.vstack(gathered, "csr")) if gathered else None
            sources = comm.bcast(matching)[sources]
        test_diagonal = Alignment(comm, sources, np.ones(count), count).load(diagonals[1]).real
        scales = np.ldexp(1.0, np.frexp(diagonals[0] / test_diagonal)[1] // 2)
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
        """PA, for the rows of a term A."""
        return self._product(rows, len(self.scales))

    def gram(self, rows: Rows) -> Rows:
        """PYPᵀ, for the rows of the test space's norm Y."""
        half = self._mat(self._product(rows, self._count), self._count)
        transposed = half.transpose(PETSc.Mat())
        rows = own_rows(transposed).conj()
        half.destroy()
        transposed.destroy()
        return self.term(rows)

    def _product(self, rows: Rows, columns: int) -> Rows:
        """P times a matrix, of whose columns this rank has so many."""
        left = self._mat(self._rows, self._count)
        right = self._mat(rows, columns)
        product = left.matMult(right)
        result = own_rows(product)
        for owned in (left, right, product):
            owned.destroy()
        result.sort_indices()
        return result

    def _mat(self, rows: Rows, columns: int) -> PETSc.Mat:
        """A new PETSc matrix with these rows, of whose columns this rank has so many."""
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
        largest = comm.allreduce(values.max(initial=0), MPI.MAX)
        return with_values(term, values / (largest or 1.0))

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
    """For each column its row in a largest matching of rows with columns, or −1 if it has none."""
    # As a flow from a source through rows and columns to a sink. SciPy's own matching takes many
    # minutes on a shuffled mesh, and a banded order makes most of the flow's first guesses right.
    size = pattern.shape[0]
    bipartite = scipy.sparse.bmat([[None, pattern], [pattern.T, None]], "csr")
    order = reverse_cuthill_mckee(bipartite, symmetric_mode=True)
    row_order = order[order < size]
    column_order = order[order >= size] - size
    edges = pattern[row_order][:, column_order].tocoo()
    indices = np.arange(size)
    source = 2 * size
    sink = source + 1
    tails = np.concatenate([np.full(size, source), edges.row, size + indices])
    heads = np.concatenate([indices, size + edges.col, np.full(size, sink)])
    graph = scipy.sparse.csr_matrix(
        (np.ones(len(tails), np.int32), (tails, heads)), (sink + 1,) * 2
    )
    used = (maximum_flow(graph, source, sink).flow[:size, size:source] > 0).tocoo()
    rows = np.full(size, -1)
    rows[column_order[used.col]] = row_order[used.row]
    return rows
