"""Affine right-hand sides and outputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..parameters.theta import Theta, ThetaLike
from ..support.arrays import Array
from ..support.errors import InputError
from ..truth.affine import AffineOperator, working_on
from ..truth.collective import require_same, together
from ..truth.operator import Operator, checked_theta


@dataclass(frozen=True)
class Functional:
    """The terms' own free entries, one a row, and their values on the Dirichlet values."""

    op: Operator
    theta: Theta
    vectors: Array
    offsets: Array


class AffineFunctional:
    """Σ θ_q(μ) f_q on an operator's free unknowns, as `assemble_functional` returns it."""

    def __init__(self, functional: Functional) -> None:
        self._functional = functional


def functional_of(given: Any, op: Operator, name: str) -> Functional:
    """What is behind a user's `AffineFunctional`, if it belongs to this operator."""
    if not isinstance(given, AffineFunctional) or given._functional.op is not op:
        raise InputError(f"{name} must come from assemble_functional with this operator")
    return given._functional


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
    with working_on(op) as operator:
        with together(op.comm):
            if not isinstance(forms, list | tuple):
                raise InputError("forms must be a list with one linear form for each term")
            coefficients = checked_theta(theta, len(forms)) if forms else Theta(["0"], 1)
        require_same(op.comm, theta=coefficients.expressions, the_number_of_forms=len(forms))
        terms = operator.space.functionals(forms, theta) or [(0 * operator.diagonal, 0.0)]
        vectors, offsets = zip(*terms, strict=True)
        return AffineFunctional(
            Functional(operator, coefficients, np.array(vectors), np.array(offsets))
        )
