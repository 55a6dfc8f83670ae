"""Writes the coefficients of integrands as formulas in the parameters and in data.

A *datum* is a part of an integrand that holds neither a parameter nor an argument, such as x[0] or
a user's Function. With P parameters, datum k is written as the entries P + 2k and P + 2k + 1 of μ,
which are its real and its imaginary part.
"""

from collections.abc import Container, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from ufl import classes as c

from ..support.arrays import Array
from ..support.errors import InputError
from .algebra.coefficient import Coefficient
from .algebra.components import Component, Indices
from .algebra.monomials import Monomials
from .algebra.showing import shown
from .algebra.terms import NotAffine, Terms, pure, sum_of_parts
from .blocks import Place
from .expansion import Arithmetic, Contents, Expansion
from .jets import Jet, Pattern, split_jets
from .transcript import Leaf


@dataclass(frozen=True)
class DataTypes:
    """What is known of the data before they are read.

    Attributes:
        arithmetic: That of the whole form.
        complex_data: The numbers of the data that have an imaginary part.
        has_conditions: Whether each condition on data alone is a datum, which is 1 or 0.
    """

    arithmetic: Arithmetic
    complex_data: Container[int] = ()
    has_conditions: bool = False


@dataclass(frozen=True)
class FormulaReading:
    """Some integrands as Σ_e g_e b_e, where each b_e has constant coefficients.

    Attributes:
        texts: The g_e, in the language of θ expressions.
        patterns: The b_e.
        data: The UFL expression of each datum.
    """

    texts: list[str]
    patterns: list[Pattern]
    data: list[Any]


def read_formulas(
    integrands: Sequence[tuple[Place, Any]], offsets: Mapping[Any, int], types: DataTypes
) -> FormulaReading:
    """Read the sum of some integrands, each of which is given with its block."""
    expansion = _DataExpansion(offsets, types)
    summands = _coefficients_by_jets(integrands, offsets, expansion)
    # Entries that differ by a constant factor, as in a symmetric tensor, share one formula.
    formulas: dict[Any, Coefficient] = {}
    patterns: dict[Any, Pattern] = {}
    for jets in sorted(summands):
        coefficient = Coefficient.sum(summands[jets])
        direction = coefficient.direction
        if direction:
            formula = formulas.setdefault(direction, coefficient)
            patterns.setdefault(direction, {})[jets] = coefficient.ratio_to(formula)
    texts = [formula.written for formula in formulas.values()]
    return FormulaReading(texts, list(patterns.values()), list(expansion.data))


def real_columns(values: Array) -> Array:
    """The entries of μ that stand for `(r, k)` values of the data: each real and imaginary part."""
    num_rows, num_data = values.shape
    return np.stack([values.real, values.imag], axis=2).reshape(num_rows, 2 * num_data)


def _coefficients_by_jets(
    integrands: Sequence[tuple[Place, Any]], offsets: Mapping[Any, int], expansion: Expansion
) -> dict[tuple[Jet, ...], list[Coefficient]]:
    """For each product of jets, all the coefficients with which it occurs."""
    monomials = Monomials()
    summands: dict[tuple[Jet, ...], list[Coefficient]] = {}
    for place, integrand in integrands:
        try:
            terms = expansion.of(integrand)
        except NotAffine as error:
            raise InputError(
                f"{shown(error.args[0], offsets)} cannot be interpolated, since the language of "
                "theta expressions has no such operation"
            ) from None
        for coefficient, part in terms.values():
            for atoms, number in monomials.of(part).items():
                jets, _ = split_jets(atoms, place)
                if not len(jets) == len(atoms) == len(place):
                    raise InputError(f"{shown(part, offsets)} cannot be interpolated")
                key = tuple(jets[argument] for argument in range(len(place)))
                summands.setdefault(key, []).append(Coefficient.number(number) * coefficient)
    return summands


class _DataExpansion(Expansion):
    """An expansion in which each datum is one more parameter.

    Attributes:
        data: The number of each datum that was met.
    """

    def __init__(self, offsets: Mapping[Any, int], types: DataTypes) -> None:
        super().__init__(offsets, types.arithmetic)
        self._types = types
        self._plain_parts = Expansion({}, types.arithmetic)
        self._kinds: dict[Any, set[str]] = {}
        self.data: dict[Any, int] = {}

    def _kinds_in(self, node: Any) -> set[str]:
        """Which of "argument", "parameter" and "datum" occur in an expression."""
        if node not in self._kinds:
            kinds: set[str] = set().union(*map(self._kinds_in, node.ufl_operands))
            if isinstance(node, c.Argument):
                kinds.add("argument")
            elif isinstance(node, c.Coefficient | c.Constant | c.GeometricQuantity):
                kinds.add("parameter" if node in self._offsets else "datum")
            self._kinds[node] = kinds
        return self._kinds[node]

    def _contents_of(self, node: Any) -> Contents:
        kinds = self._kinds_in(node)
        return Contents(has_parameters=bool(kinds - {"argument"}), varies="argument" in kinds)

    def _open_condition(self, node: Any) -> Any:
        return None

    def terms_of(self, node: Any, component: Component, indices: Indices) -> Terms:
        if self._kinds_in(node) != {"datum"}:
            return super().terms_of(node, component, indices)
        datum = self._datum(node, component, indices)
        if not self._kinds_in(datum):
            return self._plain_parts.of(node, component, indices)
        index = self._real_index(datum)
        value = Coefficient.parameter(index)
        if self.data[datum] in self._types.complex_data:
            value += Coefficient.number(1j) * Coefficient.parameter(index + 1)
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
        index = self._real_index(datum)
        if not (self._arithmetic.is_complex and _has_complex_type(datum)):
            return Leaf(f"mu[{index}]")
        is_real = self.data[datum] not in self._types.complex_data
        return Leaf(f"mu[{index}]", f"mu[{index + 1}]", is_real)

    def _datum(self, node: Any, component: Component, indices: Indices) -> Any:
        """One component of a node, as a scalar with no free index."""
        return sum_of_parts(self._plain_parts.of(node, component, indices))

    def _real_index(self, datum: Any) -> int:
        """Where in μ the real part of a datum stands. A new datum gets the next place."""
        return len(self._offsets) + 2 * self.data.setdefault(datum, len(self.data))


def _has_complex_type(node: Any) -> bool:
    """Whether FFCx gives an expression a complex type in a complex build, whatever its value is."""
    if isinstance(node, c.Real | c.Imag | c.Condition):
        return False
    is_complex = isinstance(node, c.Coefficient | c.Constant | c.ComplexValue)
    return is_complex or any(map(_has_complex_type, node.ufl_operands))
