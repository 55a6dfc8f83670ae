"""The error bound of a single field, such as the velocity of a flow.

If X does not couple the fields, the error of one field is at most the whole error. Certified bounds
may also know *gains* M with ‖e_f‖ ≤ Σ_g M_fg ‖r_g‖, where r_g is the residual tested with field g
alone. That sum is often far smaller.
"""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from ...online.result import Result
from ...support.archive import Archive, require
from ...support.arrays import Array
from ...support.errors import InputError
from .residuals import Residuals
from .stability import Stability


@dataclass(frozen=True)
class Fields:
    """What a model knows of its operator's fields.

    Attributes:
        is_coupled: For each field, whether X couples it with another. Empty in an old model.
        of_riesz_vectors: The field of the test space in which each Riesz vector lies. Empty if the
            vectors were not kept apart by field.
    """

    is_coupled: Array
    of_riesz_vectors: Array

    @staticmethod
    def unknown() -> "Fields":
        """The fields of a model from a file of version 1 or 2, which says nothing of them."""
        return Fields(np.zeros(0, bool), np.zeros(0, int))

    def check(self, field: Any) -> None:
        """Raise unless the error of this field has a bound."""
        count = len(self.is_coupled)
        if not count:
            raise InputError(
                "this model was saved by an earlier release, and knows no fields. Build it again, "
                "or leave out field="
            )
        is_integer = isinstance(field, Integral) and not isinstance(field, bool)
        if not is_integer or not 0 <= int(field) < count:
            expected = f"an integer from 0 to {count - 1}"
            if count == 1:
                expected = "0, since the operator has no mixed element, no blocks and no fields="
            raise InputError(f"field must be {expected}; got {field!r}")
        if self.is_coupled[field]:
            raise InputError(
                f"the inner product couples field {field} with another, so the error of that field "
                "can exceed the whole error. Use one with a term for each field and none that "
                "mixes them, or leave out field="
            )

    def error_bounds(
        self, stability: Stability, points: Array, residuals: Residuals, field: int
    ) -> Array:
        """Σ_g M_fg ‖r_g‖ for the field f at each point; infinite where the gains are not known."""
        count = len(self.is_coupled)
        all_gains = gains(stability, points, count) if len(self.of_riesz_vectors) else None
        if all_gains is None:
            return np.full(len(points), np.inf)
        parts = [self.of_riesz_vectors == test_field for test_field in range(count)]
        norms = np.column_stack([residuals.norms_along(part) for part in parts])
        # An infinite gain does no harm to a part of the residual that is exactly zero.
        return np.asarray((np.where(norms > 0, all_gains[:, field], 0.0) * norms).sum(axis=1))

    def pack(self) -> Archive:
        """The fields' arrays in a file."""
        coupled = self.is_coupled.astype(np.int64)
        return Archive({}, {"coupled_fields": coupled, "riesz_fields": self.of_riesz_vectors})

    @staticmethod
    def unpack(file: Archive, num_riesz_vectors: int) -> "Fields":
        """Read and check what `pack` wrote."""
        is_coupled = file.array("coupled_fields", "i", None) != 0
        of_riesz_vectors = file.array("riesz_fields", "i", None)
        if len(of_riesz_vectors):
            are_fields = np.isin(of_riesz_vectors, range(len(is_coupled))).all()
            fits = len(of_riesz_vectors) == num_riesz_vectors and are_fields
            require(fits and not is_coupled.any(), "array riesz_fields")
        return Fields(is_coupled, of_riesz_vectors)


def gains(stability: Stability, points: Array, count: int) -> Array | None:
    """The `(n, F, F)` gains at some points, if the bounds know them."""
    if not isinstance(stability, Result):
        return None
    return stability.field_gains(points, count)
