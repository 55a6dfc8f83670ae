"""The recommended method, which asks all provers at each open point."""

from collections.abc import Mapping
from typing import Any

from ..certificates import registry
from ..certificates.method import CERTIFY
from ..offline.driver import drive
from ..offline.greedy.loop import ask_provers
from ..offline.run.arguments import Settings
from ..online.bounds import Bounds
from ..parameters.box import ParameterBox
from ..parameters.points import Points
from ..support.archive import PathLike
from ..truth.operator.affine import AffineOperator


def certify(
    op: AffineOperator,
    where: Points | ParameterBox,
    *,
    tol: float = 0.5,
    coverage: float | None = None,
    max_eigensolves: int | None = None,
    max_time: float | None = None,
    checkpoint: PathLike | None = None,
    progress: bool = True,
    proof: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
    groups: int | None = None,
) -> Bounds:
    """Bounds with (1 − tol)·upper ≤ lower ≤ β(μ) ≤ upper on `where`. Collective.

    β is the inf-sup constant in the operator's inner product. The bounds are valid at every μ;
    only their gap is particular to `where`.

    Args:
        op: The operator.
        where: An `(n, P)` training set, or a `ParameterBox` to certify as a whole, which needs θ
            as expressions.
        tol: The gap to reach, between 0 and 1.
        coverage: For a box in any number of parameters and any θ: a share such as 0.999. The box
            is then sampled until that share meets the gap, with a confidence of 99.9%.
        max_eigensolves: Stop after this many eigenproblems, a checkpoint's included, with valid
            but unconverged bounds.
        max_time: Likewise, stop once this call has taken so many seconds. The step under way is
            finished first, and on a training set the gap is then measured once.
        checkpoint: A file that is saved after every eigenproblem, and continued if it exists.
        progress: Show progress on rank 0's standard error.
        proof: Prove each eigenvalue by an inertia count. `False` uses a residual margin instead,
            which needs no factorisation, and can give a wrong bound.
        petsc_options: Options for the linear solvers and eigensolvers, without their prefix.
        petsc_options_prefix: Their prefix, also on the command line; `"scm_"` by default.
        groups: How many eigenproblems to solve at once, each on an equal share of the ranks and
            with its own copy of the operator. 1 turns that off. By default it is chosen from the
            size of the problem and the free memory.

    Returns:
        The `Bounds`. If they miss their aim somewhere, they are still valid, and an `SCMWarning`
        says why.

    Raises:
        InputError: If an argument is not valid, the inner product is not definite, the operator is
            singular at every point tried, or the checkpoint is that of another problem.
        SolverError: If a factorisation or an eigensolver fails, as for lack of memory.

    Example:
        >>> narrow = scm.certify(op, box, tol=0.1, progress=False)
        >>> narrow.converged, 0.45 <= narrow.lower(0.5) <= 0.5
        (True, True)
    """
    settings = Settings(
        max_eigensolves,
        checkpoint,
        progress,
        proof,
        petsc_options,
        petsc_options_prefix,
        groups,
        max_time,
    )
    provers = registry.provers()
    return drive(CERTIFY, op, where, tol, settings, ask_provers, coverage=coverage, provers=provers)
