"""Long sums as balanced trees. Python's `sum` nests them deeper than UFL can recurse."""

from typing import Any

import ufl
from ufl.classes import Sum

#: A sum is balanced from this many terms on.
_LONG = 32


def balanced(form: ufl.Form) -> ufl.Form:
    """An equal form whose long sums are balanced. It is the same object if there are none."""
    integrals = form.integrals()
    integrands = [_balanced(integral.integrand()) for integral in integrals]
    if all(new is old.integrand() for new, old in zip(integrands, integrals, strict=True)):
        return form
    return ufl.Form([old.reconstruct(new) for new, old in zip(integrands, integrals, strict=True)])


def _balanced(root: Any) -> Any:
    """Rebuild an expression from its leaves upwards, without recursion."""
    rebuilt: dict[int, Any] = {}
    stack = [root]
    while stack:
        node = stack[-1]
        parts = summands(node) if isinstance(node, Sum) else []
        is_long = len(parts) >= _LONG
        if not is_long:
            parts = list(node.ufl_operands)
        waiting = [part for part in parts if id(part) not in rebuilt]
        if waiting:
            stack += waiting
            continue
        new_parts = [rebuilt[id(part)] for part in parts]
        if is_long:
            rebuilt[id(node)] = _pairwise_sum(new_parts)
        elif all(new is old for new, old in zip(new_parts, parts, strict=True)):
            rebuilt[id(node)] = node
        else:
            rebuilt[id(node)] = node._ufl_expr_reconstruct_(*new_parts)
        stack.pop()
    return rebuilt[id(root)]


def _pairwise_sum(terms: list[Any]) -> Any:
    while len(terms) > 1:
        pairs = (terms[i : i + 2] for i in range(0, len(terms), 2))
        terms = [sum(others, first) for first, *others in pairs]
    return terms[0]


def summands(node: Any) -> list[Any]:
    """The terms of a sum, however it is nested; or else the node itself."""
    terms = []
    stack = [node]
    while stack:
        top = stack.pop()
        if isinstance(top, Sum):
            stack += top.ufl_operands
        else:
            terms.append(top)
    return terms
