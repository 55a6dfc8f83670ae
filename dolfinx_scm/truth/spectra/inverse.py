"""A(θ)⁻¹, on the complement of the declared null space."""

from collections.abc import Callable

import numpy as np

from ...support.arrays import EPS, Array
from ...support.errors import SolverError
from ..algebra.sparse import with_values
from ..operator.null_space import pins
from ..operator.operator import Operator
from ..solvers.inner_product import InnerProduct, Random
from ..solvers.linear_solver import Solver
from ..solvers.options import Options


class Inverse:
    """Solves with A(θ) and its adjoint, for one θ at a time. All methods are collective.

    If the chosen solver cannot be trusted with the transpose, Aᴴ gets a second one of its kind.

    A spring at a few unknowns makes a singular A regular. It carries no force under a compatible
    load, and the solution is then projected, so the choice of unknowns has no effect.
    """

    def __init__(
        self, op: Operator, x: InnerProduct, y: InnerProduct, options: Options, random: Random
    ) -> None:
        self._op = op
        self._x = x
        self._y = y
        self._random = random
        # Between two spaces the diagonal need not be large, and MUMPS's default pivoting is lax.
        pivoting = {"mat_mumps_cntl_1": 0.3} if op.has_two_norms else {}
        self._new_solver = lambda: Solver(
            op.pattern.matrix(op.gram_values), x.scales, options, forced=pivoting
        )
        self._solver = self._new_solver()
        self._adjoint_solver: Solver | None = None
        self._adjoint_solve: Callable[[Array], Array] = self._solver.solve_adjoint
        self._pins = pins(x)
        self._springs = np.zeros(len(op.diagonal))
        self._needs_symmetry = "icc" in options.snapshot().values()
        self._theta: Array | None = None

    def factor(self, theta: Array, noise: float) -> None:
        """Factorise A(θ); or, if it is exactly singular, A(θ) moved by less than its rounding."""
        if self._theta is not None and np.array_equal(theta, self._theta):
            return
        op = self._op
        self._theta = None
        values = op.values @ theta
        adjoint = op.adjoint_values @ theta.conj()
        size = float(abs(theta) @ op.term_sizes)
        probe = self._x.rough_vector(self._random)
        if len(self._x.kernel):
            self._springs = self._pins * op.diagonal * size
            springs = op.spread_diagonal(self._springs)
            values = values + springs
            adjoint = adjoint + springs
        if self._needs_symmetry and not self._is_same(values, adjoint, size):
            raise SolverError(
                "the preconditioner icc needs a symmetric (Hermitian) operator, and on another its "
                "set-up may never end. Use ilu"
            )
        for nudge in (0.0, 0.5, -0.9):
            move = nudge * noise * op.gram_values
            moved = values + move
            self._solver.matrix.set_values(moved)
            if not self._solver.factor_checked(probe):
                continue
            if self._find_adjoint(moved, adjoint + move, size, probe):
                self._theta = theta
                return
        raise SolverError(
            f"the operator could not be factorised at theta = {theta}; if petsc_options choose a "
            "solver without pivoting, leave the default, MUMPS"
        )

    def _find_adjoint(self, values: Array, adjoint: Array, size: float, probe: Array) -> bool:
        """Choose a checked way to solve with Aᴴ; false if there is none, as Aᴴ is singular."""
        solver = self._solver
        if solver.can_transpose:
            self._adjoint_solve = solver.solve_adjoint
            error = solver.backward_error(solver.solve_adjoint, solver.matrix.adjoint, probe)
            if solver.accepts(error):
                return True
        # A Hermitian or complex symmetric matrix needs no solver but its own.
        if self._is_same(values, adjoint, size):
            self._adjoint_solve = solver.solve
            return True
        if self._is_same(values.conj(), adjoint, size):
            self._adjoint_solve = lambda b: solver.solve(b.conj()).conj()
            return True
        if self._adjoint_solver is None:
            self._adjoint_solver = self._new_solver()
        self._adjoint_solver.matrix.set_values(adjoint)
        self._adjoint_solve = self._adjoint_solver.solve
        return self._adjoint_solver.factor_checked(probe)

    def _is_same(self, values: Array, others: Array, size: float) -> bool:
        """Whether two matrices of this size differ by no more than rounding."""
        difference = with_values(self._op.pattern.rows, values - others)
        return self._op.size_of(difference) <= 4 * EPS * size

    def solve(self, b: Array) -> Array:
        """A⁻¹b."""
        return self._x.project(self._solver.solve(self._y.compatible(b)))

    def solve_adjoint(self, b: Array) -> Array:
        """A⁻ᴴb."""
        return self._y.project(self._adjoint_solve(self._x.compatible(b)))

    def adjoint_product(self, v: Array) -> Array:
        """Aᴴv, for a vector or each row."""
        return self._solver.matrix.adjoint(v) - self._springs * v

    def destroy(self) -> None:
        """Free the factors and the matrix."""
        self._solver.destroy()
        if self._adjoint_solver is not None:
            self._adjoint_solver.destroy()
