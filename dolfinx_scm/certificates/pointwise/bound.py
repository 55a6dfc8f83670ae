"""The certificate of the pointwise floor. It owns the terms' integrands."""

from ...integrands.integrands import Integrands
from ...support.archive import Archive, require
from ...support.arrays import Array
from ..collection import Collection
from ..floor import Floor
from ..floor_certificate import FloorCertificate
from ..ledger import Ledger
from .pointwise_floor import PointwiseFloor


class Pointwise(FloorCertificate):
    """The floor that some integrands make of the values of α in a ledger, by default the run's."""

    name = PointwiseFloor.name
    cost = 2

    def __init__(
        self, collection: Collection, integrands: Integrands, ledger: Ledger | None = None
    ) -> None:
        super().__init__(collection)
        self.integrands = integrands
        self.ledger = ledger or collection.ledger

    @property
    def floor(self) -> PointwiseFloor:
        """Its one floor, ready or not."""
        return self.current(PointwiseFloor(self.ledger, self.integrands))

    def all_floors(self) -> list[Floor]:
        # It needs no eigenproblem, but waits until there is a vector to try it against.
        return [self.floor] if self.ledger.entries else []

    @property
    def extent(self) -> int:
        return 1

    def shows_regular(self, typical: Array) -> bool:
        return bool((self.best().at(typical) > 0).any())

    def prefix(self, count: int, earlier: Collection) -> "Pointwise":
        return Pointwise(earlier, self.integrands)

    def pack(self) -> dict[str, Array]:
        return self.integrands.pack()

    @classmethod
    def unpack(cls, file: Archive, collection: Collection) -> "Pointwise | None":
        integrands = Integrands.unpack(file, collection.ledger.size)
        if integrands is None:
            return None
        require(collection.method.global_patch == "coercive", "field method")
        return Pointwise(collection, integrands)
