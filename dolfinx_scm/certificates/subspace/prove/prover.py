"""The strategy of the subspace bound: where deflation pays, and how V, W and the floor grow.

It pays where a few eigenvalues cross zero as μ varies, since each crossing ends every patch.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ....offline.greedy.loop import Goal
from ....offline.prover import Strategy
from ....offline.run.run import Point, Run
from ....offline.run.tasks import count_negative
from ....support.arrays import Array, thinned
from ....truth.deflation import thresholds as limit
from ....truth.deflation.weak_modes import Deflation
from ...ledger import GLOBAL, POINTWISE, Kind
from ...patches.bound import Highest
from ...patches.prove.eigenproblems import find, solve_box, solve_coercive, solve_inf_sup
from ...patches.prove.prover import improve_patch, open_patch
from ...pointwise.prove.prover import flat_reference
from ..projection import widest
from .enrichment import add_residuals, add_singular_vectors


class Resonances(Strategy):
    """Deflates the modes that resonate, and bounds the rest by the floors away from them."""

    def __init__(self) -> None:
        #: How many negative eigenvalues Herm(A) had at some points.
        self._counts: list[tuple[int, Point]] = []
        self._begun = False
        self._next_look = limit.MANY_CONTROLS
        self._point: Point | None = None
        self._width = 0
        self._has_inverted = False

    def improve(self, run: Run, goal: Goal) -> bool:
        return run.ledger.projection is not None and self._improve(run, goal)

    def begin(self, run: Run, goal: Goal) -> bool:
        if run.ledger.depth or run.op.smaller_size < limit.LEAST_SIZE:
            return False
        if find(run, Kind.INF_SUP, goal.point) is not None:
            return False
        if run.op.has_two_norms:
            return _look_at_singular_values(run, goal.point)
        return self._begin(run, goal.point, goal.lower)

    def _begin(self, run: Run, point: Point, needed: float) -> bool:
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
        is_hopeless = run.comm.bcast(alpha.ceiling(point.theta) < limit.WIDE_LEAD * needed)
        if len(run.inference.controls()) >= self._next_look and is_hopeless:
            self._next_look *= 2
            solve_inf_sup(run, point, replace(_request(run), lead=limit.WIDE_LEAD))
            return True
        return False

    def _count_changes(self, run: Run, point: Point) -> bool:
        """Count here, and at the ends of the axes once a negative eigenvalue has been seen."""
        was_definite = not any(count for count, _ in self._counts)
        if self._count(run, [point])[0] and was_definite:
            self._count(run, [*map(run.point, _extremes(run))])
        return len({count for count, _ in self._counts}) > 1

    def _count(self, run: Run, points: list[Point]) -> list[int | None]:
        counts = count_negative(run, points)
        self._counts += [(n, x) for n, x in zip(counts, points, strict=True) if n is not None]
        return counts

    def _is_nearly_definite(self, run: Run) -> bool:
        """Whether V can take all negative modes. Maxwell's gradients, for one, are too many."""
        counts = [count for count, _ in self._counts]
        room = min(widest(run.ledger.num_terms) // 2, run.op.size // 4)
        return max(counts) <= min(room, 2 * (max(counts) - min(counts)) + limit.BLOCK)

    def _improve(self, run: Run, goal: Goal) -> bool:
        """Raise the floor or enrich W, whichever holds the bound back; false if neither helps."""
        ledger = run.ledger
        subspace = run.inference.subspace
        point = goal.point
        tol = goal.tol
        assert subspace is not None
        if self._point is None or (self._point.mu != point.mu).any():
            self._point = point
            self._width = subspace.width
            self._has_inverted = False
        theta = ledger.coefficients(point.theta)
        added = subspace.width - self._width
        floor = Highest(run.inference.floors(away=True)).at(point.theta)
        floor, allowance = run.comm.bcast((floor, float(subspace.allowance(theta))))
        if tol * goal.lower < limit.ABOVE_ROUNDING * allowance:
            return False

        # The bound aims at s, half of the gap below the upper bound.
        floor = floor - allowance
        s = goal.lower * (1 - tol / 2) / (1 - tol)
        # Where coefficients vary, β itself is seldom far above the floor, and less must do.
        enough = (s + goal.lower) / 2 if run.varies_in_space else s
        is_low = (1 - tol / 4) * floor < enough or (added >= limit.PATIENCE and floor < 2 * s)
        if is_low and _raise_floor(run, point, s):
            self._width = run.span.projection.width
            return True
        if not run.span.room():
            _note_the_limit(run)
            return False
        s = min(s, (1 - tol / 4) * floor)
        if s <= 0 or added >= 3 * limit.PATIENCE:
            return False
        if s < limit.RESONANT * floor and added and not self._has_inverted:
            self._has_inverted = True
            if add_singular_vectors(run, theta, floor):
                return True
        return add_residuals(run, theta, s, floor) or (
            floor < 2 * s and _raise_floor(run, point, s)
        )


def _look_at_singular_values(run: Run, point: Point) -> bool:
    """With two norms Herm(A) has no meaning, so the only sign is a need for more control points."""
    is_due = len(run.inference.controls()).bit_count() <= 1
    if is_due:
        solve_inf_sup(run, point, replace(_request(run), lead=limit.WIDE_LEAD))
    return is_due


def _raise_floor(run: Run, point: Point, needed: float) -> bool:
    """By α away from V, as long as that has been positive; and else by natural norms."""
    alphas = [x.value for x in run.ledger.select(Kind.COERCIVE, away=True) if x.depth]
    if alphas and alphas[-1] > 0:
        if run.varies_in_space and run.read_integrands():
            return True
        flat = flat_reference(run, point, away=True)
        if flat is not None:
            solve_coercive(run, flat, _request(run))
            return True
        keys = [GLOBAL, *[POINTWISE] * (run.varies_in_space and run.ledger.integrands is not None)]
        if not any(run.inference.floor(key, True).is_ready for key in keys):
            solve_box(run)
            return True
        if find(run, Kind.COERCIVE, point, away=True) is None:
            solve_coercive(run, point, _request(run))
            return True
    request = partial(_request, run)
    return improve_patch(run, point, needed, request) or open_patch(run, point, request)


def _request(run: Run) -> Deflation:
    most = min(
        limit.SHARE_OF_W * widest(run.ledger.num_terms), limit.SHARE_OF_SPACE * run.op.smaller_size
    )
    return Deflation(run.span.complement(), min(int(most) - run.ledger.depth, run.span.room()))


def _extremes(run: Run) -> Array:
    """The training points at both ends of the axes, or of the few along which A changes most."""
    points = thinned(run.points, 4096)
    ends = np.stack([points[points.argmin(axis=0)], points[points.argmax(axis=0)]], axis=1)
    theta = run.coordinates(ends.reshape(-1, points.shape[1])).reshape(len(ends), 2, -1)
    changes = abs(theta[:, 1] - theta[:, 0]) @ abs(run.ledger.noise)
    axes = run.comm.bcast(np.argsort(-changes)[: limit.SURVEYED_AXES])
    return np.unique(np.vstack(ends[axes]), axis=0)


def _note_the_limit(run: Run) -> None:
    if not run.report.advice:
        run.report.advice = (
            f"The subspace reached its limit of {run.span.projection.width} vectors, so patches "
            "alone had to serve from there on. Split the range of parameters, or pass a larger "
            "tol or max_eigensolves."
        )
        run.budget.default_to(run.ledger.count + limit.AFTER_THE_LIMIT)
