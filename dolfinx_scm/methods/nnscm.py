"""The natural-norm SCM: Algorithm 1 of Chen (arXiv 1503.04760), after Huynh et al. (2010)."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ..certificates.method import NNSCM
from ..offline.greedy.measuring import finish_training
from ..offline.greedy.sweep import training_sweep
from ..offline.run.arguments import Settings
from ..offline.run.budget import OutOfBudget
from ..offline.run.run import Run
from ..online.bounds import Bounds
from ..parameters.points import Points
from ..support.archive import PathLike
from ..support.arrays import Array
from ..support.errors import InputError
from ..truth.algebra.collective import require_same, together
from ..truth.operator.affine import AffineOperator, working_on
from .subdomains import Rules, decompose, points_and_start


def nnscm(
    op: AffineOperator,
    train: Points,
    *,
    ratio_tol: float = 0.8,
    neighbors: int = 8,
    threshold: float | Callable[[Array, Array], float] | None = None,
    start: Points | None = None,
    max_eigensolves: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    proof: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> Bounds:
    """Bounds on β(μ) with a positive lower one on `train`, by Chen's Algorithm 1. Collective.

    It promises no gap, so `converged` and `coverage` refer to a positive lower bound.

    Args:
        op: The operator.
        train: The `(n, P)` training set.
        threshold: The paper's φ ≥ 0, as a number or a function of `(mu, control_point)`. A point
            joins a subdomain once its lower bound on β(μ)/β(μ̄) exceeds φ. `None` is zero.
        ratio_tol, neighbors, start: As for `cnnscm`.
        max_eigensolves, checkpoint, progress, proof, petsc_options, petsc_options_prefix: As for
            `certify`.

    Returns:
        The `Bounds`. If they miss their aim somewhere, they are still valid, and an `SCMWarning`
        says why.

    Raises:
        InputError: As for `certify`.
        SolverError: If a factorisation or an eigensolver fails, as for lack of memory.

    Example:
        >>> scm.nnscm(op, box.grid(20), progress=False).lower(1.0) > 0
        True
    """
    with working_on(op) as operator:
        with together(op.comm):
            points, first = points_and_start(operator, train, start)
            rules = Rules(ratio_tol, neighbors, partial(_thresholds, op, threshold or 0.0))
        require_same(op.comm, the_training_set=points, start=first, neighbors=neighbors)
        rules.threshold(points[:1], first)  # Fail before the first eigenproblem.
        settings = Settings(
            max_eigensolves, checkpoint, progress, proof, petsc_options, petsc_options_prefix
        )
        with Run(NNSCM, operator, points, None, settings, ratio_tol=ratio_tol) as run:
            sweep = training_sweep(run)
            run.report.rounds.clear()
            with suppress(OutOfBudget):
                decompose(run, sweep, run.point(first), rules)
            return finish_training(run, sweep)


def _thresholds(op: AffineOperator, phi: Any, mu: Array, control: Array) -> Array:
    with together(op.comm):
        values = np.array([phi(x.copy(), control.copy()) for x in mu] if callable(phi) else [phi])
        if values.ndim != 1 or values.dtype.kind not in "iuf" or not (values >= 0).all():
            raise InputError("threshold must be, or return, one number that is not negative")
    return values
