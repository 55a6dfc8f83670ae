"""The prover of the subspace bound: where deflation pays, and how V, W and the floor grow.

It pays where a few eigenvalues cross zero as μ varies, since each crossing ends every patch.
"""

from ....offline.run.point import Goal, Point
from ....offline.run.prover import Prover
from ....offline.run.run import Run
from ....support.arrays import Array, is_power_of_two
from ...ledger import Kind
from ...patches.prove.eigenproblems import Eigenproblems
from ...patches.prove.prover import improve_patch, open_patch
from ...pointwise.prove.prover import solve_alpha
from ...pointwise.prove.reading import flat_reference, read_integrands, varies_in_space
from ..bound import WeakModes
from ..subspace import Subspace
from . import thresholds as limit
from .deflating import DeflatingEigenproblems, Growth
from .enrichment import residual_columns, singular_columns
from .negative_counts import NegativeCounts


class WeakModesProver(Prover):
    """Deflates the modes that resonate, and bounds the rest by the floors away from them."""

    certificate = WeakModes

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._growth = Growth(run)
        self._negative_counts = NegativeCounts(run)
        self._has_seen_change = False
        self._next_look = limit.MANY_CONTROLS
        #: The point at hand, the width of W when its floor last rose, and what it has been given.
        self._point: Point | None = None
        self._width = 0
        self._has_inverted = False

    def improve(self, goal: Goal) -> bool:
        weak_modes = self.run.certificates.get(WeakModes)
        return weak_modes is not None and self._improve(weak_modes.subspace, goal)

    def begin(self, goal: Goal) -> bool:
        run = self.run
        if run.ledger.depth or run.op.smaller_size < limit.LEAST_SIZE:
            return False
        plain = Eigenproblems(run)
        if plain.find(Kind.INF_SUP, goal.point) is not None:
            return False
        num_controls = len(plain.patches.controls())
        if run.op.has_two_norms:
            # Herm(A) has no meaning, so the only sign is a need for more control points. Several
            # fields get one plain control point first, which shows whether their blocks serve.
            is_due = is_power_of_two(num_controls) if num_controls else run.op.num_fields == 1
            return is_due and self._look_at_singular_values(goal.point)

        coercive = plain.patches.coercive
        if run.comm.bcast(coercive.is_ready and coercive.at(goal.point.theta[None])[0] > 0):
            return False
        if not self._has_seen_change and self._negative_counts.shows_change(goal.point):
            self._has_seen_change = True
            self._deflate_first(goal.point)
            return True
        ceiling = coercive.ceiling(goal.point.theta)
        is_hopeless = run.comm.bcast(ceiling < limit.WIDE_LEAD * goal.lower)
        if num_controls < self._next_look or not is_hopeless:
            return False
        self._next_look *= 2
        return self._look_at_singular_values(goal.point)

    def mesh_vectors(self) -> Array:
        return self._growth.span.vectors()

    def restore(self, vectors: Array | None) -> bool:
        saved = self.run.certificates.get(WeakModes)
        if saved is None or vectors is None:
            return True
        fits = self._growth.span.restore(vectors, saved.projection)
        if fits:
            self._growth.publish()
        return fits

    def _deflate_first(self, point: Point) -> None:
        """Deflate the negative modes of Herm(A) if they are few, and else the weakest of A."""
        if self._negative_counts.is_nearly_definite():
            count, where = self._negative_counts.most_negative()
            solve_alpha(DeflatingEigenproblems(self._growth, negative=count), where)
        else:
            DeflatingEigenproblems(self._growth).solve_inf_sup(point)

    def _look_at_singular_values(self, point: Point) -> bool:
        """Solve for β, and deflate only modes that stand well clear of the rest."""
        DeflatingEigenproblems(self._growth, lead=limit.WIDE_LEAD).solve_inf_sup(point)
        return True

    def _improve(self, subspace: Subspace, goal: Goal) -> bool:
        """Raise the floor or enrich W, whichever holds the bound back; false if neither helps."""
        run = self.run
        growth = self._growth
        point = goal.point
        tol = goal.tol
        if self._point is None or (self._point.mu != point.mu).any():
            self._point = point
            self._width = subspace.width
            self._has_inverted = False
        num_added = subspace.width - self._width
        theta = run.ledger.coefficients(point.theta)
        floor = growth.away.best().at_one(point.theta)
        floor, allowance = run.comm.bcast((floor, float(subspace.allowance(theta))))
        if tol * goal.lower < limit.ABOVE_ROUNDING * allowance:
            return False

        floor -= allowance
        aim = goal.lower * (1 - tol / 2) / (1 - tol)  # Half of the gap below the upper bound.
        # Where coefficients vary, β itself is seldom far above the floor, and less must do.
        enough = (aim + goal.lower) / 2 if varies_in_space(run) else aim
        is_stuck = num_added >= limit.PATIENCE and floor < 2 * aim
        if ((1 - tol / 4) * floor < enough or is_stuck) and self._raise_floor(point, aim):
            self._width = growth.span.projection.width
            return True
        if not growth.span.room():
            self._note_the_limit()
            return False

        aim = min(aim, (1 - tol / 4) * floor)
        if aim <= 0 or num_added >= 3 * limit.PATIENCE:
            return False
        if aim < limit.RESONANT * floor and num_added and not self._has_inverted:
            self._has_inverted = True
            if growth.enrich(singular_columns(run, growth.span, subspace, theta, floor)):
                return True
        if growth.enrich(residual_columns(run, subspace, theta, aim, floor)):
            return True
        return floor < 2 * aim and self._raise_floor(point, aim)

    def _raise_floor(self, point: Point, needed: float) -> bool:
        """By α away from V, as long as that has been positive; and else by natural norms."""
        problems = DeflatingEigenproblems(self._growth)
        alphas = [entry for entry in problems.patches.ledger.select(Kind.COERCIVE) if entry.depth]
        if alphas and alphas[-1].value > 0 and self._raise_alpha(problems, point):
            return True
        return improve_patch(problems, point, needed) or open_patch(problems, point)

    def _raise_alpha(self, problems: Eigenproblems, point: Point) -> bool:
        """Get the next thing that the floors under α lack at a point; false if they lack none."""
        run = self.run
        varies = varies_in_space(run)
        if varies and read_integrands(run):
            return True
        pointwise = self._growth.away.pointwise
        flat = flat_reference(run, pointwise, point, least_depth=1, mass=limit.DEEPER)
        has_pointwise = varies and pointwise is not None and pointwise.floor.is_ready
        if flat is not None:
            solve_alpha(problems, flat)
        elif not (has_pointwise or problems.patches.coercive.is_ready):
            problems.solve_box()
        elif problems.find(Kind.COERCIVE, point) is None:
            solve_alpha(problems, point)
        else:
            return False
        return True

    def _note_the_limit(self) -> None:
        run = self.run
        if not run.report.advice:
            run.report.advice = (
                f"The subspace reached its limit of {self._growth.span.projection.width} vectors, "
                "so patches alone had to serve from there on. Split the range of parameters, or "
                "pass a larger tol or max_eigensolves."
            )
            run.budget.default_to(run.certificates.count + limit.AFTER_THE_LIMIT)
