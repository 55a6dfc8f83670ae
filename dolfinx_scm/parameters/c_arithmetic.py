"""Functions of θ expressions that compute as the C code of a compiled form does.

On a branch cut, as for the root of a negative number, C takes the side from the sign of a zero
imaginary part. NumPy's functions do too, but its arithmetic loses that sign when it mixes real and
complex numbers, and it rounds quotients and powers in another way. So `separate` writes such an
argument with these functions, and then lands on the same side as DOLFINx.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


def _complex(real: Any, imaginary: Any) -> Any:
    """The number with these two parts, each with its sign even if it is zero."""
    result = np.empty(np.broadcast_shapes(np.shape(real), np.shape(imaginary)), complex)
    result.real = real
    result.imag = imaginary
    return result[()]


def _add(x: Any, y: Any) -> Any:
    if np.iscomplexobj(x) == np.iscomplexobj(y):
        return x + y
    return _complex(x.real + y.real, x.imag if np.iscomplexobj(x) else y.imag)


def _multiply(x: Any, y: Any) -> Any:
    if not np.iscomplexobj(x):
        return _complex(x * y.real, x * y.imag) if np.iscomplexobj(y) else x * y
    if not np.iscomplexobj(y):
        return _multiply(y, x)
    return _complex(x.real * y.real - x.imag * y.imag, x.real * y.imag + x.imag * y.real)


def _divide(x: Any, y: Any) -> Any:
    """Smith's method, which C compilers use. NumPy multiplies by a reciprocal in its last step."""
    if not np.iscomplexobj(y):
        return _complex(x.real / y, x.imag / y) if np.iscomplexobj(x) else x / y
    # The quotient is (a + ib)/(c + id).
    a = x.real
    b = x.imag
    c = y.real
    d = y.imag
    ratio = d / c
    scale = d * ratio + c
    near_real_axis = _complex((b * ratio + a) / scale, (b - a * ratio) / scale)
    ratio = c / d
    scale = c * ratio + d
    near_imaginary_axis = _complex((a * ratio + b) / scale, (b * ratio - a) / scale)
    return np.where(abs(c) < abs(d), near_imaginary_axis, near_real_axis)[()]


def _power(base: Any, exponent: Any) -> Any:
    """A power. A complex one goes through the logarithm, even for a whole exponent."""
    if not np.iscomplexobj(base):
        return base**exponent
    value = np.exp(_multiply(_complex(exponent.real, exponent.imag), np.log(base)))
    return np.where((base == 0) & (exponent.real > 0), 0j, value)[()]


FUNCTIONS: dict[str, Callable[..., Any]] = {
    "complex": _complex,
    "cadd": _add,
    "cmul": _multiply,
    "cdiv": _divide,
    "cpow": _power,
    "csqrt": np.sqrt,
    "clog": np.log,
    "casin": np.arcsin,
    "cacos": np.arccos,
    "catan": np.arctan,
    "catan2": np.arctan2,
}
TWO_ARGUMENTS = frozenset({"complex", "cadd", "cmul", "cdiv", "cpow", "catan2"})
REAL_ARGUMENTS = frozenset({"complex", "catan2"})
#: For each function, the ordinary operation that it stands for.
PLAIN_NAMES = {
    "cadd": "+",
    "cmul": "*",
    "cdiv": "/",
    "cpow": "**",
    **{f"c{name}": name for name in ("sqrt", "log", "asin", "acos", "atan", "atan2")},
}


def reads_signed_zeros(expression: str) -> bool:
    """Whether the sign of a zero among an expression's arguments may change its value."""
    return "complex(" in expression or "catan2(" in expression
