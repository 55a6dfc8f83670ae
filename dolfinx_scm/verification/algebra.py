"""Distributed sparse matrices, their LU factors, and the norms that they define.

A vector is a NumPy array of one rank's entries. Everything here is collective, and every number
that is returned is the same on all ranks.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.linalg
import scipy.sparse
from petsc4py import PETSc

from ..support.arrays import Array
from ..support.errors import SolverError

SCALAR = np.dtype(PETSc.ScalarType)
#: The extra workspace that MUMPS is given, in per cent, at each attempt to factorise.
_WORKSPACES = (100, 500, 3000)


class NoTruthError(SolverError):
    """The truth could not be computed at one point. It is raised on all ranks alike."""


def summed(comm: MPI.Intracomm, local: Any) -> Any:
    """The sum of a number or an array over the ranks, with the same rounding on each."""
    return sum(comm.allgather(local))


def joined(comm: MPI.Intracomm, vector: Array) -> Array:
    """All ranks' entries of a vector, or of each row of an array."""
    return np.concatenate(comm.allgather(vector), axis=-1)


def own_range(comm: MPI.Intracomm, count: int) -> slice:
    """Where this rank's `count` entries lie among those of all ranks."""
    end = comm.scan(count)
    return slice(end - count, end)


def random_vector(comm: MPI.Intracomm, count: int, seed: int) -> Array:
    """This rank's `count` entries of a seeded Gaussian vector."""
    return np.random.default_rng([seed, comm.rank]).standard_normal(count).astype(SCALAR)


@dataclass(frozen=True)
class Sparse:
    """A matrix whose rows are shared out among the ranks.

    Attributes:
        rows: This rank's rows as a SciPy CSR matrix, with all columns.
        width: How many entries this rank has of a vector that the matrix multiplies.
    """

    comm: MPI.Intracomm
    rows: Any
    width: int

    @staticmethod
    def diagonal_matrix(comm: MPI.Intracomm, entries: Array) -> "Sparse":
        """The square matrix with this diagonal."""
        whole = scipy.sparse.diags(joined(comm, entries), format="csr")
        return Sparse(comm, whole[own_range(comm, len(entries))], len(entries))

    @property
    def height(self) -> int:
        """How many rows this rank has."""
        return int(self.rows.shape[0])

    def __matmul__(self, vector: Array) -> Array:
        return np.asarray(self.rows @ joined(self.comm, vector))

    def __add__(self, other: "Sparse") -> "Sparse":
        return Sparse(self.comm, self.rows + other.rows, self.width)

    def __rmul__(self, factor: float) -> "Sparse":
        return Sparse(self.comm, self.rows * factor, self.width)

    def __abs__(self) -> "Sparse":
        return Sparse(self.comm, abs(self.rows), self.width)

    def adjoint(self) -> "Sparse":
        """The conjugate transpose."""
        ends = np.cumsum([0, *self.comm.allgather(self.width)])
        transposed = self.rows.conj().T.tocsr()
        pieces = self.comm.alltoall([transposed[start:end] for start, end in pairwise(ends)])
        return Sparse(self.comm, scipy.sparse.hstack(pieces, format="csr"), self.height)

    def hermitian_part(self) -> "Sparse":
        """(A + Aᴴ) / 2."""
        return 0.5 * (self + self.adjoint())

    def diagonal(self) -> Array:
        """This rank's entries of the diagonal of a square matrix."""
        return np.asarray(self.rows[:, own_range(self.comm, self.width)].diagonal())

    def scaled(self, left: Array, right: Array) -> "Sparse":
        """The matrix with its rows multiplied by `left`, and its columns by `right`."""
        rows = self.rows.astype(SCALAR)
        rows.data *= np.repeat(left, np.diff(rows.indptr))
        rows.data *= joined(self.comm, right)[rows.indices]
        return Sparse(self.comm, rows, self.width)

    def dense(self) -> Array:
        """The whole matrix, on every rank."""
        return np.vstack(self.comm.allgather(self.rows.toarray()))


def block_matrix(blocks: list[list[Sparse]]) -> Sparse:
    """The matrix with these blocks. Each rank keeps its part of each block, one after another."""
    comm = blocks[0][0].comm
    widths = np.array(comm.allgather([block.width for block in blocks[0]]))
    owners = np.concatenate([np.repeat(np.arange(comm.size), counts) for counts in widths.T])
    stripes = [scipy.sparse.hstack([block.rows for block in row], format="csr") for row in blocks]
    rows = scipy.sparse.vstack(stripes, format="csr")[:, np.argsort(owners, kind="stable")]
    return Sparse(comm, rows, int(widths[comm.rank].sum()))


