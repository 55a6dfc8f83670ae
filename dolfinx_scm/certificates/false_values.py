"""Finds the constraints that a stored vector refutes.

If every vector meets every constraint, no patch can exceed an upper bound, at any θ. A proved
constraint is never refuted; one that had only the residual check can be. A
constraint that holds away from V is met only by the vectors that lie there.
"""

import numpy as np

from ..support.arrays import Array, chunks
from .ledger import Entry, Kind, Ledger
from .subspace.subspace import Subspace


def refuted_by_last(ledger: Ledger) -> list[int]:
    """The positions of the constraints that are known to be false now that the last entry is in."""
    last = len(ledger.entries) - 1
    earlier = _excess(ledger, ledger.entries[:last], slice(last, None), ledger.noise)
    own = _excess(ledger, ledger.entries[last:], slice(None), ledger.noise)
    return [int(i) for i in np.flatnonzero(np.append(earlier, own) > 0) if i not in ledger.refuted]


def refuted(ledger: Ledger) -> list[int]:
    """The positions of all constraints that are known to be false."""
    false = _refuted_by_entries(ledger, ledger.noise)
    if ledger.projection is not None:
        subspace = Subspace(ledger.projection, ledger.noise[: ledger.num_terms])
        false += [i for i, x in enumerate(ledger.entries) if _is_refuted_in(subspace, ledger, x)]
    return sorted(set(false))


def is_met_exactly(ledger: Ledger) -> bool:
    """Whether the entries' vectors meet the constraints in use with no allowance for rounding."""
    return set(_refuted_by_entries(ledger, 0 * ledger.noise)) <= ledger.refuted


def _refuted_by_entries(ledger: Ledger, noise: Array) -> list[int]:
    false: list[int] = []
    for part in chunks(len(ledger.entries), len(ledger.entries) * ledger.size):
        excess = _excess(ledger, ledger.entries[part], slice(None), noise)
        false += (part.start + np.flatnonzero(excess > 0)).tolist()
    return false


def _is_refuted_in(subspace: Subspace, ledger: Ledger, entry: Entry) -> bool:
    """Whether any vector of W refutes an entry."""
    sign = -1 if entry.kind in (Kind.NORM, Kind.BOX_HIGH) else 1
    own = entry.theta if entry.kind >= Kind.COERCIVE else sign * np.eye(ledger.size)[entry.index]
    theta = ledger.coefficients(own)
    slack = subspace.allowance(theta)
    if entry.kind == Kind.NATURAL:
        control = ledger.entries[entry.index]
        bar = ledger.coefficients(control.theta)
        seen = control.value * subspace.least_quotient(theta, bar, entry.depth)
        slack += 3 * (abs(theta) @ subspace.norms) * subspace.allowance(bar) / control.value
    elif entry.kind == Kind.NORM:
        seen = -subspace.singular_values(theta)[0]
    elif entry.kind == Kind.INF_SUP:
        seen = subspace.singular_values(theta, entry.depth).min(initial=np.inf)
    else:
        seen = subspace.least_quotient(theta, None, entry.depth)
    return bool(sign * entry.value - seen > slack + 1e-12 * abs(entry.value))


def _excess(ledger: Ledger, entries: list[Entry], among: slice, noise: Array) -> Array:
    """For each entry, how far its claim goes beyond what these vectors and rounding allow."""
    factors = ledger.factors[among]
    quotients = ledger.quotients[among]
    kinds = np.array([entry.kind for entry in entries], dtype=int)
    excess = np.zeros(len(entries))
    for kind in np.unique(kinds):
        own = [entry for entry in entries if entry.kind == kind]
        values = np.array([x.value for x in own])
        indices = [x.index for x in own]
        theta = (
            np.array([x.theta for x in own])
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
            depths = [np.array([x.depth for x in each]) for each in (ledger.entries[among], own)]
            seen[np.less.outer(*depths)] = np.inf
        excess[kinds == kind] = values - seen.min(axis=0) - slack - 1e-12 * abs(values)
    return excess
