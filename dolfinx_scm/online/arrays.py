"""The array type, and helpers for working through long arrays."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]

EPS = float(np.finfo(np.float64).eps)


def chunks(count: int, width: int, numbers: int = 2**18) -> Iterator[slice]:
    """Cut `count` rows into slices whose work arrays, `width` numbers a row, stay in cache."""
    step = max(1, numbers // max(1, width))
    return (slice(start, start + step) for start in range(0, count, step))


def thinned(rows: Array, most: int) -> Array:
    """At most `most` of the rows, picked at random but the same on every call."""
    if len(rows) <= most:
        return rows
    # The golden-ratio sequence does not resonate with the stride of a tensor grid.
    spread = np.arange(most) * 0.6180339887498949 % 1.0
    return rows[np.unique((spread * len(rows)).astype(int))]


def frozen(values: npt.ArrayLike) -> Array:
    """A read-only copy."""
    array = np.array(values)
    array.setflags(write=False)
    return array
