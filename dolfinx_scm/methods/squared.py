"""The classical SCM for the inf-sup constant, the paper's SCM²: the coercive SCM for β²."""

from collections.abc import Mapping
from typing import Any

from ..certificates.ledger import Kind
from ..certificates.method import MOST_SQUARED_TERMS, SQUARED
from ..certificates.patches.prove.eigenproblems import Eigenproblems
from ..offline.driver import drive
from ..offline.run.arguments import Settings
from ..offline.run.point import Goal
from ..offline.run.run import Run
from ..online.bounds import Bounds
from ..parameters.points import Points, as_training_set
from ..support.archive import PathLike
from ..support.errors import InputError
from ..truth.algebra.collective import together, warn
from ..truth.operator.affine import AffineOperator, working_on

#: From these sizes on, a run is likely to be very slow.
_SLOW_SIZE = 7
_SLOW_POINTS = 100


def squared_scm(
    op: AffineOperator,
    train: Points,
    *,
    tol: float = 0.5,
    max_eigensolves: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    proof: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> Bounds:
    """Bounds on β(μ) from one linear program in the products θ_p θ_q. Collective.

    With few terms it can need as few eigenproblems as `certify`. But its program grows with the
    square of their number, and squaring loses half the digits near a resonance.

    Args:
        op: The operator.
        train: The `(n, P)` training set.
        tol: The gap to reach.
        max_eigensolves, checkpoint, progress, proof, petsc_options, petsc_options_prefix: As for
            `certify`.

    Returns:
        The `Bounds`. If they miss their aim somewhere, they are still valid, and an `SCMWarning`
        says why.

    Raises:
        InputError: If there are more than 24 real terms, or as for `certify`.
        SolverError: If a factorisation or an eigensolver fails, as for lack of memory.

    Example:
        >>> scm.squared_scm(op, box.grid(20), progress=False).converged
        True
    """
    with working_on(op), together(op.comm):
        train = as_training_set(train)
    settings = Settings(
        max_eigensolves, checkpoint, progress, proof, petsc_options, petsc_options_prefix
    )
    return drive(SQUARED, op, train, tol, settings, _step)


def _step(run: Run, goal: Goal) -> bool:
    if run.ledger.size > MOST_SQUARED_TERMS:
        raise InputError(
            f"squared_scm takes at most {MOST_SQUARED_TERMS} real terms, and this operator has "
            f"{run.ledger.size}; use certify"
        )
    if run.ledger.size >= _SLOW_SIZE and len(run.points) >= _SLOW_POINTS and not run.ledger.entries:
        size = run.ledger.size
        warn(
            run.comm,
            f"With {size} real terms, squared_scm solves an LP in {size * (size + 1) // 2} "
            "unknowns at each point after each eigenproblem, and may need one eigenproblem for "
            "every point. That can take hours; certify gives the same kind of bounds far sooner.",
        )
    problems = Eigenproblems(run)
    if problems.find(Kind.INF_SUP, goal.point) is None:
        problems.solve_inf_sup(goal.point)
    elif run.ledger.values(Kind.NORM, run.ledger.terms) is None:
        problems.solve_norms()
    else:
        return False
    return True
