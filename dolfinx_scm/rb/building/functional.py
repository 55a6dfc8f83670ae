"""Affine right-hand sides and outputs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...online.remainder import Remainder
from ...parameters.theta import Theta, ThetaLike
from ...support.arrays import Array
from ...support.errors import InputError
from ...truth.algebra.collective import require_same, together
from ...truth.algebra.sparse import SCALAR, Rows
from ...truth.operator.affine import AffineOperator, working_on
from ...truth.operator.operator import Operator, checked_theta
from ...truth.operator.unknowns import Space
from ...truth.operator.whole_form import WholeForm


@dataclass(frozen=True)
class Functional:
    """A right-hand side or an output Σ θ_q f_q, as the library holds it.

    Attributes:
        op: The operator that it was assembled for.
        theta: The coefficients of its terms.
        on_test: This rank's entries of each term, one a row, constrained unknowns included; `None`
            if it is no functional on the test space, and so cannot be a right-hand side.
        on_trial: The same rows if it is a functional on the trial space, as an output must be.
        whole_form: The user's form, if the terms were separated from it or interpolate it.
        remainder: Bounds what the terms leave out of the form, if it is not affine.
        reach: With a remainder, the rows of a matrix R such that it is at most δ √(uᴴRu) on any u.
    """

    op: Operator
    theta: Theta
    on_test: Array | None
    on_trial: Array | None
    whole_form: WholeForm | None = None
    remainder: Remainder | None = None
    reach: Rows | None = None


class AffineFunctional:
    """A right-hand side or an output, as `assemble_functional` returns it.

    It is a sum Σ θ_q(μ) f_q on one operator's unknowns, and has no members of its own.

    Example:
        >>> isinstance(source, rb.AffineFunctional)
        True
    """

    def __init__(self, functional: Functional) -> None:
        self._functional = functional


def functional_of(argument: Any, op: Operator, name: str) -> Functional:
    """What is behind a user's `AffineFunctional`, if it belongs to this operator."""
    if not isinstance(argument, AffineFunctional) or argument._functional.op is not op:
        raise InputError(
            f"{name} must come from assemble_functional with this operator, "
            "or from interpolate_functional"
        )
    functional = argument._functional
    side = "test" if name == "rhs" else "trial"
    terms = functional.on_test if name == "rhs" else functional.on_trial
    if terms is None:
        raise InputError(f"{name} must be a form in a test function of the {side} space")
    return functional


def assemble_functional(
    op: AffineOperator, forms: Sequence[Any], theta: ThetaLike
) -> AffineFunctional:
    """Assemble a right-hand side or an output. Collective.

    The Dirichlet values given to `assemble_operator` are lifted by the model, so the forms hold
    only the loads. As an output, the form `inner(w, v)*dx` means ∫ w u, with no conjugate.
    With two spaces, a right-hand side is a form on the test space, and an output one on the other.

    Args:
        op: The operator.
        forms: Parameter-free linear forms, whole or as lists of blocks; for an operator made from
            matrices, PETSc vectors or arrays (flat, a row or a column). An empty list is zero.
        theta: Expression strings in `mu[i]`, or a callable.

    Returns:
        The `AffineFunctional`.

    Raises:
        InputError: If a form is not linear, or not on the operator's space.

    Example:
        >>> mean = rb.assemble_functional(op, [inner(1, v) * dx], ["1"])
    """
    with working_on(op) as operator:
        with together(op.comm):
            if not isinstance(forms, list | tuple):
                raise InputError("forms must be a list with one linear form for each term")
            coefficients = checked_theta(theta, len(forms)) if forms else Theta(["0"], 1)
        require_same(op.comm, theta=coefficients.expressions, the_number_of_forms=len(forms))
        if not forms:
            on_test = np.zeros((1, len(operator.test_space.free)), SCALAR)
            on_trial = np.zeros((1, len(operator.space.free)), SCALAR)
            return AffineFunctional(Functional(operator, coefficients, on_test, on_trial))
        space = space_for(operator, forms)
        vectors, whole_form = space.functionals(forms, theta)
        sides = by_side(operator, space, vectors)
        return AffineFunctional(Functional(operator, coefficients, *sides, whole_form))


def space_for(op: Operator, forms: Any) -> Space:
    """The trial or the test space, whichever some forms are meant for. Collective."""
    space = op.space if op.space.takes(forms) else op.test_space
    if op.is_rectangular and op.test_space.takes(forms):
        space = op.test_space  # As a load, so that `greedy` can say why there is no model.
    require_same(op.comm, the_space_of_the_forms=space is op.test_space)
    return space


def by_side(op: Operator, space: Space, vectors: Array) -> tuple[Array | None, Array | None]:
    """A functional's `on_test` and `on_trial`, from the vectors of its terms on one space."""
    on_test = vectors if space is op.test_space else None
    on_trial = vectors if space is op.space else None
    return on_test, on_trial
