"""The lower bound of β that a model divides by: certified bounds, or the user's own function."""

from collections.abc import Callable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from ...online.result import Result
from ...parameters.points import format_points
from ...support.arrays import Array
from ...support.errors import InputError

Stability: TypeAlias = Result | Callable[[Array], Any]


def lower_bounds(stability: Stability, points: Array) -> Array:
    """The lower bound of β at `(n, P)` points, which is never negative."""
    if not isinstance(stability, Result):
        return np.array([_users_bound(stability, point) for point in points], float)
    if len(points) == 1:  # A single point has a faster path.
        return np.array([stability.lower_at(points[0])])
    return np.asarray(stability.lower_at(points))


def error_bounds(residual_norms: Array, lower: Array) -> Array:
    """Δ = ‖r‖ / β_LB at each point, which is infinite where the lower bound is zero."""
    unbounded = np.full(len(lower), np.inf)
    return np.asarray(np.divide(residual_norms, lower, out=unbounded, where=lower > 0))


def _users_bound(function: Callable[[Array], Any], point: Array) -> float:
    try:
        values = np.ravel(function(point.copy()))
    except Exception as error:
        raise InputError(f"bounds raised {error!r} at mu = {format_points(point)}") from error
    if len(values) != 1 or not isinstance(values[0], Real) or not np.isfinite(float(values[0])):
        raise InputError(
            f"bounds must return one finite real number; at mu = {format_points(point)} it "
            f"returned {values}"
        )
    return max(float(values[0]), 0.0)
