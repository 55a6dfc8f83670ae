"""How the min-theta floor is raised, for saddle points in which only K changes."""

import numpy as np

from ....offline.run.point import Goal, Point
from ...ledger import Kind
from ...patches.coercive import coercive_box
from ..block_ledgers import NEGATIVE, POSITIVE
from ..references import References, unread
from .block_solves import BlockSolves
from .blocks import SaddleWork

#: A term counts as semidefinite if its box reaches no further than this share to the other side.
_SEMIDEFINITE = 1e-3


class MinThetaSteps:
    """Adds a reference for the sign whose eigenvalues hold the bound back."""

    def __init__(self, work: SaddleWork) -> None:
        self._work = work
        self._applies: bool | None = None

    def improve(self, goal: Goal) -> bool:
        """Solve one reference for a goal; false if none would help."""
        work = self._work
        run = work.run
        solves = BlockSolves(work)
        floor = work.certificate.min_theta
        point = goal.point
        if self._applies is None:
            self._applies = _has_fixed_constraint(work) and _is_semidefinite(work, solves)
        if not self._applies:
            return False
        vertices = point.theta[None, None]
        slack = 0 * point.theta[None]
        ratio_to_itself = References(work.blocks, point.theta[None]).ratios(vertices, slack)[0]
        if not run.comm.bcast(ratio_to_itself.item() > 0.5):
            return False  # K cannot be compared even with itself.
        if (point.theta * work.blocks.centre)[unread(work.blocks)].min(initial=0.0) < 0:
            return False  # A semidefinite term has changed its sign.
        needed = goal.lower * (1 + goal.tol / 32)
        for part in (POSITIVE, NEGATIVE):
            if run.comm.bcast(floor.side(part, vertices, slack).item() < needed):
                tried = solves.tries(part, Kind.INF_SUP, point.mu)
                if any((entry.theta == point.theta).all() for entry in tried):
                    return False
                along = None if tried else run.comm.bcast(_along_the_centre(work, part, goal))
                solves.reference(part, along or point)
                return True
        return False


def _has_fixed_constraint(work: SaddleWork) -> bool:
    """Whether A is Hermitian, and B and C ⪰ 0 are the same at all typical points."""
    run = work.run
    roles = work.blocks.roles
    centre = work.blocks.centre
    changes = (run.record.probe_theta != centre).any(axis=0)
    if run.comm.bcast(roles.skew.any() or changes[roles.constraint | roles.penalty].any()):
        return False
    return not roles.penalty.any() or work.solver.has_semidefinite_penalty(centre @ work.units)


def _is_semidefinite(work: SaddleWork, solves: BlockSolves) -> bool:
    """Whether each term of K without integrands is semidefinite. It solves for their box."""
    for index in unread(work.blocks).tolist():
        solves.primal_box([index])
        box = coercive_box(work.blocks.primal, [index])
        sides = np.ravel(box or ()) * work.blocks.centre[index]
        if sides.min() < -_SEMIDEFINITE * sides.max():
            return False
    return True


def _along_the_centre(work: SaddleWork, part: int, goal: Goal) -> Point | None:
    """The nearest multiple of the typical K, if as a reference that could reach the goal.

    It serves far more points than the point's own K does.
    """
    blocks = work.blocks
    theta = goal.point.theta
    least, most = References(blocks, blocks.centre[None]).ratios(theta, 0 * theta)
    multiple = (most if part == NEGATIVE else least).item()
    if not 0 < multiple < np.inf:
        return None
    references, values = blocks.parts[part].constraints(Kind.INF_SUP)
    solved_multiples = references @ blocks.centre / (blocks.centre @ blocks.centre)
    is_along = np.isclose(references, np.outer(solved_multiples, blocks.centre), 1e-9, 0.0).all(
        axis=1
    )
    # The floor itself, read backwards, limits what the eigenvalue there can be.
    growth = np.maximum(
        (multiple / solved_multiples[is_along]) ** (1 if part == POSITIVE else -1), 1.0
    )
    is_hopeful = (growth * values[is_along]).min(initial=np.inf) > goal.lower * (1 + goal.tol / 8)
    return Point(goal.point.mu, multiple * blocks.centre) if is_hopeful else None
