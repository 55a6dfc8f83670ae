"""Rigorous enclosures of θ expressions on boxes, by Taylor models of second order.

On a cell μ = m + r∘t with t ∈ [-1, 1]^P, a value is enclosed as `centre + slopes·t + t·curves·t`
plus an error of modulus at most `error`. Where the expression is smooth the error shrinks with
the cube of the cell, or for the rarer functions with its square. It is infinite where no enclosure
exists, as across a pole.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..support.arrays import Array
from ..support.rounding import BESSEL_ROUNDING, TAYLOR_MODEL_ROUNDING
from .expressions import LOGIC, NUMPY, UNDECIDED, Node


@dataclass(frozen=True)
class Enclosure:
    """Enclosures of one value on n cells; `slopes` is `(P, n)`, and `curves` `(P, P, n)`.

    `on_axis` says that the value is real even if its type is complex, as in `mu[0] + 0j`.
    A parameter or a real number also has its `exact_ends`, which decide `mu[0] >= 1` on [1, 2].
    """

    centre: Array
    slopes: Array
    curves: Array
    error: Array
    on_axis: bool = True
    exact_ends: tuple[Array, Array] | None = None

    @cached_property
    def bend(self) -> Array:
        """How far the value can be from its linear part."""
        return (abs(self.curves).sum(axis=(0, 1)) + self.error) * (1 + TAYLOR_MODEL_ROUNDING)

    @cached_property
    def radius(self) -> Array:
        """How far the value can be from `centre`."""
        return (abs(self.slopes).sum(axis=0) + self.bend) * (1 + TAYLOR_MODEL_ROUNDING)


def enclose(expression: Node, cells: Array, axes: Array) -> Enclosure:
    """Enclose an expression on `(n, P, 2)` cells, with a t for each of `axes`.

    Along any other axis that it uses, a cell must have no width.
    """
    count = len(cells)
    size = len(axes)
    flat = np.zeros((size, size, count))
    with np.errstate(all="ignore"):
        mu = {}
        for i in expression.parameters():
            low, high = cells[:, i].T
            slopes = np.outer(axes == i, (high - low) / 2)
            linear = _rounded((low + high) / 2, slopes, flat, np.zeros(count), True)
            mu[i] = replace(linear, exact_ends=(low, high))
        zero = Enclosure(np.zeros(count), np.zeros((size, count)), flat, np.zeros(count))
        result = _add(expression.evaluate(mu, _OPERATIONS), zero)
        return _either(np.isfinite(abs(result.centre) + result.radius), result, 0.0, np.inf)


def _rounded(centre: Array, slopes: Array, curves: Array, error: Array, on_axis: bool) -> Enclosure:
    size = abs(centre) + abs(slopes).sum(axis=0) + abs(curves).sum(axis=(0, 1)) + error
    return Enclosure(centre, slopes, curves, error + TAYLOR_MODEL_ROUNDING * size, on_axis)


def _either(keep: Array, x: Enclosure, centre: Any, radius: Any) -> Enclosure:
    """Cell by cell, `x` or a plain disc."""
    slopes = np.where(keep, x.slopes, 0.0)
    curves = np.where(keep, x.curves, 0.0)
    error = np.where(keep, x.error, radius)
    return Enclosure(np.where(keep, x.centre, centre), slopes, curves, error, x.on_axis)


def _lift(x: Any) -> Enclosure:
    if isinstance(x, Enclosure):
        return x
    zero = np.zeros(1)
    value = np.array([x])
    ends = None if np.iscomplexobj(x) else (value, value)
    return Enclosure(value, zero[None], zero[None, None], zero, np.imag(x) == 0, ends)


def _add(x: Any, y: Any) -> Enclosure:
    x = _lift(x)
    y = _lift(y)
    sums = x.centre + y.centre, x.slopes + y.slopes, x.curves + y.curves, x.error + y.error
    return _rounded(*sums, x.on_axis and y.on_axis)


def _subtract(x: Any, y: Any) -> Enclosure:
    return _add(x, _multiply(-1.0, y))


def _multiply(x: Any, y: Any) -> Enclosure:
    x = _lift(x)
    y = _lift(y)
    error = abs(x.centre) * y.error + abs(y.centre) * x.error
    error = error + x.bend * y.radius + abs(x.slopes).sum(axis=0) * y.bend
    error = error + TAYLOR_MODEL_ROUNDING * (abs(x.centre) + x.radius) * (abs(y.centre) + y.radius)
    slopes = x.centre * y.slopes + y.centre * x.slopes
    curves = x.centre * y.curves + y.centre * x.curves + x.slopes[:, None] * y.slopes
    return _rounded(x.centre * y.centre, slopes, curves, error, x.on_axis and y.on_axis)


def _divide(x: Any, y: Any) -> Enclosure:
    return _multiply(x, _power(_lift(y), -1.0))


def _taylor(
    x: Enclosure,
    value: Array,
    slope: Array,
    curvature: Array,
    second: Any = 0.0,
    third: Any = np.inf,
) -> Enclosure:
    """f(x), from f, f′ and perhaps f″ at the centre, and bounds on |f″| and |f‴| nearby."""
    rough = curvature * x.radius**2 / 2
    fine = abs(second) * x.bend * x.radius + third * x.radius**3 / 6
    is_fine = (fine < rough) & np.isfinite(rough)
    curves = slope * x.curves + np.where(is_fine, second / 2, 0.0) * x.slopes[:, None] * x.slopes
    error = abs(slope) * x.error + np.where(is_fine, fine, rough)
    error = error + TAYLOR_MODEL_ROUNDING * abs(slope) * x.radius
    return _rounded(value, slope * x.slopes, curves, error, not np.iscomplexobj(value))


def _or_disc(x: Enclosure, centre: Array, radius: Array) -> Enclosure:
    """Cell by cell, `x` or a plain disc known to hold the value, whichever has less error."""
    radius = radius + TAYLOR_MODEL_ROUNDING * (abs(centre) + radius)
    return _either((x.error <= radius) & np.isfinite(abs(x.centre) + x.radius), x, centre, radius)


def _ends(x: Enclosure) -> tuple[Array, Array]:
    return np.nextafter(x.centre - x.radius, -np.inf), np.nextafter(x.centre + x.radius, np.inf)


def _or_between(x: Enclosure, a: Array, b: Array) -> Enclosure:
    return _or_disc(x, (a + b) / 2, abs(b - a) / 2)


def _moduli(x: Enclosure) -> tuple[Array, Array]:
    """The least and the greatest |x|."""
    size = abs(x.centre)
    least = np.maximum(size * (1 - TAYLOR_MODEL_ROUNDING) - x.radius, 0.0)
    greatest = size * (1 + TAYLOR_MODEL_ROUNDING) + x.radius
    return least, greatest


def _off_cut(x: Enclosure, curvature: Array) -> Array:
    """`curvature`, or infinity where x may be zero or cross the negative real axis."""
    crosses = (x.centre.real < 0) & (abs(x.centre.imag) <= x.radius) & (not x.on_axis)
    return np.where(crosses | (_moduli(x)[0] == 0), np.inf, curvature)


def _power(x: Any, p: Any) -> Enclosure:
    if isinstance(p, Enclosure) or np.iscomplexobj(p):
        x = _lift(x)
        p = _lift(p)
        return _exp(_multiply(p, _log(replace(x, centre=x.centre + 0 * p.centre))))
    if p in (0, 1):
        return x if p else _lift(1.0)
    near, far = _moduli(x)
    curvature = abs(p * (p - 1)) * np.maximum(near ** (p - 2), far ** (p - 2))
    if p != round(p):
        curvature = _off_cut(x, curvature)
    value = NUMPY["**"](x.centre, p)
    third = (
        abs(p * (p - 1) * (p - 2)) * np.maximum(near ** (p - 3), far ** (p - 3)) if p != 2 else 0.0
    )
    second = p * (p - 1) * NUMPY["**"](x.centre, p - 2)
    result = _taylor(x, value, p * NUMPY["**"](x.centre, p - 1), curvature, second, third)
    # A complex power is computed through a logarithm, and loses digits in proportion to p.
    result = replace(
        result, error=result.error + TAYLOR_MODEL_ROUNDING * abs(p) * (abs(value) + result.radius)
    )
    if np.iscomplexobj(value) or p % 2 == 1:
        return _or_disc(result, np.zeros(1), np.maximum(near**p, far**p))
    return _or_between(result, near**p, far**p)


def _exp(x: Enclosure) -> Enclosure:
    value = np.exp(x.centre)
    most = np.exp(x.centre.real + x.radius)
    result = _taylor(x, value, value, most, value, most)
    return result if np.iscomplexobj(value) else _or_between(result, *np.exp(_ends(x)))


def _log(x: Enclosure) -> Enclosure:
    near, far = _moduli(x)
    value = NUMPY["log"](x.centre)
    slope = 1 / x.centre
    result = _taylor(x, value, slope, _off_cut(x, near**-2.0), -(slope**2), 2 * near**-3.0)
    turn = np.pi if np.iscomplexobj(x.centre) else np.where(x.centre > 0, 0.0, np.inf)
    return _or_disc(
        result, np.log(near * far) / 2, np.log(far / near) / 2 + turn + TAYLOR_MODEL_ROUNDING
    )


def _wave(f: Callable[[Array], Array], slope: Callable[[Array], Array]) -> Callable[..., Enclosure]:
    def apply(x: Enclosure) -> Enclosure:
        size = np.cosh(abs(x.centre.imag) + (0.0 if x.on_axis else x.radius))
        value = f(x.centre)
        return _or_disc(_taylor(x, value, slope(x.centre), size, -value, size), np.zeros(1), size)

    return apply


def _hyperbolic(f: Any, slope: Any) -> Callable[..., Enclosure]:
    def apply(x: Enclosure) -> Enclosure:
        value = f(x.centre)
        size = np.cosh(abs(x.centre.real) + x.radius)
        return _taylor(x, value, slope(x.centre), size, value, size)

    return apply


def _monotone(
    name: str,
    slope: Callable[[Array], Array],
    curvature: Callable[[Array, Array], Any],
    domain: tuple[float, float] = (-np.inf, np.inf),
) -> Callable[..., Enclosure]:
    """A monotone real function; `curvature` bounds |f″| from the least and greatest |x|."""
    f = NUMPY[name]

    def apply(x: Enclosure) -> Enclosure:
        result = _taylor(x, f(x.centre), slope(x.centre), curvature(*_moduli(x)))
        return _or_between(result, *f(np.clip(_ends(x), *domain)))

    return apply


def _part(take: Callable[[Array], Array]) -> Callable[..., Enclosure]:
    return lambda x: Enclosure(take(x.centre), take(x.slopes), take(x.curves), x.error)


def _abs(x: Enclosure) -> Enclosure:
    near, far = _moduli(x)
    direction = np.conj(x.centre) / abs(x.centre)
    curvature = np.where(near > 0, 0.0 if x.on_axis else 1 / near, np.inf)
    return _or_between(_part(np.real)(_taylor(x, abs(x.centre), direction, curvature)), near, far)


def _tanh(x: Enclosure) -> Enclosure:
    if np.iscomplexobj(x.centre):
        return _divide(_OPERATIONS["sinh"](x), _OPERATIONS["cosh"](x))
    return _monotone("tanh", lambda c: np.cosh(c) ** -2, lambda near, _: 2 / np.cosh(near) ** 2)(x)


def _less(x: Any, y: Any) -> Array:
    """The condition x < y on each cell."""
    x = _lift(x)
    y = _lift(y)
    if x.exact_ends and y.exact_ends:
        low = x.exact_ends[0] - y.exact_ends[1]
        high = x.exact_ends[1] - y.exact_ends[0]
    else:
        low, high = _ends(_subtract(x, y))
    return np.where(high < 0, 1.0, np.where(low >= 0, 0.0, UNDECIDED))


def _unequal(x: Any, y: Any) -> Array:
    return np.maximum(_less(x, y), _less(y, x))


def _selected(condition: Any, true: Enclosure, false: Enclosure, both: Enclosure) -> Enclosure:
    """Cell by cell, the one branch that is taken, or `both` where the condition is undecided."""

    def pick(field: str) -> Array:
        a, b, c = (getattr(x, field) for x in (true, false, both))
        return np.where(condition == 1, a, np.where(condition == 0, b, c))

    fields = pick("centre"), pick("slopes"), pick("curves"), pick("error")
    return Enclosure(*fields, true.on_axis and false.on_axis)


def _conditional(condition: Any, true: Any, false: Any) -> Enclosure:
    true = _lift(true)
    false = _lift(false)
    middle = _multiply(0.5, _add(true, false))
    half = _multiply(0.5, _subtract(true, false))
    reach = (abs(half.centre) + half.radius) * (1 + TAYLOR_MODEL_ROUNDING)
    return _selected(condition, true, false, replace(middle, error=middle.error + reach))


def _extreme(sign: float) -> Callable[..., Enclosure]:
    def apply(x: Any, y: Any) -> Enclosure:
        both = _multiply(0.5, _add(_add(x, y), _multiply(sign, _abs(_subtract(x, y)))))
        return _selected(_less(x, y) if sign < 0 else _less(y, x), _lift(x), _lift(y), both)

    return apply


def _bessel(kind: str) -> Callable[..., Enclosure]:
    """By the recurrences for the derivatives. For x > 0, K and √(J² + Y²) fall, and I rises."""
    f = NUMPY[f"bessel_{kind}"]
    sign = -1.0 if kind in "JY" else 1.0

    def apply(order: float, x: Enclosure) -> Enclosure:
        low = _ends(replace(x, centre=x.centre.real))[0]
        far = _moduli(x)[1]
        is_whole = order == round(order)
        near = np.where(low > 0, low, np.nan)

        def most(m: float) -> Any:
            if kind == "I":
                return f(abs(m), far) + (0.0 if is_whole else NUMPY["bessel_K"](m, near))
            if kind == "K":
                return f(m, near)
            modulus = np.hypot(NUMPY["bessel_J"](m, near), NUMPY["bessel_Y"](m, near))
            return np.fmin(modulus, 1.0) if kind == "J" and is_whole else modulus

        slope = (f(order - 1, x.centre) + sign * f(order + 1, x.centre)) / (
            -2 if kind == "K" else 2
        )
        curvature = (most(order - 2) + 2 * most(order) + most(order + 2)) / 3.9
        result = _taylor(
            x, f(order, x.centre), slope, curvature if x.on_axis else curvature + np.inf
        )
        envelope = most(order) + (most(order - 1) + most(order + 1)) * x.radius
        error = BESSEL_ROUNDING * (1 + far) * envelope
        return replace(result, error=result.error + error)

    return apply


def _either_side(x: Any) -> Enclosure:
    """An argument that may lie on either side of a cut, as the sign of a zero decides."""
    x = _lift(x)
    return replace(x, on_axis=x.on_axis and not np.iscomplexobj(x.centre))


def _c_power(x: Any, p: Any) -> Enclosure:
    """A complex power goes through the logarithm, so its rounding grows with that."""
    is_whole = not isinstance(p, Enclosure) and p == round(p.real)
    x = _lift(x) if is_whole else _either_side(x)
    result = _power(x, p.real if is_whole else p)
    exponent = _lift(p)
    far = _moduli(x)[1]
    growth = (abs(exponent.centre) + exponent.radius) * (abs(np.log(far)) + np.pi)
    error = TAYLOR_MODEL_ROUNDING * growth * (abs(result.centre) + result.radius)
    is_real = not np.iscomplexobj(result.centre)
    return replace(result, error=result.error + error, on_axis=result.on_axis and is_real)


def _c_arc(name: str) -> Callable[..., Enclosure]:
    """asin, acos or atan of a complex type, which is enclosed only where its value is real."""

    def apply(x: Enclosure) -> Enclosure:
        real = _part(np.real)(x)
        is_inside = (name == "atan") | (_moduli(real)[1] < 1)
        return _either(is_inside & x.on_axis, _OPERATIONS[name](real), 0.0, np.inf)

    return apply


def _complex(x: Any, y: Any) -> Enclosure:
    return _add(x, _multiply(1j, y) if isinstance(y, Enclosure) or y else 0j)


def _jump(near: Array, _: Array) -> Array:
    return np.where(near > 0, 0.0, np.inf)


def _arc(_: Array, far: Array) -> Array:
    return far / (1 - far**2) ** 1.5


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **LOGIC,
    "conditional": _conditional,
    "<": _less,
    ">": lambda x, y: _less(y, x),
    "<=": lambda x, y: 1 - _less(y, x),
    ">=": lambda x, y: 1 - _less(x, y),
    "!=": _unequal,
    "==": lambda x, y: 1 - _unequal(x, y),
    "+": _add,
    "-": _subtract,
    "*": _multiply,
    "/": _divide,
    "**": _power,
    "negative": lambda x: _multiply(-1.0, x),
    "sqrt": lambda x: _power(x, 0.5),
    "exp": _exp,
    "log": _log,
    "log10": lambda x: _divide(_log(x), np.log(10.0)),
    "log2": lambda x: _divide(_log(x), np.log(2.0)),
    "sin": _wave(np.sin, np.cos),
    "cos": _wave(np.cos, lambda c: -np.sin(c)),
    "tan": lambda x: _divide(_OPERATIONS["sin"](x), _OPERATIONS["cos"](x)),
    "sinh": _hyperbolic(np.sinh, np.cosh),
    "cosh": _hyperbolic(np.cosh, np.sinh),
    "tanh": _tanh,
    "abs": _abs,
    "real": _part(np.real),
    "imag": _part(np.imag),
    "conj": lambda x: replace(_part(np.conj)(x), on_axis=x.on_axis),
    "asin": _monotone("asin", lambda c: (1 - c**2) ** -0.5, _arc, (-1, 1)),
    "acos": _monotone("acos", lambda c: -((1 - c**2) ** -0.5), _arc, (-1, 1)),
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
    "sign": _monotone("sign", np.zeros_like, _jump),
    "step": _monotone("step", np.zeros_like, _jump),
    "atan2": lambda y, x: _part(np.imag)(_log(_add(x, _multiply(1j, y)))),
    **{f"bessel_{kind}": _bessel(kind) for kind in "JYIK"},
    "min": _extreme(-1.0),
    "max": _extreme(1.0),
    "complex": _complex,
    "cadd": _add,
    "cmul": _multiply,
    "cdiv": _divide,
    "cpow": _c_power,
    "csqrt": lambda x: _power(_either_side(x), 0.5),
    "clog": lambda x: _log(_either_side(x)),
    "catan2": lambda y, x: _part(np.imag)(_log(_either_side(_complex(x, y)))),
    **{f"c{name}": _c_arc(name) for name in ("asin", "acos", "atan")},
}
