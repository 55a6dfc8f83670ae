"""From any linear form to the terms of a functional, with their remainder."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...online.remainder import Remainder
from ...support.arrays import Array
from ...truth.algebra.collective import together
from ...truth.algebra.sparse import Rows, column
from ...truth.operator.whole_form import WholeForm
from ..forms import as_blocks, check_spaces
from ..space import Dofs
from .form import InterpolatedForm
from .norms import Side


@dataclass(frozen=True)
class InterpolatedTerms:
    """The terms of a linear form.

    Attributes:
        vectors: Their whole arrays, one a row.
        theta: Their expressions.
        whole_form: The form that they stand for.
        remainder: Bounds what they leave out, unless that is nothing.
        reach: Then the whole rows R for which the remainder is at most δ √(uᴴRu) on any u.
    """

    vectors: Array
    theta: list[str]
    whole_form: WholeForm
    remainder: Remainder | None = None
    reach: Rows | None = None


def interpolated_terms(
    dofs: Dofs, grams: Sequence[Rows], given: Any, parameters: Any, ranges: Array, tol: float
) -> InterpolatedTerms:
    """Interpolate a linear form, with its remainder in the norms `grams`. Collective."""
    with together(dofs.comm):
        blocks = as_blocks(given, 1, "the form")
        check_spaces(blocks, [dofs.spaces], "the form")
    form = InterpolatedForm(blocks, parameters, ranges, tol, [Side(dofs, grams)])
    dofs.note_constants(parameters if isinstance(parameters, list | tuple) else [parameters])
    affine = [dofs.vector(term) for term in form.affine]
    others = [sum(map(dofs.vector, term)) for term in form.interpolated_terms()]
    whole_form = form.checked_form()
    whole_form.record(map(column, affine))
    form.compare(whole_form)
    terms = InterpolatedTerms(np.array(affine + others), form.theta, whole_form)
    if not form.interpolants:
        return terms
    return replace(terms, remainder=form.remainder(form.counts), reach=form.reach)
