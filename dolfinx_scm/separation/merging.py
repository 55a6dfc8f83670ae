"""Fewer terms: merges those whose θ are linearly dependent, and those whose forms are equal."""

from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import ufl
from ufl.utils.sorting import canonicalize_metadata

from ..support.arrays import EPS
from .algebra.coefficient import Coefficient, is_uneven
from .algebra.dependence import independent
from .algebra.monomials import Monomials
from .blocks import Place

#: Like parts of two forms are added only up to this ratio, which leaves the smaller ten digits.
_CONTRAST = 1e6


class WeightedIntegral(NamedTuple):
    """A multiple of an integral, in one block of a form."""

    place: Place
    integral: ufl.Integral
    weight: float


@dataclass
class Term:
    """One term of an affine expansion: θ, and its form as a sum of integrals."""

    theta: Coefficient
    integrals: list[WeightedIntegral]

    def take(self, other: "Term", factor: float) -> None:
        """Add a multiple of another term's form."""
        for place, integral, weight in other.integrals:
            self.integrals.append(WeightedIntegral(place, integral, factor * weight))

    def blocks(self) -> dict[Place, ufl.Form]:
        """The term's form, block by block."""
        by_block: dict[Place, list[ufl.Integral]] = {}
        for place, integral, weight in self.integrals:
            scaled = integral.reconstruct(integrand=weight * integral.integrand())
            by_block.setdefault(place, []).append(scaled)
        return {place: ufl.Form(integrals) for place, integrals in by_block.items()}


@dataclass
class _SharedForm:
    """The first term with a certain form, and the θ of all terms with a multiple of that form."""

    term: Term
    polynomial: dict[Any, complex]
    thetas: list[Coefficient]

    def merged(self) -> Term:
        """The one term that stands for them all."""
        theta = Coefficient.sum(self.thetas) if len(self.thetas) > 1 else self.thetas[0]
        return Term(theta, self.term.integrals)


def collect(
    terms: dict[Any, Term], place: Place, integral: ufl.Integral, theta: Coefficient, part: Any
) -> None:
    """Add θ times the integral of `part` to the term whose θ is a multiple of this one."""
    term = terms.setdefault(theta.direction, Term(theta, []))
    weight = theta.ratio_to(term.theta)
    term.integrals.append(WeightedIntegral(place, integral.reconstruct(integrand=part), weight))


def merged(terms: list[Term]) -> list[Term]:
    """Merge by θ and by form, in turn until neither helps. The simplest θ come first."""
    monomials = Monomials()
    while True:
        terms = sorted(terms, key=lambda term: (len(term.theta.text), term.theta.text))
        terms = _merged_by_theta(terms, monomials)
        count = len(terms)
        terms = _merged_by_form(terms, monomials)
        if len(terms) in (0, count):
            return terms


def _merged_by_theta(terms: list[Term], monomials: Monomials) -> list[Term]:
    """Share out each term whose θ is a combination of earlier ones."""
    if not terms:
        return []
    kept: dict[int, Term] = {}
    for position, weights in enumerate(independent([term.theta for term in terms])):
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
    added = _polynomial(term, monomials)
    present = _polynomial(target, monomials)
    return any(
        is_uneven(weight * number, present.get(key, 0.0), _CONTRAST)
        for key, number in added.items()
    )


def _merged_by_form(terms: list[Term], monomials: Monomials) -> list[Term]:
    """Add up the θ of terms whose forms are multiples of each other."""
    by_monomials: dict[frozenset[Any], list[_SharedForm]] = {}
    shared_forms = []
    for term in terms:
        polynomial = _polynomial(term, monomials)
        candidates = by_monomials.setdefault(frozenset(polynomial), [])
        for candidate in candidates:
            ratio = _ratio(polynomial, candidate.polynomial)
            if ratio is not None:
                candidate.thetas.append(Coefficient.number(ratio) * term.theta)
                break
        else:
            shared = _SharedForm(term, polynomial, [term.theta])
            candidates.append(shared)
            shared_forms.append(shared)
    sums = [shared.merged() for shared in shared_forms]
    return [term for term in sums if term.theta.direction]


def _polynomial(term: Term, monomials: Monomials) -> dict[Any, complex]:
    """A term's form, multiplied out: the number in front of each integral of a monomial."""
    total: dict[Any, complex] = {}
    for place, integral, weight in term.integrals:
        measure = (place, integral.ufl_domain(), integral.integral_type(), integral.subdomain_id())
        rule = (id(integral.subdomain_data()), canonicalize_metadata(integral.metadata()))
        for atoms, number in monomials.of(integral.integrand()).items():
            total[measure, rule, atoms] = total.get((measure, rule, atoms), 0.0) + weight * number
    return {key: number for key, number in total.items() if number}


def _ratio(polynomial: dict[Any, complex], other: dict[Any, complex]) -> Fraction | None:
    """The real number that makes `other` into `polynomial`, if there is one."""
    ratios = [number / other[key] for key, number in polynomial.items()]
    if not ratios or any(abs(ratio - ratios[0].real) > 8 * EPS * abs(ratio) for ratio in ratios):
        return None
    exact = Fraction(ratios[0].real)
    simple = exact.limit_denominator(1000)
    return simple if abs(simple - exact) <= 4 * EPS * abs(exact) else exact
