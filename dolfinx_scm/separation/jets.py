"""Reads a bilinear integrand as Σ C_ab j_b(u) conj(j_a(v)), where j is u and its derivatives."""

import math
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from ufl import classes as c
from ufl.corealg.traversal import traverse_unique_terminals
from ufl.utils.stacks import StackDict

from .algebra.components import Component
from .algebra.monomials import Atom, Monomials

#: An entry of j: the function's block, how often it is differentiated, and the result's component.
Jet: TypeAlias = tuple[int, int, Component]


class Unreadable(Exception):
    """The C_ab are not piecewise constant, or the integrand is of another shape."""


class Reading:
    """One integrand, with its tensor algebra lowered.

    Args:
        integrand: The expression.
        monomials: What multiplies it out.
        place: The blocks of the test and the trial function.
        wanted: Whether an entry of j matters. Products with any other are left out unread.

    Attributes:
        functions: The finite element functions that its C_ab depend on.
    """

    def __init__(
        self,
        integrand: Any,
        monomials: Monomials,
        place: tuple[int, ...],
        wanted: Callable[[Jet], bool],
    ) -> None:
        self._products: list[tuple[Jet, Jet, complex, list[tuple[Atom, int]]]] = []
        terminals = set()
        for atoms, number in monomials.of(integrand).items():
            jets = {found[0]: found[1] for atom, _ in atoms if (found := jet_of(atom, place))}
            if not all(map(wanted, jets.values())):
                continue
            others = [(atom, power) for atom, power in atoms if not jet_of(atom, place)]
            terminals |= {x for atom, _ in others for x in traverse_unique_terminals(atom.node)}
            if set(jets) != {0, 1}:
                raise Unreadable
            self._products.append((jets[0], jets[1], number, others))
        if any(isinstance(x, c.GeometricQuantity | c.Argument) for x in terminals):
            raise Unreadable
        self.functions = {x for x in terminals if isinstance(x, c.Coefficient)}
        self._constants = {x: x.value for x in terminals if isinstance(x, c.Constant)}

    def __bool__(self) -> bool:
        return bool(self._products)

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


def jet_of(atom: Atom, place: tuple[int, ...]) -> tuple[int, Jet] | None:
    """Which argument an atom belongs to, and its entry of j; `None` for a coefficient."""
    node = atom.node
    order = 0
    while isinstance(node, c.Grad):
        node = node.ufl_operands[0]
        order = order + 1
    if not isinstance(node, c.Argument):
        return None
    return node.number(), (place[node.number()], order, atom.component)


def _plain(value: Any) -> Any:
    return (value if value.imag.any() else value.real).tolist()


def _value(atom: Atom, mapping: Mapping[Any, Any]) -> complex:
    indices = StackDict()
    for count, number in atom.indices:
        indices.push(c.Index(count), number)
    value = complex(atom.node.evaluate((), mapping, atom.component, indices))
    return value.conjugate() if atom.conjugated else value
