"""A parameter-free integrand as a sum of products, in which equal integrands look alike."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import product
from typing import Any, TypeAlias

from ufl import classes as c
from ufl.algorithms.analysis import has_type

from .components import Component, Components, Indices


@dataclass(frozen=True)
class Atom:
    """One component of an argument, of its derivative, or of something that is not expanded."""

    node: Any
    component: Component
    indices: tuple[tuple[int, int], ...]
    side: str = ""
    conjugated: bool = False

    def conjugate(self) -> "Atom":
        """The complex conjugate. Geometry is real in every build."""
        is_real = isinstance(self.node, c.GeometricQuantity)
        return self if is_real else replace(self, conjugated=not self.conjugated)


#: The number that goes with each product of atoms, given as a set of (atom, power).
Polynomial: TypeAlias = dict[frozenset[tuple[Atom, int]], complex]


class Monomials(Components[Polynomial]):
    """Multiplies an integrand out. A sum or a function without an argument stays one atom."""

    def _expand(self, node: Any, component: Component, indices: Indices) -> Polynomial:
        def part(operand: Any) -> Polynomial:
            return self.of(operand, component if operand.ufl_shape else (), indices)

        whole_atom = Atom(node, component, tuple(indices.items()))
        whole: Polynomial = {frozenset({(whole_atom, 1)}): 1.0}
        if isinstance(node, c.Sum) and not has_type(node, c.Argument):
            return whole
        arranged = self._arranged(node, component, indices)
        if arranged is not None:
            return arranged
        match node:
            case c.ScalarValue():
                return {frozenset(): complex(node.value())}
            case c.Identity():
                return {frozenset(): 1.0} if component[0] == component[1] else {}
            case c.Product():
                return self._times(*map(part, node.ufl_operands))
            case c.Division() if len(part(node.ufl_operands[1])) == 1:
                ((atoms, number),) = part(node.ufl_operands[1]).items()
                inverse = {frozenset((atom, -power) for atom, power in atoms): 1 / number}
                return self._times(part(node.ufl_operands[0]), inverse)
            case c.Conj():
                return {
                    frozenset(
                        (atom.conjugate(), power) for atom, power in atoms
                    ): number.conjugate()
                    for atoms, number in part(node.ufl_operands[0]).items()
                }
            case c.Restricted():
                side = node.side()
                return self._add(
                    {frozenset((replace(atom, side=side), power) for atom, power in atoms): number}
                    for atoms, number in part(node.ufl_operands[0]).items()
                )
        return whole

    def _add(self, values: Iterable[Polynomial]) -> Polynomial:
        total: Polynomial = {}
        for polynomial in values:
            for atoms, number in polynomial.items():
                total[atoms] = total.get(atoms, 0.0) + number
        return {atoms: number for atoms, number in total.items() if number}

    def _times(self, left: Polynomial, right: Polynomial) -> Polynomial:
        terms = []
        for (first, a), (second, b) in product(left.items(), right.items()):
            powers = Counter(dict(first))
            powers.update(dict(second))
            terms.append({frozenset(pair for pair in powers.items() if pair[1]): a * b})
        return self._add(terms)
