"""A floor under α from the integrands alone: the min-theta bound, for matrices.

A reference is a point with α(μ̄) ≥ ᾱ, and a number ρ ≥ 0. If C(θ) + νD ⪰ t (C(θ̄) + ρD) on every
block, with t ≥ 0, then α ≥ t (ᾱ + ρ) − ν. That holds for any ν, and the set of such (θ, ν, t) is
convex. Terms that were not read add the least of (θ − tθ̄)·y over their box. Where a coefficient
varies in space, what the blocks miss of C(θ − tθ̄) is taken off.
"""

from collections.abc import Hashable
from functools import cached_property
from typing import Any

import numpy as np

from ...integrands.differences import Differences
from ...integrands.integrands import Integrands
from ...integrands.quotients import Quotients, deficits
from ...support.arrays import EPS, Array, chunks
from ..floor import Floor
from ..ledger import Kind, Ledger
from ..patches.coercive import coercive_box


class PointwiseFloor(Floor):
    """The best of all references. Each α that is solved for gives two, and X itself gives one."""

    name = "pointwise"
    description = "the pointwise floor"
    bounds_alpha = True

    def __init__(self, ledger: Ledger, integrands: Integrands, first: int = 0) -> None:
        """The values of α from number `first` on serve as references."""
        super().__init__(ledger)
        self._integrands = integrands
        self._first = first

    def beyond(self, sources: Hashable) -> Floor:
        first = sources if isinstance(sources, int) else 0
        newer = PointwiseFloor(self.ledger, self._integrands, first)
        return newer if newer.is_ready else self

    def sources(self) -> Hashable:
        return len(self.ledger.positions(Kind.COERCIVE))

    @property
    def is_ready(self) -> bool:
        return self._box() is not None and (self._integrands.read[-1] or len(self._solved()[0]) > 0)

    def at(self, theta: Array) -> Array:
        linear = self._references.linear
        if linear is None:
            values = self._references.best(theta)[0]
        else:
            values = self._linear(theta, *linear) - self._integrands.missed(theta)
        if self._differences.taken.any():
            values = np.maximum(values, self._differences.best(theta)[0])
        return values

    def over(self, vertices: Array, slack: Array) -> Array:
        centres = vertices.mean(axis=1)
        slack = slack[:, None]
        best, winners = self._references.best(centres)
        values = self._references.chosen(vertices, winners[:, None], slack)
        other, winners = self._differences.best(centres)
        rows = other > best
        if rows.any():
            values[rows] = self._differences.chosen(
                vertices[rows], winners[rows, None], slack[rows]
            )
        return values

    @staticmethod
    def _linear(theta: Array, rows: Array, errors: Array) -> Array:
        parts = chunks(len(theta), rows.shape[1], 2**18)
        least = [(theta[x] @ rows - abs(theta[x]) @ errors).min(axis=1) for x in parts]
        return least[0] if len(least) == 1 else np.concatenate([np.empty(0), *least])

    @cached_property
    def _differences(self) -> Differences:
        box = self._box()
        assert box is not None
        return Differences(self._integrands, *self._solved(), box)

    def _box(self) -> tuple[Array, Array] | None:
        return coercive_box(self.ledger, np.flatnonzero(~self._integrands.read[:-1]))

    def _solved(self) -> tuple[Array, Array]:
        theta, alphas = self.ledger.constraints(Kind.COERCIVE)
        rows = (alphas > 0) & (np.arange(len(alphas)) >= self._first)
        return theta[rows], alphas[rows]

    @cached_property
    def _references(self) -> "_ReferencePoints":
        box = self._box()
        assert box is not None
        theta, alphas = self._solved()
        integrands = self._integrands
        if integrands.spread is not None:  # Each reference is dear, and these gain little here.
            theta, alphas = (x[~self._differences.taken] for x in (theta, alphas))
        if integrands.read.all():  # A point where X's reference shows as much adds nothing.
            useful = (
                alphas > _ReferencePoints(integrands, theta[:0], alphas[:0], box).best(theta)[0]
            )
            theta = theta[useful]
            alphas = alphas[useful]
        return _ReferencePoints(integrands, theta, alphas, box)


