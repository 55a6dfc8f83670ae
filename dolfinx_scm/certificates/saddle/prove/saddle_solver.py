"""Solves the eigenproblems on the blocks of a saddle point, through a run's workspace."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ....support.arrays import Array
from ....support.errors import SolverError
from ....truth.solvers.orthogonal import Complement
from ....truth.spectra.eigenproblems import Combination, Continuity
from ....truth.spectra.safe_side import Accuracy, Eigenvalue
from ....truth.workspace import Workspace
from .block_problems import BlockCoercivity, Inversion, LeastPositive, Metric
from .partition import Partition
from .schur_solver import SchurSolver


class SaddleSolver:
    """Solves the eigenproblems on K and on C, and makes the solvers for Schur patches.

    Methods take values of θ, and all are collective.

    Args:
        workspace: The run's factorisations.
        partition: The blocks.
    """

    def __init__(self, workspace: Workspace, partition: Partition) -> None:
        self._workspace = workspace
        self.partition = partition
        self._x = workspace.x
        self._gram = partition.op.gram_values
        self._matrices = tuple(partition.op.pattern.matrix(self._gram) for _ in range(2))
        self._whole = Complement.whole(self._x)

    def destroy(self) -> None:
        """Free the two matrices that the Schur solvers work in."""
        for matrix in self._matrices:
            matrix.destroy()

    def coercivity(self, theta: Array, accuracy: Accuracy) -> Eigenvalue:
        """α of K, with a vector that is wholly primal."""
        problem = self._diagonal_block(theta, multipliers=False)
        eigenvalue = self._workspace.search(problem, accuracy)
        return replace(
            eigenvalue, vector=self.partition.unit(eigenvalue.vector, False, self._whole)
        )

    def has_semidefinite_penalty(self, theta: Array) -> bool:
        """Whether an inertia count shows C ⪰ 0, but for rounding."""
        problem = self._diagonal_block(-theta, multipliers=True)
        return self._workspace.count_below(problem, -problem.noise / 2) == 0

    def skew_norm(self, theta: Array, accuracy: Accuracy) -> Eigenvalue:
        """The norm of K's skew part, with `safe` above it."""
        k = self.partition.block(theta, self.partition.primal)
        skew = Combination((k.values - k.adjoint) / 2, (k.adjoint - k.values) / 2, k.noise)
        problem = Continuity(*self._workspace.pose(skew))
        eigenvalue = self._workspace.search(problem, accuracy)
        vector = self.partition.unit(eigenvalue.vector, False, self._whole)
        return Eigenvalue(-eigenvalue.safe, -eigenvalue.estimate, vector)

    def least_of_sign(self, sign: int, k: Array, rest: Array, accuracy: Accuracy) -> Eigenvalue:
        """The least size of an eigenvalue of one sign, with K at `k` and the rest at `rest`."""
        partition = self.partition
        side = int(sign < 0)
        primal = partition.block(sign * k, partition.primal)
        others = partition.block(sign * rest, ~partition.primal)
        a = Combination(
            primal.values + others.values,
            primal.adjoint + others.adjoint,
            primal.noise + others.noise,
        )
        num_of_sign = partition.counts[side] - partition.null_counts[side]
        problem = LeastPositive(*self._workspace.pose(a), num_of_sign)
        # A complex build factorises without pivoting, which can fail at so small a shift. The value
        # is then zero, which leaves the point to the patches.
        with suppress(SolverError):
            pencil = self._workspace.pencil(problem)
            if pencil.factor(2 * a.noise):
                problem.start = pencil.stage()
                return self._workspace.search(problem, accuracy)
        return Eigenvalue(0.0, 0.0, partition.unit(None, sign < 0, self._whole))

    def schur(self, control: Array, weight: float, shift: float) -> SchurSolver:
        """The solver for one control's Schur problems. It serves until the next other eigenproblem.

        The arguments are those of a `Control`, with values of θ in place of coordinates.
        """
        workspace = self._workspace
        noise_of_x = workspace.rounding * self.partition.op.x.size
        if weight:
            metric = self._metric_of_k(control, weight, shift, noise_of_x)
        else:
            metric = Metric(self._gram, self._x.solver.solve, noise_of_x)
        return SchurSolver(workspace, self.partition, self._matrices, control, metric)

    def _metric_of_k(self, theta: Array, weight: float, shift: float, noise_of_x: float) -> Metric:
        """Factorise the norm `weight` (Herm K + `shift` X), which is X on the multipliers."""
        primal = self.partition.primal
        k = self.partition.block(weight * theta, primal)
        values = (k.values + k.adjoint) / 2 + self._gram * np.where(primal, weight * shift, 1)
        noise = k.noise + (1 + weight * shift) * noise_of_x
        problem = Inversion(*self._workspace.pose(Combination(values, values, noise)))
        pencil = self._workspace.pencil(problem)
        if not pencil.factor(0.0):
            raise SolverError("the primal block, which is coercive, could not be factorised")
        return Metric(values, pencil.stage().apply, noise)

    def _diagonal_block(self, theta: Array, multipliers: bool) -> BlockCoercivity:
        """The eigenproblem for α of one diagonal block: that of the `multipliers`, or else K."""
        partition = self.partition
        mask = partition.penalty if multipliers else partition.primal
        other_mask = partition.primal if multipliers else partition.penalty
        block = partition.block(theta, mask)
        w = partition.unit(None, multipliers, self._whole)
        # Any Rayleigh quotient lies above α, and so does this.
        quotient = float(np.real(partition.quotients(w, w) @ theta))
        above = self._x.comm.bcast(max(quotient, 0.0) + abs(quotient) + 16 * block.noise)
        rest = above * other_mask * self._gram
        a = Combination(block.values + rest, block.adjoint + rest, block.noise)
        return BlockCoercivity(*self._workspace.pose(a), partition.null_counts[multipliers])
