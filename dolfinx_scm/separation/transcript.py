"""Writes a UFL scalar as a θ expression that computes just what the compiled form computes.

Elsewhere `separate` rearranges expressions freely, which changes only their last digits. But at a
tie the last digit decides a condition, and on a branch cut the sign of a zero decides the side.
So conditions, and the arguments of functions with a cut, are copied operation by operation.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import reduce
from typing import Any, TypeAlias

from ufl import classes as c

from .algebra.components import Component, Components, Indices
from .algebra.showing import SIGNS, Binding
from .algebra.terms import FUNCTION_NAMES, NotAffine

#: The functions whose complex versions have a branch cut.
_WITH_A_CUT = {c.Sqrt: "csqrt", c.Ln: "clog", c.Asin: "casin", c.Acos: "cacos", c.Atan: "catan"}
#: The functions that C has for real numbers only. It drops the imaginary part of their arguments.
_REAL_ONLY = (c.MinValue, c.MaxValue, c.Atan2, c.Erf, c.BesselFunction)


@dataclass(frozen=True)
class Leaf:
    """Something that the compiled form takes as given, such as a parameter.

    Attributes:
        real: The expression of its real part.
        imaginary: The expression of its imaginary part, or `None` if its type in C is real.
        is_real: Whether its value is real, whatever its type is.
    """

    real: str
    imaginary: str | None = None
    is_real: bool = True


#: The `Leaf` for one component of a node, or `None` if the node is to be taken apart.
LeafOf: TypeAlias = Callable[[Any, Component, Indices], Leaf | None]


@dataclass(frozen=True)
class _Code:
    """An expression, how tightly its outermost operator binds, and whether its type is complex."""

    text: str
    binding: Binding = Binding.ATOM
    is_complex: bool = False

    def within(self, binding: Binding) -> str:
        """The text as an operand of an operator that binds so tightly."""
        return self.text if self.binding >= binding else f"({self.text})"


class _NeedsComplexTypes(Exception):
    """Real arithmetic might give another result than the complex arithmetic of the form."""


def transcribe(node: Any, indices: Indices, leaf_of: LeafOf, assumed: Mapping[Any, bool]) -> str:
    """The expression of a scalar or of a condition. Raises `NotAffine` if it varies in space."""
    try:
        return _Transcript(leaf_of, assumed, keeps_types=False).of(node, (), indices).text
    except _NeedsComplexTypes:
        return _Transcript(leaf_of, assumed, keeps_types=True).of(node, (), indices).text


def has_cut(node: Any) -> bool:
    """Whether this operation has a branch cut in the complex plane."""
    if isinstance(node, c.Power):
        exponent = node.ufl_operands[1]
        return not isinstance(exponent, c.RealValue) or float(exponent) % 1 != 0
    return type(node) in _WITH_A_CUT


class _Transcript(Components[_Code]):
    """Writes expressions operation by operation.

    Args:
        leaf_of: Says what is taken as given.
        assumed: Conditions that are taken to be true or false.
        keeps_types: Whether real values of a complex type are written as complex ones. If not, it
            raises `_NeedsComplexTypes` as soon as that could matter.
    """

    def __init__(self, leaf_of: LeafOf, assumed: Mapping[Any, bool], keeps_types: bool) -> None:
        super().__init__()
        self._leaf_of = leaf_of
        self._assumed = assumed
        self._keeps_types = keeps_types
        self._has_dropped_types = False

    def _expand(self, node: Any, component: Component, indices: Indices) -> _Code:
        leaf = self._leaf_of(node, component, indices)
        if leaf is not None:
            return self._leaf(leaf)
        if isinstance(node, c.ScalarValue):
            return self._literal(complex(node.value()))
        if isinstance(node, c.Identity):
            return _Code(str(int(component[0] == component[1])))
        arranged = self._arranged(node, component, indices)
        if arranged is not None:
            return arranged
        if isinstance(node, c.Terminal):
            raise NotAffine
        if isinstance(node, c.Conditional) and node.ufl_operands[0] in self._assumed:
            taken = node.ufl_operands[1 if self._assumed[node.ufl_operands[0]] else 2]
            return self.of(taken, component, indices)
        operands = [
            self.of(operand, component if operand.ufl_shape else (), indices)
            for operand in node.ufl_operands
        ]
        if isinstance(node, c.Condition):
            return _condition(node, operands)
        return self._operation(node, operands)

    def _leaf(self, leaf: Leaf) -> _Code:
        if leaf.imaginary is not None and self._keeps_types:
            return _Code(f"complex({leaf.real}, {leaf.imaginary})", is_complex=True)
        if not leaf.is_real:
            raise _NeedsComplexTypes
        if leaf.imaginary is not None:
            self._has_dropped_types = True
        return _Code(leaf.real, Binding.SUM if leaf.real.startswith("-") else Binding.ATOM)

    def _literal(self, value: complex) -> _Code:
        """FFCx writes numbers with 16 digits, which is not always all of them."""
        real = number_text(float(f"{value.real:.16}"))
        if not value.imag:
            return self._leaf(Leaf(real))
        imaginary = number_text(float(f"{value.imag:.16}"))
        return self._leaf(Leaf(real, imaginary, is_real=False))

    def _add(self, values: Iterable[_Code]) -> _Code:
        summands = list(values)
        return reduce(_sum, summands) if summands else _Code("0")

    def _operation(self, node: Any, operands: list[_Code]) -> _Code:
        first = operands[0]
        is_complex = any(operand.is_complex for operand in operands)
        if self._has_dropped_types and (has_cut(node) or isinstance(node, c.Power)):
            raise _NeedsComplexTypes
        match node:
            case c.Restricted():
                return first
            case c.Product():
                return _product(*operands)
            case c.Division() if is_complex:
                return _call("cdiv", operands)
            case c.Division():
                divisor = operands[1].within(Binding.POWER)
                return _Code(f"{first.within(Binding.PRODUCT)}/{divisor}", Binding.PRODUCT)
            case c.Power() if first.is_complex:
                return _call("cpow", operands)
            case c.Power():
                exponent = _real(operands[1]).within(Binding.ATOM)
                return _Code(f"{first.within(Binding.ATOM)}**{exponent}", Binding.POWER)
            case c.Real():
                return _real(first)
            case c.Imag():
                return _Code(f"imag({first.text})" if is_complex else "0")
            case c.Conj():
                return _call("conj", operands) if is_complex else first
            case c.Conditional():
                return _call("conditional", operands)
        return _function(node, operands)


def _function(node: Any, operands: list[_Code]) -> _Code:
    """A call of a mathematical function, in the version that C takes for the operands' types."""
    if type(node) not in FUNCTION_NAMES:
        raise NotAffine
    is_complex = any(operand.is_complex for operand in operands)
    name = "catan2" if isinstance(node, c.Atan2) else FUNCTION_NAMES[type(node)]
    if isinstance(node, _REAL_ONLY):
        value = _call(name, [_real(operand) for operand in operands])
    elif isinstance(node, c.Abs):
        value = _Code(f"abs({operands[0].text})")
    else:
        return _call(_WITH_A_CUT.get(type(node), name) if is_complex else name, operands)
    return _Code(f"complex({value.text}, 0)", is_complex=True) if is_complex else value


