"""The task for an eigenproblem on a saddle point's blocks. It ends in one of their ledgers."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ....offline.run.point import Point
from ....offline.run.run import Run
from ....offline.run.tasks import Task
from ....support.arrays import Array
from ....truth.groups import Groups
from ....truth.solvers.orthogonal import Complement
from ....truth.workspace import Workspace
from ...ledger import Entry, Kind, Ledger
from ..block_ledgers import FIRST_PATCH
from .blocks import SaddleWork
from .partition import Partition
from .saddle_solver import SaddleSolver


@dataclass(frozen=True)
class BlockResult:
    """A safe value, with its vector's Rayleigh quotient for each coordinate.

    Attributes:
        noise: For a Schur patch, how far rounding can move a value, for each coordinate.
    """

    value: float
    quotients: Array
    noise: Array | None = None


@dataclass(frozen=True)
class _GroupCopy:
    """The sides and the signs of the unknowns, and all that is orthogonal to V, in one group."""

    groups: Groups
    multipliers: Array
    signs: Array
    domain: Complement


@dataclass(frozen=True)
class BlockTask(Task):
    """One eigenproblem, and where in the ledgers of the blocks it belongs.

    Attributes:
        theta: The entry's coordinates, which need not be those of any parameter.
        problem: Solves it with any solver, away from V where that matters.
    """

    work: SaddleWork
    part: int
    kind: Kind
    index: int
    theta: Array
    problem: Callable[[SaddleSolver, Complement], BlockResult]
    point: Point | None = None
    in_group: _GroupCopy | None = None

    def for_groups(self, groups: Groups) -> "BlockTask":
        partition = self.work.partition
        multipliers, signs = map(groups.vector, (partition.multipliers, partition.signs))
        domain = groups.copied(self.work.vectors.complement())
        return replace(self, in_group=_GroupCopy(groups, multipliers, signs, domain))

    def solve(self, workspace: Workspace) -> tuple[BlockResult, Array]:
        no_vectors = np.empty((0, len(workspace.x.scales)))
        copy = self.in_group
        if copy is None:
            return self.problem(self.work.solver, self.work.vectors.complement()), no_vectors
        partition = Partition(copy.groups.op, copy.multipliers, copy.signs, workspace.noise)
        partition.null_counts = self.work.partition.null_counts
        solver = SaddleSolver(workspace, partition)
        result = self.problem(solver, copy.domain)
        solver.destroy()
        return result, no_vectors

    def accept(self, run: Run, small: BlockResult, vectors: Array) -> Ledger | None:
        blocks = self.work.blocks
        result = run.comm.bcast(small)
        ledger = blocks.parts[self.part]
        if result.noise is not None:
            ledger.raise_noise(result.noise)
        elif self.part < FIRST_PATCH:
            ledger.raise_noise(self.work.noise)
        mu = np.zeros(run.points.shape[1]) if self.point is None else self.point.mu
        no_factor = np.zeros((len(result.quotients),) * 2)
        entry = Entry(
            self.kind,
            self.index,
            mu,
            self.theta,
            result.value,
            run.margin,
            no_factor,
            result.quotients,
        )
        blocks.add(self.part, entry, run.certificates.count)
        self.work.publish()
        return ledger if ledger in blocks.with_quotients else None
