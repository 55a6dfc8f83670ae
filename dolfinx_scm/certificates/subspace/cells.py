"""The cells of a box that the subspace bound has proved.

On such a cell β is at least a fixed share of ‖Aw‖, for a vector w of W that was chosen at its
centre. The least ‖Aw‖ over all of W, the Ritz value, is no larger. So the same share of that is a
lower bound there, even where the bound at a single point, with its own choices, falls short.
"""

from abc import abstractmethod

import numpy as np

from ...support.archive import Archive, require
from ...support.arrays import Array
from ..cells.ranges import are_within
from ..certificate import DEAR, Certificate
from ..collection import Collection
from ..point_bounds import PointBounds

#: A cell that needs the subspace must meet this share of the tolerance.
CELL_SHARE = 0.98


class WithRitzValues(Certificate):
    """What the cells need of the certificate that proved them."""

    name = "subspace"

    @abstractmethod
    def ritz(self, theta: Array, depth: int = 0) -> tuple[Array, Array]:
        """Numbers below and above min ‖Aw‖ over the unit vectors of W, away from `depth` of V."""


class SubspaceCells(Certificate):
    """The cells that the subspace bound has proved: `(k, P, 2)` ranges, less the `holes` in them.

    Files before version 4 do not list their cells. They stand for their whole box, with the open
    cells as holes. Parts of that were proved by patches, which show the gap against `upper`.
    """

    name = "subspace cells"
    cost = 4 * DEAR
    is_of_box = True

    def __init__(self, collection: Collection, ranges: Array, holes: Array | None = None) -> None:
        super().__init__(collection)
        self.ranges = ranges
        self.holes = ranges[:0] if holes is None else holes

    def tighten(self, bounds: PointBounds) -> None:
        if bounds.points is None or not bounds.needs_lower:
            return
        promised = (1 - bounds.tol) * (1 + 1e-12) * bounds.upper
        rows = np.flatnonzero(bounds.lower < promised)
        if not len(rows):
            return
        points = bounds.points[rows]
        rows = rows[are_within(self.ranges, points) & ~are_within(self.holes, points)]
        weak_modes = self.collection.get(WithRitzValues)  # type: ignore[type-abstract]
        if len(rows) and weak_modes is not None:
            proved = (1 - CELL_SHARE * bounds.tol) * weak_modes.ritz(bounds.theta[rows])[0]
            bounds.lower[rows] = np.maximum(bounds.lower[rows], np.minimum(promised[rows], proved))

    def prefix(self, count: int, earlier: Collection) -> None:
        return None

    def joined(self, later: Certificate) -> "SubspaceCells":
        assert isinstance(later, SubspaceCells)
        return SubspaceCells(self.collection, np.vstack([self.ranges, later.ranges]), self.holes)

    def pack(self) -> dict[str, Array]:
        return {"subspace_cells": self.ranges, "subspace_holes": self.holes}

    @classmethod
    def unpack(cls, file: Archive, collection: Collection) -> "SubspaceCells | None":
        box = file.array("ranges", "f", None, 2)

        def cells(name: str) -> Array:
            return file.array(name, "f", None, *box.shape)

        if "subspace_cells" in file.arrays:
            require(collection.ledger.depth, "its subspace's cells")
            return SubspaceCells(collection, cells("subspace_cells"), cells("subspace_holes"))
        is_old = file.field("version", int) < 4
        if not (is_old and collection.ledger.depth and file.field("whole_box", bool)):
            return None
        holes = [cells(name) for name in ("open_cells", "cell_ranges") if name in file.arrays]
        return SubspaceCells(collection, box[None], np.vstack(holes))
