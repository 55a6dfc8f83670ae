"""Expands one UFL integrand into a sum of (function of the parameters) × (parameter-free part)."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import ufl
from ufl import classes as c
from ufl.corealg.traversal import unique_pre_traversal

from ..parameters.expressions import parse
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
    sum_of_parts,
    term,
)
from .transcript import Leaf, has_cut, number_text, transcribe

#: The most combinations of conditions that are told apart.
_MAX_CASES = 1024
_CONDITIONS = SIGNS | {c.AndCondition: "and", c.OrCondition: "or", c.NotCondition: "not"}
#: The kinds of node that are the same everywhere in space, if their operands are.
_UNIFORM = (c.ConstantValue, c.Constant, c.MultiIndex, c.Label, c.Operator)


@dataclass(frozen=True)
class Arithmetic:
    """The numbers in which a form is read.

    Attributes:
        is_complex: Whether the form is compiled for complex numbers.
        has_complex_roots: Whether a root, a logarithm or a power of a real argument is complex, as
            it is in the compiled form. Otherwise it is real, and NaN for a negative argument.
    """

    is_complex: bool
    has_complex_roots: bool = False


class Contents(NamedTuple):
    """Whether an expression holds parameters, and whether anything in it varies in space."""

    has_parameters: bool
    varies: bool


@dataclass
class _Budget:
    """How many more cases an expansion and all of its cases may tell apart."""

    cases: int = _MAX_CASES


class Expansion(Components[Terms]):
    """Turns expressions into `Terms`, or raises `NotAffine`.

    Tensors are taken apart component by component, but only where parameters occur.

    Args:
        offsets: For each Constant that holds parameters, the index in μ of its first entry.
        arithmetic: The numbers in which the form is read.
        assumed: Conditions that are taken to be true or false.
    """

    def __init__(
        self,
        offsets: Mapping[Any, int],
        arithmetic: Arithmetic,
        assumed: Mapping[Any, bool] | None = None,
    ) -> None:
        super().__init__()
        self._offsets = offsets
        self._arithmetic = arithmetic
        self._assumed = assumed or {}
        self._contents: dict[Any, Contents] = {}
        self._cases: dict[tuple[Any, bool], Expansion] = {}
        self._budget = _Budget()

    def _expand(self, node: Any, component: Component, indices: Indices) -> Terms:
        try:
            return self.terms_of(node, component, indices)
        except ZeroDivisionError:
            # Conditions in space, such as "in none of the blocks", may never hold together.
            if any(self._contents_of(condition).varies for condition in self._assumed):
                return {}
            raise NotAffine from None
        except NotAffine as error:
            if error.args:  # The cause lies further within, and cases did not help there.
                raise
            condition = self._open_condition(node)
            if condition is None:
                raise NotAffine(node) from None
        # f(conditional(c, a, b)) is conditional(c, f(a), f(b)).
        true = self._case(condition, True).of(node, component, indices)
        false = self._case(condition, False).of(node, component, indices)
        return self._selected(condition, indices, true, false)

    def _open_condition(self, node: Any) -> Any:
        """The outermost undecided condition, on space or on μ, within a nonlinear operator."""
        # A quotient is linear in its numerator.
        stack = list(node.ufl_operands[1:] if isinstance(node, c.Division) else node.ufl_operands)
        while stack:
            top = stack.pop()
            operands = top.ufl_operands
            if isinstance(top, c.Conditional):
                condition, true, false = operands
                if condition in self._assumed:
                    operands = [true if self._assumed[condition] else false]
                elif self._can_be_assumed(condition):
                    return condition
            stack += operands
        return None

    def _can_be_assumed(self, condition: Any) -> bool:
        """Whether it is one condition, and either on the parameters or on space but not on both."""
        has_parameters, varies = self._contents_of(condition)
        has_indices = any(side.ufl_free_indices for side in condition.ufl_operands)
        return has_parameters != varies and not has_indices

    def _case(self, condition: Any, holds: bool) -> "Expansion":
        """The expansion that assumes one more condition to be true or false."""
        if (condition, holds) not in self._cases:
            self._budget.cases -= 1
            if self._budget.cases < 0:
                raise NotAffine(condition)
            case = Expansion(self._offsets, self._arithmetic, {**self._assumed, condition: holds})
            case._budget = self._budget
            case._contents = self._contents
            self._cases[condition, holds] = case
        return self._cases[condition, holds]

    def _add(self, values: Iterable[Terms]) -> Terms:
        return add(values)

    def _holds_assumption(self, node: Any) -> bool:
        if not self._assumed:
            return False
        return any(inner in self._assumed for inner in unique_pre_traversal(node))

    def _contents_of(self, node: Any) -> Contents:
        if node not in self._contents:
            inner = [self._contents_of(operand) for operand in node.ufl_operands]
            self._contents[node] = Contents(
                has_parameters=node in self._offsets or any(each.has_parameters for each in inner),
                varies=not isinstance(node, _UNIFORM) or any(each.varies for each in inner),
            )
        return self._contents[node]

    def terms_of(self, node: Any, component: Component, indices: Indices) -> Terms:
        """One step of the expansion, which a subclass may take in its own way."""

        def terms(operand: Any, part: Component = component) -> Terms:
            return self.of(operand, part, indices)

        has_parameters, varies = self._contents_of(node)
        if isinstance(node, c.Zero):
            return {}
        if node in self._offsets:
            return pure(Coefficient.parameter(self._parameter_index(node, component)))
        may_stay_whole = varies and not has_parameters and not indices
        if isinstance(node, c.Terminal) or (may_stay_whole and not self._holds_assumption(node)):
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
                return mapped(terms(first), lambda part: self._restricted(part, node.side()))
            case c.Conditional() if first in self._assumed:
                return terms(others[0] if self._assumed[first] else others[1])
            case c.Conditional():
                return self._selected(first, indices, *map(terms, others))
        if not has_parameters:
            return term(ONE, self.plain(node, indices, component))
        return self._function_of(node, [terms(operand) for operand in node.ufl_operands], indices)

    def _restricted(self, part: Any, side: str) -> Any:
        return part(side) if self._contents_of(part).varies else part

    def _function_of(self, node: Any, operands: list[Terms], indices: Indices) -> Terms:
        """A nonlinear function of parameters. It is transcribed if a branch cut is involved."""
        if not (has_cut(node) or isinstance(node, c.Atan2) or self._is_part_of_root(node)):
            return nonlinear(node, operands)
        is_complex_root = self._arithmetic.has_complex_roots and has_cut(node)
        try:
            arguments = [as_coefficient(operand) for operand in operands]
        except NotAffine:
            # √(μx) is not √μ √x if both are negative.
            if is_complex_root or _would_hide_root(node, operands[0]):
                raise
            return nonlinear(node, operands)

        is_real = all(argument.is_real for argument in arguments)
        if is_complex_root and is_real:
            # C takes a real root if the argument has a real type, as that of `ufl.real` has.
            is_complex_root = parse(self._transcribed(node, indices)).is_complex
        if has_cut(node) and is_real and not is_complex_root:
            return nonlinear(node, operands)
        if isinstance(node, c.Power):
            function = arguments[0] ** arguments[1]
        else:
            function = Coefficient.call(FUNCTION_NAMES[type(node)], *arguments)
        if is_complex_root:
            function = function.as_complex()
        return pure(function.transcribed(f"({self._transcribed(node, indices)})"))

    def _is_part_of_root(self, node: Any) -> bool:
        """Whether it is `real`, `imag` or `abs` of a value that holds a root of parameters."""
        if not (self._arithmetic.is_complex and isinstance(node, c.Real | c.Imag | c.Abs)):
            return False
        return any(
            has_cut(inner) and self._contents_of(inner).has_parameters
            for inner in unique_pre_traversal(node)
        )

    def _transcribed(self, node: Any, indices: Indices) -> str:
        return transcribe(node, indices, self.leaf_of, self._assumed)

    def _parameter_index(self, constant: Any, component: Component) -> int:
        flat = np.ravel_multi_index(component, constant.ufl_shape) if component else 0
        return self._offsets[constant] + int(flat)

    def leaf_of(self, node: Any, component: Component, indices: Indices) -> Leaf | None:
        """What a transcript takes as given: a parameter, or another Constant by its value."""
        is_complex = self._arithmetic.is_complex
        if node in self._offsets:
            text = f"mu[{self._parameter_index(node, component)}]"
            return Leaf(text, "0" if is_complex else None)
        if not isinstance(node, c.Constant) or not hasattr(node, "value"):
            return None
        value = complex(node.value[component])
        imaginary = number_text(value.imag) if is_complex else None
        return Leaf(number_text(value.real), imaginary, is_real=not value.imag)

    def plain(self, node: Any, indices: Indices, component: Component = ()) -> Any:
        """A parameter-free scalar operator or condition, with its free indices set."""
        operands = [
            self.plain(operand, indices)
            if isinstance(operand, c.Condition)
            else sum_of_parts(self.of(operand, component, indices))
            for operand in node.ufl_operands
        ]
        return node._ufl_expr_reconstruct_(*operands)

    def _selected(self, condition: Any, indices: Indices, true: Terms, false: Terms) -> Terms:
        """A conditional, whose condition goes into θ if it holds parameters, else into the form."""
        if self._contents_of(condition).has_parameters:
            return branched(self._test(condition, indices), true, false)
        plain = self.plain(condition, indices)
        where_true = mapped(true, lambda part: ufl.conditional(plain, part, 0))
        where_false = mapped(false, lambda part: ufl.conditional(plain, 0, part))
        return add([where_true, where_false])

    def _test(self, node: Any, indices: Indices) -> Coefficient:
        """A condition on the parameters alone, or one side of it."""
        if not isinstance(node, c.Condition):
            return as_coefficient(self.of(node, (), indices))
        operands = (self._test(operand, indices) for operand in node.ufl_operands)
        condition = Coefficient.condition(_CONDITIONS[type(node)], *operands)
        if type(node) not in SIGNS:
            return condition
        return condition.transcribed(self._transcribed(node, indices))


def _would_hide_root(node: Any, operand: Terms) -> bool:
    """Whether an imaginary part would drop a term whose θ may hold a root.

    Such a θ counts as real, and is NaN where it is not. That must not go unseen.
    """
    if not isinstance(node, c.Imag):
        return False
    parts = [part for theta, part in operand.values() if theta is not ONE]
    return any(isinstance(c.Imag(part), c.Zero) for part in parts)
