"""Writes into each integral what DOLFINx and FFCx would take from the rest of its form.

Left to itself, a piece of a form would get a lower quadrature degree, lose the rule of a
quadrature element in another piece, and miss the tags that another integral carries.
"""

from collections.abc import Iterator
from typing import Any

import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.utils.sorting import canonicalize_metadata

from .blocks import split_parts


def resolved_integrals(form: ufl.Form) -> Iterator[ufl.Integral]:
    """The integrals, one subdomain each, with derivatives applied and tensor algebra lowered."""
    for block in (split_parts(form) or {(): form}).values():
        tags = shared_tags(block)
        groups: dict[Any, list[ufl.Integral]] = {}
        for integral in expand_derivatives(block).integrals():
            kind = (integral.ufl_domain(), integral.integral_type())
            ids = integral.subdomain_id()
            for single in ids if isinstance(ids, tuple) else [ids]:
                key = (kind, single, canonicalize_metadata(integral.metadata()))
                resolved = integral.reconstruct(subdomain_id=single, subdomain_data=tags.get(kind))
                groups.setdefault(key, []).append(resolved)
        for group in groups.values():
            metadata = _quadrature(group)
            yield from (integral.reconstruct(metadata=metadata) for integral in group)


def shared_tags(form: ufl.Form) -> dict[Any, Any]:
    """The one set of tags for each kind of integral. If there are several, each keeps its own."""
    tags = {}
    for domain, kinds in form.subdomain_data().items():
        for kind, by_integral in kinds.items():
            distinct = {id(data): data for data in by_integral if data is not None}
            if len(distinct) == 1:
                (tags[domain, kind],) = distinct.values()
    return tags


def _quadrature(group: list[ufl.Integral]) -> dict[str, Any]:
    """The metadata that gives any piece the rule of the sum of these integrals."""
    metadata = dict(group[0].metadata())
    for element in (element for integral in group for element in extract_elements(integral)):
        if element.has_custom_quadrature:
            points, weights = element.custom_quadrature()
            rule = {"quadrature_points": points, "quadrature_weights": weights}
            return metadata | rule | {"quadrature_rule": "custom"}
    if metadata.get("quadrature_degree", -1) < 0 and metadata.get("quadrature_rule") != "custom":
        degree = max(estimate_total_polynomial_degree(integral.integrand()) for integral in group)
        _, geometry_degree = compute_integrand_scaling_factor(group[0])
        metadata["quadrature_degree"] = int(degree + geometry_degree)
    return metadata
