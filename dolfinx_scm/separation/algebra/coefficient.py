"""Scalar functions of the parameters, as they arise in `separate`.

A coefficient is a number times powers of factors, with like terms of sums collected. It carries
its text in the language of θ expressions, and exact values at a sequence of pseudo-random points.
Two rational functions that agree there are the same function, so merging terms needs no expansion
and no tolerance. Every other function is treated as an unknown one, which can miss an identity
such as sin² + cos² = 1 but never invents one.

There are two texts. In `text` all sums are multiplied out, so that equal factors look alike; it
also fixes the order and the signs of the terms, on which saved files rely. `written` is the one to
evaluate in floating point: there 1e15·(1 − μ) + 0.3·μ keeps its bracket, and so its digits.
"""

import hashlib
import math
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cache, cached_property
from itertools import chain

#: Longer sums are written in groups, which the parser of θ can take.
_LONGEST_CHAIN = 500


def is_uneven(a: complex | Fraction, b: complex | Fraction, contrast: float = 1e3) -> bool:
    """Whether the sum of two like terms would lose many digits of the smaller."""
    small, large = sorted([abs(complex(a)), abs(complex(b))])
    return 0 < contrast * small < large


@dataclass(frozen=True)
class _Factor:
    """A parameter, a call, or a sum in brackets, with its value at the k-th point.

    A sum has the `summands` of its `text`, and those that are `kept` in what is `written`.
    """

    text: str
    written: str = field(compare=False)
    value: Callable[[int], Fraction] = field(compare=False)
    summands: tuple["Coefficient", ...] = field(default=(), compare=False)
    kept: tuple["Coefficient", ...] = field(default=(), compare=False)
    #: The first value. It tells apart two transcripts that are the same when multiplied out.
    identity: Fraction = field(init=False, hash=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "identity", self.value(0))


