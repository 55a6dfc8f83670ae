"""An eigenproblem's matrix K(s): factorised, solved with, and its inertia proved."""

from collections.abc import Callable

import numpy as np

from ..support.arrays import Array
from .eigenproblems import Eigenproblem, Stage
from .inertia import BlockSolver, contracts
from .inner_product import Random
from .sparse import SCALAR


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
        self.problem, self._solver_for, self._random = problem, solver_for, random
        self._shift = 0.0

    def factor(self, shift: float) -> bool:
        """Factorise K(`shift`); false if it is singular."""
        self._shift, self._solver = shift, self._solver_for(self.problem.order)
        return self._solver.factor(self.problem.blocks(shift))

    def count_below(self, shift: float) -> int | None:
        """How many eigenvalues lie below `shift`; `None` if the factors are too inexact to tell."""
        problem = self.problem
        if not self.factor(shift) or (positive := self._solver.positive_pivots()) is None:
            return None
        solver, scales = self._solver, np.tile(problem.x.scales, (problem.order, 1))
        if not contracts(
            problem.x.comm, lambda x: x - solver.solve(solver @ x), scales, self._random
        ):
            return None
        return problem.positive_blocks * int(problem.matrix.size) - positive

    def stage(self) -> Stage:
        """The problem's operator, shifted and inverted."""

        def solve(first: Array) -> Array:
            b = np.zeros((self.problem.order, len(first)), SCALAR)
            b[0] = first
            return self._solver.solve(b)

        return self.problem.shifted(self._shift, solve)
