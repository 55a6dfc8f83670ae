"""Splits a form with parameters in it into parameter-free forms and θ expressions."""

import math
from collections.abc import Iterator
from typing import Any

import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from ..support.errors import InputError
from .coefficient import Coefficient, independent
from .expansion import Expansion


def separate(form: Any, parameters: Any) -> tuple[list[Any], list[str]]:
    """Write a form as Σ θ_q(μ) forms[q], with as few terms as it can find. Not collective.

    Parameters are taken to be real, and their Constants are neither read nor changed. Any other
    Constant stays in the forms; one that shares a function with a parameter, as c in exp(cμ),
    enters θ with its present value.

    Args:
        form: A bilinear or linear UFL form, or a nested list of blocks.
        parameters: A `fem.Constant` of any shape, or a list of them. μ is their entries in order.

    Returns:
        The parameter-free forms, and θ as expression strings.
    """
    expansion = Expansion(_offsets(parameters))
    pieces: dict[Any, tuple[Coefficient, list[tuple[Any, ufl.Integral, float]]]] = {}
    for place, block in _blocks(form, ()):
        for integral in _with_fixed_quadrature(block):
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
    forms = [_shaped_like(form, (), integrals) for integrals in merged.values()]
    return forms, [terms[source][0].text for source in merged]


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


def _blocks(given: Any, place: tuple[int, ...]) -> Iterator[tuple[tuple[int, ...], ufl.Form]]:
    if isinstance(given, ufl.Form):
        yield place, given
    elif isinstance(given, list | tuple):
        for i, part in enumerate(given):
            yield from _blocks(part, (*place, i))
    elif not place or not (given is None or isinstance(given, ufl.ZeroBaseForm)):
        raise InputError(
            f"separate needs a UFL form, not one compiled by fem.form; got a {type(given).__name__}"
        )


def _shaped_like(given: Any, place: tuple[int, ...], integrals: dict[Any, Any]) -> Any:
    if isinstance(given, list | tuple):
        return [_shaped_like(part, (*place, i), integrals) for i, part in enumerate(given)]
    return ufl.Form(integrals[place]) if place in integrals else None


def _with_fixed_quadrature(form: ufl.Form) -> Iterator[ufl.Integral]:
    """The integrals, one subdomain each, with the quadrature degree that the whole form gets.

    FFCx would estimate a lower degree for a piece, and where the integrand is no polynomial the
    pieces would then not add up to the user's matrix.
    """
    groups: dict[Any, list[ufl.Integral]] = {}
    for integral in expand_derivatives(form).integrals():
        ids = integral.subdomain_id()
        for single in ids if isinstance(ids, tuple) else [ids]:
            where = (integral.ufl_domain(), integral.integral_type(), single)
            group = groups.setdefault((where, repr(sorted(integral.metadata().items()))), [])
            group.append(integral.reconstruct(subdomain_id=single))
    for group in groups.values():
        metadata = dict(group[0].metadata())
        if "quadrature_degree" not in metadata and metadata.get("quadrature_rule") != "custom":
            degree = max(estimate_total_polynomial_degree(x.integrand()) for x in group)
            metadata["quadrature_degree"] = int(
                degree + compute_integrand_scaling_factor(group[0])[1]
            )
        yield from (integral.reconstruct(metadata=metadata) for integral in group)
