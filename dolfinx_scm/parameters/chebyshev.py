"""A grid of Chebyshev points on which polynomials in μ provably follow some smooth functions.

If a function is analytic within the ellipse of radius ρ around an interval and at most M there, its
interpolant of degree d is off by at most 4Mρ⁻ᵈ/(ρ − 1) (Trefethen, Approximation Theory and
Approximation Practice, theorem 8.2). M is found with discs. It may be crude, since the degree grows
only with its logarithm.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..support.arrays import Array, thinned
from .discs import DISCS, Disc, NotAnalytic, as_disc, continued
from .expressions import Node
from .program import Program

#: With more parameters than this, a grid costs more than it could save.
MOST_AXES = 3
#: A grid with more points than this costs too much as well.
_MOST_POINTS = 50_000
#: The ellipses that are tried. A wide one gives a low degree, unless it meets a singularity.
_RADII = (1.2, 1.5, 2.0, 2.7, 3.6, 5.0, 8.0, 16.0, 64.0)
#: A piece of an ellipse is halved while its bound is this many times the values seen so far.
_CRUDE = 100.0
#: The most pieces times steps of the program that one ellipse may take.
_MOST_WORK = 2e7
#: After each halving, so many pieces without a bound are searched for a branch cut.
_MOST_PROBES = 64


@dataclass(frozen=True)
class Grid:
    """A tensor grid. Each function differs from its interpolant there by at most `error`.

    Attributes:
        axes: The parameters along which it extends.
        nodes: Its points along each of them.
    """

    axes: Sequence[int]
    nodes: Sequence[Array]
    error: float

    @property
    def lebesgue(self) -> float:
        """How much interpolation can amplify an error in the values."""
        return math.prod(_lebesgue(len(nodes) - 1) for nodes in self.nodes)

    def columns(self, centre: Array) -> list[Array]:
        """The parameters as arrays that broadcast to the grid. The others are those of `centre`."""
        on_axes = dict(zip(self.axes, np.ix_(*self.nodes), strict=True))
        return [on_axes.get(axis, np.asarray(value)) for axis, value in enumerate(centre)]

    def points(self, centre: Array) -> Array:
        """All points of the grid, one a row. The parameters off its axes are those of `centre`."""
        return np.stack(np.broadcast_arrays(*self.columns(centre)), -1).reshape(-1, len(centre))

    def expanded(self, values: Array) -> Array:
        """The coefficients of the interpolants, for values at `points` on axis 0.

        On the whole box, an interpolant is below the sum of their moduli.
        """
        result: Array = values.reshape(1, -1)
        for nodes in self.nodes:
            result = result.reshape(-1, len(nodes), result.shape[-1] // len(nodes))
            result = _to_coefficients(len(nodes) - 1) @ result
        return result.reshape(values.shape)


def proved_grid(
    nodes: Sequence[Node], weights: Array, ranges: Array, data: Array, error: float
) -> Grid | None:
    """A grid on which each expression, times its weight, is followed to within `error`.

    It is `None` if they are not smooth enough, or depend on too many parameters.

    Args:
        nodes: Expressions in the P parameters, and in k more entries of μ that stand for data.
        weights: One for each.
        ranges: The `(P, 2)` box of the parameters.
        data: `(n, k, 2)` boxes that together hold all values of the data.
        error: The accuracy to reach.
    """
    used = set().union(*(node.parameters() for node in nodes))
    axes = [i for i, (low, high) in enumerate(ranges) if i in used and low < high]
    if len(axes) > MOST_AXES:
        return None
    cover = _EllipseCover(Program([continued(node) for node in nodes]), weights, ranges, data, axes)
    degrees: list[int] = []
    for axis in axes:
        # The interpolation along the axes before this one amplifies its error.
        share = error / len(axes) / math.prod(map(_lebesgue, degrees))
        degree = _least_degree(cover, axis, share)
        if degree is None:
            return None
        degrees.append(degree)
    if math.prod(degree + 1 for degree in degrees) > _MOST_POINTS:
        return None
    points = [_nodes(ranges[axis], degree) for axis, degree in zip(axes, degrees, strict=True)]
    return Grid(axes, points, error)


def _least_degree(cover: "_EllipseCover", axis: int, error: float) -> int | None:
    """The least degree along an axis that one of the ellipses proves to reach the error."""
    degrees: list[int] = []
    for radius in _RADII:
        most = cover.largest(axis, radius)
        if most == np.inf:
            break
        ratio = max(4 * most / (radius - 1) / error, 1.0)
        degrees.append(max(math.ceil(math.log(ratio) / math.log(radius)), 1))
        if degrees[-1] > min(degrees):
            break
    return min(degrees, default=None)


class _EllipseCover:
    """Covers an ellipse along one axis, times the rest of the box and the data, with small boxes.

    A box has a range for each of `axes`, then for each datum, and last for the imaginary part.
    """

    def __init__(
        self, program: Program, weights: Array, ranges: Array, data: Array, axes: list[int]
    ) -> None:
        self._program = program
        self._weights = weights
        self._ranges = ranges
        self._axes = axes
        unit = np.broadcast_to([-1.0, 1.0], (len(data), len(axes), 2))
        self._first_boxes = np.concatenate([unit, data, np.zeros((len(data), 1, 2))], axis=1)
        widths = np.ptp(self._first_boxes, axis=(0, 2))
        self._scales = np.append(np.where(widths > 0, widths, 1.0)[:-1], 2.0)

    def largest(self, axis: int, radius: float) -> float:
        """A number above all weighted expressions on the ellipse; infinite if none is found."""
        column = self._axes.index(axis)
        boxes = self._first_boxes.copy()
        semiaxes = (radius + np.array([1, -1]) / radius) / 2 * (1 + 1e-9)
        boxes[:, [column, -1]] = semiaxes[:, None] * [-1, 1]
        most = 0.0
        largest_value = 0.0
        work = 0
        while len(boxes):
            try:
                with np.errstate(all="ignore"):
                    bounds, values = self._bounds(boxes, column)
            except NotAnalytic:
                return np.inf
            if self._meets_cut(boxes[~(bounds < np.inf)], column):
                return np.inf
            largest_value = max(largest_value, values[bounds < np.inf].max(initial=0.0))
            work += len(boxes) * len(self._program)
            is_crude = ~(bounds <= _CRUDE * largest_value)
            if work + 2 * is_crude.sum() * len(self._program) > _MOST_WORK:
                return float(max(most, np.where(np.isnan(bounds), np.inf, bounds).max()))
            most = bounds[~is_crude].max(initial=most)
            boxes = self._halved(boxes[is_crude])
            sides = boxes[:, [column, -1]]
            nearest = np.clip(0.0, sides[..., 0], sides[..., 1])
            boxes = boxes[((nearest / semiaxes) ** 2).sum(axis=1) <= 1]
        return float(most)

    def _meets_cut(self, boxes: Array, column: int) -> bool:
        """Whether a real point, below the centre of one of these boxes, has no finite bound.

        Such a point lies in the ellipse, so no amount of halving could give a bound.
        """
        if not len(boxes):
            return False
        centres = thinned(boxes, _MOST_PROBES).mean(axis=2)
        centres[:, -1] = 0.0
        with np.errstate(all="ignore"):
            bounds, _ = self._bounds(np.stack([centres, centres], axis=2), column)
        return not (bounds < np.inf).all()

    def _bounds(self, boxes: Array, column: int) -> tuple[Array, Array]:
        """The bound on each box, and the value at its centre."""
        centres = boxes.mean(axis=2).T + 0j
        halves = np.diff(boxes)[..., 0].T / 2
        centres[column] += 1j * centres[-1]
        halves[column] = np.hypot(halves[column], halves[-1])
        middle = self._ranges.mean(axis=1)
        reach = np.diff(self._ranges)[:, 0] / 2
        mu = list(map(as_disc, middle))
        for i, axis in enumerate(self._axes):
            mu[axis] = Disc(middle[axis] + reach[axis] * centres[i], reach[axis] * halves[i], True)
        count = len(self._axes)
        mu += map(Disc, centres[count:-1], halves[count:-1])
        mu = [replace(disc, radius=disc.radius + 1e-14 * abs(disc.centre)) for disc in mu]

        bounds = np.zeros(len(boxes))
        values = np.zeros(len(boxes))
        for weight, result in zip(self._weights, self._program(mu, DISCS), strict=True):
            disc = as_disc(result)
            bounds = np.maximum(bounds, weight * (abs(disc.centre) + disc.radius))
            values = np.maximum(values, weight * abs(disc.centre))
        return bounds, values

    def _halved(self, boxes: Array) -> Array:
        """Both halves of each box, cut across its widest side."""
        rows = np.arange(len(boxes))
        widest = (np.diff(boxes)[..., 0] / self._scales).argmax(axis=1)
        lower = boxes.copy()
        upper = boxes.copy()
        middles = boxes[rows, widest].mean(axis=1)
        lower[rows, widest, 1] = middles
        upper[rows, widest, 0] = middles
        return np.concatenate([lower, upper])


def _lebesgue(degree: int) -> float:
    """A bound on the Lebesgue constant of the Chebyshev points."""
    return 1 + 2 / math.pi * math.log(degree + 1)


def _nodes(ends: Array, degree: int) -> Array:
    """The Chebyshev points of the second kind on an interval."""
    low, high = ends
    nodes = (low + high) / 2 + (high - low) / 2 * np.cos(np.pi * np.arange(degree + 1) / degree)
    return np.clip(nodes, low, high)


@cache
def _to_coefficients(degree: int) -> Array:
    """The matrix that takes values at `_nodes` to the coefficients of Chebyshev's polynomials."""
    numbers = np.arange(degree + 1)
    halves = np.where(numbers % degree, 1.0, 0.5)
    angles = np.pi * (np.outer(numbers, numbers) % (2 * degree)) / degree
    return np.asarray(2 / degree * halves[:, None] * np.cos(angles) * halves)
