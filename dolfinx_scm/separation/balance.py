"""Long sums as balanced trees. Python's `sum` nests them deeper than UFL can recurse."""

from typing import Any

import ufl
from ufl.classes import Sum

_LONG = 32


def balanced(form: ufl.Form) -> ufl.Form:
    """The same form; the same object if it has no long sum."""
    integrals = form.integrals()
    integrands = [_balanced(integral.integrand()) for integral in integrals]
    if all(new is old.integrand() for new, old in zip(integrands, integrals, strict=True)):
        return form
    return ufl.Form([old.reconstruct(new) for new, old in zip(integrands, integrals, strict=True)])


def _balanced(root: Any) -> Any:
    done: dict[int, Any] = {}
    stack = [root]
    while stack:
        node = stack[-1]
        parts = summands(node) if isinstance(node, Sum) else []
        if len(parts) < _LONG:
            parts = list(node.ufl_operands)
        waiting = [x for x in parts if id(x) not in done]
        if waiting:
            stack += waiting
            continue
        new = [done[id(x)] for x in parts]
        if len(parts) > len(node.ufl_operands):
            while len(new) > 1:
                new = [sum(new[i + 1 : i + 2], new[i]) for i in range(0, len(new), 2)]
            done[id(node)] = new[0]
        else:
            is_same = all(a is b for a, b in zip(new, parts, strict=True))
            done[id(node)] = node if is_same else node._ufl_expr_reconstruct_(*new)
        stack.pop()
    return done[id(root)]


def summands(node: Any) -> list[Any]:
    """The terms of a sum, however it is nested; or else the node itself."""
    found = []
    stack = [node]
    while stack:
        top = stack.pop()
        if isinstance(top, Sum):
            stack += top.ufl_operands
        else:
            found.append(top)
    return found
