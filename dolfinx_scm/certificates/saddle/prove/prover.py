"""The prover of a saddle point. It finds the blocks, and then asks for each of the two floors."""

from dataclasses import replace

import numpy as np

from ....offline.run.point import Goal
from ....offline.run.prover import Prover
from ....offline.run.run import Run
from ....support.arrays import Array
from ...patches.bound import control_positions
from ..bound import SaddlePoint
from ..brezzi import BrezziFloor
from ..min_theta import MinThetaFloor
from .blocks import SaddleWork, find_blocks
from .brezzi import BrezziSteps
from .min_theta import MinThetaSteps


class SaddleProver(Prover):
    """Tries the Brezzi floor, which needs a coercive K, and then the min-theta floor."""

    certificate = SaddlePoint

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._has_looked = False
        self._work: SaddleWork | None = None
        self._steps: dict[str, BrezziSteps | MinThetaSteps] = {}

    def improve(self, goal: Goal) -> bool:
        run = self.run
        # The blocks are sought once the operator has been regular somewhere.
        if not self._has_looked and (
            run.ledger.depth or control_positions(run.certificates, run.ledger)
        ):
            self._adopt(find_blocks(run, self._centre(), self.resources))
        if self._work is None:
            return False
        goal = self._in_one_norm(self._work.certificate, goal)
        in_use = (
            steps for name, steps in self._steps.items() if name not in run.certificates.struck
        )
        return any(steps.improve(goal) for steps in in_use)

    def mesh_vectors(self) -> Array:
        assert self._work is not None
        vectors = self._work.vectors.vectors
        # With two norms, a checkpoint's row has a place for a test function too.
        return np.hstack([vectors, 0 * vectors]) if self.run.op.has_two_norms else vectors

    def restore(self, vectors: Array | None) -> bool:
        saved = self.run.certificates.get(SaddlePoint)
        if saved is None or vectors is None:
            return True
        work = find_blocks(self.run, saved.blocks.centre, self.resources)
        if work is None or not work.take_up(saved.blocks, vectors[:, : len(self.run.op.diagonal)]):
            return False
        self._adopt(work)
        return True

    def _adopt(self, work: SaddleWork | None) -> None:
        self._has_looked = True
        self._work = work
        if work is not None:
            self.run.certificates.add(work.certificate)
            self._steps = {
                BrezziFloor.name: BrezziSteps(work),
                MinThetaFloor.name: MinThetaSteps(work),
            }

    def _centre(self) -> Array:
        """The mean of the typical coordinates, which is exact in those that do not vary."""
        typical = self.run.record.probe_theta
        centre = np.where(np.ptp(typical, axis=0), typical.mean(axis=0), typical[0])
        return np.asarray(self.run.comm.bcast(centre))

    def _in_one_norm(self, certificate: SaddlePoint, goal: Goal) -> Goal:
        """The goal for the floors in the norm X alone, at which those in both norms meet theirs."""
        if certificate.blocks.norm_ratios is None:
            return goal
        theta = goal.point.theta[None]
        scale = np.sqrt(certificate.blocks.norm_ratios[:, 1].max())
        in_both = certificate.best().at(theta)[0]
        if in_both > 0:
            floors = certificate.brezzi, certificate.min_theta
            scale = max(floor.at(theta)[0] for floor in floors if floor.is_ready) / in_both
        return replace(goal, lower=goal.lower * self.run.comm.bcast(float(scale)))
