"""Building a reduced model: by the paper's greedy, or from a given basis."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np

from ...online.bounds import Bounds
from ...online.result import Result
from ...parameters.box import ParameterBox
from ...parameters.points import Points, as_points, as_training_set, format_points
from ...parameters.theta import ThetaLike
from ...support.arrays import Array
from ...support.checks import check_count
from ...support.errors import InputError
from ...truth.algebra.collective import require_same, together, warn
from ...truth.operator.affine import AffineOperator, working_on
from ...truth.workspace import Workspace
from ..content import Training
from ..model import ReducedModel
from ..outputs import Dual
from .checks.own_bound import check_against_basis, check_against_truth
from .functional import AffineFunctional
from .problem import Problem
from .training import FIRST_SAMPLE, Growth, Trainer


def greedy(
    op: AffineOperator,
    rhs: AffineFunctional,
    bounds: Bounds | Callable[[Array], float],
    train: Points | ParameterBox,
    *,
    tol: float,
    output: AffineFunctional | Sequence[AffineFunctional] | None = None,
    dual: bool = False,
    boundary_values: tuple[Sequence[Any], ThetaLike] | None = None,
    relative: bool = False,
    projection: str = "galerkin",
    max_size: int = 200,
    progress: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> ReducedModel:
    """Add the truth solution with the largest Δ_N until Δ_N ≤ tol on `train`. Collective.

    Args:
        op: The operator.
        rhs: The right-hand side.
        bounds: Bounds that were made for this operator and inner product. Or your own lower bound
            of β as a function of one point, which is checked at a few points and else trusted.
        train: The `(n, P)` training set, or a box. A box is sampled until 99.8% of it meets `tol`
            with a confidence of 99.9%. Points with β_LB = 0 are left out, with a warning.
        tol: The bound to reach on the error in the X norm.
        output: A functional for `ReducedModel.output`, or a list of them.
        dual: Build an adjoint basis for each output, which makes its error about the square.
        boundary_values: `(functions, theta)`, for the Dirichlet values Σ θ_k(μ) g_k in place of
            those in `bcs`. The functions are read at the constrained dofs only.
        relative: Compare Δ_N / ‖u_N‖_X with `tol`.
        projection: `"minres"` minimises ‖r‖, which is stable for every invertible operator and so
            the choice for indefinite and saddle-point problems. `"galerkin"` does the same only
            where its own matrix is nearly singular; if that is common and there are several fields,
            it becomes `"minres"`. With two norms it is always `"minres"`.
        max_size: Stop each basis at this many functions, with a warning.
        progress: Show progress on rank 0's standard error.
        petsc_options: As for `certify`.
        petsc_options_prefix: As for `certify`.

    Returns:
        The `ReducedModel`. If it misses `tol`, its bounds still hold, and an `SCMWarning` says why.

    Raises:
        InputError: If the bounds or a functional belong to another operator, or the load is not
            compatible with the null space.
        SolverError: If a solve of the full problem fails.

    Example:
        >>> coarse = rb.greedy(op, source, bounds, box, tol=1e-3, progress=False)
        >>> coarse.error_bound(0.7) < 1e-3
        True
    """
    with working_on(op) as operator:
        problem = Problem(operator, rhs, bounds, output, projection, boundary_values)
        stability = problem.stability
        box = train if isinstance(train, ParameterBox) else None
        with together(op.comm):
            if not isinstance(tol, Real) or not 0 < tol < np.inf:
                raise InputError(f"tol must be a positive number; got {tol!r}")
            if dual and not problem.outputs:
                raise InputError("dual=True corrects outputs, so it needs output=")
            check_count(max_size, "max_size")
            points = (
                train.sample(FIRST_SAMPLE)
                if isinstance(train, ParameterBox)
                else as_training_set(train)
            )
            if isinstance(stability, Result):
                points = as_points(points, len(stability.record.ranges))
        settings = tol, bool(relative), max_size, bool(dual), box
        require_same(op.comm, the_training_set=points, the_settings=settings)
        trainer = Trainer(problem, relative, max_size, progress)
        trainer.take(points)
        if not isinstance(stability, Result):
            check_against_truth(operator, stability, points, petsc_options, petsc_options_prefix)

        with Workspace(operator, False, petsc_options, petsc_options_prefix) as workspace:
            primal = Growth("basis functions", problem.basis(workspace, points), float(tol))
            trainer.train(primal, box)
            if not isinstance(stability, Result):
                check_against_basis(operator, stability, points, primal.basis.reduced())
            growths = [primal]
            duals = []
            projection = primal.basis.projection
            for number in range(len(problem.outputs) if dual else 0):
                basis = problem.dual_basis(workspace, number, projection)
                if basis is not None:
                    growths.append(trainer.train_dual(basis, number, primal))
                pairing = primal.basis.pairing((basis or primal.basis).vectors)
                duals.append(Dual(basis.reduced() if basis else None, pairing))

            left_out = trainer.left_out
            converged = all(x.met for x in growths) and len(left_out) == 0
            training = Training(converged, np.array(primal.history), left_out)
            model = problem.model(workspace, primal.basis, duals, training, points)
        if not converged:
            warn(op.comm, _shortfalls(growths, max_size, projection, left_out, problem.is_affine))
        return model


def project(
    op: AffineOperator,
    rhs: AffineFunctional,
    bounds: Bounds,
    basis: Iterable[Any],
    *,
    output: AffineFunctional | Sequence[AffineFunctional] | None = None,
    boundary_values: tuple[Sequence[Any], ThetaLike] | None = None,
    projection: str = "galerkin",
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> ReducedModel:
    """The certified model on a basis from elsewhere, such as POD modes. Collective.

    Args:
        op, rhs, output, boundary_values, projection: As for `greedy`.
        bounds: `Bounds` for this operator. A function will not do here.
        basis: Functions (a list of them for block forms) or PETSc vectors. Their values at
            Dirichlet dofs are ignored, they are orthonormalised, and dependent ones are dropped.
        petsc_options, petsc_options_prefix: As for `certify`.

    Returns:
        The `ReducedModel`.

    Raises:
        InputError: If the bounds or a functional belong to another operator, or the load is not
            compatible with the null space.

    Example:
        >>> rb.project(op, source, bounds, [model.reconstruct(1.0)]).size
        1
    """
    with working_on(op) as operator:
        problem = Problem(operator, rhs, bounds, output, projection, boundary_values)
        with together(op.comm):
            if not isinstance(problem.stability, Result):
                raise InputError(
                    "project has no points at which to check a function as bounds; pass Bounds "
                    "from certify, or use greedy"
                )
            try:
                vectors = iter(basis)
            except TypeError:
                raise InputError(
                    "basis must be an iterable of Functions or PETSc vectors"
                ) from None
        points = problem.stability.record.probe_mu
        space = operator.space
        with Workspace(operator, False, petsc_options, petsc_options_prefix) as workspace:
            span = problem.basis(workspace, points)
            # One at a time, since a generator may hand out the same Function with new values.
            for vector in vectors:
                require_same(op.comm, the_size_of_the_basis="more")
                span.extend(space.whole(vector)[space.free])
            require_same(op.comm, the_size_of_the_basis="no more")
            return problem.model(
                workspace, span, [], Training(True, np.empty(0), points[:0]), points
            )


def _shortfalls(
    growths: list[Growth], max_size: int, projection: str, left_out: Array, is_affine: bool
) -> str:
    notes = []
    for growth in (x for x in growths if not x.met):
        full = len(growth.basis.vectors) >= max_size
        cause = "max_size is reached" if full else "the basis no longer grows"
        notes.append(f"The greedy stopped short of tol with {growth.state}: {cause}.")
        if not full and is_affine:
            notes.append("The tolerance may be below what rounding allows.")
        elif not full:
            notes.append(
                "The bound cannot fall below the remainders, so interpolate to a smaller tol."
            )
    if notes and projection == "galerkin":
        notes.append("If the operator is not coercive, pass projection='minres'.")
    if len(left_out):
        notes.append(
            f"The lower bound is 0{'' if is_affine else ', or a remainder unknown'}, and so the "
            "error bound infinite, at mu = "
            f"{format_points(left_out)}; see ReducedModel.uncertified_points."
        )
    return " ".join(notes)
