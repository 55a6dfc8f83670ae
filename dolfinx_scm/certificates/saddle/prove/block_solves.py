"""Poses the eigenproblems on a saddle point's blocks, and looks up those that are solved."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ....offline.run.point import Point
from ....offline.run.tasks import carry_out
from ....support.arrays import Array
from ....truth.solvers.orthogonal import Complement
from ....truth.spectra.safe_side import Accuracy, Eigenvalue
from ....truth.workspace import Workspace
from ...ledger import GLOBAL, Entry, Kind
from ...patches.prove.eigenproblems import Eigenproblems, box_accuracy, missing_sides
from ..block_ledgers import FIRST_PATCH, POSITIVE, PRIMAL, Control
from ..modes import WEAK
from .block_tasks import BlockResult, BlockTask
from .blocks import SaddleWork
from .saddle_solver import SaddleSolver
from .schur_solver import SchurSolver

#: The margin of a Schur constraint is taken of at least this share of its matrix's norm.
_SCHUR_FLOOR = 0.01
#: The margin of a side of a Schur patch's box is taken of at least this share of that norm.
_SIDE_FLOOR = 0.3
#: V takes at most this many multipliers. Each needs primal vectors of its own in W.
_MOST_WEAK = 12
#: A vector joins W only if W lacks at least this share of it.
NEW_SHARE = 1e-3


class BlockSolves:
    """Solves eigenproblems on the blocks, and enters them in their ledgers. Collective.

    The θ of a point are real coordinates, and need not be those of its μ.
    """

    def __init__(self, work: SaddleWork) -> None:
        self._run = work.run
        self._work = work
        self._blocks = work.blocks
        self._accuracy = Accuracy(work.run.margin)
        self._task = partial(BlockTask, work)

    def tries(self, part: int, kind: Kind, mu: Array) -> list[Entry]:
        """What one part has already solved for a point."""
        entries = self._blocks.parts[part].select(kind)
        return [entry for entry in entries if (entry.mu == mu).all() and self._run.serves(entry)]

    def primal_alpha(self, point: Point) -> None:
        """Solve for α of K at a point. At −θ that is −γ."""
        problem = partial(self._primal_alpha, point.theta, 1.0, self._accuracy)
        self._solve([self._task(PRIMAL, Kind.COERCIVE, GLOBAL, point.theta, problem, point)])

    def primal_box(self, indices: Iterable[int]) -> bool:
        """Solve for the sides that K's box lacks in these coordinates; false if it lacks none."""
        tasks = []
        for kind, index, sign in missing_sides(self._blocks.primal, indices):
            unit = sign * np.eye(self._blocks.primal.size)[index]
            problem = partial(self._primal_alpha, unit, sign, box_accuracy(self._run))
            tasks.append(self._task(PRIMAL, kind, index, unit, problem))
        self._solve(tasks)
        return bool(tasks)

    def skew_norms(self) -> bool:
        """Solve for the norm of each coordinate's skew part of K; false if all are known."""
        ledger = self._blocks.primal
        tasks = [
            self._task(PRIMAL, Kind.NORM, index, unit, partial(self._skew_norm, unit))
            for index, unit in enumerate(np.eye(ledger.size))
            if self._blocks.roles.skew[index] and not ledger.positions(Kind.NORM, index)
        ]
        self._solve(tasks)
        return bool(tasks)

    def skew_norm(self, point: Point) -> None:
        """Solve for the norm of K's skew part at a point."""
        problem = partial(self._skew_norm, point.theta)
        self._solve([self._task(PRIMAL, Kind.NORM, GLOBAL, point.theta, problem, point)])

    def open_patch(
        self, point: Point, control: Control, gamma: float, weak_below: float = 0.0
    ) -> None:
        """Open a Schur patch with one constraint. Multipliers below `weak_below` join V first."""
        roles = self._blocks.roles
        cost = np.append(control.theta[roles.constraint], gamma * control.theta[roles.penalty])

        def problem(solver: SaddleSolver, _: Complement) -> BlockResult:
            schur = self._schur_solver(solver, control)
            if weak_below and not self._blocks.modes.depth:
                self._deflate(schur, cost, weak_below)
            result = self._least(schur, self._work.vectors.complement(), cost, _SCHUR_FLOOR)
            self._blocks.open_patch(control, np.zeros(len(cost)))  # Only now that it has a value.
            return replace(result, noise=self._schur_noise(schur))

        part = len(self._blocks.parts)
        self._solve([self._task(part, Kind.COERCIVE, GLOBAL, cost, problem, point)])

    def schur_constraint(self, part: int, point: Point) -> None:
        """Add a constraint to a Schur patch. The point's θ is the cost vector."""
        problem = partial(self._in_patch, part, point.theta, 1.0, _SCHUR_FLOOR)
        self._solve([self._task(part, Kind.COERCIVE, GLOBAL, point.theta, problem, point)])

    def schur_box(self, part: int) -> None:
        """Solve for the sides that a Schur patch's box lacks."""
        ledger = self._blocks.parts[part]
        tasks = []
        for kind, index, sign in missing_sides(ledger, range(ledger.size)):
            unit = sign * np.eye(ledger.size)[index]
            problem = partial(self._in_patch, part, unit, sign, _SIDE_FLOOR)
            tasks.append(self._task(part, kind, index, unit, problem))
        self._solve(tasks)

    def reference(self, part: int, point: Point) -> None:
        """Add a reference to the min-theta floor, for the sign that `part` stands for.

        That is the least eigenvalue of this sign, with K at the point and the rest at the centre.
        """
        units = self._work.units
        sign = 1 if part == POSITIVE else -1

        def problem(solver: SaddleSolver, _: Complement) -> BlockResult:
            rest = self._blocks.centre @ units
            eigenvalue = solver.least_of_sign(sign, point.theta @ units, rest, self._accuracy)
            return BlockResult(self._keep_vector(eigenvalue).safe, 0 * point.theta)

        self._solve([self._task(part, Kind.INF_SUP, GLOBAL, point.theta, problem, point)])

    def inf_sup(self, point: Point) -> None:
        """Solve for β, as a control point of the whole operator. Its vector also joins W."""
        task = Eigenproblems(self._run).inf_sup_task(point)

        def problem(workspace: Workspace) -> Eigenvalue:
            return self._keep_vector(task.problem(workspace))

        carry_out(self._run, [replace(task, problem=problem)])

    def _solve(self, tasks: Sequence[BlockTask]) -> None:
        """Carry out some tasks, side by side if groups of ranks can."""
        if self._work.shares_operator:
            carry_out(self._run, tasks)
        else:
            for task in tasks:
                carry_out(self._run, [task])

    def _keep_vector(self, eigenvalue: Eigenvalue) -> Eigenvalue:
        """Add both sides of an eigenvalue's vector to W, and return the eigenvalue."""
        self._work.vectors.add_both(eigenvalue.vector, self._run.certificates.count + 1, NEW_SHARE)
        self._work.publish()
        return eigenvalue

    def _primal_alpha(
        self, theta: Array, sign: float, accuracy: Accuracy, solver: SaddleSolver, _: Complement
    ) -> BlockResult:
        eigenvalue = solver.coercivity(theta @ self._work.units, accuracy)
        return BlockResult(sign * eigenvalue.safe, self._quotients(solver, eigenvalue.vector))

    def _skew_norm(self, theta: Array, solver: SaddleSolver, _: Complement) -> BlockResult:
        eigenvalue = solver.skew_norm(theta @ self._work.units, self._accuracy)
        return BlockResult(eigenvalue.safe, self._quotients(solver, eigenvalue.vector))

    def _in_patch(
        self,
        part: int,
        cost: Array,
        sign: float,
        floor: float,
        solver: SaddleSolver,
        domain: Complement,
    ) -> BlockResult:
        """The least eigenvalue for a cost vector in the Schur patch `part`, times `sign`."""
        schur = self._schur_solver(solver, self._blocks.controls[part - FIRST_PATCH])
        result = self._least(schur, domain, cost, floor)
        # A group's solves have a rounding of their own, which the patch has not yet allowed for.
        noise = None if solver is self._work.solver else self._schur_noise(schur)
        return BlockResult(sign * result.value, result.quotients, noise)

    def _deflate(self, schur: SchurSolver, cost: Array, weak_below: float) -> None:
        """Let the multipliers join V that stand clear of the others, and lie below a level."""
        run = self._run
        vectors = self._work.vectors
        room = min(_MOST_WEAK, self._work.partition.counts[1] // 3)
        # V is orthogonal to the rest of W, so multipliers that came before it must join it.
        room -= vectors.promote(room)
        for multiplier in schur.weak_multipliers(
            self._theta_of_cost(cost), vectors.complement(), room
        ):
            if run.comm.bcast(self._schur_quotients(schur, multiplier) @ cost < weak_below):
                vectors.add(multiplier, WEAK, run.certificates.count + 1, NEW_SHARE)

    def _schur_solver(self, solver: SaddleSolver, control: Control) -> SchurSolver:
        return solver.schur(control.theta @ self._work.units, control.weight, control.shift)

    def _least(
        self, schur: SchurSolver, domain: Complement, cost: Array, floor: float
    ) -> BlockResult:
        eigenvalue = schur.least(
            self._theta_of_cost(cost), domain, Accuracy(self._run.margin, floor)
        )
        return BlockResult(eigenvalue.safe, self._schur_quotients(schur, eigenvalue.vector))

    def _schur_noise(self, schur: SchurSolver) -> Array:
        """For each unknown of a Schur patch, how far rounding can move its value."""
        roles = self._blocks.roles
        of_constraint = [schur.noise(unit) for unit in self._work.units[roles.constraint]]
        return np.append(of_constraint, self._work.noise[roles.penalty])

    def _theta_of_cost(self, cost: Array) -> tuple[Array, Array]:
        """The θ of B and of C that a cost vector stands for."""
        roles = self._blocks.roles
        units = self._work.units
        count = roles.constraint.sum()
        return cost[:count] @ units[roles.constraint], cost[count:] @ units[roles.penalty]

    def _quotients(self, solver: SaddleSolver, vector: Array) -> Array:
        """A vector's Rayleigh quotient for each coordinate."""
        return np.real(self._work.units @ solver.partition.quotients(vector, vector))

    def _schur_quotients(self, schur: SchurSolver, multiplier: Array) -> Array:
        """The values that a multiplier gives to the unknowns of a Schur patch."""
        roles = self._blocks.roles
        units = self._work.units
        coupled, penalised = schur.quotients(multiplier)
        return np.append(units[roles.constraint] @ coupled, units[roles.penalty] @ penalised).real
