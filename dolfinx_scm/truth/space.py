"""How an operator's unknowns look to the user."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..support.arrays import Array
from ..support.errors import InputError
from .collective import channel, together
from .intake import as_scalars
from .sparse import Rows


@dataclass(frozen=True)
class Lifting:
    """What a vector g of Dirichlet values contributes: own free rows of A_q g and Xg, and ‖g‖²."""

    terms: list[Array]
    gram: Array
    square: float


class Space:
    """Plain vectors, for an operator made from matrices. `fem` has the version for UFL forms.

    All methods are collective.

    Args:
        comm: The ranks.
        count: How many of the matrices' rows this rank has.
        constrained: Global indices of unknowns that are left out.
    """

    lifting: Lifting | None = None

    def __init__(self, comm: MPI.Intracomm, count: int, constrained: Any = None) -> None:
        self.comm = channel(comm)
        self._size, end = comm.allreduce(count), comm.scan(count)
        self._own = slice(end - count, end)
        with together(comm):
            indices = _indices(() if constrained is None else constrained, self._size)
        self._constrained = np.unique(np.concatenate(comm.allgather(indices)))
        self._free = ~np.isin(np.arange(end - count, end), self._constrained)

    def free_part(self, rows: Rows) -> Rows:
        """A matrix without the constrained rows and columns."""
        if len(self._constrained) == 0:
            return rows
        return rows[self._free][:, np.delete(np.arange(self._size), self._constrained)]

    def labels(self) -> tuple[Array, bool]:
        """The last two arguments of `fingerprint`."""
        return np.arange(self._own.start, self._own.stop)[self._free] ** 1.5, True

    def identities(self) -> Array:
        """A number for each own free unknown that is the same on any number of ranks.

        Its size tells the unknown from all others, and its sign follows the basis function's.
        """
        return 1.0 + np.arange(self._own.start, self._own.stop)[self._free]

    def functionals(self, given: Sequence[Any], theta: Any) -> list[tuple[Array, complex]]:
        """Each functional's own free entries, and its value on the Dirichlet values."""
        return [(self.restrict(each), 0.0) for each in given]

    def check_fixed_values(self) -> None:
        """Raise if the Dirichlet values follow a parameter, though they were read only once."""

    def restrict(self, given: Any) -> Array:
        """The own free entries of a PETSc vector, or of an array that every rank holds whole."""
        with together(self.comm):
            if isinstance(given, PETSc.Vec):
                fits, own = given.getSizes() == (len(self._free), self._size), given.array_r
            else:
                whole = np.asarray(given)
                fits = whole.shape == (self._size,) and whole.dtype.kind in "iufc"
                own = whole[self._own] if fits else whole
            if not fits:
                raise InputError(
                    f"expected a PETSc vector or an array with the operator's {self._size} "
                    f"unknowns and its layout; got a {type(given).__name__} that does not fit"
                )
            own = as_scalars(own[self._free], "a vector")
        return own

    def expand(self, own: Array) -> Any:
        """The solution whose own free entries are given."""
        vector = PETSc.Vec().create(self.comm)
        vector.setSizes((len(self._free), self._size))
        vector.setType("standard")
        vector.array[:] = 0.0
        vector.array[self._free] = own
        return vector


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