class _ReferencePoints:
    """Row i of each array belongs to reference i. A control is θ̄ followed by ρ."""

    def __init__(
        self, integrands: Integrands, theta: Array, alphas: Array, box: tuple[Array, Array]
    ) -> None:
        self._box = box
        self._unread = np.flatnonzero(~integrands.read[:-1])
        self._misfits = integrands.misfits
        blocks = integrands.blocks
        self._integrands = integrands
        controls = plain = np.column_stack([theta, np.zeros(len(theta))])
        if integrands.read[-1]:
            # ρ = ᾱ lets a block's kernel turn with θ, as that of a mapped strain does.
            shifts = 2 * np.max([deficits(x, plain) for x in blocks], axis=0)
            useful = (shifts > 1e-6 * alphas) | any(x.shape[-1] > 1 for x in blocks)
            shifted = np.column_stack([theta, alphas + shifts])[useful]
            controls = np.vstack([np.eye(len(self._misfits))[-1], plain, shifted])
            alphas = np.concatenate([[0.0], alphas, alphas[useful]])
        self._controls = controls
        self._gains = alphas + controls[:, -1] - abs(controls) @ self._misfits
        self._quotients = [Quotients(x, controls) for x in blocks]
        self._is_small = all(x.is_small for x in self._quotients)
        self._width = len(controls) * sum(x[:, 0].size for x in blocks)
        self._is_shifted = bool((alphas * controls[:, -1]).any())
        #: Where X alone serves and all blocks are numbers, α is the least of some linear forms.
        self.linear = None
        if not len(theta) and integrands.read.all() and [x.shape[-1] for x in blocks] == [1]:
            self.linear = _linear_forms(blocks[0][..., 0, 0].real.T, self._misfits)
        # ν is ρ times the least ratio of a block's trace to its trace at the reference.
        self._traces = np.vstack([np.trace(x[:, :-1], axis1=2, axis2=3).real for x in blocks]).T
        own = controls[:, :-1] @ self._traces
        self._inverse_traces = np.divide(1.0, own, out=np.full_like(own, np.nan), where=own > 0)

    def best(self, theta: Array) -> tuple[Array, Array]:
        """The highest value at each of `(n, D)` points, and the reference that gives it."""
        values = np.empty(len(theta))
        winners = np.empty(len(theta), int)
        for part in chunks(len(theta), self._width, 2**16):
            values[part], winners[part] = self._best(theta[part])
        return values, winners

    def chosen(
        self, theta: Array, which: Any, slack: Array | None = None, exact: bool = True
    ) -> Array:
        """The values of some references, which broadcast with the points' leading axes.

        Unless `exact`, large blocks give only their diagonals, and the result is too high.
        """
        controls = self._controls[which]
        nu = np.zeros(())
        if self._is_shifted:
            ratios = np.fmin.reduce(theta @ self._traces * self._inverse_traces[which], axis=-1)
            nu = controls[..., -1] * np.fmax(ratios, 0.0)
        t = self._quotients[0].least(theta, nu, which, slack, exact)
        for quotients in self._quotients[1:]:
            t = np.minimum(t, quotients.least(theta, nu, which, slack, exact))
        valid = (t >= 0) & (t < np.inf)
        t = np.minimum(np.maximum(t, 0.0), 1e150)

        values = t * self._gains[which]
        if len(self._unread):
            values = self._with_unread(theta, controls, self._gains[which], t, slack)
        elif self._integrands.spread is not None:
            values = values - self._integrands.missed(
                theta - t[..., None] * controls[..., :-1], slack
            )
        sizes = abs(theta) if slack is None else abs(theta) + slack
        errors = sizes @ self._misfits[:-1] + nu * (1 + self._misfits[-1] + 8 * EPS)
        return np.where(valid, values - 8 * EPS * abs(values) - errors, -np.inf)

    def _best(self, theta: Array) -> tuple[Array, Array]:
        values = self.chosen(theta[:, None], slice(None), exact=False)
        if not self._is_small:  # Large blocks are solved only for references that may still win.
            ceilings = values
            values = np.full_like(values, -np.inf)
            waiting = ceilings >= np.sort(ceilings, axis=1)[:, -4:][:, :1]
            for _ in range(2):
                rows, which = np.nonzero(waiting & (ceilings > values.max(axis=1, keepdims=True)))
                if len(rows):
                    values[rows, which] = self.chosen(theta[rows], which)
                waiting = ~waiting
        return values.max(axis=1), values.argmax(axis=1)

    def _with_unread(
        self, theta: Array, controls: Array, gains: Array, most: Array, slack: Array | None
    ) -> Array:
        """Any t up to `most` is valid, and the best is there or where a θ_q − tθ̄_q is zero."""
        own = theta[..., None, self._unread]
        theirs = controls[..., None, self._unread]
        kinks = (own / np.where(theirs, theirs, np.inf))[..., 0, :8]
        kinks = np.broadcast_to(kinks, (*most.shape, kinks.shape[-1]))
        t = np.concatenate([most[..., None], np.clip(kinks, 0.0, most[..., None])], axis=-1)
        rest = own - t[..., None] * theirs
        low, high = self._box
        errors = (len(low) + 8) * EPS * (abs(own) + t[..., None] * abs(theirs))
        if slack is not None:
            errors = errors + slack[..., None, self._unread]
        least = np.minimum(rest * low, rest * high) - errors * np.maximum(abs(low), abs(high))
        values = t * gains[..., None] * (1 - 8 * EPS) + least.sum(axis=-1)
        if self._integrands.spread is not None:
            changes = theta[..., None, :] - t[..., None] * controls[..., None, :-1]
            values -= self._integrands.missed(
                changes, None if slack is None else slack[..., None, :]
            )
        return np.asarray(values.max(axis=-1))


def _linear_forms(numbers: Array, misfits: Array) -> tuple[Array, Array] | None:
    """The C_q / D of each block, and their errors; `None` unless every D is positive."""
    if not (numbers[-1] > 0).all():
        return None
    rows = numbers[:-1] / numbers[-1]
    return rows, ((len(rows) + 8) * EPS + 2 * misfits[-1]) * abs(rows) + misfits[:-1, None]
