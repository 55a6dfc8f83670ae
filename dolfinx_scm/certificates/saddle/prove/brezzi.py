"""How the Brezzi floor is raised: bounds on K, Schur patches, and W for the weak multipliers."""

from typing import NamedTuple

import numpy as np

from ....offline.run.point import Goal, Point
from ....support.arrays import EPS, Array, thinned
from ...ledger import Kind
from ...patches.prove.eigenproblems import Eigenproblems
from ..block_ledgers import FIRST_PATCH, PRIMAL, Control
from .block_solves import NEW_SHARE, BlockSolves
from .blocks import SaddleWork

#: K counts as coercive while its α could reach this share of the goal. The goal comes from an upper
#: bound, which may still be far too high.
_COERCIVE = 0.05
#: A constraint must promise this gain where its floor holds the bound back.
_GAIN = 1.15
#: A bound on K is loose if it is this many times what the stored vectors show.
_LOOSE = 1.5
#: A floor holds the bound back while it is below this many times the goal.
_BINDING = 1.4
#: A higher floor makes W smaller. So it is raised where it could double, up to this many goals.
_AMPLE = 3.0
#: A multiplier is not weak if it leaves this many times the floor of the primal unknowns.
_SPARE = 8.0
#: A constraint is first set this much further from the control point, so that it covers the points
#: around its own too.
_OVERSHOOT = 0.2
#: A later patch's norm is Herm K̄ plus this share of its α times X, which keeps it definite.
_SHIFT = 0.25
#: No more patches are opened once this many have failed at their own control points.
_FAILURES = 2
#: W grows at a point while residuals cost more than this share of the tolerance.
_LOSS = 1 / 8
#: Multipliers need little accuracy: they join W if it lacks this share of the tolerance.
_NEW_MULTIPLIER = 0.06


class _Prospect(NamedTuple):
    """The most that a Schur patch could give at a point, with the k and the γ for that."""

    ceiling: float
    part: int
    k: float
    gamma: float


class BrezziSteps:
    """Raises whichever part holds the bound back, and leaves to others a K that is not coercive."""

    def __init__(self, work: SaddleWork) -> None:
        self._work = work
        self._failures: set[bytes] = set()
        self._has_sharpened = False

    def improve(self, goal: Goal) -> bool:
        """Do one piece of work for a goal; false if none would help."""
        step = _Step(self._work, goal)
        if step.alpha < step.needed:
            return step.raise_alpha()
        if step.complete():
            return True
        if not step.is_complete:
            return False
        # A vector for W costs far less than an eigenproblem, but a poor floor would need many.
        if step.raise_schur(True) or step.enrich() or step.raise_schur() or step.tighten_primal():
            return True
        if step.is_control():
            self._failures.add(goal.point.mu.tobytes())
            return False
        if len(self._failures) >= _FAILURES:
            return False
        if not step.is_binding:
            return step.sharpen_upper()
        # Either bound may be at fault. The upper one is far cheaper to mend, so it gets one try.
        if not self._has_sharpened and step.sharpen_upper():
            self._has_sharpened = True
            return True
        self._has_sharpened = False
        return step.move_control()


