"""The keywords that every method takes, and the checks that come before any work."""

import os
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

from ...support.archive import PathLike
from ...support.arrays import Array, thinned
from ...support.checks import check_count
from ...support.errors import InputError
from ...support.limits import MAX_REAL_TERMS, check_points, check_terms
from ...truth.algebra.collective import require_same, together
from ...truth.groups import check_groups
from ...truth.operator.operator import Operator, coefficients
from .truncation import require_covered

_NUM_PROBES = 2048


@dataclass(frozen=True)
class Settings:
    """The keywords that every method takes. The paper's methods keep their order, so one group."""

    max_eigensolves: int | None
    checkpoint: PathLike | None
    progress: bool
    proof: bool
    petsc_options: Mapping[str, Any] | None
    petsc_options_prefix: str | None
    groups: int | None = 1
    max_time: float | None = None
    start_time: float = field(default_factory=time.monotonic)

    @property
    def deadline(self) -> float | None:
        """The `time.monotonic` at which `max_time` is up."""
        return None if self.max_time is None else self.start_time + float(self.max_time)


def checked_probes(op: Operator, points: Array, tolerances: Any, settings: Settings) -> Array:
    """Some typical points, once the arguments are valid and alike on all ranks. Collective."""
    with together(op.comm):
        if settings.max_eigensolves is not None:
            check_count(settings.max_eigensolves, "max_eigensolves")
        if settings.max_time is not None:
            _check_seconds(settings.max_time)
        check_groups(op.comm, settings.groups)
        if not isinstance(settings.checkpoint, str | os.PathLike | None):
            raise InputError(f"checkpoint must be a path; got {settings.checkpoint!r}")
        complex_terms = op.theta.complex_terms(coefficients(op.theta, points[:1]))
        check_terms(
            op.theta.size + int(complex_terms.sum()), MAX_REAL_TERMS, "real terms in a method"
        )
        check_points(len(points), op.theta.size, "terms")
        require_covered(op, points)
        probes = thinned(points, _NUM_PROBES)
        values = coefficients(op.theta, probes)
    require_same(
        op.comm,
        the_training_set=points,
        the_values_of_theta=values,
        the_tolerances=tolerances,
        max_eigensolves=settings.max_eigensolves,
        max_time=settings.max_time is None,
        checkpoint=settings.checkpoint is None,
        groups=settings.groups,
    )
    return probes


def _check_seconds(max_time: Any) -> None:
    if isinstance(max_time, bool) or not isinstance(max_time, Real) or not float(max_time) > 0:
        raise InputError(f"max_time must be a positive number of seconds; got {max_time!r}")
