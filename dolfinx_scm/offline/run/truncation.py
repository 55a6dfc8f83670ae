"""How many terms of an interpolated form a run keeps. The others join the remainder.

They must leave δ well below β, which is not known beforehand. So a run begins with a guess, and
begins again with more terms as soon as its upper bounds show that they are needed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np

from ...online.remainder import room_for_remainder
from ...parameters.points import format_points
from ...support.arrays import Array
from ...support.errors import InputError
from ...truth.operator.operator import Operator

#: The first guess takes β for this share of the error that a single term leaves.
_GUESS = 0.1
#: A later guess allows for β to be this share of its upper bound.
_DOUBT = 0.25


@dataclass(frozen=True)
class Attempt:
    """The terms to keep of each interpolant, and the eigenproblems that went into fewer."""

    counts: Sequence[int]
    discarded: int = 0


class TooFewTerms(Exception):
    """The run must begin again."""

    def __init__(self, attempt: Attempt) -> None:
        self.attempt = attempt


def first_attempt(op: Operator, points: Array, tol: float) -> Attempt | None:
    """The terms to begin with, or `None` if the form is affine. Not collective."""
    interpolation = op.interpolation
    if interpolation is None:
        return None
    errors = interpolation.estimate([1] * len(interpolation.counts), points)
    allowed = _GUESS * room_for_remainder(tol) * errors
    return Attempt(interpolation.fewest(allowed, points).tolist())


def more_terms(op: Operator, kept: Sequence[int], tol: float, mu: Array, beta: Array) -> list[int]:
    """The counts that suit these values of β at a rank's points; `kept` if those do. Collective."""
    assert op.interpolation is not None
    allowed = room_for_remainder(tol) * beta
    counts = np.array(kept)
    short = op.interpolation.estimate(kept, mu) > allowed
    if short.any():
        counts = np.maximum(counts, op.interpolation.fewest(_DOUBT * allowed[short], mu[short]))
    op.comm.Allreduce(MPI.IN_PLACE, counts, MPI.MAX)
    return list(counts.tolist())


def require_covered(op: Operator, points: Array) -> None:
    """Raise if a point lies where nothing is known of the remainder. Not collective."""
    if op.remainder is None:
        return
    inside = op.remainder.covers(points)
    if not inside.all():
        raise InputError(
            f"mu = {format_points(points[~inside][0])} lies outside the box on which the form was "
            "interpolated, where no bound is known. Give interpolate_operator a larger box"
        )
