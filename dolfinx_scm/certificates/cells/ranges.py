"""Finds the cells in which some points lie."""

from collections.abc import Iterator

import numpy as np

from ...support.arrays import Array, chunks


def containing(cells: Array, points: Array) -> Iterator[tuple[Array, Array]]:
    """Batches of all pairs of a point and a `(k, P, 2)` cell that holds it, as their positions."""
    for part in chunks(len(points), len(cells), 2**20):
        first = points[part, :1]
        rows, columns = np.nonzero((cells[:, 0, 0] <= first) & (first <= cells[:, 0, 1]))
        mu = points[part][rows]
        ranges = cells[columns]
        is_inside = ((ranges[..., 0] <= mu) & (mu <= ranges[..., 1])).all(axis=1)
        yield part.start + rows[is_inside], columns[is_inside]


def are_within(cells: Array, points: Array) -> Array:
    """Whether each point lies in any of the cells."""
    flags = np.zeros(len(points), bool)
    for rows, _ in containing(cells, points):
        flags[rows] = True
    return flags
