"""Bounds on whole cells for a saddle point, in the form in which the cells remember them.

θ(μ) is a mean of the polytope's vertices, with the weights of a Bézier net. These weights reproduce
affine functions of μ. So a plane above a convex upper bound at the vertices is above it on the
cell, and likewise below a concave lower bound.
"""

import numpy as np

from ...support.arrays import Array
from ..collection import Inference
from ..patches.bound import Highest
from ..saddle.brezzi import BrezziFloor
from ..vector_bounds import upper_each
from .bound import ProvedCells

#: The share by which both planes give way to the rounding of their evaluation.
_ROUNDING = 1e-9


def prove_saddle_cells(
    known: Inference, cells: Array, axes: Array, net: Array, vertices: Array, slack: Array
) -> tuple[Array, ProvedCells]:
    """The `(n, v)` ratios of the lower to the upper bound at the vertices, and the cells' bounds.

    Args:
        known: The run's floors.
        cells: `(n, P, 2)`.
        axes: Those along which θ varies.
        net: `(v, len(axes))`, where the vertices stand in a cell that reaches from −1 to 1.
        vertices: `(n, v, D)`, of polytopes that hold θ(cell) once widened by `slack`.
        slack: `(n, D)`.
    """
    lower, upper = _bounds(known, vertices, slack)
    places = np.column_stack([np.ones(len(net)), net])
    is_finite = np.isfinite(upper).all(axis=1, keepdims=True)
    upper = np.where(is_finite, upper, 1.0)
    fitted = upper @ np.linalg.pinv(places).T
    fitted[:, 0] += (upper - fitted @ places.T).max(axis=1) + _ROUNDING * upper.max(axis=1)
    ratios = np.clip(lower / (fitted @ places.T), 0.0, 1.0) * is_finite * (1 - _ROUNDING)
    planes = np.zeros((len(cells), 1 + cells.shape[1]))
    planes[:, 0] = fitted[:, 0]
    planes[:, 1 + axes] = 2 * fitted[:, 1:] / np.diff(cells)[:, axes, 0]
    return ratios, ProvedCells(cells, planes, ratios.min(axis=1))


def _bounds(known: Inference, vertices: Array, slack: Array) -> tuple[Array, Array]:
    """By the floor and by the vectors that are best at each centre."""
    ledger = known.ledger
    centres = vertices.mean(axis=1)
    factors = ledger.factors[upper_each(centres, ledger.factors, ledger.noise).argmin(axis=1)]
    errors = ((np.linalg.norm(factors, axis=1) + ledger.noise) * slack).sum(axis=1, keepdims=True)
    upper = np.linalg.norm(vertices @ factors.swapaxes(1, 2), axis=2)
    upper = _lowest(
        upper + errors + abs(vertices) @ ledger.noise,
        known.brezzi.space.upper_over(vertices, slack),
    )
    lower = np.zeros_like(upper)
    highest = Highest(known.floors())
    winners = highest(centres)[1] if len(highest.floors) > 1 else np.zeros(len(centres), int)
    for position, floor in enumerate(highest.floors):
        rows = np.flatnonzero(winners == position)
        if len(rows):
            if isinstance(floor, BrezziFloor):
                lower[rows], own = floor.both_over(vertices[rows], slack[rows])
                upper[rows] = _lowest(upper[rows], own)
            else:
                lower[rows] = floor.over(vertices[rows], slack[rows])
    return lower, upper


def _lowest(first: Array, second: Array) -> Array:
    return np.where((second.mean(axis=1) < first.mean(axis=1))[:, None], second, first)
