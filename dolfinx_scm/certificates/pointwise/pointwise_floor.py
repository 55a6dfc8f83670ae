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
from ...support.rounding import dot_product_rounding
from ..floor import Floor
from ..ledger import Kind, Ledger
from ..patches.coercive import coercive_box


class PointwiseFloor(Floor):
    """The floor under α from the integrands, by the best of all references.

    Each α that is solved for gives two references, and X itself gives one.

    Args:
        ledger: The solved eigenproblems.
        integrands: The terms' integrands, as small blocks.
        first: The values of α from this number on serve as references.
    """

    name = "pointwise"
    description = "the pointwise floor"
    bounds_alpha = True

    def __init__(self, ledger: Ledger, integrands: Integrands, first: int = 0) -> None:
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
        return self._box() is not None and (
            self._integrands.read[-1] or len(self._solved_alphas()[0]) > 0
        )

    def at(self, theta: Array) -> Array:
        linear = self._references.linear
        if linear is None:
            values = self._references.best(theta)[0]
        else:
            values = self._least_linear_form(theta, *linear) - self._integrands.missed(theta)
        if self._differences.taken.any():
            values = np.maximum(values, self._differences.best(theta)[0])
        return values

    def over(self, vertices: Array, slack: Array) -> Array:
        centres = vertices.mean(axis=1)
        slack = slack[:, None]
        best, winners = self._references.best(centres)
        values = self._references.chosen(vertices, winners[:, None], slack)
        by_differences, winners = self._differences.best(centres)
        rows = by_differences > best
        if rows.any():
            values[rows] = self._differences.chosen(
                vertices[rows], winners[rows, None], slack[rows]
            )
        return values

    @staticmethod
    def _least_linear_form(theta: Array, forms: Array, errors: Array) -> Array:
        """At each point, a number below all these linear forms in θ, which are columns."""
        least = [
            (theta[part] @ forms - abs(theta[part]) @ errors).min(axis=1)
            for part in chunks(len(theta), forms.shape[1], 2**18)
        ]
        return least[0] if len(least) == 1 else np.concatenate([np.empty(0), *least])

    @cached_property
    def _differences(self) -> Differences:
        box = self._box()
        assert box is not None
        return Differences(self._integrands, *self._solved_alphas(), box)

    def _box(self) -> tuple[Array, Array] | None:
        """The box of the terms that were not read; `None` while a side is missing."""
        return coercive_box(self.ledger, np.flatnonzero(~self._integrands.read[:-1]))

    def _solved_alphas(self) -> tuple[Array, Array]:
        """The coordinates and the values of the positive α that serve as references."""
        theta, alphas = self.ledger.constraints(Kind.COERCIVE)
        rows = (alphas > 0) & (np.arange(len(alphas)) >= self._first)
        return theta[rows], alphas[rows]

    @cached_property
    def _references(self) -> "_ReferencePoints":
        box = self._box()
        assert box is not None
        theta, alphas = self._solved_alphas()
        integrands = self._integrands
        if integrands.spread is not None:  # Each reference is dear, and these gain little here.
            theta = theta[~self._differences.taken]
            alphas = alphas[~self._differences.taken]
        if integrands.read.all():  # A point where X's reference shows as much adds nothing.
            x_alone = _ReferencePoints(integrands, theta[:0], alphas[:0], box)
            useful = alphas > x_alone.best(theta)[0]
            theta = theta[useful]
            alphas = alphas[useful]
        return _ReferencePoints(integrands, theta, alphas, box)


