"""Right-hand sides and outputs that are not affine."""

from typing import Any

from ...fem.interpolation.form import checked_box
from ...fem.interpolation.functional import interpolated_terms
from ...fem.separate import separated_if_affine
from ...fem.space import Dofs
from ...parameters.box import ParameterBox
from ...support.errors import InputError
from ...truth.algebra.collective import together
from ...truth.operator.affine import AffineOperator, working_on
from ...truth.operator.operator import checked_theta
from .functional import AffineFunctional, Functional, assemble_functional, by_side, space_for


def interpolate_functional(
    op: AffineOperator,
    form: Any,
    parameters: Any,
    *,
    tol: float = 1e-6,
    box: ParameterBox | None = None,
) -> AffineFunctional:
    """A right-hand side or an output from any linear form, affine or not. Collective.

    It works as `interpolate_operator` does, and also beside an affine operator. A model's error
    bounds allow for what the interpolation leaves out, and are infinite outside the box.

    Args:
        op: The operator, which must come from UFL forms.
        form: A linear UFL form, or a list of blocks.
        parameters: A `fem.Constant` of any shape, or a list of them. μ is their entries in order.
        tol: The remainder to reach, as a share of the size of the form.
        box: The ranges of the parameters. By default it is that of `interpolate_operator`.

    Returns:
        The `AffineFunctional`.

    Raises:
        InputError: If there is no box, or as for `interpolate_operator`.

    Example:
        >>> moving = inner(exp(-((x[0] - mu) ** 2)), v) * dx
        >>> heat = rb.interpolate_functional(op, moving, mu, box=box)
    """
    with working_on(op) as operator:
        with together(op.comm):
            if not isinstance(operator.space, Dofs):
                raise InputError("the operator was made from matrices, so it has no forms' space")
            box = operator.box if box is None else box
            if box is None:
                raise InputError("the operator has no box, so pass the parameters' ranges as box=")
            ranges = checked_box(box, parameters, tol)
        affine = separated_if_affine(form, parameters, ranges)
        if affine:
            return assemble_functional(op, *affine)
        space = space_for(operator, [form])
        assert isinstance(space, Dofs)
        norms = operator.norms_on(space)
        terms = interpolated_terms(space, norms, form, parameters, ranges, tol)
        with together(op.comm):
            theta = checked_theta(terms.theta, len(terms.theta))
        sides = by_side(operator, space, terms.vectors)
        return AffineFunctional(
            Functional(operator, theta, *sides, terms.whole_form, terms.remainder, terms.reach)
        )
