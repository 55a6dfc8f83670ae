"""Parameter points, as users give them and as messages show them."""

import numpy as np
import numpy.typing as npt

from ..support.arrays import Array
from ..support.checks import real_array
from ..support.errors import InputError
from .box import ParameterBox


def as_points(mu: npt.ArrayLike, size: int) -> Array:
    """Read `mu` as one point, shape `(P,)`, or as many, shape `(n, P)`.

    With P = 1 a scalar is one point and a flat array is n points.
    """
    array = real_array(mu, "mu")
    if size == 1 and array.ndim < 2:
        return array[..., None]
    if array.ndim not in (1, 2) or array.shape[-1] != size:
        raise InputError(
            f"mu must have shape ({size},) or (n, {size}), for {size} parameters; "
            f"got shape {array.shape}"
        )
    return array


def as_point(mu: npt.ArrayLike, name: str = "mu") -> Array:
    """Read exactly one point."""
    array = np.atleast_1d(real_array(mu, name))
    if array.ndim != 1:
        raise InputError(f"{name} must be one parameter point; got shape {array.shape}")
    return array


def as_training_set(train: npt.ArrayLike) -> Array:
    """Read an `(n, P)` training set; a flat array is n points of one parameter."""
    if isinstance(train, ParameterBox):
        raise InputError("this method needs training points: pass box.grid(...) or box.sample(n)")
    array = real_array(train, "the training set")
    if array.size == 0:
        raise InputError("the training set is empty")
    if array.ndim not in (1, 2):
        raise InputError(f"the training set must have shape (n, P); got shape {array.shape}")
    return array.reshape(len(array), -1)


def format_points(points: Array, most: int = 8) -> str:
    """One or more points as text for a message."""
    rows = np.atleast_2d(points)
    text = ", ".join("(" + ", ".join(f"{x:.10g}" for x in row) + ")" for row in rows[:most])
    return text if len(rows) <= most else f"{text} and {len(rows) - most} more"
