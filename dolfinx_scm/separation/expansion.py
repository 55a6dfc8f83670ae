"""Expands one UFL integrand into a sum of (function of the parameters) × (parameter-free part)."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import ufl
from ufl import classes as c
from ufl.corealg.traversal import unique_pre_traversal

from .coefficient import ONE, Coefficient
from .components import Component, Components, Indices
from .terms import (
    NotAffine,
    Terms,
    add,
    as_coefficient,
    mapped,
    multiply,
    nonlinear,
    pure,
    reciprocal,
    term,
)

#: The most combinations of conditions that are told apart.
_MAX_CASES = 1024


class Expansion(Components[Terms]):
    """Tensors are taken apart component by component, but only where parameters occur.

    Raises `NotAffine`.

    Args:
        offsets: For each Constant that holds parameters, the index in μ of its first entry.
        assumed: Conditions in space that are taken to be true or false.
    """

    def __init__(
        self, offsets: Mapping[Any, int], assumed: Mapping[Any, bool] | None = None
    ) -> None:
        super().__init__()
        self._offsets, self._assumed = offsets, assumed or {}
        self._contents: dict[Any, tuple[bool, bool]] = {}
        self._cases: dict[tuple[Any, bool], Expansion] = {}
        self._budget = [_MAX_CASES]

    def _expand(self, node: Any, component: Component, indices: Indices) -> Terms:
        try:
            return self._terms(node, component, indices)
        except ZeroDivisionError:
            if self._assumed:  # Conditions such as "in none of the blocks" may never hold together.
                return {}
            raise NotAffine from None
        except NotAffine as error:
            if error.args or (condition := self._open_condition(node)) is None:
                raise NotAffine(node) from None
        # f(conditional(c, a, b)) is conditional(c, f(a), f(b)).
        true, false = (self._case(condition, x).of(node, component, indices) for x in (True, False))
        return _selected(condition, true, false)

    def _open_condition(self, node: Any) -> Any:
        """The outermost condition in space within a nonlinear operator that is still undecided."""
        stack = list(node.ufl_operands[isinstance(node, c.Division) :])
        while stack:
            operands = (top := stack.pop()).ufl_operands
            if isinstance(top, c.Conditional):
                if operands[0] in self._assumed:
                    operands = [operands[2 - self._assumed[operands[0]]]]
                elif self._holds(operands[0]) == (False, True) and not any(
                    x.ufl_free_indices for x in operands[0].ufl_operands
                ):
                    return operands[0]
            stack += operands
        return None

    def _case(self, condition: Any, holds: bool) -> "Expansion":
        if (condition, holds) not in self._cases:
            self._budget[0] -= 1
            if self._budget[0] < 0:
                raise NotAffine(condition)
            case = self._cases[condition, holds] = Expansion(
                self._offsets, {**self._assumed, condition: holds}
            )
            case._budget, case._contents = self._budget, self._contents
        return self._cases[condition, holds]

    def _add(self, values: Iterable[Terms]) -> Terms:
        return add(values)

    def _is_assumed_in(self, node: Any) -> bool:
        return bool(self._assumed) and any(x in self._assumed for x in unique_pre_traversal(node))

    def _holds(self, node: Any) -> tuple[bool, bool]:
        """Whether an expression holds parameters, and whether it holds anything that varies."""
        if node not in self._contents:
            inner = [self._holds(operand) for operand in node.ufl_operands]
            uniform = c.ConstantValue | c.Constant | c.MultiIndex | c.Label | c.Operator
            self._contents[node] = (
                node in self._offsets or any(x[0] for x in inner),
                not isinstance(node, uniform) or any(x[1] for x in inner),
            )
        return self._contents[node]

    def _terms(self, node: Any, component: Component, indices: Indices) -> Terms:
        def terms(operand: Any, part: Component = component) -> Terms:
            return self.of(operand, part, indices)

        has_parameters, varies = self._holds(node)
        if isinstance(node, c.Zero):
            return {}
        if node in self._offsets:
            flat = np.ravel_multi_index(component, node.ufl_shape) if component else 0
            return term(Coefficient.parameter(self._offsets[node] + int(flat)), ufl.as_ufl(1))
        if isinstance(node, c.Terminal) or (
            varies and not has_parameters and not indices and not self._is_assumed_in(node)
        ):
            return term(ONE, node[component] if component else node)

        if (arranged := self._arranged(node, component, indices)) is not None:
            return arranged

        first, *others = node.ufl_operands
        match node:
            case c.Product():
                return multiply(terms(first), terms(others[0]))
            case c.Division():
                return multiply(terms(first), reciprocal(terms(others[0], ())))
            case c.Restricted():
                return mapped(
                    terms(first), lambda part: part(node.side()) if self._holds(part)[1] else part
                )
            case c.Conditional() if first in self._assumed:
                return terms(others[not self._assumed[first]])
            case c.Conditional() if self._holds(first)[0]:
                chosen = self._indicator(first, indices)
                weights = (chosen, ONE - chosen)
                return add(
                    multiply(pure(w), terms(x)) for w, x in zip(weights, others, strict=True)
                )
            case c.Conditional():
                return _selected(self._plain(first, indices), *map(terms, others))
        if not has_parameters:
            return term(ONE, self._plain(node, indices, component))
        return nonlinear(node, [terms(operand) for operand in node.ufl_operands])

    def _plain(self, node: Any, indices: Indices, component: Component = ()) -> Any:
        """A parameter-free scalar operator or condition, with its free indices set."""
        operands = [
            self._plain(x, indices)
            if isinstance(x, c.Condition)
            else sum((part for _, part in self.of(x, component, indices).values()), ufl.zero())
            for x in node.ufl_operands
        ]
        return node._ufl_expr_reconstruct_(*operands)

    def _indicator(self, condition: Any, indices: Indices) -> Coefficient:
        """1 where a condition on the parameters alone holds, and 0 elsewhere."""
        if not isinstance(condition, c.Condition):
            return as_coefficient(self.of(condition, (), indices))
        a, *rest = (self._indicator(x, indices) for x in condition.ufl_operands)
        if isinstance(condition, c.NotCondition):
            return ONE - a
        b = rest[0]
        above, below = Coefficient.call("step", a - b), Coefficient.call("step", b - a)
        return {
            c.GT: above,
            c.LT: below,
            c.GE: ONE - below,
            c.LE: ONE - above,
            c.NE: above + below,
            c.EQ: ONE - (above + below),
            c.AndCondition: a * b,
            c.OrCondition: Coefficient.call("max", a, b),
        }[type(condition)]


def _selected(condition: Any, true: Terms, false: Terms) -> Terms:
    where = mapped(true, lambda part: ufl.conditional(condition, part, 0))
    return add([where, mapped(false, lambda part: ufl.conditional(condition, 0, part))])
