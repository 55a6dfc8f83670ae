"""The strategy of the Brezzi floor: bounds on K, Schur patches, and W for the weak multipliers."""

from typing import NamedTuple

import numpy as np

from ...online.saddle.structure import FIRST_PATCH, PRIMAL
from ...online.solved_eigenproblems import BREZZI, Kind
from ...support.arrays import Array, thinned
from ..greedy.loop import Goal
from ..run.eigensolves import find
from ..run.run import Point, Run
from ..run.saddle import SaddleWork
from .block_solves import NEW_SHARE, BlockSolves
from .strategy import Strategy

#: K counts as coercive while its α could reach this share of the goal. The goal comes from an upper
#: bound, which may still be far too high.
_COERCIVE = 0.05
#: A constraint must promise this gain where its floor holds the bound back.
_GAIN = 1.15
#: A floor holds the bound back while it is below this many times the goal.
_BINDING = 1.4
#: A higher floor makes W smaller. So it is raised where it could double, up to this many goals.
_AMPLE = 8.0
#: A constraint is first set this much further from the control point, so that it covers the points
#: around its own too.
_OVERSHOOT = 0.2
#: A Schur patch is too far away where it could give only this share of its control point's value.
_FAR = 0.25
#: W grows at a point while residuals cost more than this share of the tolerance.
_LOSS = 1 / 8
#: Multipliers need little accuracy: they join W if it lacks this share of the tolerance.
_NEW_MULTIPLIER = 0.06


class _Prospect(NamedTuple):
    """The most that a Schur patch could give at a point, with the k that could give it."""

    ceiling: float
    part: int
    k: float


class BrezziBlocks(Strategy):
    """Raises whichever part holds the bound back, and leaves to others a K that is not coercive."""

    def improve(self, run: Run, goal: Goal) -> bool:
        if (work := run.saddle_work()) is None or BREZZI in run.ledger.struck_floors:
            return False
        step = _Step(run, work, goal)
        if step.alpha < step.needed:
            return step.raise_alpha()
        return (
            step.complete()
            or step.raise_schur()
            or step.lower_gamma()
            or step.enrich()
            or step.move_control()
            or step.sharpen_upper()
        )


