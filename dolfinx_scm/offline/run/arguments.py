"""The keywords that every method takes, and the checks that come before any work."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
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


def checked_probes(op: Operator, points: Array, tolerances: Any, settings: Settings) -> Array:
    """Some typical points, once the arguments are valid and alike on all ranks. Collective."""
    with together(op.comm):
        if settings.max_eigensolves is not None:
            check_count(settings.max_eigensolves, "max_eigensolves")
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
        checkpoint=settings.checkpoint is None,
        groups=settings.groups,
    )
    return probes
