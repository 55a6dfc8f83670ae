"""The floors that hold away from the weak modes V. They are the ordinary ones, on more entries."""

import numpy as np

from ...support.arrays import Array
from ..best_floor import BestFloor
from ..collection import Collection
from ..floor import Floor
from ..hulls import Hulls
from ..patches.bound import Patches
from ..pointwise.bound import Pointwise


class AwayFloors:
    """The patches and the pointwise floor, with the ledger's deflated entries as constraints too.

    Attributes:
        ledger: The view of the run's ledger that selects those entries.
    """

    def __init__(self, collection: Collection) -> None:
        self._collection = collection
        self.ledger = collection.ledger.with_deflated()
        self.patches = Patches(collection, self.ledger)
        self._pointwise: Pointwise | None = None
        self._prepared: BestFloor | None = None

    @property
    def pointwise(self) -> Pointwise | None:
        """The pointwise floor away from V, if the run has read the integrands."""
        everywhere = self._collection.get(Pointwise)
        if everywhere is None:
            return None
        if self._pointwise is None or self._pointwise.integrands is not everywhere.integrands:
            self._pointwise = Pointwise(self._collection, everywhere.integrands, self.ledger)
        return self._pointwise

    def floors(self) -> list[Floor]:
        """All the floors away from V that are ready."""
        pointwise = self.pointwise
        if pointwise is None:
            return self.patches.floors()
        return self.patches.floors() + pointwise.floors()

    def best(self) -> BestFloor:
        """The highest of the floors."""
        return self._prepared or BestFloor(self.floors())

    def prepared(self, typical: Array) -> "AwayFloors":
        """A copy of these floors, set up for many calls near the `typical` coordinates."""
        other = AwayFloors(self._collection)
        other._prepared = BestFloor(other.floors(), typical)
        return other

    def least_on(self, hulls: Hulls) -> Array:
        """A floor on the whole of each polytope, by the one that is highest at its centre."""
        least = np.zeros(len(hulls.centres))
        best = self.best()
        winners = best.winners(hulls.centres)
        for position, floor in enumerate(best.floors):
            rows = np.flatnonzero(winners == position)
            if len(rows):
                least[rows] = floor.over(hulls.vertices[rows], hulls.slack[rows]).min(axis=1)
        return least
