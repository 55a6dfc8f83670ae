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
_COERCIVE_SHARE = 0.05
#: A constraint must promise this gain where its floor holds the bound back.
_WORTHWHILE_GAIN = 1.15
#: A bound on K is loose if it is this many times what the stored vectors show.
_LOOSE_RATIO = 1.5
#: A floor holds the bound back while it is below this many times the goal.
_BINDING_RATIO = 1.4
#: A higher floor makes W smaller. So it is raised where it could double, up to this many goals.
_HIGH_ENOUGH_RATIO = 3.0
#: A multiplier is not weak if it leaves this many times the floor of the primal unknowns.
_NOT_WEAK_RATIO = 8.0
#: A constraint is first set this much further from the control point, so that it covers the points
#: around its own too.
_OVERSHOOT = 0.2
#: A later patch's norm is Herm K̄ plus this share of its α times X, which keeps it definite.
_SHIFT_SHARE = 0.25
#: No more patches are opened once this many have failed at their own control points.
_MOST_FAILURES = 2
#: W grows at a point while residuals cost more than this share of the tolerance.
_LOSS_SHARE = 1 / 8
#: Multipliers need little accuracy: they join W if it lacks this share of the tolerance.
_NEW_MULTIPLIER_SHARE = 0.06


class _Prospect(NamedTuple):
    """The most that a Schur patch could give at a point, with the k and the γ for that."""

    ceiling: float
    part: int
    k: float
    gamma: float