class Coefficient:
    """A function of μ: `scale` times integer powers of factors."""

    def __init__(self, scale: Fraction, factors: Mapping[_Factor, int]) -> None:
        self.scale = scale
        bases = [base for base, power in factors.items() if power and scale]
        bases.sort(key=lambda base: _rank(base.text))
        self._factors = {base: factors[base] for base in bases}

    @staticmethod
    def parameter(index: int) -> "Coefficient":
        """The parameter `mu[index]`."""
        return _single(f"mu[{index}]".format, (), lambda k: _unknown("mu", k, index))

    @staticmethod
    def number(value: complex | Fraction) -> "Coefficient":
        """A constant. The imaginary unit counts as an unknown."""
        real = Coefficient(_plain(value.real), {})
        if not value.imag:
            return real
        unit = _single("1j".format, (), lambda k: _unknown("i", k))
        return real + Coefficient(_plain(value.imag), {}) * unit

    @staticmethod
    def call(name: str, *arguments: "Coefficient") -> "Coefficient":
        """A function of the language, by name."""
        pattern = f"{name}({', '.join(['{}'] * len(arguments))})"
        return _opaque(name, pattern.format, arguments)

    @staticmethod
    def condition(sign: str, *operands: "Coefficient") -> "Coefficient":
        """A comparison, or `and`, `or` or `not` of conditions. Only `conditional` can use it."""
        if sign == "not":
            pattern = "not ({})"
        elif sign in ("and", "or"):
            pattern = f"({{}}) {sign} ({{}})"
        else:
            pattern = f"{{}} {sign} {{}}"
        return _opaque(sign, pattern.format, operands)

    @staticmethod
    def conditional(
        test: "Coefficient", true: "Coefficient", false: "Coefficient"
    ) -> "Coefficient":
        """One branch or the other. Each has an unknown weight, so the two never cancel."""

        def value(k: int) -> Fraction:
            weight = test.value(k)
            return weight * true.value(k) + _unknown("not", k, weight) * false.value(k)

        return _single("conditional({}, {}, {})".format, (test, true, false), value)

    @staticmethod
    def sum(parts: Iterable["Coefficient"]) -> "Coefficient":
        """A sum, with like terms collected and common factors taken out."""
        parts = list(parts)
        terms = _collected(term for part in parts for term in part._summands())
        return Coefficient.bracket(terms, _kept_terms(parts))

    @staticmethod
    def bracket(terms: list["Coefficient"], kept: list["Coefficient"]) -> "Coefficient":
        """The sum of unlike `terms`, which is written as that of the `kept` ones."""
        if len(terms) < 2:
            return terms[0] if terms else Coefficient.number(0)

        common = _common_factor(terms)
        if common._factors:
            if not all(common.divides(term) for term in kept):
                kept = terms
            reduced = [term * common**-1 for term in terms]
            reduced = _collected(summand for term in reduced for summand in term._summands())
            kept = _kept_terms([term * common**-1 for term in kept])
            return common * Coefficient.bracket(reduced, kept)

        # With its sign fixed, a − b cancels b − a.
        varying = (term for term in terms if term._factors)
        leading = min(varying, key=lambda term: _rank(term._product()))
        sign = Coefficient.number(1 if leading.scale > 0 else -1)
        summands = tuple(sign * term for term in terms)
        kept_summands = tuple(sign * term for term in kept)
        factor = _Factor(
            text=f"({_joined(summands, as_written=False)})",
            written=f"({_joined(kept_summands, as_written=True)})",
            value=cache(lambda k: sum((term.value(k) for term in summands), Fraction(0))),
            summands=summands,
            kept=kept_summands,
        )
        return Coefficient(sign.scale, {factor: 1})

    def transcribed(self, written: str) -> "Coefficient":
        """The same function, computed as `written` and equal to none that is written otherwise.

        `written` must need no brackets as a factor.
        """
        factor = _Factor(self.text, written, cache(lambda k: _unknown(written, k)))
        return Coefficient(Fraction(1), {factor: 1})

    def as_complex(self) -> "Coefficient":
        """The same function, but no longer taken for real: it has a root of a negative number."""
        return _single("({} + 0*1j)".format, [self], self.value)

    def ratio_to(self, other: "Coefficient") -> float:
        """The constant factor by which this differs from a coefficient of the same `direction`."""
        return float(self.value(0) / other.value(0))

    def value(self, point: int) -> Fraction:
        """The exact value at one of the pseudo-random points."""
        powers = (base.value(point) ** power for base, power in self._factors.items())
        return math.prod(powers, start=self.scale)

    @cached_property
    def text(self) -> str:
        """The expression, multiplied out."""
        return _joined(self._summands(), as_written=False)

    @cached_property
    def written(self) -> str:
        """The expression, with the brackets that save digits."""
        summands = self._summands(as_written=True) if abs(self.scale) == 1 else [self]
        return _joined(summands, as_written=True)

    def as_summand(self, as_written: bool) -> str:
        """The expression as one product, whose factors are multiplied out or are `as_written`."""
        size = abs(self.scale)
        product = self._product(as_written)
        sign = "-" if self.scale < 0 else ""
        if size == 1:
            return sign + product
        number = sign + repr(float(size)).removesuffix(".0")
        if len(number) > 12 and 1 < size.denominator <= 1000:
            whole = self * Coefficient.number(size.denominator)
            return f"{whole.as_summand(as_written)}/{size.denominator}"
        if product == "1" or product.startswith("1/"):
            return number + product.removeprefix("1")
        return f"{number}*{product}"

    @property
    def is_real(self) -> bool:
        """Whether the text has no complex constant."""
        return "1j" not in self.text

    @property
    def has_branches(self) -> bool:
        """Whether the text has a conditional."""
        return "conditional" in self.text

    @property
    def powers(self) -> tuple[tuple[_Factor, int], ...]:
        """The factors with their powers, which are equal for like terms."""
        return tuple(self._factors.items())

    @property
    def integer(self) -> int | None:
        """The value, if this is a whole number."""
        return None if self._factors or self.scale.denominator > 1 else int(self.scale)

    @cached_property
    def direction(self) -> tuple[str, ...]:
        """A key that is equal for coefficients that differ by a constant factor; empty for zero."""
        first = self.value(0)
        ratios = (self.value(k) / first for k in range(1, 4) if first)
        return tuple(f"{ratio.numerator:x}/{ratio.denominator:x}" for ratio in ratios)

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
        return _opaque("**", lambda a, b: f"({_operand(a)}**{_operand(b)})", (self, other))

    def divides(self, other: "Coefficient") -> bool:
        """Whether `other` has all the factors of this coefficient."""
        return all(other._factors.get(base, 0) / power >= 1 for base, power in self.powers)

    def _product(self, as_written: bool = False) -> str:
        """The text without the scale."""
        texts = [(base.written if as_written else base.text, power) for base, power in self.powers]
        above = [_power(text, power) for text, power in texts if power > 0]
        below = [_power(text, -power) for text, power in texts if power < 0]
        return "/".join(["*".join(above) or "1", *below])

    def _summands(self, as_written: bool = False) -> list["Coefficient"]:
        """The terms of a multiple of a sum; any other coefficient is its only term."""
        match list(self._factors.items()):
            case [(base, 1)] if base.summands:
                terms = base.kept if as_written else base.summands
                if self.scale == 1:
                    return list(terms)
                return [Coefficient(self.scale * term.scale, term._factors) for term in terms]
        return [self]


