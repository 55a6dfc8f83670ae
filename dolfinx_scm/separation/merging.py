"""Fewer terms: merges those whose θ are linearly dependent, and those whose forms are equal."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any

import ufl
from ufl.utils.sorting import canonicalize_metadata

from ..support.arrays import EPS
from .algebra.coefficient import Coefficient, is_uneven
from .algebra.dependence import independent
from .algebra.monomials import Monomials
from .blocks import Place

#: Like parts of two forms are added only up to this ratio, which leaves the smaller ten digits.
_CONTRAST = 1e6


@dataclass
class Term:
    """θ, and its form as a weighted sum of integrals, each in its block."""

    theta: Coefficient
    integrals: list[tuple[Place, ufl.Integral, float]]

    def take(self, other: "Term", weight: float) -> None:
        """Add a multiple of another term's form."""
        self.integrals += [(place, x, weight * factor) for place, x, factor in other.integrals]

    def blocks(self) -> dict[Place, ufl.Form]:
        """Its form, block by block."""
        found: dict[Place, list[ufl.Integral]] = {}
        for place, x, factor in self.integrals:
            found.setdefault(place, []).append(x.reconstruct(integrand=factor * x.integrand()))
        return {place: ufl.Form(integrals) for place, integrals in found.items()}


def collect(
    terms: dict[Any, Term], place: Place, integral: ufl.Integral, theta: Coefficient, part: Any
) -> None:
    """Add θ times the integral of `part` to the term whose θ is a multiple of this one."""
    term = terms.setdefault(theta.direction, Term(theta, []))
    factor = float(theta.value(0) / term.theta.value(0))
    term.integrals.append((place, integral.reconstruct(integrand=part), factor))


def merged(terms: list[Term]) -> list[Term]:
    """Both kinds of merging, in turn until neither helps. The simplest θ come first."""
    monomials = Monomials()
    while True:
        terms = sorted(terms, key=lambda term: (len(term.theta.text), term.theta.text))
        terms = _by_theta(terms, monomials)
        count = len(terms)
        terms = _by_form(terms, monomials)
        if len(terms) in (0, count):
            return terms


def _by_theta(terms: list[Term], monomials: Monomials) -> list[Term]:
    kept: dict[int, Term] = {}
    for position, weights in enumerate(independent([x.theta for x in terms]) if terms else []):
        term = terms[position]
        if len(weights) > 1 and any(
            _would_swamp(term, float(weight), kept[source], monomials)
            for source, weight in weights.items()
        ):
            weights = {position: Fraction(1)}
        for source, weight in weights.items():
            kept.setdefault(source, Term(terms[source].theta, [])).take(term, float(weight))
    return list(kept.values())


def _would_swamp(term: Term, weight: float, target: Term, monomials: Monomials) -> bool:
    """Whether sharing a term out among others would cost digits where the shares cancel."""
    if term.theta.has_branches or target.theta.has_branches:
        return True
    own = _polynomial(term, monomials)
    other = _polynomial(target, monomials)
    return any(
        is_uneven(weight * number, other.get(key, 0.0), _CONTRAST) for key, number in own.items()
    )


def _by_form(terms: list[Term], monomials: Monomials) -> list[Term]:
    alike: dict[frozenset[Any], list[tuple[dict[Any, complex], Term, list[Coefficient]]]] = {}
    kept = []
    for term in terms:
        own = _polynomial(term, monomials)
        candidates = alike.setdefault(frozenset(own), [])
        for other, _, summands in candidates:
            ratio = _ratio(own, other)
            if ratio is not None:
                summands.append(Coefficient.number(ratio) * term.theta)
                break
        else:
            candidates.append((own, term, [term.theta]))
            kept.append(candidates[-1][1:])
    sums = [Term(Coefficient.sum(x) if x[1:] else x[0], term.integrals) for term, x in kept]
    return [term for term in sums if term.theta.direction]


def _polynomial(term: Term, monomials: Monomials) -> dict[Any, complex]:
    total: dict[Any, complex] = {}
    for place, x, factor in term.integrals:
        measure = (place, x.ufl_domain(), x.integral_type(), x.subdomain_id())
        rule = (id(x.subdomain_data()), canonicalize_metadata(x.metadata()))
        for atoms, number in monomials.of(x.integrand()).items():
            total[measure, rule, atoms] = total.get((measure, rule, atoms), 0.0) + factor * number
    return {key: number for key, number in total.items() if number}


def _ratio(own: dict[Any, complex], other: dict[Any, complex]) -> Fraction | None:
    """The real number that makes `other` into `own`, if there is one."""
    ratios = [number / other[key] for key, number in own.items()]
    if not ratios or any(abs(x - ratios[0].real) > 8 * EPS * abs(x) for x in ratios):
        return None
    exact = Fraction(ratios[0].real)
    plain = exact.limit_denominator(1000)
    return plain if abs(plain - exact) <= 4 * EPS * abs(exact) else exact
