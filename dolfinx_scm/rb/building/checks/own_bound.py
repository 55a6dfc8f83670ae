"""Spot checks of a lower bound of β that the user gives as a function."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ....parameters.points import format_points
from ....support.arrays import Array, lengths, thinned
from ....support.errors import InputError
from ....truth.algebra.collective import require_same, together
from ....truth.operator.operator import Operator, coefficients
from ....truth.spectra.safe_side import Accuracy
from ....truth.workspace import Workspace
from ...reduced_system import Reduced
from ...stability import lower_bounds

_ACCURACY = Accuracy(1e-4)


def check_against_truth(
    op: Operator,
    function: Callable[[Array], Any],
    points: Array,
    petsc_options: Mapping[str, Any] | None,
    prefix: str | None,
) -> None:
    """Raise if it is above a proved β at its extremes, or at a few other points. Collective."""
    points = thinned(points, 2048)
    with together(op.comm):
        claims = lower_bounds(function, points)
        theta = coefficients(op.theta, points)
    require_same(op.comm, the_values_of_bounds=claims)
    chosen = {
        int(claims.argmax()),
        int(claims.argmin()),
        *thinned(np.arange(len(points)), 3).tolist(),
    }
    with Workspace(op, True, petsc_options, prefix) as workspace:
        workspace.check_magnitude(theta)
        factors = []
        for row in sorted(chosen):
            found = workspace.inf_sup(theta[row], _ACCURACY)
            beta = found.estimate * (1 + 1e-9) + abs(theta[row]) @ workspace.noise
            _require_below(op, claims[[row]], np.array([beta]), points[[row]])
            factors.append(workspace.describe(found.vector)[0])
    # Each eigenvector bounds β from above at all the other points too.
    uppers = np.min([np.linalg.norm(theta @ factor.T, axis=1) for factor in factors], axis=0)
    _require_below(op, claims, uppers * (1 + 1e-9) + abs(theta) @ workspace.noise, points)


def check_against_basis(
    op: Operator, function: Callable[[Array], Any], points: Array, reduced: Reduced
) -> None:
    """Raise if it is above the least singular value on the reduced basis. Collective."""
    if reduced.size:
        points = thinned(points, 64)
        with together(op.comm):
            claims = lower_bounds(function, points)
            theta = coefficients(op.theta, points)
        values = np.array(
            [
                np.linalg.svd(np.tensordot(x, reduced.riesz_terms, 1), compute_uv=False)
                for x in theta
            ]
        )
        noise = lengths(abs(theta) @ reduced.term_noise)
        _require_below(op, claims, values[:, -1] * (1 + 1e-6 + reduced.rounding) + noise, points)


def _require_below(op: Operator, claims: Array, uppers: Array, points: Array) -> None:
    uppers = uppers + op.omitted(points)
    wrong = op.comm.bcast(np.flatnonzero(claims > uppers))
    if len(wrong):
        row = wrong[0]
        raise InputError(
            f"bounds is no lower bound: at mu = {format_points(points[row])} it gives "
            f"{claims[row]:.6g}, but the inf-sup constant in this inner product is at most "
            f"{op.comm.bcast(uppers[row]):.6g}. Correct it, or use certify"
        )
