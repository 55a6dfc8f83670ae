"""Distributed sparse matrices that act on each rank's NumPy part of a vector."""

from collections.abc import Sequence
from functools import reduce
from operator import add
from typing import Any, TypeAlias

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ...support.arrays import Array

SCALAR = np.dtype(PETSc.ScalarType)
IS_COMPLEX = SCALAR.kind == "c"
COMPLEX_ADVICE = (
    "but this PETSc is a real build. Use a complex one: the `complex` extra in an environment of "
    "its own, or `source dolfinx-complex-mode` in the DOLFINx image"
)

#: From this many vectors on, one product with all of them is faster.
_BLOCK = 12

#: A rank's own rows of a matrix, with global column numbers, as a SciPy CSR matrix.
Rows: TypeAlias = Any


class Matrix:
    """A PETSc AIJ matrix with a fixed pattern. Products are collective.

    It is square, unless it is told how many `columns` this rank has. Then it serves only as `mat`.
    """

    def __init__(self, comm: MPI.Intracomm, rows: Rows, columns: int | None = None) -> None:
        self.local_size, self.size = rows.shape
        self._pattern = (rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType))
        sizes = rows.shape, rows.shape
        if columns is not None:
            sizes = (self.local_size, None), (columns, None)
        self.mat = PETSc.Mat().createAIJ(
            sizes, csr=(*self._pattern, rows.data.astype(SCALAR)), comm=comm
        )
        self.mat.assemble()
        # PETSc's duplicate lives as long as the matrix; the caller's may go with a mesh.
        self.comm: MPI.Intracomm = self.mat.getComm().tompi4py()
        self.source, self.target = self.mat.createVecs()

    def set_values(self, values: Array) -> None:
        """Replace the entries, given in the order of the pattern."""
        self.mat.setValuesCSR(*self._pattern, values.astype(SCALAR, copy=False))
        self.mat.assemble()

    def through(self, operation: Any, x: Array) -> Array:
        """Apply a PETSc `operation(source, target)` to an array, or to each of its rows."""
        result = np.empty(x.shape, SCALAR)
        for row, image in zip(*np.atleast_2d(x, result), strict=True):
            self.source.array[:] = row
            operation(self.source, self.target)
            image[:] = self.target.array_r
        return result

    def __matmul__(self, x: Array) -> Array:
        """The product with a vector, or with each row of a block."""
        if x.ndim == 1 or len(x) < _BLOCK:
            return self.through(self.mat.mult, x)
        block = self.dense(x)
        product = self.mat.matMult(block)
        block.destroy()
        return rows_of(product)

    def dense(self, rows: Array) -> PETSc.Mat:
        """A PETSc matrix whose columns are these rows."""
        sizes = (self.local_size, self.size), (None, len(rows))
        block = PETSc.Mat().createDense(sizes, comm=self.comm)
        block.setUp()
        block.getDenseArray()[:] = rows.T
        block.assemble()
        return block

    def adjoint(self, x: Array) -> Array:
        """Aᴴx."""
        return self.through(self.mat.multTranspose, x.conj()).conj()

    def destroy(self) -> None:
        """Free the PETSc objects."""
        for owned in (self.mat, self.source, self.target):
            owned.destroy()


class Pattern:
    """The union of several patterns. On it, adding matrices is adding arrays of values.

    All combinations then share one pattern, so a factorisation's analysis is done once.
    """

    def __init__(self, comm: MPI.Intracomm, matrices: Sequence[Rows]) -> None:
        self._comm = comm
        self.rows = reduce(add, (with_values(m, np.ones(m.nnz, np.float32)) for m in matrices))
        self.rows.sort_indices()
        #: For a tall operator, flags for the entries that its 2 × 2 kinds of block can have.
        self.supports: list[list[Array]] | None = None

    def spread(self, matrices: Sequence[Rows]) -> Any:
        """The sparse matrix that maps weights to the values of the weighted sum of `matrices`."""
        keys = _keys(self.rows)
        places = np.concatenate([np.searchsorted(keys, _keys(m)) for m in matrices])
        values = np.concatenate([m.data for m in matrices])
        ends = np.cumsum([0, *(m.nnz for m in matrices)])
        return scipy.sparse.csc_matrix((values, places, ends), shape=(len(keys), len(matrices)))

    def matrix(self, values: Array) -> Matrix:
        """A new matrix with these values."""
        return Matrix(self._comm, with_values(self.rows, values))