class _Step:
    """What is known at one point. Each method does one piece of work, or returns false."""

    def __init__(self, work: SaddleWork, goal: Goal) -> None:
        self._run = work.run
        self._work = work
        self._point = goal.point
        self._tol = goal.tol
        self._solves = BlockSolves(work)
        self._share = work.run.comm.bcast
        floor = work.certificate.brezzi
        self._floor = floor
        self._at = (goal.point.theta[None, None], 0 * goal.point.theta[None])
        constants = floor.constants(*self._at)
        self.needed = goal.lower * (1 + goal.tol / 32)
        self.alpha, self._schur = self._share((constants.alpha.item(), constants.schur.item()))
        self._gammas = self._share(floor.gammas(*self._at, constants.alpha)[:, 0])
        self._floors = self._share(floor.field_floors(constants)[0, 0])
        self.is_complete = floor.is_ready and self._gammas[0] < np.inf
        self.is_binding = bool(self._floors[1] < _BINDING * self.needed)

    def raise_alpha(self) -> bool:
        """α of K at the point, or what its floors lack, or else a better goal."""
        point = self._point
        primal = self._floor.primal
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
        floor = self._floor
        solves = self._solves
        if solves.skew_norms() or solves.primal_box(floor.primal.rest):
            return True
        if self._gammas[0] == np.inf:
            return solves.primal_box(range(len(self._point.theta)))
        if not floor.patches:
            centre = Control(self._work.blocks.centre)
            solves.open_patch(self._point, centre, self._gammas[0], self._ample_schur())
            return True
        for patch in floor.patches:
            if not patch.floor.is_ready:
                solves.schur_box(patch.part)
                return True
        return False

    def raise_schur(self, only_if_poor: bool = False) -> bool:
        """A constraint for the most promising patch, if it is worth an eigenproblem."""
        best = self._prospect()
        point = self._point
        is_poor = self._schur < min(best.ceiling / 2, _AMPLE * self.needed)
        is_binding = self.is_binding and not only_if_poor and best.ceiling > _GAIN * self._schur
        tries = len(self._solves.tries(best.part, Kind.COERCIVE, point.mu))
        if best.ceiling < self.needed or not (is_binding or (is_poor and not tries)) or tries > 2:
            return False
        patch = self._floor.patches[best.part - FIRST_PATCH]
        outward = point.theta - patch.scale(point.theta) * patch.control
        theta = (
            point.theta + (tries == 0) * _OVERSHOOT * outward * self._work.blocks.roles.constraint
        )
        cost = patch.costs(theta, np.array(best.k), np.array(best.gamma))
        self._solves.schur_constraint(best.part, Point(point.mu, self._share(cost)))
        return True

    def tighten_primal(self) -> bool:
        """γ, ν or α of K at the point, where the bound on it is loose and that matters."""
        point = self._point
        primal = self._floor.primal
        solves = self._solves
        if self._floors.min() > _AMPLE * self.needed:
            return False
        gamma = primal.gamma(*self._at).item()
        nu = primal.nu(*self._at).item()
        least = primal.patch.ceiling(point.theta)
        most = -primal.patch.ceiling(-point.theta)
        gamma, nu, least, most = self._share((gamma, nu, least, most))
        if primal.patch.is_ready and gamma > _LOOSE * most and self._tried(-1.0) is None:
            solves.primal_alpha(Point(point.mu, -point.theta))
            return True
        # The skew part counts as ν²/α beside γ.
        if not (self.is_binding and nu**2 > (_LOOSE - 1) * self.alpha * gamma):
            return False
        least_norm = min(
            (entry.value for entry in self._work.blocks.primal.select(Kind.NORM)), default=0.0
        )
        if (
            nu > _GAIN * least_norm
            and self._work.blocks.roles.skew.sum() > 1
            and not solves.tries(PRIMAL, Kind.NORM, point.mu)
        ):
            solves.skew_norm(point)
        elif least > _GAIN * self.alpha and self._tried(1.0) is None:
            solves.primal_alpha(point)
        else:
            return False
        return True

    def enrich(self) -> bool:
        """Add to W the extension of the weak multiplier that it serves worst. It costs one LU."""
        work = self._work
        space = self._floor.space
        floors = self._floors
        if not space.depth or floors.min() < _GAIN * self.needed or work.blocks.modes.is_full:
            return False
        arrow = self._floor.arrow(self._point.theta, floors)
        loss, direction = self._share(arrow.weakest(floors))
        if loss < self._tol * _LOSS:
            return False
        halves = direction.reshape(space.depth, -1).T  # Those for trial and for test functions.
        is_left = bool(np.linalg.norm(halves, axis=1).argmax())
        theta = self._point.theta @ work.units
        weights = halves[int(is_left)]
        vector = work.vectors.extension(work.workspace, theta, weights, is_left)
        count = self._run.certificates.count
        shares = (NEW_SHARE, _NEW_MULTIPLIER * self._tol)
        grew = any(work.vectors.add_both(vector, count, *x) for x in (shares, shares[:1]))
        work.publish()
        return grew

    def is_control(self) -> bool:
        """Whether the point has a Schur patch of its own."""
        return any(
            x.weight and (x.theta == self._point.theta).all() for x in self._work.blocks.controls
        )

    def move_control(self) -> bool:
        """Give it one, in the norm of its own K. There the floor is nearly exact."""
        theta = self._point.theta
        shift = _SHIFT * self.alpha
        can_factorise = self._work.workspace.x.solver.rtol == 0
        if not (can_factorise and theta[self._work.blocks.roles.constraint].any()):
            return False
        control = Control(theta, (1 + 4 * EPS) / (self.alpha + shift), shift)
        self._solves.open_patch(self._point, control, self.alpha + shift)
        return True

    def sharpen_upper(self) -> bool:
        """β itself at the point, in case it is the upper bound that keeps the gap open."""
        if Eigenproblems(self._run).find(Kind.INF_SUP, self._point) is not None:
            return False
        self._solves.inf_sup(self._point)
        return True

    def _tried(self, sign: float) -> float | None:
        """The α of ±K that has been solved for at the point."""
        entries = self._solves.tries(PRIMAL, Kind.COERCIVE, self._point.mu)
        return next((x.value for x in entries if (x.theta == sign * self._point.theta).all()), None)

    def _prospect(self) -> _Prospect:
        theta = self._point.theta
        prospects = []
        for patch, gamma in zip(self._floor.patches, self._gammas[1:], strict=True):
            for k in patch.multiples(theta):
                ceiling = patch.floor.ceiling(patch.costs(theta, k, gamma)) / gamma
                prospects.append(_Prospect(float(ceiling), patch.part, k, gamma))
        return self._share(max(prospects))

    def _ample_schur(self) -> float:
        """A Schur eigenvalue at the centre that leaves β to K at all typical points."""
        typical: Array = thinned(self._run.record.probe_theta, 64)
        alpha = self._floor.primal.alpha(typical[:, None], 0 * typical)
        gamma = self._floor.gammas(typical[:, None], 0 * typical, alpha)[0]
        in_b = self._work.blocks.roles.constraint
        centre = self._work.blocks.centre[in_b]
        changes = abs(typical[:, in_b] / np.where(centre, centre, np.nan))
        least = np.maximum(np.fmin.reduce(changes, axis=1), 0.01)
        products = np.where(alpha[:, 0] > 0, alpha[:, 0], 1.0) * gamma
        return float(self._share(_SPARE * (products / least**2).max()))
