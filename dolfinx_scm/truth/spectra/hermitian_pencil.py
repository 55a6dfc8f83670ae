"""The proof of β for a Hermitian operator, without the matrix of 2n unknowns.

The singular values are then the sizes of the eigenvalues. So two counts on n unknowns, at s and at
−s, tell how many lie below s. Both together take a quarter of the work and of the memory.
"""

from collections.abc import Callable

from ..solvers.inertia import BlockSolver
from ..solvers.inner_product import Random
from .eigenproblems import Coercivity, InfSup, Norms, Stage
from .pencil import Pencil


class HermitianPencil(Pencil):
    """The pencil of β for a Hermitian operator with one norm.

    A skew part may be left, if it is below a quarter of the operator's rounding level.
    """

    def __init__(
        self, problem: InfSup, solver_for: Callable[[int], BlockSolver], random: Random
    ) -> None:
        super().__init__(problem, solver_for, random)
        norms = Norms(problem.x, problem.x, problem.gram, problem.gram)
        signed = Coercivity(problem.a.hermitian_part(), problem.matrix, norms)
        self._signed = Pencil(signed, solver_for, random)
        #: The last shift and how many eigenvalues lie below it, unless K(s) was factorised since.
        self._counted: tuple[float, int] | None = None

    def factor(self, shift: float) -> bool:
        self._counted = None
        return super().factor(shift)

    def count_below(self, shift: float) -> int | None:
        # Away from V the singular values are no eigenvalues, and near 0 a null space is in doubt.
        if not len(self.problem.domain) and shift > self.problem.noise:
            count = self._count_around_zero(shift)
            if count is not None:
                return count
        return super().count_below(shift)

    def _count_around_zero(self, shift: float) -> int | None:
        """How many eigenvalues lie between −`shift` and `shift`; `None` if that cannot be told."""
        reach = shift + self.problem.noise / 4  # The skew part can move them this far.
        below_upper_end = self._signed.count_below(reach)
        if below_upper_end is None:
            return None
        below_lower_end = self._signed.count_below(-reach) if below_upper_end else 0
        if below_lower_end is None or below_lower_end > below_upper_end:
            return None
        self._counted = shift, below_upper_end
        return below_upper_end - below_lower_end

    def stage(self) -> Stage:
        if self._counted is not None:
            shift, below = self._counted
            if not below:  # The operator is positive definite, so β is its least eigenvalue.
                return self._signed.stage()
            if not self.factor(shift):
                return self.problem.first()
        return super().stage()
