"""The combination of the terms whose coefficients vary least in space.

It is the best single reference for the pointwise floor, which loses what a reference's coefficient
has in excess where the point's own is least. Nothing here needs a proof.
"""

import numpy as np

from ..support.arrays import Array, adjoint
from .comparison import whitening
from .integrands import Integrands

#: The weight of a slight pull towards the mean, which keeps the coordinates at their usual size.
_PULL = 1e-3


def flattest(integrands: Integrands, typical: Array, depth: float = 1.0) -> Array:
    """Coordinates whose integrand is about one multiple of X's, for `(n, D)` typical ones.

    Where those make a block of size one negative, as a wave does, it is `depth` times as negative
    as they get.
    """
    matrix, target, is_level = _wishes(integrands, typical, depth)
    mean = typical.mean(axis=0)
    # The multiple of X's integrand to aim for is the median of what the mean gives.
    diagonal = abs(matrix[is_level & (target == 1)] @ mean)
    level = np.median(diagonal) if len(diagonal) else 0.0
    matrix[is_level] /= level or 1.0

    # Least squares for the step from the mean, in units of each coordinate's size.
    scales = abs(typical).max(axis=0)
    target = target - matrix @ mean
    matrix = matrix * scales
    pull = _PULL * len(matrix) ** 0.5 * np.eye(len(mean))
    system = np.vstack([matrix.real, matrix.imag, pull])
    right_side = np.concatenate([target.real, target.imag, np.zeros(len(mean))])
    return np.asarray(mean + scales * np.linalg.lstsq(system, right_side, rcond=None)[0])


def _wishes(integrands: Integrands, typical: Array, depth: float) -> tuple[Array, Array, Array]:
    """The linear equations that the flattest coordinates would satisfy: a matrix and its target.

    With them come flags for the equations that ask a block to be level with X's. The others ask a
    block of size one to be negative.
    """
    rows = []
    targets = []
    is_level = []
    for blocks in integrands.blocks:
        size = blocks.shape[-1]
        bases, is_definite = whitening(blocks[:, -1])
        terms = adjoint(bases)[:, None] @ blocks[:, :-1] @ bases[:, None]
        if size == 1:
            numbers = blocks[:, :-1, 0, 0].real
            least = (typical @ numbers.T).min(axis=0)
            negative_rows = numbers[least < 0] / -least[least < 0, None]
            rows.append(negative_rows)
            targets.append(np.full(len(negative_rows), -depth))
            is_level.append(np.zeros(len(negative_rows), bool))
            is_definite = is_definite & (least >= 0)
        terms = terms[is_definite & terms.any(axis=(1, 2, 3))]
        level_rows = np.moveaxis(terms, 1, -1).reshape(-1, typical.shape[1])
        rows.append(level_rows)
        targets.append(np.tile(np.eye(size).ravel(), len(terms)))
        is_level.append(np.ones(len(level_rows), bool))
    return np.vstack(rows), np.concatenate(targets), np.concatenate(is_level)
