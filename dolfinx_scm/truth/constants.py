"""Truth values of the stability constants at one parameter."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy.typing as npt

from ..parameters.points import as_point
from ..support.arrays import Array
from ..support.checks import check_fraction
from .affine import AffineOperator, operator_of
from .collective import require_same, together
from .operator import coefficients
from .safe_side import Accuracy, Eigenvalue
from .workspace import Workspace


def inf_sup_constant(
    op: AffineOperator,
    mu: npt.ArrayLike,
    *,
    tol: float = 1e-8,
    proof: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> float:
    """β(μ) = min ‖A(μ)w‖_X′ / ‖w‖_X, to the relative accuracy `tol`. Collective.

    A singular operator gives a value at the level of rounding. `proof` and the PETSc options
    are as for `certify`.
    """
    return _constant(Workspace.inf_sup, op, mu, tol, proof, petsc_options, petsc_options_prefix)


def coercivity_constant(
    op: AffineOperator,
    mu: npt.ArrayLike,
    *,
    tol: float = 1e-8,
    proof: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> float:
    """α(μ) = min Re wᴴA(μ)w / ‖w‖²_X, which may be negative. Otherwise as `inf_sup_constant`."""
    return _constant(Workspace.coercivity, op, mu, tol, proof, petsc_options, petsc_options_prefix)


def continuity_constant(
    op: AffineOperator,
    mu: npt.ArrayLike,
    *,
    tol: float = 1e-8,
    proof: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> float:
    """γ(μ) = max ‖A(μ)w‖_X′ / ‖w‖_X. Otherwise as `inf_sup_constant`."""
    return _constant(Workspace.continuity, op, mu, tol, proof, petsc_options, petsc_options_prefix)


def _constant(
    solve: Callable[[Workspace, Array, Accuracy], Eigenvalue],
    face: AffineOperator,
    mu: npt.ArrayLike,
    tol: float,
    *settings: Any,
) -> float:
    op = operator_of(face)
    with together(op.comm):
        accuracy = Accuracy(check_fraction(tol, "tol"))
        theta = coefficients(op.theta, point := as_point(mu))
    require_same(op.comm, mu=point, tol=tol)
    with Workspace(op, *settings) as workspace:
        return float(op.comm.bcast(solve(workspace, op.comm.bcast(theta), accuracy).estimate))
