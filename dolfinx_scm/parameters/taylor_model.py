"""Taylor models of second order, and their sums, products and conditionals.

On a cell μ = m + r∘t with t ∈ [-1, 1]^P, a value is enclosed as `centre + slopes·t + t·curves·t`
plus an error of modulus at most `error`. Where the value is smooth the error shrinks with the cube
of the cell, or for the rarer functions with its square. It is infinite where no enclosure exists,
as across a pole.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..support.arrays import Array
from ..support.rounding import TAYLOR_MODEL_ROUNDING
from .expressions import UNDECIDED


@dataclass(frozen=True)
class TaylorModel:
    """Enclosures of one value on n cells.

    Attributes:
        centre: `(n,)`, the constant part.
        slopes: `(P, n)`, the linear part.
        curves: `(P, P, n)`, the quadratic part.
        error: `(n,)`, how far the value can be from that polynomial.
        on_axis: Whether the value is real even if its type is complex, as in `mu[0] + 0j`.
        exact_ends: The range of a parameter or a real number. It decides `mu[0] >= 1` on [1, 2].
    """

    centre: Array
    slopes: Array
    curves: Array
    error: Array
    on_axis: bool = True
    exact_ends: tuple[Array, Array] | None = None

    @cached_property
    def bend(self) -> Array:
        """How far the value can be from its linear part."""
        return (abs(self.curves).sum(axis=(0, 1)) + self.error) * (1 + TAYLOR_MODEL_ROUNDING)

    @cached_property
    def radius(self) -> Array:
        """How far the value can be from `centre`."""
        return (abs(self.slopes).sum(axis=0) + self.bend) * (1 + TAYLOR_MODEL_ROUNDING)

    @property
    def size(self) -> Array:
        """The largest modulus that the value can have, but for the rounding of this sum."""
        return abs(self.centre) + self.radius

    @property
    def is_complex(self) -> bool:
        """Whether the value has a complex type."""
        return bool(np.iscomplexobj(self.centre))

    def ends(self) -> tuple[Array, Array]:
        """The least and the greatest value, if it is real."""
        low = np.nextafter(self.centre - self.radius, -np.inf)
        high = np.nextafter(self.centre + self.radius, np.inf)
        return low, high

    def moduli(self) -> tuple[Array, Array]:
        """The least and the greatest modulus of the value."""
        modulus = abs(self.centre)
        least = np.maximum(modulus * (1 - TAYLOR_MODEL_ROUNDING) - self.radius, 0.0)
        greatest = modulus * (1 + TAYLOR_MODEL_ROUNDING) + self.radius
        return least, greatest

    def widened(self, error: Array) -> "TaylorModel":
        """The same polynomial with so much more error."""
        return replace(self, error=self.error + error)

    def part(self, take: Callable[[Array], Array]) -> "TaylorModel":
        """The real or the imaginary part, as `take` gives it of an array."""
        return TaylorModel(take(self.centre), take(self.slopes), take(self.curves), self.error)

    def only_where(self, keep: Array, centre: Any = 0.0, radius: Any = np.inf) -> "TaylorModel":
        """This model on the cells to `keep`, and on the others a disc: by default the plane."""
        return TaylorModel(
            centre=np.where(keep, self.centre, centre),
            slopes=np.where(keep, self.slopes, 0.0),
            curves=np.where(keep, self.curves, 0.0),
            error=np.where(keep, self.error, radius),
            on_axis=self.on_axis,
        )

    def or_disc(self, centre: Array, radius: Array) -> "TaylorModel":
        """On each cell this model, or a disc that holds the value if that has less error."""
        radius = radius + TAYLOR_MODEL_ROUNDING * (abs(centre) + radius)
        return self.only_where((self.error <= radius) & np.isfinite(self.size), centre, radius)

    def or_between(self, one_end: Array, other_end: Array) -> "TaylorModel":
        """On each cell this model, or an interval that holds the value if that has less error."""
        return self.or_disc((one_end + other_end) / 2, abs(other_end - one_end) / 2)


def rounded(
    centre: Array, slopes: Array, curves: Array, error: Array, on_axis: bool
) -> TaylorModel:
    """The result of an operation, with its error raised by the rounding of its parts."""
    size = abs(centre) + abs(slopes).sum(axis=0) + abs(curves).sum(axis=(0, 1)) + error
    return TaylorModel(centre, slopes, curves, error + TAYLOR_MODEL_ROUNDING * size, on_axis)


def as_model(x: Any) -> TaylorModel:
    """A number as a model with no error; a model as it is."""
    if isinstance(x, TaylorModel):
        return x
    zero = np.zeros(1)
    value = np.array([x])
    ends = None if np.iscomplexobj(x) else (value, value)
    return TaylorModel(value, zero[None], zero[None, None], zero, np.imag(x) == 0, ends)


def add(x: Any, y: Any) -> TaylorModel:
    """The sum of two models or numbers."""
    x = as_model(x)
    y = as_model(y)
    return rounded(
        centre=x.centre + y.centre,
        slopes=x.slopes + y.slopes,
        curves=x.curves + y.curves,
        error=x.error + y.error,
        on_axis=x.on_axis and y.on_axis,
    )


def subtract(x: Any, y: Any) -> TaylorModel:
    """The difference of two models or numbers."""
    return add(x, multiply(-1.0, y))


def multiply(x: Any, y: Any) -> TaylorModel:
    """The product of two models or numbers. Its terms of third and fourth order join the error."""
    x = as_model(x)
    y = as_model(y)
    error = abs(x.centre) * y.error + abs(y.centre) * x.error
    error = error + x.bend * y.radius + abs(x.slopes).sum(axis=0) * y.bend
    return rounded(
        centre=x.centre * y.centre,
        slopes=x.centre * y.slopes + y.centre * x.slopes,
        curves=x.centre * y.curves + y.centre * x.curves + x.slopes[:, None] * y.slopes,
        error=error + TAYLOR_MODEL_ROUNDING * x.size * y.size,
        on_axis=x.on_axis and y.on_axis,
    )


def compose(
    x: TaylorModel,
    value: Array,
    slope: Array,
    second_bound: Array,
    second: Any = 0.0,
    third_bound: Any = np.inf,
) -> TaylorModel:
    """A model of f(x) by Taylor's theorem, to the first or the second order, whichever is better.

    Args:
        x: The argument.
        value: f at its centre.
        slope: f′ at its centre.
        second_bound: A bound on |f″| within its radius.
        second: f″ at its centre, if that is known.
        third_bound: Then a bound on |f‴| within its radius.
    """
    linear_error = second_bound * x.radius**2 / 2
    quadratic_error = abs(second) * x.bend * x.radius + third_bound * x.radius**3 / 6
    is_quadratic = (quadratic_error < linear_error) & np.isfinite(linear_error)
    half_second = np.where(is_quadratic, second / 2, 0.0)
    error = abs(slope) * x.error + np.where(is_quadratic, quadratic_error, linear_error)
    return rounded(
        centre=value,
        slopes=slope * x.slopes,
        curves=slope * x.curves + half_second * x.slopes[:, None] * x.slopes,
        error=error + TAYLOR_MODEL_ROUNDING * abs(slope) * x.radius,
        on_axis=not np.iscomplexobj(value),
    )


def less(x: Any, y: Any) -> Array:
    """The condition x < y on each cell: 1, 0 or `UNDECIDED`."""
    x = as_model(x)
    y = as_model(y)
    if x.exact_ends and y.exact_ends:
        low = x.exact_ends[0] - y.exact_ends[1]
        high = x.exact_ends[1] - y.exact_ends[0]
    else:
        low, high = subtract(x, y).ends()
    return np.where(high < 0, 1.0, np.where(low >= 0, 0.0, UNDECIDED))


def select(condition: Any, true: TaylorModel, false: TaylorModel, both: TaylorModel) -> TaylorModel:
    """On each cell the one branch that is taken, or `both` where the condition is undecided."""

    def pick(if_true: Array, if_false: Array, if_undecided: Array) -> Array:
        return np.where(condition == 1, if_true, np.where(condition == 0, if_false, if_undecided))

    return TaylorModel(
        centre=pick(true.centre, false.centre, both.centre),
        slopes=pick(true.slopes, false.slopes, both.slopes),
        curves=pick(true.curves, false.curves, both.curves),
        error=pick(true.error, false.error, both.error),
        on_axis=true.on_axis and false.on_axis,
    )


def conditional(condition: Any, true: Any, false: Any) -> TaylorModel:
    """A model of a conditional. Where the condition is undecided, it holds both branches."""
    true = as_model(true)
    false = as_model(false)
    middle = multiply(0.5, add(true, false))
    half_jump = multiply(0.5, subtract(true, false))
    both = middle.widened(half_jump.size * (1 + TAYLOR_MODEL_ROUNDING))
    return select(condition, true, false, both)
