"""Choosing among the ranks' points, in a way that depends neither on rounding nor on the ranks."""

from typing import Any

from mpi4py import MPI

import numpy as np

from ...support.arrays import Array, scramble
from ..run.point import Point


def pick(
    comm: MPI.Intracomm, scores: Array, mu: Array, theta: Array, axes: Any = slice(None)
) -> tuple[Point, float] | None:
    """The point with the highest score on any rank, and that score. Collective.

    Scores are compared in single precision, and ties are broken by a scrambling of μ's `axes`. So
    the choice depends neither on rounding nor on the ranks, and does not creep along a grid.
    """
    best = None
    if len(scores):
        rounded = np.clip(scores, -1e30, 1e30).astype(np.float32)
        tied = np.flatnonzero(rounded == rounded.max())
        scrambled = scramble(mu[tied][:, axes])
        row = tied[scrambled.argmax()]
        best = (rounded[row], scrambled.max()), Point(mu[row], theta[row]), float(scores[row])
    offers = [offer for offer in comm.allgather(best) if offer is not None]
    return max(offers, key=lambda offer: offer[0])[1:] if offers else None
