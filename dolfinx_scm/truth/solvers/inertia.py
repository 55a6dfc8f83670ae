"""Counting the positive eigenvalues of a Hermitian block matrix, and checking the count."""

import logging
from collections.abc import Callable

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...support.arrays import Array
from ..algebra.block_matrix import BlockMatrix, Blocks, mixed, mixing
from ..algebra.sparse import IS_COMPLEX, SCALAR, Pattern, total
from .linear_solver import Solver
from .options import Options

_log = logging.getLogger(__name__)

#: MUMPS counts no complex pivots. PETSc counts those of SuperLU_DIST, if it does not pivot.
PACKAGE = "superlu_dist" if IS_COMPLEX else "mumps"
_REQUIRED: dict[str, dict[str, object]] = {
    # Pivots are counted only without ScaLAPACK (13) and with null pivots detected (24).
    "mumps": {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1},
    "superlu_dist": {
        "mat_superlu_dist_rowperm": "NOROWPERM",
        "mat_superlu_dist_equil": "false",
        "mat_superlu_dist_replacetinypivot": "false",
        # Without pivoting the factors' pattern never changes, so it is worked out only once.
        "mat_superlu_dist_fact": "SamePattern_SameRowPerm",
    },
}
#: The chance that `contracts` passes factors that it should not.
_RISK = 1e-6
_MAX_SOLVES = 24


def can_count() -> bool:
    """Whether this PETSc has the package whose pivots can be counted."""
    return bool(PETSc.Sys.hasExternalPackage(PACKAGE))


class BlockSolver:
    """Factorises block matrices K of one shape. Vectors are `(k, n)` arrays. Collective.

    Args:
        comm: The ranks.
        pattern: The pattern of each block.
        scales: The size of this rank's entries in a block of a vector of unit size.
        options: Sealed options.
        counting: Whether pivots will be counted.
    """

    def __init__(
        self, comm: MPI.Intracomm, pattern: Pattern, scales: Array, options: Options, counting: bool
    ) -> None:
        self._comm = comm
        self._pattern = pattern
        self._options = options
        self._scales = scales
        self._counting = counting
        # The first blocks show which of them are zero, so both are made only then.
        self._matrix: BlockMatrix | None = None
        self._solver: Solver | None = None
        #: The T for which the stored matrix is TᴴKT.
        self._mixing: Array = np.ones((1, 1))

    def factor(self, blocks: Blocks) -> bool:
        """Factorise the matrix with these blocks; false if a pivot is zero."""
        self._mixing = np.eye(len(blocks))
        is_mixed = self._counting and IS_COMPLEX
        if is_mixed:
            self._mixing = mixing(len(blocks))
            blocks = mixed(blocks, self._mixing)
        if self._matrix is None or self._solver is None:
            self._matrix = BlockMatrix(self._comm, self._pattern, blocks, is_mixed)
            self._solver = self._new_solver(self._matrix, len(blocks))
        else:
            self._matrix.set_blocks(blocks)
        return self._solver.factor()

    def _new_solver(self, matrix: BlockMatrix, order: int) -> Solver:
        """A solver for a matrix of `order` × `order` blocks, with the options that counts need."""
        scales = np.repeat(self._scales, order)
        package = PACKAGE if self._counting else "mumps"
        forced = dict(_REQUIRED[package]) if self._counting else {}
        if order > 1 and self._pattern.supports is None:
            # MUMPS then orders the pattern of one block, and keeps the copies of an unknown
            # together. That is quicker, and a zero on the diagonal finds its partner at once.
            forced["mat_mumps_icntl_15"] = -order
        symmetric = self._counting or not IS_COMPLEX
        return Solver(matrix, scales, self._options, symmetric, package, forced)

    def positive_pivots(self) -> int | None:
        """How many pivots are positive, unchecked; `None` if one is zero or not a number."""
        assert self._solver is not None
        try:
            _, zero, positive = self._solver.ksp.getPC().getFactorMatrix().getInertia()
        except PETSc.Error as error:
            _log.debug("the pivots cannot be counted: %s", error)
            return None
        return None if zero else int(positive)

    def solve(self, b: Array) -> Array:
        """K⁻¹b."""
        assert self._solver is not None
        return self._mixing @ _blockwise(self._solver.solve, self._mixing.conj().T @ b)

    def __matmul__(self, x: Array) -> Array:
        assert self._matrix is not None
        back = np.linalg.inv(self._mixing)
        return back.conj().T @ _blockwise(self._matrix.whole_product, back @ x)

    def release(self) -> None:
        """Free the factors."""
        if self._solver is not None:
            self._solver.release()

    def destroy(self) -> None:
        """Free the factors and the matrix."""
        if self._solver is not None:
            self._solver.destroy()


def contracts(
    comm: MPI.Intracomm, error: Callable[[Array], Array], scales: Array, random: np.random.Generator
) -> bool:
    """Whether x ↦ x − F⁻¹Kx shrinks every vector, where F is the product of K's factors.

    Then no matrix between F and K is singular, so both have the same inertia. An eigenvalue of
    modulus 1 or more would keep its share of a Gaussian vector, whatever the number of steps.
    `scales` gives the vector's shape, and the size of each entry.
    """
    x = (random.standard_normal(scales.shape) * scales).astype(SCALAR)
    size = np.inf
    for step in range(_MAX_SOLVES):
        with np.errstate(all="ignore"):
            x = error(x)
            before = size
            size = np.sqrt(total(comm, np.linalg.norm(x / scales) ** 2))
        if size <= _RISK:
            return True
        if not np.isfinite(size) or (step > 1 and size > 0.7 * before):
            break
    return False


def _blockwise(operation: Callable[[Array], Array], x: Array) -> Array:
    """Apply an operation on interleaved vectors, as `BlockMatrix` has them, to `(k, n)` blocks."""
    return operation(x.T.ravel()).reshape(x.shape[::-1]).T
