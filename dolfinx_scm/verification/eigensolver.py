"""The value of a stability constant, with an estimate of its error. Everything is collective.

LAPACK or the Lanczos iteration proposes a value and a vector. The vector's quotient is then
computed from the matrices themselves, and the distance between the two counts as error. The
constant is never above that quotient, whatever went wrong before.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from ..support.arrays import EPS, Array
from .algebra import NoTruthError, ProjectedNorm, own_range, random_vector, summed
from .constants import Constant, Solve

#: Up to this many rows, a matrix is treated as a dense one.
DENSE_LIMIT = 400
#: The relative accuracy at which the iteration stops.
_AIM = 1e-8
#: The worst relative accuracy that still counts as a truth, unless rounding allows no better.
_ACCEPTABLE = 1e-5
#: An error up to this many times the estimate of rounding is put down to rounding.
_ROUNDING_FACTOR = 10
_MAX_SHIFTS = 10
_MAX_STEPS = 60


@dataclass(frozen=True)
class Estimate:
    """The quotient of a vector, as a value of the constant.

    Attributes:
        value: The quotient. The constant is not above it, but for rounding.
        rounding: How far rounding may have moved it.
        solver_error: How far below it the constant may lie because the vector is not the best.
    """

    value: float
    rounding: float
    solver_error: float

    def is_within(self, share: float) -> bool:
        """Whether the solver's error is below this share of the value, or is that of rounding."""
        return self.solver_error <= share * abs(self.value) + _ROUNDING_FACTOR * self.rounding


class DenseSolver:
    """Finds constants between two norms by LAPACK, which computes the whole spectrum.

    Its error is relative to the largest eigenvalue. Where a few huge rows leave the least one too
    few digits, `solve_sparse` takes over.
    """

    def __init__(self, trial: ProjectedNorm, test: ProjectedNorm) -> None:
        self._trial = trial
        self._test = test

    @cached_property
    def _bases(self) -> tuple[Array, Array]:
        return self._trial.dense_basis(), self._test.dense_basis()

    def __call__(self, constant: Constant) -> Estimate:
        trial_basis, test_basis = self._bases
        whitened = test_basis.conj().T @ constant.matrix.dense() @ trial_basis
        try:
            proposed, coordinates = constant.comm.bcast(constant.dense_minimum(whitened))
        except np.linalg.LinAlgError as error:
            raise NoTruthError(f"LAPACK failed: {error}") from None
        mode = trial_basis[own_range(constant.comm, constant.matrix.width)] @ coordinates
        value, rounding = constant.quotient(mode / self._trial(mode))
        lapack_error = 4 * EPS * constant.comm.bcast(float(scipy.linalg.norm(whitened.ravel())))
        estimate = Estimate(value, rounding, abs(value - proposed) + lapack_error)
        return estimate if estimate.is_within(_AIM) else solve_sparse(constant)


def solve_sparse(constant: Constant) -> Estimate:
    """Find a constant by the Lanczos iteration on (G − shift·X)⁻¹ X.

    The first shift lies below the whole spectrum. If the least eigenvalue is one of a cluster, the
    iteration is slow, and is repeated with shifts that come closer to it from below.
    """
    norm = constant.trial
    start = norm.projected(random_vector(constant.comm, constant.matrix.width, seed=0))
    start = start / norm(start)
    shift = constant.safe_shift(start)
    if shift == 0:  # Only the zero matrix annihilates a random vector.
        return Estimate(*constant.quotient(start), solver_error=0.0)
    last_safe_shift = 2 * shift
    estimate = Estimate(0.0, 0.0, solver_error=np.inf)
    for _ in range(_MAX_SHIFTS):
        with constant.shifted_inverse(shift) as solve:
            mode = _lanczos(solve, norm, start)
            if mode is None:
                shift = (shift + last_safe_shift) / 2
                continue
            image = norm.projected(solve(norm.gram @ mode, 2))
        # An eigenvalue of the inverse lies within the residual's norm of the Ritz value.
        ritz_value = summed(norm.comm, np.vdot(mode, norm.gram @ image)).real
        least_eigenvalue = shift + 1 / (ritz_value + norm(image - ritz_value * mode))
        value, rounding = constant.quotient(image / norm(image))
        solver_error = abs(value - constant.from_eigenvalue(least_eigenvalue))
        if constant.is_never_negative:
            solver_error = min(solver_error, value)
        estimate = Estimate(value, rounding, solver_error)
        if estimate.is_within(_AIM):
            break
        eigenvalue = constant.eigenvalue(value)
        margin = max(4 * abs(eigenvalue - least_eigenvalue), (eigenvalue - shift) / 300)
        last_safe_shift = shift
        shift = eigenvalue - margin
        if constant.is_never_negative:
            shift = max(shift, -eigenvalue)
    return _accepted(estimate)


def _lanczos(solve: Solve, norm: ProjectedNorm, start: Array) -> Array | None:
    """The Ritz vector of the largest eigenvalue of the shifted inverse, with norm 1.

    It is `None` if that inverse has a negative eigenvalue, since the shift was then too high.
    """
    basis = np.empty((_MAX_STEPS + 1, len(start)), start.dtype)
    basis[0] = start
    diagonal: list[float] = []
    off_diagonal: list[float] = []
    for count in range(1, _MAX_STEPS + 1):
        vector = solve(norm.gram @ basis[count - 1], 0)
        diagonal.append(0.0)
        for _ in range(2):  # The second pass removes what rounding left in the first.
            vector = norm.projected(vector)
            shares = summed(norm.comm, basis[:count] @ (norm.gram @ vector).conj()).conj()
            vector = vector - shares @ basis[:count]
            diagonal[-1] += shares[-1].real
        length = norm(vector)
        if not np.isfinite(length):
            raise NoTruthError("the Lanczos iteration overflowed")
        tridiagonal = np.diag(diagonal) + np.diag(off_diagonal, -1)
        values, vectors = norm.comm.bcast(np.linalg.eigh(tridiagonal))
        if values[0] < -1e-3 * abs(values[-1]):
            return None
        if length * abs(vectors[-1, -1]) <= 1e-3 * _AIM * values[-1]:
            break
        off_diagonal.append(length)
        basis[count] = vector / length
    mode = vectors[:, -1] @ basis[:count]
    return np.asarray(mode / norm(mode))


def _accepted(estimate: Estimate) -> Estimate:
    if not estimate.is_within(_ACCEPTABLE):
        raise NoTruthError(
            f"the eigensolver did not converge; it reached {estimate.value:.6g} with an error of "
            f"{estimate.solver_error:.1g}"
        )
    return estimate
