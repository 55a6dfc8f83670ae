"""The bookkeeping that all methods share: the operator, its factorisations, and the ledger."""

from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...certificates.collection import Inference
from ...certificates.false_values import refuted_by_last
from ...certificates.ledger import POINTWISE, Entry, Ledger
from ...certificates.method import CERTIFY, Method
from ...certificates.saddle.prove.blocks import SaddleWork, find_saddle
from ...certificates.subspace.prove.span import Span
from ...integrands.integrands import MANY_TERMS
from ...online.pairing import Pairing
from ...online.remainder import AIM
from ...online.result import Result
from ...online.run_record import Record
from ...support.arrays import Array
from ...truth.algebra.collective import require_same, together
from ...truth.algebra.sparse import total
from ...truth.fields.choice import choose_pairing
from ...truth.groups import Groups, choose_count
from ...truth.operator.approximations import truncated
from ...truth.operator.operator import Operator, coefficients
from ...truth.solvers.options import Options
from ...truth.workspace import Workspace
from .arguments import Settings, checked_probes
from .budget import Budget, OutOfBudget
from .checkpoint import Saved, read_checkpoint, write_checkpoint
from .report import Report
from .safeguards import require_consistent, strike_refuted_floors
from .truncation import Attempt, TooFewTerms, more_terms

#: An entry serves as long as its margin is at most this many times the run's own.
_WIDEST_MARGIN = 5


