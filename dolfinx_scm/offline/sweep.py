"""The bounds on a set of points, split over the ranks and kept up to date with the ledger."""

from mpi4py import MPI

import numpy as np

from ..online.bounds import Bounds
from ..online.floors.base import Floor
from ..online.floors.highest import Highest
from ..online.inference import Inference
from ..online.result import relative_gap
from ..support.arrays import Array
from ..truth.collective import together
from ..truth.safe_side import SINGULAR
from ..truth.sparse import total
from .run import Point, Run

# The finished bounds are evaluated in another order, and must still meet the tolerance.
_ROOM = 1e-6


class Sweep:
    """The points at which the gap is still open. All methods are collective.

    A closed gap stays closed, so only open points are evaluated again, and only with the patches
    and vectors that are new.

    Args:
        run: The run.
        mu: This rank's points.
        theta: Their coordinates.
        tol: The gap that closes a point.
    """

    def __init__(self, run: Run, mu: Array, theta: Array, tol: float) -> None:
        self._run, self.tol = run, tol * (1 - _ROOM)
        self.mu, self.theta = mu, theta
        self.lower, self.upper = np.full(len(mu), -np.inf), np.full(len(mu), np.inf)
        self._count = total(run.comm, len(mu))
        self._given_up = [mu[:0]]
        self._floors: set[Floor] = set()
        self._num_vectors = 0

    def refresh(self, earlier: Inference | None = None) -> None:
        """Take in the ledger's new entries, and drop the points that are closed or singular."""
        known = earlier or self._run.inference
        with together(self._run.comm):
            self._take_in(known)

    def worst(self) -> Point | None:
        """The open point with the worst relative gap."""
        return self._pick(self._gaps())

    def widest(self) -> Point | None:
        """An open point with no lower bound yet, or else the one with the widest absolute gap.

        Patches reach furthest where β is large, so those points should come first. Going by the
        relative gap instead opens many narrow patches, each just beside the last.
        """
        return self._pick(np.where(self.lower > 0, self.upper - self.lower, np.inf))

    def upper_at(self, point: Point) -> float | None:
        """The upper bound at a point, or `None` once the point is no longer open."""
        here = self.upper[(self.mu == point.mu).all(axis=1)]
        return next((x[0] for x in self._run.comm.allgather(here[:1]) if len(x)), None)

    def give_up(self, point: Point) -> None:
        """Stop working on a point whose gap rounding keeps open."""
        self._drop(np.zeros(len(self.mu), bool), (self.mu == point.mu).all(axis=1))

    def given_up(self) -> Array:
        """The points of all ranks that are singular or were given up, sorted."""
        return np.unique(np.vstack(self._run.comm.allgather(np.vstack(self._given_up))), axis=0)

    def standing(self) -> tuple[float, float]:
        """The worst gap, or `tol` once all are closed, and the share of closed points."""
        lost = sum(map(len, self._given_up))
        worst = 1.0 if lost else min(self._gaps().max(initial=self.tol), 1.0)
        comm = self._run.comm
        return comm.allreduce(worst, MPI.MAX), 1 - total(comm, len(self.mu) + lost) / self._count

    def _take_in(self, known: Inference) -> None:
        upper = known.upper(self.theta, self._num_vectors)
        self.upper, self._num_vectors = np.minimum(self.upper, upper), len(known.ledger.entries)
        floors = known.floors()
        changed = Highest([floor for floor in floors if floor not in self._floors])
        self.lower, self._floors = np.maximum(self.lower, changed(self.theta)[0]), set(floors)
        if definite := known.definite_floors():
            self.upper = known.sharpened(self.theta, self.upper, Highest(definite))
        self._drop(self._gaps() <= self.tol, is_singular(self._run, self.theta, self.upper))

    def _pick(self, scores: Array) -> Point | None:
        found = pick(self._run.comm, scores, self.mu, self.theta)
        return found and found[0]

    def _gaps(self) -> Array:
        return relative_gap(np.maximum(self.lower, 0.0), self.upper)

    def _drop(self, closed: Array, lost: Array) -> None:
        if (lost := lost & ~closed).any():
            self._given_up.append(self.mu[lost])
        if not (keep := ~(closed | lost)).all():
            self.mu, self.theta = self.mu[keep], self.theta[keep]
            self.lower, self.upper = self.lower[keep], self.upper[keep]


def training_sweep(run: Run, tol: float) -> Sweep:
    """The sweep over a run's training set."""
    return Sweep(run, run.points[run.comm.rank :: run.comm.size], run.theta, tol)


def is_singular(run: Run, theta: Array, upper: Array) -> Array:
    """Where an upper bound cannot be told from zero."""
    return abs(upper) <= (SINGULAR + 1) * (abs(theta) @ run.ledger.noise)


def pick(comm: MPI.Intracomm, scores: Array, mu: Array, theta: Array) -> tuple[Point, float] | None:
    """The point with the highest score on any rank, and that score. Collective.

    Scores are compared in single precision, and ties are broken by a scrambling of μ. So the
    choice depends neither on rounding nor on the ranks, and does not creep along a grid.
    """
    best = None
    if len(scores):
        rounded = np.clip(scores, -1e30, 1e30).astype(np.float32)
        tied = np.flatnonzero(rounded == rounded.max())
        scrambled = _scramble(mu[tied])
        row = tied[scrambled.argmax()]
        best = (rounded[row], scrambled.max()), Point(mu[row], theta[row]), float(scores[row])
    offers = [offer for offer in comm.allgather(best) if offer is not None]
    return max(offers, key=lambda offer: offer[0])[1:] if offers else None


def finish_training(run: Run, sweep: Sweep) -> Bounds:
    """The result of a run on a training set, with its gaps measured as the user would."""
    sweep.refresh()
    result = run.result()
    lower = result.lower(run.theta)
    gaps = relative_gap(lower, result.upper(run.theta))
    met = lower > 0 if run.tol is None else gaps <= run.tol
    worst = float(run.comm.allreduce(gaps.max(initial=0.0), MPI.MAX))
    coverage = float(total(run.comm, met.sum()) / len(run.points))
    return run.finish(worst, coverage, converged=coverage == 1, singular_points=sweep.given_up())


def _scramble(mu: Array) -> Array:
    mixed = np.zeros(len(mu), np.uint64)
    for column in np.ascontiguousarray(mu.T).view(np.uint64):
        mixed = (mixed ^ column ^ (column >> np.uint64(29))) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    return mixed
