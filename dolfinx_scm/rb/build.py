"""Building a reduced model: by the paper's greedy, or from a given basis."""

from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any

from mpi4py import MPI

import numpy as np
import numpy.typing as npt

from ..offline.sweep import pick
from ..online.bounds import Bounds, result_of
from ..online.result import Result
from ..parameters.points import as_points, as_training_set, format_points
from ..support.checks import check_count
from ..support.errors import InputError
from ..support.progress import Progress
from ..truth.affine import AffineOperator, working_on
from ..truth.collective import require_same, together, warn
from ..truth.matching import in_saved_terms
from ..truth.operator import Operator, coefficients
from ..truth.workspace import Workspace
from .basis import Basis
from .functional import AffineFunctional, Functional, functional_of
from .model import ReducedModel, Training
from .reduced import PROJECTIONS


def greedy(
    op: AffineOperator,
    rhs: AffineFunctional,
    bounds: Bounds,
    train: npt.ArrayLike,
    *,
    tol: float,
    output: AffineFunctional | None = None,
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
        bounds: Bounds that were made for this operator and inner product.
        train: The `(n, P)` training set. Points with β_LB = 0 are left out, with a warning.
        tol: The bound to reach on the error in the X norm.
        output: A functional for `ReducedModel.output`.
        relative: Compare Δ_N / ‖u_N‖_X with `tol`.
        projection: `"galerkin"`, or `"minres"` to minimise ‖r‖_X′, which is stable for every
            invertible operator and so the choice for indefinite and saddle-point problems.
        max_size: Stop at this many basis functions, with a warning.
        progress: Show progress on rank 0's standard error.
        petsc_options: As for `certify`.
        petsc_options_prefix: As for `certify`.
    """
    with working_on(op) as operator:
        load, stability, measured = _unwrapped(operator, rhs, bounds, output, projection)
        comm = op.comm
        with together(comm):
            if not isinstance(tol, Real) or not 0 < tol < np.inf:
                raise InputError(f"tol must be a positive number; got {tol!r}")
            check_count(max_size, "max_size")
            points = as_points(as_training_set(train), len(stability.record.ranges))
            mu = points[comm.rank :: comm.size]
            lower = bounds.lower(mu)
            left_out, mu, lower = mu[lower == 0], mu[lower > 0], lower[lower > 0]
            theta, rhs_theta = coefficients(operator.theta, mu), coefficients(load.theta, mu)
        require_same(comm, the_training_set=points, the_settings=(tol, relative, max_size))
        left_out = np.unique(np.vstack(comm.allgather(left_out)), axis=0)
        if comm.allreduce(len(mu)) == 0:
            raise InputError(
                "the lower bound is 0 at every training point; certify these points first"
            )

        display = Progress("rb.greedy", progress and comm.rank == 0)
        history: list[float] = []
        with Workspace(operator, False, petsc_options, petsc_options_prefix) as workspace:
            basis = Basis(operator, workspace.x, load, measured, projection)
            while True:
                reduced = basis.reduced()
                solutions = reduced.solve(theta, rhs_theta)
                errors = reduced.residual_norms(theta, rhs_theta, solutions) / lower
                if relative:  # The relative error of u_N = 0 is 1, unless it is exact.
                    norms = reduced.solution_norms(solutions)
                    errors = np.divide(errors, norms, out=np.sign(errors), where=norms > 0)
                history.append(float(comm.allreduce(errors.max(initial=0.0), MPI.MAX)))
                met = history[-1] <= tol
                state = f"{reduced.size} basis functions, largest bound {history[-1]:.3g}"
                worst = pick(comm, errors, mu, np.hstack([rhs_theta, theta]))
                if met or reduced.size == max_size or worst is None:
                    break
                display.show(state)
                weights = worst[0].theta
                snapshot = workspace.solve(weights[load.theta.size :], weights @ basis.loads)
                if not basis.extend(snapshot):
                    break
        display.show(state, keep=True)

        if shortfalls := _shortfalls(met, reduced.size == max_size, state, projection, left_out):
            warn(comm, shortfalls)
        training = Training(met and len(left_out) == 0, np.array(history), left_out)
        return basis.model(reduced, stability, training)


def project(
    op: AffineOperator,
    rhs: AffineFunctional,
    bounds: Bounds,
    basis: Iterable[Any],
    *,
    output: AffineFunctional | None = None,
    projection: str = "galerkin",
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> ReducedModel:
    """The certified model on a basis from elsewhere, such as POD modes. Collective.

    `basis` holds `fem.Function`s (a list of them for block forms) or PETSc vectors. Their values
    at Dirichlet dofs are ignored, they are orthonormalised, and dependent ones are dropped. The
    other arguments are those of `greedy`.
    """
    with working_on(op) as operator:
        load, stability, measured = _unwrapped(operator, rhs, bounds, output, projection)
        with together(op.comm):
            try:
                vectors = iter(basis)
            except TypeError:
                raise InputError(
                    "basis must be an iterable of Functions or PETSc vectors"
                ) from None
        with Workspace(operator, False, petsc_options, petsc_options_prefix) as workspace:
            span = Basis(operator, workspace.x, load, measured, projection)
            # One at a time, since a generator may hand out the same Function with new values.
            for vector in vectors:
                require_same(op.comm, the_size_of_the_basis="more")
                span.extend(operator.space.restrict(vector))
            require_same(op.comm, the_size_of_the_basis="no more")
            reduced = span.reduced()
        training = Training(True, np.empty(0), np.empty((0, len(stability.record.ranges))))
        return span.model(reduced, stability, training)


def _unwrapped(
    op: Operator, rhs: Any, bounds: Bounds, output: Any, projection: str
) -> tuple[Functional, Result, Functional | None]:
    with together(op.comm):
        op.space.check_fixed_values()
        result = result_of(bounds)
    if (other := in_saved_terms(op, result.record, "this Bounds object")) is not op:
        other.destroy()
    with together(op.comm):
        load = functional_of(rhs, op, "rhs")
        measured = functional_of(output, op, "output") if output else None
        for functional in (load, measured or load):
            coefficients(functional.theta, result.record.probe_mu[:1])
        if projection not in PROJECTIONS:
            raise InputError(f"projection must be one of {PROJECTIONS}; got {projection!r}")
    return load, result, measured


def _shortfalls(met: bool, full: bool, state: str, projection: str, left_out: Any) -> str:
    notes = []
    if not met:
        cause = "max_size is reached" if full else "the next snapshot is already in the basis"
        notes.append(f"The greedy stopped short of tol with {state}: {cause}.")
        if not full:
            notes.append("The tolerance may be below what rounding allows.")
        if projection == "galerkin":
            notes.append("If the operator is not coercive, pass projection='minres'.")
    if len(left_out):
        notes.append(
            f"The lower bound is 0, and so the error bound infinite, at mu = "
            f"{format_points(left_out)}; see ReducedModel.uncertified_points."
        )
    return " ".join(notes)
