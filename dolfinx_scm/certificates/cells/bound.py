"""Cells that remember their upper bound as a plane, and their lower bound as a share of that.

θ(μ) is a mean of the polytope's vertices, with the weights of a Bézier net. These weights reproduce
affine functions of μ. So a plane above a convex upper bound at the vertices is above it on the
cell, and likewise below a concave lower bound.
"""

import numpy as np

from ...support.archive import Archive, require
from ...support.arrays import Array
from ...support.rounding import CELL_PLANE_ROUNDING
from ..certificate import DEAR, Certificate
from ..collection import Collection
from ..hulls import CellProof, Hulls
from ..point_bounds import PointBounds
from .ranges import containing


class PlaneCells(Certificate):
    """On each of k cells, an upper bound that is affine in μ, and a multiple of it below β.

    Attributes:
        ranges: `(k, P, 2)`, the cells.
        planes: `(k, 1 + P)`, the upper bound at the centre, and its gradient.
        shares: `(k,)`, the lower bound over the upper.
    """

    name = "cells"
    cost = 3 * DEAR
    is_of_box = True

    def __init__(self, collection: Collection, ranges: Array, planes: Array, shares: Array) -> None:
        super().__init__(collection)
        self.ranges = ranges
        self.planes = planes
        self.shares = shares

    def tighten(self, bounds: PointBounds) -> None:
        if bounds.points is None:
            return
        for rows, cells in containing(self.ranges, bounds.points):
            offsets = bounds.points[rows] - self.ranges[cells].mean(axis=2)
            upper = self.planes[cells, 0] + (offsets * self.planes[cells, 1:]).sum(axis=1)
            np.maximum.at(bounds.lower, rows, self.shares[cells] * upper)
            np.minimum.at(bounds.upper, rows, upper)

    def prefix(self, count: int, earlier: Collection) -> None:
        return None

    def joined(self, later: Certificate) -> "PlaneCells":
        assert isinstance(later, PlaneCells)
        return PlaneCells(
            self.collection,
            np.concatenate([self.ranges, later.ranges]),
            np.concatenate([self.planes, later.planes]),
            np.concatenate([self.shares, later.shares]),
        )

    def pack(self) -> dict[str, Array]:
        return {"cell_ranges": self.ranges, "cell_planes": self.planes, "cell_shares": self.shares}

    @classmethod
    def unpack(cls, file: Archive, collection: Collection) -> "PlaneCells | None":
        if "cell_ranges" not in file.arrays:
            return None
        num_parameters = len(file.array("ranges", "f", None, 2))
        ranges = file.array("cell_ranges", "f", None, num_parameters, 2)
        planes = file.array("cell_planes", "f", len(ranges), 1 + num_parameters)
        shares = file.array("cell_shares", "f", len(ranges))
        require(((shares >= 0) & (shares <= 1) & (planes[:, 0] > 0)).all(), "its proved cells")
        return PlaneCells(collection, ranges, planes, shares)


def proof_by_planes(
    collection: Collection, hulls: Hulls, lower: Array, upper: Array, work: int
) -> CellProof:
    """The proof from a concave `lower` and a convex `upper` bound at the `(n, v)` vertices."""
    places = np.column_stack([np.ones(len(hulls.net)), hulls.net])
    is_finite = np.isfinite(upper).all(axis=1, keepdims=True)
    upper = np.where(is_finite, upper, 1.0)
    # Fit a plane by least squares, and lift it until it lies above `upper` at every vertex.
    fitted = upper @ np.linalg.pinv(places).T
    shortfall = (upper - fitted @ places.T).max(axis=1)
    fitted[:, 0] += shortfall + CELL_PLANE_ROUNDING * upper.max(axis=1)
    ratios = np.clip(lower / (fitted @ places.T), 0.0, 1.0) * (1 - CELL_PLANE_ROUNDING)
    ratios = np.where(is_finite, ratios, 0.0)
    shares = ratios.min(axis=1)

    # The fit is in coordinates that run from −1 to 1 across a cell. The planes are in μ.
    planes = np.zeros((len(upper), 1 + hulls.cells.shape[1]))
    planes[:, 0] = fitted[:, 0]
    planes[:, 1 + hulls.axes] = 2 * fitted[:, 1:] / np.diff(hulls.cells)[:, hulls.axes, 0]
    least_lower = shares * np.maximum(fitted[:, 0] - abs(fitted[:, 1:]).sum(axis=1), 0.0)
    ratios[least_lower < hulls.needed] = 0.0

    def remember(flags: Array) -> PlaneCells:
        return PlaneCells(collection, hulls.cells[flags], planes[flags], shares[flags])

    return CellProof(ratios, work=work, remember=remember)