def rows_of(block: PETSc.Mat) -> Array:
    """The columns of a dense PETSc matrix as the rows of an array. The matrix is freed."""
    rows: Array = block.getDenseArray().T.copy()
    block.destroy()
    return rows


def own_rows(mat: PETSc.Mat) -> Rows:
    """This rank's rows of an assembled PETSc AIJ matrix."""
    indptr, indices, values = mat.getValuesCSR()
    shape = (mat.getLocalSize()[0], mat.getSize()[1])
    return scipy.sparse.csr_matrix((values, indices, indptr), shape=shape)


def column(vector: Array) -> Rows:
    """This rank's entries of a vector, as the rows of a matrix."""
    return scipy.sparse.csr_matrix(vector[:, None])


def diagonal_rows(diagonal: Array, first: int, size: int) -> Rows:
    """The rows from `first` on of a diagonal matrix."""
    starts = np.arange(len(diagonal) + 1)
    return scipy.sparse.csr_matrix((diagonal, first + starts[:-1], starts), (len(diagonal), size))


def identity_rows(comm: MPI.Intracomm, count: int) -> Rows:
    """This rank's `count` rows of the identity. Collective."""
    return diagonal_rows(np.ones(count), comm.scan(count) - count, comm.allreduce(count))


def adjoint_rows(matrix: Matrix) -> Rows:
    """This rank's rows of the conjugate transpose. Collective."""
    transposed = matrix.mat.transpose(PETSc.Mat())
    rows = own_rows(transposed).conj()
    transposed.destroy()
    return rows


def norm_by(gram: Matrix, x: Array) -> float:
    """√(xᴴGx), also where the square overflows, as after a solve with a singular A. Collective."""
    square = abs(total(gram.comm, np.vdot(x, gram @ x)))
    if not np.isfinite(square):
        peak = gram.comm.allreduce(float(abs(x).max(initial=0.0)), MPI.MAX)
        x = x / peak
        return float(peak * np.sqrt(abs(total(gram.comm, np.vdot(x, gram @ x)))))
    return float(np.sqrt(square))


def scaled_norm(comm: MPI.Intracomm, rows: Rows, diagonal: Array) -> float:
    """√(‖M‖₁‖M‖_∞) ≥ ‖M‖₂, for the matrix at the scale that makes `diagonal` one. Collective."""
    matrix = Matrix(comm, abs(rows))
    scale = diagonal**-0.5
    row_and_column_sums = matrix @ scale, matrix.adjoint(scale)
    largest = [abs(scale * sums).max(initial=0.0) for sums in row_and_column_sums]
    matrix.destroy()
    return float(np.sqrt(np.max(comm.allgather(largest), axis=0)).prod())


def total(comm: MPI.Intracomm, local: Any) -> Any:
    """The sum of a number or an array over the ranks, which must all give it the same type."""
    values = np.array(local, order="C")
    comm.Allreduce(MPI.IN_PLACE, values)
    return values[()]


def totals_by(comm: MPI.Intracomm, labels: Array, weights: Array, count: int) -> Array:
    """For each of `count` labels, the sum of its real weights over the ranks."""
    # On a rank without entries, `bincount` would give integers.
    return np.asarray(total(comm, np.bincount(labels, weights, count).astype(float)))


def with_values(rows: Rows, values: Array) -> Rows:
    """Rows with the same pattern as `rows`, and other values."""
    return scipy.sparse.csr_matrix((values, rows.indices, rows.indptr), shape=rows.shape)


def _keys(rows: Rows) -> Array:
    """A number for each entry, which rises along the rows and tells its place in the matrix."""
    starts = np.arange(rows.shape[0], dtype=np.int64) * rows.shape[1]
    return np.repeat(starts, np.diff(rows.indptr)) + rows.indices
