"""Splits any form into its affine terms, and pieces whose coefficients must be interpolated."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.sorting import canonicalize_metadata

from ..support.errors import InputError
from .algebra.coefficient import Coefficient
from .algebra.showing import shown
from .algebra.terms import NotAffine
from .balance import balanced, summands
from .blocks import Place
from .expansion import Arithmetic, Expansion
from .measures import resolved_integrals
from .merging import Term, collect, merged


@dataclass
class Piece:
    """Integrals that are not affine, and that share their quadrature points and a factor.

    Attributes:
        factor: The function of μ in front of them all.
        integral: One of them, for the measure and the quadrature rule.
        culprit: The first part of them that was found not to be affine, as the user wrote it.
        offsets: The index in μ of each scalar Constant that stands for a parameter in them.
        elements: Those of the arguments in the first one's block, which have a say in the rule.
        integrands: Each one's block, and its integrand without the factor.
    """

    factor: Coefficient
    integral: ufl.Integral
    culprit: str
    offsets: Mapping[Any, int]
    elements: Sequence[Any]
    integrands: list[tuple[Place, Any]] = field(default_factory=list)


def split_off(
    blocks: Mapping[Place, ufl.Form], offsets: Mapping[Any, int], arithmetic: Arithmetic
) -> tuple[list[Term], list[Piece]]:
    """The terms and the pieces. `offsets` has the index in μ of each Constant's first entry."""
    scalars, tensors = _entry_by_entry(offsets)
    terms: dict[Any, Term] = {}
    pieces: dict[Any, Piece] = {}
    for place, block in blocks.items():
        elements = [argument.ufl_element() for argument in block.arguments()]
        for integral in resolved_integrals(balanced(block)):
            integrand = ufl.replace(integral.integrand(), tensors)
            for theta, part, cause in _factored(integrand, scalars, arithmetic):
                if not _parameters_in(part, scalars):
                    collect(terms, place, integral, theta, part)
                    continue
                key = theta.direction, _points_of(integral, elements)
                if key not in pieces:
                    pieces[key] = Piece(theta, integral, shown(cause, scalars), scalars, elements)
                piece = pieces[key]
                piece.integrands.append((place, theta.ratio_to(piece.factor) * part))
    return merged(list(terms.values())), list(pieces.values())


def _points_of(integral: ufl.Integral, elements: Sequence[Any]) -> Hashable:
    """A key that is equal for integrals that have the same quadrature points."""
    tag = integral.subdomain_id()
    # Each block may have MeshTags of its own, in which one number means other entities.
    tags = None if tag == "everywhere" else id(integral.subdomain_data())
    # FFCx splits each cell for a macro element, but only in the blocks that have one.
    macro = frozenset(element.polyset_type.name for element in elements) - {"standard"}
    rule = canonicalize_metadata(integral.metadata())
    return integral.ufl_domain(), integral.integral_type(), tag, tags, rule, macro


def _entry_by_entry(offsets: Mapping[Any, int]) -> tuple[dict[Any, int], dict[Any, Any]]:
    """A scalar Constant without a value for each parameter, and the user's in terms of those."""
    scalars = {}
    tensors = {}
    for constant, first in offsets.items():
        entries = np.empty(constant.ufl_shape, object)
        for number, index in enumerate(np.ndindex(entries.shape), first):
            entries[index] = ufl.Constant(constant.ufl_domain())
            scalars[entries[index]] = number
        tensors[constant] = ufl.as_tensor(entries.tolist()) if entries.ndim else entries[()]
    return scalars, tensors


def _factored(
    integrand: Any, scalars: Mapping[Any, int], arithmetic: Arithmetic
) -> Iterator[tuple[Coefficient, Any, Any]]:
    """Each θ of an integrand, the part that it multiplies, and what keeps parameters in that part.

    A parameter that occurs in anything that does not separate stays in the parts throughout.
    """
    for summand in summands(integrand):
        separable = dict(scalars)
        cause = None
        while True:
            try:
                terms = Expansion(separable, arithmetic).of(summand)
                break
            except NotAffine as error:
                if cause is None:
                    cause = error.args[0]
                stuck = _parameters_in(error.args[0], separable) or set(separable)
                if not stuck:
                    raise InputError(f"{shown(cause, scalars)} divides by zero") from None
                separable = {key: number for key, number in separable.items() if key not in stuck}
        for theta, part in terms.values():
            yield theta, part, cause


def _parameters_in(node: Any, scalars: Mapping[Any, int]) -> set[Any]:
    return {terminal for terminal in traverse_unique_terminals(node) if terminal in scalars}
