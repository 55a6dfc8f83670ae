"""A few random vectors, whose images stand for a matrix when two matrices are compared."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from mpi4py import MPI

import numpy as np
import scipy.sparse

from ...support.arrays import Array
from ...truth.algebra.sparse import Rows
from ..bins import reduced

if TYPE_CHECKING:
    from ..space import Dofs


class Probes:
    """One vector for each field of the trial space, and one for its constrained dofs.

    Each is zero outside its field, so that a large field cannot hide a small one. The vectors and
    their images are divided by the norms of the basis functions, which takes the units away. An
    *image* is a flat array, with an entry for each of this rank's rows and each vector.

    Args:
        sides: The dofs of the test function, and those of the trial function if there is one.
            Making the probes is collective.
    """

    def __init__(self, sides: Sequence["Dofs"]) -> None:
        test = sides[0]
        self._comm = test.comm
        if len(sides) == 1:  # An output also reads the constrained entries.
            self._row_scales = test.scales
            self._vectors = scipy.sparse.csr_matrix(np.ones((1, 1)))
        else:
            self._row_scales = np.where(test.free, test.scales, 0.0)
            self._vectors = _vectors_by_field(sides[1])
        count = self._vectors.shape[1]
        #: For each entry of an image, a number for its pair of a row's field and a vector.
        self._pairs = (count * test.fields[:, None] + np.arange(count)).ravel()
        self._num_pairs = count * test.num_fields
        self.image_size = len(self._pairs)

    def images(self, rows: Rows) -> tuple[Array, Array]:
        """The image under a matrix's whole rows, and the sums of the moduli that went into it."""
        scales = self._row_scales[:, None]
        with np.errstate(all="ignore"):
            image = scales * (rows @ self._vectors).toarray()
            sizes = scales * (abs(rows) @ abs(self._vectors)).toarray()
        return np.where(scales > 0, image, 0.0).ravel(), np.where(scales > 0, sizes, 0.0).ravel()

    def largest_by_field(self, sizes: Array) -> tuple[Array, float]:
        """For each size, the largest in its pair of fields; and the largest of all. Collective."""
        largest = np.zeros(self._num_pairs)
        np.maximum.at(largest, self._pairs, sizes)
        largest = reduced(self._comm, largest, MPI.MAX)
        return largest[self._pairs], float(largest.max())


def _vectors_by_field(trial: "Dofs") -> Rows:
    """The vectors as the columns of a sparse matrix, with the rows of all ranks."""
    comm = trial.comm
    scales = np.concatenate(comm.allgather(trial.scales))
    fields = np.concatenate(comm.allgather(np.where(trial.free, trial.fields, trial.num_fields)))
    random = np.random.default_rng(0)
    entries = scales * random.uniform(0.5, 1.5, len(scales)) * random.choice([-1, 1], len(scales))
    return scipy.sparse.csr_matrix((entries, fields, np.arange(len(scales) + 1)))
