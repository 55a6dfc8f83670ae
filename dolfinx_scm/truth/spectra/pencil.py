"""An eigenproblem's matrix K(s): factorised, solved with, and its inertia proved.

A problem on the complement of V has the bordered matrix [[K, C], [Cᴴ, 0]], with C = XV in the
first block. By Haynsworth's formula its inertia is that of K plus that of −CᴴK⁻¹C.
"""

from collections.abc import Callable

import numpy as np

from ...support.arrays import EPS, Array
from ..algebra.phases import proving
from ..algebra.sparse import SCALAR, total
from ..solvers.inertia import BlockSolver, contracts
from ..solvers.inner_product import Random
from .eigenproblems import Eigenproblem, Stage


class Pencil:
    """K(s) at the last shift that was factorised. All methods are collective.

    Args:
        problem: The eigenproblem.
        solver_for: Gives the solver for that many blocks.
        random: The source of the vectors that check a count.
    """

    def __init__(
        self, problem: Eigenproblem, solver_for: Callable[[int], BlockSolver], random: Random
    ) -> None:
        self.problem = problem
        self._solver_for = solver_for
        self._random = random
        self._comm = problem.x.comm
        self._shift = 0.0

    def factor(self, shift: float) -> bool:
        """Factorise K(`shift`) with its border; false if either is singular."""
        self._solver = self._solver_for(self.problem.order)
        self._shift = shift
        if not self._solver.factor(self.problem.blocks(shift)):
            return False
        return self._factor_border()

    def _factor_border(self) -> bool:
        """Find K⁻¹C, and invert the small Schur complement CᴴK⁻¹C; false if that is singular."""
        border = self.problem.domain.duals
        self._border = border
        self._schur_values = np.empty(0)
        self._schur_inverse = np.empty((0, 0))
        self._solved_border = np.empty((len(border), self.problem.order, border.shape[1]), SCALAR)
        if not len(border):
            return True
        for solved, column in zip(self._solved_border, border, strict=True):
            solved[:] = self._solver.solve(self._first_block(column))
        schur = total(self._comm, border.conj() @ self._solved_border[:, 0].T)
        if not np.isfinite(schur).all():
            return False
        values, vectors = self._comm.bcast(np.linalg.eigh((schur + schur.conj().T) / 2))
        self._schur_values = values
        if not abs(values).min() > 16 * len(schur) * EPS * abs(values).max():
            return False
        self._schur_inverse = vectors / values @ vectors.conj().T
        return True

    @proving()
    def count_below(self, shift: float) -> int | None:
        """How many eigenvalues lie below `shift`; `None` if the factors are too inexact to tell."""
        problem = self.problem
        if not self.factor(shift):
            return None
        positive = self._solver.positive_pivots()
        if positive is None or not self._contracts():
            return None
        positive += int((self._schur_values < 0).sum())
        expected = problem.positive_blocks * int(problem.matrix.size) - problem.nullity(shift)
        count = expected - positive
        return count if count >= 0 else None

    def stage(self) -> Stage:
        """The problem's operator, shifted and inverted."""
        return self.problem.shifted(self._shift, lambda b: self._solve(self._first_block(b))[0])

    def _first_block(self, first: Array) -> Array:
        """The load whose first block is given, and whose other blocks are zero."""
        b = np.zeros((self.problem.order, len(first)), SCALAR)
        b[0] = first
        return b

    def _solve(self, b: Array, tail: Array | float = 0.0) -> tuple[Array, Array]:
        """Solve the bordered system by block elimination, for the blocks and the multipliers."""
        x = self._solver.solve(b)
        if not len(self._border):
            return x, np.empty(0)
        multipliers = self._schur_inverse @ (self._along_border(x) - tail)
        return x - np.tensordot(multipliers, self._solved_border, 1), multipliers

    def _along_border(self, x: Array) -> Array:
        """Cᴴx, which reads only the first block of x."""
        return total(self._comm, (self._border @ x[0].conj()).conj())

    def _contracts(self) -> bool:
        """Whether the bordered solve passes `contracts`, which covers the Schur complement too."""
        scales = np.tile(self.problem.x.scales, (self.problem.order, 1))
        # Each rank holds a share of the multipliers.
        local_multipliers = np.arange(self._comm.rank, len(self._schur_values), self._comm.size)
        unit = 1 / abs(self._schur_values).min(initial=np.inf) or 1.0

        def error(flat: Array) -> Array:
            x = flat[: scales.size].reshape(scales.shape)
            multipliers = np.zeros(len(self._schur_values))
            b = self._solver @ x
            tail = multipliers
            if len(self._border):
                multipliers = multipliers.astype(SCALAR)
                multipliers[local_multipliers] = flat[scales.size :]
                b[0] += total(self._comm, multipliers) @ self._border
                tail = self._along_border(x)
            x, multipliers = self._solve(b, tail)
            return flat - np.append(x, multipliers[local_multipliers])

        return contracts(
            self._comm, error, np.append(scales, [unit] * len(local_multipliers)), self._random
        )
