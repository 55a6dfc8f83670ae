"""The eigenproblems on the whole operator. Each ends as an entry of the run's ledger."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TypeAlias

import numpy as np

from ....offline.run.ending import require_regular
from ....offline.run.point import Point
from ....offline.run.run import Run
from ....offline.run.tasks import Task, carry_out
from ....support.arrays import Array, padded
from ....truth.deflation.weak_modes import Deflation
from ....truth.spectra.safe_side import Accuracy, Eigenvalue
from ....truth.workspace import Workspace
from ...ledger import GLOBAL, Entry, Kind, Ledger
from ...vector_bounds import upper_at
from ..bound import Patches

#: After this many values of β, the run checks that one of them was positive.
_SINGULAR_TRIES = 32


@dataclass(frozen=True)
class Summary:
    """A result without its vector: the safe value, and the arrays of `Workspace.describe`."""

    value: float
    factor: Array
    rayleigh: Array


@dataclass(frozen=True)
class EntryTask(Task):
    """One eigenproblem, and where in the run's ledger it belongs.

    Attributes:
        problem: Solves it in any workspace. The `safe` of its result is the entry's value.
    """

    kind: Kind
    index: int
    problem: Callable[..., Eigenvalue]
    point: Point | None = None

    def solve(self, workspace: Workspace) -> tuple[Summary, Array]:
        found = self.problem(workspace)
        return Summary(found.safe, *workspace.describe(found.vector)), found.vector[None][:0]

    def accept(self, run: Run, small: Summary, vectors: Array) -> Ledger:
        run.ledger.add(self.entry(run, small))
        return run.ledger

    def entry(self, run: Run, summary: Summary, depth: int = 0) -> Entry:
        """The result in real coordinates, as rank 0 has it."""
        ledger = run.ledger
        units = ledger.coefficients(np.eye(ledger.size)).T
        rows = max(len(summary.factor), ledger.size)
        images = padded(summary.factor, (rows, ledger.num_terms)) @ units
        point = self.point or Point(np.zeros(run.points.shape[1]), np.zeros(ledger.size))
        entry = Entry(
            self.kind,
            self.index,
            point.mu,
            point.theta,
            summary.value,
            run.margin,
            factor=np.linalg.qr(np.vstack([images.real, images.imag]), mode="r"),
            rayleigh=(summary.rayleigh @ units).real,
            depth=depth,
            is_made_up=point.is_made_up,
        )
        return run.comm.bcast(entry)


#: Finds work for the groups of ranks that a task would leave idle.
Spare: TypeAlias = Callable[[EntryTask], Sequence[Task]]


class Eigenproblems:
    """Poses the eigenproblems of a run's patches, and looks up those that are solved. Collective.

    A subclass can pose those at a point on a smaller space, by overriding `patches`, `at_point` and
    `ceiling`.
    """

    def __init__(self, run: Run) -> None:
        self.run = run

    @property
    def patches(self) -> Patches:
        """The patches that these eigenproblems serve."""
        patches = self.run.certificates.get(Patches)
        assert patches is not None
        return patches

    def at_point(
        self, kind: Kind, index: int, problem: Callable[..., Eigenvalue], point: Point
    ) -> EntryTask:
        """The task for an eigenproblem at a point."""
        return EntryTask(kind, index, problem, point)

    def ceiling(self, control: int, point: Point) -> float:
        """The most that the patch of a control point could give at a point."""
        return float(self.patches.natural(control).ceiling(point.theta))

    def find(self, kind: Kind, point: Point, control: int = GLOBAL) -> int | None:
        """Where the ledger already has this eigenproblem, accurately enough."""
        ledger = self.patches.ledger
        for position in reversed(ledger.positions(kind, control)):
            entry = ledger.entries[position]
            if (entry.mu == point.mu).all() and self.run.serves(entry) and not entry.is_made_up:
                return position
        return None

    def solve_norms(self) -> None:
        """Find the terms' norms that are still missing: the box of the natural-norm patches."""
        run = self.run
        accuracy = Accuracy(run.margin)
        tasks = [
            EntryTask(Kind.NORM, term, partial(Workspace.continuity, theta=unit, accuracy=accuracy))
            for term, unit in enumerate(np.eye(run.ledger.num_terms))
            if not run.ledger.positions(Kind.NORM, term)
        ]
        carry_out(run, tasks)

    def solve_box(self, indices: Iterable[int] | None = None) -> None:
        """Find the sides that the coercive box still lacks, in some coordinates or in all."""
        carry_out(self.run, self.side_tasks(indices))

    def side_tasks(self, indices: Iterable[int] | None = None) -> list[Task]:
        """The eigenproblems for those sides."""
        ledger = self.run.ledger
        units = ledger.coefficients(np.eye(ledger.size))
        accuracy = box_accuracy(self.run)
        sides = missing_sides(ledger, range(ledger.size) if indices is None else indices)
        return [
            EntryTask(kind, index, partial(_side, units[index], sign, accuracy))
            for kind, index, sign in sides
        ]

    def alpha_task(self, point: Point) -> EntryTask:
        """α at a point, for the coercive patch."""
        theta = self.run.ledger.coefficients(point.theta)
        problem = partial(Workspace.coercivity, theta=theta, accuracy=Accuracy(self.run.margin))
        return self.at_point(Kind.COERCIVE, GLOBAL, problem, point)

    def inf_sup_task(self, point: Point) -> EntryTask:
        """β at a point."""
        theta = self.run.ledger.coefficients(point.theta)
        problem = partial(Workspace.inf_sup, theta=theta, accuracy=Accuracy(self.run.margin))
        return self.at_point(Kind.INF_SUP, GLOBAL, problem, point)

    def solve_inf_sup(self, point: Point, spare: Spare = lambda _: ()) -> int:
        """Find β at a point, and return the position of its entry."""
        ledger = self.run.ledger
        position = len(ledger.entries)
        task = self.inf_sup_task(point)
        carry_out(self.run, [task], spare(task))
        if len(ledger.positions(Kind.INF_SUP)) == _SINGULAR_TRIES:
            require_regular(self.run)
        return position

    def natural_task(self, control: int, point: Point) -> EntryTask:
        """The ratio β̄ at a point, for the patch of a control point."""
        run = self.run
        ledger = run.ledger
        beta = ledger.entries[control].value
        theta = ledger.coefficients(point.theta)
        control_theta = ledger.coefficients(ledger.entries[control].theta)
        # β̄ may be zero where β is not, so the margin has a floor in terms of β.
        upper = upper_at(run.certificates, point.theta)
        accuracy = Accuracy(run.margin, floor=run.comm.bcast(0.1 * upper / beta))
        norms = ledger.values(Kind.NORM, ledger.terms)
        assert norms is not None
        least = -2 * float(abs(point.theta) @ norms)

        def problem(workspace: Workspace, away: Deflation | None = None) -> Eigenvalue:
            found = workspace.natural(theta, control_theta, beta, accuracy, away)
            # Where nothing better can be proved, the box's own bound stands in.
            return replace(found, safe=max(beta * found.safe, least))

        return self.at_point(Kind.NATURAL, control, problem, point)


def missing_sides(ledger: Ledger, indices: Iterable[int]) -> list[tuple[Kind, int, float]]:
    """The sides that a ledger's box lacks, each with the sign of the term whose α gives it."""
    return [
        (kind, int(index), sign)
        for index in indices
        for kind, sign in ((Kind.BOX_LOW, 1.0), (Kind.BOX_HIGH, -1.0))
        if not ledger.positions(kind, index) and index not in ledger.skew
    ]


def box_accuracy(run: Run) -> Accuracy:
    """A proof finds the zero of a semidefinite term exactly; a residual must be driven there."""
    return Accuracy(run.margin, spread=1.0 if run.workspace.proof == "inertia" else 0.02)


def _side(theta: Array, sign: float, accuracy: Accuracy, workspace: Workspace) -> Eigenvalue:
    found = workspace.coercivity(sign * theta, accuracy)
    return replace(found, safe=sign * found.safe)
