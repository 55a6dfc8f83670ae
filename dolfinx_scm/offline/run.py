"""What all methods share: the ledger, the budget, checkpoints, progress and the result."""

import os
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..online.bounds import Bounds
from ..online.consistency import refuted, refuted_by_last
from ..online.inference import Inference
from ..online.ledger import POINTWISE, Entry, Kind, Ledger
from ..online.methods import Method
from ..online.record import Record
from ..online.refutation import refuted_floors, struck_out
from ..online.result import Result
from ..parameters.points import format_points
from ..support.archive import PathLike
from ..support.arrays import Array, thinned
from ..support.checks import check_count
from ..support.errors import InputError, SolverError
from ..support.limits import MAX_REAL_TERMS, check_points, check_terms
from ..support.progress import Progress, percent
from ..truth.collective import require_same, together, warn
from ..truth.operator import PENALTY_ADVICE, Operator, coefficients
from ..truth.span import Span
from ..truth.sparse import total
from ..truth.workspace import Workspace
from .checkpoint import Saved, read_checkpoint, write_checkpoint

_NUM_PROBES = 2048


@dataclass(frozen=True)
class Settings:
    """The keywords that every method takes."""

    max_eigensolves: int | None
    checkpoint: PathLike | None
    progress: bool
    proof: bool
    petsc_options: Mapping[str, Any] | None
    petsc_options_prefix: str | None


@dataclass(frozen=True)
class Point:
    """A parameter and the real coordinates of its θ."""

    mu: Array
    theta: Array


class OutOfBudget(Exception):
    """The next eigenproblem would exceed the budget."""


