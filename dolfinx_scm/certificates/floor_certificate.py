"""The part that all certificates share whose lower bound is the highest of some floors."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from copy import copy
from typing import TYPE_CHECKING, TypeVar

import numpy as np

from ..support.arrays import Array
from .best_floor import BestFloor
from .certificate import Certificate
from .floor import Floor
from .hulls import CellProof, Hulls
from .point_bounds import PointBounds
from .vector_bounds import ratios_to_vectors

if TYPE_CHECKING:
    from .collection import Collection
    from .witnesses import Trial

SomeFloor = TypeVar("SomeFloor", bound=Floor)
Self = TypeVar("Self", bound="FloorCertificate")


class FloorCertificate(Certificate):
    """A kind needs only to list its floors, and to say how it is kept."""

    def __init__(self, collection: "Collection") -> None:
        super().__init__(collection)
        self._typical: Array | None = None
        self._current: dict[str, tuple[Hashable, Floor]] = {}
        self._prepared: dict[bool, BestFloor] = {}

    @abstractmethod
    def all_floors(self) -> list[Floor]:
        """Its floors, ready or not, each passed through `current`."""

    def current(self, floor: SomeFloor) -> SomeFloor:
        """A new floor, or the earlier one of its name if nothing has changed, with its caches."""
        sources = floor.sources()
        earlier = self._current.get(floor.name)
        if earlier is None or earlier[0] != sources or not isinstance(earlier[1], type(floor)):
            self._current[floor.name] = sources, floor
            return floor
        return earlier[1]

    def floors(self) -> list[Floor]:
        struck = self.collection.struck
        return [floor for floor in self.all_floors() if floor.name not in struck and floor.is_ready]

    def best(self, only_alpha: bool = False) -> BestFloor:
        """The highest of its floors, or of those among them that lie below α."""
        if only_alpha in self._prepared:
            return self._prepared[only_alpha]
        floors = [floor for floor in self.floors() if floor.bounds_alpha or not only_alpha]
        if self._typical is None:
            return BestFloor(floors)
        is_all = only_alpha and len(floors) == len(self.floors())
        self._prepared[only_alpha] = self.best() if is_all else BestFloor(floors, self._typical)
        return self._prepared[only_alpha]

    def prepared(self: Self, typical: Array) -> Self:
        other = copy(self)
        FloorCertificate.__init__(other, self.collection)
        other._typical = typical
        return other

    def for_single_points(self) -> Callable[[Array], float]:
        return self.best().for_single_points()

    def tighten(self, bounds: PointBounds) -> None:
        below_alpha = None if bounds.alpha is None else self.best(only_alpha=True)
        _raise_by(bounds, self.best() if bounds.needs_lower else None, below_alpha)

    def tighten_since(self, bounds: PointBounds, mark: Hashable) -> Hashable:
        seen = dict(mark) if isinstance(mark, frozenset) else {}
        sources = {floor: floor.sources() for floor in self.floors()}
        new_mark = frozenset((floor.name, value) for floor, value in sources.items())
        if not len(bounds.theta):
            return new_mark
        changed = [
            floor.beyond(seen.get(floor.name))
            for floor in sources
            if seen.get(floor.name) != sources[floor]
        ]
        below_alpha = BestFloor([floor for floor in changed if floor.bounds_alpha])
        _raise_by(bounds, below_alpha, None if bounds.alpha is None else below_alpha)
        _raise_by(bounds, BestFloor([floor for floor in changed if not floor.bounds_alpha]), None)
        return new_mark

    def prove_cells(self, hulls: Hulls, tol: float) -> CellProof | None:
        """Try the floor that is highest at each centre, and where that fails, those below α."""
        best = self.best()
        if not best.floors:
            return None
        winners = best.winners(hulls.centres)
        ratios = np.zeros(hulls.lower.shape)
        lower = np.zeros(hulls.lower.shape)

        def attempt(floor: Floor, is_chosen: Array) -> None:
            rows = np.flatnonzero(is_chosen)
            if len(rows):
                values = floor.over(hulls.vertices[rows], hulls.slack[rows])
                shown = ratios_to_vectors(self.collection, hulls[rows], values, floor.bounds_alpha)
                is_better = shown.min(axis=1) >= ratios[rows].min(axis=1)
                ratios[rows[is_better]] = shown[is_better]
                lower[rows[is_better]] = values[is_better]

        for position, floor in enumerate(best.floors):
            attempt(floor, winners == position)
        for position, floor in enumerate(best.floors):
            if floor.bounds_alpha:
                attempt(floor, (winners != position) & (ratios.min(axis=1) < 1 - tol))
        return CellProof(ratios, lower)

    def refuted_parts(self, trial: "Trial") -> dict[str, str]:
        return {floor.name: floor.description for floor in self.floors() if trial.refutes(floor)}

    @property
    def is_implied(self) -> bool:
        return all(floor.is_implied for floor in self.floors())


def _raise_by(bounds: PointBounds, best: BestFloor | None, below_alpha: BestFloor | None) -> None:
    """Raise the lower bounds by one set of floors, and those on α by another or the same."""
    values = None
    if best is not None and best.floors:
        values = best.at(bounds.theta)
        bounds.raise_lower(values)
    if bounds.alpha is not None and below_alpha is not None and below_alpha.floors:
        if values is None or below_alpha is not best:
            values = below_alpha.at(bounds.theta)
        bounds.alpha = np.maximum(bounds.alpha, values)
