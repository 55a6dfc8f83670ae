"""Finds the floors that a stored vector refutes, whatever their kind.

A floor claims something of every vector at every θ. So it is evaluated at typical values of θ and
at corners of their range, and compared there with the vectors that the run has kept.
"""

from collections.abc import Collection

import numpy as np

from ..support.arrays import Array, thinned
from .collection import Inference
from .floor import Floor
from .ledger import BREZZI, GLOBAL, MIN_THETA, POINTWISE
from .vector_bounds import least_upper

#: How many points of each sort are tried.
_POINTS = 128
#: Fewer serve for W, where each is dear, and for floors whose constraints are all checked.
_FEW_POINTS = 8


def refuted_floors(known: Inference, typical: Array, implied: bool = True) -> list[int]:
    """The keys of the floors that are false, or that cannot be evaluated.

    Args:
        known: The ledger and its floors.
        typical: Coordinates of θ.
        implied: Whether to try also the floors that follow from their constraints alone.
    """
    ledger = known.ledger
    false = set()
    sides = [False, True] if ledger.depth else [False]
    floors = [x for away in sides for x in known.floors(away) if implied or not x.is_implied]
    if not floors:
        return []
    theta = _trial_points(known, typical)
    few = thinned(theta, _FEW_POINTS)
    with np.errstate(all="ignore"):
        in_w = {away: _least_in_subspace(known, few, away) for away in sides}
        for floor in floors:
            points = few if floor.is_implied else np.vstack([few, theta])
            limits = _least_of_vectors(floor, points)
            limits[: len(few)] = np.minimum(limits[: len(few)], in_w[floor.away])
            try:
                if not (floor.at(points) <= limits + 1e-12 * abs(limits)).all():
                    false.add(floor.key)
            except np.linalg.LinAlgError:
                false.add(floor.key)
    return sorted(false)


def struck_out(keys: Collection[int]) -> str:
    """What a user is told of refuted floors, or without `keys`, of refuted eigenvalues."""
    names = {GLOBAL: "the global patch", POINTWISE: "the pointwise floor"}
    names |= {BREZZI: "the Brezzi floor", MIN_THETA: "the min-theta floor"}
    struck = sorted({names.get(key, "a control point's patch") for key in keys})
    return (
        f"A stored vector refutes {' and '.join(struck) or 'an eigenvalue'} of these bounds. That "
        "is struck out, and lower bounds that it gave earlier may have been too high. The rest "
        "is valid, but the gap may be wider than tol; run the method again to close it."
    )


def _trial_points(known: Inference, typical: Array) -> Array:
    solved = np.array([entry.theta for entry in known.ledger.entries if entry.theta.any()])
    high = np.random.default_rng(0).random((_POINTS, known.ledger.size)) < 0.5
    corners = np.unique(np.where(high, typical.max(axis=0), typical.min(axis=0)), axis=0)
    parts = typical, solved.reshape(-1, known.ledger.size), corners
    return np.vstack([thinned(x, _POINTS) for x in parts])


def _least_of_vectors(floor: Floor, theta: Array) -> Array:
    ledger = floor.ledger
    vectors = ledger.quotients if floor.bounds_alpha else ledger.factors
    if floor.away:
        vectors = vectors[[entry.depth == ledger.depth for entry in ledger.entries]]
    return least_upper(theta, vectors, ledger.noise)


def _least_in_subspace(known: Inference, theta: Array, away: bool) -> Array:
    if known.ledger.saddle is not None and not away:
        return known.brezzi.space.upper(theta)
    subspace = known.subspace
    if subspace is None or (away and subspace.depth == subspace.width):
        return np.full(len(theta), np.inf)
    values = known.ledger.coefficients(theta)
    depth = subspace.depth * away
    return subspace.ritz(values, subspace.gram(values), depth)[1]
