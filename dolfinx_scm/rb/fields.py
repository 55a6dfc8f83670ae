"""What a model knows of its operator's fields, and the error bound of each."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ..online.result import Result
from ..support.archive import Archive, require
from ..support.arrays import Array
from ..support.errors import InputError
from .outputs import Solved
from .reduced_system import is_released
from .stability import Stability


@dataclass(frozen=True)
class Fields:
    """With X block diagonal, ‖e_f‖ ≤ ‖e‖; and ‖e_f‖ ≤ Σ M_fg ‖r_g‖ if the bounds know such gains M.

    Attributes:
        coupled: For each field, whether X couples it with another. Empty in an old model.
        of_riesz: The field in which each Riesz vector lies. Empty if they were not kept apart.
    """

    coupled: Array
    of_riesz: Array

    @staticmethod
    def unknown() -> "Fields":
        """Those of a model of version 1 or 2."""
        return Fields(np.zeros(0, bool), np.zeros(0, int))

    def check(self, field: Any) -> None:
        """Raise unless the error of this field has a bound."""
        count = len(self.coupled)
        if not count:
            raise InputError(
                "this model was saved by an earlier release, and knows no fields. Build it again, "
                "or leave out field="
            )
        if (
            isinstance(field, bool)
            or not isinstance(field, Integral)
            or not 0 <= int(field) < count
        ):
            known = f"an integer from 0 to {count - 1}"
            if count == 1:
                known = "0, since the operator has no mixed element, no blocks and no fields="
            raise InputError(f"field must be {known}; got {field!r}")
        if self.coupled[field]:
            raise InputError(
                f"the inner product couples field {field} with another, so the error of that field "
                "can exceed the whole error. Use one with a term for each field and none that "
                "mixes them, or leave out field="
            )

    def bounds(self, stability: Stability, solved: Solved, field: int) -> Array:
        """Σ M_fg ‖r_g‖ at each point; infinite where the gains are not known."""
        count = len(self.coupled)
        found = gains(stability, solved.points, count) if len(self.of_riesz) else None
        if found is None:
            return np.full(len(solved.points), np.inf)
        norms = np.column_stack(
            [solved.solutions.norms_in(self.of_riesz == g) for g in range(count)]
        )
        bounds = (np.where(norms > 0, found[:, field], 0.0) * norms).sum(axis=1)
        return np.where(solved.omitted().known, bounds, np.inf) if solved.omitted else bounds

    def pack(self) -> Archive:
        """The arrays of a file."""
        return Archive({}, {"coupled_fields": 1 * self.coupled, "riesz_fields": self.of_riesz})

    @staticmethod
    def unpack(file: Archive, rank: int) -> "Fields":
        """Read and check what `pack` wrote, for a model with `rank` Riesz vectors."""
        if is_released(file):
            return Fields.unknown()
        coupled = file.array("coupled_fields", "i", None) != 0
        of_riesz = file.array("riesz_fields", "i", None)
        fits = len(of_riesz) == rank and np.isin(of_riesz, range(len(coupled))).all()
        require(not len(of_riesz) or (fits and not coupled.any()), "array riesz_fields")
        return Fields(coupled, of_riesz)


def gains(stability: Stability, points: Array, count: int) -> Array | None:
    """The `(n, F, F)` gains at some points, if the bounds know them."""
    if not isinstance(stability, Result):
        return None
    return stability.field_gains(stability.coordinates(points), count)