@dataclass(frozen=True)
class Point:
    """A parameter and the real coordinates of its θ, unless those are made up."""

    mu: Array
    theta: Array
    is_made_up: bool = False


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
        attempt: For a form that was interpolated, the terms to keep. By default all are.

    Attributes:
        op: What the ledger is about: the operator in a checkpoint's terms, and perhaps paired.
        own: This rank's share of any list of points, which is every `size`-th.
        theta: The coordinates of this rank's share of `points`.
        tol: The gap that the ledger's bounds are to reach; 1 for a method that only asks for a
            positive lower bound.
        remainder: What the terms of `op` leave out of the user's form.
        margin: The relative distance from a Ritz value to the safe value that enters a patch.
        num_groups: How many eigenproblems can be solved at once.
        record: What the run was asked for, around its ledger.
        was_misled: Whether a floor was struck out after it may have closed points.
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
        attempt: Attempt | None = None,
    ) -> None:
        self.comm = op.comm
        self.points = points
        self.own = slice(op.comm.rank, None, op.comm.size)
        self._user_op = op
        self._checkpoint = settings.checkpoint
        self.was_misled = False
        self.tol = (tol * (AIM if op.remainder else 1.0)) if tol else 1.0
        self.margin = min(self.tol, ratio_tol, 0.5) / 20
        probes = checked_probes(op, points, (tol, ratio_tol), settings)
        # A box has no index column, and may well hold parameters for the load.
        op.warn_of_mistakes(points.shape[1] if ranges is None else 0)
        if op.whole_form is not None:
            op.whole_form.compare_around(
                points if ranges is None else np.vstack([points, ranges.T])
            )

        with ExitStack() as stack:
            saved = None
            if self._checkpoint is not None and not (attempt and attempt.discarded):
                saved = read_checkpoint(self._checkpoint, op, method, probes)
            given = saved.op if saved else truncated(op, attempt.counts) if attempt else op
            if given is not op:
                stack.callback(given.destroy)
            self.remainder = given.remainder
            self.op, pairing = (
                saved.paired_as_before() if saved else self._paired(method, given, probes, settings)
            )
            if self.op is not given:
                stack.callback(self.op.destroy)
            given_options = settings.petsc_options, settings.petsc_options_prefix
            workspace = Workspace(self.op, settings.proof, *given_options, checks_norms=False)
            self.workspace = stack.enter_context(workspace)
            self.span = Span(self.op, self.workspace.x, self.workspace.rounding)
            self.num_groups = choose_count(self.op, self.workspace, settings.groups)
            self._groups: Groups | None = None
            if self.num_groups == 1 or saved:  # Else whoever solves the first eigenproblem does it.
                workspace.check_norms()
            self._open_ledger(saved)
            self._saddle = saved.restore_saddle(self.workspace) if saved else None
            self._has_looked = self._saddle is not None
            stack.callback(self._drop_saddle)
            self.inference = Inference(method, self.ledger)
            self.record = self._first_record(given, pairing, saved, tol, probes, ranges)
            discarded = saved.record.discarded if saved else attempt.discarded if attempt else 0
            self.record = replace(self.record, discarded=discarded)
            self.budget = Budget(self.ledger, settings.max_eigensolves, discarded)
            is_shown = bool(settings.progress) and op.comm.rank == 0
            self.report = Report(self.inference, saved.record.rounds if saved else None, is_shown)
            self.ledger.struck_floors.discard(POINTWISE)
            if self.ledger.integrands is not None:  # An old file's may be wrong, so read them anew.
                self.ledger.integrands = None
                self.read_integrands()
            self._owned = stack.pop_all()

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *details: Any) -> None:
        self._owned.__exit__(*details)

    @property
    def state(self) -> int:
        """Grows whenever the bounds change."""
        ledger = self.ledger
        width = self.span.projection.width + (ledger.saddle.modes.width if ledger.saddle else 0)
        return ledger.count + width + bool(ledger.integrands)

    @property
    def varies_in_space(self) -> bool:
        """Whether there are many terms, and the pointwise floor knows how they vary in space."""
        found = self.op.integrands if self.ledger.num_terms >= MANY_TERMS else None
        return found is not None and found.spread is not None

    def serves(self, entry: Entry) -> bool:
        """Whether an eigenvalue, perhaps a checkpoint's, is accurate enough for this run."""
        return entry.margin <= _WIDEST_MARGIN * self.margin

    def require_enough_terms(self, mu: Array, beta: Array) -> None:
        """Raise `TooFewTerms` if δ is too large for these values of β, and more would help."""
        if self.remainder is None or self.record.tol is None or self.budget.is_spent():
            return
        kept = list(self.remainder.counts)
        if self.ledger.count and kept != (
            counts := more_terms(self._user_op, kept, self.record.tol, mu, beta)
        ):
            raise TooFewTerms(Attempt(counts, self.record.discarded + self.ledger.count))

    def saddle_work(self) -> SaddleWork | None:
        """The operator's blocks, if it is a saddle point. They are sought once it is regular."""
        if not self._has_looked and self.inference.controls():
            self._saddle = find_saddle(self.op, self.workspace, self.record)
            self._has_looked = True
        return self._saddle

    def coordinates(self, points: Array) -> Array:
        """The coordinates of θ at this rank's own points."""
        with together(self.comm):
            theta = self.ledger.coordinates(coefficients(self.op.theta, points))
        return theta

    def point(self, mu: Array) -> Point:
        """The point for a parameter that all ranks hold."""
        return Point(mu, self.comm.bcast(self.coordinates(mu)))

    def result(self, **outcome: Any) -> Result:
        """The bounds as they stand, with some fields of their record replaced."""
        outcome |= {"rounds": self.report.table, "struck": self.ledger.num_refuted}
        return Result(replace(self.record, **outcome), self.op.theta)

    def save(self, **outcome: Any) -> None:
        """Write `result` as the checkpoint, if there is one."""
        if self._checkpoint is not None:
            record = self.result(**outcome).record
            write_checkpoint(self._checkpoint, self.op, record, self.span, self._saddle)

    def next_solve(self) -> Workspace:
        """The workspace, for one more eigenproblem."""
        if self.budget.is_spent():
            raise OutOfBudget
        if not self.ledger.count:
            self.save()  # A path that cannot be written fails before any work is done.
        return self.workspace

    def groups(self) -> Groups:
        """For several eigenproblems at once. The copies are made when they are first needed."""
        if self._groups is None:
            groups = Groups(self.op, self.workspace, self.num_groups)
            self._groups = self._owned.enter_context(groups)
            ledger = self.ledger
            ledger.noise = np.maximum(ledger.noise, groups.noise[ledger.terms])
            self.span.solve = groups.solve
        return self._groups

    def enter(self, entry: Entry, part: int | None = None) -> None:
        """Add a result to the ledger, or to a `part` of its saddle. All ranks take rank 0's."""
        ledger = self.ledger
        entry = self.comm.bcast(entry)
        whole_form = self._user_op.whole_form
        if whole_form is not None and entry.theta.any() and not entry.is_made_up:
            whole_form.compare_at(entry.mu)
        if self._saddle is not None:
            self._saddle.known.modes = self._saddle.vectors.modes
        if self._saddle is None or part is None:
            ledger.add(entry)
        else:
            self._saddle.known.add(part, entry, ledger.count)
            ledger = self._saddle.known.parts[part]
        if entry.depth:
            self.ledger.projection = self.span.projection
        if self.workspace.proof == "residual":
            self.record = replace(self.record, proof="residual")
        self.save()
        # Proved values are checked once, at the end.
        if self.record.proof == "residual" and ledger in self.ledger.with_quotients():
            require_consistent(self.comm, ledger, refuted_by_last)
        if self.ledger.count.bit_count() == 1:  # At each doubling, so that it costs little.
            self.was_misled |= self._try_floors() and self.ledger.count > 1
        self.report.refresh()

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

    def _drop_saddle(self) -> None:
        if self._saddle is not None:
            self._saddle.solver.destroy()

    def _try_floors(self) -> bool:
        return strike_refuted_floors(self.comm, self.inference, self.record.probe_theta)

    def _paired(
        self, method: Method, op: Operator, probes: Array, settings: Settings
    ) -> tuple[Operator, Pairing | None]:
        """Only `certify` pairs: α would change, and the paper's methods stay as published."""
        if method is not CERTIFY:
            return op, None
        with together(op.comm):
            options = Options(settings.petsc_options, settings.petsc_options_prefix)
        require_same(op.comm, petsc_options=sorted(options.snapshot().items()))
        return choose_pairing(op, coefficients(op.theta, probes), self.tol, options)

    def _open_ledger(self, saved: Saved | None) -> None:
        op = self.op
        with together(op.comm):
            values = coefficients(op.theta, self.points[self.own])
        split = np.flatnonzero(total(op.comm, op.theta.complex_terms(values).astype(int)))
        hermitian = len(split) == 0 and bool(op.hermitian_terms.all())
        ledger = Ledger(split, np.zeros(op.theta.size + len(split)), hermitian)
        if saved is not None:
            saved.restore(self.span)
            ledger = saved.record.ledger
            ledger.cells = None  # They are proved again, to this run's tolerance.
        ledger.noise = np.maximum(ledger.noise, op.comm.bcast(self.workspace.noise)[ledger.terms])
        ledger.skew = np.flatnonzero(np.append(op.skew_terms, op.hermitian_terms[ledger.split]))
        with together(op.comm):
            self.ledger = ledger
            self.theta = ledger.coordinates(values)

    def _first_record(
        self,
        given: Operator,
        pairing: Pairing | None,
        saved: Saved | None,
        tol: float | None,
        probes: Array,
        ranges: Array | None,
    ) -> Record:
        hull = np.stack([self.points.min(axis=0), self.points.max(axis=0)], axis=1)
        return Record(
            method=self.inference.method,
            ledger=self.ledger,
            expressions=self.op.theta.expressions,
            tol=tol,
            proof=saved.record.proof if saved else "inertia",
            converged=False,
            coverage=0.0,
            whole_box=ranges is not None,
            ranges=hull if ranges is None else ranges,
            open_cells=np.empty((0, *hull.shape)) if ranges is None else ranges[None],
            singular_points=np.empty((0, len(hull))),
            rounds=np.empty((0, 3)),
            fingerprint=self.comm.bcast(given.fingerprint),
            pairing=pairing,
            remainder=given.remainder,
            probe_mu=probes.copy(),
            probe_theta=self.coordinates(probes),
        )
