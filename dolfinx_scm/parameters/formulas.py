"""Coefficients that depend on μ and on the place, in the language of θ expressions.

Whatever depends on the place alone, such as x or a user's Function, is a *datum*. The data follow
the parameters in μ, so with P parameters the first datum is written `mu[P]`.
"""

import math
import re
from collections.abc import Mapping, Sequence

import numpy as np

from ..support.arrays import EPS, Array, chunks
from .expressions import parse
from .program import Program


class Formulas:
    """E expressions in `num_parameters` parameters and in some data."""

    def __init__(self, texts: Sequence[str], num_parameters: int) -> None:
        self.texts, self.num_parameters = tuple(texts), num_parameters
        self.nodes = [*map(parse, texts)]
        self.type = complex if any(node.is_complex for node in self.nodes) else float
        self._program = Program(self.nodes)

    def __call__(self, mu: Array, data: Array) -> Array:
        """The `(n, E, r)` values at `(n, P)` points and `(r, k)` data. They may not be finite."""
        values = np.empty((len(mu), len(self.texts), len(data)), self.type)
        for part in chunks(len(data), 1, 2**14):
            rows = np.ascontiguousarray(data[part].T)
            for points in chunks(len(mu), rows.shape[1], 2**14):
                columns = [*mu[points, : self.num_parameters].T[..., None], *rows]
                with np.errstate(all="ignore"):
                    for number, value in enumerate(self._program(columns)):
                        values[points, number, part] = value
        return values

    def on_grid(self, columns: Sequence[Array], data: Array) -> Array:
        """Likewise at all points of a grid, given as by `np.ix_`. Each axis is worked on once."""
        shape = np.broadcast_shapes(*(x.shape for x in columns))
        values = np.empty((*shape, len(self.texts), len(data)), self.type)
        given = [*(x[..., None] for x in columns), *np.ascontiguousarray(data.T)]
        with np.errstate(all="ignore"):
            for number, value in enumerate(self._program(given)):
                values[..., number, :] = value
        return values.reshape(math.prod(shape), *values.shape[-2:])

    def at_sites(self, mu: Array, sites: Array, entries: Array) -> Array:
        """`(n, m)` values: in column j, that of expression `entries`[j] for the data `sites`[j]."""
        return self(mu, sites)[:, entries, np.arange(len(sites))]

    def with_data(self, entry: int, site: Array) -> str:
        """One of them as an expression in the parameters alone."""
        numbers = {self.num_parameters + k: f"({float(x)!r})" for k, x in enumerate(site)}
        return substituted(self.texts[entry], numbers)

    def nudged(self, data: Array) -> list[Array]:
        """The data as rounding might also have left them, which matters at a jump."""
        has_jumps = any("conditional" in text for text in self.texts)
        return [data, *(data * (1 + step * EPS) for step in (-8, 8) if has_jumps)]


def substituted(text: str, entries: Mapping[int, str]) -> str:
    """An expression with other texts in place of some entries of μ."""
    return re.sub(r"mu\[(\d+)]", lambda found: entries.get(int(found[1]), found[0]), text)
