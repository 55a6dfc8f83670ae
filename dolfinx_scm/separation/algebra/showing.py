"""UFL expressions as a user would write them, for messages."""

from collections.abc import Mapping
from enum import IntEnum
from typing import Any

from ufl import classes as c

from .components import plain_numbers

_NAMES = {
    c.Determinant: "det",
    c.Inverse: "inv",
    c.Trace: "tr",
    c.MinValue: "min_value",
    c.MaxValue: "max_value",
    c.AndCondition: "And",
    c.OrCondition: "Or",
    c.NotCondition: "Not",
}
SIGNS = {c.LT: "<", c.GT: ">", c.LE: "<=", c.GE: ">=", c.EQ: "==", c.NE: "!="}
#: A longer text is cut off.
_LONGEST = 240


class Binding(IntEnum):
    """How tightly the outermost operator of an expression binds. That decides on brackets."""

    SUM = 0
    PRODUCT = 1
    POWER = 2
    ATOM = 3


def shown(node: Any, offsets: Mapping[Any, int]) -> str:
    """An expression as text, with `mu` for the parameters and without UFL's own indices."""
    text = _Printer(offsets).text(node)
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]} …"


class _Printer:
    def __init__(self, offsets: Mapping[Any, int]) -> None:
        self._offsets = offsets

    def text(self, node: Any, within: Binding = Binding.SUM) -> str:
        """The text of a node, as an operand of an operator that binds so tightly."""
        text, binding = self._with_binding(node)
        return f"({text})" if binding < within else text

    def _with_binding(self, node: Any) -> tuple[str, Binding]:
        if isinstance(node, c.Terminal):
            text = self._terminal(node)
            return text, Binding.SUM if text.startswith("-") else Binding.ATOM
        first, *others = node.ufl_operands
        match node:
            case c.ComponentTensor() | c.IndexSum() | c.Variable():
                return self._with_binding(first)
            case c.Indexed():
                return self._indexed(first, list(others[0]))
            case c.Sum():
                return _sum(self.text(first), self.text(others[0])), Binding.SUM
            case c.Product() if first == -1:
                return f"-{self.text(others[0], Binding.PRODUCT)}", Binding.SUM
            case c.Product():
                factors = sorted(node.ufl_operands, key=lambda factor: _place(factor, node))
                texts = [self.text(factor, Binding.PRODUCT) for factor in factors]
                return "*".join(texts), Binding.PRODUCT
            case c.Division():
                divisor = self.text(others[0], Binding.POWER)
                return f"{self.text(first, Binding.PRODUCT)}/{divisor}", Binding.PRODUCT
            case c.Power():
                exponent = self.text(others[0], Binding.ATOM)
                return f"{self.text(first, Binding.ATOM)}**{exponent}", Binding.POWER
            case c.Transposed():
                return f"{self.text(first, Binding.ATOM)}.T", Binding.ATOM
            case c.Restricted():
                return f"{self.text(first, Binding.ATOM)}('{node.side()}')", Binding.ATOM
            case c.ListTensor():
                return f"[{', '.join(map(self.text, node.ufl_operands))}]", Binding.ATOM
        if type(node) in SIGNS:
            return f"{self.text(first)} {SIGNS[type(node)]} {self.text(others[0])}", Binding.SUM
        name = _NAMES.get(type(node), type(node).__name__.lower())
        return f"{name}({', '.join(map(self.text, node.ufl_operands))})", Binding.ATOM

    def _indexed(self, tensor: Any, indices: list[Any]) -> tuple[str, Binding]:
        places = [str(int(i)) if isinstance(i, c.FixedIndex) else ":" for i in indices]
        if set(places) == {":"}:
            return self._with_binding(tensor)
        if tensor in self._offsets and len(places) == 1:
            return f"mu[{self._offsets[tensor] + int(places[0])}]", Binding.ATOM
        return f"{self.text(tensor, Binding.ATOM)}[{', '.join(places)}]", Binding.ATOM

    def _terminal(self, node: Any) -> str:
        if node in self._offsets:
            first = self._offsets[node]
            return f"mu[{first}:]".removesuffix("[0:]") if node.ufl_shape else f"mu[{first}]"
        if isinstance(node, c.Argument):
            return "u" if node.number() % 2 else "v"
        if isinstance(node, c.Constant) and hasattr(node, "value"):
            return str(plain_numbers(node.value))
        return str(getattr(node, "name", node) if isinstance(node, c.Coefficient) else node)


def _sum(left: str, right: str) -> str:
    """A sum of two texts, as a difference if one of them has a minus sign."""
    if right.startswith("-"):
        return f"{left} - {right[1:]}"
    if left.startswith("-"):
        return f"{right} - {left[1:]}"
    return f"{left} + {right}"


def _place(factor: Any, product: Any) -> int:
    """The order of a product's factors: scalars first, and then as in a product of matrices."""
    if not isinstance(factor, c.Indexed) or not factor.ufl_free_indices:
        return 0
    shared = set.intersection(*(set(each.ufl_free_indices) for each in product.ufl_operands))
    *before, last = factor.ufl_operands[1]
    is_left_matrix = before and isinstance(last, c.Index) and last.count() in shared
    return 1 if is_left_matrix else 2
