"""The bounds on a set of points, split over the ranks and kept up to date with the ledger."""

from collections.abc import Hashable

from mpi4py import MPI

import numpy as np

from ...certificates.collection import Inference
from ...certificates.floor import Floor, Patch
from ...certificates.patches.bound import Highest
from ...online.bounds import Bounds
from ...online.result import relative_gap, widened
from ...support.arrays import Array, scramble
from ...truth.algebra.collective import together
from ...truth.algebra.phases import evaluating_bounds
from ...truth.algebra.sparse import total
from ...truth.spectra.safe_side import SINGULAR
from ..run.ending import REMAINDER_ADVICE, finish
from ..run.run import Point, Run
from .picking import pick

# The finished bounds are evaluated in another order, and must still meet the tolerance.
_ROOM = 1e-6
#: How many points are let in first where bounds are dear, and how that number then grows.
_FIRST_SAMPLE = 24
_GROWTH = 1.25
#: An LP is dear from this dimension on.
_DEAR_SIZE = 24


class Sweep:
    """The points at which the gap is still open. All methods are collective.

    A closed gap stays closed, so only open points are evaluated again, and only with the patches
    and vectors that are new. Where that is still dear, as for the subspace bound, most points
    wait until those before them are closed.

    Args:
        run: The run.
        mu: This rank's points.
        theta: Their coordinates.
        share: The share of the run's tolerance that closes a point.
    """

    def __init__(self, run: Run, mu: Array, theta: Array, share: float = 1.0) -> None:
        self._run = run
        self.tol = share * run.tol * (1 - _ROOM)
        self._axes = run.op.theta.used_parameters(mu.shape[1])
        self._count = total(run.comm, len(mu))
        self._given_up = [mu[:0]]
        self._share = _FIRST_SAMPLE / max(self._count, 1)
        self._waiting = mu[:0], theta[:0], np.empty(0)
        self._all = (mu, theta)
        self._struck = len(run.ledger.struck_floors)
        self._open(mu, theta)

    def refresh(self, earlier: Inference | None = None) -> None:
        """Take in the ledger's new entries, and drop the points that are closed or singular."""
        known = earlier or self._run.inference
        struck = len(self._run.ledger.struck_floors)
        if self._struck < struck:
            self._struck = struck  # What a refuted floor has closed is open again.
            self.reopen(*self._all)
        if self._run.ledger.saddle is not None:  # Its floors are dear at every refresh.
            self._postpone()
        with together(self._run.comm), evaluating_bounds():
            self._take_in(known)

    def worst(self) -> Point | None:
        """The open point with the worst relative gap."""
        found = pick(self._run.comm, self._gaps(), self.mu, self.theta)
        return found and found[0]

    def widest(self) -> Point | None:
        """An open point with no lower bound yet, or else the one with the widest absolute gap.

        Patches reach furthest where β is large, so those points should come first. Going by the
        relative gap instead opens many narrow patches, each just beside the last.
        """
        comm = self._run.comm
        if self._is_dear():
            self._postpone()
            self._refine(np.ones(len(self.mu), bool))
            while not total(comm, len(self.mu)) and not self.is_empty():
                self._let_in()
        found = self._widest(self.lower, slice(None))
        return found and found[0]

    def widest_above(self, lower: Array) -> tuple[Point, float] | None:
        """The same, with its upper bound, if the own open points had these lower bounds too."""
        lower = np.maximum(self.lower, lower)
        found = self._widest(lower, lower < (1 - self.tol) * self.upper)
        if found is None:
            return None
        upper = self.upper_at(found[0])
        return None if upper is None else (found[0], upper)

    def is_empty(self) -> bool:
        """Whether no point is open or waiting."""
        return not total(self._run.comm, len(self.mu) + len(self._waiting[0]))

    def upper_at(self, point: Point) -> float | None:
        """The upper bound at a point, or `None` once the point is no longer open."""
        self._refine((self.mu == point.mu).all(axis=1))
        here = self.upper[(self.mu == point.mu).all(axis=1)]
        return next((x[0] for x in self._run.comm.allgather(here[:1]) if len(x)), None)

    def give_up(self, point: Point) -> None:
        """Stop working on a point whose gap rounding keeps open."""
        self._drop(np.zeros(len(self.mu), bool), (self.mu == point.mu).all(axis=1))

    def reopen(self, mu: Array, theta: Array) -> bool:
        """Go on with just these own points, save those given up; false if no rank has any."""
        lost = {row.tobytes() for rows in self._given_up for row in rows}
        rows = np.array([row.tobytes() not in lost for row in mu], bool)
        self._waiting = mu[:0], theta[:0], np.empty(0)
        self._open(mu[rows], theta[rows])
        return bool(total(self._run.comm, rows.sum()))

    def _open(self, mu: Array, theta: Array) -> None:
        self.mu = mu
        self.theta = theta
        self.lower = np.full(len(mu), -np.inf)
        self.upper = np.full(len(mu), np.inf)
        self._floors: dict[int, Hashable] = {}
        self._num_vectors = 0
        #: The best of the floors that show β = α.
        self._alpha = self.lower.copy()
        #: The state of the run when the subspace bound was last evaluated at each point.
        self._seen = np.full(len(mu), -1)

    def given_up(self) -> Array:
        """The points of all ranks that are singular or were given up, sorted."""
        return np.unique(np.vstack(self._run.comm.allgather(np.vstack(self._given_up))), axis=0)

    def standing(self) -> tuple[float, float]:
        """The worst gap, or `tol` once all are closed, and the share of closed points."""
        lost = sum(map(len, self._given_up)) + len(self._waiting[0])
        worst = 1.0 if lost else min(self._gaps().max(initial=self.tol), 1.0)
        comm = self._run.comm
        return comm.allreduce(worst, MPI.MAX), 1 - total(comm, len(self.mu) + lost) / self._count

    def _take_in(self, known: Inference) -> None:
        upper = known.upper(self.theta, self._num_vectors)
        self.upper = np.minimum(self.upper, upper)
        self._num_vectors = len(known.ledger.entries)
        changed: dict[bool, list[Floor]] = {False: [], True: []}
        definite = known.definite_floors()
        for floor in known.floors():
            seen = self._floors.get(floor.key)
            if seen != floor.sources():
                changed[floor in definite].append(floor.beyond(seen))
                self._floors[floor.key] = floor.sources()
        plain, alpha = (Highest(floors)(self.theta)[0] for floors in changed.values())
        self._alpha = np.maximum(self._alpha, alpha)
        self.lower = np.maximum(np.maximum(self.lower, plain), alpha)
        if definite:
            self.upper = known.sharpened(self.theta, self.upper, lambda rows: self._alpha[rows])
        self._drop(self._gaps() <= self.tol, is_singular(self._run, self.theta, self.upper))

    def _widest(self, lower: Array, rows: Array | slice) -> tuple[Point, float] | None:
        scores = np.where(lower[rows] > 0, self.upper[rows] - lower[rows], np.inf)
        return pick(self._run.comm, scores, self.mu[rows], self.theta[rows], self._axes)

    def _is_dear(self) -> bool:
        ledger = self._run.ledger
        floors = self._run.inference.floors
        has_lp = ledger.size >= _DEAR_SIZE and any(isinstance(x, Patch) for x in floors())
        return ledger.projection is not None or ledger.saddle is not None or has_lp

    def _postpone(self) -> None:
        places = scramble(self.mu[:, self._axes])
        later = places >= self._share
        if later.any():
            parts = self.mu[later], self.theta[later], places[later]
            mu, theta, places = map(np.concatenate, zip(self._waiting, parts, strict=True))
            self._waiting = mu, theta, places
            self._drop(later, np.zeros_like(later))

    def _let_in(self) -> None:
        self._share = self._share * _GROWTH + _FIRST_SAMPLE / self._count
        mu, theta, places = self._waiting
        now = places < self._share
        self._waiting = mu[~now], theta[~now], places[~now]
        self._open(mu[now], theta[now])
        self.refresh()
        self._refine(np.ones(len(self.mu), bool))

    def _refine(self, chosen: Array) -> None:
        """Bring the subspace bound up to date at some points."""
        run = self._run
        known = self._run.inference
        state = self._run.state
        if run.ledger.projection is None:
            return
        with together(run.comm), evaluating_bounds():
            rows = chosen & (self._seen != state)
            if rows.any():
                theta = self.theta[rows]
                floors = Highest(known.floors(away=True))
                lower, upper, _ = known.refined(theta, self.upper[rows], floors(theta)[0], run.tol)
                self.lower[rows] = np.maximum(self.lower[rows], lower)
                self.upper[rows] = upper
                self._seen[rows] = state
                self._drop(self._gaps() <= self.tol, is_singular(run, self.theta, self.upper))

    def _gaps(self) -> Array:
        return relative_gap(np.maximum(self.lower, 0.0), self.upper)

    def _drop(self, closed: Array, lost: Array) -> None:
        lost = lost & ~closed
        if lost.any():
            self._given_up.append(self.mu[lost])
        keep = ~(closed | lost)
        if not keep.all():
            for name in ("mu", "theta", "lower", "upper", "_alpha", "_seen"):
                setattr(self, name, getattr(self, name)[keep])


