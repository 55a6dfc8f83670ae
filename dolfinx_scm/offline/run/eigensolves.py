"""The eigenproblems that a method can ask for, each ending as an entry of the run's ledger.

With a `Deflation` they are solved away from V, which may grow by them.
"""

from collections.abc import Iterable

import numpy as np

from ...online.solved_eigenproblems import GLOBAL, Entry, Kind, Ledger
from ...support.arrays import padded
from ...truth.deflation.weak_modes import Deflation
from ...truth.spectra.safe_side import Accuracy, Eigenvalue
from .ending import require_regular
from .run import Point, Run

_SINGULAR_TRIES = 32


def find(run: Run, kind: Kind, point: Point, patch: int = GLOBAL, away: bool = False) -> int | None:
    """Where the ledger already has this eigenproblem: on the whole space, or `away` from V."""
    for position in reversed(run.ledger.positions(kind, patch, away)):
        entry = run.ledger.entries[position]
        if (entry.mu == point.mu).all() and run.serves(entry):
            return position
    return None


def solve_norms(run: Run) -> None:
    """Find the γ_q that are still missing: the box of the natural-norm patches."""
    for term, unit in enumerate(np.eye(run.ledger.num_terms)):
        if not run.ledger.positions(Kind.NORM, term):
            found = run.next_solve().continuity(unit, Accuracy(run.margin))
            enter_solved(run, Kind.NORM, term, None, found.safe, found)


def solve_box(run: Run, indices: Iterable[int] | None = None) -> None:
    """Find the sides that the coercive box still lacks, in some coordinates or in all."""
    units = run.ledger.coefficients(np.eye(size := run.ledger.size))
    for kind, index, sign in missing_sides(run.ledger, range(size) if indices is None else indices):
        found = run.next_solve().coercivity(sign * units[index], box_accuracy(run))
        enter_solved(run, kind, index, None, sign * found.safe, found)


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


def solve_coercive(run: Run, point: Point, away: Deflation | None = None) -> None:
    """Add α at a point to the coercive patch."""
    theta = run.ledger.coefficients(point.theta)
    found = run.next_solve().coercivity(theta, Accuracy(run.margin), away)
    enter_solved(run, Kind.COERCIVE, GLOBAL, point, found.safe, found, away)


def solve_inf_sup(run: Run, point: Point, away: Deflation | None = None) -> int:
    """Find β at a point, and return the position of its entry."""
    theta = run.ledger.coefficients(point.theta)
    found = run.next_solve().inf_sup(theta, Accuracy(run.margin), away)
    enter_solved(run, Kind.INF_SUP, GLOBAL, point, found.safe, found, away)
    if len(run.ledger.positions(Kind.INF_SUP)) == _SINGULAR_TRIES:
        require_regular(run)
    return len(run.ledger.entries) - 1


def solve_natural(run: Run, patch: int, point: Point, away: Deflation | None = None) -> None:
    """Add β̄ at a point to the patch of a control point."""
    ledger = run.ledger
    control = ledger.entries[patch]
    theta, control_theta = map(ledger.coefficients, (point.theta, control.theta))
    # β̄ may be zero where β is not, so the margin has a floor in terms of β.
    upper = run.inference.upper(point.theta[None])[0]
    accuracy = Accuracy(run.margin, floor=run.comm.bcast(0.1 * upper / control.value))
    found = run.next_solve().natural(theta, control_theta, control.value, accuracy, away)
    # Where nothing better can be proved, the box's own bound stands in.
    norms = ledger.values(Kind.NORM, ledger.terms)
    assert norms is not None
    value = max(control.value * found.safe, -2 * float(abs(point.theta) @ norms))
    enter_solved(run, Kind.NATURAL, patch, point, value, found, away)


def enter_solved(
    run: Run,
    kind: Kind,
    index: int,
    point: Point | None,
    value: float,
    found: Eigenvalue,
    away: Deflation | None = None,
) -> None:
    """Reduce the eigenvector to its small factor, in real coordinates, and record the result."""
    ledger, vector, depth = run.ledger, found.vector, len(away.domain) if away else 0
    if away and depth:
        vector = away.domain.project(vector)
        others = vector[None][: run.span.room(depth - ledger.depth)]
        run.span.take(away.domain.vectors[ledger.depth :], others, len(ledger.entries) + 1)
    factor, rayleigh = run.workspace.describe(vector)
    units = ledger.coefficients(np.eye(ledger.size)).T
    images = padded(factor, (max(len(factor), ledger.size), ledger.num_terms)) @ units
    factor = np.linalg.qr(np.vstack([images.real, images.imag]), mode="r")
    point = point or Point(np.zeros(run.points.shape[1]), np.zeros(ledger.size))
    rayleigh = (rayleigh @ units).real
    run.enter(Entry(kind, index, point.mu, point.theta, value, run.margin, factor, rayleigh, depth))
