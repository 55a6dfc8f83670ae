"""How an operator's unknowns look to the user."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse
from petsc4py import PETSc

from ...support.arrays import Array
from ...support.errors import InputError
from ..algebra.collective import channel, together
from ..algebra.sparse import SCALAR, Rows
from .fingerprint import Labels
from .user_matrices import as_scalars
from .whole_form import WholeForm

_MAX_FIELDS = 64


class Space:
    """The unknowns of an operator made from matrices. `fem` has the version for UFL forms.

    A *whole* array has this rank's entries, the constrained ones too. All methods are collective.

    Args:
        comm: The ranks.
        count: How many of the matrices' rows this rank has.
        constrained: Global indices of unknowns that are left out.

    Attributes:
        free: Flags for those of this rank's unknowns that are not constrained.
        size: The number of free unknowns on all ranks.
        values: The Dirichlet values, as a whole array.
        fields: The number of each unknown's field, as a whole array.
        num_fields: How many fields there are.
    """

    def __init__(self, comm: MPI.Intracomm, count: int, constrained: Any = None) -> None:
        self.comm = channel(comm)
        self._whole_size = comm.allreduce(count)
        end = comm.scan(count)
        self._local_range = slice(end - count, end)
        with together(comm):
            indices = _indices(() if constrained is None else constrained, self._whole_size)
        self._constrained = np.unique(np.concatenate(comm.allgather(indices)))
        self.free = ~np.isin(np.arange(end - count, end), self._constrained)
        self.size = self._whole_size - len(self._constrained)
        self.values = np.zeros(count, SCALAR)
        self.fields = np.zeros(count, int)
        self.num_fields = 1

    def label_fields(self, fields: Any) -> None:
        """Take a user's labels: for all unknowns, or for this rank's own."""
        with together(self.comm):
            labels = np.asarray(fields)
            shapes = (self._whole_size,), self.free.shape
            if labels.shape not in shapes or (labels.size and labels.dtype.kind not in "biu"):
                raise InputError(
                    f"fields must hold one integer for each of the {self._whole_size} unknowns, or "
                    f"for each of this rank's own; got {labels.dtype} of shape {labels.shape}"
                )
            labels = labels[self._local_range] if labels.shape == shapes[0] else labels
            if labels.min(initial=0) < 0 or labels.max(initial=0) >= _MAX_FIELDS:
                raise InputError(f"fields must be numbered from 0 to at most {_MAX_FIELDS - 1}")
        self.fields = labels.astype(int)
        self.num_fields = 1 + int(self.comm.allreduce(self.fields.max(initial=0), MPI.MAX))

    def split(self, rows: Rows) -> tuple[Rows, Rows]:
        """A matrix's free columns, and its constrained ones."""
        entries = rows.tocoo()
        constrained_before = np.searchsorted(self._constrained, entries.col)
        is_constrained = np.append(self._constrained, -1)[constrained_before] == entries.col

        def part(kept: Array, columns: Array, count: int) -> Rows:
            places = entries.row[kept], columns[kept]
            return scipy.sparse.csr_matrix((entries.data[kept], places), (rows.shape[0], count))

        free_columns = part(~is_constrained, entries.col - constrained_before, self.size)
        constrained_columns = part(is_constrained, constrained_before, len(self._constrained))
        return free_columns, constrained_columns

    def at_constrained(self, whole: Array) -> Array:
        """All ranks' constrained entries, in the order of `split`'s columns."""
        return np.concatenate(self.comm.allgather(whole[~self.free]))

    def labels(self) -> Labels:
        """The labels of this rank's free unknowns, from which `fingerprint` takes its weights."""
        numbers = np.arange(self._local_range.start, self._local_range.stop)[self.free] ** 1.5
        return Labels(numbers, 1 + numbers)

    def identities(self) -> Array:
        """A whole array that is the same on any number of ranks.

        An entry's size tells the unknown from all others, and its sign follows the basis function.
        """
        return 1.0 + np.arange(self._local_range.start, self._local_range.stop)

    def takes(self, functional: Any) -> bool:
        """Whether a functional may be meant for this space. Not collective."""
        return True

    def functionals(self, terms: Sequence[Any], theta: Any) -> tuple[Array, WholeForm | None]:
        """Each term's whole array, one a row; and the form that they were read from, if any."""
        return np.array([self.whole(term) for term in terms]), None

    def check_fixed_values(self) -> None:
        """Raise if the Dirichlet values follow a parameter, though they were read only once."""

    def whole(self, vector: Any) -> Array:
        """A user's vector as a whole array. One of only the free unknowns is padded by zeros."""
        with together(self.comm):
            entries = self._read(vector)
            if entries is None and isinstance(vector, PETSc.Vec):
                if vector.getSize() == self._whole_size and vector.getLocalSize() == len(self.free):
                    entries = vector.array_r
                elif vector.getSizes() == (self.free.sum(), self.size):
                    entries = self.padded(vector.array_r)
            if entries is None:
                raise InputError(
                    f"expected {self._expected()}; got a {type(vector).__name__} that does not fit"
                )
            entries = as_scalars(entries, "a vector")
        return entries

    def padded(self, free: Array) -> Array:
        """Whole arrays from their free entries, along the last axis. Not collective."""
        whole = np.zeros((*free.shape[:-1], len(self.free)), SCALAR)
        whole[..., self.free] = free
        return whole

    def shown(self, whole: Array) -> Any:
        """A solution as the user gets it."""
        vector = PETSc.Vec().create(self.comm)
        vector.setSizes((len(self.free), self._whole_size))
        vector.setType("standard")
        vector.array[:] = whole
        return vector

    def several(self, vectors: Any) -> list[Any]:
        """The vectors in what may be one vector, or a list or an array of them. Not collective."""
        if scipy.sparse.issparse(vectors) or isinstance(vectors, np.ndarray):
            rows = np.atleast_2d(_dense(vectors))
            return list(rows if rows.shape[1] == self._whole_size else rows.T)
        is_list = isinstance(vectors, list | tuple) and not (vectors and np.isscalar(vectors[0]))
        return list(vectors) if is_list else [vectors]

    def _read(self, vector: Any) -> Array | None:
        """This rank's entries of an array that every rank holds; `None` if `vector` is not one.

        The array may be flat, a row or a column, and dense or sparse.
        """
        shapes = (self._whole_size,), (self._whole_size, 1), (1, self._whole_size)
        if isinstance(vector, PETSc.Vec):
            return None
        if scipy.sparse.issparse(vector) and vector.shape not in shapes:
            return None  # It may be a matrix, and too large to be made dense.
        array = _dense(vector)
        if array.shape not in shapes or array.dtype.kind not in "iufc":
            return None
        return array.ravel()[self._local_range]

    def _expected(self) -> str:
        """What a vector of this space looks like, in words for an error message."""
        return f"a PETSc vector or an array with the operator's {self._whole_size} unknowns"


def _dense(array: Any) -> Array:
    return np.asarray(array.toarray() if scipy.sparse.issparse(array) else array)


def _indices(constrained: Any, size: int) -> Array:
    """The user's `constrained_dofs`, checked, as an array."""
    indices = np.ravel(
        sorted(constrained) if isinstance(constrained, set | frozenset) else constrained
    )
    if len(indices) and (
        indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= size
    ):
        raise InputError(
            f"constrained_dofs must be integers from 0 to {size - 1}; for a mask, pass "
            "np.flatnonzero(mask)"
        )
    return indices.astype(np.int64)
