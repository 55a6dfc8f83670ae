"""The eigenproblems that were solved on the blocks of a saddle point.

The unknowns of K are called primal, as a velocity is, and the others multipliers, as a pressure is.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ...integrands.integrands import Integrands
from ...support.arrays import Array
from ..ledger import Entry, Ledger
from .modes import Modes

#: The numbers of the first parts. The Schur patches follow them.
PRIMAL, POSITIVE, NEGATIVE, FIRST_PATCH = range(4)


@dataclass(frozen=True)
class Roles:
    """Flags for the coordinates of θ that have a share in each block.

    Attributes:
        hermitian: The flags for the Hermitian part of K.
        skew: The flags for the skew part of K.
        constraint: The flags for B.
        penalty: The flags for C.
    """

    hermitian: Array
    skew: Array
    constraint: Array
    penalty: Array


@dataclass(frozen=True)
class Control:
    """What a Schur patch is made around: B̄, and a norm M ⪰ X for the primal unknowns.

    M is `weight` (Herm K̄ + `shift` X), or X itself if `weight` is zero.
    """

    theta: Array
    weight: float = 0.0
    shift: float = 0.0


@dataclass
class BlockLedgers:
    """All that has been solved on the blocks of a saddle point.

    Each part is a ledger of its own, so the ordinary floors and checks serve it.

    Attributes:
        roles: Where each coordinate of θ acts.
        centre: Typical coordinates, at which the structure was found.
        signature: Numbers that identify the multipliers and the signs of the rows.
        parts: The ledger of K; the references of the min-theta floor, for the positive and for the
            negative eigenvalues; and then one ledger for each Schur patch.
        fields: Flags for the fields that are multipliers; none if the operator has one field.
        controls: What each Schur patch is made around.
        order: For each of these eigenproblems, how many of any kind came before it, and its part.
        modes: The small space for the weak multipliers and for upper bounds.
        integrands: The integrands of K, if they could be read.
        norm_ratios: If the test space has a norm Y of its own, all the above is about X alone. Then
            this is a `(2, 2)` array with a row (c, C) for the primal unknowns and one for the
            multipliers, such that cX ⪯ Y ⪯ CX.
    """

    roles: Roles
    centre: Array
    signature: Array
    parts: list[Ledger]
    modes: Modes
    fields: Array = field(default_factory=lambda: np.zeros(0, bool))
    controls: list[Control] = field(default_factory=list)
    order: list[tuple[int, int]] = field(default_factory=list)
    integrands: Integrands | None = None
    norm_ratios: Array | None = None

    @staticmethod
    def begin(
        roles: Roles, centre: Array, signature: Array, split: Array, noise: Array, unit: float
    ) -> "BlockLedgers":
        """Ledgers with nothing solved yet. `unit` is the relative error of a solve with X."""
        parts = [Ledger(split, noise, False) for _ in range(FIRST_PATCH)]
        parts[PRIMAL].skew = np.flatnonzero(~roles.hermitian)
        return BlockLedgers(roles, centre, signature, parts, Modes.empty(len(noise), unit))

    @property
    def primal(self) -> Ledger:
        """The ledger of K. Its norms are those of the skew part: of a coordinate, or at a point."""
        return self.parts[PRIMAL]

    @property
    def with_quotients(self) -> list[Ledger]:
        """The parts whose values are least Rayleigh quotients, which their vectors can refute."""
        return [self.primal, *self.parts[FIRST_PATCH:]]

    def add(self, part: int, entry: Entry, before: int) -> None:
        """Append an eigenproblem, which came after `before` others."""
        self.parts[part].add(entry)
        self.order.append((before, part))

    def open_patch(self, control: Control, noise: Array) -> int:
        """Add the ledger of a Schur patch, and return the number of its part."""
        self.controls.append(control)
        self.parts.append(Ledger(np.zeros(0, int), noise, False))
        return len(self.parts) - 1

    def prefix(self, count: int) -> "BlockLedgers":
        """The ledgers as they were after `count` eigenproblems of any kind."""
        order = [pair for pair in self.order if pair[0] < count]
        sizes = np.bincount([part for _, part in order], minlength=FIRST_PATCH).tolist()
        return replace(
            self,
            parts=[part.prefix(size) for part, size in zip(self.parts, sizes, strict=False)],
            modes=self.modes.prefix(count),
            controls=self.controls[: len(sizes) - FIRST_PATCH],
            order=order,
        )
