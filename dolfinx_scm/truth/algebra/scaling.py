"""The copy of a matrix that PETSc's solvers see, from which the fields' units are gone."""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...support.arrays import Array
from .sparse import Matrix

#: Unknowns whose sizes are within this many powers of two share a factor. Classical multigrid
#: needs that, since it takes a constant vector to be smooth.
_BAND = 5


class Scaled:
    """The matrix cDAD, where c and the diagonal D hold powers of two. Its methods are collective.

    Multiplying by powers of two rounds nothing.

    Args:
        matrix: A.
        scales: The size of each of this rank's entries in a vector of unit size.
        exponent: c makes the norm about two to this power.

    Attributes:
        mat: The PETSc matrix, as of the last `update`.
        right: D, which turns a solution for `mat` into one for A.
        left: cD, which turns a load for A into one for `mat`.
        norm: The largest row sum of DAD.
    """

    def __init__(self, matrix: Matrix, scales: Array, exponent: int = 0) -> None:
        self._matrix = matrix
        self._exponent = exponent
        self.left = self.right = _banded(matrix.comm, scales)
        self.mat = matrix.mat.duplicate()
        self.norm = 0.0

    def update(self) -> None:
        """Follow A's present values."""
        factors = self._matrix.source
        factors.array[:] = self.right
        self._matrix.mat.copy(self.mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.mat.diagonalScale(factors, factors)
        self.norm = self.mat.norm(PETSc.NormType.INFINITY)
        level = np.ldexp(1.0, self._exponent - np.frexp(self.norm)[1])
        self.mat.scale(level)
        self.left = level * self.right

    def mark_constants(self) -> None:
        """Tell smoothed aggregation what has become of the constant vector."""
        constant = self.mat.createVecRight()
        constant.array[:] = 1 / self.right
        constant.normalize()
        smooth = PETSc.NullSpace().create(vectors=[constant], comm=self._matrix.comm)
        self.mat.setNearNullSpace(smooth)
        smooth.destroy()
        constant.destroy()


def _banded(comm: MPI.Intracomm, scales: Array) -> Array:
    """Powers of two near `scales`, with few different values."""
    exponents = np.frexp(scales)[1]
    starts: list[int] = []
    for exponent in np.unique(np.concatenate(comm.allgather(np.unique(exponents)))):
        if not starts or exponent > starts[-1] + _BAND:
            starts.append(exponent)
    return np.ldexp(1.0, np.array(starts)[np.searchsorted(starts, exponents, "right") - 1])
