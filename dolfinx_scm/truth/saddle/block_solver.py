"""Solves the eigenproblems on the blocks of a saddle point, through a run's workspace."""

from dataclasses import replace

import numpy as np

from ...support.arrays import Array
from ..algebra.sparse import total
from ..deflation.weak_modes import Deflation
from ..solvers.orthogonal import Complement
from ..spectra.eigenproblems import Combination, Continuity
from ..spectra.safe_side import Accuracy, Eigenvalue
from ..workspace import Workspace
from .block_problems import BlockCoercivity, LeastPositive, Schur
from .partition import Partition

#: The steps of the power method that estimate a block's norm.
_STEPS = 4
#: In a Schur problem, rounding in one block reaches λ through at most this many products.
_AMPLIFICATION = 8


class BlockSolver:
    """Methods take values of θ, and all are collective.

    Args:
        workspace: The run's factorisations.
        partition: The blocks.
    """

    def __init__(self, workspace: Workspace, partition: Partition) -> None:
        self._workspace, self._part, self._x = workspace, partition, workspace.x
        self._gram, self._random = (
            partition.op.gram_values,
            np.random.default_rng(self._x.comm.rank),
        )
        self._matrices = tuple(partition.op.pattern.matrix(self._gram) for _ in range(2))
        self._gains: dict[bytes, float] = {}

    def destroy(self) -> None:
        """Free its matrices."""
        for matrix in self._matrices:
            matrix.destroy()

    def coercivity(self, theta: Array, accuracy: Accuracy) -> Eigenvalue:
        """α of K, with a vector that is wholly primal."""
        found = self._workspace.search(self._diagonal_block(theta, False), accuracy)
        return replace(found, vector=self._unit(found.vector, False))

    def has_semidefinite_penalty(self, theta: Array) -> bool:
        """Whether an inertia count shows C ⪰ 0, but for rounding."""
        problem = self._diagonal_block(-theta, True)
        return self._workspace.count_below(problem, -problem.noise / 2) == 0

    def skew_norm(self, theta: Array, accuracy: Accuracy) -> Eigenvalue:
        """The norm of K's skew part, with `safe` above it."""
        k = self._part.block(theta, self._part.primal)
        skew = Combination((k.values - k.adjoint) / 2, (k.adjoint - k.values) / 2, k.noise)
        problem = Continuity(*self._workspace.pose(skew))
        found = self._workspace.search(problem, accuracy)
        return Eigenvalue(-found.safe, -found.estimate, self._unit(found.vector, False))

    def least_of_sign(self, sign: int, k: Array, rest: Array, accuracy: Accuracy) -> Eigenvalue:
        """The least size of an eigenvalue of one sign, with K at `k` and the rest at `rest`."""
        part, side = self._part, int(sign < 0)
        first, second = part.block(sign * k, part.primal), part.block(sign * rest, ~part.primal)
        a = Combination(
            *(x + y for x, y in zip(vars(first).values(), vars(second).values(), strict=True))
        )
        problem = LeastPositive(
            *self._workspace.pose(a), part.counts[side] - part.null_counts[side]
        )
        if not (pencil := self._workspace.pencil(problem)).factor(2 * a.noise):
            return Eigenvalue(0.0, 0.0, self._x.random_vector(self._random))
        problem.start = pencil.stage()
        return self._workspace.search(problem, accuracy)

    def weak_multipliers(self, costs: tuple[Array, Array], control: Array, room: int) -> Array:
        """The lowest modes of a Schur problem that stand clear of the others, one a row."""
        request = Deflation(Complement.whole(self._x), room)
        self._workspace.deflate(self._schur(costs, control)[0], request)
        return np.asarray(request.domain.vectors * self._part.multipliers)

    def schur(
        self, costs: tuple[Array, Array], control: Array, domain: Complement, accuracy: Accuracy
    ) -> Eigenvalue:
        """The least eigenvalue of Herm(B B̄ᴴ) + C, with B and C at the two `costs`.

        The `floor` of the accuracy is relative to the norm of that matrix.
        """
        problem, scale = self._schur(costs, control)
        problem.restrict(domain)
        found = self._workspace.search(problem, accuracy)
        vector = self._unit(found.vector, True, domain)
        return Eigenvalue(scale * found.safe, scale * found.estimate, vector)

    def lift(self, control: Array, p: Array) -> Array:
        """X⁻¹B̄ᴴp."""
        self._matrices[0].set_values(self._part.block(control, self._part.constraint).values)
        return self._x.solver.solve(self._matrices[0].adjoint(p))

    def quotients(self, test: Array, trial: Array) -> Array:
        """The product of each term with two vectors."""
        images = np.array([term @ trial for term in self._part.op.terms])
        return np.asarray(total(self._x.comm, images @ (self._part.signs * test).conj()))

    def schur_noise(self, theta: Array, control: Array) -> float:
        """How far rounding can move an eigenvalue of Herm(B B̄ᴴ), with B at `theta`."""
        noise, own, bar = self._workspace.noise, self.gain(theta), self.gain(control)
        of_x = self._workspace.rounding * self._part.op.x.size * own * bar
        return float(
            _AMPLIFICATION * (abs(theta) @ noise * bar + abs(control) @ noise * own + of_x)
        )

    def gain(self, theta: Array) -> float:
        """An estimate of ‖B‖."""
        if (key := theta.tobytes()) not in self._gains:
            matrix, p, gain = self._matrices[0], self._unit(None, True), 0.0
            matrix.set_values(self._part.block(theta, self._part.constraint).values)
            for _ in range(_STEPS):
                p = self._x.solver.solve(matrix @ self._x.solver.solve(matrix.adjoint(p)))
                p /= (gain := self._x.norm(p)) or 1.0
            self._gains[key] = self._x.comm.bcast(gain**0.5)
        return self._gains[key]

    def _schur(self, costs: tuple[Array, Array], control: Array) -> tuple[Schur, float]:
        """The problem scaled to a norm of about one, and that scale."""
        part, (theta, weights) = self._part, costs
        both = part.constraint | part.transposed
        g, h, c = (
            part.block(theta, both),
            part.block(control, both),
            part.block(-weights, part.penalty),
        )
        bar, size = self.gain(control), part.size_of(c.values)
        scale = self.gain(theta) * bar + size * 4 or bar**2
        of_x = _AMPLIFICATION * self._workspace.rounding * part.op.x.size
        noise = (
            self.schur_noise(theta, control)
            + self.schur_noise(control, control) * scale / bar**2 / 2
            + c.noise
        ) / scale
        first, second = (g.values + g.adjoint) * (bar / scale / 4), (h.values + h.adjoint) / bar / 4
        plus, minus = first + second + (c.values + c.adjoint) / scale / 2, first - second
        for matrix, values in zip(self._matrices, (plus, minus), strict=True):
            matrix.set_values(values)
        a, matrices = Combination(plus, plus, noise + of_x), (self._matrices[0], self._matrices[1])
        return Schur(a, minus, matrices, self._workspace.norms, part), scale

    def _diagonal_block(self, theta: Array, multipliers: bool) -> BlockCoercivity:
        part = self._part
        own, other = (part.penalty, part.primal) if multipliers else (part.primal, part.penalty)
        block, w = part.block(theta, own), self._unit(None, multipliers)
        # Any Rayleigh quotient lies above α, and so does this.
        quotient = float(np.real(self.quotients(w, w) @ theta))
        above = self._x.comm.bcast(max(quotient, 0.0) + abs(quotient) + 16 * block.noise)
        rest = above * other * self._gram
        a = Combination(block.values + rest, block.adjoint + rest, block.noise)
        return BlockCoercivity(*self._workspace.pose(a), part.null_counts[multipliers])

    def _unit(self, w: Array | None, multipliers: bool, domain: Complement | None = None) -> Array:
        """The unit vector along one field's part of `w`, or a random one if that has none."""
        own, domain = self._part.multipliers == multipliers, domain or Complement.whole(self._x)
        if w is None or not self._x.norm(own * domain.project(w)) > 1e-3 * self._x.norm(w):
            w = self._x.random_vector(self._random)
        w = own * domain.project(w)
        return np.asarray(w / self._x.norm(w))
