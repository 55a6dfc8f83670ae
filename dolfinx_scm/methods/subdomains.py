"""One round of the paper's Algorithms 1 and 2: cover the training set with subdomains.

Eigenproblems that the ledger already has are looked up, so running a round again on a checkpoint
retraces it for free, up to where it stopped.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..certificates.ledger import Kind
from ..certificates.patches.prove.eigenproblems import Eigenproblems
from ..certificates.vector_bounds import least_upper
from ..offline.greedy.picking import pick
from ..offline.greedy.sweep import Sweep, is_singular
from ..offline.run.point import Point
from ..offline.run.run import Run
from ..offline.run.tasks import carry_out
from ..parameters.points import Points, as_point, as_training_set, mistaken_ranges
from ..support.arrays import Array, chunks
from ..support.checks import check_count, check_fraction
from ..support.errors import InputError
from ..truth.algebra.collective import warn
from ..truth.algebra.sparse import total
from ..truth.operator.operator import Operator


@dataclass(frozen=True)
class Rules:
    """The paper's ε_β̄, its J_nb, and φ for this rank's points and a control point."""

    ratio_tol: float
    neighbors: int
    threshold: Callable[[Array, Array], Array | float] = lambda *_: 0.0

    def __post_init__(self) -> None:
        check_fraction(self.ratio_tol, "ratio_tol")
        check_count(self.neighbors, "neighbors")


def points_and_start(op: Operator, train: Points, start: Points | None) -> tuple[Array, Array]:
    """The training set, and the first control point: `start`, or else the first of the set."""
    points = as_training_set(train)
    mu = points[0] if start is None else as_point(start, "start")
    if mu.shape != points[0].shape:
        raise InputError(f"start has {len(mu)} parameter(s), the training set {points.shape[1]}")
    message = mistaken_ranges(train, op.theta.num_parameters)
    if message:
        warn(op.comm, message)
    return points, mu


def decompose(run: Run, sweep: Sweep, control: Point, rules: Rules) -> None:
    """Open subdomains, from `control` on, until each training point is in one or is singular."""
    problems = Eigenproblems(run)
    mu = run.points[run.local]
    theta = run.theta
    while True:
        patch = problems.find(Kind.INF_SUP, control)
        if patch is None:
            patch = problems.solve_inf_sup(control)
        if run.ledger.entries[patch].value > 0:
            problems.solve_norms()
            lower, done = _grow(run, patch, mu, theta, rules)
        else:
            upper = least_upper(theta, run.ledger.factors[[patch]], run.ledger.noise)
            lower = np.zeros(len(mu))
            done = is_singular(run, theta, upper)
        sweep.refresh()
        run.report.show(*sweep.standing())

        left = ~done & (mu != control.mu).any(axis=1)
        mu = mu[left]
        theta = theta[left]
        lower = lower[left]
        farthest = pick(run.comm, -lower, mu, theta)
        if farthest is None:
            return
        control = farthest[0]


def _grow(run: Run, patch: int, mu: Array, theta: Array, rules: Rules) -> tuple[Array, Array]:
    """Step 2: add samples while the subdomain grows or the ratio's bounds are too far apart.

    Returns the lower bound on β̄ at the remaining points, and which of them the subdomain holds.
    """
    problems = Eigenproblems(run)
    ledger = run.ledger
    control = ledger.entries[patch]
    threshold = rules.threshold(mu, control.mu)
    count = len(ledger.positions(Kind.NATURAL, patch))
    before = np.zeros(len(mu), bool)
    if count:
        before = _ratio_lower(run, patch, count - 1, mu, theta, rules.neighbors) > threshold
    while True:
        lower = _ratio_lower(run, patch, count, mu, theta, rules.neighbors)
        samples = [patch, *ledger.positions(Kind.NATURAL, patch)]
        upper = problems.patches.natural(patch).ceiling(theta, samples) / control.value
        held = lower > threshold
        num_new, num_outside = total(run.comm, [(held & ~before).sum(), (~held).sum()])

        # The indicator means something only where its upper bound is positive.
        hopeful = upper > 0
        ratios = 1 - lower[hopeful] / upper[hopeful]
        worst = pick(run.comm, ratios, mu[hopeful], theta[hopeful])
        if num_outside == 0 or worst is None or (num_new == 0 and worst[1] <= rules.ratio_tol):
            return lower, held
        sample = worst[0]
        is_solved = problems.find(Kind.NATURAL, sample, patch) is not None
        if is_solved or (sample.mu == control.mu).all():
            return lower, held
        carry_out(run, [problems.natural_task(patch, sample)])
        before = held
        count += 1


def _ratio_lower(
    run: Run, patch: int, count: int, mu: Array, theta: Array, neighbors: int
) -> Array:
    """The paper's g^LB: at each point, the LP with its nearest of the first `count` samples."""
    ledger = run.ledger
    control = ledger.entries[patch]
    samples = ledger.select(Kind.NATURAL, patch)
    floor = Eigenproblems(run).patches.natural(patch)
    spread = np.ptp(run.points, axis=0)
    places = np.array([entry.mu for entry in samples[:count]]).reshape(count, len(spread))
    lower = np.empty(len(mu))
    for part in chunks(len(mu), (2 + len(samples)) * len(spread)):
        offsets = (mu[part, None] - places) / np.where(spread > 0, spread, 1.0)
        nearest = np.argsort((offsets**2).sum(axis=2), axis=1, kind="stable")[:, :neighbors]
        enabled = np.zeros((len(offsets), 2 + len(samples)), bool)
        enabled[:, :2] = True  # The equality at the control point.
        np.put_along_axis(enabled, 2 + nearest, True, axis=1)
        lower[part] = floor.polytope.minimum(theta[part], enabled)
    return lower / control.value
