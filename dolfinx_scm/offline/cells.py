"""The test that proves the gap on a whole cell of parameters (docs/mathematics.md).

A patch's bound is concave in θ and a vector's is convex. So if one patch and one vector meet the
tolerance at the vertices of a polytope that holds θ(cell), they meet it on the whole cell.
"""

from itertools import product

import numpy as np

from ..online.floors.highest import Highest
from ..online.inference import Inference
from ..online.ledger import Ledger
from ..online.result import CELL_SHARE
from ..online.vectors import upper_each
from ..parameters.theta import Theta
from ..support.arrays import Array, chunks
from .subspace_cells import prove_cells

_NEGLIGIBLE = 1e-12


def corner_signs(num_parameters: int) -> Array:
    """The `(2^P, P)` corners of [-1, 1]^P."""
    return np.array(list(product((-1.0, 1.0), repeat=num_parameters))).reshape(
        2**num_parameters, num_parameters
    )


def examine(
    known: Inference, theta: Theta, cells: Array, widths: Array, tol: float
) -> tuple[Array, Array]:
    """For `(n, P, 2)` cells of a box with these widths: a proved gap, and the axis to halve."""
    ledger = known.ledger
    gaps, axes = np.ones(len(cells)), np.zeros(len(cells), dtype=int)
    varying = np.flatnonzero(widths)
    for part in chunks(len(cells), 2 ** len(varying) * ledger.size**2, 2**22):
        centres, slopes, errors = theta.enclose(cells[part])
        centres, slopes = ledger.coordinates(centres), ledger.coordinates(slopes[:, varying])
        enclosed = np.isfinite(errors).all(axis=1)
        errors = np.where(enclosed[:, None], errors[:, ledger.terms], 0.0)
        vertices, slack = _vertices(centres, slopes, errors)
        ratios = _ratios(known, centres, vertices, slack)
        gaps[part] = np.where(enclosed, 1 - np.maximum(ratios.min(axis=(1, 2)), 0.0), 1.0)
        drops = np.zeros((len(centres), len(varying)))
        if (
            known.subspace is not None
            and (rows := enclosed & (gaps[part] > CELL_SHARE * tol)).any()
        ):
            points = vertices[rows].reshape(rows.sum(), -1, ledger.size)
            passed, drops[rows] = prove_cells(
                known, centres[rows], slopes[rows], points, slack[rows], CELL_SHARE * tol
            )
            gaps[part][np.flatnonzero(rows)[passed]] = CELL_SHARE * tol
        if len(varying):
            lengths = _shares(np.diff(cells[part])[:, varying, 0] / widths[varying])
            spans = _spans(ledger, theta, cells[part], varying, slopes, errors, lengths)
            changes = abs(ratios.mean(axis=2) @ corner_signs(len(varying)))
            # The change of A itself outweighs that of the gap, so that no axis starves.
            scores = np.where(enclosed[:, None], 1.25 * _shares(spans) + _shares(changes), lengths)
            scores = np.where(
                drops.any(axis=1, keepdims=True), _shares(drops) + _shares(spans) / 2, scores
            )
            axes[part] = varying[scores.argmax(axis=1)]
    return gaps, axes


def bisect(cells: Array, axes: Array) -> Array:
    """The two halves of each cell."""
    rows = np.arange(len(cells))
    lower, upper = cells.copy(), cells.copy()
    lower[rows, axes, 1] = upper[rows, axes, 0] = cells[rows, axes].mean(axis=1)
    return np.concatenate([lower, upper])


def _vertices(centres: Array, slopes: Array, errors: Array) -> tuple[Array, Array]:
    """Vertices `(n, corners, tips, D)` of polytopes around θ(cell), and the errors left out.

    The k errors that matter span a box with 2^k corners. The cross-polytope k times its size
    holds it, and has only 2k tips.
    """
    corners = centres[:, None] + np.einsum("cp,npd->ncd", corner_signs(slopes.shape[1]), slopes)
    matter = (errors > _NEGLIGIBLE * abs(corners).max(axis=1)).any(axis=0)
    if not matter.any():
        return corners[:, :, None], errors
    directions = matter.sum() * np.eye(len(matter))[matter]
    tips = np.concatenate([directions, -directions]) * errors[:, None]
    return corners[:, :, None] + tips[:, None], errors * ~matter


def _ratios(known: Inference, centres: Array, vertices: Array, slack: Array) -> Array:
    """lower / upper at the vertices, for the best floor at each centre and its best vector."""
    ledger = known.ledger
    points = vertices.reshape(len(centres), -1, ledger.size)
    ratios = np.zeros(points.shape[:-1])
    if (highest := Highest(known.floors())).floors:
        _, winners = highest(centres)
        for winner in np.unique(winners):
            own = winners == winner
            lower = highest.floors[winner].over(points[own], slack[own])
            ratios[own] = _with_best_vector(ledger, lower, points[own], slack[own], known.vectors)
    for floor in known.definite_floors():
        lower = floor.over(points, slack)
        others = _with_best_vector(ledger, lower, points, slack, ledger.quotients)
        ratios = np.where((others.min(axis=1) > ratios.min(axis=1))[:, None], others, ratios)
    return ratios.reshape(vertices.shape[:-1])


def _with_best_vector(
    ledger: Ledger, lower: Array, points: Array, slack: Array, vectors: Array
) -> Array:
    """The ratios at `(n, v, D)` points with these lower bounds, by the best vector for each n."""
    ratios, growth = np.empty_like(lower), slack @ _term_norms(ledger)
    for part in chunks(len(points), points.shape[1] * vectors.size, 2**21):
        upper = upper_each(points[part].reshape(-1, ledger.size), vectors, ledger.noise)
        upper = upper.reshape(*lower[part].shape, len(vectors)) + growth[part, None, None]
        each = lower[part, :, None] / np.where(upper > 0, upper, np.inf)
        ratios[part] = each[np.arange(len(each)), :, each.min(axis=1).argmax(axis=1)]
    return ratios


def _term_norms(ledger: Ledger) -> Array:
    """For each coordinate, the most that any stored vector's bound changes per unit."""
    sizes = [np.linalg.norm(entry.factor, axis=0) for entry in ledger.entries]
    return np.max([ledger.noise, *sizes], axis=0) + ledger.noise


def _spans(
    ledger: Ledger,
    theta: Theta,
    cells: Array,
    varying: Array,
    slopes: Array,
    errors: Array,
    lengths: Array,
) -> Array:
    """How much of the variation of A on each cell is due to each axis."""
    norms = _term_norms(ledger)
    # Some error goes to every axis, since flattening just one may not reduce it.
    spans = abs(slopes) @ norms + 0.1 * lengths * (errors @ norms)[:, None]
    for column, axis in enumerate(varying):
        flattened = cells.copy()
        flattened[:, axis] = cells[:, axis].mean(axis=1, keepdims=True)
        remaining = theta.enclose(flattened)[2][:, ledger.terms]
        spans[:, column] += np.maximum(errors - remaining, 0.0) @ norms
    return spans


def _shares(sizes: Array) -> Array:
    return sizes / np.maximum(sizes.sum(axis=1, keepdims=True), np.finfo(float).tiny)
