"""The coefficient functions θ(μ) of an affine expansion."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from numbers import Number
from typing import Any, TypeAlias

import numpy as np

from ..support.arrays import Array
from ..support.errors import FileFormatError, InputError
from ..support.limits import check_points, check_terms
from .enclosure import enclose
from .expressions import parse
from .failures import describe_failure, is_off_axis
from .hull import Hull
from .points import are_finite, format_points
from .program import Program, families

ThetaLike: TypeAlias = Sequence[str | complex] | Callable[[Array], Any]

#: From this many expressions of one shape on, they are evaluated together.
_FAMILY = 4


class Theta:
    """`size` coefficients, given as expression strings or as a callable of one point.

    Attributes:
        num_parameters: How many entries the expressions need in μ; 0 for a callable.
    """

    def __init__(self, source: ThetaLike, size: int) -> None:
        check_terms(size)
        self.size = size
        self.function = source if callable(source) else None
        self.expressions = None if callable(source) else _as_strings(source, size)
        self._nodes = [parse(text) for text in self.expressions or ()]
        self._used = sorted(set().union(*(node.parameters() for node in self._nodes)))
        self._type = complex if any(node.is_complex for node in self._nodes) else float
        self._plan_evaluation()
        self.num_parameters = 1 + max(self._used, default=-1)

    def _plan_evaluation(self) -> None:
        """Sort the terms into plain parameters, families of one shape, and all others."""
        # Terms that are a parameter and no more, as many are, take one step together.
        columns = [node.value if node.name == "mu" else 0 for node in self._nodes]
        self._columns = np.array(columns, int)
        others = {term: node for term, node in enumerate(self._nodes) if node.name != "mu"}
        self._families = [
            (terms, Program([node])) for terms, node in families(others) if len(terms) >= _FAMILY
        ]
        in_families = {term for terms, _ in self._families for term in terms}
        self._others = [(term, node) for term, node in others.items() if term not in in_families]

    def __call__(self, mu: Array) -> Array:
        """Finite values of shape `(Q,)` for a point, or `(n, Q)` for `(n, P)` points."""
        if mu.ndim == 2:
            check_points(len(mu), self.size, "terms")
        if self.function is not None:
            rows = [self._call_function(self.function, point) for point in np.atleast_2d(mu)]
            values = np.array(rows).reshape(*mu.shape[:-1], self.size)
        else:
            if mu.shape[-1] < self.num_parameters:
                raise InputError(
                    f"theta uses mu[{self.num_parameters - 1}], "
                    f"but the points have {mu.shape[-1]} parameter(s)"
                )
            values = self.unchecked(mu)
        if not are_finite(values):
            row, term = np.argwhere(~np.isfinite(np.atleast_2d(values)))[0]
            raise self._not_finite(term, np.atleast_2d(mu)[row])
        return values

    def _not_finite(self, term: int, point: Array) -> InputError:
        message = f"theta[{term}] is not finite at mu = {format_points(point)}"
        if self.function is not None:
            return InputError(message)
        message += f": {describe_failure(self._nodes[term], point)}"
        if is_off_axis(self._nodes[term], point):
            message += (
                ", which is not real. If a complex value is meant, use a complex build, and give "
                "the form and a box that holds this point to interpolate_operator, or to "
                "rb.interpolate_functional if it is linear"
            )
        return InputError(message)

    def unchecked(self, mu: Array) -> Array:
        """The values of the expressions, finite or not."""
        columns = mu.T
        padded = columns if len(columns) else np.zeros((1, *columns.shape[1:]))
        values = padded.take(self._columns, 0).astype(self._type, copy=False)
        with np.errstate(all="ignore"):
            for term, node in self._others:
                values[term] = node.evaluate(columns)
            for terms, program in self._families:
                values.T[..., terms] = program(columns[..., None])[0]
        return values.T

    def _call_function(self, function: Callable[[Array], Any], point: Array) -> Array:
        try:
            values = np.atleast_1d(function(point.copy()))
        except Exception as error:
            raise InputError(f"theta raised {error!r} at mu = {format_points(point)}") from error
        if values.shape != (self.size,) or values.dtype.kind not in "biufc":
            raise InputError(
                f"theta must return {self.size} numbers, one for each term; at mu = "
                f"{format_points(point)} it returned {values.dtype} values of shape {values.shape}"
            )
        return values.astype(np.complex128 if values.dtype.kind == "c" else np.float64)

    def used_parameters(self, count: int) -> list[int]:
        """Which of `count` parameters θ may depend on."""
        return self._used if self.function is None else list(range(count))

    def complex_terms(self, values: Array) -> Array:
        """Flags for terms that may be complex: by an expression's type, or else by `values`."""
        if self.function is None:
            return np.array([node.is_complex for node in self._nodes])
        return values.imag.any(axis=0)

    def check_against(self, points: Array, values: Array, what: str) -> None:
        """Raise unless θ reproduces `values` at `points`."""
        computed = self(points)
        excess = abs(computed - values) - 1e-12 * abs(values)
        # Beside a zero of θ, as of cos(π/2), two ways to write it share no digit. A value that is
        # merely far smaller than the others must agree like any other.
        slack = np.tile(1e-15 * np.median(abs(values), axis=0), (len(points), 1))
        if (excess <= slack).all():
            for row in np.flatnonzero((excess > 0).any(axis=1)):
                sizes = np.where(points[row], abs(points[row]), abs(points).mean(axis=0))
                slack[row] = np.minimum(slack[row], self._change(points[row], 1e-12 * sizes))
        wrong = np.argwhere(excess > slack)
        if len(wrong):
            row, term = wrong[0]
            raise InputError(
                f"theta differs from that of {what}: at mu = {format_points(points[row])}, "
                f"theta[{term}] is {computed[row, term]}, not {values[row, term]}"
            )

    def _change(self, point: Array, sizes: Array) -> Array:
        """How much θ changes within these distances of a point, a jump to one side left out."""
        steps = sizes * np.random.default_rng(0).uniform(-1, 1, (4, len(point)))
        changes = np.full((2, len(steps), self.size), np.inf)
        for side, row in np.ndindex(changes.shape[:2]):
            with suppress(InputError):
                changes[side, row] = abs(self(point + (-1) ** side * steps[row]) - self(point))
        return np.asarray(changes.min(axis=0).max(axis=0))

    def thresholds(self) -> Array:
        """The numbers that occur in the conditions of θ."""
        all_nodes = (inner for node in self._nodes for inner in node.walk())
        conditions = (node.operands[0] for node in all_nodes if node.name == "conditional")
        in_conditions = (inner for condition in conditions for inner in condition.walk())
        return np.unique([node.value.real for node in in_conditions if node.name == "number"])

    def survey(self, points: Array) -> tuple[Array, Array]:
        """θ at `(n, P)` points, finite or not, and `(k, n)` flags for its k branches."""
        everywhere = np.ones(len(points), bool)
        with np.errstate(all="ignore"):
            taken = [flags for node in self._nodes for flags in node.branches(points.T, everywhere)]
        return self.unchecked(points), np.array(taken, bool).reshape(-1, len(points))

    def enclose(self, cells: Array, axes: Array) -> Hull:
        """Enclose θ on `(n, P, 2)` cells, in which the parameters of θ vary along `axes` only."""
        return Hull.of([enclose(node, cells, axes) for node in self._nodes])

    def moduli(self, cells: Array, axes: Array) -> Array:
        """`(n, Q)` numbers above |θ| on cells as for `enclose`; infinite where none is known."""
        hull = self.enclose(cells, axes)
        moduli = abs(hull.vertices()).max(axis=1) + hull.errors
        return np.nan_to_num(moduli, nan=np.inf, posinf=np.inf)


def restored_theta(
    expressions: Sequence[str] | None,
    given: ThetaLike | None,
    points: Array,
    values: Array,
    name: str,
) -> Theta:
    """The θ of a saved file. One that the caller passes again must match the stored values."""
    if given is not None:
        theta = Theta(given, values.shape[1])
        theta.check_against(points, values, "the saved file")
        return theta
    if expressions is None:
        raise InputError(f"this file was made with a callable; pass it again as {name}=")
    try:
        return Theta(expressions, values.shape[1])
    except InputError as error:
        raise FileFormatError(f"the file is damaged: {error}") from None


def _as_strings(source: Any, size: int) -> tuple[str, ...]:
    if isinstance(source, str) or not isinstance(source, Iterable):
        raise InputError(
            f'theta must be a list of expressions, such as ["1", "mu[0]"], or a callable; '
            f"got {source!r}"
        )
    entries = list(source)
    if len(entries) != size:
        raise InputError(f"theta has {len(entries)} entries, but there are {size} terms")
    for entry in entries:
        if not isinstance(entry, str | Number):
            raise InputError(f"each entry of theta must be a string or a number; got {entry!r}")
    return tuple(str(entry) for entry in entries)
