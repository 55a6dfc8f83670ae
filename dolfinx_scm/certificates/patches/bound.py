"""All patches of a run as one certificate, so that one table of vertices serves them all."""

from ...support.archive import Archive
from ...support.arrays import Array
from ..collection import Collection
from ..floor import Floor
from ..floor_certificate import FloorCertificate
from ..ledger import Kind, Ledger
from .coercive import CoerciveFloor
from .natural import NaturalFloor, patch_name
from .squared import SquaredFloor

#: From this many coordinates on, a linear program takes so long that most points should wait.
_SLOW_SIZE = 24


class Patches(FloorCertificate):
    """The patches that the method makes of a ledger, which by default is the run's own."""

    name = "patches"
    cost = 1

    def __init__(self, collection: Collection, ledger: Ledger | None = None) -> None:
        super().__init__(collection)
        self.ledger = ledger or collection.ledger

    @property
    def coercive(self) -> CoerciveFloor:
        """The coercive patch, ready or not."""
        return self.current(CoerciveFloor(self.ledger))

    def natural(self, control: int) -> NaturalFloor:
        """The patch of the control point at this position in the ledger, ready or not."""
        return self.current(NaturalFloor(self.ledger, control))

    def controls(self) -> list[int]:
        """The positions of the control points in the ledger."""
        return control_positions(self.collection, self.ledger)

    def all_floors(self) -> list[Floor]:
        floors: list[Floor] = []
        if self.collection.method.global_patch == "coercive":
            floors.append(self.coercive)
        elif self.collection.method.global_patch == "squared":
            floors.append(self.current(SquaredFloor(self.ledger)))
        return floors + [self.natural(control) for control in self.controls()]

    @property
    def is_slow(self) -> bool:
        return self.ledger.size >= _SLOW_SIZE and bool(self.floors())

    def prefix(self, count: int, earlier: Collection) -> "Patches":
        return Patches(earlier)

    def pack(self) -> dict[str, Array]:
        return {}  # The ledger has it all.

    @classmethod
    def unpack(cls, file: Archive, collection: Collection) -> "Patches":
        return Patches(collection)


def control_positions(collection: Collection, ledger: Ledger) -> list[int]:
    """Where the entries stand that have a natural-norm patch around them."""
    if not collection.method.natural:
        return []
    return [
        position
        for position in ledger.positions(Kind.INF_SUP)
        if ledger.entries[position].value > 0 and patch_name(position) not in collection.struck
    ]
