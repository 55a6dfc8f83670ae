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
    """Making one is collective.

    Args:
        trial: The space of the solutions.
        test: That of the rows, which may be the same object.
        named: Whole rows of the terms, and of `inner_product` and `test_inner_product` if given.
        nullspace: As the user gave it.

    Attributes:
        terms: Each term's own free rows, with its free columns.
        gram: Likewise X, or `None` for the identity.
        test_gram: Likewise Y, or `None` if it is X.
        couplings: Each term's own free rows, with its constrained columns.
        gram_coupling: All of X's own rows, with its constrained columns.
        kernel: The null vectors' own free entries, one a row.
        smaller: The space that they lie in: the test space only if it has fewer free unknowns.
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
                own, self.gram_coupling = trial.split(rows)
                free[name] = own[trial.free]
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

    def _null_vectors(self, given: Any) -> Array:
        space = self.smaller
        has_constant = False
        with together(space.comm):
            if isinstance(given, PETSc.NullSpace):
                vectors = given.getVecs()
                has_constant = given.hasConstant()
            else:
                vectors = [] if given is None else space.several(given)
            if (
                (vectors or has_constant)
                and self.test is not self.trial
                and self.test.size == self.trial.size
            ):
                raise InputError(
                    "for a square operator, nullspace= needs one space for trial and test "
                    "functions, since its vectors must be null vectors of the adjoints too"
                )
        require_same(space.comm, the_size_of_the_nullspace=(len(vectors), has_constant))
        rows = [*map(space.whole, vectors), *[np.ones(len(space.free))] * has_constant]
        return np.array(rows, SCALAR).reshape(len(rows), len(space.free))[:, space.free]
