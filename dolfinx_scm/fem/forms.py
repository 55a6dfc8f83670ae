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

from ..separation.blocks import split_parts
from ..separation.linearity import HOW_TO_LINEARISE, require_linear
from ..support.errors import InputError
from ..truth.algebra.sparse import COMPLEX_ADVICE, IS_COMPLEX

#: The blocks that are not zero, by (row,) for a linear form and (row, column) for a bilinear one.
BlockForm: TypeAlias = dict[tuple[int, ...], ufl.Form]


def as_blocks(given: Any, arity: int, name: str) -> BlockForm:
    """Read a form, a form on a `MixedFunctionSpace`, or lists as from `ufl.extract_blocks`."""
    if isinstance(given, ufl.Form):
        blocks = split_parts(given) or {(0,) * arity: given}
    else:
        blocks = _flatten(given, arity, name)
    return {place: form for place, form in blocks.items() if _check(form, arity, name)}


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


def _flatten(given: Any, depth: int, name: str) -> BlockForm:
    if depth == 0 and isinstance(given, ufl.Form):
        return {(): given}
    if depth == 0 and (given is None or isinstance(given, ufl.ZeroBaseForm)):
        return {}
    if depth == 0 or not isinstance(given, list | tuple):
        raise InputError(
            f"{name} must be a UFL form (not one compiled by fem.form), or a nested list of them "
            f"as from ufl.extract_blocks; found a {type(given).__name__}"
        )
    return {
        (i, *place): form
        for i, part in enumerate(given)
        for place, form in _flatten(part, depth - 1, name).items()
    }


def _check(form: ufl.Form, arity: int, name: str) -> bool:
    """Raise for a form that cannot be assembled, and return false for one that is zero.

    FFCx would find these faults too, but on rank 0 only.
    """
    plain = expand_derivatives(form)
    if plain.empty():
        return False
    if arity == 2 and _is_residual(form):
        raise InputError(
            f"{name} must be bilinear, but it has a Function in place of a trial function, as the "
            f"residual of a nonlinear problem has. {HOW_TO_LINEARISE}"
        )
    if len(form.arguments()) != arity:
        raise InputError(
            f"{name} must be {'bilinear' if arity == 2 else 'linear'}, "
            f"but it has {len(form.arguments())} argument(s)"
        )
    if not all(isinstance(x.ufl_function_space(), fem.FunctionSpace) for x in form.arguments()):
        raise InputError(f"{name} is not on a DOLFINx space; pass a form on a mixed element whole")
    if any(x.ufl_function_space().mesh.geometry.x.dtype != np.float64 for x in form.arguments()):
        raise InputError(
            f"{name} is on a mesh in single precision, and the proofs need double. Make the mesh "
            "with dtype=np.float64, or pass matrices of your own to AffineOperator"
        )
    data = [c.value for c in form.constants()] + [f.x.array for f in form.coefficients()]
    has_complex = extract_type(form, (ufl.classes.ComplexValue, ufl.classes.Imag))
    has_complex = has_complex or any(map(np.iscomplexobj, data))
    if has_complex and not IS_COMPLEX:
        raise InputError(f"{name} is complex, {COMPLEX_ADVICE}")
    require_linear(form, name)
    try:
        if IS_COMPLEX:
            check_form_arity(plain, form.arguments(), complex_mode=True)
            do_comparison_check(form)
    except ArityMismatch as error:
        raise InputError(
            f"{name} is not linear in its arguments; in a complex build the test function must "
            f"be conjugated, as by ufl.inner(u, v). UFL says: {error}"
        ) from None
    except ComplexComparisonError:
        raise InputError(f"{name} compares values that may be complex; use ufl.real") from None
    return True


def _is_residual(form: ufl.Form) -> bool:
    """Whether it has a test function alone, and a Function that could be the unknown."""
    arguments = form.arguments()
    spaces = [function.ufl_function_space() for function in form.coefficients()]
    return len(arguments) == 1 and arguments[0].ufl_function_space() in spaces
