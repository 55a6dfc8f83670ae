"""Splits a form with parameters in it into parameter-free forms and θ expressions."""

import math
from typing import Any

import ufl

from ..support.errors import InputError
from .balance import balanced
from .blocks import listed_forms, shaped_like
from .expansion import Expansion
from .measures import resolved_integrals
from .merging import Term, merged
from .origin import mark


def separate(form: Any, parameters: Any) -> tuple[list[Any], list[str]]:
    """Write a form as Σ θ_q(μ) forms[q], with as few terms as it can find. Not collective.

    Parameters are taken to be real, and their Constants are neither read nor changed. Any other
    Constant stays in the forms; one that shares a function with a parameter, as c in exp(cμ),
    enters θ with its present value. When the two lists are assembled as they are, their sum is
    checked against the form.

    Args:
        form: A bilinear or linear UFL form, or a nested list of blocks.
        parameters: A `fem.Constant` of any shape, or a list of them. μ is their entries in order.

    Returns:
        The parameter-free forms, and θ as expression strings.
    """
    offsets = _offsets(parameters)
    expansion = Expansion(offsets)
    pieces: dict[Any, Term] = {}
    blocks = {place: balanced(block) for place, block in listed_forms(form).items()}
    for place, block in blocks.items():
        for integral in resolved_integrals(block):
            for key, (own, part) in expansion.of(integral.integrand()).items():
                term = pieces.setdefault(key, Term(own, []))
                factor = float(own.value(0) / term.theta.value(0))
                term.integrals.append((place, integral.reconstruct(integrand=part), factor))
    if not (terms := merged(list(pieces.values()))):
        raise InputError("the form is zero")

    forms, theta = [_form_of(term, form) for term in terms], [term.theta.text for term in terms]
    mark(forms, theta, shaped_like(form, blocks), list(offsets))
    return forms, theta


def _form_of(term: Term, whole: Any) -> Any:
    blocks: dict[Any, list[ufl.Integral]] = {}
    for place, integral, factor in term.integrals:
        scaled = integral.reconstruct(integrand=factor * integral.integrand())
        blocks.setdefault(place, []).append(scaled)
    return shaped_like(whole, {place: ufl.Form(integrals) for place, integrals in blocks.items()})


def _offsets(parameters: Any) -> dict[Any, int]:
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
    return offsets