class _Step:
    """What is known at one point. Each method does one piece of work, or returns false."""

    def __init__(self, run: Run, work: SaddleWork, goal: Goal) -> None:
        self._run, self._work, self._point, self._tol = run, work, goal.point, goal.tol
        self._solves, self._share = BlockSolves(run, work), run.comm.bcast
        floor = run.inference.brezzi
        self._floor, self._at = floor, (goal.point.theta[None, None], 0 * goal.point.theta[None])
        known = floor.constants(*self._at)
        self.needed = goal.lower * (1 + goal.tol / 32)
        self.alpha, self._gamma, self._schur = self._share([x.item() for x in known[:3]])
        self._floors = self._share(floor.field_floors(known)[0, 0])

    def raise_alpha(self) -> bool:
        """α of K at the point, or what its floors lack, or else a better goal."""
        point, primal = self._point, self._floor.primal
        ceiling = self._share(float(primal.patch.ceiling(point.theta)))
        solved = self._tried(1.0)
        if solved is None and ceiling * (1 - self._run.margin) > self.needed:
            self._solves.primal_alpha(point)
            return True
        if (solved or 0.0) > self.needed:
            box = self._solves.primal_box
            if box(primal.rest) or box(range(len(point.theta))):
                return True
        return ceiling > _COERCIVE * self.needed and self.sharpen_upper()

    def complete(self) -> bool:
        """The parts that every point needs: the rest of K's bounds, and a patch with its box."""
        floor, solves = self._floor, self._solves
        if solves.skew_norms() or solves.primal_box(floor.primal.rest):
            return True
        if not floor.patches:
            solves.open_patch(
                Point(self._point.mu, self._work.known.centre), self._gamma, self._ample_schur()
            )
            return True
        for patch in floor.patches:
            if not patch.floor.is_ready:
                solves.schur_box(patch.part)
                return True
        return False

    def raise_schur(self) -> bool:
        """A constraint for the most promising patch, if it is worth an eigenproblem."""
        best, point = self._prospect(), self._point
        is_poor = self._schur < min(best.ceiling / 2, _AMPLE * self.needed)
        is_binding = self._is_binding() and best.ceiling > _GAIN * self._schur
        tries = len(self._solves.tries(best.part, Kind.COERCIVE, point.mu))
        if best.ceiling < self.needed or not (is_binding or (is_poor and not tries)) or tries > 2:
            return False
        patch = self._floor.patches[best.part - FIRST_PATCH]
        outward = point.theta - patch.scale(point.theta) * patch.control
        theta = (
            point.theta + (tries == 0) * _OVERSHOOT * outward * self._work.known.roles.constraint
        )
        cost = patch.costs(theta, np.array(best.k), np.array(self._gamma))
        self._solves.schur_constraint(best.part, Point(point.mu, self._share(cost)))
        return True

    def lower_gamma(self) -> bool:
        """γ of K at the point, where the integrands do not give it and its box gives too much."""
        primal, theta = self._floor.primal, self._point.theta
        seen = -primal.patch.ceiling(-theta)
        is_loose = self._share(primal.patch.is_ready and primal.gamma(*self._at)[0] > 1.5 * seen)
        if not is_loose or self._floors[1] > _AMPLE * self.needed or self._tried(-1.0) is not None:
            return False
        self._solves.primal_alpha(Point(self._point.mu, -theta))
        return True

    def enrich(self) -> bool:
        """Add to W the extension of the weak multiplier that it serves worst. It costs one LU."""
        work, space, floors = self._work, self._floor.space, self._floors
        if not space.depth or floors.min() < self.needed or work.known.modes.is_full:
            return False
        loss, direction = self._share(self._floor.arrow(self._point.theta, floors).weakest())
        if loss < self._tol * _LOSS:
            return False
        right, left = direction[: space.depth], direction[space.depth :]
        is_left = self._share(np.linalg.norm(left) > np.linalg.norm(right))
        theta = self._point.theta @ work.units
        vector = work.vectors.extension(
            self._run.workspace, theta, left if is_left else right, is_left
        )
        count, shares = self._run.ledger.count, (NEW_SHARE, _NEW_MULTIPLIER * self._tol)
        grew = any(work.vectors.add_both(vector, count, *x) for x in (shares, shares[:1]))
        work.known.modes = work.vectors.modes
        return grew

    def move_control(self) -> bool:
        """A Schur patch of the point's own, if it lies too far from the others."""
        theta, best = self._point.theta, self._prospect()
        patch = self._floor.patches[best.part - FIRST_PATCH]
        own = patch.scale(theta) ** 2 * patch.ledger.entries[0].value
        is_far = self._share(best.ceiling * self._gamma < _FAR * own)
        is_new = all((x.control != theta).any() for x in self._floor.patches)
        if not (
            self._is_binding()
            and is_far
            and is_new
            and theta[self._work.known.roles.constraint].any()
        ):
            return False
        self._solves.open_patch(self._point, self._gamma, 0.0)
        return True

    def sharpen_upper(self) -> bool:
        """β itself at the point, in case it is the upper bound that keeps the gap open."""
        if find(self._run, Kind.INF_SUP, self._point) is not None:
            return False
        self._solves.inf_sup(self._point)
        return True

    def _is_binding(self) -> bool:
        return bool(self._floors[1] < _BINDING * self.needed)

    def _tried(self, sign: float) -> float | None:
        """The α of ±K that has been solved for at the point."""
        entries = self._solves.tries(PRIMAL, Kind.COERCIVE, self._point.mu)
        return next((x.value for x in entries if (x.theta == sign * self._point.theta).all()), None)

    def _prospect(self) -> _Prospect:
        theta, gamma = self._point.theta, np.array(self._gamma)
        prospects = [
            _Prospect(
                float(patch.floor.ceiling(patch.costs(theta, k, gamma)) / gamma), patch.part, k
            )
            for patch in self._floor.patches
            for k in patch.multiples(theta)
        ]
        return self._share(max(prospects))

    def _ample_schur(self) -> float:
        """A Schur eigenvalue at the centre that leaves β to K at all typical points."""
        typical: Array = thinned(self._run.record.probe_theta, 64)
        known = self._floor.constants(typical[:, None], 0 * typical)
        own = self._work.known.roles.constraint
        changes = abs(typical[:, own] / np.where(c := self._work.known.centre[own], c, np.nan))
        least = np.maximum(np.fmin.reduce(changes, axis=1), 0.01)
        products = np.where(known.alpha[:, 0] > 0, known.alpha[:, 0] * known.gamma, np.inf)
        return float(self._share(_AMPLE * (products / least**2).max()))
