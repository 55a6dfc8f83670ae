"""What an operator is made from: the user's matrices, reduced to the free unknowns."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...support.arrays import Array
from ...support.errors import InputError
from ..algebra.collective import require_same, together
from ..algebra.sparse import SCALAR, Rows
from .unknowns import Space
from .user_matrices import checked_rows


class FreeMatrices:
    """The terms and the norms without their constrained rows and columns. Making it is collective.

    Each matrix is held as this rank's rows.

    Args:
        trial: The space of the solutions.
        test: The space of the rows, which may be the same object.
        named: Whole rows of the terms, and of `inner_product` and `test_inner_product` if given.
        nullspace: The null vectors, as the user gave them.

    Attributes:
        terms: Each term's free rows, with its free columns.
        gram: The free rows and columns of X, or `None` for the identity.
        test_gram: The free rows and columns of Y, or `None` if Y is X.
        couplings: Each term's free rows, with its constrained columns.
        gram_coupling: All rows of X, with its constrained columns.
        kernel: This rank's free entries of the null vectors, one vector a row.
        smaller: The space of the null vectors: the test space only if it has fewer free unknowns.
    """

    def __init__(
        self, trial: Space, test: Space, named: Iterable[tuple[str, Rows]], nullspace: Any = None
    ) -> None:
        self.trial = trial
        self.test = test
        comm = trial.comm
        self.smaller = test if test.size < trial.size else trial
        if not self.smaller.size:
            raise InputError("the operator has no free degrees of freedom")
        free = {}
        self.couplings = []
        self.gram_coupling = None
        for name, rows in named:
            if name == "inner_product":
                free_columns, self.gram_coupling = trial.split(rows)
                free[name] = free_columns[trial.free]
            elif name == "test_inner_product":
                free[name] = test.split(rows[test.free])[0]
            else:
                free[name], coupling = trial.split(rows[test.free])
                self.couplings.append(coupling)
        free = dict(zip(free, checked_rows(comm, free), strict=True))
        self.gram = free.pop("inner_product", None)
        self.test_gram = free.pop("test_inner_product", None)
        self.terms = list(free.values())
        self.kernel = self._null_vectors(nullspace)

    def _null_vectors(self, nullspace: Any) -> Array:
        """The free entries of the vectors in the user's `nullspace`, one vector a row."""
        space = self.smaller
        is_square_between_two = self.test is not self.trial and self.test.size == self.trial.size
        has_constant = False
        with together(space.comm):
            if isinstance(nullspace, PETSc.NullSpace):
                vectors = nullspace.getVecs()
                has_constant = nullspace.hasConstant()
            else:
                vectors = [] if nullspace is None else space.several(nullspace)
            if (vectors or has_constant) and is_square_between_two:
                raise InputError(
                    "for a square operator, nullspace= needs one space for trial and test "
                    "functions, since its vectors must be null vectors of the adjoints too"
                )
        require_same(space.comm, the_size_of_the_nullspace=(len(vectors), has_constant))
        rows = [space.whole(vector) for vector in vectors]
        if has_constant:
            rows.append(np.ones(len(space.free)))
        return np.array(rows, SCALAR).reshape(len(rows), len(space.free))[:, space.free]
