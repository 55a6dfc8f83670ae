"""Compares the sum of the terms that `separate` made with the form that it was given."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from ..parameters.points import format_points
from ..parameters.theta import Theta
from ..separation.origin import Origin, unedited_origin
from ..support.arrays import Array
from ..support.errors import InputError, SCMError
from ..truth.collective import warn
from ..truth.sparse import Rows, total

_log = logging.getLogger(__name__)

_TRIES = 40


def shared_origin(comm: MPI.Intracomm, forms: Sequence[Any], theta: Any) -> Origin | None:
    """The call of `separate` that returned these lists, unless any rank has edited them."""
    origin = unedited_origin(forms, theta)
    usable = origin is not None and all(hasattr(x, "value") for x in origin.parameters)
    return origin if comm.allreduce(usable, MPI.LAND) else None


def check_sum(
    comm: MPI.Intracomm, origin: Origin, terms: Sequence[Rows], assemble: Callable[[Any], Rows]
) -> None:
    """Raise unless Σ θ_q `terms`[q] is what `assemble` makes of the whole form. Collective."""
    if (found := comm.bcast(_regular_point(origin))) is None:
        return _skip(comm, "theta is not finite near the values of the Constants")
    mu, theta = found
    try:
        with _set_to(origin.parameters, mu):
            whole = assemble(origin.form)
    except SCMError as error:  # The terms can be in order where the whole form is not.
        return _skip(comm, str(error))
    if total(comm, np.count_nonzero(~np.isfinite(whole.data))):
        return _skip(comm, "the whole form is not finite")

    weighted = [weight * term for weight, term in zip(theta, terms, strict=True)]
    misfit, scale = (
        _row_sums(sum(weighted, -whole)),
        sum(map(_row_sums, weighted), _row_sums(whole)),
    )
    scale += 1e-3 * comm.allreduce(scale.max(initial=0.0), MPI.MAX)
    worst = comm.allreduce((misfit[misfit > 0] / scale[misfit > 0]).max(initial=0.0), MPI.MAX)
    if worst <= 1e-9:
        return None
    message = (
        f"The terms from separate differ from the whole form by a relative {worst:.1e} at "
        f"mu = {format_points(mu)}."
    )
    if comm.allreduce(origin.is_stale(), MPI.LOR):
        return warn(comm, f"{message} Theta keeps the value that a Constant had when it was made.")
    raise InputError(
        f"{message} Give each integral its quadrature degree and its tags, or write the terms and "
        "theta by hand"
    )


def _regular_point(origin: Origin) -> tuple[Array, Array] | None:
    """A random μ near the Constants' values, and θ there."""
    centre = np.concatenate([np.zeros(0), *(np.ravel(x.value).real for x in origin.parameters)])
    theta, random = Theta(origin.theta, len(origin.theta)), np.random.default_rng(0)
    for attempt in range(_TRIES):
        spread = 0.2 * (1 + attempt % 8) * np.where(centre == 0, 1.0, abs(centre))
        mu = centre + spread * random.uniform(-1, 1, len(centre))
        mu = np.where(centre == 0, abs(mu), mu) if attempt % 2 == 0 else mu
        try:
            return mu, theta(mu)
        except InputError:
            continue
    return None


@contextmanager
def _set_to(constants: Sequence[Any], mu: Array) -> Iterator[None]:
    before = [np.array(constant.value) for constant in constants]
    try:
        for constant, old in zip(constants, before, strict=True):
            constant.value, mu = mu[: old.size].reshape(old.shape), mu[old.size :]
        yield
    finally:
        for constant, old in zip(constants, before, strict=True):
            constant.value = old


def _row_sums(rows: Rows) -> Array:
    return np.asarray(abs(rows).sum(axis=1)).ravel()


def _skip(comm: MPI.Intracomm, reason: str) -> None:
    if comm.rank == 0:
        _log.warning("the terms from separate were not checked against their form: %s", reason)
