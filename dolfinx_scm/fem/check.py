"""Compares the sum of the terms that `separate` made with the form that it was given."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from ..parameters.points import format_points
from ..parameters.probes import covering, scattered
from ..parameters.theta import Theta
from ..separation.origin import Origin, unedited_origin
from ..support.arrays import Array
from ..support.errors import InputError, SCMError
from ..truth.algebra.collective import warn
from ..truth.algebra.sparse import Rows, total

_log = logging.getLogger(__name__)

#: Terms may differ from their form by this share of each row.
MISFIT = 1e-9
#: A term below this share of the largest is checked again at a μ where it is larger.
_HIDDEN = 1e-4
_MOST_FOR_TERMS = 8


def shared_origin(comm: MPI.Intracomm, forms: Sequence[Any], theta: Any) -> Origin | None:
    """The call of `separate` that returned these lists, unless any rank has edited them."""
    origin = unedited_origin(forms, theta)
    usable = origin is not None and all(hasattr(x, "value") for x in origin.parameters)
    return origin if comm.allreduce(usable, MPI.LAND) else None


def check_sum(
    comm: MPI.Intracomm,
    origin: Origin,
    terms: Sequence[Rows],
    assemble: Callable[[Any], Rows],
    scales: tuple[Array, Array],
) -> None:
    """Raise unless Σ θ_q `terms`[q] is what `assemble` makes of the whole form. Collective.

    `scales` has a factor for each own row and for every column, which takes their units away.
    """
    sizes = np.array([_largest(comm, _row_sums(term, scales)) for term in terms])
    points, values, gaps = comm.bcast(_telling_points(origin, sizes))
    for mu, theta in zip(points, values, strict=True):
        try:
            with set_to(origin.parameters, mu):
                whole = assemble(origin.form)
        except SCMError as error:  # The terms can be in order where the whole form is not.
            gaps.append(str(error))
            break
        if total(comm, np.count_nonzero(~np.isfinite(whole.data))):
            gaps.append(f"the whole form is not finite at mu = {format_points(mu)}")
            continue
        weighted = [weight * term for weight, term in zip(theta, terms, strict=True)]
        if (worst := relative_misfit(comm, whole, weighted, scales)) > MISFIT:
            return _report(comm, origin, worst, mu)
    if gaps and comm.rank == 0:
        _log.warning("the terms from separate were not checked against their form: %s", gaps[0])


def relative_misfit(
    comm: MPI.Intracomm, whole: Rows, parts: Sequence[Rows], scales: tuple[Array, Array]
) -> float:
    """How far the sum of the parts is from the whole, in the worst row. Collective."""
    misfit = np.nan_to_num(_row_sums(sum(parts, -whole), scales), nan=np.inf)
    scale = sum((_row_sums(x, scales) for x in parts), _row_sums(whole, scales))
    scale += 1e-3 * _largest(comm, scale)  # A row whose integrals vanish holds only their rounding.
    return _largest(comm, np.nan_to_num(misfit[misfit > 0] / scale[misfit > 0], nan=np.inf))


def _row_sums(rows: Rows, scales: tuple[Array, Array]) -> Array:
    return np.asarray(scales[0] * (abs(rows) @ scales[1]))


def _largest(comm: MPI.Intracomm, values: Array) -> float:
    return float(comm.allreduce(values.max(initial=0.0), MPI.MAX))


def _report(comm: MPI.Intracomm, origin: Origin, misfit: float, mu: Array) -> None:
    message = (
        f"The terms from separate differ from the whole form by a relative {misfit:.1e} at "
        f"mu = {format_points(mu)}."
    )
    if comm.allreduce(origin.is_stale(), MPI.LOR):
        return warn(comm, f"{message} Theta keeps the value that a Constant had when it was made.")
    raise InputError(
        f"{message} Give each integral its quadrature degree and its tags, or write the terms and "
        "theta by hand"
    )


def _telling_points(origin: Origin, sizes: Array) -> tuple[Array, Array, list[str]]:
    """Points at which each branch is taken and each term shows; θ there; and what is missing."""
    centre = np.concatenate([np.zeros(0), *(np.ravel(x.value).real for x in origin.parameters)])
    theta = Theta(origin.theta, len(origin.theta))
    points = scattered(theta, centre)
    values, branches = theta.survey(points)
    with np.errstate(all="ignore"):
        shares = (abs(values) * sizes).T
    # Far from overflow and underflow, where the two sides would lose their digits differently.
    usable = ((values == 0) | (abs(values) > 1e-150) & (abs(values) < 1e150)).all(axis=1)
    showing = covering(usable & (shares > _HIDDEN * shares.max(axis=0)))[:_MOST_FOR_TERMS]
    branches &= usable
    missed = branches[~branches[:, showing].any(axis=1)]
    chosen = sorted({*np.flatnonzero(usable)[:1], *showing, *covering(missed)})
    gaps = []
    if not chosen:
        gaps.append("theta is not finite near the values of the Constants")
    if not branches.any(axis=1).all():
        gaps.append("no mu was found for one side of a condition")
    return points[chosen], values[chosen], gaps


@contextmanager
def set_to(constants: Sequence[Any], mu: Array) -> Iterator[None]:
    """Let the user's Constants hold a point for a while."""
    before = [np.array(constant.value) for constant in constants]
    try:
        for constant, old in zip(constants, before, strict=True):
            constant.value, mu = mu[: old.size].reshape(old.shape), mu[old.size :]
        yield
    finally:
        for constant, old in zip(constants, before, strict=True):
            constant.value = old
