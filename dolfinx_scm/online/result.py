"""A finished record with its θ: the largest lower bound and the least upper one, widened by δ."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..certificates.ledger import Ledger
from ..parameters.points import Points, as_points
from ..parameters.theta import Theta, ThetaLike, restored_theta
from ..support.archive import Archive
from ..support.arrays import EPS, Array
from ..support.errors import SCMWarning
from .evaluator import Evaluator
from .run_record import Record


class Result:
    """What stands behind a user's `Bounds`.

    `lower`, `upper` and `both` take the coordinates of one point or of many, and bound the constant
    of the affine terms. The methods that end in `_at` take the points themselves, and allow for
    what those terms leave out of the user's form.
    """

    def __init__(self, record: Record, theta: Theta) -> None:
        self.theta = theta
        self._use(record)

    def _use(self, record: Record) -> None:
        self.record = record
        self.ledger: Ledger = record.ledger
        self._evaluator = Evaluator(record)

    @staticmethod
    def unpack(file: Archive, theta: ThetaLike | None) -> "Result":
        """The result in an open file."""
        record = Record.unpack(file)
        points, values = record.known_theta()
        return Result(record, restored_theta(record.expressions, theta, points, values, "theta"))

    def points(self, mu: Points) -> Array:
        """What a user gave as one point, shape `(P,)`, or as many, shape `(n, P)`."""
        return as_points(mu, len(self.record.ranges))

    def coordinates(self, points: Array) -> Array:
        """The real coordinates of θ at some points."""
        return self.ledger.coordinates(self.theta(points))

    def lower_at(self, points: Array) -> Any:
        """The lower bound for the user's form."""
        if self.record.remainder is None:
            return self.lower(self.ledger.coordinates(self.theta(points)), points)
        inside, delta = self._omitted(points)
        return widened(self.lower(self.coordinates(inside), inside), 0.0, delta)[0]

    def upper_at(self, points: Array) -> Any:
        """The upper bound for the user's form."""
        inside, delta = self._omitted(points)
        return widened(0.0, self.upper(self.coordinates(inside), inside), delta)[1]

    def both_at(self, points: Array) -> tuple[Any, Any]:
        """Both bounds for the user's form."""
        inside, delta = self._omitted(points)
        return widened(*self.both(self.coordinates(inside), inside), delta)

    def lower(self, theta: Array, points: Array | None = None) -> Any:
        """The lower bound, which is never negative. With the `points`, proved cells count too."""
        lower = self._evaluator.quick_lower(theta)
        return self.both(theta, points, needs_upper=False)[0] if lower is None else lower

    def upper(self, theta: Array, points: Array | None = None) -> Any:
        """The upper bound."""
        upper = self._evaluator.bounds(*_as_rows(theta, points), needs_lower=False).upper
        return float(upper[0]) if theta.ndim == 1 else upper

    def both(
        self, theta: Array, points: Array | None = None, needs_upper: bool = True
    ) -> tuple[Any, Any]:
        """`lower` and `upper`, which share much of their work, and never cross."""
        while True:
            bounds = self._evaluator.bounds(*_as_rows(theta, points), needs_upper=needs_upper)
            is_crossed = bounds.lower > bounds.upper
            if not is_crossed.any() or not self._strike_refuted(bounds.theta[is_crossed]):
                break
            needs_upper = True
        lower = np.where(is_crossed, 0.0, bounds.lower) if is_crossed.any() else bounds.lower
        if theta.ndim == 1:
            return float(lower[0]), float(bounds.upper[0])
        return lower, bounds.upper

    def field_gains(self, points: Array, num_fields: int) -> Array | None:
        """`(n, F, F)` numbers M with ‖e_f‖ ≤ Σ_g M_fg ‖r_g‖ whenever the user's form takes e to r.

        They are infinite where they are unknown, and `None` if no certificate has any.
        """
        inside, delta = self._omitted(points)
        theta = self.coordinates(inside)
        offers = (
            certificate.field_gains(theta, num_fields) for certificate in self._evaluator.dear
        )
        gains = next((offer for offer in offers if offer is not None), None)
        if gains is not None and self.record.pairing is not None:
            gains = gains[:, :, np.argsort(self.record.pairing.tests)]
        if gains is not None and self.record.remainder is not None:
            gains = _widened_gains(gains, delta)
        return gains

    def suits_fields(self, signature: Array) -> bool:
        """Whether `field_gains` are for the fields that have this `field_signature`."""
        return any(certificate.suits_fields(signature) for certificate in self._evaluator.dear)

    def _omitted(self, points: Array) -> tuple[Array, Any]:
        """Points at which θ is finite wherever δ is not; and δ."""
        if self.record.remainder is None:
            return points, 0.0
        delta = self.record.remainder(np.atleast_2d(points)).reshape(points.shape[:-1])
        return np.where(np.isfinite(delta)[..., None], points, self.record.probe_mu[0]), delta

    def _strike_refuted(self, suspects: Array) -> bool:
        """Go on without what a vector refutes at these coordinates; false if none is to blame."""
        # A run may still be using the certificates, and must have the same ones on all ranks.
        before = self.record.certificates
        record = replace(self.record, certificates=before.prefix(before.count))
        record = record.without_contradictions(suspects)
        if record.certificates.struck == before.struck:
            message = "The bounds contradict each other at some mu, so lower is 0 there."
            warnings.warn(message, SCMWarning, stacklevel=2)
            return False
        self._use(record)
        return True


def widened(lower: Any, upper: Any, delta: Any) -> tuple[Any, Any]:
    """Bounds for any operator within δ of the one that these are for."""
    lower = np.maximum(lower - delta, 0.0)
    upper = upper + delta
    return (lower if np.ndim(lower) else float(lower)), (upper if np.ndim(upper) else float(upper))


def relative_gap(lower: Any, upper: Any) -> Array:
    """(upper − lower) / upper, and 1 where `upper` is not positive."""
    return 1.0 - np.divide(lower, upper, out=np.zeros(np.shape(upper)), where=upper > 0)


def _as_rows(theta: Array, points: Array | None) -> tuple[Array, Array | None]:
    if theta.ndim == 2:
        return theta, points
    return theta[None], None if points is None else points[None]


def _widened_gains(gains: Array, delta: Array) -> Array:
    """The gains of any operator within δ of the one that has the gains M.

    The difference adds a residual of norm at most δ‖e‖, and ‖e‖ ≤ ‖Mr‖ / (1 − δ‖M‖). So field f
    gains at most ‖row f of M‖ δ Σ_g ‖column g of M‖ ‖r_g‖ / (1 − δ‖M‖).
    """
    with np.errstate(all="ignore"):
        rows = np.linalg.norm(gains, axis=2)
        columns = np.linalg.norm(gains, axis=1)
        kept = 1 - delta * np.linalg.norm(rows, axis=1) * (1 + 8 * gains.shape[1] ** 2 * EPS)
        added = rows[:, :, None] * columns[:, None] * (delta / kept)[:, None, None]
        return np.where((kept > 0)[:, None, None], (gains + added) * (1 + 64 * EPS), np.inf)
