"""The finite element solution at one point, with samples of its error. Everything is collective."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from ..support.arrays import Array
from ..support.rounding import MATRIX_ENTRY_ROUNDING
from .algebra import NoTruthError, Sparse, factorised, joined, own_range, random_vector, summed
from .spaces import Spaces

_REFINEMENTS = 3
#: A solution whose relative error may be above this is no truth.
_ACCEPTABLE = 1e-3


@dataclass(frozen=True)
class Solution:
    """A solution on the rescaled free dofs.

    Attributes:
        values: This rank's entries.
        errors: Vectors like its error: the correction that its residual still calls for, and what
            a few patterns of rounding in the matrix and the load would change.
    """

    values: Array
    errors: list[Array]

    def accuracy(self, size: Callable[[Array], float]) -> float:
        """An estimate of its error, as a norm or the modulus of an output measures it."""
        return 2 * max(size(error) for error in self.errors)


def true_solution(
    spaces: Spaces, matrix: Sparse, moduli: Sparse, load: Array, load_moduli: Array
) -> Solution:
    """Solve a rescaled system. The moduli are the sizes of its entries before any cancellation.

    With null vectors, the solution is orthogonal to them, and answers the part of the load that
    vanishes on them.
    """
    comm = matrix.comm
    with factorised(_pinned(matrix, moduli, spaces.trial.kernel)) as factors:

        def solve(residual: Array) -> Array:
            return spaces.trial.projected(factors.solve(spaces.test.balanced(residual)))

        values = solve(load)
        for _ in range(_REFINEMENTS):
            values = values + solve(load - matrix @ values)
        rounding = MATRIX_ENTRY_ROUNDING * (abs(moduli) @ abs(values) + load_moduli)
        # On a uniform mesh all cells round alike, so the first pattern has a single sign.
        patterns = [np.ones(len(load)), *(random_vector(comm, len(load), seed) for seed in (1, 2))]
        errors = [
            solve(load - matrix @ values),
            *(solve(rounding * pattern) for pattern in patterns),
        ]
    solution = Solution(values, errors)
    if not solution.accuracy(spaces.trial) <= _ACCEPTABLE * spaces.trial(values):
        raise NoTruthError("the matrix is so nearly singular that the solution is not reliable")
    return solution


def _pinned(matrix: Sparse, moduli: Sparse, kernel: Array) -> Sparse:
    """The matrix made regular, by adding to its diagonal at one dof for each null vector.

    For a load that vanishes on the null vectors, its solution also solves the singular system.
    """
    if not len(kernel):
        return matrix
    comm = matrix.comm
    whole_kernel = joined(comm, kernel)
    pivots = comm.bcast(scipy.linalg.qr(whole_kernel, mode="r", pivoting=True)[1][: len(kernel)])
    is_pinned = np.isin(np.arange(whole_kernel.shape[1]), pivots)[own_range(comm, matrix.width)]
    row_sizes = abs(moduli) @ np.ones(matrix.width)
    mean_size = summed(comm, row_sizes.sum()) / whole_kernel.shape[1]
    springs = is_pinned * np.where(row_sizes > 0, row_sizes, mean_size)
    return matrix + Sparse.diagonal_matrix(comm, springs)
