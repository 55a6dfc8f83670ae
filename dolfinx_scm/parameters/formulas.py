"""Coefficients that depend on μ and on the place, in the language of θ expressions.

Whatever depends on the place alone, such as x or a user's Function, is a *datum*. The data follow
the parameters in μ, so with P parameters the first datum is written `mu[P]`.
"""

import math
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import product
from typing import Any

import numpy as np

from ..support.arrays import Array, chunks
from ..support.rounding import COMPILED_FORMULA_ROUNDING
from .expressions import COMPARISONS, NUMPY, parse
from .program import Program

#: The relative changes by which DOLFINx's numbers may differ from ours.
_STEPS = (-COMPILED_FORMULA_ROUNDING, COMPILED_FORMULA_ROUNDING)
#: A change of a formula by more than this share of its size is a jump, and not rounding.
_JUMP = 1e-11


class Formulas:
    """E expressions in `num_parameters` parameters and in some data."""

    def __init__(self, texts: Sequence[str], num_parameters: int) -> None:
        self.texts = tuple(texts)
        self.num_parameters = num_parameters
        self.nodes = [parse(text) for text in texts]
        self.type = complex if any(node.is_complex for node in self.nodes) else float
        self._program = Program(self.nodes)

    def __call__(
        self, mu: Array, data: Array, operations: Mapping[str, Callable[..., Any]] = NUMPY
    ) -> Array:
        """The `(n, E, r)` values at `(n, P)` points and `(r, k)` data. They may not be finite."""
        values = np.empty((len(mu), len(self.texts), len(data)), self.type)
        for part in chunks(len(data), 1, 2**14):
            rows = np.ascontiguousarray(data[part].T)
            for points in chunks(len(mu), rows.shape[1], 2**14):
                columns = [*mu[points, : self.num_parameters].T[..., None], *rows]
                with np.errstate(all="ignore"):
                    for number, value in enumerate(self._program(columns, operations)):
                        values[points, number, part] = value
        return values

    def on_grid(self, columns: Sequence[Array], data: Array) -> Array:
        """The `(n, E, r)` values on a grid that is given as by `np.ix_`, which saves work."""
        shape = np.broadcast_shapes(*(column.shape for column in columns))
        values = np.empty((*shape, len(self.texts), len(data)), self.type)
        arguments = [*(column[..., None] for column in columns), *np.ascontiguousarray(data.T)]
        with np.errstate(all="ignore"):
            for number, value in enumerate(self._program(arguments)):
                values[..., number, :] = value
        return values.reshape(math.prod(shape), *values.shape[-2:])

    def at_sites(self, mu: Array, sites: Array, entries: Array) -> Array:
        """`(n, m)` values: in column j, that of expression `entries`[j] for the data `sites`[j]."""
        return self(mu, sites)[:, entries, np.arange(len(sites))]

    def with_data(self, entry: int, site: Array) -> str:
        """One formula at one row of the data, as an expression in the parameters alone."""
        numbers = {i: f"({float(datum)!r})" for i, datum in enumerate(site, self.num_parameters)}
        return substituted(self.texts[entry], numbers)

    def variants(self, mu: Array, data: Array) -> Iterator[Array]:
        """The values, and those that other rounding could give where a comparison nearly ties."""
        values = self(mu, data)
        yield values
        if any("conditional" in text for text in self.texts):
            for data_step, tilt in product(_STEPS, _STEPS):
                others = self(mu, data * (1 + data_step), _tilted(tilt))
                yield np.where(np.isnan(others), values, others)  # NaN would be no matrix at all.

    def ties(self, mu: Array, data: Array) -> Array:
        """`(E, r)` flags for where rounding decides between values that differ, at one point."""
        values, *others = self.variants(mu[None], data)
        size = abs(values).max(axis=2, keepdims=True, initial=0.0)
        is_tied = np.zeros(values.shape, bool)
        for other in others:
            is_tied |= ~(abs(other - values) <= _JUMP * size)
        return is_tied[0]

    def has_fixed_ties(self, data: Array) -> bool:
        """Whether rounding decides a comparison that holds data only, and so does at every μ."""
        all_nodes = (inner for node in self.nodes for inner in node.walk())
        comparisons = {node for node in all_nodes if node.name in COMPARISONS}
        fixed = [node for node in comparisons if min(node.parameters()) >= self.num_parameters]
        with np.errstate(all="ignore"):
            for node, step in product(fixed, _STEPS):
                arguments = [*np.zeros(self.num_parameters), *data.T]
                moved = [column * (1 + step) for column in arguments]
                if (node.evaluate(arguments) != node.evaluate(moved)).any():
                    return True
        return False

    def are_like(self, other: "Formulas", ranges: Array) -> bool:
        """Whether both give the same values, for random data and for points of a box."""
        if self.texts == other.texts:
            return True
        used = [i for node in (*self.nodes, *other.nodes) for i in node.parameters()]
        random = np.random.default_rng(0)
        mu = random.uniform(ranges[:, 0], ranges[:, 1], (16, len(ranges)))
        data = random.uniform(0, 1, (16, max(used, default=0) + 1))
        values = self(mu, data)
        others = other(mu, data)
        if values.shape != others.shape:
            return False
        is_finite = np.isfinite(values) & np.isfinite(others)
        return bool(is_finite.any() and np.allclose(values[is_finite], others[is_finite], 1e-9, 0))


def _tilted(share: float) -> Mapping[str, Callable[..., Any]]:
    """The operations, with the left side of each inequality raised by a share of its size."""

    def tilted(name: str) -> Callable[[Any, Any], Any]:
        return lambda left, right: NUMPY[name](left + share * abs(left), right)

    return {**NUMPY, **{name: tilted(name) for name in ("<", "<=", ">", ">=")}}


def substituted(text: str, entries: Mapping[int, str]) -> str:
    """An expression with other texts in place of some entries of μ."""
    return re.sub(r"mu\[(\d+)]", lambda match: entries.get(int(match[1]), match[0]), text)
