"""Affine right-hand sides and outputs."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..online.arrays import Array
from ..online.errors import InputError
from ..online.theta import Theta, ThetaLike
from ..truth.collective import require_same, together
from ..truth.operator import AffineOperator, check_operator, checked_theta


class AffineFunctional:
    """Σ θ_q(μ) f_q on an operator's free unknowns, as `assemble_functional` returns it."""

    def __init__(self, op: AffineOperator, theta: Theta, vectors: Array, offsets: Array) -> None:
        self._op, self._theta, self._vectors, self._offsets = op, theta, vectors, offsets


def assemble_functional(
    op: AffineOperator, forms: Sequence[Any], theta: ThetaLike
) -> AffineFunctional:
    """Assemble a right-hand side or an output. Collective.

    The Dirichlet values given to `assemble_operator` are lifted by the model, so the forms hold
    only the loads. As an output, the form `inner(w, v)*dx` means ∫ w u, with no conjugate.

    Args:
        op: The operator.
        forms: Parameter-free linear forms, whole or as lists of blocks; for an operator made from
            matrices, PETSc vectors or arrays. An empty list is zero.
        theta: Expression strings in `mu[i]`, or a callable.
    """
    with together(check_operator(op).comm):
        if not isinstance(forms, list | tuple):
            raise InputError("forms must be a list with one linear form for each term")
        coefficients = checked_theta(theta, len(forms)) if forms else Theta(["0"], 1)
    require_same(op.comm, theta=coefficients.expressions)
    terms = [op._space.functional(form) for form in forms] or [(0 * op._diagonal, 0.0)]
    vectors, offsets = zip(*terms, strict=True)
    return AffineFunctional(op, coefficients, np.array(vectors), np.array(offsets))
