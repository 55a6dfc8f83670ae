"""Splits a form with parameters in it into parameter-free forms and θ expressions."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.analysis import has_type
from ufl.classes import Condition
from ufl.corealg.traversal import unique_post_traversal

from ..support.arrays import Array
from ..support.errors import InputError
from ..support.limits import check_parameters, check_terms
from .algebra.showing import shown
from .algebra.terms import NotAffine, Terms
from .balance import balanced
from .blocks import listed_forms, shaped_like
from .expansion import Arithmetic, Expansion
from .linearity import require_linear
from .measures import resolved_integrals
from .merging import Term, collect, merged
from .origin import mark, note_linear_forms


class NotAffineError(InputError):
    """The form is in order, but has no affine expansion."""


def separated(
    form: Any, parameters: Any, arithmetic: Arithmetic, normal_of: Callable[[ufl.Integral], Array]
) -> tuple[list[Any], list[str]]:
    """The forms and the θ expressions that `separate` returns.

    `normal_of` gives the constant normal of an integral's facets, or raises an `InputError`.
    """
    offsets = parameter_offsets(parameters)
    expansion = Expansion(offsets, arithmetic)
    by_theta: dict[Any, Term] = {}
    blocks = {place: balanced(block) for place, block in listed_forms(form).items()}
    note_linear_forms(blocks.values(), offsets)
    for place, block in blocks.items():
        for integral in resolved_integrals(block):
            expanded = _expanded(integral, block, offsets, expansion, normal_of)
            for coefficient, part in expanded.values():
                collect(by_theta, place, integral, coefficient, part)
    check_terms(len(by_theta))
    terms = merged(list(by_theta.values()))
    if not terms:
        raise InputError("the form is zero")

    forms = [shaped_like(form, term.blocks()) for term in terms]
    theta = [term.theta.written for term in terms]
    mark(forms, theta, shaped_like(form, blocks), list(offsets))
    return forms, theta


def _expanded(
    integral: ufl.Integral,
    block: ufl.Form,
    offsets: dict[Any, int],
    expansion: Expansion,
    normal_of: Callable[[ufl.Integral], Array],
) -> Terms:
    """The terms of one integral of a block. If it has none, the error names the cause."""
    replacements: dict[Any, Any] = {}
    advice = ""
    try:
        return expansion.of(integral.integrand())
    except NotAffine as error:
        cause = error.args[0]
    if integral.integral_type() == "exterior_facet" and has_type(cause, ufl.FacetNormal):
        try:
            normal = ufl.as_vector(normal_of(integral).tolist())
            replacements = {ufl.FacetNormal(integral.ufl_domain()): normal}
            return expansion.of(ufl.replace(integral.integrand(), replacements))
        except InputError as error:
            advice = f"{error}. "
        except NotAffine as error:
            cause = error.args[0]
    require_linear(block, "the form")
    culprit = next(_culprits(block, integral, expansion, replacements), cause)
    raise NotAffineError(
        f"the form is not affine in the parameters: {shown(culprit, offsets)} cannot be written as "
        f"a sum of (function of the parameters) × (parameter-free part). {advice}"
        "interpolate_operator takes any bilinear form, and rb.interpolate_functional any linear one"
    )


def _culprits(
    block: ufl.Form, failed: ufl.Integral, expansion: Expansion, replacements: dict[Any, Any]
) -> Iterator[Any]:
    """The parts of the user's own integrands that are not affine, the innermost first."""
    for integral in block.integrals_by_type(failed.integral_type()):
        ids = integral.subdomain_id()
        if failed.subdomain_id() not in (ids if isinstance(ids, tuple) else [ids]):
            continue
        for node in unique_post_traversal(integral.integrand()):
            if node.ufl_operands and not isinstance(node, Condition) and not node.ufl_free_indices:
                plain = ufl.replace(expand_derivatives(node), replacements)
                try:
                    for component in np.ndindex(node.ufl_shape):
                        expansion.of(plain, component)
                except NotAffine:
                    yield node


def parameter_offsets(parameters: Any) -> dict[Any, int]:
    """For each of the user's Constants, the index in μ of its first entry."""
    offsets: dict[Any, int] = {}
    count = 0
    for constant in parameters if isinstance(parameters, list | tuple) else [parameters]:
        if not isinstance(constant, ufl.Constant):
            raise InputError(
                "parameters must be a fem.Constant or a list of them, whole and not indexed; "
                f"found a {type(constant).__name__}"
            )
        if constant in offsets:
            raise InputError("parameters holds the same Constant twice")
        offsets[constant] = count
        count += math.prod(constant.ufl_shape)
    check_parameters(count)
    return offsets
