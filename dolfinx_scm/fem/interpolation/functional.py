"""From any linear form to the terms of a functional, with their remainder."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...online.remainder import Remainder
from ...separation.expansion import Arithmetic
from ...separation.separate import parameter_offsets
from ...support.arrays import Array
from ...truth.algebra.collective import together
from ...truth.algebra.sparse import Rows, column
from ...truth.operator.whole_form import WholeForm
from ..forms import BlockForm, as_blocks, check_spaces
from ..space import Dofs
from .form import InterpolatedForm, in_suitable_arithmetic
from .norms import Side


@dataclass(frozen=True)
class InterpolatedTerms:
    """The terms of a linear form.

    Attributes:
        vectors: Their whole arrays, one a row.
        theta: Their expressions.
        whole_form: The form that they stand for.
        remainder: Bounds what they leave out, unless that is nothing.
        reach: With a remainder, the whole rows R for which it is at most δ √(uᴴRu) on any u.
    """

    vectors: Array
    theta: list[str]
    whole_form: WholeForm
    remainder: Remainder | None = None
    reach: Rows | None = None


def interpolated_terms(
    dofs: Dofs, grams: Sequence[Rows], form: Any, parameters: Any, ranges: Array, tol: float
) -> InterpolatedTerms:
    """Interpolate a linear form, with its remainder in the norms `grams`. Collective."""
    with together(dofs.comm):
        blocks = as_blocks(form, 1, "the form")
        check_spaces(blocks, [dofs.spaces], "the form")
    side = Side(dofs, grams)
    return in_suitable_arithmetic(partial(_interpolated, side, blocks, parameters, ranges, tol))


def _interpolated(
    side: Side,
    blocks: BlockForm,
    parameters: Any,
    ranges: Array,
    tol: float,
    arithmetic: Arithmetic,
) -> InterpolatedTerms:
    dofs = side.dofs
    form = InterpolatedForm(blocks, parameters, ranges, tol, [side], arithmetic)
    dofs.note_constants(list(parameter_offsets(parameters)))
    affine = [dofs.vector(dofs.assembler.compile_blocks(term)) for term in form.affine]
    interpolated = [sum(map(dofs.vector, parts)) for parts in form.interpolated_terms()]
    whole_form = form.checked_form()
    whole_form.record(map(column, affine))
    form.compare(whole_form)
    terms = InterpolatedTerms(np.array(affine + interpolated), form.theta, whole_form)
    if not form.interpolants:
        return terms
    return replace(terms, remainder=form.remainder(form.counts), reach=form.reach)
