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
_POWER_STEPS = 3
#: Rounding in one block reaches λ through at most this many products, with room for that estimate.
_AMPLIFICATION = 8


class SchurSolver:
    """Solves for the least eigenvalues of Herm(B M⁻¹B̄ᴴ) + C, for one control B̄ and one norm M.

    Methods take `costs`, which are the θ of B and the θ of C. All are collective.

    Args:
        workspace: The run's factorisations.
        partition: The blocks.
        matrices: Two matrices on the operator's pattern, whose values it may replace.
        control: The θ of B̄.
        metric: The norm M of the primal unknowns.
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
        self._partition = partition
        self._x = workspace.x
        self._matrices = matrices
        self._control = control
        self._metric = metric
        self._whole = Complement.whole(self._x)
        self._norm_of_b_bar = self._estimated_norm(control) or 1.0

    def weak_multipliers(self, costs: tuple[Array, Array], domain: Complement, room: int) -> Array:
        """The lowest modes in `domain` that stand clear of the others, one a row."""
        request = Deflation(domain, room)
        self._workspace.deflate(self._problem(costs)[0], request)
        return np.asarray(request.domain.vectors[len(domain) :] * self._partition.multipliers)

    def least(
        self, costs: tuple[Array, Array], domain: Complement, accuracy: Accuracy
    ) -> Eigenvalue:
        """The least eigenvalue. The `floor` of the accuracy is relative to the matrix's norm."""
        problem, scale = self._problem(costs)
        problem.restrict(domain)
        eigenvalue = self._workspace.search(problem, accuracy)
        vector = self._partition.unit(eigenvalue.vector, True, domain)
        return Eigenvalue(scale * eigenvalue.safe, scale * eigenvalue.estimate, vector)

    def quotients(self, p: Array) -> tuple[Array, Array]:
        """For each term, pᴴB_q M⁻¹B̄ᴴp and pᴴC_q p."""
        lifted = self._metric.solve(self._constraint(self._control).adjoint(p))
        of_constraint = self._partition.quotients(p, lifted * ~self._partition.multipliers)
        of_penalty = -self._partition.quotients(p, p)
        return of_constraint, of_penalty

    def noise(self, theta: Array) -> float:
        """How far rounding can move an eigenvalue of Herm(B M⁻¹B̄ᴴ), with B at `theta`."""
        return self._noise(theta, self._estimated_norm(theta) * self._norm_of_b_bar)

    def _noise(self, theta: Array, scale: float) -> float:
        """The `noise` at `theta`, for a matrix whose norm is about `scale`."""
        noise = self._workspace.noise
        relative = abs(self._control) @ noise / self._norm_of_b_bar + self._metric.noise
        return float(_AMPLIFICATION * (abs(theta) @ noise * self._norm_of_b_bar + relative * scale))

    def _problem(self, costs: tuple[Array, Array]) -> tuple[Schur, float]:
        """The eigenproblem for these costs, scaled to a norm of about one; and that scale."""
        partition = self._partition
        theta, theta_of_c = costs
        norm_of_b_bar = self._norm_of_b_bar
        off_diagonal = partition.constraint | partition.transposed
        b = partition.block(theta, off_diagonal)
        b_bar = partition.block(self._control, off_diagonal)
        c = partition.block(-theta_of_c, partition.penalty)
        scale = self._estimated_norm(theta) * norm_of_b_bar + 4 * partition.size_of(c.values)
        if not scale:
            scale = norm_of_b_bar**2
        half_of_b = (b.values + b.adjoint) * (norm_of_b_bar / scale / 4)
        half_of_b_bar = (b_bar.values + b_bar.adjoint) / norm_of_b_bar / 4
        plus = half_of_b + half_of_b_bar + (c.values + c.adjoint) / scale / 2
        minus = half_of_b - half_of_b_bar
        for matrix, values in zip(self._matrices, (plus, minus), strict=True):
            matrix.set_values(values)
        a = Combination(plus, plus, (self._noise(theta, scale) + c.noise) / scale)
        return Schur(
            a, minus, self._matrices, self._workspace.norms, self._metric, partition
        ), scale

    def _estimated_norm(self, theta: Array) -> float:
        """An estimate of the norm of B, between M and X."""
        matrix = self._constraint(theta)
        p = self._partition.unit(None, True, self._whole)
        square = 0.0
        for _ in range(_POWER_STEPS):
            p = self._x.solver.solve(matrix @ self._metric.solve(matrix.adjoint(p)))
            square = self._x.norm(p)
            p /= square or 1.0
        return float(self._x.comm.bcast(square**0.5))

    def _constraint(self, theta: Array) -> Matrix:
        """B at these values of θ. It overwrites the first of the two matrices."""
        self._matrices[0].set_values(
            self._partition.block(theta, self._partition.constraint).values
        )
        return self._matrices[0]
