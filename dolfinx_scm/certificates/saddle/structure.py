"""The eigenproblems that were solved on the blocks of a saddle point.

The unknowns of K are called primal, as a velocity is, and the others multipliers, as a pressure is.
"""

from dataclasses import dataclass, field, replace

import numpy as np

from ...support.arrays import Array
from ..ledger import Entry, Ledger
from .modes import Modes

#: The numbers of the first parts. The Schur patches follow them.
PRIMAL, POSITIVE, NEGATIVE, FIRST_PATCH = range(4)


@dataclass(frozen=True)
class Roles:
    """Flags for the coordinates of θ that have a share in each block.

    Attributes:
        hermitian: In the Hermitian part of K.
        skew: In its skew part.
        constraint: In B.
        penalty: In C.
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
class Saddle:
    """Each part is a ledger of its own, so the ordinary floors and checks serve it.

    Attributes:
        roles: Where each coordinate of θ acts.
        centre: Typical coordinates, at which the structure was found.
        signature: Numbers that identify the multipliers and the signs of the rows.
        parts: The ledger of K; the references of the min-theta floor, for the positive and for the
            negative eigenvalues; and then one ledger for each Schur patch.
        fields: Flags for the fields that are multipliers; none if the operator has one field.
        controls: That of each Schur patch.
        order: For each of these eigenproblems, how many of any kind came before it, and its part.
        modes: The subspace for the weak multipliers and for upper bounds.
    """

    roles: Roles
    centre: Array
    signature: Array
    parts: list[Ledger]
    modes: Modes
    fields: Array = field(default_factory=lambda: np.zeros(0, bool))
    controls: list[Control] = field(default_factory=list)
    order: list[tuple[int, int]] = field(default_factory=list)

    @staticmethod
    def begin(
        roles: Roles, centre: Array, signature: Array, whole: Ledger, unit: float
    ) -> "Saddle":
        """With nothing solved yet. `unit` is the relative error of a solve with X."""
        parts = [Ledger(whole.split, whole.noise, False) for _ in range(FIRST_PATCH)]
        parts[PRIMAL].skew = np.flatnonzero(~roles.hermitian)
        return Saddle(roles, centre, signature, parts, Modes.empty(whole.size, unit))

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

    def prefix(self, count: int) -> "Saddle":
        """As it was after `count` eigenproblems of any kind."""
        order = [pair for pair in self.order if pair[0] < count]
        sizes = np.bincount([part for _, part in order], minlength=FIRST_PATCH).tolist()
        return replace(
            self,
            parts=[part.prefix(size) for part, size in zip(self.parts, sizes, strict=False)],
            modes=self.modes.prefix(count),
            controls=self.controls[: len(sizes) - FIRST_PATCH],
            order=order,
        )
