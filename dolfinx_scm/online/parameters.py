"""Parameter points, parameter boxes, and checks of scalar settings."""

from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np
import numpy.typing as npt

from .arrays import Array, frozen
from .errors import InputError


class ParameterBox:
    """A closed box of parameters.

    Args:
        ranges: One `(low, high)` pair for each parameter. Equal ends fix that parameter.
    """

    def __init__(self, ranges: npt.ArrayLike) -> None:
        array = _real_array(ranges, "ranges")
        if array.ndim != 2 or array.shape[1] != 2 or len(array) == 0:
            raise InputError(
                "ranges must be one (low, high) pair for each parameter, such as [(0.1, 4.0)]; "
                f"got shape {array.shape}"
            )
        if (array[:, 0] > array[:, 1]).any():
            raise InputError(f"each range needs low <= high; got {array.tolist()}")
        self._ranges = frozen(array)

    @property
    def ranges(self) -> Array:
        """The `(P, 2)` array of lower and upper ends."""
        return self._ranges

    def grid(self, *counts: int, log: bool | Sequence[bool] = False) -> Array:
        """The `(n, P)` points of a tensor grid, from the lower corner, last axis fastest.

        Args:
            counts: The number of points on each axis, or one number for all axes.
            log: Space the points geometrically: on all axes, or given axis by axis.
        """
        size = len(self._ranges)
        if len(counts) not in (1, size):
            raise InputError(f"grid needs {size} counts, one for each parameter; got {len(counts)}")
        counts = tuple(check_count(count, "a grid count") for count in counts)
        axes = [
            (np.geomspace if geometric else np.linspace)(low, high, count)
            for (low, high), count, geometric in zip(
                self._ranges, np.broadcast_to(counts, size), self._log_axes(log), strict=True
            )
        ]
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, size)

    def sample(self, n: int, seed: int = 0, log: bool | Sequence[bool] = False) -> Array:
        """`(n, P)` uniform or log-uniform random points; one seed gives one set on all ranks."""
        geometric = self._log_axes(log)
        ends = self._ranges.copy()
        ends[geometric] = np.log(ends[geometric])
        shape = (check_count(n, "n"), len(ends))
        points = np.random.default_rng(seed).uniform(ends[:, 0], ends[:, 1], shape)
        points[:, geometric] = np.exp(points[:, geometric])
        return np.clip(points, self._ranges[:, 0], self._ranges[:, 1])

    def _log_axes(self, log: bool | Sequence[bool]) -> Array:
        flags = np.asarray(log, dtype=bool)
        if flags.shape not in ((), (len(self._ranges),)):
            raise InputError(f"log must be one flag, or {len(self._ranges)} flags; got {log!r}")
        flags = np.broadcast_to(flags, len(self._ranges))
        if (self._ranges[flags, 0] <= 0).any():
            raise InputError(f"a logarithmic axis needs a positive range; got {self!r}")
        return flags

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ParameterBox) and np.array_equal(self._ranges, other._ranges)

    def __hash__(self) -> int:
        return hash(tuple(self._ranges.flat))

    def __repr__(self) -> str:
        return f"ParameterBox({[tuple(pair) for pair in self._ranges.tolist()]})"


def as_points(mu: npt.ArrayLike, size: int) -> Array:
    """Read `mu` as one point, shape `(P,)`, or as many, shape `(n, P)`.

    With P = 1 a scalar is one point and a flat array is n points.
    """
    array = _real_array(mu, "mu")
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
    array = np.atleast_1d(_real_array(mu, name))
    if array.ndim != 1:
        raise InputError(f"{name} must be one parameter point; got shape {array.shape}")
    return array


def as_training_set(train: npt.ArrayLike) -> Array:
    """Read an `(n, P)` training set; a flat array is n points of one parameter."""
    if isinstance(train, ParameterBox):
        raise InputError("this method needs training points: pass box.grid(...) or box.sample(n)")
    array = _real_array(train, "the training set")
    if array.size == 0:
        raise InputError("the training set is empty")
    if array.ndim not in (1, 2):
        raise InputError(f"the training set must have shape (n, P); got shape {array.shape}")
    return array.reshape(len(array), -1)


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


def format_points(points: Array, most: int = 8) -> str:
    """One or more points as text for a message."""
    rows = np.atleast_2d(points)
    text = ", ".join("(" + ", ".join(f"{x:.10g}" for x in row) + ")" for row in rows[:most])
    return text if len(rows) <= most else f"{text} and {len(rows) - most} more"


def _real_array(values: npt.ArrayLike, name: str) -> Array:
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of real numbers") from error
    if array.dtype.kind == "c" and not array.imag.any():
        array = array.real  # The value of a fem.Constant in a complex build.
    if array.dtype.kind not in "iuf":
        raise InputError(f"{name} must hold real numbers; got {array.dtype} values")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite; it holds NaN or infinity")
    return array.astype(np.float64, copy=False)
