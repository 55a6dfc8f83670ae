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
    earlier = _excess(ledger, ledger.entries[:last], slice(last, None), ledger.noise)
    claims = _excess(ledger, ledger.entries[last:], slice(None), ledger.noise)
    return [
        int(i) for i in np.flatnonzero(np.append(earlier, claims) > 0) if i not in ledger.refuted
    ]


def refuted(ledger: Ledger) -> list[int]:
    """The positions of all constraints that the ledger's own vectors refute."""
    return _refuted_by_entries(ledger, ledger.noise)


def is_met_exactly(ledger: Ledger) -> bool:
    """Whether the entries' vectors meet the constraints in use with no allowance for rounding."""
    return set(_refuted_by_entries(ledger, 0 * ledger.noise)) <= ledger.refuted


def _refuted_by_entries(ledger: Ledger, noise: Array) -> list[int]:
    false: list[int] = []
    for part in chunks(len(ledger.entries), len(ledger.entries) * ledger.size):
        excess = _excess(ledger, ledger.entries[part], slice(None), noise)
        false += (part.start + np.flatnonzero(excess > 0)).tolist()
    return false


def _excess(ledger: Ledger, entries: list[Entry], among: slice, noise: Array) -> Array:
    """For each entry, how far its claim goes beyond what these vectors and rounding allow."""
    factors = ledger.factors[among]
    quotients = ledger.quotients[among]
    kinds = np.array([entry.kind for entry in entries], dtype=int)
    excess = np.zeros(len(entries))
    for kind in np.unique(kinds):
        claims = [entry for entry in entries if entry.kind == kind]
        values = np.array([x.value for x in claims])
        indices = [x.index for x in claims]
        theta = (
            np.array([x.theta for x in claims])
            if kind >= Kind.COERCIVE
            else np.eye(len(noise))[indices]
        )
        slack = abs(theta) @ noise
        if kind in (Kind.NORM, Kind.BOX_HIGH):
            values = -values
        if kind in (Kind.BOX_LOW, Kind.BOX_HIGH, Kind.COERCIVE):
            seen = quotients @ theta.T * (-1 if kind == Kind.BOX_HIGH else 1)
        elif kind == Kind.NATURAL:
            controls = [ledger.entries[index] for index in indices]
            bars = np.array([x.theta for x in controls])
            scales = np.array([x.value for x in controls])
            images = factors @ theta.T
            at_control = factors @ bars.T
            lengths = np.maximum(np.linalg.norm(at_control, axis=1), scales)
            errors = np.linalg.norm(images, axis=1) * 3 * (abs(bars) @ noise)
            seen = scales * (((images * at_control).sum(axis=1) + errors) / lengths**2)
        else:
            seen = np.linalg.norm(factors @ theta.T, axis=1) * (-1 if kind == Kind.NORM else 1)
        if ledger.depth:
            depths = [np.array([x.depth for x in each]) for each in (ledger.entries[among], claims)]
            seen[np.less.outer(*depths)] = np.inf
        excess[kinds == kind] = values - seen.min(axis=0) - slack - 1e-12 * abs(values)
    return excess
