"""The pointwise floor for waves, whose mass term is negative.

α is concave and homogeneous, so α(θ) ≥ tᾱ + α(θ − tθ̄) for any t ≥ 0. The last term is at least the
largest σ with C(θ − tθ̄) ⪰ σD on every block. A mass term is large beside D, but small beside X on
all but the smoothest functions. So t is chosen to cancel it, which leaves its share to ᾱ.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from ..support.arrays import EPS, Array, chunks
from ..support.rounding import dot_product_rounding
from .comparison import Comparison
from .integrands import Integrands

#: t is chosen this much larger, so that rounding leaves no cancelled block negative.
_LITTLE_MORE = 1 + 1e-9


class Differences:
    """Floors on α from the references θ̄ that are negative on some block of size one.

    The other references need none of this.

    Args:
        integrands: The integrands of the coordinates and of X.
        theta: `(R, D)`, the references.
        alphas: Numbers below α at the references.
        box: The ranges of the Rayleigh quotients of the coordinates that were not read.

    Attributes:
        taken: Flags for the references that are used.
    """

    def __init__(
        self, integrands: Integrands, theta: Array, alphas: Array, box: tuple[Array, Array]
    ) -> None:
        # A block of size one is a number for each coordinate, and a weight for X.
        scalars = [stack[..., 0, 0].real for stack in integrands.blocks if stack.shape[-1] == 1]
        numbers = np.vstack([np.empty((0, len(integrands.read))), *scalars]).T
        self._numbers = np.ascontiguousarray(numbers[:-1])
        self._weights = numbers[-1]
        self.taken = (theta @ self._numbers < 0).any(axis=1) & integrands.read[-1]
        whitened = None
        if self.taken.any() and (self._weights >= 0).all():
            whitened = _whitened_larger_blocks(integrands)
        if whitened is None:
            self.taken[:] = False
        self._theta = theta[self.taken]
        self._alphas = alphas[self.taken]
        if whitened is None:
            return

        self._integrands = integrands
        self._box = box
        self._moduli = abs(self._numbers)
        larger_terms, self._errors, self._norms = whitened
        self._larger = [_LargerBlocks(terms) for terms in larger_terms]
        # On a block where all terms vanish, σ cannot be positive.
        is_idle = any(not stack[:, :-1].any(axis=(1, 2, 3)).all() for stack in integrands.blocks)
        self._largest_sigma = 0.0 if is_idle else 1e150
        self._rounding = 2 * dot_product_rounding(len(numbers))

        # The references' blocks of size one, rounded up, and −1 over those that are negative.
        errors = self._rounding * abs(self._theta) @ self._moduli
        self._reference_numbers = self._theta @ self._numbers + errors
        self._inverses = np.zeros_like(self._reference_numbers)
        is_negative = self._reference_numbers < 0
        self._inverses[is_negative] = -1.0 / self._reference_numbers[is_negative]
        self._reference_rows = [blocks.at(self._theta) for blocks in self._larger]
        self._width = len(self._theta) * sum(stack[:, 0].size for stack in integrands.blocks)

    def best(self, theta: Array) -> tuple[Array, Array]:
        """The highest floor at each of `(n, D)` points, and the reference that gives it."""
        values = np.full(len(theta), -np.inf)
        winners = np.zeros(len(theta), int)
        if not len(self._theta):
            return values, winners
        for part in chunks(len(theta), self._width, 2**17):
            by_reference = self.chosen(theta[part, None], slice(None))
            values[part] = by_reference.max(axis=1)
            winners[part] = by_reference.argmax(axis=1)
        return values, winners

    def chosen(self, theta: Array, which: Any, slack: Array | None = None) -> Array:
        """The floors from the references `which`, for coordinates within `slack` of θ.

        The references broadcast with the points' leading axes.
        """
        slack = self._rounding * abs(theta) + (0.0 if slack is None else slack)
        t, sigma = self._t_and_sigma(theta, which, slack)
        scaled = t[..., None] * self._theta[which]
        changes = theta - scaled
        slack = slack + self._rounding * abs(scaled)
        of_reference = t * self._alphas[which]

        # The coordinates that were not read are bounded by their box.
        low, high = self._box
        is_unread = ~self._integrands.read[:-1]
        unread = changes[..., is_unread]
        of_unread = np.minimum(unread * low, unread * high).sum(axis=-1)

        misfits = self._integrands.misfits
        errors = self._integrands.missed(changes, slack) + 8 * EPS * of_reference
        errors += slack[..., is_unread] @ np.maximum(abs(low), abs(high)) + slack @ self._norms
        errors += (abs(changes) + slack) @ (misfits[:-1] + self._errors)
        errors += abs(sigma) * (misfits[-1] + 8 * EPS)
        return np.asarray(of_reference + of_unread + sigma - errors)

    def _t_and_sigma(self, theta: Array, which: Any, slack: Array) -> tuple[Array, Array]:
        """Choose t for each point and reference, and find the σ with C(θ − tθ̄) ⪰ σD."""
        point_numbers = _times(theta, self._numbers) - _times(slack, self._moduli)
        point_rows = [blocks.at(theta) for blocks in self._larger]
        reference_numbers = self._reference_numbers[which]
        inverses = self._inverses[which]

        def sigma_for(t: Array, counted: Any) -> Array:
            """σ, on the larger blocks and on the `counted` ones of size one."""
            differences = point_numbers - t[..., None] * reference_numbers
            ratios = np.where(differences >= 0, np.inf, -np.inf)
            np.divide(differences, self._weights, out=ratios, where=self._weights > 0)
            sigma = ratios.min(axis=-1, where=counted, initial=np.inf)
            for blocks, rows, references in zip(
                self._larger, point_rows, self._reference_rows, strict=True
            ):
                sigma = np.minimum(sigma, blocks.least(rows - t[..., None] * references[which]))
            return np.asarray(sigma)

        # First t just cancels the negative blocks. Then it lifts them to the level of the others.
        t = (-point_numbers * inverses).max(axis=-1, initial=0.0) * _LITTLE_MORE
        level = sigma_for(t, counted=reference_numbers >= 0)
        level = np.where(np.isfinite(level), level, 0.0)[..., None]
        lifts = level * self._weights - point_numbers
        t = (lifts * inverses).max(axis=-1, initial=0.0) * _LITTLE_MORE
        return t, np.minimum(sigma_for(t, counted=True), self._largest_sigma)


def _whitened_larger_blocks(integrands: Integrands) -> tuple[list[Array], Array, Array] | None:
    """What `Comparison.whitened` gives for the blocks larger than one, with X as the reference."""
    larger = [stack for stack in integrands.blocks if stack.shape[-1] > 1]
    only_x = np.eye(len(integrands.read))[-1:]
    return Comparison(replace(integrands, blocks=larger), integrands.read[:-1], only_x).whitened()


class _LargerBlocks:
    """The `(D, B, m, m)` blocks of one size, as rows of numbers that are linear in θ."""

    def __init__(self, terms: Array) -> None:
        self._shape = terms.shape[1:]
        if terms.shape[-1] == 2:  # The least eigenvalue is the mean less the length of the rest.
            first = terms[..., 0, 0].real
            second = terms[..., 1, 1].real
            mixed = terms[..., 1, 0]
            parts = [(first + second) / 2, (first - second) / 2, mixed.real]
            if mixed.imag.any():
                parts.append(mixed.imag)
            terms = np.stack(parts, axis=1)
        self._rows = np.ascontiguousarray(terms).reshape(len(terms), -1)

    def at(self, theta: Array) -> Array:
        """The row of numbers for each θ."""
        return _times(theta, self._rows)

    def least(self, rows: Array) -> Array:
        """The least eigenvalue of all the blocks, for each row of numbers."""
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
