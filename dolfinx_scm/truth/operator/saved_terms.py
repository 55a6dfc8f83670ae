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
    if (op.remainder is None) != (record.remainder is None) or (
        op.remainder and record.remainder and not op.remainder.holds(record.remainder)
    ):
        raise InputError(f"{what} was made for another form, or for another interpolation of it")
    given = op
    op = truncated(op, record.remainder.counts) if record.remainder else op
    fingerprint = op.fingerprint
    error = None
    try:
        with together(op.comm):
            if not record.has_fingerprint(fingerprint):
                raise InputError(f"{what} was made for another operator, inner product or mesh")
            op.theta.check_against(*record.known_theta(), what)
        return op
    except InputError as caught:
        error = caught
    if op is not given:
        op.destroy()
    if op.separated_parameters is not None and record.expressions and not op.has_two_norms:
        saved = Theta(record.expressions, record.ledger.num_terms)
        weights = op.comm.bcast(_weights(saved, op.theta, record.probe_mu))
        if weights is not None:
            other = op.recombined(weights, saved)
            if op.comm.bcast(record.has_fingerprint(other.fingerprint)):
                return other
            other.destroy()
    raise error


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


def _weights(saved: Theta, own: Theta, typical: Array) -> Array | None:
    """The real L with `own` = `saved` L, from points among and around the typical ones."""
    random = np.random.default_rng(0)
    pairs = []
    for mu in np.resize(thinned(typical, 64), (64 + 8 * saved.size, typical.shape[1])):
        with suppress(InputError):
            mu = mu + random.uniform(-0.5, 0.5, len(mu)) * np.maximum(
                abs(mu), np.ptp(typical, axis=0)
            )
            pairs.append(np.append(saved(mu), own(mu)))
    # The typical points may all lie on one side of a condition.
    cloud = scattered(own, typical[0])
    finite, branches = own.survey(cloud)
    branches &= np.isfinite(finite).all(axis=1)
    for mu in (x for taken in branches for x in cloud[taken][: 2 * saved.size]):
        with suppress(InputError):
            pairs.append(np.append(saved(mu), own(mu)))
    if len(pairs) <= saved.size:
        return None
    values = np.vstack([np.real(pairs), np.imag(pairs)])
    scales = np.where(values.any(axis=0), np.abs(pairs).mean(axis=0), 1.0)
    values = values / scales
    values /= np.maximum(abs(values).max(axis=1, keepdims=True), 1.0)
    left = values[:, : saved.size]
    right = values[:, saved.size :]
    weights = np.linalg.lstsq(left, right, rcond=None)[0]
    weights[abs(weights) < 1e-9] = 0.0
    units = scales[saved.size :] / scales[: saved.size, None]
    weights = np.vectorize(_plain)(weights * units)
    misfit = abs(left @ (weights / units) - right)
    # Also point by point, since a branch may be tiny beside the other.
    allowed = np.minimum(1e-12, 1e-9 * abs(left) @ abs(weights / units))
    return weights if (misfit <= allowed).all() else None


def _plain(number: float) -> float:
    """A simple fraction, if the number is one but for rounding."""
    simple = float(Fraction(number).limit_denominator(1000))
    return simple if abs(simple - number) <= 1e-9 * abs(number) else number
