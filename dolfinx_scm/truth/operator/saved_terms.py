"""Whether saved bounds belong to an operator, also if `separate` once split it into other terms."""

from contextlib import suppress
from fractions import Fraction

import numpy as np

from ...online.run_record import Record, is_coarse
from ...parameters.probes import scattered
from ...parameters.theta import Theta
from ...support.arrays import Array, thinned
from ...support.errors import InputError
from ..algebra.collective import together, warn
from .approximations import truncated
from .operator import Operator


def in_saved_terms(op: Operator, record: Record, what: str) -> Operator:
    """`op`, or a new operator that is the same in the record's terms. Collective.

    Raises unless the record was made for this operator and inner product.
    """
    if not _interpolates_alike(op, record):
        raise InputError(f"{what} was made for another form, or for another interpolation of it")
    original = op
    if record.remainder:
        op = truncated(op, record.remainder.counts)
    fingerprint = op.fingerprint
    try:
        with together(op.comm):
            if not record.has_fingerprint(fingerprint):
                raise InputError(f"{what} was made for another operator, inner product or mesh")
            op.theta.check_against(*record.known_theta(), what)
        return op
    except InputError as error:
        mismatch = error
    if op is not original:
        op.destroy()
    recombined = _recombined_to_fit(op, record)
    if recombined is None:
        raise mismatch
    return recombined


def _interpolates_alike(op: Operator, record: Record) -> bool:
    """Whether neither has a remainder, or the record's is one that the operator can give."""
    if op.remainder is None or record.remainder is None:
        return op.remainder is None and record.remainder is None
    return op.remainder.holds(record.remainder)


def _recombined_to_fit(op: Operator, record: Record) -> Operator | None:
    """A new operator whose terms are sums of those of `op` and fit the record, if there is one."""
    if op.separated_parameters is None or not record.expressions or op.has_two_norms:
        return None
    saved = Theta(record.expressions, record.ledger.num_terms)
    weights = op.comm.bcast(_weights(saved, op.theta, record.probe_mu))
    if weights is None:
        return None
    recombined = op.recombined(weights, saved)
    if op.comm.bcast(record.has_fingerprint(recombined.fingerprint)):
        return recombined
    recombined.destroy()
    return None


def warn_if_unsure(op: Operator, saved_fingerprint: Array, what: str) -> None:
    """Warn if a fingerprint that fits `op` is too old to show that it is its own. Collective."""
    if not op.comm.bcast(is_coarse(saved_fingerprint)):
        return
    spaces = [op.space] if op.test_space is op.space else [op.space, op.test_space]
    if not all(space.labels().coarse_suffice for space in spaces):
        warn(
            op.comm,
            f"An earlier release made {what}, and recorded too little to tell this operator from "
            "a similar one: with two like fields swapped, say, or with another sign in a term "
            "that couples them. If the forms are unchanged, all is well. Otherwise the bounds may "
            "be wrong, so compute them anew.",
        )


def _sampled(saved: Theta, current: Theta, typical: Array) -> list[Array]:
    """The values of both θ side by side, at points among and around the typical ones."""
    random = np.random.default_rng(0)
    pairs = []
    for mu in np.resize(thinned(typical, 64), (64 + 8 * saved.size, typical.shape[1])):
        reach = np.maximum(abs(mu), np.ptp(typical, axis=0))
        moved = mu + random.uniform(-0.5, 0.5, len(mu)) * reach
        with suppress(InputError):
            pairs.append(np.append(saved(moved), current(moved)))
    # The typical points may all lie on one side of a condition.
    cloud = scattered(current, typical[0])
    values, branches = current.survey(cloud)
    branches &= np.isfinite(values).all(axis=1)
    for is_on_branch in branches:
        for mu in cloud[is_on_branch][: 2 * saved.size]:
            with suppress(InputError):
                pairs.append(np.append(saved(mu), current(mu)))
    return pairs


def _weights(saved: Theta, current: Theta, typical: Array) -> Array | None:
    """The real matrix L with `current` = `saved` L around the typical points, if there is one."""
    pairs = _sampled(saved, current, typical)
    if len(pairs) <= saved.size:
        return None
    values = np.vstack([np.real(pairs), np.imag(pairs)])
    scales = np.where(values.any(axis=0), np.abs(pairs).mean(axis=0), 1.0)
    values = values / scales
    values /= np.maximum(abs(values).max(axis=1, keepdims=True), 1.0)
    saved_values = values[:, : saved.size]
    current_values = values[:, saved.size :]
    weights = np.linalg.lstsq(saved_values, current_values, rcond=None)[0]
    weights[abs(weights) < 1e-9] = 0.0
    units = scales[saved.size :] / scales[: saved.size, None]
    weights = np.vectorize(_plain)(weights * units)
    misfit = abs(saved_values @ (weights / units) - current_values)
    # Also point by point, since a branch may be tiny beside the other.
    allowed = np.minimum(1e-12, 1e-9 * abs(saved_values) @ abs(weights / units))
    return weights if (misfit <= allowed).all() else None


def _plain(number: float) -> float:
    """A simple fraction, if the number is one but for rounding."""
    simple = float(Fraction(number).limit_denominator(1000))
    return simple if abs(simple - number) <= 1e-9 * abs(number) else number
