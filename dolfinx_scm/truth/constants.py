"""Truth values of the stability constants at one parameter, and the function that attains β."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..parameters.points import Points, as_point
from ..support.arrays import Array
from ..support.checks import check_fraction
from ..support.errors import InputError
from .algebra.collective import require_same, together, warn
from .algebra.sparse import total
from .operator.affine import AffineOperator, working_on
from .operator.approximations import frozen_at
from .operator.operator import PENALTY_ADVICE, Operator
from .spectra.safe_side import SINGULAR, Accuracy, Eigenvalue
from .workspace import Workspace

#: A coefficient such as cos(π/2) makes rows unequal too, but the answer 0 is then right.
_ABOUT_ZERO = 1e-9


def inf_sup_constant(
    op: AffineOperator,
    mu: Points | None = None,
    *,
    tol: float = 1e-8,
    proof: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> float:
    """The inf-sup constant β(μ) = min ‖A(μ)w‖_X′ / ‖w‖_X, by an eigensolver. Collective.

    Between spaces of m and n unknowns, β is the least of the min(m, n) singular values.

    Args:
        op: The operator.
        mu: One point. An operator without parameters needs none.
        tol: The relative accuracy. If rounding leaves fewer digits, there is a warning.
        proof, petsc_options, petsc_options_prefix: As for `certify`.

    Returns:
        β. A singular operator gives a value at the level of rounding.

    Raises:
        InputError: If a few huge rows, such as penalty rows, leave the result no digit.
        SolverError: If a factorisation or an eigensolver fails, as for lack of memory.

    Example:
        >>> round(scm.inf_sup_constant(op, 0.5), 6)
        0.5
    """
    return _constant(Workspace.inf_sup, op, mu, tol, proof, petsc_options, petsc_options_prefix)


def weakest_mode(
    op: AffineOperator,
    mu: Points | None = None,
    *,
    tol: float = 1e-8,
    proof: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> Any:
    """The w that attains β(μ), with norm 1. It shows why β is small, or zero. Collective.

    It is zero at the constrained dofs, and orthogonal to `nullspace`. If the test space is the
    smaller one, w lies there and attains β for the adjoint.

    Args:
        op, mu, tol, proof, petsc_options, petsc_options_prefix: As for `inf_sup_constant`.

    Returns:
        A Function, a list of them for blocks, or a PETSc vector for bare matrices.

    Raises:
        InputError: If `mu` does not suit the operator.
        SolverError: If a factorisation or an eigensolver fails, as for lack of memory.

    Example:
        >>> np.allclose(scm.weakest_mode(op, 0.5).x.array, 1, atol=1e-3)
        True
    """
    with _posed(op, mu, tol) as (operator, theta, accuracy):
        with Workspace(operator, proof, petsc_options, petsc_options_prefix) as workspace:
            workspace.check_magnitude(theta)
            w = workspace.x.project(workspace.inf_sup(theta, accuracy).vector)
            w = w / workspace.x.norm(w)
        # With its peak real and positive, a real mode has no imaginary part in a complex build.
        sized = np.append(w * operator.diagonal**0.5, 0.0)
        peak = max(operator.comm.allgather(sized[abs(sized).argmax()]), key=abs)
        return operator.function(w * (abs(peak) / peak))


def coercivity_constant(
    op: AffineOperator,
    mu: Points | None = None,
    *,
    tol: float = 1e-8,
    proof: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> float:
    """The coercivity constant α(μ) = min Re wᴴA(μ)w / ‖w‖²_X, by an eigensolver. Collective.

    Args:
        op, mu, tol, proof, petsc_options, petsc_options_prefix: As for `inf_sup_constant`.

    Returns:
        α, which may be negative.

    Raises:
        InputError: If the operator has two norms, or as for `inf_sup_constant`.
        SolverError: If a factorisation or an eigensolver fails, as for lack of memory.

    Example:
        >>> round(scm.coercivity_constant(op, -2.0), 6)
        -2.0
    """
    return _constant(Workspace.coercivity, op, mu, tol, proof, petsc_options, petsc_options_prefix)


def continuity_constant(
    op: AffineOperator,
    mu: Points | None = None,
    *,
    tol: float = 1e-8,
    proof: bool = True,
    petsc_options: Mapping[str, Any] | None = None,
    petsc_options_prefix: str | None = None,
) -> float:
    """The continuity constant γ(μ) = max ‖A(μ)w‖_X′ / ‖w‖_X, by an eigensolver. Collective.

    Args:
        op, mu, tol, proof, petsc_options, petsc_options_prefix: As for `inf_sup_constant`.

    Returns:
        γ.

    Raises:
        InputError: As for `inf_sup_constant`.
        SolverError: If a factorisation or an eigensolver fails, as for lack of memory.

    Example:
        >>> round(scm.continuity_constant(op, 3.0), 6)
        3.0
    """
    return _constant(Workspace.continuity, op, mu, tol, proof, petsc_options, petsc_options_prefix)


def _constant(
    solve: Callable[[Workspace, Array, Accuracy], Eigenvalue],
    face: AffineOperator,
    mu: Points | None,
    tol: float,
    *settings: Any,
) -> float:
    """The body of the three public constants. `settings` are the arguments of a `Workspace`."""
    with _posed(face, mu, tol) as (op, theta, accuracy):
        with Workspace(op, *settings) as workspace:
            workspace.check_magnitude(theta)
            eigenvalue = solve(workspace, theta, accuracy)
        noise = float(abs(theta) @ workspace.noise)
        value, safe, noise = op.comm.bcast((float(eigenvalue.estimate), eigenvalue.safe, noise))
        if abs(value) <= SINGULAR * noise:
            _check_scaling(op, theta, noise)
            return value
        error = max(noise, abs(value - safe) / 4) / abs(value)
        if error > tol:
            warn(
                op.comm,
                f"Rounding leaves this constant a relative accuracy of about {error:.0e}, not the "
                f"tol of {tol:.0e}: it is small beside the operator's largest entries.",
            )
        return value


@contextmanager
def _posed(
    face: AffineOperator, mu: Points | None, tol: float
) -> Iterator[tuple[Operator, Array, Accuracy]]:
    """An operator, its θ at the user's point, and the accuracy that was asked for."""
    with working_on(face) as op:
        with together(op.comm):
            accuracy = Accuracy(check_fraction(tol, "tol"))
            if mu is None and (op.theta.function or op.theta.num_parameters):
                raise InputError("theta depends on the parameters, so pass the point mu")
            point = as_point(() if mu is None else mu)
            if op.remainder is not None:
                # The form reads all the parameters of its box, even if no term's θ does.
                op.remainder.covers(point[None])
        require_same(op.comm, mu=point, tol=tol)
        op.warn_of_mistakes(len(point))
        with frozen_at(op, point) as (exact, theta):
            yield exact, theta, accuracy


def _check_scaling(op: Operator, theta: Array, noise: float) -> None:
    """A constant that is lost in rounding is about 0, unless a few huge rows made the rounding."""
    row_sizes = op.row_sizes(theta)
    row_sizes = row_sizes[row_sizes > 0]
    is_swamped = (noise > 1e-4 * row_sizes) & (abs(theta) @ op.term_sizes > 1e6 * row_sizes)
    num_swamped, num_rows = total(op.comm, [is_swamped.sum(), len(row_sizes)])
    if 10 * num_swamped > num_rows:
        message = (
            f"Rounding of about {noise:.0e} leaves no digit of this constant, because some rows "
            f"are far larger than the others. {PENALTY_ADVICE}."
        )
        if noise > _ABOUT_ZERO:
            raise InputError(message)
        warn(op.comm, message)
