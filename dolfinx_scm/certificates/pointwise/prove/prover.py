"""The prover of the two floors under α: the coercive patch and the pointwise floor.

Both rest on the same eigenproblems. Besides α itself, one needs a box and the other the integrands.
"""

import numpy as np

from ....integrands.integrands import MANY_TERMS
from ....offline.run.point import Goal, Point
from ....offline.run.prover import Prover
from ....offline.run.run import Run
from ....offline.run.tasks import Task, carry_out
from ....support.arrays import Array
from ....support.errors import InputError
from ....truth.fields.diagonals import least_diagonal
from ...ledger import Kind
from ...patches.prove.eigenproblems import Eigenproblems, EntryTask
from ...patches.prove.foresight import foreseen
from ..bound import Pointwise
from .reading import flat_reference, read_integrands, varies_in_space

#: With few terms a box is cheap and its LP fast, so the integrands wait for this many constraints.
_LP_CONSTRAINTS = 24
#: Beside the pointwise floor, the box is bought once it costs at most this share of the rest.
_BOX_SHARE = 0.2
_MANY_PARAMETERS = 8
_MANY_POINTS = 32


class AlphaProver(Prover):
    """Adds α at the point, where the stored vectors leave hope that it reaches the goal."""

    certificate = Pointwise

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._problems = Eigenproblems(run)

    def improve(self, goal: Goal) -> bool:
        solved = self._problems.find(Kind.COERCIVE, goal.point)
        if solved is None:
            if not self._is_hopeful(goal):
                return False
            self._add_alpha(goal)
            return True
        return self.run.ledger.entries[solved].value > self._enough(goal) and self._complete()

    def insist(self, goal: Goal) -> bool:
        """Do as `improve` does, but whatever the vectors say: for a method that has only α."""
        if self._problems.find(Kind.COERCIVE, goal.point) is not None:
            return self._complete()
        self._add_alpha(goal)
        return True

    def restore(self, vectors: Array | None) -> bool:
        """Read the integrands anew, since those of an old file may be wrong."""
        certificates = self.run.certificates
        had_them = any(isinstance(each, Pointwise) for each in certificates.with_struck())
        certificates.discard(Pointwise)
        if had_them:
            read_integrands(self.run)
        return True

    @property
    def _has_box(self) -> bool:
        return self._problems.patches.coercive.is_ready

    def _add_alpha(self, goal: Goal) -> None:
        """Solve for α at the point, unless something else pays first."""
        run = self.run
        if self._prepare():
            return
        pointwise = run.certificates.get(Pointwise)
        flat = flat_reference(run, pointwise, goal.point)
        if flat is not None:
            solve_alpha(self._problems, flat)
        elif pointwise is None and not self._has_box:
            solve_alpha(self._problems, _centre(run) or goal.point)
        else:
            task = self._problems.alpha_task(_centre(run) or goal.point)
            carry_out(run, [task], foreseen(run, goal, task, self._plan))

    def _complete(self) -> bool:
        """Where α is known and still no floor shows it, get the next thing that the floors lack."""
        if self._has_box:
            return False
        if not self._prepare():
            self._problems.solve_box()
        return True

    def _plan(self, goal: Goal) -> EntryTask | None:
        is_new = self._problems.find(Kind.COERCIVE, goal.point) is None
        return self._problems.alpha_task(goal.point) if is_new and self._is_hopeful(goal) else None

    def _enough(self, goal: Goal) -> float:
        """The α that would close a point. A Hermitian operator has β = α wherever α > 0."""
        return 0.0 if self.run.ledger.hermitian else goal.lower

    def _is_hopeful(self, goal: Goal) -> bool:
        run = self.run
        theta = goal.point.theta
        enough = self._enough(goal)
        ceiling = -np.inf
        if run.ledger.entries:
            ceiling = float(self._problems.patches.coercive.ceiling(theta))
        if run.comm.bcast(ceiling) * (1 - run.margin) <= enough:
            return False
        # The diagonal lies above α too, and shows a zero block without any eigenproblem.
        return bool(least_diagonal(run.op, run.ledger.coefficients(theta)) > enough)

    def _prepare(self) -> bool:
        """Read the integrands or solve for a box, if that is now worth its cost; false if not."""
        run = self.run
        ledger = run.ledger
        num_solved = len(ledger.positions(Kind.COERCIVE))
        is_large = ledger.num_terms >= MANY_TERMS or num_solved >= _LP_CONSTRAINTS
        if is_large and read_integrands(run):
            return True
        pointwise = run.certificates.get(Pointwise)
        if pointwise is None or self._has_box or not num_solved:
            return False
        unread = np.setdiff1d(np.flatnonzero(~pointwise.integrands.read[:-1]), ledger.skew)
        if 2 * len(unread) >= ledger.size or 2 * ledger.size <= _BOX_SHARE * num_solved:
            self._problems.solve_box()
            return True
        if pointwise.floor.is_ready:
            return False
        sides = self._problems.side_tasks(unread.tolist())
        carry_out(run, sides)
        return bool(sides)


def solve_alpha(problems: Eigenproblems, point: Point) -> None:
    """Add α at a point to the coercive patch. Other groups meanwhile work on its box."""
    sides = [] if varies_in_space(problems.run) else problems.side_tasks()
    carry_out(problems.run, [problems.alpha_task(point)], sides)


def first_alpha(run: Run, point: Point) -> list[Task]:
    """What is likely to follow a run's first eigenproblem: α, unless the diagonal rules it out."""
    if varies_in_space(run) or run.op.has_two_norms:
        return []
    if least_diagonal(run.op, run.ledger.coefficients(point.theta)) <= 0:
        return []
    return [Eigenproblems(run).alpha_task(_centre(run) or point)]


def _centre(run: Run) -> Point | None:
    """For the first constraint in many dimensions, where every point is far from all the others."""
    if run.ledger.positions(Kind.COERCIVE) or len(run.points) < _MANY_POINTS:
        return None
    low = run.points.min(axis=0)
    high = run.points.max(axis=0)
    if (low < high)[run.op.theta.used_parameters(len(low))].sum() < _MANY_PARAMETERS:
        return None
    try:
        return run.point((low + high) / 2)
    except InputError:  # θ need not be defined between the points.
        return None
