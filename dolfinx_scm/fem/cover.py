"""Covers the values of some coefficients at all quadrature points by a few small, flat boxes.

What holds at the corners of a box holds inside it, as long as it is a concave condition. So a
number of corners that does not depend on the mesh can stand for all its points.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from mpi4py import MPI

import numpy as np

from ..support.arrays import EPS, Array
from ..truth.algebra.sparse import total

#: Each bin is this much narrower than in the try before.
_FINER = 1.1
#: No axis counts as bending less than this share of another.
_FLATTEST = 1e-3


@dataclass(frozen=True)
class Cover:
    """Each point's values are a mean of the corners of its bin, to within `errors`.

    Attributes:
        corners: `(K, V, F)`, for K bins.
        labels: `(K,)`, that of each bin's points.
        errors: `(K, F)`.
    """

    corners: Array
    labels: Array
    errors: Array


def cover(
    comm: MPI.Intracomm, places: Array, labels: Array, columns: Sequence[Array], most: int
) -> list[Cover]:
    """Covers on the same `most` or so corners, of `(r, F)` values at `(r, d)` places. Collective.

    Nearby points with the same label share a bin. There each column is fitted by a function that is
    linear along each axis, whose values at the corners of the bin's bounding box are kept. For
    smooth values, what the fit misses is of second order.
    """
    count = most >> places.shape[1]
    signs = np.array([*product((-1, 1), repeat=places.shape[1])])
    # Bins are made narrow along the axes on which the values bend most.
    coarse = _Bins(comm, places, labels, count // 4)
    squares = [np.hstack([np.ones((len(x), 1)), x, x**2]) for x in coarse.places]
    fits = (coarse.fitted(squares, values)[:, -len(signs[0]) :] for values in columns)
    bends = sum(abs(fit).max(axis=0).sum(axis=1) for fit in fits) + np.finfo(float).tiny
    bins = _Bins(comm, places * np.maximum(bends / bends.max(), _FLATTEST) ** 0.5, labels, count)

    powers = [*map(_products, bins.places)]
    covers = []
    for values in columns:
        fit = bins.fitted(powers, values)
        missed = map(lambda rows, x, own: _ends(values[rows] - x @ own), bins.members, powers, fit)
        ends = _widest(comm, np.array([*missed]))
        fit[:, 0] += ends.mean(axis=2)
        errors = np.diff(ends)[..., 0] / 2 + 32 * EPS * abs(fit).sum(axis=1)
        covers.append(Cover(_products(signs) @ fit, bins.labels, errors))
    return covers


class _Bins:
    """The points of each bin, and their places in its bounding box, which reaches from −1 to 1."""

    def __init__(self, comm: MPI.Intracomm, places: Array, labels: Array, most: int) -> None:
        bins, self.labels = binned(comm, places, labels, most)
        self._comm = comm
        self.members = _members(bins, len(self.labels))
        boxes = _widest(comm, np.array([_ends(places[rows]) for rows in self.members]))
        middles = boxes.mean(axis=2)
        halves = np.diff(boxes)[..., 0] / 2
        # A bin that is flat but for rounding has no slope across.
        is_flat = halves <= 1e-9 * halves.max(axis=1, keepdims=True)
        inverses = np.divide(1.0, halves, out=np.zeros_like(halves), where=~is_flat)
        triples = zip(self.members, middles, inverses, strict=True)
        self.places = [np.clip((places[rows] - x) * y, -1.0, 1.0) for rows, x, y in triples]

    def fitted(self, powers: Sequence[Array], values: Array) -> Array:
        """The `(K, n, F)` coefficients of n functions, by least squares on each bin."""
        pairs = zip(powers, self.members, strict=True)
        products = total(self._comm, [x.T @ values[rows] for x, rows in pairs])
        squares = total(self._comm, [x.T @ x for x in powers])
        return np.asarray(
            self._comm.bcast(np.linalg.pinv(squares, 1e-3, hermitian=True) @ products)
        )


def _products(places: Array) -> Array:
    """Those of all subsets of the coordinates, beginning with the empty one."""
    products = np.ones((len(places), 1))
    for column in places.T:
        products = np.hstack([products, products * column[:, None]])
    return products


def ranges_by_bin(comm: MPI.Intracomm, places: Array, values: Array, most: int) -> Array:
    """The `(K, F, 2)` ranges of the values on about `most` bins of nearby points. Collective."""
    bins, owners = binned(comm, places, np.zeros(len(places), int), most)
    return _widest(comm, np.array([_ends(values[rows]) for rows in _members(bins, len(owners))]))


def binned(comm: MPI.Intracomm, places: Array, labels: Array, most: int) -> tuple[Array, Array]:
    """The bin of each point, and the label of each bin. Collective.

    The bins are the cubes of the finest grid on which at most `most` hold a point, counted once for
    each label. They do not depend on how the points are dealt out to the ranks.
    """
    low, high = _widest(comm, _ends(places)).T
    unit = np.ascontiguousarray(((places - low) / ((high - low).max() or 1.0) * (1 - 1e-9)).T)

    def keys(count: int) -> tuple[Array, Array]:
        own = labels.astype(np.int64)
        for column in unit:
            own = own * count + (column * count).astype(np.int64)
        starts = np.flatnonzero(np.diff(own, prepend=-1))  # Neighbours mostly share their bin.
        return own, np.unique(np.concatenate(comm.allgather(np.unique(own[starts]))))

    count = 1
    best = keys(1)
    while count < most and len((found := keys(finer := int(count * _FINER) + 1))[1]) <= most:
        count = finer
        best = found
    return np.searchsorted(best[1], best[0]), best[1] // count ** places.shape[1]


def reduced(comm: MPI.Intracomm, local: Array, operation: MPI.Op) -> Array:
    """The maximum or the minimum over the ranks, entry by entry."""
    values = np.array(local, float, order="C")
    comm.Allreduce(MPI.IN_PLACE, values, operation)
    return values


def _members(bins: Array, count: int) -> list[Array]:
    order = np.argsort(bins, kind="stable")
    return np.split(order, np.searchsorted(bins[order], np.arange(1, count)))


def _ends(values: Array) -> Array:
    return np.column_stack(
        [values.min(axis=0, initial=np.inf), values.max(axis=0, initial=-np.inf)]
    )


def _widest(comm: MPI.Intracomm, ends: Array) -> Array:
    return np.asarray(reduced(comm, ends * [-1, 1], MPI.MAX) * [-1, 1])
