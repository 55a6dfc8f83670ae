"""Building a reduced model: by the greedy, or from a given basis."""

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
from ...support.progress import Progress
from ...truth.algebra.collective import require_same, together, warn
from ...truth.operator.affine import AffineOperator, working_on
from ...truth.workspace import Workspace
from ..model import ReducedModel
from ..model_data import TrainingSummary
from ..outputs import Adjoint
from ..training.greedy import FIRST_SAMPLE, Greedy
from .full_problem import FullProblem
from .functional import AffineFunctional
from .learners import AdjointLearner, PrimalLearner
from .reduction import adjoint_space, finished_model, homogeneous_problem, primal_space
from .training_points import PointDealer
from .user_bound import check_against_basis, check_against_truth

#: An adjoint residual is brought down to a share of ‖ℓ‖ that lies between these two.
_LEAST_ADJOINT_TOL = 1e-8
_LARGEST_ADJOINT_TOL = 1e-3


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
            the choice for indefinite and mixed problems. `"galerkin"` does the same only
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
        problem = FullProblem(operator, rhs, bounds, output, projection, boundary_values)
        stability = problem.stability
        box = train if isinstance(train, ParameterBox) else None
        with together(op.comm):
            _check_settings(problem, tol, dual, max_size)
            points = _first_training_set(problem, train)
        settings = (tol, bool(relative), max_size, bool(dual), box)
        require_same(op.comm, the_training_set=points, the_settings=settings)
        display = Progress("rb.greedy", progress and op.comm.rank == 0)
        dealer = PointDealer(problem)
        local_points = dealer.deal_first(points)
        if not isinstance(stability, Result):
            check_against_truth(operator, stability, points, petsc_options, petsc_options_prefix)

        with Workspace(operator, False, petsc_options, petsc_options_prefix) as workspace:
            space = primal_space(problem, workspace, points)
            primal = PrimalLearner(problem, workspace, space, dealer, local_points, relative)
            primal_run = Greedy(operator.comm, float(tol), max_size, display)
            if box is None:
                primal_run.train(primal)
            else:
                primal_run.train_on_box(primal, box)
            if not isinstance(stability, Result):
                check_against_basis(operator, stability, points, space)

            runs = [primal_run]
            adjoints: list[Adjoint] = []
            if dual:
                adjoints, adjoint_runs = _train_adjoints(primal, float(tol), max_size, display)
                runs += adjoint_runs

            uncertified = dealer.uncertified_points()
            converged = all(run.has_met_tol for run in runs) and len(uncertified) == 0
            training = TrainingSummary(converged, np.array(primal_run.history), uncertified)
            model = finished_model(
                problem, workspace, space, primal.projection, adjoints, training, points
            )
        if not converged:
            warn(op.comm, _shortfalls(runs, primal.projection, uncertified, problem.is_affine))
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
        problem = FullProblem(operator, rhs, bounds, output, projection, boundary_values)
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
        with Workspace(operator, False, petsc_options, petsc_options_prefix) as workspace:
            space = primal_space(problem, workspace, points)
            # One at a time, since a generator may hand out the same Function with new values.
            for vector in vectors:
                require_same(op.comm, the_size_of_the_basis="more")
                space.extend(operator.space.whole(vector)[operator.space.free])
            require_same(op.comm, the_size_of_the_basis="no more")
            training = TrainingSummary(True, np.empty(0), points[:0])
            return finished_model(
                problem, workspace, space, problem.projection, [], training, points
            )


def _check_settings(problem: FullProblem, tol: Any, dual: bool, max_size: Any) -> None:
    if not isinstance(tol, Real) or not 0 < float(tol) < np.inf:
        raise InputError(f"tol must be a positive number; got {tol!r}")
    if dual and not problem.outputs:
        raise InputError("dual=True corrects outputs, so it needs output=")
    check_count(max_size, "max_size")


def _first_training_set(problem: FullProblem, train: Points | ParameterBox) -> Array:
    """The user's points, or the first sample of the user's box."""
    points = (
        train.sample(FIRST_SAMPLE) if isinstance(train, ParameterBox) else as_training_set(train)
    )
    if isinstance(problem.stability, Result):
        return as_points(points, len(problem.stability.record.ranges))
    return points


def _train_adjoints(
    primal: PrimalLearner, tol: float, max_size: int, display: Progress
) -> tuple[list[Adjoint], list[Greedy]]:
    """The adjoint problem of each output, and the runs of the greedy that built their bases.

    A basis grows until its residual is as small beside ℓ as the primal error is beside u.
    """
    problem = primal.problem
    share = primal.as_share_of_solution(tol)
    adjoint_tol = float(np.clip(share, _LEAST_ADJOINT_TOL, _LARGEST_ADJOINT_TOL))
    riesz_basis = primal.space.riesz_basis
    adjoints = []
    runs = []
    for number, output in enumerate(problem.outputs):
        space = adjoint_space(problem, primal.workspace, output)
        if space is None:
            adjoints.append(Adjoint(None, riesz_basis.products(primal.space.vectors)))
            continue
        learner = AdjointLearner(primal, space, number)
        run = Greedy(problem.op.comm, adjoint_tol, max_size, display)
        run.train(learner)
        runs.append(run)
        reduced_problem = homogeneous_problem(space, learner.projection)
        adjoints.append(Adjoint(reduced_problem, riesz_basis.products(space.vectors)))
    return adjoints, runs


def _shortfalls(runs: list[Greedy], projection: str, uncertified: Array, is_affine: bool) -> str:
    """The warning that says why a model has not converged."""
    if is_affine:
        why_stuck = "The tolerance may be below what rounding allows."
        why_uncertified = "The lower bound is 0"
    else:
        why_stuck = "The bound cannot fall below the remainders, so interpolate to a smaller tol."
        why_uncertified = "The lower bound is 0, or a remainder unknown"
    notes = []
    for run in runs:
        if run.has_met_tol:
            continue
        stopped = f"The greedy stopped short of tol with {run.state}"
        if run.is_full:
            notes.append(f"{stopped}: max_size is reached.")
        else:
            notes.append(f"{stopped}: the basis no longer grows. {why_stuck}")
    if notes and projection == "galerkin":
        notes.append("If the operator is not coercive, pass projection='minres'.")
    if len(uncertified):
        notes.append(
            f"{why_uncertified}, and so the error bound infinite, at mu = "
            f"{format_points(uncertified)}; see ReducedModel.uncertified_points."
        )
    return " ".join(notes)
