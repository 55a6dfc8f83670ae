"""Evaluates many expressions together, without doing any piece of work twice.

The coefficients of an interpolated form repeat themselves: a determinant stands in every entry of a
mapped tensor, and all terms are one formula with other numbers in it.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .expressions import NUMPY, Node


class Program:
    """Expressions as a list of steps, in which equal subexpressions are one step."""

    def __init__(self, nodes: Sequence[Node]) -> None:
        #: The name of each step, and its number, its index into μ, or the steps of its operands.
        self._steps: list[tuple[str, Any]] = []
        self._numbers: dict[Hashable, int] = {}
        self._results = [self._step_for(node) for node in nodes]

    def __call__(self, mu: Any, operations: Mapping[str, Callable[..., Any]] = NUMPY) -> list[Any]:
        """The value of each expression, as `Node.evaluate` would give it."""
        values: list[Any] = []
        for name, operand in self._steps:
            if name == "number":
                values.append(operand)
            elif name == "mu":
                values.append(mu[operand])
            else:
                values.append(operations[name](*[values[i] for i in operand]))
        return [values[i] for i in self._results]

    def __len__(self) -> int:
        return len(self._steps)

    def _step_for(self, node: Node) -> int:
        """The number of the step that gives a node's value. Missing steps are added."""
        if node.name == "number":
            value = np.asarray(node.value)
            return self._step("number", node.value, (value.dtype.kind, value.tobytes()))
        if node.name == "mu":
            return self._step("mu", node.value)
        first, *others = map(self._step_for, node.operands)
        if node.name != "chain":
            return self._step(node.name, (first, *others))
        for name, other in zip(node.value, others, strict=True):
            first = self._step(name, (first, other))
        return first

    def _step(self, name: str, operand: Any, key: Hashable = None) -> int:
        key = name, key or operand
        if key not in self._numbers:
            self._numbers[key] = len(self._steps)
            self._steps.append((name, operand))
        return self._numbers[key]


def families(nodes: Mapping[int, Node]) -> list[tuple[list[int], Node]]:
    """The keys of the nodes that differ only in their numbers, and one node for all of them.

    Its numbers are arrays, so its value has one more axis, which comes last.
    """
    alike: dict[Hashable, list[int]] = {}
    for key, node in nodes.items():
        shape = tuple(map(_without_number, node.walk()))
        alike.setdefault(shape, []).append(key)
    return [(keys, _stacked([nodes[key] for key in keys])) for keys in alike.values()]


def _without_number(node: Node) -> Hashable:
    """All that describes one operation, but for the value of a number."""
    value = None if node.name == "number" else node.value
    return node.name, len(node.operands), node.is_complex, value


def _stacked(nodes: Sequence[Node]) -> Node:
    """One node for several of the same shape. A number in which they differ becomes an array."""
    first = nodes[0]
    if first.name == "number":
        values = np.array([node.value for node in nodes])
        is_shared = values.tobytes() == values[:1].tobytes() * len(values)  # −0.0 is not 0.0.
        return first if is_shared else replace(first, value=values)
    operands = zip(*(node.operands for node in nodes), strict=True)
    return replace(first, operands=tuple(map(_stacked, operands)))