class Run:
    """One call of a method, as a context manager. Everything here is collective.

    Args:
        method: The method.
        op: The operator.
        points: The training set, or points spread over the box.
        tol: The gap to reach, if the method has one.
        settings: The shared keywords.
        ranges: The box, if it is to be certified as a whole.
        ratio_tol: A second tolerance that the margins must leave room for.

    Attributes:
        theta: The coordinates of this rank's share of `points`, which is every `size`-th.
        margin: The relative distance from a Ritz value to the safe value that enters a patch.
        advice: What the result's warning must say, even if the run converges.
        stage: What the progress display says in place of the share of points covered.
    """

    def __init__(
        self,
        method: Method,
        op: Operator,
        points: Array,
        tol: float | None,
        settings: Settings,
        ranges: Array | None = None,
        ratio_tol: float = 1.0,
    ) -> None:
        self.comm, self.points, self.tol = op.comm, points, tol
        self.budget, self._checkpoint = settings.max_eigensolves, settings.checkpoint
        self.margin = min(tol or 1.0, ratio_tol, 0.5) / 20
        self._progress = Progress(method.name, bool(settings.progress) and op.comm.rank == 0)
        self.advice, self.stage, self._standing = "", "", (1.0, 0.0)
        with together(op.comm):
            if self.budget is not None:
                check_count(self.budget, "max_eigensolves")
            if not isinstance(self._checkpoint, str | os.PathLike | None):
                raise InputError(f"checkpoint must be a path; got {self._checkpoint!r}")
            complex_terms = op.theta.complex_terms(coefficients(op.theta, points[:1]))
            check_terms(
                op.theta.size + int(complex_terms.sum()), MAX_REAL_TERMS, "real terms in a method"
            )
            check_points(len(points), op.theta.size, "terms")
            probe_mu = thinned(points, _NUM_PROBES)
            probe_values = coefficients(op.theta, probe_mu)
        require_same(
            op.comm,
            the_training_set=points,
            the_values_of_theta=probe_values,
            the_tolerances=(tol, ratio_tol),
            max_eigensolves=self.budget,
            checkpoint=self._checkpoint is None,
        )
        # A box has no index column, and may well hold parameters for the load.
        op.warn_of_mistakes(points.shape[1] if ranges is None else 0)

        with ExitStack() as stack:
            saved = None
            if self._checkpoint is not None:
                saved = read_checkpoint(self._checkpoint, op, method, probe_mu)
            self.op = saved.op if saved else op
            if self.op is not op:
                stack.callback(self.op.destroy)
            self.workspace = stack.enter_context(
                Workspace(
                    self.op, settings.proof, settings.petsc_options, settings.petsc_options_prefix
                )
            )
            self.span = Span(self.op, self.workspace.x, self.workspace.rounding)
            self._begin(method, saved, probe_mu, ranges)
            self._owned = stack.pop_all()

    def _begin(
        self, method: Method, saved: Saved | None, probes: Array, ranges: Array | None
    ) -> None:
        op, points = self.op, self.points
        with together(op.comm):
            values = coefficients(op.theta, points[op.comm.rank :: op.comm.size])
        split = np.flatnonzero(total(op.comm, op.theta.complex_terms(values).astype(int)))
        hermitian = len(split) == 0 and bool(op.hermitian_terms.all())
        ledger = Ledger(split, np.zeros(op.theta.size + len(split)), hermitian)
        if saved is not None:
            saved.restore(self.span)
            ledger = saved.record.ledger
        ledger.noise = np.maximum(ledger.noise, op.comm.bcast(self.workspace.noise)[ledger.terms])
        ledger.skew = np.flatnonzero(np.append(op.skew_terms, op.hermitian_terms[ledger.split]))
        self.ledger, self.inference = ledger, Inference(method, ledger)
        with together(op.comm):
            self.theta = ledger.coordinates(values)
        self.rounds = [tuple(row) for row in saved.record.rounds] if saved else []
        hull = np.stack([points.min(axis=0), points.max(axis=0)], axis=1)
        self._record = Record(
            method=method,
            ledger=ledger,
            expressions=op.theta.expressions,
            tol=self.tol,
            proof=saved.record.proof if saved else "inertia",
            converged=False,
            coverage=0.0,
            whole_box=ranges is not None,
            ranges=hull if ranges is None else ranges,
            open_cells=np.empty((0, *hull.shape)) if ranges is None else ranges[None],
            singular_points=np.empty((0, len(hull))),
            rounds=np.empty((0, 3)),
            fingerprint=op.comm.bcast(op.fingerprint),
            probe_mu=probes.copy(),
            probe_theta=self.coordinates(probes),
        )
        self._was_misled = False
        ledger.struck_floors.discard(POINTWISE)
        if ledger.integrands is not None:  # Those of an old file may be wrong, so read them anew.
            ledger.integrands = None
            self.read_integrands()

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *details: Any) -> None:
        self._owned.__exit__(*details)

    @property
    def state(self) -> int:
        """Grows whenever the bounds change."""
        return len(self.ledger.entries) + self.span.projection.width + bool(self.ledger.integrands)

    def coordinates(self, points: Array) -> Array:
        """The coordinates of θ at this rank's own points."""
        with together(self.comm):
            theta = self.ledger.coordinates(coefficients(self.op.theta, points))
        return theta

    def point(self, mu: Array) -> Point:
        """The point for a parameter that all ranks hold."""
        return Point(mu, self.comm.bcast(self.coordinates(mu)))

    def end_round(self, worst_gap: float, coverage: float, keep: bool = False) -> None:
        """Note a round in the history, in place of one that had the same eigenproblems."""
        if self.rounds and self.rounds[-1][0] == len(self.ledger.entries):
            self.rounds.pop()
        self.rounds.append((len(self.ledger.entries), worst_gap, coverage))
        self.report(worst_gap, coverage, keep)

    def report(self, worst_gap: float, coverage: float, keep: bool = False) -> None:
        """Update the progress display."""
        self._standing = worst_gap, coverage
        standing = f"worst gap {worst_gap:.3f}, {percent(coverage, 1)} covered"
        size = f"{len(self.inference.controls())} control points"
        if self.ledger.depth:
            size = f"{self.ledger.depth} modes in a subspace of {self.span.projection.width}"
        self._progress.show(
            f"{len(self.ledger.entries)} eigenproblems, {size}, {self.stage or standing}", keep
        )

    def result(self, **outcome: Any) -> Result:
        """The bounds as they stand, with some fields of their record replaced."""
        rounds = np.array(self.rounds, dtype=float).reshape(-1, 3)
        return Result(
            replace(self._record, rounds=rounds, struck=len(self.ledger.refuted), **outcome),
            self.op.theta,
        )

    def finish(self, worst_gap: float, coverage: float, advice: str = "", **outcome: Any) -> Bounds:
        """The result. Saves it as the checkpoint, and warns once if it falls short."""
        self._check_consistent(refuted)
        # Cells and samples that a struck floor has closed are not looked at again.
        if self._try_floors(implied=True) or (self._was_misled and self._record.whole_box):
            outcome |= self._record.no_promise()
            worst_gap, coverage = 1.0, outcome.pop("coverage")
        advice = f"{self.advice} {advice}".strip()
        if len(singular := outcome["singular_points"]):
            self.check_regular()
            advice = (
                "The operator is singular, or too nearly so to be certified in double precision, "
                f"at mu = {format_points(singular)}; see Bounds.singular_points. {advice}"
            )
        self.end_round(worst_gap, coverage, keep=True)
        result = self.result(coverage=coverage, **outcome)
        if self._checkpoint is not None:
            write_checkpoint(self._checkpoint, self.op, result.record, self.span)
        if advice:
            share = percent(coverage, 4)
            warn(
                self.comm, f"The bounds are valid, but their coverage is {share}. {advice}".strip()
            )
        return Bounds(result)

    def is_spent(self) -> bool:
        """Whether the budget allows no more eigenproblems."""
        return self.budget is not None and len(self.ledger.entries) >= self.budget

    def check_regular(self) -> None:
        """Raise if every point so far was singular, unless the budget ended the search."""
        solved = [e for e in self.ledger.entries if e.kind in (Kind.INF_SUP, Kind.COERCIVE)]
        regular = any(entry.value > 0 and not entry.depth for entry in solved)
        if self.ledger.integrands is not None and not regular:
            regular = self.comm.bcast(bool(self.result().lower(self._record.probe_theta).any()))
        if self.ledger.projection is not None and not regular:
            theta = thinned(self._record.probe_theta, 64)
            upper = self.inference.refined(theta, self.inference.upper(theta))[2]
            regular = self.comm.bcast(bool((upper > 0).any()))
        if not self.is_spent() and not regular:
            raise InputError(
                "the operator is singular at every parameter that was tried, such as mu = "
                f"{format_points(solved[0].mu)}: it has a null space. If that is meant, as for "
                "the constants of a pure Neumann problem, the pressure of an enclosed flow or the "
                "rigid motions of a free body, pass all of it as nullspace=. Other causes are a "
                "missing Dirichlet condition, an unstable pair of elements, or a subdomain that no "
                f"term covers. Or a few huge rows drown the others in rounding. {PENALTY_ADVICE}"
            )

    def next_solve(self) -> Workspace:
        """The workspace, for one more eigenproblem."""
        if self.is_spent():
            raise OutOfBudget
        if not self.ledger.entries:
            self._save()  # A path that cannot be written fails before any work is done.
        return self.workspace

    def enter(self, entry: Entry) -> None:
        """Add rank 0's version of a result to the ledger, so that all ranks hold the same."""
        self.ledger.add(self.comm.bcast(entry))
        if entry.depth:
            self.ledger.projection = self.span.projection
        if self.workspace.proof == "residual":
            self._record = replace(self._record, proof="residual")
        self._save()
        if self._record.proof == "residual":  # Proved values are checked once, at the end.
            self._check_consistent(refuted_by_last)
        if len(self.ledger.entries).bit_count() == 1:  # So all trials cost twice the last.
            self._was_misled |= self._try_floors() and len(self.ledger.entries) > 1
        self.report(*self._standing)

    def read_integrands(self) -> bool:
        """Put the pointwise floor to use; false if it already is, or the terms do not allow it."""
        is_settled = self.ledger.integrands is not None or POINTWISE in self.ledger.struck_floors
        if is_settled or (found := self.op.integrands) is None:
            return False
        condition = self.comm.bcast(self.workspace.x.condition)
        self.ledger.integrands = found.in_coordinates(self.ledger.split, condition)
        self._try_floors()
        return True

    def enrich(self, columns: Array) -> bool:
        """Add vectors to W, as `Span.enrich` does."""
        grew = self.span.enrich(columns, len(self.ledger.entries))
        self.ledger.projection = self.span.projection
        return grew

    def _try_floors(self, implied: bool = False) -> bool:
        """Strike the floors that a stored vector refutes; false if there are none."""
        with together(self.comm):
            typical, is_root = self._record.probe_theta, self.comm.rank == 0
            keys = refuted_floors(self.inference, typical, implied) if is_root else []
        if keys := self.comm.bcast(keys):
            self.ledger.strike_floors(keys)
            warn(self.comm, struck_out(keys))
        return bool(keys)

    def _check_consistent(self, search: Callable[[Ledger], list[int]]) -> None:
        found = search(self.ledger) if self.comm.rank == 0 else []
        if false := self.comm.bcast([i for i in found if i not in self.ledger.refuted]):
            self._save()
            claim = self.ledger.entries[false[0]]
            where = f" at mu = {format_points(claim.mu)}" if claim.kind >= Kind.COERCIVE else ""
            raise SolverError(
                f"the bounds contradict themselves: a vector refutes the value {claim.value:.6g} "
                f"of eigenproblem {false[0] + 1}{where}. The residual check can miss one; "
                "pass proof=True. A checkpoint can be continued, and leaves that value out"
            )

    def _save(self) -> None:
        if self._checkpoint is not None:
            write_checkpoint(self._checkpoint, self.op, self.result().record, self.span)
