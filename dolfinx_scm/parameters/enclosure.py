"""Rigorous enclosures of θ expressions on boxes: a Taylor model for each function of the language.

The functions with a branch cut have two versions. The plain one takes the side that NumPy takes for
a zero without a sign. The one whose name begins with `c` allows for both sides.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..support.arrays import Array
from ..support.rounding import BESSEL_ROUNDING, TAYLOR_MODEL_ROUNDING
from .expressions import LOGIC, NUMPY, Node
from .taylor_model import (
    TaylorModel,
    add,
    as_model,
    compose,
    conditional,
    less,
    multiply,
    rounded,
    select,
    subtract,
)

#: A bound on |f″| for all x whose moduli lie between the two arguments.
_SecondBound: TypeAlias = Callable[[Array, Array], Any]


def enclose(expression: Node, cells: Array, axes: Array) -> TaylorModel:
    """Enclose an expression on `(n, P, 2)` cells, with a variable of the model for each of `axes`.

    Along any other axis that it uses, a cell must have no width.
    """
    count = len(cells)
    no_curves = np.zeros((len(axes), len(axes), count))
    zero = TaylorModel(np.zeros(count), np.zeros((len(axes), count)), no_curves, np.zeros(count))
    with np.errstate(all="ignore"):
        mu = {}
        for i in expression.parameters():
            low, high = cells[:, i].T
            slopes = np.outer(axes == i, (high - low) / 2)
            linear = rounded((low + high) / 2, slopes, no_curves, np.zeros(count), on_axis=True)
            mu[i] = replace(linear, exact_ends=(low, high))
        result = add(expression.evaluate(mu, _OPERATIONS), zero)  # This gives it the full shape.
        return result.only_where(np.isfinite(result.size))


def _divide(x: Any, y: Any) -> TaylorModel:
    return multiply(x, _power(as_model(y), -1.0))


def _off_cut(x: TaylorModel, second_bound: Array) -> Array:
    """The bound on a second derivative, or infinity where x may be zero or cross the cut."""
    may_fail = x.moduli()[0] == 0
    if not x.on_axis:
        may_fail = may_fail | ((x.centre.real < 0) & (abs(x.centre.imag) <= x.radius))
    return np.where(may_fail, np.inf, second_bound)


def _power(x: Any, p: Any) -> TaylorModel:
    if isinstance(p, TaylorModel) or np.iscomplexobj(p):
        x = as_model(x)
        p = as_model(p)
        base = replace(x, centre=x.centre + 0 * p.centre)  # It is complex if the exponent is.
        return _exp(multiply(p, _log(base)))
    if p == 0:
        return as_model(1.0)
    if p == 1:
        return x
    return _real_power(x, p)


def _real_power(x: TaylorModel, p: float) -> TaylorModel:
    """A power whose exponent is a real number."""
    near, far = x.moduli()

    def largest(exponent: float) -> Array:
        return np.asarray(np.maximum(near**exponent, far**exponent))

    def at_centre(exponent: float) -> Array:
        return np.asarray(NUMPY["**"](x.centre, exponent))

    second_bound = abs(p * (p - 1)) * largest(p - 2)
    if p != round(p):
        second_bound = _off_cut(x, second_bound)
    third_bound = 0.0 if p == 2 else abs(p * (p - 1) * (p - 2)) * largest(p - 3)
    value = at_centre(p)
    slope = p * at_centre(p - 1)
    second = p * (p - 1) * at_centre(p - 2)
    result = compose(x, value, slope, second_bound, second, third_bound)
    # A complex power is computed through a logarithm, and loses digits in proportion to p.
    result = result.widened(TAYLOR_MODEL_ROUNDING * abs(p) * result.size)
    if result.is_complex or p % 2 == 1:
        return result.or_disc(np.zeros(1), largest(p))
    return result.or_between(near**p, far**p)


def _exp(x: TaylorModel) -> TaylorModel:
    value = np.exp(x.centre)
    largest = np.exp(x.centre.real + x.radius)
    result = compose(x, value, value, largest, value, largest)
    return result if result.is_complex else result.or_between(*np.exp(x.ends()))


def _log(x: TaylorModel) -> TaylorModel:
    near, far = x.moduli()
    slope = 1 / x.centre
    second_bound = _off_cut(x, near**-2.0)
    result = compose(x, NUMPY["log"](x.centre), slope, second_bound, -(slope**2), 2 * near**-3.0)
    largest_angle = np.pi if x.is_complex else np.where(x.centre > 0, 0.0, np.inf)
    radius = np.log(far / near) / 2 + largest_angle + TAYLOR_MODEL_ROUNDING
    return result.or_disc(np.log(near * far) / 2, radius)


def _wave(function: Any, derivative: Any, x: TaylorModel) -> TaylorModel:
    """The sine or the cosine. It and all its derivatives are below the cosh of Im x."""
    largest = np.cosh(abs(x.centre.imag) + (0.0 if x.on_axis else x.radius))
    value = function(x.centre)
    result = compose(x, value, derivative(x.centre), largest, -value, largest)
    return result.or_disc(np.zeros(1), largest)


def _hyperbolic(function: Any, derivative: Any, x: TaylorModel) -> TaylorModel:
    """The sinh or the cosh. It and all its derivatives are below the cosh of Re x."""
    largest = np.cosh(abs(x.centre.real) + x.radius)
    value = function(x.centre)
    return compose(x, value, derivative(x.centre), largest, value, largest)


_sin = partial(_wave, np.sin, np.cos)
_cos = partial(_wave, np.cos, lambda centre: -np.sin(centre))
_sinh = partial(_hyperbolic, np.sinh, np.cosh)
_cosh = partial(_hyperbolic, np.cosh, np.sinh)


def _monotone(
    name: str,
    derivative: Callable[[Array], Array],
    second_bound: _SecondBound,
    domain: tuple[float, float] = (-np.inf, np.inf),
) -> Callable[[TaylorModel], TaylorModel]:
    """The rule for a monotone real function, whose values lie between those at the ends."""
    function = NUMPY[name]

    def apply(x: TaylorModel) -> TaylorModel:
        result = compose(x, function(x.centre), derivative(x.centre), second_bound(*x.moduli()))
        return result.or_between(*function(np.clip(x.ends(), *domain)))

    return apply


_real_tanh = _monotone("tanh", lambda c: np.cosh(c) ** -2, lambda near, _: 2 / np.cosh(near) ** 2)


def _tanh(x: TaylorModel) -> TaylorModel:
    return _divide(_sinh(x), _cosh(x)) if x.is_complex else _real_tanh(x)


def _abs(x: TaylorModel) -> TaylorModel:
    near, far = x.moduli()
    direction = np.conj(x.centre) / abs(x.centre)
    second_bound = np.where(near > 0, 0.0 if x.on_axis else 1 / near, np.inf)
    return compose(x, abs(x.centre), direction, second_bound).part(np.real).or_between(near, far)


def _unequal(x: Any, y: Any) -> Array:
    return np.maximum(less(x, y), less(y, x))


def _extreme(sign: float, x: Any, y: Any) -> TaylorModel:
    """The maximum for the sign +1, and the minimum for −1. Either is (x + y ± |x − y|)/2."""
    both = multiply(0.5, add(add(x, y), multiply(sign, _abs(subtract(x, y)))))
    takes_x = less(x, y) if sign < 0 else less(y, x)
    return select(takes_x, as_model(x), as_model(y), both)


def _bessel(kind: str, order: float, x: TaylorModel) -> TaylorModel:
    """A Bessel function. Its derivatives are sums of those of the neighbouring orders."""
    function = NUMPY[f"bessel_{kind}"]
    low = replace(x, centre=x.centre.real).ends()[0]
    near = np.where(low > 0, low, np.nan)
    far = x.moduli()[1]
    largest = partial(_bessel_bound, kind, order == round(order), near, far)

    sign = -1.0 if kind in "JY" else 1.0
    divisor = -2 if kind == "K" else 2
    slope = (function(order - 1, x.centre) + sign * function(order + 1, x.centre)) / divisor
    second_bound = (largest(order - 2) + 2 * largest(order) + largest(order + 2)) / 3.9
    if not x.on_axis:
        second_bound = second_bound + np.inf
    result = compose(x, function(order, x.centre), slope, second_bound)
    envelope = largest(order) + (largest(order - 1) + largest(order + 1)) * x.radius
    return result.widened(BESSEL_ROUNDING * (1 + far) * envelope)


def _bessel_bound(kind: str, is_whole: bool, near: Array, far: Array, order: float) -> Any:
    """A bound on a Bessel function between `near` and `far`: K and √(J² + Y²) fall, and I rises."""
    if kind == "I":
        rising = NUMPY["bessel_I"](abs(order), far)
        return rising if is_whole else rising + NUMPY["bessel_K"](order, near)
    if kind == "K":
        return NUMPY["bessel_K"](order, near)
    modulus = np.hypot(NUMPY["bessel_J"](order, near), NUMPY["bessel_Y"](order, near))
    return np.fmin(modulus, 1.0) if kind == "J" and is_whole else modulus


def _either_side(x: Any) -> TaylorModel:
    """An argument that may lie on either side of a cut, as the sign of a zero decides."""
    x = as_model(x)
    return replace(x, on_axis=x.on_axis and not x.is_complex)


def _c_power(x: Any, p: Any) -> TaylorModel:
    """A complex power goes through the logarithm, so its rounding grows with that."""
    is_whole = not isinstance(p, TaylorModel) and p == round(p.real)
    x = as_model(x) if is_whole else _either_side(x)
    result = _power(x, p.real if is_whole else p)
    growth = as_model(p).size * (abs(np.log(x.moduli()[1])) + np.pi)
    return _either_side(result.widened(TAYLOR_MODEL_ROUNDING * growth * result.size))


def _c_arc(name: str, x: TaylorModel) -> TaylorModel:
    """asin, acos or atan of a complex type, which is enclosed only where its value is real."""
    real = x.part(np.real)
    is_inside = (name == "atan") | (real.moduli()[1] < 1)
    result: TaylorModel = _OPERATIONS[name](real)
    return result.only_where(is_inside & x.on_axis)


def _complex(real: Any, imaginary: Any) -> TaylorModel:
    if isinstance(imaginary, TaylorModel) or imaginary:
        return add(real, multiply(1j, imaginary))
    return add(real, 0j)


def _second_of_jump(near: Array, _: Array) -> Array:
    return np.where(near > 0, 0.0, np.inf)


def _second_of_arcsine(_: Array, far: Array) -> Array:
    return far / (1 - far**2) ** 1.5


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **LOGIC,
    "conditional": conditional,
    "<": less,
    ">": lambda x, y: less(y, x),
    "<=": lambda x, y: 1 - less(y, x),
    ">=": lambda x, y: 1 - less(x, y),
    "!=": _unequal,
    "==": lambda x, y: 1 - _unequal(x, y),
    "+": add,
    "-": subtract,
    "*": multiply,
    "/": _divide,
    "**": _power,
    "negative": lambda x: multiply(-1.0, x),
    "sqrt": lambda x: _power(x, 0.5),
    "exp": _exp,
    "log": _log,
    "log10": lambda x: _divide(_log(x), np.log(10.0)),
    "log2": lambda x: _divide(_log(x), np.log(2.0)),
    "sin": _sin,
    "cos": _cos,
    "tan": lambda x: _divide(_sin(x), _cos(x)),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "abs": _abs,
    "real": lambda x: x.part(np.real),
    "imag": lambda x: x.part(np.imag),
    "conj": lambda x: replace(x.part(np.conj), on_axis=x.on_axis),
    "asin": _monotone("asin", lambda c: (1 - c**2) ** -0.5, _second_of_arcsine, (-1, 1)),
    "acos": _monotone("acos", lambda c: -((1 - c**2) ** -0.5), _second_of_arcsine, (-1, 1)),
    "atan": _monotone("atan", lambda c: 1 / (1 + c**2), lambda near, _: 1 / (1 + near**2)),
    "asinh": _monotone("asinh", lambda c: (1 + c**2) ** -0.5, lambda near, _: 1 / (1 + near**2)),
    "acosh": _monotone(
        "acosh",
        lambda c: (c**2 - 1) ** -0.5,
        lambda near, _: near / (near**2 - 1) ** 1.5,
        (1, np.inf),
    ),
    "atanh": _monotone(
        "atanh",
        lambda c: 1 / (1 - c**2),
        lambda _, far: 2 * far / np.maximum(1 - far**2, 0) ** 2,
        (-1, 1),
    ),
    "erf": _monotone(
        "erf",
        lambda c: 2 / np.sqrt(np.pi) * np.exp(-(c**2)),
        lambda near, far: 2.3 * far * np.exp(-(near**2)),
    ),
    "sign": _monotone("sign", np.zeros_like, _second_of_jump),
    "step": _monotone("step", np.zeros_like, _second_of_jump),
    "atan2": lambda y, x: _log(add(x, multiply(1j, y))).part(np.imag),
    **{f"bessel_{kind}": partial(_bessel, kind) for kind in "JYIK"},
    "min": partial(_extreme, -1.0),
    "max": partial(_extreme, 1.0),
    "complex": _complex,
    "cadd": add,
    "cmul": multiply,
    "cdiv": _divide,
    "cpow": _c_power,
    "csqrt": lambda x: _power(_either_side(x), 0.5),
    "clog": lambda x: _log(_either_side(x)),
    "catan2": lambda y, x: _log(_either_side(_complex(x, y))).part(np.imag),
    **{f"c{name}": partial(_c_arc, name) for name in ("asin", "acos", "atan")},
}
