"""Parameter points, as users give them and as messages show them."""

import cmath
from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

from ..support.arrays import Array
from ..support.checks import real_array
from ..support.errors import InputError
from ..support.limits import check_parameters, check_points
from .box import ParameterBox

#: One point or many: an array, or a table whose columns are the parameters.
Points: TypeAlias = npt.ArrayLike | Mapping[Any, Any]
Values: TypeAlias = npt.NDArray[np.float64]

# Made once, since every online call meets them.
_ARRAYS = (np.ndarray, np.void)
_PLAIN = (list, tuple, float)
_DOUBLE = np.dtype(np.float64)


def as_points(mu: Points, size: int) -> Array:
    """Read `mu` as one point, shape `(P,)`, or as many, shape `(n, P)`.

    With P = 1 a scalar is one point and a flat array is n points.
    """
    if (
        type(mu) is np.ndarray
        and size != 1
        and mu.shape == (size,)
        and mu.dtype == _DOUBLE
        and are_finite(mu)
    ):
        return mu  # The commonest online call needs no conversion.
    array = _numbers(mu, "mu")
    if size == 1 and array.ndim < 2:
        return array if _columns(mu) is not None and len(array) == 1 else array[..., None]
    if array.ndim not in (1, 2) or array.shape[-1] != size:
        raise InputError(
            f"mu must have shape ({size},) or (n, {size}), for {size} parameters; "
            f"got shape {array.shape}"
        )
    return array


def are_finite(values: Array) -> bool:
    """Whether all values are finite. For one short row, Python's sum tells sooner than NumPy."""
    if values.ndim == 1 and cmath.isfinite(sum(values.tolist())):
        return True
    return bool(np.isfinite(values).all())


def as_point(mu: Points, name: str = "mu") -> Array:
    """Read exactly one point."""
    array = np.atleast_1d(_numbers(mu, name))
    if _columns(mu) is not None and array.shape[:-1] == (1,):
        array = array[0]
    if array.ndim != 1:
        raise InputError(f"{name} must be one parameter point; got shape {array.shape}")
    return array


def as_training_set(train: Points) -> Array:
    """Read an `(n, P)` training set; a flat array is n points of one parameter."""
    if isinstance(train, ParameterBox):
        raise InputError("this method needs training points: pass box.grid(...) or box.sample(n)")
    if isinstance(train, np.ndarray):
        check_points(train.size, 1)
    array = _numbers(train, "the training set")
    if array.size == 0:
        raise InputError("the training set is empty")
    if array.ndim not in (1, 2):
        raise InputError(f"the training set must have shape (n, P); got shape {array.shape}")
    is_one_row = array.ndim == 1 and _columns(train) is not None
    array = array.reshape(1 if is_one_row else len(array), -1)
    check_parameters(array.shape[1])
    return array


def mistaken_ranges(train: Any, num_parameters: int) -> str | None:
    """A warning, if a training set looks like a `(low, high)` pair for each parameter."""
    if isinstance(train, ParameterBox) or _columns(train) is not None:
        return None
    points = as_training_set(train)
    if points.shape not in ((2, 2), (num_parameters, 2)):
        return None
    widths = np.diff(points)
    if widths.min() < 0 or not widths.any():
        return None
    return (
        f"The training set is read as {len(points)} point(s), {format_points(points)}, and the gap "
        "is closed only there. If these are the ranges of the parameters, make a "
        "ParameterBox(ranges) of them, and pass its grid(...) or sample(n); certify and "
        "coercive_scm also take the box itself."
    )


def format_points(points: Array, most: int = 8) -> str:
    """One or more points as text for a message."""
    rows = np.atleast_2d(points)
    entries = (", ".join(f"{number:.10g}" for number in row) for row in rows[:most])
    text = ", ".join(f"({point})" for point in entries)
    return text if len(rows) <= most else f"{text} and {len(rows) - most} more"


def _numbers(points: Any, name: str) -> Array:
    """An array as it is, or a table's columns side by side, in their order."""
    columns = _columns(points)
    if columns is None:
        return real_array(points, name)
    arrays = [real_array(column, f"column {label!r} of {name}") for label, column in columns]
    if len({array.shape[:1] for array in arrays}) != 1:
        lengths = {label: array.size for (label, _), array in zip(columns, arrays, strict=True)}
        raise InputError(f"{name} must have columns of one length; got {lengths}")
    return np.column_stack(arrays) if arrays[0].ndim else np.array(arrays)


def _columns(table: Any) -> list[tuple[Any, Any]] | None:
    """The named columns of a dict, a structured array, or a data frame of any library."""
    if isinstance(table, _ARRAYS):
        return [(name, table[name]) for name in table.dtype.names] if table.dtype.names else None
    if isinstance(table, _PLAIN):
        return None
    if isinstance(table, Mapping) or (hasattr(table, "columns") and hasattr(table, "items")):
        return list(table.items())
    names = getattr(table, "column_names", getattr(table, "columns", None))
    return None if names is None else [(name, table[name]) for name in names]
