"""Outputs, Dirichlet values and remainders on a reduced basis. All functions are collective.

`functions` are this rank's entries of the Dirichlet functions and then of the basis functions, one
a row, constrained unknowns included.
"""

import numpy as np

from ...online.remainder import Remainder
from ...support.arrays import Array, padded
from ...support.rounding import output_rounding
from ...truth.algebra.sparse import SCALAR, Matrix, Rows
from ...truth.operator.operator import Operator
from ...truth.solvers.inner_product import InnerProduct
from ...truth.solvers.orthogonal import OrthonormalBasis
from ..estimator.output_terms import OutputTerms
from ..estimator.remainders import ReducedRemainder
from .sums import agreed_total


def project_outputs(
    op: Operator, norm: InnerProduct, terms: Array, functions: Array, rounding: float
) -> OutputTerms:
    """The `terms` of some outputs on the functions. `rounding` is that of a solve with `norm`."""
    riesz_basis = OrthonormalBasis(norm)
    riesz = np.zeros((len(terms), len(terms)), SCALAR)
    for number, term in enumerate(terms):
        # An output is ℓᵀu, so its norm is that of the load conj(ℓ).
        representative = norm.solve(term[op.space.free].conj())
        riesz[number] = padded(riesz_basis.extend(representative).conj(), (len(terms),))
    values = agreed_total(op.comm, terms @ functions.T)
    noise = output_rounding(op.size) * agreed_total(op.comm, abs(terms) @ abs(functions).T)
    return OutputTerms(values, op.comm.bcast(riesz), noise, rounding)


def lifting_products(op: Operator, dirichlet: Array, images: Array, basis: Array) -> Array:
    """The X-products of each Dirichlet function with all of them, and then with the basis.

    `images` are X times the Dirichlet functions. `basis` has only the free entries.
    """
    with_dirichlet = images @ dirichlet.conj().T
    with_basis = (images[:, op.space.free].conj() @ basis.T).conj()
    return agreed_total(op.comm, np.hstack([with_dirichlet, with_basis]))


def project_remainder(
    op: Operator, delta: Remainder, measure: Rows, functions: Array
) -> ReducedRemainder:
    """A form's remainder on the functions. `measure` is the matrix of the norm that δ refers to."""
    matrix = Matrix(op.comm, measure)
    gram = agreed_total(op.comm, functions.conj() @ (matrix @ functions).T)
    matrix.destroy()
    return ReducedRemainder(delta, gram)
