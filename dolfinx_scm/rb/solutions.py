"""Solving a reduced problem at many points, and measuring what the solutions leave.

A user takes a solution from one call and its bound from another, which may round differently.
So the residual's norm is bounded for every solution that a call could return at that point.
"""

from collections.abc import Callable
from functools import cache, cached_property

import numpy as np

from ..support.arrays import EPS, Array, chunks, lengths
from .reduced_system import Reduced
from .remainders import Omitted

#: Galerkin's solution gives way to that of least residual where its gain is above this.
_MOST_GAIN = 100.0
#: Within this factor of that gain, another call may have made the other choice.
_DOUBT = 1.25


class Solutions:
    """The reduced solutions for `(n, Q)` values of θ and the weights of the loads.

    The *gain* of a Galerkin matrix G is the size of A·G⁻¹ on the basis: what a unit change of the
    reduced load does to the whole residual. It is near 1 for a stable projection, grows without
    limit as G becomes singular, and does not depend on any unit.

    For forms that are not affine, `omitted` gives their remainders. It is asked only for a bound.

    Attributes:
        coefficients: `(n, N)`.
        gave_way: At how many points Galerkin's solution gave way.
    """

    def __init__(
        self,
        reduced: Reduced,
        theta: Array,
        weights: Array,
        omitted: Callable[[], Omitted] | None = None,
    ) -> None:
        self._reduced = reduced
        self._theta = theta
        self._weights = weights
        self._omitted = omitted
        arrays = reduced.matrices, reduced.loads, reduced.riesz_terms, reduced.riesz_loads
        kind = np.result_type(theta, weights, *arrays)
        self.coefficients = np.zeros((len(theta), reduced.size), kind)
        self._gains = np.ones(len(theta))
        self.gave_way = 0
        #: Points at the edge of the choice, with the solutions that were not chosen there.
        self._rivals: list[tuple[Array, Array]] = []
        for part in chunks(len(theta) if reduced.size else 0, reduced.riesz_terms[0].size, 2**20):
            if reduced.projection == "galerkin":
                self._project(part)
            else:
                self.coefficients[part] = _least_residual(reduced, theta[part], weights[part])

    @cached_property
    def residuals(self) -> tuple[Array, Array]:
        """`(n, M)` coefficients of f − Au, and what rounding or a remainder could add to them."""
        return self._measured(slice(None), self.coefficients)

    @cached_property
    def residual_norms(self) -> Array:
        """Numbers above ‖f − Au‖."""
        return self.norms_in(slice(None))

    def norms_in(self, part: slice | Array) -> Array:
        """Likewise for the part of f − Au along some of the M Riesz vectors."""
        norms = lengths(self.residuals[0][:, part]) + self.residuals[1]
        for rows, rivals in self._rivals:
            residuals, hidden = self._measured(rows, rivals)
            others = lengths(residuals[:, part]) + hidden
            norms[rows] = np.maximum(norms[rows], others)
        return np.asarray(norms)

    @cached_property
    def sizes(self) -> Array:
        """The modulus of each coefficient; the larger one, where there are two solutions."""
        sizes = abs(self.coefficients)
        for rows, rivals in self._rivals:
            sizes[rows] = np.maximum(sizes[rows], abs(rivals))
        return sizes

    def largest(self, function: Callable[[slice | Array, Array], Array]) -> Array:
        """A function of some rows and their coefficients; the larger, where there are two."""
        values = function(slice(None), self.coefficients)
        for rows, rivals in self._rivals:
            values[rows] = np.maximum(values[rows], function(rows, rivals))
        return values

    def _project(self, part: slice) -> None:
        theta = self._theta[part]
        weights = self._weights[part].astype(self.coefficients.dtype)
        solutions, gains = _galerkin(self._reduced, theta, weights)
        self._gains[part] = np.where(gains <= _MOST_GAIN * _DOUBT, gains, 1.0)
        rows = np.flatnonzero(~(gains < _MOST_GAIN / _DOUBT))
        if len(rows):
            least = _least_residual(self._reduced, theta[rows], weights[rows])
            keep = gains[rows, None] <= _MOST_GAIN
            close = gains[rows] <= _MOST_GAIN * _DOUBT
            self.gave_way += int((~keep).sum())
            rivals = np.where(keep, least, solutions[rows])
            self._rivals.append((part.start + rows[close], rivals[close]))
            solutions[rows] = np.where(keep, solutions[rows], least)
        self.coefficients[part] = solutions

    def _measured(self, rows: slice | Array, solutions: Array) -> tuple[Array, Array]:
        theta = self._theta[rows]
        weights = self._weights[rows]
        residuals, hidden = measured(
            self._reduced, theta, weights, solutions, self.sizes[rows], self._gains[rows]
        )
        if self._omitted is not None:
            hidden += self._omitted()[rows].of_residuals(self._reduced.omission, solutions)
        return residuals, hidden