def lu_package() -> str:
    """The name in PETSc of the package that factorises."""
    installed = filter(PETSc.Sys.hasExternalPackage, ("mumps", "superlu_dist"))
    return next(installed, "petsc")


class Factors:
    """The LU factors of a square matrix, as `factorised` yields them."""

    def __init__(self, matrix: Sparse, solver: PETSc.PC, load: PETSc.Vec, image: PETSc.Vec) -> None:
        self._matrix = matrix
        self._solver = solver
        self._load = load
        self._image = image

    def solve(self, load: Array, refinements: int = 0) -> Array:
        """The solution for a load, after so many steps of iterative refinement."""
        self._load.array[:] = load
        self._solver.apply(self._load, self._image)
        solution: Array = self._image.array_r.copy()
        if summed(self._matrix.comm, np.count_nonzero(~np.isfinite(solution))):
            raise NoTruthError("a linear solve gave numbers that are not finite")
        for _ in range(refinements):
            solution += self.solve(load - self._matrix @ solution)
        return solution


@contextmanager
def factorised(matrix: Sparse) -> Iterator[Factors]:
    """The LU factors, which are freed after the block. No option of the user's reaches them."""
    rows = matrix.rows.sorted_indices()
    csr = (
        rows.indptr.astype(PETSc.IntType),
        rows.indices.astype(PETSc.IntType),
        rows.data.astype(SCALAR),
    )
    mat = PETSc.Mat().createAIJ((rows.shape, rows.shape), csr=csr, comm=matrix.comm)
    mat.assemble()
    vectors = mat.createVecs()
    solver = None
    failure = None
    try:
        solver = _lu_solver(mat, matrix.comm)
        yield Factors(matrix, solver, *vectors)
    except NoTruthError as error:
        failure = error  # Other errors may be those of one rank, which cannot free anything alone.
    if solver is not None:
        solver.destroy()
    for owned in (*vectors, mat):
        owned.destroy()
    if failure is not None:
        raise failure


def _lu_solver(mat: PETSc.Mat, comm: MPI.Intracomm) -> PETSc.PC:
    for workspace in _WORKSPACES:
        solver = PETSc.PC().create(comm)
        solver.setOptionsPrefix("dolfinx_scm_verification_")
        solver.setOperators(mat)
        solver.setType("lu")
        solver.setFactorSolverType(lu_package())
        try:
            if lu_package() == "mumps":
                solver.setFactorSetUpSolverType()
                solver.getFactorMatrix().setMumpsIcntl(14, workspace)
            solver.setUp()
            has_failed = bool(solver.getFailedReason())
        except PETSc.Error:
            has_failed = True
        if not summed(comm, int(has_failed)):
            return solver
        solver.destroy()
    raise NoTruthError("the LU factorisation failed: the matrix is singular, or memory ran out")


class ProjectedNorm:
    """An inner product G on the complement of some null vectors.

    Attributes:
        gram: The matrix G.
        kernel: The null vectors, one a row, orthonormal in G.
    """

    def __init__(self, gram: Sparse, kernel: Array) -> None:
        self.gram = gram
        self.comm = gram.comm
        self.kernel = kernel[:0]
        self._kernel_images = kernel[:0]
        for vector in kernel:
            remainder = self.projected(self.projected(vector))
            length = self(remainder)
            if length > 1e-8 * self(vector):
                self.kernel = np.vstack([self.kernel, remainder / length])
                self._kernel_images = np.vstack([self._kernel_images, gram @ self.kernel[-1]])

    def __call__(self, vector: Array) -> float:
        """The norm of a vector."""
        return float(abs(summed(self.comm, np.vdot(vector, self.gram @ vector))) ** 0.5)

    def projected(self, vector: Array) -> Array:
        """The part of a vector that is orthogonal to the null vectors."""
        shares = summed(self.comm, self._kernel_images.conj() @ vector)
        return np.asarray(vector - shares @ self.kernel)

    def balanced(self, load: Array) -> Array:
        """The part of a load that vanishes on the null vectors."""
        shares = summed(self.comm, self.kernel.conj() @ load)
        return np.asarray(load - shares @ self._kernel_images)

    def dense_basis(self) -> Array:
        """Whole columns that span the complement of the null vectors and are orthonormal in G."""
        try:
            factor = scipy.linalg.cholesky(self.gram.dense())
        except np.linalg.LinAlgError:
            raise NoTruthError("the inner product is not positive definite") from None
        null_vectors = factor @ joined(self.comm, self.kernel).T
        complement = np.linalg.qr(null_vectors, mode="complete")[0][:, len(self.kernel) :]
        return np.asarray(scipy.linalg.solve_triangular(factor, complement))
