"""The operator PA, where P swaps fields and changes their signs.

If PXPᴴ = X, then PAw has the same dual norm as Aw. So PA has the β of A, but another α.
"""

from functools import partial

import numpy as np
import scipy.sparse

from ...support.arrays import Array
from ...support.errors import InputError
from ...support.rounding import PAIRED_NORM_ROUNDING
from ..algebra.sparse import Matrix, Rows, adjoint_rows, own_rows
from ..operator.null_space import check_kernel
from ..operator.operator import Operator


class Numbering:
    """All ranks' unknowns by field. Making one is collective.

    In a swap, the k-th unknown of one field takes the place of the k-th of the other.

    Attributes:
        fields: The field of each unknown.
        places: For each unknown, how many of its field come before it.
        sizes: How many unknowns each field has.
        scales: One over the norm of each unknown's basis function.
        local_numbers: The global numbers of this rank's unknowns.
    """

    def __init__(self, op: Operator) -> None:
        self.fields = np.concatenate(op.comm.allgather(op.fields))
        self.scales = np.concatenate(op.comm.allgather(op.diagonal)) ** -0.5
        self.sizes = np.bincount(self.fields, minlength=op.num_fields)
        self.local_numbers: Array = op.identity.indices
        self._order = np.argsort(self.fields, kind="stable")
        self._starts = self.sizes.cumsum() - self.sizes
        self.places = np.empty(op.size, int)
        self.places[self._order] = np.arange(op.size) - np.repeat(self._starts, self.sizes)

    def partners(self, tests: Array) -> Array:
        """For each unknown of field i, the one of field `tests`[i] in its place."""
        return np.asarray(self._order[self._starts[tests[self.fields]] + self.places])


def paired(op: Operator, tests: Array, signs: Array) -> Operator | None:
    """A new operator, in which field i has the rows of field `tests`[i], times `signs`[i].

    It is `None` unless it provably has the same β. Collective.
    """
    if op.has_two_norms or len(tests) != op.num_fields:
        return None
    numbering = Numbering(op)
    if (numbering.sizes[tests] != numbering.sizes).any():
        return None
    # The weights take a row from the units of one field to those of the other.
    partners = numbering.partners(tests)
    local_numbers = numbering.local_numbers
    weights = signs[numbering.fields] * numbering.scales[partners] / numbering.scales
    entries = weights[local_numbers], partners[local_numbers], np.arange(len(local_numbers) + 1)
    pairing = Matrix(op.comm, scipy.sparse.csr_matrix(entries, op.identity.shape))
    rows = [_product(pairing, term) for term in op.terms] if _keeps_norm(op, pairing) else None
    pairing.destroy()
    if rows is None or not _keeps_kernel(op, rows):
        return None
    paired_op = op.with_terms(rows, op.theta)
    factors = np.bincount(numbering.fields, weights, len(tests)) / np.maximum(numbering.sizes, 1)
    paired_op.reader = partial(op.reader, pairing=(tests, factors))
    return paired_op


def _keeps_norm(op: Operator, pairing: Matrix) -> bool:
    """Whether PXPᴴ = X: fields of opposite signs are orthogonal, and swapped ones are alike."""
    adjoint = Matrix(op.comm, adjoint_rows(pairing))
    half = Matrix(op.comm, _product(pairing, op.x.matrix))
    misfit = op.size_of(_product(half, adjoint) - op.x.rows)
    adjoint.destroy()
    half.destroy()
    return misfit <= PAIRED_NORM_ROUNDING * op.x.size


def _keeps_kernel(op: Operator, rows: list[Rows]) -> bool:
    """Whether the null vectors are those of the new adjoints too."""
    if not len(op.x.kernel):
        return True
    terms = [Matrix(op.comm, term_rows) for term_rows in rows]
    try:
        check_kernel(terms, op.x, op.x)
    except InputError:
        return False
    finally:
        for term in terms:
            term.destroy()
    return True


def _product(left: Matrix, right: Matrix) -> Rows:
    """This rank's rows of the product of two matrices."""
    product = left.mat.matMult(right.mat)
    rows = own_rows(product)
    product.destroy()
    return rows
