"""Sums of (function of the parameters) × (parameter-free UFL expression), and their algebra."""

from collections.abc import Callable, Iterable
from functools import reduce
from itertools import product
from typing import Any, TypeAlias

import ufl
from ufl import classes as c
from ufl.corealg.traversal import traverse_unique_terminals

from .coefficient import ONE, Coefficient
from .components import plain_numbers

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
    """An expression has no `Terms`. Once the cause has been found, it is the argument."""


def term(coefficient: Coefficient, part: Any) -> Terms:
    """A single term, or none if it is zero. A constant coefficient moves into the part."""
    if isinstance(part, c.Zero) or not coefficient.direction:
        return {}
    if coefficient is not ONE and coefficient.direction == ONE.direction:
        return term(ONE, float(coefficient.value(0)) * part)
    return {coefficient.direction: (coefficient, part)}


def pure(coefficient: Coefficient) -> Terms:
    """A function of the parameters alone, as a term."""
    return term(coefficient, ufl.as_ufl(1))


def sum_of_parts(terms: Terms) -> Any:
    """The UFL expression of terms that hold no parameter."""
    return sum((part for _, part in terms.values()), ufl.zero())


def mapped(terms: Terms, operation: Callable[[Any], Any]) -> Terms:
    """The terms after a linear operation on each part."""
    return add(term(coefficient, operation(part)) for coefficient, part in terms.values())


def add(summands: Iterable[Terms]) -> Terms:
    """A sum. Terms whose coefficients differ by a constant factor keep the shorter coefficient."""
    result: Terms = {}
    for terms in summands:
        for direction, (coefficient, part) in terms.items():
            if direction in result:
                both = [result.pop(direction), (coefficient, part)]
                both.sort(key=lambda pair: len(pair[0].text))
                coefficient, part = both[0]
                longer, other_part = both[1]
                part = part + longer.ratio_to(coefficient) * other_part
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
    summands = []
    for theta, part in true.values():
        summands.append(term(Coefficient.conditional(test, theta, zero), part))
    for theta, part in false.values():
        summands.append(term(Coefficient.conditional(test, zero, theta), part))
    return add(summands)


def multiply(left: Terms, right: Terms) -> Terms:
    """A product, multiplied out."""
    pairs = product(left.values(), right.values())
    return add(term(a * b, first * second) for (a, first), (b, second) in pairs)


def _single(terms: Terms) -> tuple[Coefficient, Any]:
    """The coefficient and the part of terms that can be written as one. Raises `NotAffine`."""
    if len(terms) == 1:
        return next(iter(terms.values()))
    return as_coefficient(terms), ufl.as_ufl(1)


def reciprocal(terms: Terms) -> Terms:
    """One over some terms. Raises `NotAffine` unless they can be written as one."""
    coefficient, part = _single(terms)
    return term(coefficient**-1, 1.0 / part)


def nonlinear(node: Any, operands: list[Terms]) -> Terms:
    """The nonlinear operator of `node`, applied to operands that hold parameters."""
    terms = operands[0]
    operator = type(node)
    has_real_theta = all(theta.is_real for theta, _ in terms.values())
    if isinstance(node, c.Conj | c.Real | c.Imag) and has_real_theta:
        return mapped(terms, operator)
    if isinstance(node, c.Conj) or (isinstance(node, c.Abs) and len(terms) == 1):
        name = FUNCTION_NAMES[operator]
        return add(
            term(Coefficient.call(name, theta), operator(part)) for theta, part in terms.values()
        )
    if isinstance(node, c.Power):
        return _power(terms, as_coefficient(operands[1]))
    if operator not in FUNCTION_NAMES:
        raise NotAffine
    try:
        return pure(Coefficient.call(FUNCTION_NAMES[operator], *map(as_coefficient, operands)))
    except NotAffine:
        return _factorised(node, terms)


def _power(base: Terms, exponent: Coefficient) -> Terms:
    power = exponent.integer
    if power is None:
        return pure(as_coefficient(base) ** exponent)
    if power >= 0 and len(base) != 1:
        return reduce(multiply, [base] * power, pure(ONE))
    coefficient, part = _single(base)
    return term(coefficient**power, part ** float(power))


def _factorised(node: Any, terms: Terms) -> Terms:
    """exp(μ + x) = exp(μ) exp(x), and √(μx) = √μ √x, whose θ is not finite for a negative μ."""
    if isinstance(node, c.Exp) and ONE.direction in terms:
        others = dict(terms)
        _, part = others.pop(ONE.direction)
        return term(Coefficient.call("exp", as_coefficient(others)), ufl.exp(part))
    if isinstance(node, c.Sqrt):
        coefficient, part = _single(terms)
        if coefficient.is_real:
            return term(Coefficient.call("sqrt", coefficient), ufl.sqrt(part))
    raise NotAffine


def as_coefficient(terms: Terms) -> Coefficient:
    """Terms that do not vary in space, as one coefficient. Other Constants enter by value."""
    return Coefficient.sum(
        Coefficient.number(_value(part)) * theta for theta, part in terms.values()
    )


def _value(part: Any) -> complex:
    """The present value of a part. Raises `NotAffine` if it varies in space or has none."""
    values = {}
    for terminal in traverse_unique_terminals(part):
        if isinstance(terminal, c.ConstantValue | c.MultiIndex):
            continue
        # A Constant without a value is a parameter that is to stay in the forms.
        if not isinstance(terminal, c.Constant) or not hasattr(terminal, "value"):
            raise NotAffine
        value = plain_numbers(terminal.value)
        values[terminal] = ufl.as_tensor(value) if terminal.ufl_shape else ufl.as_ufl(value)
    try:
        return complex(ufl.replace(part, values)(()))
    except (ValueError, TypeError, OverflowError):  # As for the logarithm of a negative Constant.
        raise NotAffine from None
