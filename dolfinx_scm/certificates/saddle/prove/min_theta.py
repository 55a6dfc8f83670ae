"""The strategy of the min-theta floor, for saddle points in which only K changes."""

import numpy as np

from ....offline.greedy.loop import Goal
from ....offline.prover import Strategy
from ....offline.run.run import Point, Run
from ...ledger import MIN_THETA, Kind
from ...patches.coercive import coercive_box
from ..min_theta import MinThetaFloor
from ..references import References, unread
from ..structure import NEGATIVE, POSITIVE
from .block_solves import BlockSolves
from .blocks import SaddleWork

#: A term counts as semidefinite if its box reaches no further than this share to the other side.
_SEMIDEFINITE = 1e-3


class MinTheta(Strategy):
    """Adds a reference for the sign whose eigenvalues hold the bound back."""

    def __init__(self) -> None:
        self._applies: bool | None = None

    def improve(self, run: Run, goal: Goal) -> bool:
        work = run.saddle_work()
        if work is None or MIN_THETA in run.ledger.struck_floors:
            return False
        solves = BlockSolves(run, work)
        floor = run.inference.floor(MIN_THETA)
        point = goal.point
        assert isinstance(floor, MinThetaFloor)
        if self._applies is None:
            self._applies = _has_fixed_constraint(run, work) and _is_semidefinite(run, work, solves)
        at = point.theta[None, None], 0 * point.theta[None]
        if not self._applies:
            return False
        if not run.comm.bcast(References(work.known, at[0][0]).ratios(*at)[0].item() > 0.5):
            return False  # K cannot be compared even with itself.
        if (point.theta * work.known.centre)[unread(work.known)].min(initial=0.0) < 0:
            return False  # A semidefinite term has changed its sign.
        for part in (POSITIVE, NEGATIVE):
            if run.comm.bcast(floor.side(part, *at).item() < goal.lower * (1 + goal.tol / 32)):
                tried = solves.tries(part, Kind.INF_SUP, point.mu)
                if any((entry.theta == point.theta).all() for entry in tried):
                    return False
                along = None if tried else run.comm.bcast(_along_the_centre(work, part, goal))
                solves.reference(part, along or point)
                return True
        return False


def _has_fixed_constraint(run: Run, work: SaddleWork) -> bool:
    """Whether A is Hermitian, and B and C ⪰ 0 are the same at all typical points."""
    roles = work.known.roles
    centre = work.known.centre
    changes = (run.record.probe_theta != centre).any(axis=0)
    if run.comm.bcast(roles.skew.any() or changes[roles.constraint | roles.penalty].any()):
        return False
    return not roles.penalty.any() or work.solver.has_semidefinite_penalty(centre @ work.units)


def _is_semidefinite(run: Run, work: SaddleWork, solves: BlockSolves) -> bool:
    """Whether each term that the integrands do not show is so. That takes its box."""
    for index in unread(work.known).tolist():
        solves.primal_box([index])
        sides = np.ravel(coercive_box(work.known.primal, [index]) or ()) * work.known.centre[index]
        if sides.min() < -_SEMIDEFINITE * sides.max():
            return False
    return True


def _along_the_centre(work: SaddleWork, part: int, goal: Goal) -> Point | None:
    """The nearest multiple of the typical K, if as a reference that could reach the goal.

    It serves far more points than the point's own K does.
    """
    known = work.known
    theta = goal.point.theta
    ratios = References(known, known.centre[None]).ratios(theta, 0 * theta)
    multiple = ratios[part == NEGATIVE].item()
    if not 0 < multiple < np.inf:
        return None
    references, values = known.parts[part].constraints(Kind.INF_SUP)
    theirs = references @ known.centre / (known.centre @ known.centre)
    alike = np.isclose(references, np.outer(theirs, known.centre), 1e-9, 0.0).all(axis=1)
    # The floor itself, read backwards, limits what the eigenvalue there can be.
    growth = np.maximum((multiple / theirs[alike]) ** (1 if part == POSITIVE else -1), 1.0)
    is_hopeful = (growth * values[alike]).min(initial=np.inf) > goal.lower * (1 + goal.tol / 8)
    return Point(goal.point.mu, multiple * known.centre) if is_hopeful else None
