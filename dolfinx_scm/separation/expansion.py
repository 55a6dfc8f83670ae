"""Expands one UFL integrand into a sum of (function of the parameters) × (parameter-free part)."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import ufl
from ufl import classes as c
from ufl.corealg.traversal import unique_pre_traversal

from .algebra.coefficient import ONE, Coefficient
from .algebra.components import Component, Components, Indices
from .algebra.showing import SIGNS
from .algebra.terms import (
    FUNCTION_NAMES,
    NotAffine,
    Terms,
    add,
    as_coefficient,
    branched,
    mapped,
    multiply,
    nonlinear,
    pure,
    reciprocal,
    term,
)
from .transcript import Leaf, has_cut, number_text, transcribe

#: The most combinations of conditions that are told apart.
_MAX_CASES = 1024
_CONDITIONS = SIGNS | {c.AndCondition: "and", c.OrCondition: "or", c.NotCondition: "not"}


class Expansion(Components[Terms]):
    """Tensors are taken apart component by component, but only where parameters occur.

    Raises `NotAffine`.

    Args:
        offsets: For each Constant that holds parameters, the index in μ of its first entry.
        is_complex: Whether the form is compiled for complex numbers.
        assumed: Conditions that are taken to be true or false.
    """

    def __init__(
        self,
        offsets: Mapping[Any, int],
        is_complex: bool,
        assumed: Mapping[Any, bool] | None = None,
    ) -> None:
        super().__init__()
        self._offsets = offsets
        self._is_complex = is_complex
        self._assumed = assumed or {}
        self._contents: dict[Any, tuple[bool, bool]] = {}
        self._cases: dict[tuple[Any, bool], Expansion] = {}
        self._budget = [_MAX_CASES]

    def _expand(self, node: Any, component: Component, indices: Indices) -> Terms:
        try:
            return self.terms_of(node, component, indices)
        except ZeroDivisionError:
            # Conditions in space, such as "in none of the blocks", may never hold together.
            if any(self._holds(condition)[1] for condition in self._assumed):
                return {}
            raise NotAffine from None
        except NotAffine as error:
            if error.args or (condition := self._open_condition(node)) is None:
                raise NotAffine(*error.args or [node]) from None
        # f(conditional(c, a, b)) is conditional(c, f(a), f(b)).
        true, false = (self._case(condition, x).of(node, component, indices) for x in (True, False))
        return self._selected(condition, indices, true, false)

    def _open_condition(self, node: Any) -> Any:
        """The outermost undecided condition, on space or on μ, within a nonlinear operator."""
        stack = list(node.ufl_operands[isinstance(node, c.Division) :])
        while stack:
            top = stack.pop()
            operands = top.ufl_operands
            if isinstance(top, c.Conditional):
                if operands[0] in self._assumed:
                    operands = [operands[2 - self._assumed[operands[0]]]]
                elif sum(self._holds(operands[0])) == 1 and not any(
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
                self._offsets, self._is_complex, {**self._assumed, condition: holds}
            )
            case._budget = self._budget
            case._contents = self._contents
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

    def terms_of(self, node: Any, component: Component, indices: Indices) -> Terms:
        """One step of the expansion, which a subclass may take in its own way."""

        def terms(operand: Any, part: Component = component) -> Terms:
            return self.of(operand, part, indices)

        has_parameters, varies = self._holds(node)
        if isinstance(node, c.Zero):
            return {}
        if node in self._offsets:
            return pure(Coefficient.parameter(self._parameter_index(node, component)))
        if isinstance(node, c.Terminal) or (
            varies and not has_parameters and not indices and not self._is_assumed_in(node)
        ):
            return term(ONE, node[component] if component else node)

        arranged = self._arranged(node, component, indices)
        if arranged is not None:
            return arranged

        first, *others = node.ufl_operands
        match node:
            case c.Product():
                return multiply(terms(first), terms(others[0]))
            case c.Division() if not has_parameters and terms(others[0], ()):
                # A product with the reciprocal would round in another way.
                ((_, divisor),) = terms(others[0], ()).values()
                return mapped(terms(first), lambda part: part / divisor)
            case c.Division():
                return multiply(terms(first), reciprocal(terms(others[0], ())))
            case c.Restricted():
                return mapped(
                    terms(first), lambda part: part(node.side()) if self._holds(part)[1] else part
                )
            case c.Conditional() if first in self._assumed:
                return terms(others[not self._assumed[first]])
            case c.Conditional():
                return self._selected(first, indices, *map(terms, others))
        if not has_parameters:
            return term(ONE, self.plain(node, indices, component))
        return self._function_of(node, [terms(x) for x in node.ufl_operands], indices)

    def _function_of(self, node: Any, operands: list[Terms], indices: Indices) -> Terms:
        """A nonlinear function of parameters. It is transcribed if a branch cut is involved."""
        may_leave_axis = self._is_complex and isinstance(node, c.Real | c.Imag | c.Abs)
        may_leave_axis = may_leave_axis and self._has_root(node)
        if not (may_leave_axis or isinstance(node, c.Atan2) or has_cut(node)):
            return nonlinear(node, operands)
        try:
            arguments = [as_coefficient(operand) for operand in operands]
        except NotAffine:
            # Each θ counts as real, and is NaN where it is not. That must not go unseen.
            parts = [part for theta, part in operands[0].values() if theta is not ONE]
            if isinstance(node, c.Imag) and any(isinstance(c.Imag(x), c.Zero) for x in parts):
                raise
            return nonlinear(node, operands)
        if has_cut(node) and all(argument.is_real for argument in arguments):
            return nonlinear(node, operands)
        if isinstance(node, c.Power):
            function = arguments[0] ** arguments[1]
        else:
            function = Coefficient.call(FUNCTION_NAMES[type(node)], *arguments)
        written = transcribe(node, indices, self.leaf_of, self._assumed)
        return pure(function.transcribed(f"({written})"))

    def _has_root(self, node: Any) -> bool:
        """Whether a function with a cut is applied to parameters anywhere within."""
        return any(has_cut(x) and self._holds(x)[0] for x in unique_pre_traversal(node))

    def _parameter_index(self, constant: Any, component: Component) -> int:
        flat = np.ravel_multi_index(component, constant.ufl_shape) if component else 0
        return self._offsets[constant] + int(flat)

    def leaf_of(self, node: Any, component: Component, indices: Indices) -> Leaf | None:
        """What a transcript takes as given: a parameter, or another Constant by its value."""
        if node in self._offsets:
            text = f"mu[{self._parameter_index(node, component)}]"
            return Leaf(text, "0" if self._is_complex else None)
        if not isinstance(node, c.Constant) or not hasattr(node, "value"):
            return None
        value = complex(node.value[component])
        imaginary = number_text(value.imag) if self._is_complex else None
        return Leaf(number_text(value.real), imaginary, is_real=not value.imag)

    def plain(self, node: Any, indices: Indices, component: Component = ()) -> Any:
        """A parameter-free scalar operator or condition, with its free indices set."""
        operands = [
            self.plain(x, indices)
            if isinstance(x, c.Condition)
            else sum((part for _, part in self.of(x, component, indices).values()), ufl.zero())
            for x in node.ufl_operands
        ]
        return node._ufl_expr_reconstruct_(*operands)

    def _selected(self, condition: Any, indices: Indices, true: Terms, false: Terms) -> Terms:
        """A condition on the parameters goes into θ, and any other into the forms."""
        if self._holds(condition)[0]:
            return branched(self._test(condition, indices), true, false)
        plain = self.plain(condition, indices)
        where = mapped(true, lambda part: ufl.conditional(plain, part, 0))
        return add([where, mapped(false, lambda part: ufl.conditional(plain, 0, part))])

    def _test(self, node: Any, indices: Indices) -> Coefficient:
        """A condition on the parameters alone, or one side of it."""
        if not isinstance(node, c.Condition):
            return as_coefficient(self.of(node, (), indices))
        operands = (self._test(x, indices) for x in node.ufl_operands)
        condition = Coefficient.condition(_CONDITIONS[type(node)], *operands)
        if type(node) not in SIGNS:
            return condition
        return condition.transcribed(transcribe(node, indices, self.leaf_of, self._assumed))
