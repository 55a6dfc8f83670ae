"""Finds out why an expression is not finite at some point."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..support.arrays import Array
from .expressions import COMPARISONS, LOGIC, UNDECIDED, Node, parse, plain_name
from .switches import Switches

#: The operations that have a complex value for some real arguments.
_WITH_A_CUT = ("sqrt", "log", "asin", "acos", "**")


def describe_failure(expression: Node, mu: Array) -> str:
    """A clause for a message, which names the operation that first fails at this point."""
    node, arguments = _first_failure(expression, mu)
    name = plain_name(node.name)
    numbers = [f"{argument:.6g}" for argument in arguments]
    if name == "**":
        return f"it raises {numbers[0]} to the power {numbers[1]}"
    if name.isidentifier() and name not in ("chain", "number", "mu", "negative", "conditional"):
        return f"it takes {name}({', '.join(numbers)})"
    return "it divides by zero, or overflows"


def is_off_axis(expression: Node, mu: Array) -> bool:
    """Whether the expression fails because a real root, logarithm or power has no real value."""
    node, _ = _first_failure(expression, mu)
    return node.name in _WITH_A_CUT and not node.is_complex and bool(np.isnan(_value(node, mu)))


def has_root_off_axis(expressions: Sequence[str], box: Array) -> bool:
    """Whether one of the expressions `is_off_axis` somewhere in a `(P, 2)` box.

    It looks at corners, at random points, and on each side of where an argument changes its sign.
    """
    nodes = [parse(text) for text in expressions]
    if not any(inner.name in _WITH_A_CUT for node in nodes for inner in node.walk()):
        return False
    points = Switches(expressions).telling_points(box)
    for node in nodes:
        failures = np.flatnonzero(np.isnan(_value(node, points.T)))
        if any(is_off_axis(node, points[row]) for row in failures):
            return True
    return False


def _first_failure(node: Node, mu: Array) -> tuple[Node, list[Any]]:
    """The innermost operation that spoils a node's value, and its arguments."""
    arguments = [_value(operand, mu) for operand in node.operands]
    suspects = list(range(len(arguments)))
    if node.name == "conditional" and arguments[0] != UNDECIDED:
        suspects = [1 if arguments[0] else 2]
    for suspect in suspects:
        operand = node.operands[suspect]
        is_condition = operand.name in COMPARISONS or operand.name in LOGIC
        value = arguments[suspect]
        if (is_condition and value == UNDECIDED) or not np.isfinite(value):
            return _first_failure(operand, mu)
    return node, arguments


def _value(node: Node, mu: Array) -> Any:
    with np.errstate(all="ignore"):
        return node.evaluate(mu)
