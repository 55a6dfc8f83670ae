"""How an operator's unknowns look to the user."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..support.arrays import Array
from ..support.errors import InputError
from .collective import together
from .intake import as_scalars
from .sparse import Matrix


@dataclass(frozen=True)
class Lifting:
    """What a vector g of Dirichlet values contributes: own free rows of A_q g and Xg, and ‖g‖²."""

    terms: list[Array]
    gram: Array
    square: float


class Space:
    """Plain vectors, for an operator made from matrices. `fem` has the version for UFL forms.

    All methods are collective.
    """

    lifting: Lifting | None = None

    def __init__(self, layout: Matrix) -> None:
        self._layout = layout

    def labels(self) -> tuple[Array, bool]:
        """The last two arguments of `fingerprint`."""
        return np.arange(*self._layout.mat.getOwnershipRange()) ** 1.5, True

    def functional(self, given: Any) -> tuple[Array, complex]:
        """A functional's own free entries, and its value on the Dirichlet values."""
        return self.restrict(given), 0.0

    def restrict(self, given: Any) -> Array:
        """The own entries of a PETSc vector, or of an array that every rank holds whole."""
        layout = self._layout
        with together(layout.comm):
            if isinstance(given, PETSc.Vec):
                fits, own = given.getSizes() == (layout.local_size, layout.size), given.array_r
            else:
                whole = np.asarray(given)
                fits = whole.shape == (layout.size,) and whole.dtype.kind in "iufc"
                own = whole[slice(*layout.mat.getOwnershipRange())] if fits else whole
            if not fits:
                raise InputError(
                    f"expected a PETSc vector or an array with the operator's {layout.size} "
                    f"unknowns and its layout; got a {type(given).__name__} that does not fit"
                )
            own = as_scalars(own, "a vector")
        return own

    def expand(self, own: Array) -> Any:
        """The solution whose own free entries are given."""
        vector = self._layout.mat.createVecRight()
        vector.array[:] = own
        return vector
