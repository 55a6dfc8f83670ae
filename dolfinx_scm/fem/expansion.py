"""Expands one UFL integrand into a sum of (function of the parameters) × (parameter-free part)."""

import re
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from functools import reduce
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import ufl
from ufl import classes as c
from ufl.corealg.traversal import traverse_unique_terminals

from ..online.errors import InputError
from .coefficient import ONE, Coefficient

#: The terms of a scalar, keyed by their coefficient's `direction`.
Terms: TypeAlias = dict[tuple[Fraction, ...], tuple[Coefficient, Any]]
Component: TypeAlias = tuple[int, ...]
Indices: TypeAlias = Mapping[int, int]

_FUNCTIONS = {
    **{getattr(c, name.title()): name for name in ("sqrt", "exp", "ln", "erf", "abs", "atan2")},
    **{getattr(c, name.title()): name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{getattr(c, name.title()): name for name in ("asin", "acos", "atan")},
    c.MinValue: "min",
    c.MaxValue: "max",
    c.Conj: "conj",
    c.Real: "real",
    c.Imag: "imag",
}


class _NotAffine(Exception):
    pass


class Expansion:
    """Works on expressions whose tensor algebra is lowered and whose derivatives are applied.

    Tensors are taken apart component by component, but only where parameters occur.

    Args:
        offsets: For each Constant that holds parameters, the index in μ of its first entry.
    """

    def __init__(self, offsets: Mapping[Any, int]) -> None:
        self._offsets = offsets
        self._known: dict[Any, Terms] = {}
        self._contents: dict[Any, tuple[bool, bool]] = {}

    def terms(self, node: Any, component: Component = (), indices: Indices | None = None) -> Terms:
        """One component of `node`, with its free indices set as given."""
        indices = {i: (indices or {})[i] for i in node.ufl_free_indices}
        key = (node, component, tuple(indices.values()))
        if key not in self._known:
            try:
                self._known[key] = self._expand(node, component, indices)
            except (_NotAffine, ZeroDivisionError):
                raise InputError(
                    f"the form is not affine in the parameters: {self._shown(node)} "
                    "cannot be written as a sum of (function of the parameters) × (parameter-free "
                    "part). Approximate it by such a sum first, as by empirical interpolation"
                ) from None
        return self._known[key]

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

    def _expand(self, node: Any, component: Component, indices: Indices) -> Terms:
        def terms(operand: Any, part: Component = component, more: Indices | None = None) -> Terms:
            return self.terms(operand, part, {**indices, **(more or {})})

        has_parameters, varies = self._holds(node)
        if isinstance(node, c.Zero):
            return {}
        if node in self._offsets:
            flat = np.ravel_multi_index(component, node.ufl_shape) if component else 0
            return _term(Coefficient.parameter(self._offsets[node] + int(flat)), ufl.as_ufl(1))
        if isinstance(node, c.Terminal) or (varies and not has_parameters and not indices):
            return _term(ONE, node[component] if component else node)

        first, *others = node.ufl_operands
        match node:
            case c.Indexed():
                fixed = [
                    int(i) if isinstance(i, c.FixedIndex) else indices[i.count()] for i in others[0]
                ]
                return terms(first, (*fixed, *component))
            case c.ComponentTensor():
                return terms(
                    first, (), dict(zip((i.count() for i in others[0]), component, strict=True))
                )
            case c.ListTensor():
                return terms(node.ufl_operands[component[0]], component[1:])
            case c.IndexSum():
                index = others[0][0].count()
                return _sum(terms(first, more={index: k}) for k in range(node.dimension()))
            case c.Variable():
                return terms(first)
            case c.Sum():
                return _sum(map(terms, node.ufl_operands))
            case c.Product():
                return _product(terms(first), terms(others[0]))
            case c.Division():
                return _product(terms(first), _reciprocal(terms(others[0], ())))
            case c.Restricted():
                return _linear(
                    terms(first), lambda part: part(node.side()) if self._holds(part)[1] else part
                )
            case c.Conditional() if self._holds(first)[0]:
                chosen = self._indicator(first, indices)
                weights = (chosen, ONE - chosen)
                return _sum(
                    _product(_pure(w), terms(x)) for w, x in zip(weights, others, strict=True)
                )
            case c.Conditional():
                condition = self._plain(first, indices)
                return _sum(
                    [
                        _linear(terms(others[0]), lambda part: ufl.conditional(condition, part, 0)),
                        _linear(terms(others[1]), lambda part: ufl.conditional(condition, 0, part)),
                    ]
                )
        if not has_parameters:
            return _term(ONE, self._plain(node, indices, component))
        return _function(node, [terms(operand) for operand in node.ufl_operands])

    def _plain(self, node: Any, indices: Indices, component: Component = ()) -> Any:
        """A parameter-free scalar operator or condition, with its free indices set."""
        operands = [
            self._plain(x, indices)
            if isinstance(x, c.Condition)
            else sum((part for _, part in self.terms(x, component, indices).values()), ufl.zero())
            for x in node.ufl_operands
        ]
        return node._ufl_expr_reconstruct_(*operands)

    def _indicator(self, condition: Any, indices: Indices) -> Coefficient:
        """1 where a condition on the parameters alone holds, and 0 elsewhere."""
        if not isinstance(condition, c.Condition):
            return _as_coefficient(self.terms(condition, (), indices))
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


def _term(coefficient: Coefficient, part: Any) -> Terms:
    if isinstance(part, c.Zero) or not coefficient.direction:
        return {}
    if coefficient is not ONE and coefficient.direction == ONE.direction:
        return _term(ONE, float(coefficient.value(0)) * part)
    return {coefficient.direction: (coefficient, part)}


def _pure(coefficient: Coefficient) -> Terms:
    return _term(coefficient, ufl.as_ufl(1))


def _linear(terms: Terms, operation: Callable[[Any], Any]) -> Terms:
    return _sum(_term(coefficient, operation(part)) for coefficient, part in terms.values())


def _sum(summands: Iterable[Terms]) -> Terms:
    result: Terms = {}
    for terms in summands:
        for key, (coefficient, part) in terms.items():
            if key in result:
                pair = sorted([result.pop(key), (coefficient, part)], key=lambda t: len(t[0].text))
                (coefficient, part), (other, other_part) = pair
                part = part + float(other.value(0) / coefficient.value(0)) * other_part
            result |= _term(coefficient, part)
    # A sum of parameters and real numbers stays whole, so that (1 + μ)² is one term, not three.
    if len(result) > 1 and all(isinstance(part, c.RealValue) for _, part in result.values()):
        return _pure(_as_coefficient(result))
    return result


def _product(left: Terms, right: Terms) -> Terms:
    pairs = product(left.values(), right.values())
    return _sum(_term(a * b, first * second) for (a, first), (b, second) in pairs)


def _single(terms: Terms) -> tuple[Coefficient, Any]:
    if len(terms) == 1:
        return next(iter(terms.values()))
    return _as_coefficient(terms), ufl.as_ufl(1)


def _reciprocal(terms: Terms) -> Terms:
    coefficient, part = _single(terms)
    return _term(coefficient**-1, 1.0 / part)


def _function(node: Any, operands: list[Terms]) -> Terms:
    """A nonlinear operator applied to parameters."""
    terms = operands[0]
    if isinstance(node, c.Conj | c.Real | c.Imag) and all(x.is_real for x, _ in terms.values()):
        return _linear(terms, type(node))
    if isinstance(node, c.Conj) or (isinstance(node, c.Abs) and len(terms) == 1):
        name = _FUNCTIONS[type(node)]
        return _sum(
            _term(Coefficient.call(name, x), type(node)(part)) for x, part in terms.values()
        )
    if isinstance(node, c.Exp) and ONE.direction in terms:
        # exp(μ + x) = exp(μ) exp(x)
        rest = {key: term for key, term in terms.items() if key != ONE.direction}
        return _term(
            Coefficient.call("exp", _as_coefficient(rest)), ufl.exp(terms[ONE.direction][1])
        )
    if isinstance(node, c.Sqrt) and len(terms) == 1 and _single(terms)[0].is_real:
        # √(μx) = √μ √x. Were both negative, θ would not be finite, which is an error later.
        coefficient, part = _single(terms)
        if not isinstance(part, c.ConstantValue):
            return _term(Coefficient.call("sqrt", coefficient), ufl.sqrt(part))
    if isinstance(node, c.Power):
        exponent = _as_coefficient(operands[1])
        if (power := exponent.integer) is None:
            return _pure(_as_coefficient(terms) ** exponent)
        if power >= 0 and len(terms) != 1:
            return reduce(_product, [terms] * power, _pure(ONE))
        coefficient, part = _single(terms)
        return _term(coefficient**power, part ** float(power))
    if type(node) not in _FUNCTIONS:
        raise _NotAffine
    return _pure(Coefficient.call(_FUNCTIONS[type(node)], *map(_as_coefficient, operands)))


def _as_coefficient(terms: Terms) -> Coefficient:
    """Terms that do not vary in space, as one coefficient. Other Constants enter by value."""
    weighted = [(_value(part), coefficient) for coefficient, part in terms.values()]
    weighted.sort(key=lambda x: (x[0].real < 0, len(x[1].text), x[1].text))
    if not weighted:
        return Coefficient.number(0)
    result = Coefficient.number(weighted[0][0]) * weighted[0][1]
    for value, coefficient in weighted[1:]:
        if value.real < 0:
            result = result - Coefficient.number(-value) * coefficient
        else:
            result = result + Coefficient.number(value) * coefficient
    return result


def _value(part: Any) -> complex:
    terminals = list(traverse_unique_terminals(part))
    if not all(isinstance(x, c.ConstantValue | c.Constant | c.MultiIndex) for x in terminals):
        raise _NotAffine
    values = {}
    for constant in (x for x in terminals if isinstance(x, c.Constant)):
        value = (constant.value if constant.value.imag.any() else constant.value.real).tolist()
        values[constant] = ufl.as_tensor(value) if constant.ufl_shape else ufl.as_ufl(value)
    return complex(ufl.replace(part, values)(()))