def _common_factor(terms: list[Coefficient]) -> Coefficient:
    """The product of the powers, positive or negative, that all terms have."""
    shared = {}
    for base in terms[0]._factors:
        powers = [term._factors.get(base, 0) for term in terms]
        shared[base] = max(min(powers), 0) + min(max(powers), 0)
    return Coefficient(Fraction(1), shared)


def _collected(terms: Iterable[Coefficient]) -> list[Coefficient]:
    """The terms, with like ones added up and zeros left out."""
    scales: dict[tuple[tuple[_Factor, int], ...], Fraction] = {}
    for term in terms:
        scales[term.powers] = scales.get(term.powers, 0) + term.scale
    return [Coefficient(scale, dict(key)) for key, scale in scales.items() if scale]


def _kept_terms(parts: list[Coefficient]) -> list[Coefficient]:
    """The terms of a sum, with brackets opened only where that costs no digits."""
    parts = _collected(parts)
    opened = [part._summands(as_written=True) for part in parts]
    like_scales: dict[tuple[tuple[_Factor, int], ...], list[Fraction]] = {}
    for term in chain.from_iterable(opened):
        like_scales.setdefault(term.powers, []).append(term.scale)
    if any(is_uneven(min(each, key=abs), max(each, key=abs)) for each in like_scales.values()):
        return parts
    # A bracket may be tiny beside its own terms, which would then swamp a term from outside.
    one_takes_all = len(parts) > 1 and len(like_scales) == max(map(len, opened))
    terms = []
    for part, summands in zip(parts, opened, strict=True):
        terms += summands if one_takes_all or _is_plain_sum(part, summands) else [part]
    return _collected(terms)


def _is_plain_sum(part: Coefficient, summands: list[Coefficient]) -> bool:
    """Whether a part's bracket saves no digits, since it has no factor and holds no difference."""
    has_one_sign = len({term.scale > 0 for term in summands}) == 1
    return len(summands) == 1 or (abs(part.scale) == 1 and has_one_sign)


def _plain(number: float | Fraction) -> Fraction:
    """The simple fraction that a float stands for, if there is one."""
    exact = Fraction(number)
    simple = exact.limit_denominator(1000)
    return simple if float(simple) == number else exact


def _single(
    write: Callable[..., str], operands: Sequence[Coefficient], value: Callable[[int], Fraction]
) -> Coefficient:
    """A coefficient of one factor, whose text `write` makes from the texts of the operands."""
    text = write(*(operand.text for operand in operands))
    written = write(*(operand.written for operand in operands))
    return Coefficient(Fraction(1), {_Factor(text, written, cache(value)): 1})


def _opaque(name: str, write: Callable[..., str], operands: Sequence[Coefficient]) -> Coefficient:
    """An unknown function of some operands. Functions with the same `name` are the same."""

    def value(point: int) -> Fraction:
        return _unknown(name, point, *(operand.value(point) for operand in operands))

    return _single(write, operands, value)


def _rank(text: str) -> tuple[bool, int, str]:
    """The order of factors: numbers first, brackets last, and mu[2] before mu[10]."""
    return text.startswith("("), len(text), text


def _power(base: str, power: int) -> str:
    return base if power == 1 else f"{base}**{power}"


def _operand(text: str) -> str:
    return text if re.fullmatch(r"mu\[\d+]|[\d.]+", text) else f"({text})"


def _joined(summands: Iterable[Coefficient], as_written: bool) -> str:
    """The text of a sum, with its positive terms first."""
    ordered = sorted(summands, key=lambda term: (term.scale < 0, _rank(term._product())))
    texts = [term.as_summand(as_written) for term in ordered]
    if len(texts) > _LONGEST_CHAIN:
        starts = range(0, len(texts), _LONGEST_CHAIN)
        texts = [f"({_joined(ordered[i : i + _LONGEST_CHAIN], as_written)})" for i in starts]
    first, *others = texts
    signed = (f" - {text[1:]}" if text.startswith("-") else f" + {text}" for text in others)
    return first + "".join(signed)


ONE = Coefficient(Fraction(1), {})


def _unknown(name: str, point: int, *arguments: Fraction | int) -> Fraction:
    """A positive integer that looks random, and depends on nothing else."""
    digits = [(hex(number.numerator), hex(number.denominator)) for number in arguments]
    text = f"{name} {point} {digits}"
    return Fraction(1 + int.from_bytes(hashlib.sha256(text.encode()).digest()[:4], "big"))
