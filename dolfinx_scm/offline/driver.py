"""Runs a greedy step on a training set, on samples of a box, or on a whole box."""

from collections.abc import Sequence
from typing import Any

from ..certificates.method import Method
from ..online.bounds import Bounds
from ..parameters.box import ParameterBox
from ..parameters.points import as_training_set, mistaken_ranges
from ..support.checks import check_fraction
from ..support.errors import InputError
from ..truth.algebra.collective import require_same, together, warn
from ..truth.operator.affine import AffineOperator, working_on
from .box.sampling import FIRST_SAMPLE, check_coverage, sample_box
from .box.whole_box import certify_box, first_points
from .greedy.loop import Guard, Step, close_training_set
from .greedy.measuring import finish_training
from .greedy.sweep import training_sweep
from .run.arguments import Settings
from .run.prover import Prover
from .run.run import Run
from .run.truncation import TooFewTerms, first_attempt, require_covered


def drive(
    method: Method,
    face: AffineOperator,
    where: Any,
    tol: float,
    settings: Settings,
    step: Step,
    guard: Guard | None = None,
    coverage: float | None = None,
    provers: Sequence[type[Prover]] = (),
) -> Bounds:
    """Check the arguments, and bring the gap below `tol` on `where`. Collective."""
    is_box = isinstance(where, ParameterBox)
    with working_on(face) as op:
        with together(op.comm):
            tol = check_fraction(tol, "tol")
            if method.bounds_alpha:
                op.require_one_norm()
            if coverage is None:
                points = first_points(op, where) if is_box else as_training_set(where)
            elif is_box:
                coverage = check_coverage(coverage)
                points = where.sample(FIRST_SAMPLE)
            else:
                raise InputError(
                    "coverage= is a share of a ParameterBox; pass one in place of points"
                )
            message = mistaken_ranges(where, op.theta.num_parameters)
            if message:
                warn(op.comm, message)
            require_covered(op, where.ranges.T if is_box else points)
            attempt = first_attempt(op, points, tol)
        require_same(op.comm, coverage=coverage)
        ranges = where.ranges if is_box else None
        while True:
            with Run(
                method, op, points, tol, settings, ranges, attempt=attempt, provers=provers
            ) as run:
                try:
                    return _close(run, where, coverage, step, guard)
                except TooFewTerms as error:
                    attempt = error.attempt


def _close(run: Run, where: Any, coverage: float | None, step: Step, guard: Guard | None) -> Bounds:
    if coverage is not None:
        return sample_box(run, where, coverage, step, guard)
    if isinstance(where, ParameterBox):
        return certify_box(run, where.ranges, step, guard)
    sweep = training_sweep(run)
    return finish_training(run, sweep, close_training_set(run, sweep, step, guard))
