"""Splits any form into its affine terms, and pieces whose coefficients must be interpolated."""

from collections.abc import Container, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import ufl
from ufl import classes as c
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.sorting import canonicalize_metadata

from ..support.errors import InputError
from .algebra.coefficient import Coefficient
from .algebra.components import Component, Indices
from .algebra.monomials import Monomials
from .algebra.showing import shown
from .algebra.terms import NotAffine, Terms, pure
from .balance import balanced, summands
from .blocks import Place
from .expansion import Expansion
from .jets import Jet, jet_of
from .measures import resolved_integrals
from .merging import Term, collect, merged
from .transcript import Leaf

#: The constant numbers in front of products of jets: the test function's, and the trial function's.
Pattern: TypeAlias = dict[tuple[Jet, ...], float]


@dataclass
class Piece:
    """`factor`(μ) times ∫ Σ_e g_e(x, μ) b_e(u, v), where the b_e have constant coefficients.

    Attributes:
        integral: One of its integrals, for the measure and the quadrature rule.
        culprit: The part of it that is not affine, as the user wrote it.
        elements: Those of the arguments in its first block, which have a say in the rule.
    """

    factor: Coefficient
    integral: ufl.Integral
    culprit: str
    offsets: Mapping[Any, int]
    elements: Sequence[Any]
    integrands: list[tuple[Place, Any]] = field(default_factory=list)


@dataclass(frozen=True)
class DataTypes:
    """What is known of the data, which are the parts of an integrand without μ and arguments.

    Attributes:
        is_complex: Whether the form is compiled for complex numbers.
        complex_data: The numbers of the data that have an imaginary part.
        has_conditions: Whether each condition on data alone is a datum, which is 1 or 0.
    """

    is_complex: bool
    complex_data: Container[int] = ()
    has_conditions: bool = False


def read_coefficients(
    integrands: Sequence[tuple[Place, Any]],
    offsets: Mapping[Any, int],
    types: DataTypes,
) -> tuple[list[str], list[Pattern], list[Any]]:
    """Integrands as Σ_e g_e b_e: the g_e as `Formulas`, the b_e, and the data as UFL expressions.

    Datum k is written as the entries P + 2k and P + 2k + 1 of μ: its real and its imaginary part.
    """
    formulas = _Formulas(offsets, types)
    monomials = Monomials()
    entries: dict[tuple[Jet, ...], list[Coefficient]] = {}
    for place, integrand in integrands:
        try:
            terms = formulas.of(integrand)
        except NotAffine as error:
            raise InputError(
                f"{shown(error.args[0], offsets)} cannot be interpolated, since the language of "
                "theta expressions has no such operation"
            ) from None
        for coefficient, part in terms.values():
            for atoms, number in monomials.of(part).items():
                jets = dict(filter(None, (jet_of(atom, place) for atom, _ in atoms)))
                if not len(jets) == len(atoms) == len(place):
                    raise InputError(f"{shown(part, offsets)} cannot be interpolated")
                key = tuple(jets[i] for i in range(len(place)))
                entries.setdefault(key, []).append(Coefficient.number(number) * coefficient)
    # Entries that differ by a constant factor, as in a symmetric tensor, share one formula.
    found: dict[Any, tuple[Coefficient, Pattern]] = {}
    for key in sorted(entries):
        own = Coefficient.sum(entries[key])
        if own.direction:
            first, pattern = found.setdefault(own.direction, (own, {}))
            pattern[key] = float(own.value(0) / first.value(0))
    return [x.written for x, _ in found.values()], [x for _, x in found.values()], [*formulas.data]


def split_off(
    blocks: Mapping[Place, ufl.Form], offsets: Mapping[Any, int], is_complex: bool
) -> tuple[list[Term], list[Piece]]:
    """The terms and the pieces. `offsets` has the index in μ of each Constant's first entry."""
    scalars, tensors = _entry_by_entry(offsets)
    terms: dict[Any, Term] = {}
    pieces: dict[Any, Piece] = {}
    for place, block in blocks.items():
        elements = [argument.ufl_element() for argument in block.arguments()]
        for integral in resolved_integrals(balanced(block)):
            integrand = ufl.replace(integral.integrand(), tensors)
            for theta, part, cause in _factored(integrand, scalars, is_complex):
                if not _parameters(part, scalars):
                    collect(terms, place, integral, theta, part)
                    continue
                key = theta.direction, _points_of(integral, elements)
                if key not in pieces:
                    pieces[key] = Piece(theta, integral, shown(cause, scalars), scalars, elements)
                factor = float(theta.value(0) / pieces[key].factor.value(0))
                pieces[key].integrands.append((place, factor * part))
    return merged(list(terms.values())), list(pieces.values())


def _points_of(integral: ufl.Integral, elements: Sequence[Any]) -> Hashable:
    """Equal for integrals that have the same quadrature points."""
    tag = integral.subdomain_id()
    # Each block may have MeshTags of its own, in which one number means other entities.
    tags = None if tag == "everywhere" else id(integral.subdomain_data())
    # FFCx splits each cell for a macro element, but only in the blocks that have one.
    macro = frozenset(x.polyset_type.name for x in elements) - {"standard"}
    rule = canonicalize_metadata(integral.metadata())
    return integral.ufl_domain(), integral.integral_type(), tag, tags, rule, macro


