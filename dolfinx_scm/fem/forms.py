"""Users' forms, whole or in blocks, checked and brought to one shape."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import ufl
from dolfinx import fem
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.comparison_checker import ComplexComparisonError, do_comparison_check

from ..separation.blocks import Place, split_parts
from ..separation.linearity import HOW_TO_LINEARISE, require_linear
from ..support.errors import InputError
from ..truth.algebra.sparse import COMPLEX_ADVICE, IS_COMPLEX

#: The blocks that are not zero, by (row,) for a linear form and (row, column) for a bilinear one.
BlockForm: TypeAlias = dict[Place, ufl.Form]
#: The same blocks after `fem.form`.
CompiledForm: TypeAlias = dict[Place, fem.Form]


def as_blocks(form_or_blocks: Any, arity: int, name: str) -> BlockForm:
    """Read a form, a form on a `MixedFunctionSpace`, or lists as from `ufl.extract_blocks`."""
    if isinstance(form_or_blocks, ufl.Form):
        blocks = split_parts(form_or_blocks) or {(0,) * arity: form_or_blocks}
    else:
        blocks = _flatten(form_or_blocks, arity, name)
    return {place: form for place, form in blocks.items() if _is_nonzero(form, arity, name)}


def check_spaces(form: BlockForm, sides: Sequence[Sequence[fem.FunctionSpace]], name: str) -> None:
    """Raise unless each argument lies in its block's space; `sides` has the test spaces first."""
    for place, block in form.items():
        for i, argument, spaces in zip(place, block.arguments(), sides, strict=True):
            if i >= len(spaces) or argument.ufl_function_space() != spaces[i]:
                raise InputError(
                    f"{name} is not on the function space of the inner product, with the same "
                    "blocks. If the test functions have a space of their own, pass its norm as "
                    "test_inner_product="
                )


def _flatten(form_or_blocks: Any, depth: int, name: str) -> BlockForm:
    """The forms in lists that are nested `depth` times, by their places."""
    if depth == 0 and isinstance(form_or_blocks, ufl.Form):
        return {(): form_or_blocks}
    if depth == 0 and (form_or_blocks is None or isinstance(form_or_blocks, ufl.ZeroBaseForm)):
        return {}
    if depth == 0 or not isinstance(form_or_blocks, list | tuple):
        raise InputError(
            f"{name} must be a UFL form (not one compiled by fem.form), or a nested list of them "
            f"as from ufl.extract_blocks; found a {type(form_or_blocks).__name__}"
        )
    return {
        (i, *place): form
        for i, part in enumerate(form_or_blocks)
        for place, form in _flatten(part, depth - 1, name).items()
    }


def _is_nonzero(form: ufl.Form, arity: int, name: str) -> bool:
    """Whether a form has any integral. Raises for one that cannot be assembled.

    FFCx would find these faults too, but on rank 0 only.
    """
    expanded = expand_derivatives(form)
    if expanded.empty():
        return False
    _check_arguments(form, arity, name)
    if not IS_COMPLEX and _holds_complex_numbers(form):
        raise InputError(f"{name} is complex, {COMPLEX_ADVICE}")
    require_linear(form, name)
    if IS_COMPLEX:
        _check_complex_rules(form, expanded, name)
    return True


def _check_arguments(form: ufl.Form, arity: int, name: str) -> None:
    if arity == 2 and _is_residual(form):
        raise InputError(
            f"{name} must be bilinear, but it has a Function in place of a trial function, as the "
            f"residual of a nonlinear problem has. {HOW_TO_LINEARISE}"
        )
    spaces = [argument.ufl_function_space() for argument in form.arguments()]
    if len(spaces) != arity:
        raise InputError(
            f"{name} must be {'bilinear' if arity == 2 else 'linear'}, "
            f"but it has {len(spaces)} argument(s)"
        )
    if not all(isinstance(space, fem.FunctionSpace) for space in spaces):
        raise InputError(f"{name} is not on a DOLFINx space; pass a form on a mixed element whole")
    if any(space.mesh.geometry.x.dtype != np.float64 for space in spaces):
        raise InputError(
            f"{name} is on a mesh in single precision, and the proofs need double. Make the mesh "
            "with dtype=np.float64, or pass matrices of your own to AffineOperator"
        )


def _holds_complex_numbers(form: ufl.Form) -> bool:
    if extract_type(form, (ufl.classes.ComplexValue, ufl.classes.Imag)):
        return True
    arrays = [constant.value for constant in form.constants()]
    arrays += [function.x.array for function in form.coefficients()]
    return any(np.iscomplexobj(array) for array in arrays)


def _check_complex_rules(form: ufl.Form, expanded: ufl.Form, name: str) -> None:
    """Raise unless the test function is conjugated, and only real values are compared."""
    try:
        check_form_arity(expanded, form.arguments(), complex_mode=True)
        do_comparison_check(form)
    except ArityMismatch as error:
        raise InputError(
            f"{name} is not linear in its arguments; in a complex build the test function must "
            f"be conjugated, as by ufl.inner(u, v). UFL says: {error}"
        ) from None
    except ComplexComparisonError:
        raise InputError(f"{name} compares values that may be complex; use ufl.real") from None


def _is_residual(form: ufl.Form) -> bool:
    """Whether a form has a test function alone, and a Function that could be the unknown."""
    arguments = form.arguments()
    spaces = [function.ufl_function_space() for function in form.coefficients()]
    return len(arguments) == 1 and arguments[0].ufl_function_space() in spaces
