"""Other operators for a form that was interpolated: one with fewer terms, and its exact matrix."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from ...parameters.points import format_points
from ...parameters.theta import Theta
from ...support.arrays import Array
from ...support.errors import InputError
from ..algebra.collective import together
from ..algebra.sparse import total
from .operator import Operator, coefficients


def truncated(op: Operator, counts: Sequence[int]) -> Operator:
    """The operator with so many terms of each interpolant; `op` if it has no more. Collective."""
    if op.interpolation is None or tuple(counts) == op.interpolation.counts:
        return op
    coarser = op.recombined(*op.interpolation.coarser(counts, op.theta))
    coarser.remainder = op.interpolation.remainder(counts)
    coarser.reader = op.interpolation.reader(counts)
    return coarser


@contextmanager
def frozen_at(op: Operator, mu: Array) -> Iterator[tuple[Operator, Array]]:
    """An operator and its θ that give the form's own matrix at a point. Collective."""
    with together(op.comm):
        theta = coefficients(op.theta, mu)
    theta = op.comm.bcast(theta)
    if op.whole_form is not None and op.interpolation is None:
        op.whole_form.compare_at(mu)
    if op.whole_form is None or op.interpolation is None:
        yield op, theta
        return
    rows = op.space.split(op.whole_form.matrix(mu)[op.test_space.free])[0]
    if total(op.comm, np.count_nonzero(~np.isfinite(rows.data))):
        raise InputError(f"the form is not finite at mu = {format_points(mu)}")
    exact = op.with_terms([rows], Theta(["1"], 1))
    yield exact, np.ones(1, theta.dtype)
    exact.destroy()
