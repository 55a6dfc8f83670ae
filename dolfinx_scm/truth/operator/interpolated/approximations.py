"""Other operators for a form that was interpolated: one with fewer terms, and its exact matrix."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ....parameters.theta import Theta
from ....support.arrays import Array
from ...algebra.collective import together
from ...algebra.sparse import own_rows
from ..operator import Operator, coefficients


def truncated(op: Operator, counts: Sequence[int]) -> Operator:
    """The operator with so many terms of each interpolant; `op` if it has no more. Collective."""
    if op.interpolation is None or tuple(counts) == op.interpolation.counts:
        return op
    other = op.recombined(*op.interpolation.coarser(counts, op.theta))
    other.remainder, other.reader = (
        op.interpolation.remainder(counts),
        op.interpolation.reader(counts),
    )
    return other


@contextmanager
def frozen_at(op: Operator, mu: Array) -> Iterator[tuple[Operator, Array]]:
    """An operator and its θ that give the form's own matrix at a point. Collective."""
    with together(op.comm):
        theta = coefficients(op.theta, mu)
    theta = op.comm.bcast(theta)
    if op.interpolation is None:
        yield op, theta
        return
    count = op.theta.size - sum(op.interpolation.counts)
    rows = [*(own_rows(term.mat) for term in op.shown[:count]), op.interpolation.exact(mu)]
    other = op.with_terms(rows, Theta(["1"] * len(rows), len(rows)))
    yield other, np.append(theta[:count], 1.0)
    other.destroy()
