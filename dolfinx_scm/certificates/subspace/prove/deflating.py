"""Eigenproblems away from the weak modes V, which may grow by each of them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ....offline.run.point import Point
from ....offline.run.run import Run
from ....support.arrays import Array
from ....truth.deflation.thresholds import BLOCK
from ....truth.deflation.weak_modes import Deflation
from ....truth.groups import Groups
from ....truth.spectra.safe_side import Eigenvalue
from ....truth.workspace import Workspace
from ...ledger import Kind, Ledger
from ...patches.bound import Patches
from ...patches.prove.eigenproblems import Eigenproblems, EntryTask, Summary
from ...pointwise.prove.reading import varies_in_space
from ..away import AwayFloors
from ..bound import WeakModes
from ..projection import widest
from .span import Span
from .thresholds import SHARE_OF_SPACE, SHARE_OF_W

#: Each weak mode to be found adds this share of a plain eigenproblem's time.
_COST_OF_A_MODE = 0.2


class Growth:
    """W at the size of the mesh, and the certificate that follows it. Collective.

    Attributes:
        span: W.
        away: The floors away from V.
    """

    def __init__(self, run: Run) -> None:
        self.run = run
        self.span = Span(run.op, run.workspace.x, run.workspace.rounding, run.solve_with_norm)
        self.away = AwayFloors(run.certificates)

    def publish(self) -> None:
        """Let the run's certificate be that of W as it is now."""
        certificates = self.run.certificates
        certificates.add(WeakModes(certificates, self.span.projection, self.away))

    def enrich(self, columns: Array) -> bool:
        """Add vectors to W, as `Span.enrich` does."""
        has_grown = self.span.enrich(columns, len(self.run.ledger.entries))
        if has_grown:
            self.publish()
        return has_grown

    def request(self) -> Deflation:
        """What an eigenproblem is told: V as it is, and how much it may grow."""
        run = self.run
        most = min(SHARE_OF_W * widest(run.ledger.num_terms), SHARE_OF_SPACE * run.op.smaller_size)
        room = min(int(most) - run.ledger.depth, self.span.room())
        return Deflation(self.span.complement(), room)


@dataclass(frozen=True, kw_only=True)
class DeflatingTask(EntryTask):
    """Its vectors are those that V has gained, followed by the eigenvector.

    At most one such task may be carried out at a time.
    """

    growth: Growth
    request: Deflation

    @property
    def cost(self) -> float:
        return 1.0 + (self.request.negative + BLOCK) * _COST_OF_A_MODE

    def for_groups(self, groups: Groups) -> "DeflatingTask":
        domain = groups.copied(self.request.domain)
        return replace(self, request=replace(self.request, domain=domain))

    def solve(self, workspace: Workspace) -> tuple[Summary, Array]:
        request = self.request
        old_depth = len(request.domain)
        found = self.problem(workspace, away=request)
        vector = found.vector
        vectors = vector[None][:0]
        if len(request.domain):
            vector = request.domain.project(vector)
            vectors = np.vstack([request.domain.vectors[old_depth:], vector])
        return Summary(found.safe, *workspace.describe(vector)), vectors

    def accept(self, run: Run, small: Summary, vectors: Array) -> Ledger:
        if not len(vectors):  # No mode stood clear, so the value holds everywhere.
            return super().accept(run, small, vectors)
        span = self.growth.span
        gained = vectors[:-1]
        # Where coefficients vary, the eigenvector sits where they are least, and is of no use to W.
        room = 0 if varies_in_space(run) else span.room(len(gained))
        span.take(gained, vectors[-1:][:room], len(run.ledger.entries) + 1)
        run.ledger.add(self.entry(run, small, run.ledger.depth + len(gained)))
        self.growth.publish()
        return run.ledger


class DeflatingEigenproblems(Eigenproblems):
    """Poses the eigenproblems at a point away from V. The keywords change the `Deflation`."""

    def __init__(self, growth: Growth, **changes: float) -> None:
        super().__init__(growth.run)
        self._growth = growth
        self._changes = changes

    @property
    def patches(self) -> Patches:
        return self._growth.away.patches

    def at_point(
        self, kind: Kind, index: int, problem: Callable[..., Eigenvalue], point: Point
    ) -> EntryTask:
        request = replace(self._growth.request(), **self._changes)  # type: ignore[arg-type]
        return DeflatingTask(kind, index, problem, point, growth=self._growth, request=request)

    def ceiling(self, control: int, point: Point) -> float:
        """Only vectors that lie away from V can limit such a patch, so those of W are asked."""
        weak_modes = self.run.certificates.get(WeakModes)
        assert weak_modes is not None
        ledger = self.run.ledger
        entry = ledger.entries[control]
        theta = ledger.coefficients(point.theta)
        control_theta = ledger.coefficients(entry.theta)
        return entry.value * weak_modes.subspace.least_quotient(theta, control_theta, ledger.depth)
