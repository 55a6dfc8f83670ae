"""The combination of the terms whose coefficients vary least in space.

It is the best single reference for the pointwise floor, which loses what a reference's coefficient
has in excess where the point's own is least. Nothing here needs a proof.
"""

import numpy as np

from ..support.arrays import Array, adjoint
from .comparison import whitening
from .integrands import Integrands

_PULL = 1e-3


def flattest(integrands: Integrands, typical: Array, depth: float = 1.0) -> Array:
    """Coordinates whose integrand is about one multiple of X's, for `(n, D)` typical ones.

    Where those make a block of size one negative, as a wave does, it is `depth` times as negative
    as they get.
    """
    rows = []
    targets = []
    levels = []
    for blocks in integrands.blocks:
        size = blocks.shape[-1]
        turn, is_definite = whitening(blocks[:, -1])
        terms = adjoint(turn)[:, None] @ blocks[:, :-1] @ turn[:, None]
        if size == 1:
            least = (typical @ blocks[:, :-1, 0, 0].real.T).min(axis=0)
            rows.append(blocks[least < 0, :-1, 0, 0].real / -least[least < 0, None])
            targets.append(np.full(len(rows[-1]), -depth))
            levels.append(np.zeros(len(rows[-1]), bool))
            is_definite = is_definite & (least >= 0)
        terms = terms[is_definite & terms.any(axis=(1, 2, 3))]
        rows.append(np.moveaxis(terms, 1, -1).reshape(-1, typical.shape[1]))
        targets.append(np.tile(np.eye(size).ravel(), len(terms)))
        levels.append(np.ones(len(rows[-1]), bool))
    matrix = np.vstack(rows)
    target = np.concatenate(targets)
    is_level = np.concatenate(levels)
    diagonal = abs(matrix[is_level & (target == 1)] @ typical.mean(axis=0))
    matrix[is_level] /= (np.median(diagonal) if len(diagonal) else 0.0) or 1.0
    # A slight pull towards the mean keeps the coordinates at their usual size.
    mean = typical.mean(axis=0)
    scales = abs(typical).max(axis=0)
    target = target - matrix @ mean
    matrix = matrix * scales
    pull = _PULL * len(matrix) ** 0.5 * np.eye(len(mean))
    system = np.vstack([matrix.real, matrix.imag, pull])
    right = np.concatenate([target.real, target.imag, np.zeros(len(mean))])
    return np.asarray(mean + scales * np.linalg.lstsq(system, right, rcond=None)[0])
