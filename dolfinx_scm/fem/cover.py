"""Covers the values of some coefficients at all quadrature points by a few small, flat boxes.

What holds at the corners of a box holds inside it, as long as it is a concave condition. So a
number of corners that does not depend on the mesh can stand for all its points.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product

from mpi4py import MPI

import numpy as np

from ..support.arrays import Array
from ..support.rounding import BIN_FIT_ROUNDING
from ..truth.algebra.sparse import total
from .bins import Bins

#: No axis counts as bending less than this share of another.
_FLATTEST = 1e-3


@dataclass(frozen=True)
class CornerValues:
    """F values at the V corners of K bins. Each point's values are a mean of those of its bin.

    Attributes:
        corners: `(K, V, F)`, the values.
        labels: `(K,)`, the label of each bin's points.
        errors: `(K, F)`, how far the values at a point may be from such a mean.
    """

    corners: Array
    labels: Array
    errors: Array


def cover(
    comm: MPI.Intracomm, places: Array, labels: Array, columns: Sequence[Array], most: int
) -> list[CornerValues]:
    """Cover each of some `(r, F)` tables of values at `(r, d)` places. Collective.

    Nearby points with the same label share a bin. There each column is fitted by a function that is
    linear along each axis, whose values at the corners of the bin's bounding box are kept. For
    smooth values, what the fit misses is of second order. All tables have the same corners, of
    which there are about `most`.
    """
    dim = places.shape[1]
    num_bins = most // 2**dim
    stretch = _stretch(Bins(comm, places, labels, num_bins // 4), columns, dim)
    bins = Bins(comm, places * stretch, labels, num_bins)
    at_points = [_products(local) for local in bins.local_coordinates()]
    at_corners = _products(np.array(list(product((-1, 1), repeat=dim))))

    covers = []
    for values in columns:
        fits = _fitted(bins, at_points, values)
        misses = (
            values[rows] - functions @ fit
            for rows, functions, fit in zip(bins.members, at_points, fits, strict=True)
        )
        ranges = bins.ranges(misses)
        fits[:, 0] += ranges.mean(axis=2)
        errors = np.diff(ranges)[..., 0] / 2 + BIN_FIT_ROUNDING * abs(fits).sum(axis=1)
        covers.append(CornerValues(at_corners @ fits, bins.labels, errors))
    return covers


def _stretch(coarse: Bins, columns: Sequence[Array], dim: int) -> Array:
    """A factor for each axis, which makes bins narrow along those on which the values bend most."""
    quadratics = [
        np.hstack([np.ones((len(local), 1)), local, local**2])
        for local in coarse.local_coordinates()
    ]
    curvatures = (_fitted(coarse, quadratics, values)[:, -dim:] for values in columns)
    bends = sum(abs(each).max(axis=0).sum(axis=1) for each in curvatures) + np.finfo(float).tiny
    return np.asarray(np.maximum(bends / bends.max(), _FLATTEST) ** 0.5)


def _fitted(bins: Bins, functions: Sequence[Array], values: Array) -> Array:
    """The `(K, n, F)` coefficients of n functions that fit the values best on each bin."""
    pairs = zip(functions, bins.members, strict=True)
    right_sides = total(bins.comm, [basis.T @ values[rows] for basis, rows in pairs])
    grams = total(bins.comm, [basis.T @ basis for basis in functions])
    return np.asarray(bins.comm.bcast(np.linalg.pinv(grams, 1e-3, hermitian=True) @ right_sides))


def _products(places: Array) -> Array:
    """The products of all subsets of the coordinates, beginning with the empty one."""
    products = np.ones((len(places), 1))
    for column in places.T:
        products = np.hstack([products, products * column[:, None]])
    return products
