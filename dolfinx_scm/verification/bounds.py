"""`verify`, which compares bounds with the true constant."""

from functools import partial

import numpy as np

from ..online.bounds import Bounds
from ..parameters.points import Points, format_points
from ..support.arrays import Array
from ..support.progress import Progress
from ..truth.algebra.collective import require_same, together
from ..truth.operator.affine import AffineOperator, working_on
from ..truth.operator.operator import Operator
from . import eigensolver, internals
from .algebra import NoTruthError, factorised, lu_package, summed
from .constants import CoercivityConstant, InfSupConstant
from .eigensolver import Estimate
from .points import chosen_points
from .reports import BoundsReport, describe_matrix
from .spaces import Spaces


def verify(
    bounds: Bounds,
    op: AffineOperator,
    points: int | Points = 20,
    *,
    seed: int = 0,
    progress: bool = True,
) -> BoundsReport:
    """Compare bounds with the true constant, computed anew at some points. Collective.

    The truth is β(μ), or max(α(μ), 0) for the bounds of `coercive_scm`. It comes from other solvers
    than those of `certify`. If the operator was separated or interpolated, it is the constant of
    the whole form as DOLFINx assembles it. Each point costs one or a few sparse factorisations.

    Args:
        bounds: The bounds, from any method or from `load`.
        op: The operator that they were made for. With another, the report does not pass.
        points: An `(n, P)` array or a table of points. Or an integer, for that many points that are
            picked to be hard: corners, the widest and the narrowest gaps, the least lower bounds,
            and random ones.
        seed: The seed of the random numbers with which points are picked.
        progress: Show progress on rank 0's standard error.

    Returns:
        A `BoundsReport`, which is the same on all ranks. Look at its `passed`, or print it.

    Raises:
        InputError: If the points do not suit the bounds or the operator. A wrong bound raises
            nothing, and nor does a point at which the truth cannot be computed.

    Example:
        >>> report = scm.verify(bounds, op, [0.25, 0.5], progress=False)
        >>> report.passed, report.truth.round(6).tolist()
        (True, [0.25, 0.5])
    """
    with working_on(op) as operator:
        comm = operator.comm
        with together(comm):
            domain = internals.domain_of_bounds(bounds)
            is_coercivity = internals.bounds_coercivity(bounds)
            if is_coercivity:
                operator.require_one_norm()
        require_same(comm, the_bounds=(repr(bounds), domain.ranges.tolist()))
        mus, reasons = chosen_points(comm, points, seed, domain, partial(_hardness, bounds))
        with together(comm):
            claims = _claims(bounds, mus)
        lower, upper = comm.bcast(claims)
        mismatch = internals.mismatch_of_bounds(bounds, operator)
        problems = [f"The operator does not fit: {mismatch}."] if mismatch else []

        display = Progress("verify", progress and comm.rank == 0)
        truth = np.full(len(mus), np.nan)
        accuracy = np.full(len(mus), np.nan)
        for row, result in enumerate(_true_constants(operator, mus, is_coercivity, display)):
            if isinstance(result, NoTruthError):
                problems.append(f"There is no truth at mu = {format_points(mus[row])}: {result}.")
            elif result.value + result.rounding < 0:  # Then α is negative, whatever its digits.
                truth[row] = accuracy[row] = 0.0
            else:
                truth[row] = max(result.value, 0.0)
                accuracy[row] = result.rounding + result.solver_error
        return BoundsReport(
            points=mus,
            reasons=reasons,
            problems=tuple(problems),
            method=_describe_truth(operator, is_coercivity),
            lower=lower,
            truth=truth,
            upper=upper,
            accuracy=accuracy,
        )


def _hardness(bounds: Bounds, points: Array) -> dict[str, Array]:
    """For each reason to pick a point, a score that is highest at the hardest points.

    A narrow gap counts as hard too, since there the least mistake puts a bound in the wrong.
    """
    gap = np.asarray(bounds.gap(points))
    lower = np.asarray(bounds.lower(points))
    return {"wide gap": gap, "low bound": -lower, "narrow gap": -gap}


def _claims(bounds: Bounds, points: Array) -> tuple[Array, Array]:
    """The bolder of the bounds for each point alone and for all at once, which take two paths."""
    lower_alone = [np.ravel(bounds.lower(_alone(point)))[0] for point in points]
    upper_alone = [np.ravel(bounds.upper(_alone(point)))[0] for point in points]
    lower = np.maximum(bounds.lower(points), lower_alone)
    upper = np.minimum(bounds.upper(points), upper_alone)
    return lower, upper


def _alone(point: Array) -> Array:
    """A point in the shape in which `Bounds` takes it for a single one."""
    return point.reshape(()) if len(point) == 1 else point


def _true_constants(
    op: Operator, points: Array, is_coercivity: bool, display: Progress
) -> list[Estimate | NoTruthError]:
    """The constant at each point, or the reason why it could not be computed."""
    spaces = Spaces(op)
    # With fewer rows than columns, the least singular value is sought for the adjoint.
    is_wide = op.test_space.size < op.space.size
    trial, test = (spaces.test, spaces.trial) if is_wide else (spaces.trial, spaces.test)
    solve = eigensolver.DenseSolver(trial, test) if _is_small(op) else eigensolver.solve_sparse
    kind = CoercivityConstant if is_coercivity else InfSupConstant
    results: list[Estimate | NoTruthError] = []
    with factorised(test.gram) as test_factors:
        for mu in points:
            display.show(f"point {len(results) + 1} of {len(points)}")
            assembled = internals.assembled_at(op, mu)
            matrix = spaces.rescaled(assembled.matrix)
            moduli = spaces.rescaled(assembled.moduli)
            if is_wide:
                matrix = matrix.adjoint()
                moduli = moduli.adjoint()
            if is_coercivity:
                matrix = matrix.hermitian_part()
            try:
                if summed(op.comm, np.count_nonzero(~np.isfinite(matrix.rows.data))):
                    raise NoTruthError("the matrix has entries that are not finite")
                results.append(solve(kind(matrix, moduli, trial, test, test_factors)))
            except NoTruthError as error:
                results.append(error.with_traceback(None))
    return results


def _is_small(op: Operator) -> bool:
    return op.size <= eigensolver.DENSE_LIMIT


def _describe_truth(op: Operator, is_coercivity: bool) -> str:
    constant = "the inf-sup constant"
    dense_method = "singular value decomposition"
    if is_coercivity:
        constant = "the coercivity constant (or 0, if that is negative)"
        dense_method = "eigenvalue decomposition"
    method = f"the shift-and-invert Lanczos iteration with sparse LU factors ({lu_package()})"
    if _is_small(op):
        method = f"a dense {dense_method} (LAPACK), or by Lanczos where that was too inaccurate"
    return (
        f"The truth is {constant} of {describe_matrix(op)}. It was computed by {method}, and "
        "evaluated again as the quotient of the vector found. Its accuracy is an estimate of its "
        "absolute error, from the residual and from rounding. A bound holds unless it is on the "
        "wrong side by more than that."
    )
