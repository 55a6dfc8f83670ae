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
    """Methods take values of θ, and all are collective.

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
        """Free its matrices."""
        for matrix in self._matrices:
            matrix.destroy()

    def coercivity(self, theta: Array, accuracy: Accuracy) -> Eigenvalue:
        """α of K, with a vector that is wholly primal."""
        found = self._workspace.search(self._diagonal_block(theta, False), accuracy)
        return replace(found, vector=self.partition.unit(found.vector, False, self._whole))

    def has_semidefinite_penalty(self, theta: Array) -> bool:
        """Whether an inertia count shows C ⪰ 0, but for rounding."""
        problem = self._diagonal_block(-theta, True)
        return self._workspace.count_below(problem, -problem.noise / 2) == 0

    def skew_norm(self, theta: Array, accuracy: Accuracy) -> Eigenvalue:
        """The norm of K's skew part, with `safe` above it."""
        k = self.partition.block(theta, self.partition.primal)
        skew = Combination((k.values - k.adjoint) / 2, (k.adjoint - k.values) / 2, k.noise)
        problem = Continuity(*self._workspace.pose(skew))
        found = self._workspace.search(problem, accuracy)
        return Eigenvalue(
            -found.safe, -found.estimate, self.partition.unit(found.vector, False, self._whole)
        )

    def least_of_sign(self, sign: int, k: Array, rest: Array, accuracy: Accuracy) -> Eigenvalue:
        """The least size of an eigenvalue of one sign, with K at `k` and the rest at `rest`."""
        part = self.partition
        side = int(sign < 0)
        first = part.block(sign * k, part.primal)
        second = part.block(sign * rest, ~part.primal)
        a = Combination(
            *(x + y for x, y in zip(vars(first).values(), vars(second).values(), strict=True))
        )
        problem = LeastPositive(
            *self._workspace.pose(a), part.counts[side] - part.null_counts[side]
        )
        # A complex build factorises without pivoting, which can fail at so small a shift. The value
        # is then zero, which leaves the point to the patches.
        with suppress(SolverError):
            pencil = self._workspace.pencil(problem)
            if pencil.factor(2 * a.noise):
                problem.start = pencil.stage()
                return self._workspace.search(problem, accuracy)
        return Eigenvalue(0.0, 0.0, part.unit(None, sign < 0, self._whole))

    def schur(self, control: Array, weight: float, shift: float) -> SchurSolver:
        """For the Schur problems of one control. It serves until the next other eigenproblem."""
        workspace = self._workspace
        part = self.partition
        metric = Metric(self._gram, self._x.solver.solve, workspace.rounding * part.op.x.size)
        if weight:
            k = part.block(weight * control, part.primal)
            values = (k.values + k.adjoint) / 2 + self._gram * np.where(
                part.primal, weight * shift, 1
            )
            noise = k.noise + (1 + weight * shift) * metric.noise
            pencil = workspace.pencil(
                Inversion(*workspace.pose(Combination(values, values, noise)))
            )
            if not pencil.factor(0.0):
                raise SolverError("the primal block, which is coercive, could not be factorised")
            metric = Metric(values, pencil.stage().apply, noise)
        return SchurSolver(workspace, part, self._matrices, control, metric)

    def _diagonal_block(self, theta: Array, multipliers: bool) -> BlockCoercivity:
        part = self.partition
        own, other = (part.penalty, part.primal) if multipliers else (part.primal, part.penalty)
        block = part.block(theta, own)
        w = part.unit(None, multipliers, self._whole)
        # Any Rayleigh quotient lies above α, and so does this.
        quotient = float(np.real(part.quotients(w, w) @ theta))
        above = self._x.comm.bcast(max(quotient, 0.0) + abs(quotient) + 16 * block.noise)
        rest = above * other * self._gram
        a = Combination(block.values + rest, block.adjoint + rest, block.noise)
        return BlockCoercivity(*self._workspace.pose(a), part.null_counts[multipliers])
