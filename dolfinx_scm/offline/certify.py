"""The recommended method: a goal-driven greedy over natural-norm patches and a coercive one."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import numpy.typing as npt

from ..online.bounds import Bounds
from ..online.ledger import GLOBAL, Kind
from ..online.methods import CERTIFY
from ..parameters.box import ParameterBox
from ..support.archive import PathLike
from ..truth.affine import AffineOperator
from .driver import drive
from .run import Point, Run, Settings
from .solves import find, solve_box, solve_coercive, solve_inf_sup, solve_natural, solve_norms


def certify(
    op: AffineOperator,
    where: npt.ArrayLike | ParameterBox,
    *,
    tol: float = 0.5,
    max_eigensolves: int | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    proof: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> Bounds:
    """Bounds with (1 − tol)·upper ≤ lower ≤ β(μ) ≤ upper on `where`. Collective.

    β is the inf-sup constant in the operator's inner product. The bounds are valid at every μ;
    only their gap is particular to `where`.

    Args:
        op: The operator.
        where: An `(n, P)` training set, or a `ParameterBox` to certify as a whole, which needs θ
            as expressions.
        tol: The gap to reach, between 0 and 1.
        max_eigensolves: Stop after this many eigenproblems, a checkpoint's included, with valid
            but unconverged bounds.
        checkpoint: A file that is saved after every eigenproblem, and continued if it exists.
        progress: Show progress on rank 0's standard error.
        proof: Prove each eigenvalue by an inertia count. `False` uses a residual margin instead,
            which needs no factorisation, and can give a wrong bound.
        petsc_options: Options for the linear solvers and eigensolvers, without their prefix.
        petsc_options_prefix: Their prefix, also on the command line; `"scm_"` by default.
    """
    settings = Settings(
        max_eigensolves, checkpoint, progress, proof, petsc_options, petsc_options_prefix
    )
    return drive(CERTIFY, op, where, tol, settings, _step)


def _step(run: Run, point: Point, goal: float) -> bool:
    """Add a constraint to the patch most likely to reach `goal`, or else open a patch."""
    ledger = run.ledger
    coercive = find(run, Kind.COERCIVE, point)
    # A Hermitian operator has β = α wherever α is positive at all.
    enough = 0.0 if ledger.hermitian else goal
    if coercive is None and _coercive_ceiling(run, point) * (1 - run.margin) > enough:
        solve_coercive(run, point)
    elif coercive is not None and ledger.entries[coercive].value > enough and _lacks(run, GLOBAL):
        solve_box(run)
    elif (control := find(run, Kind.INF_SUP, point)) is not None:
        if ledger.entries[control].value <= 0 or not _lacks(run, control):
            return False
        solve_norms(run)
    elif (patch := _best_patch(run, point, goal)) is None:
        solve_inf_sup(run, point)
    elif _lacks(run, patch):
        solve_norms(run)
    else:
        solve_natural(run, patch, point)
    return True


def _lacks(run: Run, patch: int) -> bool:
    """Whether a patch still waits for its box, which is paid for only when it is needed."""
    return not run.inference.floor(patch).is_ready


def _coercive_ceiling(run: Run, point: Point) -> float:
    """An upper bound on α from the stored vectors."""
    ceiling = run.inference.floor(GLOBAL).ceiling(point.theta) if run.ledger.entries else -np.inf
    return run.comm.bcast(ceiling)


def _best_patch(run: Run, point: Point, goal: float) -> int | None:
    """The untried patch with the highest upper bound on s·β̄, if that can reach `goal`."""
    controls = run.inference.controls()
    untried = [key for key in controls if find(run, Kind.NATURAL, point, key) is None]
    if not untried:
        return None
    ceilings = [float(run.inference.floor(key).ceiling(point.theta)) for key in untried]
    best, ceiling = run.comm.bcast((np.argmax(ceilings), max(ceilings)))
    return untried[best] if ceiling * (1 - run.margin) >= goal else None
