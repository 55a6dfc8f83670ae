"""Splits a form with parameters in it into parameter-free forms and θ expressions."""

import math
from typing import Any

import ufl

from ..support.errors import InputError
from .blocks import listed_forms, shaped_like
from .coefficient import Coefficient, independent
from .expansion import Expansion
from .measures import resolved_integrals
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
    pieces: dict[Any, tuple[Coefficient, list[tuple[Any, ufl.Integral, float]]]] = {}
    for place, block in listed_forms(form).items():
        for integral in resolved_integrals(block):
            for key, (own, part) in expansion.terms(integral.integrand()).items():
                coefficient, integrals = pieces.setdefault(key, (own, []))
                factor = float(own.value(0) / coefficient.value(0))
                integrals.append((place, integral.reconstruct(integrand=part), factor))
    if not pieces:
        raise InputError("the form is zero")

    terms = sorted(pieces.values(), key=lambda term: (len(term[0].text), term[0].text))
    merged: dict[int, dict[Any, list[ufl.Integral]]] = {}
    for (_, integrals), weights in zip(terms, independent([x for x, _ in terms]), strict=True):
        for source, weight in weights.items():
            for place, integral, factor in integrals:
                scaled = integral.reconstruct(
                    integrand=factor * float(weight) * integral.integrand()
                )
                merged.setdefault(source, {}).setdefault(place, []).append(scaled)
    forms = [
        shaped_like(form, {place: ufl.Form(integrals) for place, integrals in blocks.items()})
        for blocks in merged.values()
    ]
    theta = [terms[source][0].text for source in merged]
    mark(forms, theta, form, list(offsets))
    return forms, theta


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
