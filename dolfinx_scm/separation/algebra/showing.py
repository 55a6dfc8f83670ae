"""UFL expressions as a user would write them, for messages."""

from collections.abc import Mapping
from typing import Any

from ufl import classes as c

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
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
_LONGEST = 240


def shown(node: Any, offsets: Mapping[Any, int]) -> str:
    """The text, with `mu` for the parameters and without the indices that UFL adds."""
    text = _Printer(offsets).text(node)
    return text if len(text) <= _LONGEST else f"{text[:_LONGEST]} …"


class _Printer:
    def __init__(self, offsets: Mapping[Any, int]) -> None:
        self._offsets = offsets

    def text(self, node: Any, within: int = _SUM) -> str:
        text, rank = self._ranked(node)
        return f"({text})" if rank < within else text

    def _ranked(self, node: Any) -> tuple[str, int]:
        if isinstance(node, c.Terminal):
            text = self._terminal(node)
            return text, _SUM if text.startswith("-") else _ATOM
        first, *others = node.ufl_operands
        match node:
            case c.ComponentTensor() | c.IndexSum() | c.Variable():
                return self._ranked(first)
            case c.Indexed():
                return self._indexed(first, list(others[0]))
            case c.Sum():
                left, right = sorted(map(self.text, node.ufl_operands), key=lambda x: x[0] == "-")
                return (f"{left} - {right[1:]}" if right[0] == "-" else f"{left} + {right}"), _SUM
            case c.Product() if first == -1:
                return f"-{self.text(others[0], _PRODUCT)}", _SUM
            case c.Product():
                factors = sorted(node.ufl_operands, key=lambda x: _place(x, node))
                return "*".join(self.text(x, _PRODUCT) for x in factors), _PRODUCT
            case c.Division():
                return f"{self.text(first, _PRODUCT)}/{self.text(others[0], _POWER)}", _PRODUCT
            case c.Power():
                return f"{self.text(first, _ATOM)}**{self.text(others[0], _ATOM)}", _POWER
            case c.Transposed():
                return f"{self.text(first, _ATOM)}.T", _ATOM
            case c.Restricted():
                return f"{self.text(first, _ATOM)}('{node.side()}')", _ATOM
            case c.ListTensor():
                return f"[{', '.join(map(self.text, node.ufl_operands))}]", _ATOM
        if type(node) in SIGNS:
            return f"{self.text(first)} {SIGNS[type(node)]} {self.text(others[0])}", _SUM
        name = _NAMES.get(type(node), type(node).__name__.lower())
        return f"{name}({', '.join(map(self.text, node.ufl_operands))})", _ATOM

    def _indexed(self, tensor: Any, indices: list[Any]) -> tuple[str, int]:
        places = [str(int(i)) if isinstance(i, c.FixedIndex) else ":" for i in indices]
        if set(places) == {":"}:
            return self._ranked(tensor)
        if tensor in self._offsets and len(places) == 1:
            return f"mu[{self._offsets[tensor] + int(places[0])}]", _ATOM
        return f"{self.text(tensor, _ATOM)}[{', '.join(places)}]", _ATOM

    def _terminal(self, node: Any) -> str:
        if node in self._offsets:
            first = self._offsets[node]
            return f"mu[{first}:]".removesuffix("[0:]") if node.ufl_shape else f"mu[{first}]"
        if isinstance(node, c.Argument):
            return "vu"[node.number() % 2]
        if isinstance(node, c.Constant) and hasattr(node, "value"):
            return str((node.value if node.value.imag.any() else node.value.real).tolist())
        return str(getattr(node, "name", node) if isinstance(node, c.Coefficient) else node)


def _place(factor: Any, product: Any) -> int:
    """Scalars first, then the tensor whose last index is shared, as in a matrix product."""
    if not isinstance(factor, c.Indexed) or not factor.ufl_free_indices:
        return 0
    shared = set.intersection(*(set(x.ufl_free_indices) for x in product.ufl_operands))
    *before, last = factor.ufl_operands[1]
    return 1 + (not (before and isinstance(last, c.Index) and last.count() in shared))
