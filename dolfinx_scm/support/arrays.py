"""The array type, and helpers for working through long arrays."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]

#: The distance from 1 to the next float.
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


def scramble(rows: Array) -> Array:
    """A number in [0, 1) for each row, which looks random."""
    mixed = np.zeros(len(rows), np.uint64)
    for column in np.ascontiguousarray(rows.T).view(np.uint64):
        mixed = (mixed ^ column ^ (column >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    return (mixed >> np.uint64(11)) * 2.0**-53


def frozen(values: npt.ArrayLike) -> Array:
    """A read-only copy of the values."""
    array = np.array(values)
    array.setflags(write=False)
    return array


def adjoint(x: Array) -> Array:
    """xᴴ, for each matrix of a batch."""
    return x.conj().swapaxes(-2, -1)


def square(x: Array) -> Array:
    """xᴴx, for each matrix of a batch."""
    return adjoint(x) @ x


def row_scales(rows: Array) -> Array:
    """For each row a power of two near its largest modulus. Dividing by it rounds nothing."""
    exponents = np.frexp(abs(rows).max(axis=1, initial=0.0))[1]
    return np.asarray(np.ldexp(1.0, np.clip(exponents, -1000, 1000)))


def lengths(rows: Array) -> Array:
    """The Euclidean norm of each row, even if its squares overflow or underflow."""
    with np.errstate(over="ignore", invalid="ignore"):
        norms: Array = np.linalg.norm(rows, axis=1)
    if len(norms) and not 1e-140 < norms.min() <= norms.max() < np.inf:
        scales = row_scales(rows)
        norms = scales * np.linalg.norm(rows / scales[:, None], axis=1)
    return norms


def padded(array: Array, shape: tuple[int, ...]) -> Array:
    """A copy of the array that zeros fill up to a larger shape."""
    result = np.zeros(shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


class Stack:
    """A growing array of `rows` of one shape, to which more are appended with little copying."""

    def __init__(self, shape: tuple[int, ...], dtype: npt.DTypeLike = float) -> None:
        self._store: Array = np.empty((0, *shape), dtype)
        self.rows = self._store

    def extend(self, rows: Array) -> None:
        """Append rows."""
        start = len(self.rows)
        end = len(self.rows) + len(rows)
        if end > len(self._store):
            # Memory that is reserved and not yet written costs nothing.
            self._store = np.empty((4 * end, *self.rows.shape[1:]), self.rows.dtype)
            self._store[:start] = self.rows
        self._store[start:end] = rows
        self.rows = self._store[:end]


def is_power_of_two(count: int) -> bool:
    """Whether a count is 1, 2, 4, and so on."""
    return count.bit_count() == 1
