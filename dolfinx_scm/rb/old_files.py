"""The allowance for rounding of a model whose file, of version 1 or 2, holds none.

Such a file does not say how large the entries were that cancelled in each A_q ξ_n. Its bounds do:
their `noise` is the most that rounding can do to A_q on any unit vector.
"""

from dataclasses import replace

import numpy as np

from ..online.result import Result
from ..parameters.theta import Theta
from ..support.arrays import EPS, Array
from .reduced_system import Reduced
from .stability import Stability


def with_noise(reduced: Reduced, stability: Stability, theta: Theta) -> Reduced:
    """Derive the three arrays of noise, and make `rounding` a worst case."""
    of_loads, of_terms = reduced.norms
    count = len(reduced.lifting)
    # `rounding` was at least 4ε times the root of the norm's condition number.
    share = min(reduced.rounding, 1.0) ** 2 / (2 * EPS)
    noise = np.zeros(len(of_terms))
    if isinstance(stability, Result):
        noise = _of_terms(stability, theta)
        sizes = of_terms.max(axis=1, initial=0.0)
        # After iterative solves that is far too much, and the bounds tell the share better.
        if sizes.any():
            share = min(share, (noise[sizes > 0] / sizes[sizes > 0]).max())
    share = float(max(share, reduced.rounding))
    values = np.sqrt(abs(reduced.lifting.diagonal()))
    lifted = np.outer(values, noise).ravel()
    of_outputs = np.linalg.norm(reduced.riesz_outputs, axis=1, keepdims=True)
    on_basis = np.arange(count + reduced.size) >= count
    return replace(
        reduced,
        term_noise=noise[:, None] + share * of_terms,
        load_noise=np.pad(lifted, (len(of_loads) - len(lifted), 0)) + share * of_loads,
        output_noise=share * (abs(reduced.outputs) + of_outputs * on_basis),
        rounding=share,
    )


def _of_terms(bounds: Result, theta: Theta) -> Array:
    """The noise of the model's terms, which may be combinations of those of its bounds."""
    points = bounds.record.probe_mu
    noise = bounds.ledger.noise[: bounds.ledger.num_terms]
    own = theta(points)
    saved = bounds.theta(points)
    if own.shape == saved.shape and np.allclose(own, saved, rtol=1e-9, atol=0):
        return noise
    scales = np.where(own.any(axis=0), abs(own).max(axis=0), 1.0)
    return np.asarray(abs(np.linalg.lstsq(own / scales, saved * noise)[0]).sum(axis=1) / scales)
