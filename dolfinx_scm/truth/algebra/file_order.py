"""Vectors in an order that does not depend on the ranks, for files."""

from mpi4py import MPI

import numpy as np

from ...support.arrays import Array
from ...support.errors import InputError
from .collective import together
from .sparse import IS_COMPLEX, SCALAR


class Portable:
    """Moves rows between the ranks' parts and rank 0's whole. All methods are collective.

    Args:
        comm: The ranks.
        identities: As from `Space.identities`, for each vector of those that make up a row.
        units: What each of this rank's entries is multiplied by in the file.
    """

    def __init__(self, comm: MPI.Intracomm, *identities: Array, units: Array | float = 1.0) -> None:
        local_identities = np.concatenate(identities)
        self._comm = comm
        self._factors = np.where(local_identities < 0, -1.0, 1.0) * units
        self._counts = comm.allgather(len(local_identities))
        sides = np.repeat(np.arange(len(identities)), [*map(len, identities)])
        keys = comm.gather([abs(local_identities), sides]) or [
            np.empty((2, 0))
        ]  # Only rank 0 has them.
        self._order = np.lexsort(np.hstack(keys))

    def gather(self, rows: Array) -> Array:
        """The whole rows on rank 0, and empty ones elsewhere."""
        whole = np.empty((len(rows), len(self._order)), SCALAR)
        line = np.empty(len(self._order), SCALAR)
        for target, row in zip(whole, rows, strict=True):
            self._comm.Gatherv(row * self._factors, (line, self._counts))
            target[:] = line[self._order]
        return whole

    def scatter(self, whole: Array | None) -> Array:
        """Each rank's part of the rows that rank 0 has."""
        with together(self._comm):
            if whole is not None and whole.shape[1] != len(self._order):
                raise InputError("the saved vectors belong to another operator")
            if whole is not None and not IS_COMPLEX and np.iscomplexobj(whole):
                raise InputError("the saved vectors are complex, but this PETSc is a real build")
        count = self._comm.bcast(None if whole is None else len(whole))
        rows = np.empty((count, len(self._factors)), SCALAR)
        line = np.empty(len(self._order), SCALAR)
        for number, row in enumerate(rows):
            if whole is not None:
                line[self._order] = whole[number]
            self._comm.Scatterv((line, self._counts), row)
        return rows / self._factors
