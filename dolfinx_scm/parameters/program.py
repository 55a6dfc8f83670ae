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
        self._steps: list[tuple[str, Any]] = []
        self._known: dict[Hashable, int] = {}
        self._results = [*map(self._step_for, nodes)]

    def __call__(self, mu: Any, operations: Mapping[str, Callable[..., Any]] = NUMPY) -> list[Any]:
        """The value of each expression, as `Node.evaluate` would give it."""
        values: list[Any] = []
        for name, given in self._steps:
            if name in ("number", "mu"):
                values.append(given if name == "number" else mu[given])
            else:
                values.append(operations[name](*[values[i] for i in given]))
        return [values[i] for i in self._results]

    def __len__(self) -> int:
        return len(self._steps)

    def _step_for(self, node: Node) -> int:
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

    def _step(self, name: str, given: Any, key: Hashable = None) -> int:
        key = name, key or given
        if key not in self._known:
            self._known[key] = len(self._steps)
            self._steps.append((name, given))
        return self._known[key]


def families(nodes: Mapping[int, Node]) -> list[tuple[list[int], Node]]:
    """The keys of the nodes that differ only in their numbers, and one node for all of them.

    Its numbers are arrays, so its value has one more axis, which comes last.
    """
    alike: dict[Hashable, list[int]] = {}
    for key, node in nodes.items():
        shape = tuple(
            (x.name, len(x.operands), x.is_complex, None if x.name == "number" else x.value)
            for x in node.walk()
        )
        alike.setdefault(shape, []).append(key)
    return [(keys, _stacked([nodes[key] for key in keys])) for keys in alike.values()]


def _stacked(nodes: Sequence[Node]) -> Node:
    first = nodes[0]
    if first.name == "number":
        values = np.array([node.value for node in nodes])
        is_shared = values.tobytes() == values[:1].tobytes() * len(values)  # −0.0 is not 0.0.
        return first if is_shared else replace(first, value=values)
    operands = zip(*(node.operands for node in nodes), strict=True)
    return replace(first, operands=tuple(map(_stacked, operands)))
