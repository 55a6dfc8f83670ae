"""Carries out eigenproblems, in turn or side by side, and enters their results into the ledger."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ...certificates.ledger import Entry, Kind
from ...support.arrays import Array, padded
from ...truth.deflation.thresholds import BLOCK
from ...truth.deflation.weak_modes import Deflation
from ...truth.spectra.safe_side import Eigenvalue
from ...truth.workspace import Workspace
from .run import Point, Run

#: A group does about this much between two meetings. More balances the load better, but a run that
#: is killed loses it.
_ROUND = 4
_COST_OF_A_MODE = 0.2


@dataclass(frozen=True)
class Task:
    """One eigenproblem, and where in the ledger it belongs.

    Attributes:
        solve: Solves it in any workspace. The `safe` of its result is the entry's value.
        away: The vectors V to solve away from, which may grow by it.
    """

    kind: Kind
    index: int
    point: Point | None
    solve: Callable[[Workspace, Deflation | None], Eigenvalue]
    away: Deflation | None = None

    @property
    def cost(self) -> float:
        """Its time, in units of a plain eigenproblem. Each weak mode to be found adds some."""
        return 1.0 + (self.away.negative + BLOCK) * _COST_OF_A_MODE if self.away else 1.0


@dataclass(frozen=True)
class _Summary:
    """What does not have the mesh's size: the safe value, and `Workspace.describe`'s arrays."""

    value: float
    factor: Array
    rayleigh: Array


def carry_out(run: Run, tasks: Sequence[Task], spare: Sequence[Task] = ()) -> None:
    """Solve all `tasks`, and as many `spare` ones as groups would otherwise wait for. Collective.

    At most one of them may be away from V.
    """
    waiting = list(tasks)
    while waiting:
        workspace = run.next_solve()
        most = _ROUND * run.num_groups if run.num_groups > 1 else 1
        now = waiting[:most]
        waiting = waiting[most:]
        if not waiting:
            idle = run.num_groups * max(x.cost for x in now) - sum(x.cost for x in now)
            now += spare[: max(int(idle), 0)]
        now = now[: run.budget.allowed(len(now))]
        if len(now) == 1:
            workspace.check_norms()
            results = [_solved(now[0], now[0].away, workspace)]
        else:
            groups = run.groups()
            aways = [x.away and replace(x.away, domain=groups.copied(x.away.domain)) for x in now]
            jobs = [partial(_solved, *pair) for pair in zip(now, aways, strict=True)]
            results = groups.each(jobs, [task.cost for task in now])
        for task, (summary, vectors) in zip(now, results, strict=True):
            _enter(run, task, summary, vectors)


def count_negative(run: Run, points: Sequence[Point]) -> list[int | None]:
    """`Workspace.count_negative` at some points, side by side if there are groups. Collective."""

    def count(point: Point, workspace: Workspace) -> tuple[int | None, Array]:
        nothing = np.empty((0, len(workspace.x.scales)))
        return workspace.count_negative(run.ledger.coefficients(point.theta)), nothing

    jobs = [partial(count, point) for point in points]
    if run.num_groups == 1:
        return [job(run.workspace)[0] for job in jobs]
    return [found for found, _ in run.groups().each(jobs, [1.0] * len(jobs))]


def _solved(task: Task, away: Deflation | None, workspace: Workspace) -> tuple[_Summary, Array]:
    """The summary; and away from V, the vectors that V has gained followed by the eigenvector."""
    before = len(away.domain) if away else 0
    found = task.solve(workspace, away)
    vectors = found.vector[None][:0]
    if away and len(away.domain):
        found = replace(found, vector=away.domain.project(found.vector))
        vectors = np.vstack([away.domain.vectors[before:], found.vector])
    return _Summary(found.safe, *workspace.describe(found.vector)), vectors


def _enter(run: Run, task: Task, summary: _Summary, vectors: Array) -> None:
    """Let V grow, and record the result in real coordinates."""
    ledger = run.ledger
    depth = 0
    if len(vectors):
        gained = vectors[:-1]
        others = vectors[-1:]
        depth = ledger.depth + len(gained)
        # Where coefficients vary, the eigenvector sits where they are least, and is of no use to W.
        room = 0 if run.varies_in_space else run.span.room(len(gained))
        run.span.take(gained, others[:room], len(ledger.entries) + 1)
    units = ledger.coefficients(np.eye(ledger.size)).T
    rows = max(len(summary.factor), ledger.size)
    images = padded(summary.factor, (rows, ledger.num_terms)) @ units
    factor = np.linalg.qr(np.vstack([images.real, images.imag]), mode="r")
    point = task.point or Point(np.zeros(run.points.shape[1]), np.zeros(ledger.size))
    where = task.kind, task.index, point.mu, point.theta
    quotients = (summary.rayleigh @ units).real
    run.enter(Entry(*where, summary.value, run.margin, factor, quotients, depth, point.is_made_up))
