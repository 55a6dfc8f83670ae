"""δ(μ), a bound on the norm of what interpolation leaves out of a form (docs/non-affine.md)."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np

from ..parameters.formulas import Formulas
from ..parameters.theta import Theta
from ..support.archive import Archive, require
from ..support.arrays import Array, chunks
from ..support.errors import InputError

#: With a remainder, a method closes the interpolant's gap to this share of the tolerance.
AIM = 0.8


def room_for_remainder(tol: float) -> float:
    """The share of β that δ may take, so that the gap still meets `tol` on both sides."""
    return (1 - AIM) * tol / 2


@dataclass(frozen=True, eq=False)
class Table:
    """What it takes to evaluate the error of m terms at all r quadrature points, for any μ.

    Attributes:
        data: `(r, k)`, the formulas' data at each point.
        basis: `(m, E, r)`, the coefficients of the terms.
        sites: `(m, k)`, the data at which each term's θ is taken.
        entries: `(m,)`, the formula that each θ is taken from.
        weights: `(E,)`, the largest norm that a unit error in each formula can have.
    """

    data: Array
    basis: Array
    sites: Array
    entries: Array
    weights: Array

    def errors(self, formulas: Formulas, points: Array) -> Array:
        """The weighted sum of each formula's largest error."""
        errors = np.zeros((len(points), len(self.weights)))
        for rows in chunks(len(self.data), self.basis[..., 0].size, 2**20):
            basis = self.basis[..., rows].reshape(len(self.basis), -1)
            for batch in chunks(len(points), basis.shape[1], 2**20):
                theta = formulas.at_sites(points[batch], self.sites, self.entries)
                with np.errstate(all="ignore"):
                    sums = (theta @ basis).reshape(len(theta), len(self.weights), -1)
                    for values in formulas.variants(points[batch], self.data[rows]):
                        largest = abs(values - sums).max(axis=2)
                        errors[batch] = np.maximum(errors[batch], largest)
        return errors @ self.weights


@dataclass(frozen=True, eq=False)
class Part:
    """What is left of some coefficients that were interpolated together, by `count` terms.

    Its norm is at most |`factor`(μ)| times the sum of `bound` and of the `table`'s errors. Without
    a table, `bound` is proved for the whole box; with one, it only allows for rounding.
    """

    factor: str
    formulas: Formulas
    count: int
    bound: float
    table: Table | None = None

    @property
    def factor_formula(self) -> Formulas:
        """The `factor`, parsed."""
        return Formulas([self.factor], self.formulas.num_parameters)


@dataclass(frozen=True, eq=False)
class Remainder:
    """The sum of its parts within the `(P, 2)` box `ranges`, and infinite outside."""

    ranges: Array
    parts: Sequence[Part]

    def __call__(self, points: Array) -> Array:
        """δ at `(n, P)` points. They may have more columns, which are not read."""
        values = np.full(len(points), np.inf)
        is_inside = self.covers(points)
        inside = points[is_inside]
        sizes = np.tile(self._bounds, (len(inside), 1))
        for column, part in enumerate(self.parts):
            if part.table is not None:
                sizes[:, column] += part.table.errors(part.formulas, inside)
        with np.errstate(all="ignore"):
            values[is_inside] = (abs(self._factors.unchecked(inside)) * sizes).sum(axis=1)
        return np.where(np.isnan(values), np.inf, values)

    def covers(self, points: Array) -> Array:
        """Which points lie in the box."""
        count = len(self.ranges)
        if points.shape[1] < count:
            raise InputError(
                f"the form was interpolated on a box of {count} parameters, but the points have "
                f"{points.shape[1]}"
            )
        low, high = self.ranges.T
        columns = points[:, :count]
        return np.asarray(((low <= columns) & (columns <= high)).all(axis=1))

    def largest(self, cells: Array, axes: Array) -> Array:
        """Upper bounds on δ over `(n, P, 2)` cells of the box, if it `is_proved`."""
        return np.asarray(self._factors.moduli(cells, axes) @ self._bounds)

    @property
    def is_proved(self) -> bool:
        """Whether δ is known on the whole box at once, and so holds nothing of the mesh's size."""
        return all(part.table is None for part in self.parts)

    @property
    def counts(self) -> tuple[int, ...]:
        """How many terms each part has."""
        return tuple(part.count for part in self.parts)

    def holds(self, other: "Remainder") -> bool:
        """Whether another belongs to the same formulas on the same box, with no more terms."""
        if len(self.parts) != len(other.parts) or not np.array_equal(self.ranges, other.ranges):
            return False
        # Another release may have written the same formula in another way.
        return all(
            part.count >= theirs.count
            and part.formulas.are_like(theirs.formulas, self.ranges)
            and part.factor_formula.are_like(theirs.factor_formula, self.ranges)
            for part, theirs in zip(self.parts, other.parts, strict=True)
        )

    def pack(self, prefix: str = "") -> Archive:
        """The header and arrays of a file."""
        arrays = {"ranges": self.ranges, "bounds": self._bounds, "counts": np.array(self.counts)}
        header = {"factors": [part.factor for part in self.parts]}
        for i, part in enumerate(self.parts):
            header[f"{i}_formulas"] = list(part.formulas.texts)
            if part.table is not None:
                arrays |= {f"{i}_{name}": array for name, array in vars(part.table).items()}
        name = f"{prefix}remainder_"
        return Archive(
            {name + k: x for k, x in header.items()}, {name + k: x for k, x in arrays.items()}
        )

    @staticmethod
    def unpack(file: Archive, prefix: str = "") -> "Remainder | None":
        """Read and check what `pack` wrote, if the file has it."""
        name = f"{prefix}remainder"
        if not any(key.startswith(name) for key in (*file.header, *file.arrays)):
            return None
        factors = file.expressions(f"{name}_factors") or []
        ranges = file.array(f"{name}_ranges", "f", None, 2)
        bounds = file.array(f"{name}_bounds", "f", len(factors)).tolist()
        counts = file.array(f"{name}_counts", "i", len(factors)).tolist()
        require(factors and min(bounds) >= 0 and min(counts) > 0, f"its {name}")
        parts = []
        try:
            for i, factor in enumerate(factors):
                formulas = Formulas(file.expressions(f"{name}_{i}_formulas") or [], len(ranges))
                table = _table(file, f"{name}_{i}_", formulas, counts[i])
                parts.append(Part(factor, formulas, counts[i], bounds[i], table))
            require(Theta(factors, len(factors)).num_parameters <= len(ranges), f"its {name}")
        except InputError as error:
            require(False, str(error))
        return Remainder(ranges, parts)

    @cached_property
    def _factors(self) -> Theta:
        return Theta([part.factor for part in self.parts], len(self.parts))

    @cached_property
    def _bounds(self) -> Array:
        return np.array([part.bound for part in self.parts])


def _table(file: Archive, prefix: str, formulas: Formulas, count: int) -> Table | None:
    if not any(prefix + field.name in file.arrays for field in fields(Table)):
        return None
    data = file.array(f"{prefix}data", "f", None, None)
    size = len(formulas.texts)
    table = Table(
        data,
        file.array(f"{prefix}basis", "fc", count, size, len(data)),
        file.array(f"{prefix}sites", "f", count, data.shape[1]),
        file.array(f"{prefix}entries", "i", count),
        file.array(f"{prefix}weights", "f", size),
    )
    used = max((i for node in formulas.nodes for i in node.parameters()), default=0)
    fits = used < formulas.num_parameters + data.shape[1] and (table.weights >= 0).all()
    require(len(data) and fits and np.isin(table.entries, range(size)).all(), f"its {prefix}table")
    return table
