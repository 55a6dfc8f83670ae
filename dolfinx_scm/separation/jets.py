"""Reads a bilinear integrand as Σ C_ab j_b(u) conj(j_a(v)), where j is u and its derivatives."""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

from ufl import classes as c
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

from .algebra.components import Component, plain_numbers
from .algebra.monomials import Atom, Monomials
from .blocks import Place


class Jet(NamedTuple):
    """An entry of j: one component of a test or trial function, or of a derivative of it.

    Attributes:
        block: The block of the function.
        order: How often it is differentiated.
        component: The indices into the function's value, followed by one for each derivative.
    """

    block: int
    order: int
    component: Component

    @property
    def value_indices(self) -> Component:
        """The indices into the function's value."""
        return self.component[: len(self.component) - self.order]

    @property
    def derivative_indices(self) -> Component:
        """The directions of the derivatives."""
        return self.component[len(self.component) - self.order :]


#: The constant numbers in front of products of jets: the test function's, and the trial function's.
Pattern: TypeAlias = dict[tuple[Jet, ...], float]


class Unreadable(Exception):
    """The C_ab are not piecewise constant, or the integrand is of another shape."""


class _Product(NamedTuple):
    """A number, times some powers of atoms without an argument, times two jets."""

    test: Jet
    trial: Jet
    number: complex
    powers: list[tuple[Atom, int]]


class Reading:
    """The C_ab of one integrand, as functions of its data. It is false if they all vanish.

    Args:
        integrand: The expression, with its tensor algebra lowered.
        monomials: What multiplies it out.
        place: The blocks of the test and the trial function.
        wanted: Whether an entry of j matters. Products with any other are left out unread.

    Attributes:
        functions: The finite element functions that its C_ab depend on.
    """

    def __init__(
        self, integrand: Any, monomials: Monomials, place: Place, wanted: Callable[[Jet], bool]
    ) -> None:
        self._products: list[_Product] = []
        terminals: set[Any] = set()
        for atoms, number in monomials.of(integrand).items():
            jets, powers = split_jets(atoms, place)
            if not all(map(wanted, jets.values())):
                continue
            if set(jets) != {0, 1}:
                raise Unreadable
            for atom, _ in powers:
                terminals.update(traverse_unique_terminals(atom.node))
            self._products.append(_Product(jets[0], jets[1], number, powers))
        if any(isinstance(node, c.GeometricQuantity | c.Argument) for node in terminals):
            raise Unreadable
        self.functions = {node for node in terminals if isinstance(node, c.Coefficient)}
        self._constants = {node: node.value for node in terminals if isinstance(node, c.Constant)}

    def __bool__(self) -> bool:
        return bool(self._products)

    def entries(self, values: Mapping[Any, Any]) -> dict[tuple[Jet, Jet], complex]:
        """The C_ab where the `functions` have these values."""
        entries: dict[tuple[Jet, Jet], complex] = {}
        arrays = {**self._constants, **values}
        mapping = {node: plain_numbers(array) for node, array in arrays.items()}
        try:
            for test, trial, number, powers in self._products:
                factor = math.prod(_value(atom, mapping) ** power for atom, power in powers)
                entries[test, trial] = entries.get((test, trial), 0.0) + number * factor
        except Exception as error:  # UFL cannot evaluate all that FFCx can compile.
            raise Unreadable from error
        return entries


def split_jets(
    atoms: frozenset[tuple[Atom, int]], place: Place
) -> tuple[dict[int, Jet], list[tuple[Atom, int]]]:
    """The jets in a product of atoms, by the number of their argument; and its other factors."""
    jets = {}
    others = []
    for atom, power in atoms:
        node = atom.node
        order = 0
        while isinstance(node, c.Grad):
            node = node.ufl_operands[0]
            order += 1
        if isinstance(node, c.Argument):
            jets[node.number()] = Jet(place[node.number()], order, atom.component)
        else:
            others.append((atom, power))
    return jets, others


def _value(atom: Atom, mapping: Mapping[Any, Any]) -> complex:
    indices = StackDict()
    for count, number in atom.indices:
        indices.push(c.Index(count), number)
    value = complex(atom.node.evaluate((), mapping, atom.component, indices))
    return value.conjugate() if atom.conjugated else value
