"""The certified natural-norm SCM: Algorithm 2 of Chen (arXiv 1503.04760)."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from ..certificates.method import CNNSCM
from ..offline.greedy.measuring import finish_training
from ..offline.greedy.sweep import training_sweep
from ..offline.run.arguments import Settings
from ..offline.run.budget import OutOfBudget
from ..offline.run.point import Point
from ..offline.run.run import Run
from ..online.bounds import Bounds
from ..parameters.points import Points
from ..support.archive import PathLike
from ..support.checks import check_fraction
from ..truth.algebra.collective import require_same, together
from ..truth.operator.affine import AffineOperator, working_on
from .subdomains import Rules, decompose, points_and_start


def cnnscm(
    op: AffineOperator,
    train: Points,
    *,
    tol: float = 0.8,
    ratio_tol: float = 0.8,
    neighbors: int = 8,
    start: Points | None = None,
    max_eigensolves: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    proof: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> Bounds:
    """Bounds on β(μ) with a gap of at most `tol` on `train`, by Chen's Algorithm 2. Collective.

    `certify` needs fewer eigenproblems for a small gap.

    Args:
        op: The operator.
        train: The `(n, P)` training set.
        tol: The paper's ε_g, the gap to reach.
        ratio_tol: Its ε_β̄, the gap to reach within a subdomain on the ratio β(μ)/β(μ̄).
        neighbors: Its J_nb, the number of nearest samples in the greedy's LPs. The finished
            bounds use all samples.
        start: The first control point; by default the first training point.
        max_eigensolves, checkpoint, progress, proof, petsc_options, petsc_options_prefix: As for
            `certify`.

    Returns:
        The `Bounds`. If they miss their aim somewhere, they are still valid, and an `SCMWarning`
        says why.

    Raises:
        InputError: As for `certify`.
        SolverError: If a factorisation or an eigensolver fails, as for lack of memory.

    Example:
        >>> scm.cnnscm(op, box.grid(20), progress=False).converged
        True
    """
    with working_on(op) as operator:
        with together(op.comm):
            points, first = points_and_start(operator, train, start)
            tol = check_fraction(tol, "tol")
            rules = Rules(ratio_tol, neighbors)
        require_same(op.comm, the_training_set=points, start=first, neighbors=neighbors)
        settings = Settings(
            max_eigensolves, checkpoint, progress, proof, petsc_options, petsc_options_prefix
        )
        with Run(CNNSCM, operator, points, tol, settings, ratio_tol=ratio_tol) as run:
            sweep = training_sweep(run)
            control = _resumed_start(run) if run.report.rounds else run.point(first)
            with suppress(OutOfBudget):
                while control is not None:
                    decompose(run, sweep, control, rules)
                    if sweep.upper_at(control) is not None:
                        sweep.give_up(control)
                    control = sweep.worst()
                    if control:
                        run.report.end_round(*sweep.standing(), keep=True)
            return finish_training(run, sweep)


def _resumed_start(run: Run) -> Point | None:
    """Where the round after a checkpoint's last finished one began, or would have."""
    sweep = training_sweep(run)
    sweep.refresh(run.certificates.prefix(int(run.report.rounds[-1][0])))
    return sweep.worst()
