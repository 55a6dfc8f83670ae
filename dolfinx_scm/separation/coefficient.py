"""Scalar functions of the parameters, as they arise in `separate`.

A coefficient is a number times powers of factors, with like terms of sums collected. It carries
its text in the language of θ expressions, and exact values at a sequence of pseudo-random points.
Two rational functions that agree there are the same function, so merging terms needs no expansion
and no tolerance. Every other function is treated as an unknown one, which can miss an identity
such as sin² + cos² = 1 but never invents one.

The text is evaluated in floating point, so it must not cancel where the user's form does not:
1e15·(1 − μ) + 0.3·μ keeps its bracket, and a conditional stays a conditional.
"""

import hashlib
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache, cached_property

#: Longer sums are written in groups, which the parser of θ can take.
_LONGEST_CHAIN = 500
#: Like terms that differ by more than this factor are not added, which would cost their digits.
_CONTRAST = 1000


def is_uneven(a: complex | Fraction, b: complex | Fraction) -> bool:
    """Whether the sum of two like terms would lose many digits of the smaller."""
    small, large = sorted([float(abs(a)), float(abs(b))])
    return 0 < _CONTRAST * small < large


@dataclass(frozen=True)
class _Factor:
    """A parameter, a call, or a sum in brackets, with its value at the k-th point."""

    text: str
    value: Callable[[int], Fraction] = field(compare=False)
    summands: tuple["Coefficient", ...] = field(default=(), compare=False)


class Coefficient:
    """A function of μ: `scale` times integer powers of factors."""

    def __init__(self, scale: Fraction, factors: Mapping[_Factor, int]) -> None:
        self.scale = scale
        kept = [pair for pair in factors.items() if pair[1] and scale]
        self._factors = dict(sorted(kept, key=lambda pair: _rank(pair[0].text)))

    @staticmethod
    def parameter(index: int) -> "Coefficient":
        """`mu[index]`."""
        return _single(f"mu[{index}]", lambda k: _unknown("mu", k, index))

    @staticmethod
    def number(value: complex | Fraction) -> "Coefficient":
        """A constant. The imaginary unit counts as an unknown."""
        real = Coefficient(_plain(value.real), {})
        if not value.imag:
            return real
        return real + Coefficient(_plain(value.imag), {}) * _single(
            "1j", lambda k: _unknown("i", k)
        )

    @staticmethod
    def call(name: str, *arguments: "Coefficient") -> "Coefficient":
        """A function of the language, by name."""
        text = f"{name}({', '.join(x.text for x in arguments)})"
        return _single(text, lambda k: _unknown(name, k, *(x.value(k) for x in arguments)))

    @staticmethod
    def condition(sign: str, *operands: "Coefficient") -> "Coefficient":
        """A comparison, or `and`, `or` or `not` of conditions. Only `conditional` can use it."""
        texts = [f"({x.text})" if sign.isalpha() else x.text for x in operands]
        text = f"not {texts[0]}" if sign == "not" else f" {sign} ".join(texts)
        return _single(text, lambda k: _unknown(sign, k, *(x.value(k) for x in operands)))

    @staticmethod
    def conditional(
        test: "Coefficient", true: "Coefficient", false: "Coefficient"
    ) -> "Coefficient":
        """One branch or the other. Each has an unknown weight, so the two never cancel."""
        return _single(
            f"conditional({test.text}, {true.text}, {false.text})",
            lambda k: (
                test.value(k) * true.value(k) + _unknown("not", k, test.value(k)) * false.value(k)
            ),
        )

    @staticmethod
    def sum(parts: Iterable["Coefficient"]) -> "Coefficient":
        """A sum, with like terms collected and common factors taken out."""
        scales: dict[tuple[tuple[_Factor, int], ...], Fraction] = {}
        for part in sorted(parts, key=lambda part: len(part._summands()) > 1):
            summands = part._summands()
            if len({x.scale > 0 for x in summands}) > 1 or any(
                is_uneven(x.scale, scales.get(x._key, 0)) for x in summands
            ):
                summands = [part]
            for x in summands:
                scales[x._key] = scales.get(x._key, 0) + x.scale
        terms = [Coefficient(scale, dict(key)) for key, scale in scales.items() if scale]
        if len(terms) < 2:
            return terms[0] if terms else Coefficient.number(0)

        powers = {base: [x._factors.get(base, 0) for x in terms] for base in terms[0]._factors}
        shared = {base: max(min(each), 0) + min(max(each), 0) for base, each in powers.items()}
        if (common := Coefficient(Fraction(1), shared))._factors:
            return common * Coefficient.sum(x * common**-1 for x in terms)
        # With its sign fixed, a − b cancels b − a.
        leading = min((x for x in terms if x._factors), key=lambda x: _rank(x._product))
        sign = Coefficient.number(1 if leading.scale > 0 else -1)
        signed = tuple(sign * x for x in terms)
        value = cache(lambda k: sum((x.value(k) for x in signed), Fraction(0)))
        return Coefficient(sign.scale, {_Factor(f"({_joined(signed)})", value, signed): 1})

    def value(self, point: int) -> Fraction:
        """The value at the k-th point."""
        powers = (base.value(point) ** power for base, power in self._factors.items())
        return math.prod(powers, start=self.scale)

    @cached_property
    def text(self) -> str:
        """The expression."""
        if len(summands := self._summands()) > 1:
            return _joined(summands)
        return self._as_summand

    @cached_property
    def _as_summand(self) -> str:
        size, product, sign = abs(self.scale), self._product, "-" * (self.scale < 0)
        if size == 1:
            return sign + product
        number = sign + repr(float(size)).removesuffix(".0")
        if len(number) > 12 and 1 < size.denominator <= 1000:
            return f"{(self * Coefficient.number(size.denominator))._as_summand}/{size.denominator}"
        return number + (product[1:] if re.match(r"1($|/)", product) else f"*{product}")

    @property
    def is_real(self) -> bool:
        """Whether the text has no complex constant."""
        return "1j" not in self.text

    @property
    def has_branches(self) -> bool:
        """Whether the text has a conditional."""
        return "conditional" in self.text

    @property
    def integer(self) -> int | None:
        """The value, if this is a whole number."""
        return None if self._factors or self.scale.denominator > 1 else int(self.scale)

    @cached_property
    def direction(self) -> tuple[str, ...]:
        """Equal for coefficients that differ by a constant factor; empty for zero."""
        first = self.value(0)
        ratios = (self.value(k) / first for k in range(1, 4) if first)
        return tuple(f"{x.numerator:x}/{x.denominator:x}" for x in ratios)

    def __add__(self, other: "Coefficient") -> "Coefficient":
        return Coefficient.sum([self, other])

    def __sub__(self, other: "Coefficient") -> "Coefficient":
        return self + Coefficient.number(-1) * other

    def __mul__(self, other: "Coefficient") -> "Coefficient":
        if self is ONE or other is ONE:
            return other if self is ONE else self
        factors = Counter(self._factors)
        factors.update(other._factors)
        return Coefficient(self.scale * other.scale, factors)

    def __pow__(self, other: "Coefficient | int") -> "Coefficient":
        if isinstance(other, int):
            factors = {base: power * other for base, power in self._factors.items()}
            return Coefficient(self.scale**other, factors)
        text = f"({_operand(self.text)}**{_operand(other.text)})"
        return _single(text, lambda k: _unknown("**", k, self.value(k), other.value(k)))

    @property
    def _key(self) -> tuple[tuple[_Factor, int], ...]:
        return tuple(self._factors.items())

    @cached_property
    def _product(self) -> str:
        above = [_power(base.text, power) for base, power in self._factors.items() if power > 0]
        below = [_power(base.text, -power) for base, power in self._factors.items() if power < 0]
        return "/".join(["*".join(above) or "1", *below])

    def _summands(self) -> list["Coefficient"]:
        """Its terms, if it is a sum or the negative of one, and else itself."""
        match list(self._factors.items()):
            case [(base, 1)] if base.summands and self.scale == 1:
                return list(base.summands)
            case [(base, 1)] if base.summands and self.scale == -1:
                return [Coefficient(self.scale * x.scale, x._factors) for x in base.summands]
        return [self]


