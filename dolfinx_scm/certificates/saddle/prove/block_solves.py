"""The eigenproblems on a saddle point's blocks, each ending as an entry of one of its ledgers."""

from collections.abc import Iterable

import numpy as np

from ....offline.run.run import Point, Run
from ....offline.run.tasks import Task, carry_out
from ....support.arrays import Array
from ....truth.spectra.safe_side import Accuracy, Eigenvalue
from ...ledger import GLOBAL, Entry, Kind
from ...patches.prove.eigenproblems import box_accuracy, missing_sides
from ..modes import WEAK
from ..structure import FIRST_PATCH, POSITIVE, PRIMAL, Control
from .blocks import SaddleWork
from .schur_solver import SchurSolver

#: The margin of a Schur eigenvalue is taken of at least this share of its matrix's norm: for a
#: constraint, and for a side of the box.
_SCHUR_FLOOR = 0.01
_SIDE_FLOOR = 0.3
#: V takes at most this many multipliers. Each needs primal vectors of its own in W.
_MOST_WEAK = 12
#: A vector joins W only if W lacks at least this share of it.
NEW_SHARE = 1e-3


class BlockSolves:
    """Collective. The θ of a point are real coordinates, and need not be those of its μ."""

    def __init__(self, run: Run, work: SaddleWork) -> None:
        self._run = run
        self._work = work
        self._known = work.known
        self._nowhere = np.zeros(run.points.shape[1])

    def tries(self, part: int, kind: Kind, mu: Array) -> list[Entry]:
        """What one part has already solved for a point."""
        entries = self._known.parts[part].select(kind)
        return [x for x in entries if (x.mu == mu).all() and self._run.serves(x)]

    def primal_alpha(self, point: Point) -> None:
        """α of K. At −θ that is −γ."""
        self._primal(Kind.COERCIVE, GLOBAL, point, 1.0, Accuracy(self._run.margin))

    def primal_box(self, indices: Iterable[int]) -> bool:
        """The sides that K's box lacks in these coordinates; false if it lacks none."""
        missing = missing_sides(self._known.primal, indices)
        for kind, index, sign in missing:
            unit = Point(self._nowhere, sign * np.eye(self._run.ledger.size)[index])
            self._primal(kind, index, unit, sign, box_accuracy(self._run))
        return bool(missing)

    def skew_norms(self) -> bool:
        """The norms of K's skew parts; false if all are known."""
        indices = np.flatnonzero(self._known.roles.skew).tolist()
        ledger = self._known.primal
        missing = [i for i in indices if not ledger.positions(Kind.NORM, i)]
        for index in missing:
            self.skew_norm(Point(self._nowhere, np.eye(ledger.size)[index]), index)
        return bool(missing)

    def skew_norm(self, point: Point, index: int = GLOBAL) -> None:
        """The norm of K's skew part."""
        self._run.next_solve()
        found = self._work.solver.skew_norm(
            point.theta @ self._work.units, Accuracy(self._run.margin)
        )
        self._enter(PRIMAL, Kind.NORM, index, point, found.safe, self._quotients(found))

    def open_patch(self, mu: Array, control: Control, gamma: float, highest: float = 0.0) -> None:
        """A Schur patch with one constraint. Weak multipliers below `highest` join V first."""
        run = self._run
        work = self._work
        roles = self._known.roles
        solver = self._solver(control)
        cost = np.append(control.theta[roles.constraint], gamma * control.theta[roles.penalty])
        if highest and not self._known.modes.depth:
            room = min(_MOST_WEAK, work.partition.counts[1] // 3)
            # V is orthogonal to the rest of W, so multipliers that came before it must join it.
            room -= work.vectors.promote(room)
            for p in solver.weak_multipliers(self._terms(cost), work.vectors.complement(), room):
                if run.comm.bcast(self._schur_quotients(solver, p) @ cost < highest):
                    work.vectors.add(p, WEAK, run.ledger.count + 1, NEW_SHARE)
        value, quotients = self._schur(solver, cost, _SCHUR_FLOOR)
        noise = [*map(solver.noise, work.units[roles.constraint]), *run.ledger.noise[roles.penalty]]
        part = self._known.open_patch(control, run.comm.bcast(np.array(noise)))
        self._enter(part, Kind.COERCIVE, GLOBAL, Point(mu, cost), value, quotients)

    def schur_constraint(self, part: int, point: Point) -> None:
        """A constraint for a Schur patch. The point's θ is the cost vector."""
        self._in_patch(part, Kind.COERCIVE, GLOBAL, point, 1.0, _SCHUR_FLOOR)

    def schur_box(self, part: int) -> None:
        """The sides that a Schur patch's box lacks."""
        ledger = self._known.parts[part]
        for kind, index, sign in missing_sides(ledger, range(ledger.size)):
            unit = Point(self._nowhere, sign * np.eye(ledger.size)[index])
            self._in_patch(part, kind, index, unit, sign, _SIDE_FLOOR)

    def reference(self, part: int, point: Point) -> None:
        """The least eigenvalue of one sign, with K at the point and the rest at the centre."""
        k, rest = (x @ self._work.units for x in (point.theta, self._known.centre))
        self._run.next_solve()
        sign = 1 if part == POSITIVE else -1
        found = self._work.solver.least_of_sign(sign, k, rest, Accuracy(self._run.margin))
        self._keep(found)
        self._enter(part, Kind.INF_SUP, GLOBAL, point, found.safe, 0 * point.theta)

    def inf_sup(self, point: Point) -> None:
        """β, as the whole operator's control point. Its vector sharpens the upper bounds of W."""
        theta = point.theta @ self._work.units
        found = self._run.next_solve().inf_sup(theta, Accuracy(self._run.margin))
        self._keep(found)
        carry_out(self._run, [Task(Kind.INF_SUP, GLOBAL, point, lambda *_: found)])

    def _keep(self, found: Eigenvalue) -> None:
        self._work.vectors.add_both(found.vector, self._run.ledger.count + 1, NEW_SHARE)

    def _primal(
        self, kind: Kind, index: int, point: Point, sign: float, accuracy: Accuracy
    ) -> None:
        self._run.next_solve()
        found = self._work.solver.coercivity(point.theta @ self._work.units, accuracy)
        self._enter(PRIMAL, kind, index, point, sign * found.safe, self._quotients(found))

    def _in_patch(
        self, part: int, kind: Kind, index: int, point: Point, sign: float, floor: float
    ) -> None:
        solver = self._solver(self._known.controls[part - FIRST_PATCH])
        value, quotients = self._schur(solver, point.theta, floor)
        self._enter(part, kind, index, point, sign * value, quotients)

    def _solver(self, control: Control) -> SchurSolver:
        self._run.next_solve()
        theta = control.theta @ self._work.units
        return self._work.solver.schur(theta, control.weight, control.shift)

    def _schur(self, solver: SchurSolver, cost: Array, floor: float) -> tuple[float, Array]:
        accuracy = Accuracy(self._run.margin, floor)
        domain = self._work.vectors.complement()
        found = solver.least(self._terms(cost), domain, accuracy)
        return found.safe, self._schur_quotients(solver, found.vector)

    def _terms(self, cost: Array) -> tuple[Array, Array]:
        """The θ of B and of C that a cost vector stands for."""
        roles = self._known.roles
        units = self._work.units
        count = roles.constraint.sum()
        return cost[:count] @ units[roles.constraint], cost[count:] @ units[roles.penalty]

    def _quotients(self, found: Eigenvalue) -> Array:
        quotients = self._work.partition.quotients(found.vector, found.vector)
        return np.real(self._work.units @ quotients)

    def _schur_quotients(self, solver: SchurSolver, p: Array) -> Array:
        roles = self._known.roles
        units = self._work.units
        coupled, own = solver.quotients(p)
        return np.append(units[roles.constraint] @ coupled, units[roles.penalty] @ own).real

    def _enter(
        self, part: int, kind: Kind, index: int, point: Point, value: float, quotients: Array
    ) -> None:
        factor = np.zeros((len(quotients),) * 2)
        entry = Entry(
            kind, index, point.mu, point.theta, value, self._run.margin, factor, quotients
        )
        self._run.enter(entry, part)
