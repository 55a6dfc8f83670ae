"""Expands one UFL integrand into a sum of (function of the parameters) × (parameter-free part)."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import ufl
from ufl import classes as c

from ..support.errors import InputError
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


class Expansion(Components[Terms]):
    """Tensors are taken apart component by component, but only where parameters occur.

    Args:
        offsets: For each Constant that holds parameters, the index in μ of its first entry.
    """

    def __init__(self, offsets: Mapping[Any, int]) -> None:
        super().__init__()
        self._offsets = offsets
        self._contents: dict[Any, tuple[bool, bool]] = {}

    def _expand(self, node: Any, component: Component, indices: Indices) -> Terms:
        try:
            return self._terms(node, component, indices)
        except (NotAffine, ZeroDivisionError):
            raise InputError(
                f"the form is not affine in the parameters: {self._shown(node)} "
                "cannot be written as a sum of (function of the parameters) × (parameter-free "
                "part). Approximate it by such a sum first, as by empirical interpolation"
            ) from None

    def _add(self, values: Iterable[Terms]) -> Terms:
        return add(values)

    def _shown(self, node: Any) -> str:
        """An expression as text, with μ in place of UFL's names for the Constants."""
        text = str(node)
        for constant, first in self._offsets.items():
            name = f"mu[{first}:]" if constant.ufl_shape else f"mu[{first}]"
            text = re.sub(rf"{re.escape(str(constant))}\b", name.removesuffix("[0:]"), text)
        return text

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
        if isinstance(node, c.Terminal) or (varies and not has_parameters and not indices):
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
            case c.Conditional() if self._holds(first)[0]:
                chosen = self._indicator(first, indices)
                weights = (chosen, ONE - chosen)
                return add(
                    multiply(pure(w), terms(x)) for w, x in zip(weights, others, strict=True)
                )
            case c.Conditional():
                condition = self._plain(first, indices)
                return add(
                    [
                        mapped(terms(others[0]), lambda part: ufl.conditional(condition, part, 0)),
                        mapped(terms(others[1]), lambda part: ufl.conditional(condition, 0, part)),
                    ]
                )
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
