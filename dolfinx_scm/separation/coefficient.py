"""Scalar functions of the parameters, as they arise in `separate`.

A coefficient carries its text in the language of θ expressions, and exact values at a sequence of
pseudo-random points. Two rational functions that agree there are the same function, so merging
terms needs no computer algebra and no tolerance. Every other function is treated as an unknown
one, which can miss an identity such as sin² + cos² = 1 but never invents one.
"""

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from fractions import Fraction
from functools import cache


class Coefficient:
    """A function of μ.

    Args:
        factors: The integer power of each factor, by its text. A sum stands in brackets.
        value: The value at the k-th point.
        text: The whole text, where it is not that of the product.
    """

    def __init__(
        self, factors: Mapping[str, int], value: Callable[[int], Fraction], text: str = ""
    ) -> None:
        self._factors = {base: power for base, power in sorted(factors.items()) if power}
        self.value = cache(value)
        above = [_power(base, power) for base, power in self._factors.items() if power > 0]
        below = [_power(base, -power) for base, power in self._factors.items() if power < 0]
        self.text = text or "/".join(["*".join(above) or "1", *below])

    @staticmethod
    def parameter(index: int) -> "Coefficient":
        """`mu[index]`."""
        return Coefficient({f"mu[{index}]": 1}, lambda k: _unknown("mu", k, index))

    @staticmethod
    def number(value: complex) -> "Coefficient":
        """A constant. The imaginary unit counts as an unknown."""
        real, imag = float(value.real), float(value.imag)
        text = repr(complex(real, imag)) if imag else repr(real).removesuffix(".0")
        factors = {} if value == 1 else {f"({text})" if text.startswith("-") else text: 1}
        return Coefficient(
            factors, lambda k: Fraction(real) + Fraction(imag) * _unknown("i", k), text
        )

    @staticmethod
    def call(name: str, *arguments: "Coefficient") -> "Coefficient":
        """A function of the language, by name."""
        text = f"{name}({', '.join(x.text for x in arguments)})"
        return Coefficient({text: 1}, lambda k: _unknown(name, k, *(x.value(k) for x in arguments)))

    @property
    def is_real(self) -> bool:
        """Whether the text has no complex constant."""
        return not re.search(r"\dj", self.text)

    @property
    def integer(self) -> int | None:
        """The value, if this is a whole number."""
        return int(self.text) if self.text.removeprefix("-").isdigit() else None

    @property
    def direction(self) -> tuple[Fraction, ...]:
        """Equal for coefficients that differ by a constant factor; empty for zero."""
        values = [self.value(k) for k in range(4)]
        return tuple(x / values[0] for x in values[1:]) if values[0] else ()

    def __add__(self, other: "Coefficient") -> "Coefficient":
        text = f"{self.text} + {other.text}"
        return _bracketed(text, lambda k: self.value(k) + other.value(k))

    def __sub__(self, other: "Coefficient") -> "Coefficient":
        text = f"{self.text} - {Coefficient(other._factors, other.value).text}"
        return _bracketed(text, lambda k: self.value(k) - other.value(k))

    def __mul__(self, other: "Coefficient") -> "Coefficient":
        if not self._factors or not other._factors:
            return self if self._factors else other
        factors = Counter(self._factors)
        factors.update(other._factors)
        return Coefficient(factors, lambda k: self.value(k) * other.value(k))

    def __pow__(self, other: "Coefficient | int") -> "Coefficient":
        if isinstance(other, int):
            factors = {base: power * other for base, power in self._factors.items()}
            return Coefficient(factors, lambda k: self.value(k) ** other)
        text = f"({self.text})**({other.text})"
        return _bracketed(text, lambda k: _unknown("**", k, self.value(k), other.value(k)))


def _power(base: str, power: int) -> str:
    return base if power == 1 else f"{base}**{power}"


def _bracketed(text: str, value: Callable[[int], Fraction]) -> Coefficient:
    return Coefficient({f"({text})": 1}, value, text)


ONE = Coefficient.number(1)


def independent(coefficients: Sequence[Coefficient]) -> list[dict[int, Fraction]]:
    """Express each coefficient in the earliest ones that are linearly independent.

    Returns the weights by position; an independent coefficient has itself as its only entry.
    """
    points = range(len(coefficients) + 2)
    echelon: list[tuple[int, list[Fraction], dict[int, Fraction]]] = []
    expansions = []
    for position, coefficient in enumerate(coefficients):
        rest = [coefficient.value(k) for k in points]
        weights: dict[int, Fraction] = {}
        for pivot, row, row_weights in echelon:
            if factor := rest[pivot] / row[pivot]:
                rest = [a - factor * b for a, b in zip(rest, row, strict=True)]
                for source, weight in row_weights.items():
                    weights[source] = weights.get(source, 0) + factor * weight
        if any(rest):
            pivot = next(k for k in points if rest[k])
            own = {position: Fraction(1)}
            echelon.append((pivot, rest, {k: -w for k, w in weights.items()} | own))
            weights = own
        expansions.append({source: weight for source, weight in weights.items() if weight})
    return expansions


def _unknown(name: str, point: int, *arguments: Fraction | int) -> Fraction:
    """A positive integer that looks random, and depends on nothing else."""
    text = f"{name} {point} {[(hex(x.numerator), hex(x.denominator)) for x in arguments]}"
    return Fraction(1 + int.from_bytes(hashlib.sha256(text.encode()).digest()[:4], "big"))