class BrezziSteps:
    """Raises the Brezzi floor, by work on whichever of its parts holds it back.

    If K is not coercive at a point, it leaves that point to the other kinds of bound.
    """

    def __init__(self, work: SaddleWork) -> None:
        self._work = work
        self._failed_controls: set[bytes] = set()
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
        if step.raise_schur(only_if_poor=True):
            return True
        if step.enrich():
            return True
        if step.raise_schur():
            return True
        if step.tighten_primal():
            return True
        return self._last_resort(step, goal)

    def _last_resort(self, step: "_Step", goal: Goal) -> bool:
        """Open a Schur patch at the point, or lower the upper bound; false if neither may help."""
        if step.is_control():
            self._failed_controls.add(goal.point.mu.tobytes())
            return False
        if len(self._failed_controls) >= _MOST_FAILURES:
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
    """What is known at one point, and the pieces of work that could raise the floor there.

    Each method that does work does one piece and returns true, or returns false if none would help.
    Every number that decides a branch is rank 0's, so that all ranks take the same one.

    Attributes:
        needed: The floor that the goal needs, with a little to spare.
        alpha: The lower bound on α of K at the point.
        is_complete: Whether all parts of the floor can be evaluated at the point.
        is_binding: Whether the multipliers' floor holds the bound back.
    """

    def __init__(self, work: SaddleWork, goal: Goal) -> None:
        self._run = work.run
        self._work = work
        self._point = goal.point
        self._tol = goal.tol
        self._solves = BlockSolves(work)
        self._broadcast = work.run.comm.bcast
        floor = work.certificate.brezzi
        self._floor = floor
        #: The point as the vertices and the slack of a polytope.
        self._polytope = (goal.point.theta[None, None], 0 * goal.point.theta[None])
        constants = floor.constants(*self._polytope)
        self.needed = goal.lower * (1 + goal.tol / 32)
        self.alpha, self._schur = self._broadcast((constants.alpha.item(), constants.schur.item()))
        self._gammas = self._broadcast(floor.gammas(*self._polytope, constants.alpha)[:, 0])
        self._floors = self._broadcast(floor.field_floors(constants)[0, 0])
        self.is_complete = floor.is_ready and self._gammas[0] < np.inf
        self.is_binding = bool(self._floors[1] < _BINDING_RATIO * self.needed)

    def raise_alpha(self) -> bool:
        """Solve for α of K at the point, or for what its floors lack, or else for a better goal."""
        point = self._point
        primal = self._floor.primal
        ceiling = self._broadcast(float(primal.patch.ceiling(point.theta)))
        solved = self._solved_alpha(1.0)
        if solved is None and ceiling * (1 - self._run.margin) > self.needed:
            self._solves.primal_alpha(point)
            return True
        if (solved or 0.0) > self.needed:  # α is high enough, so its floors lack their box.
            if self._solves.primal_box(primal.rest):
                return True
            if self._solves.primal_box(range(len(point.theta))):
                return True
        if ceiling > _COERCIVE_SHARE * self.needed:
            return self.sharpen_upper()
        return False

    def complete(self) -> bool:
        """Solve for what every point needs: the rest of K's bounds, and a patch with its box."""
        floor = self._floor
        solves = self._solves
        if solves.skew_norms():
            return True
        if solves.primal_box(floor.primal.rest):
            return True
        if self._gammas[0] == np.inf:
            return solves.primal_box(range(len(self._point.theta)))
        if not floor.patches:
            centre = Control(self._work.blocks.centre)
            solves.open_patch(self._point, centre, self._gammas[0], self._weak_below())
            return True
        for patch in floor.patches:
            if not patch.floor.is_ready:
                solves.schur_box(patch.part)
                return True
        return False

    def raise_schur(self, only_if_poor: bool = False) -> bool:
        """Add a constraint to the most promising Schur patch, if that is worth an eigenproblem."""
        best = self._best_prospect()
        point = self._point
        num_tries = len(self._solves.tries(best.part, Kind.COERCIVE, point.mu))
        if best.ceiling < self.needed or num_tries > 2:
            return False
        is_poor = self._schur < min(best.ceiling / 2, _HIGH_ENOUGH_RATIO * self.needed)
        could_gain = best.ceiling > _WORTHWHILE_GAIN * self._schur
        is_binding = self.is_binding and could_gain and not only_if_poor
        if not (is_binding or (is_poor and num_tries == 0)):
            return False
        patch = self._floor.patches[best.part - FIRST_PATCH]
        outward = point.theta - patch.scale(point.theta) * patch.control
        overshoot = _OVERSHOOT if num_tries == 0 else 0.0
        theta = point.theta + overshoot * outward * self._work.blocks.roles.constraint
        cost = patch.costs(theta, np.array(best.k), np.array(best.gamma))
        self._solves.schur_constraint(best.part, Point(point.mu, self._broadcast(cost)))
        return True

    def tighten_primal(self) -> bool:
        """Solve for γ, ν or α of K at the point, if the bound on it is loose and that matters."""
        point = self._point
        primal = self._floor.primal
        if self._floors.min() > _HIGH_ENOUGH_RATIO * self.needed:
            return False
        gamma = primal.gamma(*self._polytope).item()
        nu = primal.nu(*self._polytope).item()
        # The least and the largest Rayleigh quotient of the stored vectors.
        least = primal.patch.ceiling(point.theta)
        most = -primal.patch.ceiling(-point.theta)
        gamma, nu, least, most = self._broadcast((gamma, nu, least, most))
        is_gamma_loose = primal.patch.is_ready and gamma > _LOOSE_RATIO * most
        if is_gamma_loose and self._solved_alpha(-1.0) is None:
            self._solves.primal_alpha(Point(point.mu, -point.theta))
            return True
        # The skew part counts as ν²/α beside γ.
        if not (self.is_binding and nu**2 > (_LOOSE_RATIO - 1) * self.alpha * gamma):
            return False
        if self._could_lower_nu(nu):
            self._solves.skew_norm(point)
            return True
        if least > _WORTHWHILE_GAIN * self.alpha and self._solved_alpha(1.0) is None:
            self._solves.primal_alpha(point)
            return True
        return False

    def enrich(self) -> bool:
        """Add to W the extension of the weak multiplier that it serves worst. It costs one LU."""
        work = self._work
        space = self._floor.space
        floors = self._floors
        if (
            not space.depth
            or floors.min() < _WORTHWHILE_GAIN * self.needed
            or work.blocks.modes.is_full
        ):
            return False
        arrow = self._floor.arrow(self._point.theta, floors)
        loss, direction = self._broadcast(arrow.weakest(floors))
        if loss < self._tol * _LOSS_SHARE:
            return False
        # If A is not Hermitian, the direction has one half for trial and one for test functions.
        halves = direction.reshape(space.depth, -1).T
        is_left = bool(np.linalg.norm(halves, axis=1).argmax())
        theta = self._point.theta @ work.units
        weights = halves[int(is_left)]
        vector = work.vectors.extension(work.workspace, theta, weights, is_left)
        count = self._run.certificates.count
        grew = work.vectors.add_both(vector, count, NEW_SHARE, _NEW_MULTIPLIER_SHARE * self._tol)
        if not grew:
            grew = work.vectors.add_both(vector, count, NEW_SHARE)
        work.publish()
        return grew

    def is_control(self) -> bool:
        """Whether the point has a Schur patch of its own."""
        return any(
            control.weight and (control.theta == self._point.theta).all()
            for control in self._work.blocks.controls
        )

    def move_control(self) -> bool:
        """Open a Schur patch at the point, in the norm of its K, where it is nearly exact."""
        theta = self._point.theta
        shift = _SHIFT_SHARE * self.alpha
        can_factorise = self._work.workspace.x.solver.rtol == 0
        if not (can_factorise and theta[self._work.blocks.roles.constraint].any()):
            return False
        control = Control(theta, (1 + 4 * EPS) / (self.alpha + shift), shift)
        self._solves.open_patch(self._point, control, self.alpha + shift)
        return True

    def sharpen_upper(self) -> bool:
        """Solve for β at the point, in case it is the upper bound that keeps the gap open."""
        if Eigenproblems(self._run).find(Kind.INF_SUP, self._point) is not None:
            return False
        self._solves.inf_sup(self._point)
        return True

    def _could_lower_nu(self, nu: float) -> bool:
        """Whether the norm of K's skew part at the point may lie well below its bound `nu`."""
        blocks = self._work.blocks
        least_norm = min((entry.value for entry in blocks.primal.select(Kind.NORM)), default=0.0)
        return bool(
            nu > _WORTHWHILE_GAIN * least_norm
            and blocks.roles.skew.sum() > 1
            and not self._solves.tries(PRIMAL, Kind.NORM, self._point.mu)
        )

    def _solved_alpha(self, sign: float) -> float | None:
        """The α of ±K at the point; `None` if it has not been solved for."""
        for entry in self._solves.tries(PRIMAL, Kind.COERCIVE, self._point.mu):
            if (entry.theta == sign * self._point.theta).all():
                return entry.value
        return None

    def _best_prospect(self) -> _Prospect:
        """The Schur patch, with its k, of which further constraints could make the most."""
        theta = self._point.theta
        prospects = []
        for patch, gamma in zip(self._floor.patches, self._gammas[1:], strict=True):
            for k in patch.multiples(theta):
                ceiling = patch.floor.ceiling(patch.costs(theta, k, gamma)) / gamma
                prospects.append(_Prospect(float(ceiling), patch.part, k, gamma))
        return self._broadcast(max(prospects))

    def _weak_below(self) -> float:
        """The Schur eigenvalue at the centre below which a multiplier counts as weak.

        Any higher one leaves β to K at all typical points.
        """
        typical: Array = thinned(self._run.record.probe_theta, 64)
        alpha = self._floor.primal.alpha(typical[:, None], 0 * typical)
        gamma = self._floor.gammas(typical[:, None], 0 * typical, alpha)[0]
        in_b = self._work.blocks.roles.constraint
        centre = self._work.blocks.centre[in_b]
        changes = abs(typical[:, in_b] / np.where(centre, centre, np.nan))
        least = np.maximum(np.fmin.reduce(changes, axis=1), 0.01)
        products = np.where(alpha[:, 0] > 0, alpha[:, 0], 1.0) * gamma
        return float(self._broadcast(_NOT_WEAK_RATIO * (products / least**2).max()))
