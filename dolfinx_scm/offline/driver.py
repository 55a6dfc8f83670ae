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
from .sweep import finish_training, training_sweep
from .whole_box import certify_box, first_points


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
            sweep = training_sweep(run, tol)
            with suppress(OutOfBudget):
                close_gaps(run, sweep, step, guard, lambda: run.end_round(*sweep.standing()))
            return finish_training(run, sweep)
