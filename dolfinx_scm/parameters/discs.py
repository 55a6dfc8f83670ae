"""Arithmetic on discs of the complex plane, which shows that an expression is analytic and bounded.

The result of each operation holds all values that it takes on its operands. Its radius is not
finite if they reach a pole or a branch cut.
"""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..support.arrays import Array
from ..support.rounding import DISC_ROUNDING
from .expressions import LOGIC, NUMPY, UNDECIDED, Node, plain_name


class NotAnalytic(Exception):
    """A parameter enters an operation with a kink or a jump, or one that has no rule here."""


@dataclass(frozen=True)
class Disc:
    """Many discs at once. They are `moving` if they depend on a parameter, and not only on data."""

    centre: Array
    radius: Array
    moving: bool = False


def continued(node: Node, conjugated: bool = False) -> Node:
    """An expression with the same values for real arguments, but with no conj, real or imag."""
    if node.name == "number":
        return replace(node, value=np.conj(node.value)) if conjugated else node
    if node.name == "complex":
        unit = Node("number", value=np.complex128(1j), is_complex=True)
        imaginary = Node("*", (unit, node.operands[1]), is_complex=True)
        return continued(Node("+", (node.operands[0], imaginary), is_complex=True), conjugated)
    if node.name == "conj":
        return continued(node.operands[0], not conjugated)
    if node.name in ("real", "imag"):
        return _continued_part(node.name, node.operands[0])
    # A disc that meets a cut has no finite radius, so it does not matter which side is meant.
    operands = tuple(continued(operand, conjugated) for operand in node.operands)
    return replace(node, name=plain_name(node.name), operands=operands)


def _continued_part(name: str, operand: Node) -> Node:
    """The real part as (z + z̄)/2, or the imaginary part as (z − z̄)/2i."""
    if not operand.is_complex:
        return continued(operand) if name == "real" else Node("number", value=np.float64(0.0))
    pair = continued(operand), continued(operand, conjugated=True)
    if name == "real":
        return Node("*", (Node("number", value=np.asarray(0.5)), Node("+", pair)))
    return Node("*", (Node("number", value=np.asarray(-0.5j)), Node("-", pair)))


def as_disc(x: Any) -> Disc:
    """A number as a disc with no radius; a disc as it is."""
    return x if isinstance(x, Disc) else Disc(np.asarray(x, complex), np.zeros(()))


def _disc(centre: Array, radius: Array, *operands: Disc) -> Disc:
    """The result of an operation on some discs, with its radius raised by its rounding."""
    moving = any(operand.moving for operand in operands)
    return Disc(centre, radius + DISC_ROUNDING * (radius + abs(centre)), moving)


def _add(x: Disc, y: Disc) -> Disc:
    return _disc(x.centre + y.centre, x.radius + y.radius, x, y)


def _times(x: Disc, y: Disc) -> Disc:
    radius = abs(x.centre) * y.radius + x.radius * (abs(y.centre) + y.radius)
    return _disc(x.centre * y.centre, radius, x, y)


def _linear(factor: complex, x: Disc, offset: complex = 0.0) -> Disc:
    return _disc(factor * x.centre + offset, abs(factor) * x.radius, x)


def _inverse(x: Disc) -> Disc:
    room = abs(x.centre) * (1 - DISC_ROUNDING) - x.radius
    return _disc(1 / x.centre, np.where(room > 0, x.radius / (abs(x.centre) * room), np.inf), x)


def _exp(x: Disc) -> Disc:
    centre = np.exp(x.centre)
    return _disc(centre, np.exp(x.centre.real + x.radius) * -np.expm1(-x.radius), x)


def _log(x: Disc) -> Disc:
    to_cut = np.where(x.centre.real > 0, abs(x.centre), abs(x.centre.imag)) * (1 - DISC_ROUNDING)
    radius = np.where(x.radius < to_cut, -np.log1p(-x.radius / abs(x.centre)), np.inf)
    return _disc(np.log(x.centre), radius, x)


