"""Sums and scales over all ranks, which every rank gets to the last bit. All are collective."""

from mpi4py import MPI

import numpy as np

from ...support.arrays import Array, row_scales
from ...truth.algebra.sparse import total


def agreed_total(comm: MPI.Intracomm, local: Array) -> Array:
    """The sum of an array over the ranks, as rank 0 has rounded it."""
    return np.asarray(comm.bcast(total(comm, local)))


def euclidean_norms(comm: MPI.Intracomm, local: Array) -> Array:
    """The Euclidean norm of a distributed vector, or of each row."""
    return np.asarray(np.sqrt(agreed_total(comm, (abs(local) ** 2).sum(axis=-1))))


def scaled_near_one(comm: MPI.Intracomm, vector: Array) -> Array:
    """A distributed vector times a power of two that brings its largest entry near one.

    That rounds nothing, and the squares of a tiny or huge vector then fit a float.
    """
    peaks = comm.allgather(abs(vector).max(initial=0.0))
    return np.asarray(vector / row_scales(np.array([peaks]))[0])
