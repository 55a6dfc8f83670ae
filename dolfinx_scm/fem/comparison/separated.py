"""The first comparison of the terms from `separate`, which is made before any ranges are known."""

import logging
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from mpi4py import MPI

import numpy as np

from ...parameters.probes import scattered
from ...parameters.switches import covering
from ...parameters.theta import Theta
from ...separation.origin import unedited_origin
from ...support.arrays import Array
from ...support.errors import SCMError
from ...truth.algebra.collective import together
from ..forms import as_blocks
from .checked_form import CheckedForm
from .frozen_form import FrozenForm

if TYPE_CHECKING:
    from ..space import Dofs

_log = logging.getLogger(__name__)

#: A term below this share of the largest is checked again at a μ where it is larger.
_HIDDEN = 1e-4
#: So many points at most are chosen to show such terms.
_MOST_FOR_TERMS = 8


def separated_form(forms: Sequence[Any], theta: Any, sides: Sequence["Dofs"]) -> CheckedForm | None:
    """The form that `separate` made these lists from, unless they were edited. Collective."""
    comm = sides[0].comm
    origin = unedited_origin(forms, theta)
    has_values = origin is not None and all(hasattr(each, "value") for each in origin.parameters)
    if not comm.allreduce(has_values, MPI.LAND) or origin is None:
        return None
    try:
        with together(comm):
            blocks = as_blocks(origin.form, len(sides), "the form")
        frozen = FrozenForm(blocks, origin.parameters, sides)
    except SCMError as error:  # The terms can be in order where the whole form is not.
        _note_gap(comm, str(error))
        return None
    is_stale = comm.allreduce(origin.is_stale(), MPI.LOR)
    return CheckedForm(frozen, origin.theta, is_stale=is_stale)


def compare_far_and_wide(form: CheckedForm) -> None:
    """Compare at points where each branch is taken and each term shows. Collective."""
    sizes = form.term_sizes()
    points, gaps = form.comm.bcast(_telling_points(form.theta, form.centre, sizes))
    for mu in points:
        form.compare_at(mu)
    if form.num_comparisons < len(points):
        gaps.append("the whole form is not finite at some values of mu")
    if gaps:
        _note_gap(form.comm, gaps[0])


def _note_gap(comm: MPI.Intracomm, reason: str) -> None:
    if comm.rank == 0:
        _log.warning("the terms from separate were not checked against their form: %s", reason)


def _telling_points(theta: Theta, centre: Array, sizes: Array) -> tuple[Array, list[str]]:
    """Points that show each branch of θ and each term of these sizes; and what they miss."""
    points = scattered(theta, centre)
    values, branches = theta.survey(points)
    with np.errstate(all="ignore"):
        shares = (abs(values) * sizes).T
    # Far from overflow and underflow, where the two sides would lose their digits differently.
    is_moderate = (abs(values) > 1e-150) & (abs(values) < 1e150)
    usable = (is_moderate | (values == 0)).all(axis=1)
    showing = covering(usable & (shares > _HIDDEN * shares.max(axis=0)))[:_MOST_FOR_TERMS]
    branches &= usable
    missed = branches[~branches[:, showing].any(axis=1)]
    chosen = sorted({*np.flatnonzero(usable)[:1], *showing, *covering(missed)})
    gaps = []
    if not chosen:
        gaps.append("theta is not finite near the values of the Constants")
    if not branches.any(axis=1).all():
        gaps.append("no mu was found for one side of a condition")
    return points[chosen], gaps
