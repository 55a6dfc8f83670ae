"""A box of parameters, and points in it."""

import math
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt

from ..support.arrays import Array, frozen
from ..support.checks import check_count, real_array
from ..support.errors import InputError
from ..support.limits import check_parameters, check_points


class ParameterBox:
    """A closed box of parameters.

    Args:
        ranges: One `(low, high)` pair for each parameter. Equal ends fix that parameter.

    Raises:
        InputError: If a range is not a pair of finite numbers in order.

    Example:
        >>> scm.ParameterBox([(0.1, 1.0), (0.0, 30.0)]).ranges.shape
        (2, 2)
    """

    __module__ = "dolfinx_scm"  # Pickles then store the public name.

    def __init__(self, ranges: npt.ArrayLike) -> None:
        array = real_array(ranges, "ranges")
        if array.ndim != 2 or array.shape[1] != 2 or len(array) == 0:
            raise InputError(
                "ranges must be one (low, high) pair for each parameter, such as [(0.1, 4.0)]; "
                f"got shape {array.shape}"
            )
        check_parameters(len(array))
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

        Returns:
            One point a row.

        Raises:
            InputError: If the counts do not suit the box, or a logarithmic axis is not positive.

        Example:
            >>> scm.ParameterBox([(1, 100)]).grid(3, log=True).tolist()
            [[1.0], [10.0], [100.0]]
        """
        size = len(self._ranges)
        if len(counts) not in (1, size):
            raise InputError(f"grid needs {size} counts, one for each parameter; got {len(counts)}")
        counts = tuple(check_count(count, "a grid count") for count in counts)
        if len(counts) == 1:
            counts = (counts[0],) * size
        points = _room_for(math.prod(counts), size)
        axes = [
            (np.geomspace if geometric else np.linspace)(low, high, count)
            for (low, high), count, geometric in zip(
                self._ranges, counts, self._log_axes(log), strict=True
            )
        ]
        before = 1
        for column, axis in enumerate(axes):
            points.reshape(before, len(axis), -1, size)[..., column] = axis[:, None]
            before *= len(axis)
        return points

    def sample(self, n: int, seed: int = 0, log: bool | Sequence[bool] = False) -> Array:
        """`(n, P)` uniform or log-uniform random points; one seed gives one set on all ranks.

        Args:
            n: The number of points.
            seed: The seed of the random numbers.
            log: As for `grid`.

        Returns:
            One point a row.

        Raises:
            InputError: As for `grid`.

        Example:
            >>> box.sample(2000).shape
            (2000, 1)
        """
        geometric = self._log_axes(log)
        ends = self._ranges.copy()
        ends[geometric] = np.log(ends[geometric])
        points = np.random.default_rng(seed).random(out=_room_for(check_count(n, "n"), len(ends)))
        points *= ends[:, 1] - ends[:, 0]
        points += ends[:, 0]
        points[:, geometric] = np.exp(points[:, geometric])
        return np.clip(points, self._ranges[:, 0], self._ranges[:, 1], out=points)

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


def _room_for(count: int, size: int) -> Array:
    check_points(count, size)
    try:
        return np.empty((count, size))
    except MemoryError:
        raise InputError(f"{count:,} points do not fit in memory; take fewer") from None
