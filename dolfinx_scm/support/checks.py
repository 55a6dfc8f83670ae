"""Checks of the numbers that users pass."""

from numbers import Integral, Real

import numpy as np
import numpy.typing as npt

from .arrays import Array
from .errors import InputError


def check_fraction(value: float, name: str) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0.0 < float(value) < 1.0:
        raise InputError(f"{name} must lie strictly between 0 and 1; got {value!r}")
    return float(value)


def check_count(value: int, name: str) -> int:
    """Return `value` if it is a positive integer."""
    if isinstance(value, bool) or not isinstance(value, Integral) or value < 1:
        raise InputError(f"{name} must be a positive integer; got {value!r}")
    return int(value)


def real_array(values: npt.ArrayLike, name: str) -> Array:
    """The values as an array of doubles. Raises unless they are all finite and real."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers") from error
    if array.dtype.kind == "O":  # As pandas gives for its nullable types.
        for entry in array.flat:
            if not isinstance(entry, Real) or isinstance(entry, bool):
                raise InputError(
                    f"{name} must hold real numbers, with none missing; it has {entry!r}"
                )
        array = array.astype(np.float64)
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real  # The value of a fem.Constant in a complex build.
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold real numbers; got {array.dtype} values")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite; it holds NaN or infinity")
    return array.astype(np.float64, copy=False)
