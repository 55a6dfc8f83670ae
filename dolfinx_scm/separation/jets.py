"""Reads a bilinear integrand as Σ C_ab j_b(u) conj(j_a(v)), where j is u and its derivatives."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

from ufl import classes as c
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

from .algebra.components import Component
from .algebra.monomials import Atom, Monomials

#: An entry of j: how often the function is differentiated, and the component of the result.
Jet: TypeAlias = tuple[int, Component]


class Unreadable(Exception):
    """The C_ab are not piecewise constant, or the integrand is of another shape."""


class Reading:
    """One integrand, with its tensor algebra lowered.

    Attributes:
        functions: The finite element functions that its C_ab depend on.
    """

    def __init__(self, integrand: Any, monomials: Monomials) -> None:
        self._products: list[tuple[Jet, Jet, complex, list[tuple[Atom, int]]]] = []
        terminals = set(traverse_unique_terminals(integrand))
        self.functions = {x for x in terminals if isinstance(x, c.Coefficient)}
        self._constants = {x: x.value for x in terminals if isinstance(x, c.Constant)}
        if any(isinstance(x, c.GeometricQuantity) for x in terminals):
            raise Unreadable
        for atoms, number in monomials.of(integrand).items():
            jets = {found[0]: found[1] for atom, _ in atoms if (found := _jet(atom))}
            others = [(atom, power) for atom, power in atoms if not _jet(atom)]
            if set(jets) != {0, 1} or any(_holds_argument(atom.node) for atom, _ in others):
                raise Unreadable
            self._products.append((jets[0], jets[1], number, others))

    def entries(self, values: Mapping[Any, Any]) -> dict[tuple[Jet, Jet], complex]:
        """The C_ab where the `functions` have these values."""
        entries: dict[tuple[Jet, Jet], complex] = {}
        mapping = {x: _plain(value) for x, value in {**self._constants, **values}.items()}
        try:
            for test, trial, number, others in self._products:
                factor = math.prod(_value(atom, mapping) ** power for atom, power in others)
                entries[test, trial] = entries.get((test, trial), 0.0) + number * factor
        except Exception as error:  # UFL cannot evaluate all that FFCx can compile.
            raise Unreadable from error
        return entries


def _jet(atom: Atom) -> tuple[int, Jet] | None:
    node, order = atom.node, 0
    while isinstance(node, c.Grad):
        node, order = node.ufl_operands[0], order + 1
    return (node.number(), (order, atom.component)) if isinstance(node, c.Argument) else None


def _holds_argument(node: Any) -> bool:
    return any(isinstance(x, c.Argument) for x in traverse_unique_terminals(node))


def _plain(value: Any) -> Any:
    return (value if value.imag.any() else value.real).tolist()


def _value(atom: Atom, mapping: Mapping[Any, Any]) -> complex:
    indices = StackDict()
    for count, number in atom.indices:
        indices.push(c.Index(count), number)
    value = complex(atom.node.evaluate((), mapping, atom.component, indices))
    return value.conjugate() if atom.conjugated else value