def measured(
    reduced: Reduced,
    theta: Array,
    weights: Array,
    solutions: Array,
    sizes: Array,
    gains: Array | float = 1.0,
) -> tuple[Array, Array]:
    """The coefficients of f − Au, and what rounding could hide in them if |u| is below `sizes`."""
    residuals = weights @ reduced.riesz_loads - _images(reduced, theta, solutions[:, None])[:, 0]

    def total(of_loads: Array, of_terms: Array) -> Array:
        return np.asarray(abs(weights) @ of_loads + ((abs(theta) @ of_terms) * sizes).sum(axis=1))

    # The small system is rounded as it is summed and solved, and the gain amplifies that.
    drift = 2 * EPS * gains * total(*reduced.norms)
    return residuals, total(reduced.load_noise, reduced.term_noise) + drift


def _galerkin(reduced: Reduced, theta: Array, weights: Array) -> tuple[Array, Array]:
    """The solutions and the gains. Where the matrix is singular, the gain is not finite."""
    probes = _probes(reduced.size)
    load = _combined(weights, reduced.loads)
    loads = np.empty((*load.shape, 1 + probes.shape[1]), load.dtype)
    loads[..., 0] = load
    loads[..., 1:] = probes
    answers = solve_each(_combined(theta, reduced.matrices), loads).swapaxes(1, 2)
    with np.errstate(all="ignore"):
        gains = np.sqrt((abs(_images(reduced, theta, answers[:, 1:])) ** 2).sum(axis=(1, 2)))
    return answers[:, 0], gains


@cache
def _probes(size: int) -> Array:
    """Three loads with no pattern, of unit size together, on which the gain is measured."""
    loads = np.cos(np.outer(np.arange(1, size + 1) ** 2, np.sqrt([2, 3, 5])))
    return loads / np.linalg.norm(loads)


def _least_residual(reduced: Reduced, theta: Array, weights: Array) -> Array:
    tall = _combined(theta, reduced.riesz_terms)
    load = _combined(weights, reduced.riesz_loads)
    size = reduced.size
    solutions = np.full((len(theta), size), np.nan, np.result_type(tall, load))
    if tall.shape[1] >= size:
        factor = np.linalg.qr(np.concatenate([tall, load[..., None]], axis=2), mode="r")
        solutions = solve_each(factor[:, :size, :-1], factor[:, :size, -1:])[..., 0]
    for row in np.flatnonzero(~np.isfinite(solutions).all(axis=1)):  # A itself is singular.
        solutions[row] = np.linalg.lstsq(tall[row], load[row], rcond=None)[0]
    return solutions


def _combined(weights: Array, terms: Array) -> Array:
    """Σ w_q·term_q, by one product a point, so that a point rounds alike alone and in a batch."""
    sums = np.ascontiguousarray(weights)[:, None] @ terms.reshape(len(terms), -1)
    return sums.reshape(len(weights), *terms.shape[1:])


def _images(reduced: Reduced, theta: Array, vectors: Array) -> Array:
    """A times `(n, k, N)` vectors, as `(n, k, M)` coefficients."""
    count, rank, size = reduced.riesz_terms.shape
    each = vectors.shape[1]
    flat = reduced.riesz_terms.reshape(count * rank, size).T
    images = np.empty((len(theta), each, rank), np.result_type(theta, vectors, flat))
    for part in chunks(len(theta), each * count * rank, 2**20):
        own = vectors[part]
        terms = (own.reshape(len(own) * each, size) @ flat).reshape(len(own), each, count, rank)
        images[part] = (theta[part, None, None] @ terms)[:, :, 0]
    return images


def solve_each(matrices: Array, loads: Array) -> Array:
    """Solve a batch. A singular system gets NaN."""
    try:
        return np.asarray(np.linalg.solve(matrices, loads))
    except np.linalg.LinAlgError:
        if len(loads) == 1:
            return np.full(loads.shape, np.nan, np.result_type(matrices, loads))
    return np.vstack([solve_each(a[None], b[None]) for a, b in zip(matrices, loads, strict=True)])
