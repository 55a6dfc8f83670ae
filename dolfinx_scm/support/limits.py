"""The sizes beyond which a call is refused at once (docs/reference/limits.md)."""

from .errors import InputError

MAX_PARAMETERS = 10_000
MAX_TERMS = 10_000
#: In a method. Each eigenproblem leaves a square matrix of this size.
MAX_REAL_TERMS = 1_024
#: Points times parameters, or times terms: 8 GB.
MAX_NUMBERS = 10**9


def check_limit(count: int, most: int, what: str, advice: str) -> None:
    """Raise if there are too many of something."""
    if count > most:
        shown = f"{count:,}" if count < 10**18 else f"over 10^{int(count.bit_length() * 0.301) - 1}"
        raise InputError(f"the limit is {most:,} {what}, and there would be {shown}. {advice}")


def check_parameters(count: int) -> None:
    """For a box or for points."""
    advice = "If these are points, give them one a row; else truncate the expansion"
    check_limit(count, MAX_PARAMETERS, "parameters", advice)


def check_terms(count: int, most: int = MAX_TERMS, what: str = "terms") -> None:
    """For an affine expansion."""
    advice = "Add up terms that share a theta, as separate does, or truncate the expansion"
    check_limit(count, most, what, advice)


def check_points(count: int, width: int, of: str = "parameters") -> None:
    """For `count` points with `width` numbers each."""
    advice = "Take fewer points, such as box.sample(10_000); or pass the box, with coverage=0.999"
    check_limit(count * width, MAX_NUMBERS, f"points times {of}", advice)
