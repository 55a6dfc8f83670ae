"""The step of `certify`: decides where deflation pays, and builds the subspace there.

It pays where a few eigenvalues cross zero as μ varies, since each crossing ends every patch.
"""

from dataclasses import replace

import numpy as np

from ..online.floors.highest import Highest
from ..online.ledger import GLOBAL, Kind
from ..online.projection import widest
from ..support.arrays import Array, thinned
from ..truth.modes import BLOCK, Deflation
from .enrichment import add_residuals, add_singular_vectors
from .patches import Choice, choose, choose_coercive, choose_natural
from .run import Point, Run
from .solves import find, solve_coercive, solve_inf_sup

#: With fewer unknowns, a block of modes leaves no rest to speak of.
_LEAST_SIZE = 24
_SURVEYED_AXES = 3
#: Without a count that changes, singular values are looked at after so many control points, and
#: after each doubling. They must then stand much clearer.
_MANY_CONTROLS, _WIDE_LEAD = 8, 0.3
#: The vectors that one point may add to W before its floor is raised instead.
_PATIENCE = 24
#: A point whose β is below this share of the floor lies near a resonance.
_RESONANT = 0.1
#: The eigenproblems that patches alone get by default once W is full.
_AFTER_THE_LIMIT = 200


class Deflator:
    """The step for one run. What it keeps besides the ledger only saves work."""

    def __init__(self) -> None:
        #: How many negative eigenvalues Herm(A) had at some points.
        self._counts: list[tuple[int, Point]] = []
        self._begun, self._next_look = False, _MANY_CONTROLS
        self._point: Point | None = None
        self._width, self._has_inverted = 0, False

    def __call__(self, run: Run, point: Point, goal: float) -> bool:
        if run.ledger.projection is not None and self._improve(run, point, goal):
            return True
        if (choice := choose(run, point, goal)) is None:
            return False
        # The bound projects AW onto W, which takes one norm.
        may_begin = not (run.ledger.depth or run.op.has_two_norms) and run.op.size >= _LEAST_SIZE
        if not (may_begin and choice.kind == Kind.INF_SUP and self._begin(run, point, goal)):
            choice.solve()
        return True

    def _begin(self, run: Run, point: Point, goal: float) -> bool:
        """Solve a first eigenproblem that deflates, if there is a sign of resonances."""
        alpha = run.inference.floor(GLOBAL)
        known = alpha.is_ready and alpha.at(point.theta[None])[0] > 0
        if run.comm.bcast(known):
            return False
        if not self._begun and self._count_changes(run, point):
            self._begun = True
            most, where = max(self._counts, key=lambda pair: pair[0])
            if self._is_nearly_definite(run):
                solve_coercive(run, where, replace(_request(run), negative=most))
            else:
                solve_inf_sup(run, point, _request(run))
            return True
        is_hopeless = run.comm.bcast(alpha.ceiling(point.theta) < _WIDE_LEAD * goal)
        if len(run.inference.controls()) >= self._next_look and is_hopeless:
            self._next_look *= 2
            solve_inf_sup(run, point, replace(_request(run), lead=_WIDE_LEAD))
            return True
        return False

    def _count_changes(self, run: Run, point: Point) -> bool:
        """Count here, and at the ends of the axes once a negative eigenvalue has been seen."""
        was_definite = not any(count for count, _ in self._counts)
        if self._count(run, point) and was_definite:
            for mu in _extremes(run):
                self._count(run, run.point(mu))
        return len({count for count, _ in self._counts}) > 1

    def _count(self, run: Run, point: Point) -> int | None:
        count = run.workspace.count_negative(run.ledger.coefficients(point.theta))
        if count is not None:
            self._counts.append((count, point))
        return count

    def _is_nearly_definite(self, run: Run) -> bool:
        """Whether V can take all negative modes. Maxwell's gradients, for one, are too many."""
        counts = [count for count, _ in self._counts]
        room = min(widest(run.ledger.num_terms) // 2, run.op.size // 4)
        return max(counts) <= min(room, 2 * (max(counts) - min(counts)) + BLOCK)

    def _improve(self, run: Run, point: Point, goal: float) -> bool:
        """Raise the floor or enrich W, whichever holds the bound back; false if neither helps."""
        ledger, subspace, tol = run.ledger, run.inference.subspace, run.tol
        assert subspace is not None and tol is not None
        if self._point is None or (self._point.mu != point.mu).any():
            self._point, self._width, self._has_inverted = point, subspace.width, False
        theta, added = ledger.coefficients(point.theta), subspace.width - self._width
        floor = Highest(run.inference.floors(away=True)).at(point.theta)
        floor, allowance = run.comm.bcast((floor, float(subspace.allowance(theta))))
        if tol * goal < 8 * allowance:
            return False

        floor, s = floor - allowance, goal * (1 - tol / 2) / (1 - tol)
        is_low = (1 - tol / 4) * floor < s or (added >= _PATIENCE and floor < 2 * s)
        if is_low and self._raise_floor(run, point, s):
            self._width = run.span.projection.width
            return True
        if not run.span.room():
            _note_the_limit(run)
            return False
        if (s := min(s, (1 - tol / 4) * floor)) <= 0 or added >= 3 * _PATIENCE:
            return False
        if s < _RESONANT * floor and added and not self._has_inverted:
            self._has_inverted = True
            if add_singular_vectors(run, theta):
                return True
        return add_residuals(run, theta, s, floor) or (
            floor < 2 * s and self._raise_floor(run, point, s)
        )

    def _raise_floor(self, run: Run, point: Point, goal: float) -> bool:
        """By α away from V, as long as that has been positive; and else by natural norms."""
        alphas = [x.value for x in run.ledger.select(Kind.COERCIVE, away=True) if x.depth]
        lacks_box = not run.inference.floor(GLOBAL, True).is_ready
        is_new = find(run, Kind.COERCIVE, point, away=True) is None
        choice: Choice | None
        if alphas and alphas[-1] > 0 and (lacks_box or is_new):
            choice = choose_coercive(run, point, lacks_box)
        elif (choice := choose_natural(run, point, goal, away=True)) is None:
            return False
        if choice.is_at_a_point:
            choice.solve(_request(run))
        else:
            choice.solve()
        return True


def _request(run: Run) -> Deflation:
    # V leaves at least a third of W, and half of the space, to the rest.
    most = min(2 * widest(run.ledger.num_terms) // 3, run.op.size // 2) - run.ledger.depth
    return Deflation(run.span.complement(), min(most, run.span.room()))


def _extremes(run: Run) -> Array:
    """The training points at both ends of the axes, or of the few along which A changes most."""
    points = thinned(run.points, 4096)
    ends = np.stack([points[points.argmin(axis=0)], points[points.argmax(axis=0)]], axis=1)
    theta = run.coordinates(ends.reshape(-1, points.shape[1])).reshape(len(ends), 2, -1)
    changes = abs(theta[:, 1] - theta[:, 0]) @ abs(run.ledger.noise)
    axes = run.comm.bcast(np.argsort(-changes)[:_SURVEYED_AXES])
    return np.unique(np.vstack(ends[axes]), axis=0)


def _note_the_limit(run: Run) -> None:
    if not run.advice:
        run.advice = (
            f"The subspace reached its limit of {run.span.projection.width} vectors, so patches "
            "alone had to serve from there on. Split the range of parameters, or pass a larger "
            "tol or max_eigensolves."
        )
        run.budget = run.budget or len(run.ledger.entries) + _AFTER_THE_LIMIT
