"""Cells of a box that remember the bounds that were proved on them.

Some bounds choose their own trial functions at each point, and those need not be as good as the
ones that proved a cell. The cell's own bounds then keep the promise on the gap.
"""

from dataclasses import dataclass

import numpy as np

from ...support.archive import Archive, require
from ...support.arrays import Array, chunks


@dataclass(frozen=True, eq=False)
class ProvedCells:
    """On each of k cells, an upper bound that is affine in μ, and a multiple of it below β.

    Attributes:
        ranges: `(k, P, 2)`, the cells.
        planes: `(k, 1 + P)`, the upper bound at the centre, and its gradient.
        shares: `(k,)`, the lower bound over the upper.
    """

    ranges: Array
    planes: Array
    shares: Array

    def __add__(self, other: "ProvedCells") -> "ProvedCells":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return ProvedCells(*map(np.concatenate, pairs))

    def __getitem__(self, rows: Array) -> "ProvedCells":
        return ProvedCells(*(x[rows] for x in vars(self).values()))

    def least(self) -> Array:
        """A number below β on each cell, which is never negative."""
        reach = (abs(self.planes[:, 1:]) * np.diff(self.ranges)[..., 0]).sum(axis=1) / 2
        return np.asarray(self.shares * np.maximum(self.planes[:, 0] - reach, 0.0))

    def bounds(self, points: Array) -> tuple[Array, Array]:
        """Both bounds at `(n, P)` points: zero and infinity outside the cells."""
        lower = np.zeros(len(points))
        upper = np.full(len(points), np.inf)
        for part in chunks(len(points), len(self.shares), 2**20):
            first = points[part, :1]
            rows, cells = np.nonzero(
                (self.ranges[:, 0, 0] <= first) & (first <= self.ranges[:, 0, 1])
            )
            mu = points[part][rows]
            ranges = self.ranges[cells]
            inside = ((ranges[..., 0] <= mu) & (mu <= ranges[..., 1])).all(axis=1)
            rows = rows[inside]
            cells = cells[inside]
            offsets = (mu - ranges.mean(axis=2))[inside]
            values = self.planes[cells, 0] + (offsets * self.planes[cells, 1:]).sum(axis=1)
            np.maximum.at(lower[part], rows, self.shares[cells] * values)
            np.minimum.at(upper[part], rows, values)
        return lower, upper

    def pack(self) -> dict[str, Array]:
        """The arrays of a file."""
        return {f"cell_{name}": x for name, x in vars(self).items()}

    @staticmethod
    def unpack(file: Archive, num_parameters: int) -> "ProvedCells | None":
        """Read and check what `pack` wrote, if the file has it."""
        if "cell_ranges" not in file.arrays:
            return None
        ranges = file.array("cell_ranges", "f", None, num_parameters, 2)
        planes = file.array("cell_planes", "f", len(ranges), 1 + num_parameters)
        shares = file.array("cell_shares", "f", len(ranges))
        require(((shares >= 0) & (shares <= 1) & (planes[:, 0] > 0)).all(), "its proved cells")
        return ProvedCells(ranges, planes, shares)
