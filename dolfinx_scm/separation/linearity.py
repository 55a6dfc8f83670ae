"""The error for a form that is not linear in its unknown, whichever way it is written."""

from typing import Any

import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction

from ..support.errors import InputError

HOW_TO_LINEARISE = (
    "An inf-sup constant belongs to a linear problem. For a nonlinear one, write the residual F "
    "with a Function uh as the unknown, and pass its linearisation at uh, ufl.derivative(F, uh)"
)


class _WithoutConjugates(MultiFunction):
    """Leaves out `conj` and `real`, which mean nothing in a real build."""

    expr = MultiFunction.reuse_if_untouched

    def conj(self, _: Any, operand: Any) -> Any:
        return operand

    real = conj


def require_linear(form: ufl.Form, name: str) -> None:
    """Raise unless each integral is linear in each of the form's arguments, but for conjugates."""
    plain = map_integrand_dags(_WithoutConjugates(), expand_derivatives(form))
    try:
        check_form_arity(plain, form.arguments())
    except ArityMismatch as error:
        raise InputError(
            f"{name} is not linear in its arguments. {HOW_TO_LINEARISE}. If the form only holds a "
            f"load as well, pass ufl.lhs(form). UFL says: {error}"
        ) from None
