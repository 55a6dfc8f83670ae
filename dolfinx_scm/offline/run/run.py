"""The bookkeeping that all methods share: the operator, its factorisations, and the ledger."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np

from ...certificates import registry
from ...certificates.collection import Collection
from ...certificates.false_values import refuted_by_last
from ...certificates.ledger import Entry, Ledger
from ...certificates.method import CERTIFY, Method
from ...online.pairing import Pairing
from ...online.remainder import AIM
from ...online.result import Result
from ...online.run_record import Record
from ...support.arrays import Array, is_power_of_two
from ...truth.algebra.collective import require_same, together
from ...truth.algebra.sparse import total
from ...truth.fields.choice import choose_pairing
from ...truth.groups import Groups, choose_count
from ...truth.operator.approximations import truncated
from ...truth.operator.operator import Operator, coefficients
from ...truth.solvers.inner_product import InnerProduct
from ...truth.solvers.options import Options
from ...truth.workspace import Workspace
from .arguments import Settings, checked_probes
from .budget import Budget, OutOfBudget
from .checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from .point import Point
from .prover import Prover
from .report import Report
from .safeguards import require_consistent, strike_refuted
from .truncation import Attempt, TooFewTerms, more_terms

#: An entry serves as long as its margin is at most this many times the run's own.
_WIDEST_MARGIN = 5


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
        provers: The classes of the provers that the method uses.

    Attributes:
        op: What the ledger is about: the operator in a checkpoint's terms, and perhaps paired.
        local: The slice that gives this rank's share of any list of points.
        theta: The coordinates of this rank's share of `points`.
        tol: The gap that the certificates are to reach; 1 for a method that only asks for a
            positive lower bound.
        remainder: What the terms of `op` leave out of the user's form.
        margin: The relative distance from a Ritz value to the safe value that enters a patch.
        num_groups: How many eigenproblems can be solved at once.
        certificates: All that has been established so far. `ledger` is its ledger.
        record: What the run was asked for, around its certificates.
        was_misled: Whether a bound was struck out after it may have closed points.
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
        provers: Sequence[type[Prover]] = (),
    ) -> None:
        self.comm = op.comm
        self.points = points
        self.local = slice(op.comm.rank, None, op.comm.size)
        self.tol = (tol * (AIM if op.remainder else 1.0)) if tol else 1.0
        self.margin = min(self.tol, ratio_tol, 0.5) / 20
        self.was_misled = False
        self._user_op = op
        self._checkpoint_path = settings.checkpoint
        self._groups: Groups | None = None
        probes = checked_probes(op, points, (tol, ratio_tol), settings)
        # A box has no index column, and may well hold parameters for the load.
        op.warn_of_mistakes(points.shape[1] if ranges is None else 0)
        if op.whole_form is not None:
            op.whole_form.compare_around(
                points if ranges is None else np.vstack([points, ranges.T])
            )

        with ExitStack() as stack:
            saved = None
            if settings.checkpoint is not None and not (attempt and attempt.discarded):
                saved = read_checkpoint(settings.checkpoint, op, method, probes)
            unpaired = saved.op if saved else truncated(op, attempt.counts) if attempt else op
            if unpaired is not op:
                stack.callback(unpaired.destroy)
            self.remainder = unpaired.remainder
            if saved is None:
                self.op, pairing = self._paired(method, unpaired, probes, settings)
            else:
                self.op, pairing = saved.paired_as_before()
            if self.op is not unpaired:
                stack.callback(self.op.destroy)

            options = settings.petsc_options, settings.petsc_options_prefix
            workspace = Workspace(self.op, settings.proof, *options, checks_norms=False)
            self.workspace = stack.enter_context(workspace)
            self.num_groups = choose_count(self.op, self.workspace, settings.groups)
            if self.num_groups == 1 or saved:  # Else whoever solves the first eigenproblem does it.
                workspace.check_norms()

            self.certificates = self._open_certificates(method, saved)
            self.record = self._first_record(unpaired, pairing, saved, tol, probes, ranges)
            discarded = saved.record.discarded if saved else attempt.discarded if attempt else 0
            self.record = replace(self.record, discarded=discarded)
            self.budget = Budget(
                self.certificates, settings.max_eigensolves, discarded, settings.deadline
            )
            is_shown = bool(settings.progress) and op.comm.rank == 0
            self.report = Report(
                self.certificates, saved.record.rounds if saved else None, is_shown
            )
            self.provers = [kind(self) for kind in provers]
            stack.callback(self.provers.clear)  # They refer to the run, and hold large arrays.
            for prover in self.provers:
                stack.enter_context(prover.resources)
            if saved is not None:
                saved.restore(self.provers)
            self._resources = stack.pop_all()

    def __enter__(self) -> "Run":
        return self

    def __exit__(self, *details: Any) -> None:
        self._resources.__exit__(*details)

    def serves(self, entry: Entry) -> bool:
        """Whether an eigenvalue, perhaps a checkpoint's, is accurate enough for this run."""
        return entry.margin <= _WIDEST_MARGIN * self.margin

    def require_enough_terms(self, mu: Array, beta: Array) -> None:
        """Raise `TooFewTerms` if δ is too large for these values of β, and more would help."""
        count = self.certificates.count
        if self.remainder is None or self.record.tol is None or self.budget.is_spent() or not count:
            return
        kept = list(self.remainder.counts)
        needed = more_terms(self._user_op, kept, self.record.tol, mu, beta)
        if needed != kept:
            raise TooFewTerms(Attempt(needed, self.record.discarded + count))

    def coordinates(self, points: Array) -> Array:
        """The coordinates of θ at some points of this rank."""
        with together(self.comm):
            theta = self.ledger.coordinates(coefficients(self.op.theta, points))
        return theta

    def point(self, mu: Array) -> Point:
        """The point for a parameter that all ranks hold."""
        return Point(mu, self.comm.bcast(self.coordinates(mu)))

    def result(self, **outcome: Any) -> Result:
        """The bounds as they stand, with some fields of their record replaced."""
        outcome |= {"rounds": self.report.table, "struck": self.certificates.num_refuted}
        return Result(replace(self.record, **outcome), self.op.theta)

    def save(self, **outcome: Any) -> None:
        """Write `result` as the checkpoint, if there is one."""
        if self._checkpoint_path is not None:
            record = self.result(**outcome).record
            write_checkpoint(self._checkpoint_path, self.op, record, self.provers)

    def require_time(self) -> None:
        """Raise `OutOfBudget` if the time is up."""
        if self.budget.look_at_clock(self.comm):
            raise OutOfBudget

    def next_solve(self) -> Workspace:
        """The workspace, for one more eigenproblem."""
        self.require_time()
        if self.budget.is_spent():
            raise OutOfBudget
        if not self.certificates.count:
            self.save()  # A path that cannot be written fails before any work is done.
        return self.workspace

    def groups(self) -> Groups:
        """For several eigenproblems at once. The copies are made when they are first needed."""
        if self._groups is None:
            groups = Groups(self.op, self.workspace, self.num_groups)
            self._groups = self._resources.enter_context(groups)
            self.ledger.raise_noise(groups.noise[self.ledger.terms])
        return self._groups

    def solve_with_norm(self, norm: InnerProduct, loads: Array) -> Array:
        """What `norm.solve` gives. Groups that are already there share the loads among them."""
        return norm.solve(loads) if self._groups is None else self._groups.solve(norm, loads)

    def compare_with_form(self, mu: Array) -> None:
        """Raise if the terms were read from a form, and do not add up to it at this point."""
        if self._user_op.whole_form is not None:
            self._user_op.whole_form.compare_at(mu)

    def after_solve(self, ledger: Ledger | None) -> None:
        """Save, check and report, once a result is in. `ledger` is the one to check, if any."""
        if self.workspace.proof == "residual":
            self.record = replace(self.record, proof="residual")
        self.save()
        if self.record.proof == "residual" and ledger is not None:  # Proved ones wait for the end.
            require_consistent(self.comm, lambda: [(ledger, refuted_by_last(ledger))])
        count = self.certificates.count
        if is_power_of_two(count) and self.strike_refuted():  # So seldom that it costs little.
            self.was_misled |= count > 1
        self.report.refresh()

    def strike_refuted(self) -> bool:
        """Strike the bounds that a stored vector refutes, with a warning; false if none is."""
        return strike_refuted(self.comm, self.certificates, self.record.probe_theta)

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

    def _open_certificates(self, method: Method, saved: Checkpoint | None) -> Collection:
        """Those of the checkpoint, or else new ones. It also sets `ledger` and `theta`."""
        op = self.op
        with together(op.comm):
            values = coefficients(op.theta, self.points[self.local])
        split = np.flatnonzero(total(op.comm, op.theta.complex_terms(values).astype(int)))
        if saved is None:
            hermitian = len(split) == 0 and bool(op.hermitian_terms.all())
            ledger = Ledger(split, np.zeros(op.theta.size + len(split)), hermitian)
            certificates = registry.new_collection(method, ledger)
        else:
            certificates = saved.record.certificates
            certificates.forget_box()  # The cells are proved again, to this run's tolerance.
        self.ledger = ledger = certificates.ledger
        ledger.raise_noise(op.comm.bcast(self.workspace.noise)[ledger.terms])
        ledger.skew = np.flatnonzero(np.append(op.skew_terms, op.hermitian_terms[ledger.split]))
        with together(op.comm):
            self.theta = ledger.coordinates(values)
        return certificates

    def _first_record(
        self,
        unpaired: Operator,
        pairing: Pairing | None,
        saved: Checkpoint | None,
        tol: float | None,
        probes: Array,
        ranges: Array | None,
    ) -> Record:
        hull = np.stack([self.points.min(axis=0), self.points.max(axis=0)], axis=1)
        return Record(
            certificates=self.certificates,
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
            fingerprint=self.comm.bcast(unpaired.fingerprint),
            pairing=pairing,
            remainder=unpaired.remainder,
            probe_mu=probes.copy(),
            probe_theta=self.coordinates(probes),
        )
