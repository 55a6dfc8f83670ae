"""Compares the Hermitian part of K(θ) with references K̄ + ρX: the t and T of tK̄ ⪯ K ⪯ TK̄.

Terms are compared by their integrands where those were read, and else one by one.
"""

import numpy as np

from ...integrands.comparison import Comparison
from ...support.arrays import EPS, Array
from ..patches.coercive import coercive_box, least_over_box
from .block_ledgers import BlockLedgers


class References:
    """Some references K̄ + ρX, with which K at any θ can be compared.

    Results have one entry for each reference, along a new last axis.

    Args:
        blocks: The ledgers of the saddle point's blocks.
        theta: `(R, D)`, the coordinates of each K̄.
        shift: ρ, which may be positive only if T alone is wanted.
    """

    def __init__(self, blocks: BlockLedgers, theta: Array, shift: float = 0.0) -> None:
        ledger = blocks.primal
        self._theta = theta
        self._unread = unread(blocks)
        self._box = coercive_box(ledger, self._unread)
        self._comparison = None
        self._misfits = np.zeros(ledger.size + 1)
        integrands = blocks.integrands
        if integrands is not None:
            combinations = np.column_stack([theta, np.full(len(theta), shift)])
            self._comparison = Comparison(integrands, integrands.read[:-1], combinations)
            self._misfits = integrands.misfits * np.append(np.ones(ledger.size), shift)

    @property
    def has_box(self) -> bool:
        """Whether the terms without integrands have their box, which `error` needs."""
        return self._box is not None

    def ratios(self, theta: Array, slack: Array) -> tuple[Array, Array]:
        """The t and the T of tK̄ ⪯ K ⪯ TK̄, which hold up to `error`."""
        reference = self._theta[:, self._unread]
        ratios = theta[..., None, self._unread] / np.where(reference, reference, np.nan)
        least = np.fmin.reduce(ratios, axis=-1, initial=np.inf)
        most = np.fmax.reduce(ratios, axis=-1, initial=-np.inf)
        if self._comparison is None:
            return least, most
        least_read, most_read = self._comparison(theta, slack)
        return np.minimum(least, least_read), np.maximum(most, most_read)

    def error(self, sign: int, theta: Array, slack: Array, t: Array) -> Array:
        """How far below zero `sign` (K − tK̄) can be, for a t on the safe side of `ratios`."""
        assert self._box is not None
        theta = theta[..., None, :]
        slack = slack[..., None, :]
        scaled_reference = t[..., None] * self._theta
        sizes = abs(theta) + abs(scaled_reference)
        difference = sign * (theta - scaled_reference)
        room = slack + 4 * EPS * sizes
        least = least_over_box(difference[..., self._unread], room[..., self._unread], self._box)
        misfit = (sizes + slack) @ self._misfits[:-1] + t * self._misfits[-1]
        return np.asarray(misfit + np.maximum(-least, 0.0))


def unread(blocks: BlockLedgers) -> Array:
    """The coordinates whose share of K is known only through its box."""
    integrands = blocks.integrands
    read = np.zeros_like(blocks.roles.hermitian) if integrands is None else integrands.read[:-1]
    return np.flatnonzero(blocks.roles.hermitian & ~read)
