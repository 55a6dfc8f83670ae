"""Finds the constraints that a stored vector refutes.

If every vector meets every constraint, no patch can exceed an upper bound, at any θ. A proved
constraint is never refuted; one that had only the residual check can be. A deflated
constraint binds only the vectors that lie away from the same modes.
"""

import numpy as np

from ..support.arrays import Array, chunks
from .ledger import Entry, Kind, Ledger


def refuted_by_last(ledger: Ledger) -> list[int]:
    """The positions of the constraints that are known to be false now that the last entry is in."""
    last = len(ledger.entries) - 1
    # The earlier claims meet the last vector, and the last claim meets all vectors.
    of_earlier = _excess(ledger, ledger.entries[:last], slice(last, None), ledger.noise)
    of_last = _excess(ledger, ledger.entries[last:], slice(None), ledger.noise)
    positions = np.flatnonzero(np.append(of_earlier, of_last) > 0).tolist()
    return [position for position in positions if position not in ledger.refuted]


def refuted(ledger: Ledger) -> list[int]:
    """The positions of all constraints that the ledger's own vectors refute."""
    return _refuted_by_entries(ledger, ledger.noise)


def is_met_exactly(ledger: Ledger) -> bool:
    """Whether the entries' vectors meet the constraints in use with no allowance for rounding."""
    return set(_refuted_by_entries(ledger, 0 * ledger.noise)) <= ledger.refuted


def _refuted_by_entries(ledger: Ledger, noise: Array) -> list[int]:
    """The positions of the constraints that a vector misses by more than `noise` allows."""
    false: list[int] = []
    for part in chunks(len(ledger.entries), len(ledger.entries) * ledger.size):
        excess = _excess(ledger, ledger.entries[part], slice(None), noise)
        false += (part.start + np.flatnonzero(excess > 0)).tolist()
    return false


def _excess(ledger: Ledger, entries: list[Entry], among: slice, noise: Array) -> Array:
    """For each entry, how far its claim goes beyond what some vectors and rounding allow.

    The vectors are those of the ledger's entries at the positions `among`.
    """
    kinds = np.array([entry.kind for entry in entries], dtype=int)
    excess = np.zeros(len(entries))
    for kind in np.unique(kinds):
        claims = [entry for entry in entries if entry.kind == kind]
        values = np.array([claim.value for claim in claims])
        if kind >= Kind.COERCIVE:
            theta = np.array([claim.theta for claim in claims])
        else:  # Each claim is about one coordinate.
            theta = np.eye(len(noise))[[claim.index for claim in claims]]

        # What each vector shows, with a row for each vector and a column for each claim.
        if kind in (Kind.BOX_LOW, Kind.BOX_HIGH, Kind.COERCIVE):
            seen = ledger.quotients[among] @ theta.T
        elif kind == Kind.NATURAL:
            seen = _natural_quotients(ledger, claims, theta, among, noise)
        else:
            seen = np.linalg.norm(ledger.factors[among] @ theta.T, axis=1)
        if kind in (Kind.NORM, Kind.BOX_HIGH):  # These claim an upper bound, and the rest a lower.
            values = -values
            seen = -seen
        if ledger.depth:  # A vector says nothing of a claim that sets more modes aside.
            vector_depths = np.array([entry.depth for entry in ledger.entries[among]])
            claim_depths = np.array([claim.depth for claim in claims])
            seen[np.less.outer(vector_depths, claim_depths)] = np.inf

        slack = abs(theta) @ noise
        excess[kinds == kind] = values - seen.min(axis=0) - slack - 1e-12 * abs(values)
    return excess


def _natural_quotients(
    ledger: Ledger, claims: list[Entry], theta: Array, among: slice, noise: Array
) -> Array:
    """For each vector w and each claim, s (Tw, T̄w)_X / ‖T̄w‖²_X with room for its rounding.

    T̄ and s belong to the claim's control point, as in `patches/natural.py`.
    """
    factors = ledger.factors[among]
    controls = [ledger.entries[claim.index] for claim in claims]
    control_theta = np.array([control.theta for control in controls])
    scales = np.array([control.value for control in controls])
    images = factors @ theta.T
    at_control = factors @ control_theta.T
    lengths = np.maximum(np.linalg.norm(at_control, axis=1), scales)
    errors = np.linalg.norm(images, axis=1) * 3 * (abs(control_theta) @ noise)
    return np.asarray(scales * (((images * at_control).sum(axis=1) + errors) / lengths**2))
