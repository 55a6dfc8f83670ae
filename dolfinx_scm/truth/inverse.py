"""A(θ)⁻¹, on the complement of the declared null space."""

import numpy as np
import scipy.sparse

from ..support.arrays import Array
from ..support.errors import SolverError
from .inner_product import InnerProduct, Random
from .kernel import pins
from .operator import Operator
from .options import Options
from .solver import Solver


class Inverse:
    """One LU factorisation at a time. All methods are collective.

    A spring at a few unknowns makes a singular A regular. It carries no force under a compatible
    load, and the solution is then projected, so the choice of unknowns has no effect.
    """

    def __init__(
        self, op: Operator, x: InnerProduct, y: InnerProduct, options: Options, random: Random
    ) -> None:
        self._op, self._x, self._y, self._random = op, x, y, random
        # Between two spaces the diagonal need not be large, and MUMPS's default pivoting is lax.
        pivoting = {"mat_mumps_cntl_1": 0.3} if op.has_two_norms else {}
        self._solver = Solver(op.pattern.matrix(op.gram_values), options, forced=pivoting)
        self._pins, self._springs = pins(x), np.zeros(len(op.diagonal))
        self._theta: Array | None = None

    def factor(self, theta: Array, noise: float) -> None:
        """Factorise A(θ); or, if it is exactly singular, A(θ) moved by less than its rounding."""
        if self._theta is not None and np.array_equal(theta, self._theta):
            return
        op, self._theta = self._op, None
        values = op.values @ theta
        if len(self._x.kernel):
            self._springs = self._pins * op.diagonal * float(abs(theta) @ op.term_sizes)
            values = values + op.spread((scipy.sparse.diags(self._springs) @ op.identity).tocsr())
        for nudge in (0.0, 0.5, -0.9):
            self._solver.matrix.set_values(values + nudge * noise * op.gram_values)
            if self._solver.factor():
                self._solver.verify(self._x.rough_vector(self._random))
                self._theta = theta
                return
        raise SolverError(
            f"the operator could not be factorised at theta = {theta}; if petsc_options choose a "
            "solver without pivoting, leave the default, MUMPS"
        )

    def solve(self, b: Array) -> Array:
        """A⁻¹b."""
        return self._x.project(self._solver.solve(self._y.compatible(b)))

    def solve_adjoint(self, b: Array) -> Array:
        """A⁻ᴴb."""
        return self._y.project(self._solver.solve_adjoint(self._x.compatible(b)))

    def adjoint_product(self, v: Array) -> Array:
        """Aᴴv, for a vector or each row."""
        return self._solver.matrix.adjoint(v) - self._springs * v

    def destroy(self) -> None:
        """Free the factors and the matrix."""
        self._solver.destroy()