def _plain(number: float | Fraction) -> Fraction:
    """The simple fraction that a float stands for, if there is one."""
    exact = Fraction(number)
    if exact.denominator > 1000 and float(simple := exact.limit_denominator(1000)) == number:
        return simple
    return exact


def _single(text: str, value: Callable[[int], Fraction]) -> Coefficient:
    return Coefficient(Fraction(1), {_Factor(text, cache(value)): 1})


def _rank(text: str) -> tuple[bool, int, str]:
    """Numbers first, brackets last, and mu[2] before mu[10]."""
    return text.startswith("("), len(text), text


def _power(base: str, power: int) -> str:
    return base if power == 1 else f"{base}**{power}"


def _operand(text: str) -> str:
    return text if re.fullmatch(r"mu\[\d+]|[\d.]+", text) else f"({text})"


def _joined(summands: Iterable[Coefficient]) -> str:
    ordered = sorted(summands, key=lambda x: (x.scale < 0, _rank(x._product)))
    texts = [x._as_summand for x in ordered]
    if len(texts) > _LONGEST_CHAIN:
        starts = range(0, len(texts), _LONGEST_CHAIN)
        texts = [f"({_joined(ordered[i : i + _LONGEST_CHAIN])})" for i in starts]
    first, *others = texts
    return first + "".join(f" - {x[1:]}" if x.startswith("-") else f" + {x}" for x in others)


ONE = Coefficient(Fraction(1), {})


def _unknown(name: str, point: int, *arguments: Fraction | int) -> Fraction:
    """A positive integer that looks random, and depends on nothing else."""
    text = f"{name} {point} {[(hex(x.numerator), hex(x.denominator)) for x in arguments]}"
    return Fraction(1 + int.from_bytes(hashlib.sha256(text.encode()).digest()[:4], "big"))