def _entry_by_entry(offsets: Mapping[Any, int]) -> tuple[dict[Any, int], dict[Any, Any]]:
    """A scalar Constant without a value for each parameter, and the user's in terms of those."""
    scalars = {}
    tensors = {}
    for constant, first in offsets.items():
        own = np.empty(constant.ufl_shape, object)
        for number, index in enumerate(np.ndindex(own.shape), first):
            own[index] = ufl.Constant(constant.ufl_domain())
            scalars[own[index]] = number
        tensors[constant] = ufl.as_tensor(own.tolist()) if own.ndim else own[()]
    return scalars, tensors


def _factored(
    integrand: Any, scalars: Mapping[Any, int], is_complex: bool
) -> Iterator[tuple[Coefficient, Any, Any]]:
    """Each θ, its part, and what keeps parameters in that part.

    A parameter that occurs in anything that does not separate stays in the parts throughout.
    """
    for summand in summands(integrand):
        free = dict(scalars)
        cause = None
        while True:
            try:
                terms = Expansion(free, is_complex).of(summand)
                break
            except NotAffine as error:
                cause = cause if cause is not None else error.args[0]
                stuck = _parameters(error.args[0], free) or set(free)
                if not stuck:
                    raise InputError(f"{shown(cause, scalars)} divides by zero") from None
                free = {x: number for x, number in free.items() if x not in stuck}
        yield from ((theta, part, cause) for theta, part in terms.values())


def _parameters(node: Any, scalars: Mapping[Any, int]) -> set[Any]:
    return {x for x in traverse_unique_terminals(node) if x in scalars}


class _Formulas(Expansion):
    """An expansion in which all that holds no parameter and no argument is one more parameter."""

    def __init__(self, offsets: Mapping[Any, int], types: DataTypes) -> None:
        super().__init__(offsets, types.is_complex)
        self._types = types
        self._plain_parts = Expansion({}, types.is_complex)
        self._kinds: dict[Any, set[str]] = {}
        self.data: dict[Any, int] = {}

    def _kinds_in(self, node: Any) -> set[str]:
        if node not in self._kinds:
            kinds = self._kinds[node] = set().union(*map(self._kinds_in, node.ufl_operands))
            if isinstance(node, c.Argument):
                kinds.add("argument")
            elif isinstance(node, c.Coefficient | c.Constant | c.GeometricQuantity):
                kinds.add("parameter" if node in self._offsets else "datum")
        return self._kinds[node]

    def _holds(self, node: Any) -> tuple[bool, bool]:
        kinds = self._kinds_in(node)
        return bool(kinds - {"argument"}), "argument" in kinds

    def _open_condition(self, node: Any) -> Any:
        return None

    def terms_of(self, node: Any, component: Component, indices: Indices) -> Terms:
        if self._kinds_in(node) != {"datum"}:
            return super().terms_of(node, component, indices)
        datum = self._datum(node, component, indices)
        if not self._kinds_in(datum):
            return self._plain_parts.of(node, component, indices)
        real = self._real_index(datum)
        value = Coefficient.parameter(real)
        if self.data[datum] in self._types.complex_data:
            value += Coefficient.number(1j) * Coefficient.parameter(real + 1)
        return pure(value)

    def leaf_of(self, node: Any, component: Component, indices: Indices) -> Leaf | None:
        if self._kinds_in(node) != {"datum"}:
            return super().leaf_of(node, component, indices)
        if isinstance(node, c.Condition):
            if not self._types.has_conditions:
                return None
            indicator = ufl.conditional(self._plain_parts.plain(node, indices), 1.0, 0.0)
            return Leaf(f"mu[{self._real_index(indicator)}] > 0.5")
        datum = self._datum(node, component, indices)
        if not self._kinds_in(datum):
            return None
        real = self._real_index(datum)
        if not (self._types.is_complex and _has_complex_type(datum)):
            return Leaf(f"mu[{real}]")
        is_real = self.data[datum] not in self._types.complex_data
        return Leaf(f"mu[{real}]", f"mu[{real + 1}]", is_real)

    def _datum(self, node: Any, component: Component, indices: Indices) -> Any:
        """One component of a node, as a scalar with no free index."""
        terms = self._plain_parts.of(node, component, indices)
        return sum((part for _, part in terms.values()), ufl.zero())

    def _real_index(self, datum: Any) -> int:
        """Where in μ its real part stands. A new datum gets the next place."""
        return len(self._offsets) + 2 * self.data.setdefault(datum, len(self.data))


def _has_complex_type(node: Any) -> bool:
    """Whether FFCx gives it a complex type in a complex build, whatever its value is."""
    if isinstance(node, c.Real | c.Imag | c.Condition):
        return False
    is_complex = isinstance(node, c.Coefficient | c.Constant | c.ComplexValue)
    return is_complex or any(map(_has_complex_type, node.ufl_operands))