class _ReferencePoints:
    """The references of the pointwise floor, and the bound that each gives at any θ.

    Row i of each array belongs to reference i. Its control is θ̄ followed by ρ.

    Args:
        integrands: The terms' integrands, as small blocks.
        theta: `(R, D)`, the coordinates at which α was solved for.
        alphas: `(R,)`, the values of α there.
        box: The box of the terms that were not read.
    """

    def __init__(
        self, integrands: Integrands, theta: Array, alphas: Array, box: tuple[Array, Array]
    ) -> None:
        self._box = box
        self._unread = np.flatnonzero(~integrands.read[:-1])
        self._misfits = integrands.misfits
        blocks = integrands.blocks
        self._integrands = integrands
        controls, alphas = _controls_and_alphas(integrands, theta, alphas)
        self._controls = controls
        self._gains = alphas + controls[:, -1] - abs(controls) @ self._misfits
        self._quotients = [Quotients(batch, controls) for batch in blocks]
        self._is_small = all(quotients.is_small for quotients in self._quotients)
        self._width = len(controls) * sum(batch[:, 0].size for batch in blocks)
        self._is_shifted = bool((alphas * controls[:, -1]).any())
        #: Where X alone serves and all blocks are numbers, α is the least of some linear forms.
        self.linear = None
        are_numbers = [batch.shape[-1] for batch in blocks] == [1]
        if not len(theta) and integrands.read.all() and are_numbers:
            self.linear = _linear_forms(blocks[0][..., 0, 0].real.T, self._misfits)
        # ν is ρ times the least ratio of a block's trace to its trace at the reference.
        traces = [np.trace(batch[:, :-1], axis1=2, axis2=3).real for batch in blocks]
        self._traces = np.vstack(traces).T
        at_controls = controls[:, :-1] @ self._traces
        self._inverse_traces = np.full_like(at_controls, np.nan)
        np.divide(1.0, at_controls, out=self._inverse_traces, where=at_controls > 0)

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
            changes = theta - t[..., None] * controls[..., :-1]
            values = values - self._integrands.missed(changes, slack)
        sizes = abs(theta) if slack is None else abs(theta) + slack
        errors = sizes @ self._misfits[:-1] + nu * (1 + self._misfits[-1] + 8 * EPS)
        return np.where(valid, values - 8 * EPS * abs(values) - errors, -np.inf)

    def _best(self, theta: Array) -> tuple[Array, Array]:
        """What `best` returns, for as many points as stay in cache."""
        values = self.chosen(theta[:, None], slice(None), exact=False)
        if not self._is_small:  # Large blocks are solved only for references that may still win.
            ceilings = values
            values = np.full_like(values, -np.inf)
            # The four with the highest ceilings come first, and then the others.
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
        """The references' values with the share of the terms that were not read.

        Any t up to `most` is valid, and the best is there or where a θ_q − tθ̄_q is zero.
        """
        unread = theta[..., None, self._unread]
        unread_at_control = controls[..., None, self._unread]
        kinks = (unread / np.where(unread_at_control, unread_at_control, np.inf))[..., 0, :8]
        kinks = np.broadcast_to(kinks, (*most.shape, kinks.shape[-1]))
        t = np.concatenate([most[..., None], np.clip(kinks, 0.0, most[..., None])], axis=-1)
        rest = unread - t[..., None] * unread_at_control
        low, high = self._box
        errors = dot_product_rounding(len(low)) * (
            abs(unread) + t[..., None] * abs(unread_at_control)
        )
        if slack is not None:
            errors = errors + slack[..., None, self._unread]
        least = np.minimum(rest * low, rest * high) - errors * np.maximum(abs(low), abs(high))
        values = t * gains[..., None] * (1 - 8 * EPS) + least.sum(axis=-1)
        if self._integrands.spread is not None:
            changes = theta[..., None, :] - t[..., None] * controls[..., None, :-1]
            slack_of_changes = None if slack is None else slack[..., None, :]
            values -= self._integrands.missed(changes, slack_of_changes)
        return np.asarray(values.max(axis=-1))


def _controls_and_alphas(
    integrands: Integrands, theta: Array, alphas: Array
) -> tuple[Array, Array]:
    """The control (θ̄, ρ) and the ᾱ of every reference that these solved points give.

    Each point gives one with ρ = 0. If the integrand of X was read, X gives one more, and so does
    each point at which a ρ > 0 may help.
    """
    plain = np.column_stack([theta, np.zeros(len(theta))])
    if not integrands.read[-1]:
        return plain, alphas
    # ρ = ᾱ lets a block's kernel turn with θ, as that of a mapped strain does.
    shifts = 2 * np.max([deficits(batch, plain) for batch in integrands.blocks], axis=0)
    has_matrices = any(batch.shape[-1] > 1 for batch in integrands.blocks)
    useful = (shifts > 1e-6 * alphas) | has_matrices
    shifted = np.column_stack([theta, alphas + shifts])[useful]
    controls = np.vstack([np.eye(len(integrands.misfits))[-1], plain, shifted])
    return controls, np.concatenate([[0.0], alphas, alphas[useful]])


def _linear_forms(numbers: Array, misfits: Array) -> tuple[Array, Array] | None:
    """The C_q / D of each block, and their errors; `None` unless every D is positive."""
    if not (numbers[-1] > 0).all():
        return None
    rows = numbers[:-1] / numbers[-1]
    relative_error = dot_product_rounding(len(rows)) + 2 * misfits[-1]
    return rows, relative_error * abs(rows) + misfits[:-1, None]
