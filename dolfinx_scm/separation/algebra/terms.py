"""Sums of (function of the parameters) × (parameter-free UFL expression), and their algebra."""

from collections.abc import Callable, Iterable
from functools import reduce
from itertools import product
from typing import Any, TypeAlias

import ufl
from ufl import classes as c
from ufl.corealg.traversal import traverse_unique_terminals

from .coefficient import ONE, Coefficient

#: The terms of a scalar, keyed by their coefficient's `direction`.
Terms: TypeAlias = dict[tuple[str, ...], tuple[Coefficient, Any]]

#: The name of each UFL function in the language of θ.
FUNCTION_NAMES = {
    **{getattr(c, name.title()): name for name in ("sqrt", "exp", "ln", "erf", "abs", "atan2")},
    **{getattr(c, name.title()): name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{getattr(c, name.title()): name for name in ("asin", "acos", "atan")},
    **{getattr(c, f"Bessel{kind}"): f"bessel_{kind}" for kind in "JYIK"},
    c.MinValue: "min",
    c.MaxValue: "max",
    c.Conj: "conj",
    c.Real: "real",
    c.Imag: "imag",
}


class NotAffine(Exception):
    """The result is no such sum. Once the cause has been found, it is the argument."""


def term(coefficient: Coefficient, part: Any) -> Terms:
    if isinstance(part, c.Zero) or not coefficient.direction:
        return {}
    if coefficient is not ONE and coefficient.direction == ONE.direction:
        return term(ONE, float(coefficient.value(0)) * part)
    return {coefficient.direction: (coefficient, part)}


def pure(coefficient: Coefficient) -> Terms:
    return term(coefficient, ufl.as_ufl(1))


def sum_of_parts(terms: Terms) -> Any:
    """The UFL expression of terms that hold no parameter."""
    return sum((part for _, part in terms.values()), ufl.zero())


def mapped(terms: Terms, operation: Callable[[Any], Any]) -> Terms:
    return add(term(coefficient, operation(part)) for coefficient, part in terms.values())


def add(summands: Iterable[Terms]) -> Terms:
    result: Terms = {}
    for terms in summands:
        for key, (coefficient, part) in terms.items():
            if key in result:
                pair = sorted([result.pop(key), (coefficient, part)], key=lambda t: len(t[0].text))
                (coefficient, part), (other, other_part) = pair
                part = part + float(other.value(0) / coefficient.value(0)) * other_part
            result |= term(coefficient, part)
    # A sum of parameters and real numbers stays whole, so that (1 + μ)² is one term, not three.
    if len(result) > 1 and _is_pure(result):
        return pure(as_coefficient(result))
    return result


def _is_pure(terms: Terms) -> bool:
    return all(isinstance(part, c.RealValue) for _, part in terms.values())


def branched(test: Coefficient, true: Terms, false: Terms) -> Terms:
    """A conditional on μ. Each coefficient goes inside it, and is 0 on the other side."""
    if _is_pure(true) and _is_pure(false):
        return pure(Coefficient.conditional(test, as_coefficient(true), as_coefficient(false)))
    zero = Coefficient.number(0)
    return add(
        [term(Coefficient.conditional(test, x, zero), part) for x, part in true.values()]
        + [term(Coefficient.conditional(test, zero, x), part) for x, part in false.values()]
    )


def multiply(left: Terms, right: Terms) -> Terms:
    pairs = product(left.values(), right.values())
    return add(term(a * b, first * second) for (a, first), (b, second) in pairs)


def _single(terms: Terms) -> tuple[Coefficient, Any]:
    if len(terms) == 1:
        return next(iter(terms.values()))
    return as_coefficient(terms), ufl.as_ufl(1)


def reciprocal(terms: Terms) -> Terms:
    coefficient, part = _single(terms)
    return term(coefficient**-1, 1.0 / part)


def nonlinear(node: Any, operands: list[Terms]) -> Terms:
    """A nonlinear operator applied to parameters."""
    terms = operands[0]
    if isinstance(node, c.Conj | c.Real | c.Imag) and all(x.is_real for x, _ in terms.values()):
        return mapped(terms, type(node))
    if isinstance(node, c.Conj) or (isinstance(node, c.Abs) and len(terms) == 1):
        name = FUNCTION_NAMES[type(node)]
        return add(term(Coefficient.call(name, x), type(node)(part)) for x, part in terms.values())
    if isinstance(node, c.Power):
        exponent = as_coefficient(operands[1])
        power = exponent.integer
        if power is None:
            return pure(as_coefficient(terms) ** exponent)
        if power >= 0 and len(terms) != 1:
            return reduce(multiply, [terms] * power, pure(ONE))
        coefficient, part = _single(terms)
        return term(coefficient**power, part ** float(power))
    if type(node) not in FUNCTION_NAMES:
        raise NotAffine
    try:
        return pure(Coefficient.call(FUNCTION_NAMES[type(node)], *map(as_coefficient, operands)))
    except NotAffine:
        return _factorised(node, terms)


def _factorised(node: Any, terms: Terms) -> Terms:
    """exp(μ + x) = exp(μ) exp(x), and √(μx) = √μ √x, whose θ is not finite for a negative μ."""
    if isinstance(node, c.Exp) and ONE.direction in terms:
        rest = as_coefficient({key: x for key, x in terms.items() if key != ONE.direction})
        return term(Coefficient.call("exp", rest), ufl.exp(terms[ONE.direction][1]))
    if isinstance(node, c.Sqrt):
        coefficient, part = _single(terms)
        if coefficient.is_real:
            return term(Coefficient.call("sqrt", coefficient), ufl.sqrt(part))
    raise NotAffine


def as_coefficient(terms: Terms) -> Coefficient:
    """Terms that do not vary in space, as one coefficient. Other Constants enter by value."""
    return Coefficient.sum(Coefficient.number(_value(part)) * x for x, part in terms.values())


def _value(part: Any) -> complex:
    terminals = list(traverse_unique_terminals(part))
    if not all(isinstance(x, c.ConstantValue | c.Constant | c.MultiIndex) for x in terminals):
        raise NotAffine
    values = {}
    for constant in (x for x in terminals if isinstance(x, c.Constant)):
        if not hasattr(constant, "value"):  # A parameter that is to stay in the forms.
            raise NotAffine
        value = (constant.value if constant.value.imag.any() else constant.value.real).tolist()
        values[constant] = ufl.as_tensor(value) if constant.ufl_shape else ufl.as_ufl(value)
    try:
        return complex(ufl.replace(part, values)(()))
    except (ValueError, TypeError, OverflowError):  # As for the logarithm of a negative Constant.
        raise NotAffine from None
