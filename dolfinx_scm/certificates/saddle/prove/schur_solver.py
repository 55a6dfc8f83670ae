"""Solves the eigenproblems of one Schur patch: Herm(B M⁻¹B̄ᴴ) + C on the multipliers."""

from collections.abc import Sequence

import numpy as np

from ....support.arrays import Array
from ....truth.algebra.sparse import Matrix
from ....truth.deflation.weak_modes import Deflation
from ....truth.solvers.orthogonal import Complement
from ....truth.spectra.eigenproblems import Combination
from ....truth.spectra.safe_side import Accuracy, Eigenvalue
from ....truth.workspace import Workspace
from .block_problems import Metric, Schur
from .partition import Partition

#: The steps of the power method that estimate the norm of B.
_STEPS = 3
#: Rounding in one block reaches λ through at most this many products, with room for that estimate.
_AMPLIFICATION = 8


class SchurSolver:
    """Methods take `costs`, which are the θ of B and the θ of C. All are collective.

    Args:
        workspace: The run's factorisations.
        partition: The blocks.
        matrices: Two matrices on the operator's pattern, whose values it may replace.
        control: The θ of B̄.
        metric: M.
    """

    def __init__(
        self,
        workspace: Workspace,
        partition: Partition,
        matrices: Sequence[Matrix],
        control: Array,
        metric: Metric,
    ) -> None:
        self._workspace = workspace
        self._part = partition
        self._x = workspace.x
        self._matrices = matrices
        self._control = control
        self._metric = metric
        self._whole = Complement.whole(self._x)
        self._bar = self._gain(control) or 1.0

    def weak_multipliers(self, costs: tuple[Array, Array], domain: Complement, room: int) -> Array:
        """The lowest modes in `domain` that stand clear of the others, one a row."""
        request = Deflation(domain, room)
        self._workspace.deflate(self._problem(costs)[0], request)
        return np.asarray(request.domain.vectors[len(domain) :] * self._part.multipliers)

    def least(
        self, costs: tuple[Array, Array], domain: Complement, accuracy: Accuracy
    ) -> Eigenvalue:
        """The least eigenvalue. The `floor` of the accuracy is relative to the matrix's norm."""
        problem, scale = self._problem(costs)
        problem.restrict(domain)
        found = self._workspace.search(problem, accuracy)
        vector = self._part.unit(found.vector, True, domain)
        return Eigenvalue(scale * found.safe, scale * found.estimate, vector)

    def quotients(self, p: Array) -> tuple[Array, Array]:
        """For each term, pᴴB_q M⁻¹B̄ᴴp and pᴴC_q p."""
        lifted = self._metric.solve(self._constraint(self._control).adjoint(p))
        return self._part.quotients(p, lifted * ~self._part.multipliers), -self._part.quotients(
            p, p
        )

    def noise(self, theta: Array) -> float:
        """How far rounding can move an eigenvalue of Herm(B M⁻¹B̄ᴴ), with B at `theta`."""
        return self._noise(theta, self._gain(theta) * self._bar)

    def _noise(self, theta: Array, scale: float) -> float:
        noise = self._workspace.noise
        relative = abs(self._control) @ noise / self._bar + self._metric.noise
        return float(_AMPLIFICATION * (abs(theta) @ noise * self._bar + relative * scale))

    def _problem(self, costs: tuple[Array, Array]) -> tuple[Schur, float]:
        """The problem, scaled to a norm of about one; and that scale."""
        part = self._part
        theta, weights = costs
        bar = self._bar
        both = part.constraint | part.transposed
        g = part.block(theta, both)
        h = part.block(self._control, both)
        c = part.block(-weights, part.penalty)
        scale = self._gain(theta) * bar + 4 * part.size_of(c.values) or bar**2
        first = (g.values + g.adjoint) * (bar / scale / 4)
        second = (h.values + h.adjoint) / bar / 4
        plus = first + second + (c.values + c.adjoint) / scale / 2
        minus = first - second
        for matrix, values in zip(self._matrices, (plus, minus), strict=True):
            matrix.set_values(values)
        a = Combination(plus, plus, (self._noise(theta, scale) + c.noise) / scale)
        return Schur(a, minus, self._matrices, self._workspace.norms, self._metric, part), scale

    def _gain(self, theta: Array) -> float:
        """An estimate of the norm of B, between M and X."""
        matrix = self._constraint(theta)
        p = self._part.unit(None, True, self._whole)
        square = 0.0
        for _ in range(_STEPS):
            p = self._x.solver.solve(matrix @ self._metric.solve(matrix.adjoint(p)))
            square = self._x.norm(p)
            p /= square or 1.0
        return float(self._x.comm.bcast(square**0.5))

    def _constraint(self, theta: Array) -> Matrix:
        self._matrices[0].set_values(self._part.block(theta, self._part.constraint).values)
        return self._matrices[0]
