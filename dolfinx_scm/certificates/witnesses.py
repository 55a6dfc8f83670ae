"""Finds the lower bounds that a stored vector refutes, whatever their kind.

A lower bound claims something of every vector at every θ. So it is evaluated at typical values of θ
and at corners of their range, and compared there with the vectors that the run has kept.
"""

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from ..support.arrays import Array, thinned
from .collection import Collection
from .floor import Floor
from .vector_bounds import least_upper

#: How many points of each sort are tried.
_POINTS = 128
#: Fewer serve for a certificate's own vectors, which are dear, and for implied floors.
_FEW_POINTS = 8


class Trial:
    """The coordinates at which lower bounds are tried, and what the stored vectors allow there.

    Args:
        collection: The ledger and the certificates.
        typical: The coordinates of θ at typical points.
        is_thorough: Whether to try also the floors that follow from their constraints alone.
    """

    def __init__(self, collection: Collection, typical: Array, is_thorough: bool) -> None:
        self._collection = collection
        self._typical = typical
        self._is_thorough = is_thorough

    @cached_property
    def few(self) -> Array:
        """The coordinates at which the certificates' own vectors are asked."""
        return thinned(self._many, _FEW_POINTS)

    @cached_property
    def points(self) -> Array:
        """All coordinates, beginning with the `few`."""
        return np.vstack([self.few, self._many])

    def is_exceeded(self, lower: Array) -> bool:
        """Whether these lower bounds at `points` lie above what a vector shows, or are NaN."""
        return self._is_above(lower, self._collection.vectors, self._witnessed)

    def refutes(
        self, floor: Floor, entries: Array | slice = slice(None), witnessed: Array | None = None
    ) -> bool:
        """Whether a floor is false, or cannot be evaluated.

        Args:
            floor: The floor to try.
            entries: The ledger's entries whose vectors the floor is about, if not all.
            witnessed: Upper bounds at `few` that it must stay below too. By default they are those
                of the certificates' own vectors.
        """
        if floor.is_implied and not self._is_thorough:
            return False
        ledger = self._collection.ledger
        vectors = (ledger.quotients if floor.bounds_alpha else ledger.factors)[entries]
        try:
            lower = floor.at(self.few if floor.is_implied else self.points)
        except np.linalg.LinAlgError:
            return True
        return self._is_above(lower, vectors, self._witnessed if witnessed is None else witnessed)

    def _is_above(self, lower: Array, vectors: Array, witnessed: Array) -> bool:
        """Whether lower bounds at the first `points` exceed what `vectors` or `witnessed` allow."""
        limits = least_upper(self.points[: len(lower)], vectors, self._collection.ledger.noise)
        limits[: len(witnessed)] = np.minimum(limits[: len(witnessed)], witnessed)
        return not (lower <= limits + 1e-12 * abs(limits)).all()

    @cached_property
    def _witnessed(self) -> Array:
        """The least upper bound that the certificates' own vectors give at `few`."""
        limits = [certificate.witness(self.few) for certificate in self._collection]
        return np.asarray(np.min(limits, axis=0, initial=np.inf))

    @cached_property
    def _many(self) -> Array:
        """Typical coordinates, those of solved eigenproblems, and corners of their range."""
        ledger = self._collection.ledger
        typical = self._typical
        solved = np.array([entry.theta for entry in ledger.entries if entry.theta.any()])
        is_high = np.random.default_rng(0).random((_POINTS, ledger.size)) < 0.5
        corners = np.unique(np.where(is_high, typical.max(axis=0), typical.min(axis=0)), axis=0)
        sorts = typical, solved.reshape(-1, ledger.size), corners
        return np.vstack([thinned(points, _POINTS) for points in sorts])


def refuted_parts(collection: Collection, typical: Array, is_thorough: bool) -> dict[str, str]:
    """The names of all that a vector refutes, each with what to call it in a warning."""
    trial = Trial(collection, typical, is_thorough)
    parts: dict[str, str] = {}
    with np.errstate(all="ignore"):
        for certificate in collection:
            parts |= certificate.refuted_parts(trial)
    return parts


def struck_out(descriptions: Iterable[str]) -> str:
    """What a user is told of refuted lower bounds, or without any, of refuted eigenvalues."""
    culprits = " and ".join(sorted(set(descriptions))) or "an eigenvalue"
    return (
        f"A stored vector refutes {culprits} of these bounds. That is struck out, and lower bounds "
        "that it gave earlier may have been too high. The rest is valid, but the gap may be wider "
        "than tol; run the method again to close it."
    )
