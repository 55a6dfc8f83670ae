"""The stability constants as least values of a quotient, in the terms that `eigensolver` needs.

Both are read off the least eigenvalue λ of a Hermitian problem G w = λ X w. For the inf-sup
constant, G = Aᴴ Y⁻¹ A and β = √λ. For the coercivity constant, G = (A + Aᴴ) / 2 and α = λ.
All methods that take or give vectors are collective.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager

import numpy as np
import scipy.linalg

from ..support.arrays import EPS, Array
from ..support.rounding import MATRIX_ENTRY_ROUNDING
from .algebra import Factors, ProjectedNorm, Sparse, block_matrix, factorised, summed

#: Maps a load and a number of refinement steps to the solution of a linear system.
Solve = Callable[[Array, int], Array]


class Constant(ABC):
    """A stability constant of one matrix.

    Args:
        matrix: A, with at least as many rows as columns.
        moduli: The sizes of its entries before any cancellation.
        trial: The norm X of its columns.
        test: The norm Y of its rows.
        test_factors: The LU factors of Y.
    """

    #: Whether no eigenvalue λ can be negative, so that every negative shift lies below them all.
    is_never_negative = False

    def __init__(
        self,
        matrix: Sparse,
        moduli: Sparse,
        trial: ProjectedNorm,
        test: ProjectedNorm,
        test_factors: Factors,
    ) -> None:
        self.matrix = matrix
        self.moduli = moduli
        self.trial = trial
        self.test = test
        self.test_factors = test_factors
        self.comm = matrix.comm
        # A row of zeros has no rounding of its own, so something else must say what counts as 0.
        self._negligible = EPS * max(self.comm.allgather(abs(moduli.rows.data).max(initial=0.0)))

    @abstractmethod
    def quotient(self, mode: Array) -> tuple[float, float]:
        """The quotient of a vector of norm 1, and how far rounding may have moved it."""

    @abstractmethod
    def dense_minimum(self, whitened: Array) -> tuple[float, Array]:
        """The constant of a dense matrix in Euclidean norms, and the vector that attains it."""

    @abstractmethod
    def shifted_inverse(self, shift: float) -> AbstractContextManager[Solve]:
        """A solver for G − shift·X, for the length of a `with` block."""

    @abstractmethod
    def safe_shift(self, start: Array) -> float:
        """A number below all eigenvalues, given a random vector of norm 1."""

    @abstractmethod
    def eigenvalue(self, constant: float) -> float:
        """The λ that belongs to a value of the constant."""

    @abstractmethod
    def from_eigenvalue(self, eigenvalue: float) -> float:
        """The value of the constant that belongs to a λ."""

    def _riesz(self, load: Array) -> Array:
        """Y⁻¹ times a load, less its part along the null vectors."""
        return self.test.projected(self.test_factors.solve(load, 1))

    def _of_moduli(self, left: Array, matrix: Sparse, right: Array) -> float:
        """|left|ᵀ |matrix| |right|, which says how much rounding the same sum with signs has."""
        return float(summed(self.comm, abs(left) @ (abs(matrix) @ abs(right))))


class InfSupConstant(Constant):
    """β, the least value of ‖Aw‖_Y′ / ‖w‖_X."""

    is_never_negative = True

    def quotient(self, mode: Array) -> tuple[float, float]:
        supremizer = self._riesz(self.matrix @ mode)
        value = self.test(supremizer)
        supremizer = supremizer / (value or 1.0)
        of_matrix = max(
            self._of_moduli(supremizer, self.moduli, mode),
            self.test(self._riesz(self.moduli @ abs(mode))),  # This counts where β is about 0.
        )
        of_norms = self._of_moduli(mode, self.trial.gram, mode)
        of_norms += self._of_moduli(supremizer, self.test.gram, supremizer)
        return value, MATRIX_ENTRY_ROUNDING * (of_matrix + value * of_norms / 2 + self._negligible)

    def dense_minimum(self, whitened: Array) -> tuple[float, Array]:
        _, values, right = scipy.linalg.svd(whitened, full_matrices=False, lapack_driver="gesvd")
        return float(values[-1]), right[-1].conj()

    @contextmanager
    def shifted_inverse(self, shift: float) -> Iterator[Solve]:
        # G is dense, so the solve goes through Aᴴv − (shift / s) X w = load / s and Aw = s Y v.
        # With a negative shift, that system is regular even where A is singular or rectangular.
        scale = abs(shift) ** 0.5
        loaded = [(-shift / scale) * self.trial.gram, self.matrix.adjoint()]
        unloaded = [self.matrix, -scale * self.test.gram]
        zeros = np.zeros(self.matrix.height)
        # With one norm, A itself can stand on the diagonal, which saves the LU much pivoting.
        is_swapped = self.test is self.trial
        system = block_matrix([unloaded, loaded] if is_swapped else [loaded, unloaded])
        with factorised(system) as factors:

            def solve(load: Array, refinements: int) -> Array:
                halves = [zeros, load] if is_swapped else [load, zeros]
                return factors.solve(np.concatenate(halves), refinements)[: len(load)] / scale

            yield solve

    def safe_shift(self, start: Array) -> float:
        return -((1e-6 * self.quotient(start)[0]) ** 2)

    def eigenvalue(self, constant: float) -> float:
        return constant**2

    def from_eigenvalue(self, eigenvalue: float) -> float:
        return float(max(eigenvalue, 0.0) ** 0.5)


class CoercivityConstant(Constant):
    """α, the least value of wᴴAw / ‖w‖²_X. The matrix must be Hermitian, and Y must be X."""

    def quotient(self, mode: Array) -> tuple[float, float]:
        value = float(summed(self.comm, np.vdot(mode, self.matrix @ mode)).real)
        of_matrix = self._of_moduli(mode, self.moduli, mode)
        of_norm = self._of_moduli(mode, self.trial.gram, mode)
        return value, MATRIX_ENTRY_ROUNDING * (of_matrix + abs(value) * of_norm + self._negligible)

    def dense_minimum(self, whitened: Array) -> tuple[float, Array]:
        values, vectors = scipy.linalg.eigh(whitened)
        return float(values[0]), vectors[:, 0]

    @contextmanager
    def shifted_inverse(self, shift: float) -> Iterator[Solve]:
        with factorised(self.matrix + -shift * self.trial.gram) as factors:
            yield factors.solve

    def safe_shift(self, start: Array) -> float:
        # The power method comes within a factor of two of the largest |λ|, unless the start has
        # less than 1e-9 of its eigenvector.
        vector = start
        for _ in range(30):
            vector = self._riesz(self.matrix @ vector)
            largest = self.trial(vector)
            vector = vector / (largest or 1.0)
        return -2 * largest

    def eigenvalue(self, constant: float) -> float:
        return constant

    def from_eigenvalue(self, eigenvalue: float) -> float:
        return eigenvalue
