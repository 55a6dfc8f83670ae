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
    """Plain vectors, for an operator made from matrices. `fem` has the version for UFL forms.

    A *whole* array has this rank's entries, the constrained ones too. All methods are collective.

    Args:
        comm: The ranks.
        count: How many of the matrices' rows this rank has.
        constrained: Global indices of unknowns that are left out.

    Attributes:
        free: Flags for the own unknowns that stay.
        size: Their number on all ranks.
        values: The whole Dirichlet values.
        fields: The whole numbers of the fields that the unknowns belong to.
        num_fields: How many fields there are.
    """

    def __init__(self, comm: MPI.Intracomm, count: int, constrained: Any = None) -> None:
        self.comm = channel(comm)
        self._whole_size = comm.allreduce(count)
        end = comm.scan(count)
        self._own = slice(end - count, end)
        with together(comm):
            indices = _indices(() if constrained is None else constrained, self._whole_size)
        self._constrained = np.unique(np.concatenate(comm.allgather(indices)))
        self.free = ~np.isin(np.arange(end - count, end), self._constrained)
        self.size = self._whole_size - len(self._constrained)
        self.values = np.zeros(count, SCALAR)
        self.fields = np.zeros(count, int)
        self.num_fields = 1

    def label_fields(self, given: Any) -> None:
        """Take a user's labels: for all unknowns, or for this rank's own."""
        with together(self.comm):
            labels = np.asarray(given)
            shapes = (self._whole_size,), self.free.shape
            if labels.shape not in shapes or (labels.size and labels.dtype.kind not in "biu"):
                raise InputError(
                    f"fields must hold one integer for each of the {self._whole_size} unknowns, or "
                    f"for each of this rank's own; got {labels.dtype} of shape {labels.shape}"
                )
            labels = labels[self._own] if labels.shape == shapes[0] else labels
            if labels.min(initial=0) < 0 or labels.max(initial=0) >= _MAX_FIELDS:
                raise InputError(f"fields must be numbered from 0 to at most {_MAX_FIELDS - 1}")
        self.fields = labels.astype(int)
        self.num_fields = 1 + int(self.comm.allreduce(self.fields.max(initial=0), MPI.MAX))

    def split(self, rows: Rows) -> tuple[Rows, Rows]:
        """A matrix's free columns, and its constrained ones."""
        entries = rows.tocoo()
        before = np.searchsorted(self._constrained, entries.col)
        fixed = np.append(self._constrained, -1)[before] == entries.col

        def part(kept: Array, columns: Array, count: int) -> Rows:
            places = entries.row[kept], columns[kept]
            return scipy.sparse.csr_matrix((entries.data[kept], places), (rows.shape[0], count))

        return part(~fixed, entries.col - before, self.size), part(
            fixed, before, len(self._constrained)
        )

    def at_constrained(self, whole: Array) -> Array:
        """All ranks' constrained entries, in the order of `split`'s columns."""
        return np.concatenate(self.comm.allgather(whole[~self.free]))

    def labels(self) -> Labels:
        """Those of the own free unknowns, for `fingerprint`."""
        numbers = np.arange(self._own.start, self._own.stop)[self.free] ** 1.5
        return Labels(numbers, 1 + numbers)

    def identities(self) -> Array:
        """A whole array that is the same on any number of ranks.

        An entry's size tells the unknown from all others, and its sign follows the basis function.
        """
        return 1.0 + np.arange(self._own.start, self._own.stop)

    def takes(self, functional: Any) -> bool:
        """Whether a functional may be meant for this space. Not collective."""
        return True

    def functionals(self, given: Sequence[Any], theta: Any) -> tuple[Array, WholeForm | None]:
        """Each term's whole array, one a row; and the form that they were read from, if any."""
        return np.array([self.whole(each) for each in given]), None

    def check_fixed_values(self) -> None:
        """Raise if the Dirichlet values follow a parameter, though they were read only once."""

    def whole(self, given: Any) -> Array:
        """A user's vector. One that has only the free unknowns is zero at the others."""
        with together(self.comm):
            own = self._read(given)
            if own is None and isinstance(given, PETSc.Vec):
                if given.getSize() == self._whole_size and given.getLocalSize() == len(self.free):
                    own = given.array_r
                elif given.getSizes() == (self.free.sum(), self.size):
                    own = self.padded(given.array_r)
            if own is None:
                raise InputError(
                    f"expected {self._expected()}; got a {type(given).__name__} that does not fit"
                )
            own = as_scalars(own, "a vector")
        return own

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

    def several(self, given: Any) -> list[Any]:
        """The vectors in what may be one vector, or a list or an array of them. Not collective."""
        if scipy.sparse.issparse(given) or isinstance(given, np.ndarray):
            rows = np.atleast_2d(_dense(given))
            return list(rows if rows.shape[1] == self._whole_size else rows.T)
        is_list = isinstance(given, list | tuple) and not (given and np.isscalar(given[0]))
        return list(given) if is_list else [given]

    def _read(self, given: Any) -> Array | None:
        """An array that every rank holds whole: flat, a row or a column, dense or sparse."""
        shapes = (self._whole_size,), (self._whole_size, 1), (1, self._whole_size)
        if isinstance(given, PETSc.Vec) or (
            scipy.sparse.issparse(given) and given.shape not in shapes
        ):
            return None
        array = _dense(given)
        return (
            array.ravel()[self._own]
            if array.shape in shapes and array.dtype.kind in "iufc"
            else None
        )

    def _expected(self) -> str:
        return f"a PETSc vector or an array with the operator's {self._whole_size} unknowns"


def _dense(given: Any) -> Array:
    return np.asarray(given.toarray() if scipy.sparse.issparse(given) else given)


def _indices(given: Any, size: int) -> Array:
    indices = np.ravel(sorted(given) if isinstance(given, set | frozenset) else given)
    if len(indices) and (
        indices.dtype.kind not in "iu" or indices.min() < 0 or indices.max() >= size
    ):
        raise InputError(
            f"constrained_dofs must be integers from 0 to {size - 1}; for a mask, pass "
            "np.flatnonzero(mask)"
        )
    return indices.astype(np.int64)
