"""The sizes beyond which a call is refused at once (docs/reference/limits.md)."""

import numpy as np

from .arrays import EPS, Array
from .errors import InputError

MAX_PARAMETERS = 10_000
MAX_TERMS = 10_000
#: The most real coordinates that a method takes. Each eigenproblem leaves a square matrix of them.
MAX_REAL_TERMS = 1_024
#: The limit on points times parameters, or times terms, which is 8 GB.
MAX_NUMBERS = 10**9
#: Bounds are made of squares, which a float holds for numbers between this and its reciprocal.
MAX_MAGNITUDE = 1e145


def check_limit(count: int, most: int, what: str, advice: str) -> None:
    """Raise if there are too many of something."""
    if count > most:
        shown = f"{count:,}" if count < 10**18 else f"over 10^{int(count.bit_length() * 0.301) - 1}"
        raise InputError(f"the limit is {most:,} {what}, and there would be {shown}. {advice}")


def check_parameters(count: int) -> None:
    """Raise if a box or some points have too many parameters."""
    advice = "If these are points, give them one a row; else truncate the expansion"
    check_limit(count, MAX_PARAMETERS, "parameters", advice)


def check_terms(count: int, most: int = MAX_TERMS, what: str = "terms") -> None:
    """Raise if an affine expansion has too many terms."""
    advice = "Add up terms that share a theta, as separate does, or truncate the expansion"
    check_limit(count, most, what, advice)


def check_points(count: int, width: int, of: str = "parameters") -> None:
    """Raise if `count` points with `width` numbers each would take too much memory."""
    advice = "Take fewer points, such as box.sample(10_000); or pass the box, with coverage=0.999"
    check_limit(count * width, MAX_NUMBERS, f"points times {of}", advice)


def ordinary_range(noise: Array) -> tuple[float, float]:
    """A real θ whose length lies in this range passes `check_magnitude`, which takes far longer."""
    has_ordinary_terms = len(noise) and noise.min() > 1e-50 and noise.max() < 1e20
    return (1e-50, 1e50) if has_ordinary_terms else (0.0, 0.0)


def check_magnitude(theta: Array, noise: Array) -> None:
    """Raise if the squares of Σ θ_q A_q, or of its factors, could overflow or underflow.

    Args:
        theta: One row of coefficients, or several.
        noise: Each term's allowance for rounding, which is at least `EPS` times its size.
    """
    moduli = abs(theta)
    term_sizes = noise / EPS
    largest_term = term_sizes.max()
    with np.errstate(over="ignore"):
        sizes = moduli @ term_sizes
        coefficients = moduli @ (noise > 0).astype(float)
    # A factor may be tiny if its square is lost beside the allowance for rounding.
    factors = np.maximum(coefficients, max(largest_term, 1.0))
    is_too_small = (coefficients > 0) & (sizes < factors / MAX_MAGNITUDE)
    is_too_large = np.maximum(sizes, factors) > MAX_MAGNITUDE
    wrong = np.flatnonzero(is_too_small | is_too_large)
    if len(wrong):
        raise InputError(
            f"theta reaches {np.atleast_2d(moduli)[wrong[0]].max():.0e} at one of the points and "
            f"the terms about {largest_term:.0e}, so the squares that a bound is made of would "
            "overflow or underflow. Rescale the problem, so that theta and the terms are nearer 1"
        )
