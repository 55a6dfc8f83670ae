"""Measures the gap as the user will see it, and ends a run on a training set."""

from mpi4py import MPI

import numpy as np

from ...online.bounds import Bounds
from ...online.result import relative_gap, widened
from ...support.arrays import Array
from ...truth.algebra.collective import together
from ...truth.algebra.phases import evaluating_bounds
from ...truth.algebra.sparse import total
from ..run.ending import REMAINDER_ADVICE, finish
from ..run.run import Run
from .sweep import Sweep


def measured(run: Run, theta: Array) -> Array:
    """Both bounds at this rank's points as the user would get them, but for a remainder."""
    with together(run.comm), evaluating_bounds():
        bounds = np.array(run.result().both(theta))
    return bounds


def final_gaps(run: Run, mu: Array, bounds: Array) -> tuple[Array, bool]:
    """The gaps with the remainder, and whether that alone keeps one open on any rank.

    It raises if more terms would help.
    """
    if run.remainder is None:
        return relative_gap(*bounds), False
    with together(run.comm), evaluating_bounds():
        gaps = relative_gap(*widened(bounds[0], bounds[1], run.remainder(mu)))
    spoilt = (relative_gap(*bounds) <= run.tol) & (gaps > (run.record.tol or 1.0))
    run.require_enough_terms(mu[spoilt], bounds[0, spoilt])
    return gaps, bool(total(run.comm, spoilt.sum()))


def finish_training(run: Run, sweep: Sweep, bounds: Array | None = None) -> Bounds:
    """The result of a run on a training set, whose `measured` bounds may be known."""
    sweep.refresh()
    mu = run.points[run.local]
    tol = run.record.tol
    gaps, is_spoilt = final_gaps(run, mu, measured(run, run.theta) if bounds is None else bounds)
    met = run.result().lower_at(mu) > 0 if tol is None else gaps <= tol
    worst = float(run.comm.allreduce(gaps.max(initial=0.0), MPI.MAX))
    coverage = float(total(run.comm, met.sum()) / len(run.points))
    outcome = {"converged": coverage == 1, "singular_points": sweep.given_up()}
    return finish(run, worst, coverage, REMAINDER_ADVICE if is_spoilt else "", **outcome)
