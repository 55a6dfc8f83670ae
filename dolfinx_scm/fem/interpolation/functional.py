"""From any linear form to the terms of a functional, with their remainder."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ...online.remainder import Remainder
from ...support.arrays import Array
from ...truth.algebra.collective import together
from ...truth.algebra.sparse import Rows
from ..forms import as_blocks, check_spaces
from ..space import Dofs, column
from .form import InterpolatedForm
from .norms import Side


def interpolated_terms(
    dofs: Dofs, grams: Sequence[Rows], given: Any, parameters: Any, ranges: Array, tol: float
) -> tuple[Array, list[str], Remainder | None, Rows | None]:
    """The terms' whole arrays, their θ, the remainder in `grams`, and its reach. Collective."""
    with together(dofs.comm):
        check_spaces(blocks := as_blocks(given, 1, "the form"), [dofs.spaces], "the form")
    form = InterpolatedForm(blocks, parameters, ranges, tol, [Side(dofs, grams)])
    dofs.note_constants(parameters if isinstance(parameters, list | tuple) else [parameters])
    vectors = np.array([sum(map(dofs.vector, each)) for each in form.terms()])
    affine = [*map(column, vectors[: len(form.affine)])]
    form.check(affine, lambda x: column(dofs.vector(x)), (dofs.scales, np.ones(1)))
    if not form.interpolants:
        return vectors, form.theta, None, None
    return vectors, form.theta, form.remainder(form.counts), form.reach
