"""The least-squares inverse of a tall A(θ), on the complement of the declared null space.

A wide operator is transposed, which keeps its singular values and its θ. So let A be m × n with m >
n. Its smaller space is padded with m − n dummy unknowns, on which A is zero and which no iterate
holds, so that all matrices still share one pattern.

Every floor holds as it stands, with the pseudo-inverse Ā⁺ = (ĀᴴY⁻¹Ā)⁻¹ĀᴴY⁻¹ for Ā⁻¹, and with v in
the range of Y⁻¹Ā. The proofs' matrices are the same too, with Y in the blocks of the test space.
Without the dummies, β > s takes n positive pivots, and both γ < s and β̄ > s take m + n.

Ā⁺ is a solve with [[0, Āᴴ], [Ā, −cY]]. Any c > 0 gives the same result, but rounding moves a
singular value σ by about ε‖Ā‖c/σ. So c starts at ‖Ā‖, and falls towards σ if that is far smaller.
"""

import numpy as np

from ...support.arrays import EPS, Array
from ...support.errors import SolverError
from ..operator.null_space import pins
from ..operator.operator import Operator
from ..solvers.inertia import BlockSolver
from ..solvers.inner_product import InnerProduct, Random
from ..solvers.options import Options

#: The relative error that the weight may cause in the least singular value.
_ACCURACY = 1e-10
#: A weight within this factor above the least singular value is as good as any.
_NEAR = 16


class PseudoInverse:
    """A⁺ = (AᴴY⁻¹A)⁻¹AᴴY⁻¹, by one factorisation of [[0, Aᴴ], [A, −cY]]. Collective.

    It stands in for an `Inverse`. Springs in the corner hold the dummies and the null space.

    Any weight c gives the same A⁺, but rounding moves a singular value σ by ε‖A‖c/σ (Björck, 1967).
    So c starts at the size of A, where the factors are sparsest, and falls if σ is far smaller.
    """

    def __init__(
        self, op: Operator, x: InnerProduct, y: InnerProduct, sealed: Options, random: Random
    ) -> None:
        self._op = op
        self._x = x
        self._y = y
        self._random = random
        self._solver = BlockSolver(op.comm, op.pattern, x.scales, sealed, counting=False)
        self._matrix = op.pattern.matrix(op.gram_values)
        is_held = pins(x)
        is_held[x.dummies] = True
        self._springs = op.spread_diagonal(is_held * op.diagonal)
        diagonal_without_dummies = op.diagonal.copy()
        diagonal_without_dummies[x.dummies] = 0.0
        self._nudge = op.spread_diagonal(diagonal_without_dummies)
        self._theta: Array | None = None

    def factor(self, theta: Array, noise: float) -> None:
        """Factorise A(θ); or, if it is singular, A(θ) moved by less than its rounding."""
        if self._theta is not None and np.array_equal(theta, self._theta):
            return
        weight = size = float(abs(theta) @ self._op.term_sizes)
        self._theta = None
        while weight > noise:
            # A zero pivot says only that σ² is lost in the rounding.
            is_regular = self._factor(theta, size, weight)
            least = self._least_singular_value(weight) if is_regular else 1e-4 * weight
            if EPS * size * weight <= _ACCURACY * least**2 or weight <= _NEAR * least:
                self._theta = theta
                return
            weight = least / _NEAR
        weight = noise / np.sqrt(self._x.condition * self._y.condition)
        for nudge in (0.5, -0.9):
            if self._factor(theta, size, weight, nudge * weight):
                self._theta = theta
                return
        raise SolverError(f"the operator could not be factorised at theta = {theta}")

    def _factor(self, theta: Array, size: float, weight: float, nudge: float = 0.0) -> bool:
        """Factorise with c = `weight`, and A moved by `nudge`; false if singular."""
        op = self._op
        move = nudge * self._nudge
        values = op.values @ theta + move
        self._matrix.set_values(values)
        adjoint = op.adjoint_values @ theta.conj() + move
        return self._solver.factor(
            [[size * self._springs, adjoint], [values, -weight * op.test_gram_values]]
        )

    def _least_singular_value(self, weight: float) -> float:
        """Roughly the least singular value that the factors hold, by inverse iteration."""
        x = self._x
        w = self._x.random_vector(self._random)
        for _ in range(3):
            w = x.project(self._solver.solve(np.array([x @ w / x.norm(w), 0 * w]))[0])
        gain = x.norm(w)
        return float(np.sqrt(weight / gain)) if np.isfinite(gain) else 0.0

    def solve(self, b: Array) -> Array:
        """A⁺b, the w that minimises ‖Aw − b‖_Y′."""
        return self._x.project(self._solver.solve(np.array([0 * b, b]))[0])

    def solve_adjoint(self, b: Array) -> Array:
        """A⁺ᴴb, the smallest v with Aᴴv = b."""
        return self._solver.solve(np.array([self._x.compatible(b), 0 * b]))[1]

    def product(self, w: Array) -> Array:
        """Aw."""
        return self._matrix @ w

    def adjoint_product(self, v: Array) -> Array:
        """Aᴴv, for a vector or each row."""
        return self._matrix.adjoint(v)

    def destroy(self) -> None:
        """Free the factors and the matrices."""
        self._solver.destroy()
        self._matrix.destroy()
