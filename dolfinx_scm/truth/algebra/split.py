"""Deals the ranks out to equal groups, each of which can hold whole copies of distributed data."""

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ...support.arrays import Array
from .sparse import SCALAR, Rows


class Split:
    """The ranks in `count` groups, of which rank r joins number r mod `count`. All is collective.

    So each run of `count` neighbouring ranks has one member in every group. In a copy, that member
    owns the unknowns of the whole run. No unknown gets another number, and data moves only between
    neighbours.

    Attributes:
        number: Which group this rank is in.
        group: The ranks of that group.
    """

    def __init__(self, comm: MPI.Intracomm, count: int, local_size: int) -> None:
        self.count = count
        self.number = comm.rank % count
        self.group = MPI.Intracomm(comm.Split(self.number))
        self._neighbours = comm.Split(comm.rank // count)
        self._ends = np.cumsum(self._neighbours.allgather(local_size))

    def matrix(self, rows: Rows) -> Rows:
        """This rank's rows in its group's copy of a matrix."""
        return scipy.sparse.vstack(self._neighbours.allgather(rows), format="csr")

    def vectors(self, x: Array) -> Array:
        """This rank's part in its group's copy of a vector, or of each row."""
        return np.concatenate(self._neighbours.allgather(x), axis=-1)

    def spread(self, rows: Array | None, number: int) -> Array:
        """Each rank's original part of vectors that group `number` has. The others pass `None`."""
        parts = None if rows is None else np.split(rows, self._ends[:-1], axis=-1)
        return np.asarray(self._neighbours.scatter(parts, root=number), SCALAR)

    def destroy(self) -> None:
        """Free the communicators."""
        self.group.Free()
        self._neighbours.Free()