def training_sweep(run: Run) -> Sweep:
    """The sweep over a run's training set."""
    return Sweep(run, run.points[run.own], run.theta)


def is_singular(run: Run, theta: Array, upper: Array) -> Array:
    """Where an upper bound cannot be told from zero."""
    return abs(upper) <= (SINGULAR + 1) * (abs(theta) @ run.ledger.noise)


def measured(run: Run, theta: Array) -> Array:
    """Both bounds at this rank's points as the user would get them, but for a remainder."""
    with together(run.comm), evaluating_bounds():
        bounds = np.array(run.result().both(theta))
    return bounds


def final_gaps(run: Run, mu: Array, bounds: Array) -> tuple[Array, bool]:
    """The gaps with the remainder, and whether that alone keeps one open on any rank.

    It raises if more terms would help.
    """
    if run.remainder is None:
        return relative_gap(*bounds), False
    with together(run.comm), evaluating_bounds():
        gaps = relative_gap(*widened(bounds[0], bounds[1], run.remainder(mu)))
    spoilt = (relative_gap(*bounds) <= run.tol) & (gaps > (run.record.tol or 1.0))
    run.require_enough_terms(mu[spoilt], bounds[0, spoilt])
    return gaps, bool(total(run.comm, spoilt.sum()))


def finish_training(run: Run, sweep: Sweep, bounds: Array | None = None) -> Bounds:
    """The result of a run on a training set, whose `measured` bounds may be known."""
    sweep.refresh()
    mu = run.points[run.own]
    tol = run.record.tol
    gaps, is_spoilt = final_gaps(run, mu, measured(run, run.theta) if bounds is None else bounds)
    met = run.result().lower_at(mu) > 0 if tol is None else gaps <= tol
    worst = float(run.comm.allreduce(gaps.max(initial=0.0), MPI.MAX))
    coverage = float(total(run.comm, met.sum()) / len(run.points))
    outcome = {"converged": coverage == 1, "singular_points": sweep.given_up()}
    return finish(run, worst, coverage, REMAINDER_ADVICE * is_spoilt, **outcome)
