"""The classical SCM for the coercivity constant (Huynh, Rozza, Sen and Patera, 2007)."""

from collections.abc import Mapping
from typing import Any

from ..certificates.method import COERCIVE
from ..certificates.pointwise.prove.prover import AlphaProver
from ..offline.driver import drive
from ..offline.greedy.picking import pick
from ..offline.greedy.sweep import Sweep
from ..offline.run.arguments import Settings
from ..offline.run.point import Goal
from ..offline.run.run import Run
from ..online.bounds import Bounds
from ..parameters.box import ParameterBox
from ..parameters.points import Points, format_points
from ..support.archive import PathLike
from ..support.errors import InputError
from ..truth.operator.affine import AffineOperator


def coercive_scm(
    op: AffineOperator,
    where: Points | ParameterBox,
    *,
    tol: float = 0.5,
    coverage: float | None = None,
    max_eigensolves: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    proof: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
    groups: int | None = None,
) -> Bounds:
    """Bounds on α(μ) = min Re a(w, w; μ) / ‖w‖²_X, by the classical SCM. Collective.

    Away from `where`, where α may be negative, the bounds are on max(α, 0).

    Args:
        op, where, tol, coverage, groups: As for `certify`.
        max_eigensolves, checkpoint, progress, proof, petsc_options, petsc_options_prefix: As for
            `certify`.

    Returns:
        The `Bounds`. If they miss their aim somewhere, they are still valid, and an `SCMWarning`
        says why.

    Raises:
        InputError: If the operator is not coercive on `where`, or as for `certify`.
        SolverError: If a factorisation or an eigensolver fails, as for lack of memory.

    Example:
        >>> scm.coercive_scm(op, box, progress=False).converged
        True
    """
    settings = Settings(
        max_eigensolves, checkpoint, progress, proof, petsc_options, petsc_options_prefix, groups
    )
    return drive(
        COERCIVE, op, where, tol, settings, _step, _require_coercive, coverage, [AlphaProver]
    )


def _step(run: Run, goal: Goal) -> bool:
    (prover,) = run.provers
    assert isinstance(prover, AlphaProver)
    return prover.insist(goal)


def _require_coercive(run: Run, sweep: Sweep) -> None:
    """Raise if a stored vector shows α < 0 at a point, or if α = 0 at all of them."""
    negative = sweep.upper < 0
    worst = pick(run.comm, -sweep.upper[negative], sweep.mu[negative], sweep.theta[negative])
    if worst:
        mu = worst[0].mu
        alpha = -worst[1]
    elif sweep.is_empty() and not run.certificates.floors() and len(sweep.given_up()):
        mu = sweep.given_up()[0]
        alpha = 0.0
    else:
        return
    raise InputError(
        f"the operator is not coercive at mu = {format_points(mu)}, where alpha <= {alpha:.6g}. "
        "Use certify, which bounds the inf-sup constant of any invertible operator"
    )