def _power(x: Disc, y: Disc) -> Disc:
    is_one_number = not y.centre.ndim and not y.radius
    if not is_one_number or int(y.centre.real) != y.centre:
        return _exp(_times(y, _log(x)))
    power = int(y.centre.real)
    if power < 0:
        x = _inverse(x)
        power = -power
    size = abs(x.centre)
    return _disc(x.centre**power, (size + x.radius) ** power - size**power, x)


def _exponentials(rate: complex, first: complex, second: complex) -> Callable[[Disc], Disc]:
    """The function first·exp(rate·x) + second·exp(−rate·x)."""
    return lambda x: _add(
        _linear(first, _exp(_linear(rate, x))), _linear(second, _exp(_linear(-rate, x)))
    )


def _tanh(x: Disc) -> Disc:
    """The tanh by the exponential that decays, so that a steep front far away costs nothing."""
    sign = np.where(x.centre.real < 0, -1.0, 1.0)
    decay = _exp(Disc(-2 * sign * x.centre, 2 * x.radius, x.moving))
    half = _linear(2.0, _inverse(_linear(1.0, decay, 1.0)), -1.0)
    return replace(half, centre=sign * half.centre)


def _atan(x: Disc) -> Disc:
    return _add(_linear(0.5j, _log(_linear(-1j, x, 1))), _linear(-0.5j, _log(_linear(1j, x, 1))))


def _erf(x: Disc) -> Disc:
    nearest = np.maximum(abs(x.centre.real) - x.radius, 0.0)
    slope = 2 / np.pi**0.5 * np.exp((abs(x.centre.imag) + x.radius) ** 2 - nearest**2)
    return _disc(NUMPY["erf"](x.centre), x.radius * slope, x)


def _comparison(holds: Callable[[Any, Any], Any]) -> Callable[[Disc, Disc], Array]:
    def compare(x: Disc, y: Disc) -> Array:
        if x.moving or y.moving:
            raise NotAnalytic
        is_clear = abs(x.centre.real - y.centre.real) > (x.radius + y.radius) * (1 + DISC_ROUNDING)
        return np.where(is_clear, holds(x.centre.real, y.centre.real), UNDECIDED)

    return compare


def _conditional(condition: Array, true: Any, false: Any) -> Disc:
    x = as_disc(true)
    y = as_disc(false)
    both = np.maximum(x.radius, y.radius + abs(y.centre - x.centre))
    radius = np.where(condition == 1, x.radius, np.where(condition == 0, y.radius, both))
    return _disc(np.where(condition == 0, y.centre, x.centre), radius, x, y)


def _refuse(*_: Any) -> Disc:
    raise NotAnalytic


def _on_discs(operation: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *operands: operation(*map(as_disc, operands))


_RULES: dict[str, Callable[..., Any]] = {
    "+": _add,
    "-": lambda x, y: _add(x, _linear(-1.0, y)),
    "negative": lambda x: _linear(-1.0, x),
    "*": _times,
    "/": lambda x, y: _times(x, _inverse(y)),
    "**": _power,
    "exp": _exp,
    "log": _log,
    "sqrt": lambda x: _exp(_linear(0.5, _log(x))),
    "sin": _exponentials(1j, -0.5j, 0.5j),
    "cos": _exponentials(1j, 0.5, 0.5),
    "sinh": _exponentials(1.0, 0.5, -0.5),
    "cosh": _exponentials(1.0, 0.5, 0.5),
    "tanh": _tanh,
    "tan": lambda x: _linear(-1j, _tanh(_linear(1j, x))),
    "atan": _atan,
    "erf": _erf,
    "<": _comparison(operator.lt),
    "<=": _comparison(operator.le),
    ">": _comparison(operator.gt),
    ">=": _comparison(operator.ge),
    "==": _comparison(operator.eq),
    "!=": _comparison(operator.ne),
}
_REFUSED: dict[str, Callable[..., Any]] = dict.fromkeys(NUMPY, _refuse)
#: The operations for `Node.evaluate`, once a node has been `continued`.
DISCS: Mapping[str, Callable[..., Any]] = {
    **_REFUSED,
    **{name: _on_discs(rule) for name, rule in _RULES.items()},
    **LOGIC,
    "conditional": _conditional,
}
