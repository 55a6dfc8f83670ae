"""Runs a greedy step on a training set or on a whole box."""

from contextlib import suppress
from typing import Any

from ..online.bounds import Bounds
from ..online.methods import Method
from ..parameters.box import ParameterBox
from ..parameters.points import as_training_set
from ..support.checks import check_fraction
from ..truth.affine import AffineOperator, working_on
from ..truth.collective import together
from .greedy import Guard, Step, close_gaps
from .run import OutOfBudget, Run, Settings
from .sweep import finish_training, measured_gaps, training_sweep
from .whole_box import certify_box, first_points

_MAX_PASSES = 16


def drive(
    method: Method,
    face: AffineOperator,
    where: Any,
    tol: float,
    settings: Settings,
    step: Step,
    guard: Guard | None = None,
) -> Bounds:
    """Check the arguments, and bring the gap below `tol` on `where`. Collective."""
    is_box = isinstance(where, ParameterBox)
    with working_on(face) as op:
        with together(op.comm):
            tol = check_fraction(tol, "tol")
            points = first_points(op, where) if is_box else as_training_set(where)
        with Run(method, op, points, tol, settings, where.ranges if is_box else None) as run:
            if is_box:
                return certify_box(run, where.ranges, tol, step, guard)
            return _certify_points(run, tol, step, guard)


def _certify_points(run: Run, tol: float, step: Step, guard: Guard | None) -> Bounds:
    sweep, mu = training_sweep(run, tol), run.points[run.comm.rank :: run.comm.size]
    # The subspace bound can fall a little as W grows, and so open a point again.
    for _ in range(_MAX_PASSES):
        with suppress(OutOfBudget):
            close_gaps(run, sweep, step, guard, lambda: run.end_round(*sweep.standing()))
        fallen = (gaps := measured_gaps(run)) > tol
        if (
            run.is_spent()
            or not run.ledger.depth
            or not sweep.reopen(mu[fallen], run.theta[fallen])
        ):
            break
    return finish_training(run, sweep, gaps)
