"""The pointwise floor for waves, whose mass term is negative.

α is concave and homogeneous, so α(θ) ≥ tᾱ + α(θ − tθ̄) for any t ≥ 0. The last term is at least the
largest σ with C(θ − tθ̄) ⪰ σD on every block. A mass term is large beside D, but small beside X on
all but the smoothest functions. So t is chosen to cancel it, which leaves its share to ᾱ.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..support.arrays import EPS, Array, chunks
from .comparison import Comparison
from .integrands import Integrands

#: t is chosen this much larger, so that rounding leaves no cancelled block negative.
_LITTLE_MORE = 1 + 1e-9


class Differences:
    """The references that are negative on some block of size one. The others need none of this.

    Args:
        integrands: In coordinates.
        theta: `(R, D)`, the references.
        alphas: Numbers below α there.
        box: The ranges of the Rayleigh quotients of the coordinates that were not read.

    Attributes:
        taken: Flags for those references.
    """

    def __init__(
        self, integrands: Integrands, theta: Array, alphas: Array, box: tuple[Array, Array]
    ) -> None:
        small = [x[..., 0, 0].real for x in integrands.blocks if x.shape[-1] == 1]
        numbers = np.vstack([np.empty((0, len(integrands.read))), *small]).T
        self._numbers = np.ascontiguousarray(numbers[:-1])
        self._weights = numbers[-1]
        self.taken = (theta @ self._numbers < 0).any(axis=1) & integrands.read[-1]
        found = None
        if self.taken.any() and (self._weights >= 0).all():
            larger = replace(integrands, blocks=[x for x in integrands.blocks if x.shape[-1] > 1])
            found = Comparison(larger, integrands.read[:-1], np.eye(len(numbers))[-1:]).whitened()
        self.taken &= found is not None
        self._theta = theta[self.taken]
        self._alphas = alphas[self.taken]
        if found is None:
            return
        self._integrands = integrands
        self._box = box
        self._moduli = abs(self._numbers)
        self._larger, self._errors, self._norms = [*map(_Larger, found[0])], *found[1:]
        # On a block where all terms vanish, σ cannot be positive.
        is_idle = any(not x[:, :-1].any(axis=(1, 2, 3)).all() for x in integrands.blocks)
        self._most = 0.0 if is_idle else 1e150
        self._unit = (2 * len(numbers) + 16) * EPS
        self._own = self._theta @ self._numbers + self._unit * abs(self._theta) @ self._moduli
        self._inverses = np.divide(
            -1.0, self._own, out=np.zeros_like(self._own), where=self._own < 0
        )
        self._references = [x.at(self._theta) for x in self._larger]
        self._width = len(self._theta) * sum(x[:, 0].size for x in integrands.blocks)

    def best(self, theta: Array) -> tuple[Array, Array]:
        """The highest value at each of `(n, D)` points, and the reference that gives it."""
        values = np.full(len(theta), -np.inf)
        winners = np.zeros(len(theta), int)
        for part in chunks(len(theta), self._width, 2**17) if len(self._theta) else ():
            each = self.chosen(theta[part, None], slice(None))
            values[part] = each.max(axis=1)
            winners[part] = each.argmax(axis=1)
        return values, winners

    def chosen(self, theta: Array, which: Any, slack: Array | None = None) -> Array:
        """The values of some references, which broadcast with the points' leading axes."""
        slack = self._unit * abs(theta) + (0.0 if slack is None else slack)
        given = _times(theta, self._numbers) - _times(slack, self._moduli)
        own = self._own[which]
        inverses = self._inverses[which]
        larger = [x.at(theta) for x in self._larger]

        def least(t: Array, counted: Any) -> Array:
            """σ, on the larger blocks and on the `counted` ones of size one."""
            sums = given - t[..., None] * own
            ratios = np.where(sums >= 0, np.inf, -np.inf)
            np.divide(sums, self._weights, out=ratios, where=self._weights > 0)
            sigma = ratios.min(axis=-1, where=counted, initial=np.inf)
            for blocks, x, references in zip(self._larger, larger, self._references, strict=True):
                sigma = np.minimum(sigma, blocks.least(x - t[..., None] * references[which]))
            return np.asarray(sigma)

        # First t just cancels the negative blocks. Then it lifts them to the level of the others.
        level = least((-given * inverses).max(axis=-1, initial=0.0) * _LITTLE_MORE, own >= 0)
        level = np.where(np.isfinite(level), level, 0.0)[..., None]
        t = ((level * self._weights - given) * inverses).max(axis=-1, initial=0.0) * _LITTLE_MORE
        sigma = np.minimum(least(t, True), self._most)
        scaled = t[..., None] * self._theta[which]

        changes = theta - scaled
        slack = slack + self._unit * abs(scaled)
        integrands = self._integrands
        low, high = self._box
        unread = ~integrands.read[:-1]
        misfits = integrands.misfits
        rest = changes[..., unread]
        values = t * self._alphas[which]
        errors = integrands.missed(changes, slack) + 8 * EPS * values
        errors += slack[..., unread] @ np.maximum(abs(low), abs(high)) + slack @ self._norms
        errors += (abs(changes) + slack) @ (misfits[:-1] + self._errors)
        errors += abs(sigma) * (misfits[-1] + 8 * EPS)
        return np.asarray(
            values + np.minimum(rest * low, rest * high).sum(axis=-1) + sigma - errors
        )


class _Larger:
    """The `(D, B, m, m)` blocks of one size, as rows of numbers that are linear in θ."""

    def __init__(self, terms: Array) -> None:
        self._shape = terms.shape[1:]
        if terms.shape[-1] == 2:  # The least eigenvalue is the mean less the length of the rest.
            first = terms[..., 0, 0].real
            second = terms[..., 1, 1].real
            mixed = terms[..., 1, 0]
            parts = [(first + second) / 2, (first - second) / 2, mixed.real]
            terms = np.stack(parts + [mixed.imag] * bool(mixed.imag.any()), axis=1)
        self._rows = np.ascontiguousarray(terms).reshape(len(terms), -1)

    def at(self, theta: Array) -> Array:
        return _times(theta, self._rows)

    def least(self, rows: Array) -> Array:
        if self._shape[-1] > 2:
            values = np.linalg.eigvalsh(rows.reshape(*rows.shape[:-1], *self._shape))[..., 0]
            return np.asarray(values.min(axis=-1))
        parts = rows.reshape(*rows.shape[:-1], -1, self._shape[0])
        scales = abs(rows).max(axis=-1, initial=np.finfo(float).tiny)[..., None]
        lengths = np.sqrt(((parts[..., 1:, :] / scales[..., None]) ** 2).sum(axis=-2)) * scales
        return np.asarray((parts[..., 0, :] - lengths).min(axis=-1))


def _times(theta: Array, rows: Array) -> Array:
    """θ @ rows, as one product of matrices."""
    return (theta.reshape(-1, len(rows)) @ rows).reshape(*theta.shape[:-1], rows.shape[1])