def number_text(number: float) -> str:
    """A number with all its digits, and with its sign even if it is zero."""
    return repr(number).removesuffix(".0")


def _call(name: str, operands: list[_Code]) -> _Code:
    is_complex = any(operand.is_complex for operand in operands)
    arguments = ", ".join(operand.text for operand in operands)
    return _Code(f"{name}({arguments})", is_complex=is_complex)


def _real(code: _Code) -> _Code:
    return _Code(f"real({code.text})") if code.is_complex else code


def _sum(left: _Code, right: _Code) -> _Code:
    """The order of two summands changes no digit, and nor does a − b in place of a + (−b)."""
    if left.is_complex != right.is_complex:
        return _call("cadd", [left, right])
    if _negated(left) is not None and _negated(right) is None:
        left, right = right, left
    negated = _negated(right)
    tail = f"+ {right.within(Binding.PRODUCT)}" if negated is None else f"- {negated}"
    return _Code(f"{left.text} {tail}", Binding.SUM, left.is_complex)


def _product(left: _Code, right: _Code) -> _Code:
    if left.text == "-1":
        return _Negative(f"-{right.within(Binding.POWER)}", Binding.SUM, right.is_complex)
    if left.is_complex or right.is_complex:
        return _call("cmul", [left, right])
    return _Code(f"{left.within(Binding.PRODUCT)}*{right.within(Binding.POWER)}", Binding.PRODUCT)


class _Negative(_Code):
    """A minus sign in front of an operand that needs no brackets."""


def _negated(code: _Code) -> str | None:
    """The text after the minus sign, if the whole expression is a negation."""
    is_number = code.text[1:].replace(".", "", 1).isdigit()
    is_negation = isinstance(code, _Negative) or (code.text.startswith("-") and is_number)
    return code.text[1:] if is_negation else None


def _condition(node: Any, operands: list[_Code]) -> _Code:
    if isinstance(node, c.NotCondition):
        return _Code(f"not ({operands[0].text})")
    left, right = operands
    if isinstance(node, c.AndCondition | c.OrCondition):
        word = "and" if isinstance(node, c.AndCondition) else "or"
        return _Code(f"({left.text}) {word} ({right.text})")
    if isinstance(node, c.EQ | c.NE) and (left.is_complex or right.is_complex):
        return _Code(f"abs({left.text} - ({right.text})) {SIGNS[type(node)]} 0")
    return _Code(f"{_real(left).text} {SIGNS[type(node)]} {_real(right).text}")
