"""Small dense systems, one for each point of a batch."""

import numpy as np

from ...support.arrays import Array


def combined(weights: Array, terms: Array) -> Array:
    """Σ w_q·term_q at each point.

    Each point has a product of its own, so that it rounds alike alone and in a batch.
    """
    sums = np.ascontiguousarray(weights)[:, None] @ terms.reshape(len(terms), -1)
    return np.asarray(sums.reshape(len(weights), *terms.shape[1:]))


def solve_each(matrices: Array, loads: Array) -> Array:
    """Solve each system of a batch. The solution of a singular one is NaN."""
    try:
        return np.asarray(np.linalg.solve(matrices, loads))
    except np.linalg.LinAlgError:
        if len(loads) == 1:
            return np.full(loads.shape, np.nan, np.result_type(matrices, loads))
    systems = zip(matrices, loads, strict=True)
    return np.vstack([solve_each(matrix[None], load[None]) for matrix, load in systems])
