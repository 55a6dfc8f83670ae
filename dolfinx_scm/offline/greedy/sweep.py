"""The bounds on a set of points, split over the ranks and kept up to date with the certificates."""

from collections.abc import Hashable

from mpi4py import MPI

import numpy as np

from ...certificates.collection import Collection
from ...certificates.point_bounds import PointBounds
from ...certificates.vector_bounds import tighten_by_vectors
from ...online.result import relative_gap
from ...support.arrays import Array, scramble
from ...truth.algebra.collective import together
from ...truth.algebra.phases import evaluating_bounds
from ...truth.algebra.sparse import total
from ...truth.spectra.safe_side import SINGULAR
from ..run.point import Point
from ..run.run import Run
from .picking import pick

# The finished bounds are evaluated in another order, and must still meet the tolerance.
_ROOM = 1e-6
#: How many points are let in first where bounds are slow.
_FIRST_SAMPLE = 24
#: The factor by which that number then grows.
_GROWTH = 1.25


class Sweep:
    """The points at which the gap is still open. All methods are collective.

    A closed gap stays closed, so only open points are evaluated again, and only with what is new.
    Dear certificates are asked only when a point is about to be chosen or worked on. Where bounds
    are slow, most points wait until those before them are closed.

    Args:
        run: The run.
        mu: This rank's points.
        theta: Their coordinates.
        share: The share of the run's tolerance that closes a point.

    Attributes:
        mu: This rank's open points.
    """

    def __init__(self, run: Run, mu: Array, theta: Array, share: float = 1.0) -> None:
        self._run = run
        self.tol = share * run.tol * (1 - _ROOM)
        self._axes = run.op.theta.used_parameters(mu.shape[1])
        self._all_points = mu, theta
        self._count = total(run.comm, len(mu))
        self._given_up = [mu[:0]]
        #: The points that wait, their coordinates, and each one's place in the queue from 0 to 1.
        self._waiting = mu[:0], theta[:0], np.empty(0)
        self._admitted_share = _FIRST_SAMPLE / max(self._count, 1)
        self._num_struck = len(run.certificates.struck)
        self._open(mu, theta)

    @property
    def theta(self) -> Array:
        """The coordinates of this rank's open points."""
        return self._bounds.theta

    @property
    def upper(self) -> Array:
        """The upper bounds at this rank's open points."""
        return self._bounds.upper

    def refresh(self, earlier: Collection | None = None) -> None:
        """Take in what is new, and drop the points that are closed or singular.

        With `earlier` certificates, it takes in those in place of the run's.
        """
        num_struck = len(self._run.certificates.struck)
        if self._num_struck < num_struck:  # What a refuted bound has closed is open again.
            self._num_struck = num_struck
            self.reopen(*self._all_points)
        if self._run.certificates.dear:
            self._postpone()
        with together(self._run.comm), evaluating_bounds():
            self._take_in(earlier or self._run.certificates)

    def worst(self) -> Point | None:
        """The open point with the worst relative gap."""
        chosen = pick(self._run.comm, self._gaps(), self.mu, self.theta)
        return chosen and chosen[0]

    def widest(self) -> Point | None:
        """An open point with no lower bound yet, or else the one with the widest absolute gap.

        Patches reach furthest where β is large, so those points should come first. Going by the
        relative gap instead opens many narrow patches, each just beside the last.
        """
        if any(certificate.is_slow for certificate in self._run.certificates):
            self._postpone()
            self._ask_dear(np.ones(len(self.mu), bool))
            while not total(self._run.comm, len(self.mu)) and not self.is_empty():
                self._let_in()
        chosen = self._widest(self._bounds.lower, slice(None))
        return chosen and chosen[0]

    def widest_above(self, lower: Array) -> tuple[Point, float] | None:
        """The point that would be next if `mu` had these lower bounds too, and its upper bound."""
        lower = np.maximum(self._bounds.lower, lower)
        chosen = self._widest(lower, lower < (1 - self.tol) * self.upper)
        if chosen is None:
            return None
        upper = self.upper_at(chosen[0])
        return None if upper is None else (chosen[0], upper)

    def is_empty(self) -> bool:
        """Whether no point is open or waiting."""
        return not total(self._run.comm, len(self.mu) + len(self._waiting[0]))

    def upper_at(self, point: Point) -> float | None:
        """The upper bound at a point, or `None` once the point is no longer open."""
        self._ask_dear((self.mu == point.mu).all(axis=1))
        here = self.upper[(self.mu == point.mu).all(axis=1)]
        return next((offer[0] for offer in self._run.comm.allgather(here[:1]) if len(offer)), None)

    def give_up(self, point: Point) -> None:
        """Stop working on a point whose gap rounding keeps open."""
        self._drop(np.zeros(len(self.mu), bool), (self.mu == point.mu).all(axis=1))

    def reopen(self, mu: Array, theta: Array) -> bool:
        """Go on with just these points of this rank, save those given up; false if none is left."""
        lost = {row.tobytes() for rows in self._given_up for row in rows}
        is_kept = np.array([row.tobytes() not in lost for row in mu], bool)
        self._waiting = mu[:0], theta[:0], np.empty(0)
        self._open(mu[is_kept], theta[is_kept])
        return bool(total(self._run.comm, is_kept.sum()))

    def given_up(self) -> Array:
        """The points of all ranks that are singular or were given up, sorted."""
        return np.unique(np.vstack(self._run.comm.allgather(np.vstack(self._given_up))), axis=0)

    def standing(self) -> tuple[float, float]:
        """The worst gap, or `tol` once all are closed, and the share of closed points."""
        comm = self._run.comm
        unsettled = sum(map(len, self._given_up)) + len(self._waiting[0])
        worst = 1.0 if unsettled else min(self._gaps().max(initial=self.tol), 1.0)
        closed_share = 1 - total(comm, len(self.mu) + unsettled) / self._count
        return comm.allreduce(worst, MPI.MAX), closed_share

    def _open(self, mu: Array, theta: Array) -> None:
        """Begin again with these points, of which nothing is known yet."""
        self.mu = mu
        self._bounds = PointBounds.unknown(theta, self._run.certificates.may_be_definite)
        self._bounds.tol = self._run.tol
        #: How far each cheap certificate has been taken in, and how many of the ledger's vectors.
        self._marks: dict[str, Hashable] = {}
        self._num_vectors = 0
        #: The state of the run when the dear certificates were last asked at each point.
        self._asked_at = np.full(len(mu), -1)

    def _take_in(self, certificates: Collection) -> None:
        for certificate in certificates.cheap:
            mark = self._marks.get(certificate.name)
            self._marks[certificate.name] = certificate.tighten_since(self._bounds, mark)
        tighten_by_vectors(certificates, self._bounds, self._num_vectors)
        self._num_vectors = len(certificates.ledger.entries)
        self._drop_settled()

    def _ask_dear(self, is_chosen: Array) -> None:
        """Bring the dear certificates' bounds up to date at some points."""
        certificates = self._run.certificates
        if not certificates.dear:
            return
        with together(self._run.comm), evaluating_bounds():
            rows = np.flatnonzero(is_chosen & (self._asked_at != certificates.state))
            if len(rows):
                chosen = self._bounds[rows]
                for certificate in certificates.dear:
                    certificate.tighten(chosen)
                self._bounds.lower[rows] = chosen.lower
                self._bounds.upper[rows] = chosen.upper
                self._asked_at[rows] = certificates.state
                self._drop_settled()

    def _widest(self, lower: Array, rows: Array | slice) -> tuple[Point, float] | None:
        scores = np.where(lower[rows] > 0, self.upper[rows] - lower[rows], np.inf)
        return pick(self._run.comm, scores, self.mu[rows], self.theta[rows], self._axes)

    def _postpone(self) -> None:
        """Let the points wait whose turn has not come."""
        places = scramble(self.mu[:, self._axes])
        is_later = places >= self._admitted_share
        if is_later.any():
            later = self.mu[is_later], self.theta[is_later], places[is_later]
            mu, theta, places = map(np.concatenate, zip(self._waiting, later, strict=True))
            self._waiting = mu, theta, places
            self._drop(is_later, np.zeros_like(is_later))

    def _let_in(self) -> None:
        """Open the next of the waiting points."""
        self._admitted_share = self._admitted_share * _GROWTH + _FIRST_SAMPLE / self._count
        mu, theta, places = self._waiting
        is_due = places < self._admitted_share
        self._waiting = mu[~is_due], theta[~is_due], places[~is_due]
        self._open(mu[is_due], theta[is_due])
        self.refresh()
        self._ask_dear(np.ones(len(self.mu), bool))

    def _gaps(self) -> Array:
        return relative_gap(np.maximum(self._bounds.lower, 0.0), self.upper)

    def _drop_settled(self) -> None:
        self._drop(self._gaps() <= self.tol, is_singular(self._run, self.theta, self.upper))

    def _drop(self, is_closed: Array, is_lost: Array) -> None:
        is_lost = is_lost & ~is_closed
        if is_lost.any():
            self._given_up.append(self.mu[is_lost])
        is_kept = ~(is_closed | is_lost)
        if not is_kept.all():
            self.mu = self.mu[is_kept]
            self._bounds = self._bounds[is_kept]
            self._asked_at = self._asked_at[is_kept]


def training_sweep(run: Run) -> Sweep:
    """The sweep over a run's training set."""
    return Sweep(run, run.points[run.local], run.theta)


def is_singular(run: Run, theta: Array, upper: Array) -> Array:
    """Where an upper bound cannot be told from zero."""
    return abs(upper) <= (SINGULAR + 1) * (abs(theta) @ run.ledger.noise)
