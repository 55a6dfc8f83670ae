"""Spot checks of a lower bound of β that the user gives as a function. They are collective."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...parameters.points import format_points
from ...support.arrays import Array, lengths, thinned
from ...support.errors import InputError
from ...truth.algebra.collective import require_same, together
from ...truth.operator.operator import Operator, coefficients
from ...truth.spectra.safe_side import Accuracy
from ...truth.workspace import Workspace
from ..estimator.stability import lower_bounds
from ..space.reduced_space import ReducedSpace

_ACCURACY = Accuracy(1e-4)


def check_against_truth(
    op: Operator,
    function: Callable[[Array], Any],
    points: Array,
    petsc_options: Mapping[str, Any] | None,
    prefix: str | None,
) -> None:
    """Raise if the function is above the true β where it is largest or least, or at a few more."""
    points = thinned(points, 2048)
    with together(op.comm):
        claims = lower_bounds(function, points)
        theta = coefficients(op.theta, points)
    require_same(op.comm, the_values_of_bounds=claims)
    others = thinned(np.arange(len(points)), 3).tolist()
    chosen_rows = sorted({int(claims.argmax()), int(claims.argmin()), *others})
    with Workspace(op, True, petsc_options, prefix) as workspace:
        workspace.check_magnitude(theta)
        factors = []
        for row in chosen_rows:
            eigenvalue = workspace.inf_sup(theta[row], _ACCURACY)
            beta = eigenvalue.estimate * (1 + 1e-9) + abs(theta[row]) @ workspace.noise
            _require_below(op, claims[[row]], np.array([beta]), points[[row]])
            factors.append(workspace.describe(eigenvalue.vector)[0])
    # Each eigenvector bounds β from above at all the other points too.
    uppers = np.min([np.linalg.norm(theta @ factor.T, axis=1) for factor in factors], axis=0)
    _require_below(op, claims, uppers * (1 + 1e-9) + abs(theta) @ workspace.noise, points)


def check_against_basis(
    op: Operator, function: Callable[[Array], Any], points: Array, space: ReducedSpace
) -> None:
    """Raise if the function is above the operator's least singular value on a reduced basis."""
    if not space.size:
        return
    points = thinned(points, 64)
    with together(op.comm):
        claims = lower_bounds(function, points)
        theta = coefficients(op.theta, points)
    residual = space.residual_terms()
    matrices = (np.tensordot(row, residual.terms, 1) for row in theta)
    least = np.array([np.linalg.svd(matrix, compute_uv=False)[-1] for matrix in matrices])
    noise = lengths(abs(theta) @ residual.term_noise)
    _require_below(op, claims, least * (1 + 1e-6 + space.rounding) + noise, points)


def _require_below(op: Operator, claims: Array, uppers: Array, points: Array) -> None:
    """Raise if a claim is above what the `uppers`, which are for the affine terms, allow."""
    uppers = uppers + op.omitted(points)
    wrong_rows = op.comm.bcast(np.flatnonzero(claims > uppers))
    if len(wrong_rows):
        row = wrong_rows[0]
        raise InputError(
            f"bounds is no lower bound: at mu = {format_points(points[row])} it gives "
            f"{claims[row]:.6g}, but the inf-sup constant in this inner product is at most "
            f"{op.comm.bcast(uppers[row]):.6g}. Correct it, or use certify"
        )
