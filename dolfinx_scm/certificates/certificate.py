"""What the greedy, the box, the history and the file need of any kind of bound."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable
from copy import copy
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from ..support.archive import Archive
from ..support.arrays import Array
from .floor import Floor
from .hulls import CellProof, Hulls
from .ledger import Ledger
from .point_bounds import PointBounds

if TYPE_CHECKING:
    from .collection import Collection
    from .witnesses import Trial

#: From this `cost` on, a certificate is *dear*. It is then asked after the ledger's vectors, so
#: that it can aim at their upper bound, and during a run only at the points that matter next.
DEAR = 100


class Certificate(ABC):
    """One kind of bound: its evaluation, its history, its part of the file, and its witnesses.

    It holds nothing of the mesh's size, and nothing here is collective. A kind must have the four
    abstract methods. The others suit a certificate that has no use for them.

    Attributes:
        collection: The ledger and the other certificates of the same run.
    """

    #: Its key in a collection and in a file.
    name: ClassVar[str]
    #: About what one evaluation costs, where the patches' costs 1. Cheap ones are asked first.
    cost: ClassVar[float]
    #: Whether it only records what was proved on a box, and so falls with any other certificate.
    is_of_box: ClassVar[bool] = False

    def __init__(self, collection: "Collection") -> None:
        self.collection = collection

    def detached(self) -> "Certificate":
        """A copy without its collection, to be sent to another rank and added to that one's."""
        other = copy(self)
        del other.collection
        return other

    # Evaluation.

    @abstractmethod
    def tighten(self, bounds: PointBounds) -> None:
        """Raise the lower bounds at some points, or reduce the upper ones, as far as it can."""

    def prove_cells(self, hulls: Hulls, tol: float) -> CellProof | None:
        """Try to show the gap `tol` on whole cells; `None` if it knows only points."""
        return None

    def prepared(self, typical: Array) -> "Certificate":
        """The same bounds, set up for many calls near these coordinates. They will not grow."""
        return self

    def for_single_points(self) -> Callable[[Array], float]:
        """The lower bound as a function of one θ. A cheap certificate may have a quicker one."""

        def lower(theta: Array) -> float:
            bounds = PointBounds.unknown(theta[None])
            self.tighten(bounds)
            return float(bounds.lower[0])

        return lower

    def tighten_since(self, bounds: PointBounds, mark: Hashable) -> Hashable:
        """Do `tighten` with at least what is new since it returned `mark`, and return a new one."""
        current = self.collection.state
        if mark != current:
            self.tighten(bounds)
        return current

    def field_gains(self, theta: Array, num_fields: int) -> Array | None:
        """`(n, F, F)` numbers M with ‖e_f‖ ≤ Σ_g M_fg ‖r_g‖ whenever Ae = r; `None` if unknown."""
        return None

    def suits_fields(self, signature: Array) -> bool:
        """Whether its `field_gains` are for the fields that have this `field_signature`."""
        return False

    # Growth and history.

    def num_eigensolves(self, before: float = np.inf) -> int:
        """How many eigenproblems it holds outside the ledger, among the run's first `before`."""
        return 0

    @property
    def extent(self) -> int:
        """A count of all else that it holds. With `num_eigensolves`, it shows any growth."""
        return 0

    @abstractmethod
    def prefix(self, count: int, earlier: "Collection") -> "Certificate | None":
        """It as it was after `count` eigenproblems, for the collection of that time; or `None`."""

    def joined(self, later: "Certificate") -> "Certificate":
        """What the collection keeps when another certificate of this kind is added."""
        return later

    # Files.

    @abstractmethod
    def pack(self) -> dict[str, Array]:
        """Its arrays in a file, under a prefix of its own."""

    @classmethod
    @abstractmethod
    def unpack(cls, file: Archive, collection: "Collection") -> "Certificate | None":
        """Read and check what `pack` wrote; `None` if the file has none of it."""

    @property
    def num_mesh_vectors(self) -> int | None:
        """How many vectors of the mesh's size a checkpoint needs to continue it, if any."""
        return None

    # Checks against stored vectors.

    def witness(self, theta: Array) -> Array:
        """Upper bounds by its own vectors alone, against which every lower bound is tried."""
        return np.full(len(theta), np.inf)

    def refuted_parts(self, trial: "Trial") -> dict[str, str]:
        """The names of its parts that a vector refutes, each with what to call it in a warning."""
        bounds = PointBounds.unknown(trial.points)
        self.tighten(bounds)
        return {self.name: f"the {self.name} bound"} if trial.is_exceeded(bounds.lower) else {}

    def refuted_entries(self) -> list[int]:
        """The positions of the values in the run's ledger that its own vectors refute."""
        return []

    def private_ledgers(self) -> list[Ledger]:
        """Those of its own ledgers whose vectors can refute their values."""
        return []

    @property
    def is_implied(self) -> bool:
        """Whether a vector that meets all the ledger's constraints meets it too, at every θ."""
        return False

    # What a run asks in passing.

    def floors(self) -> list[Floor]:
        """The floors under the constant that it is made of, as far as they are ready."""
        return []

    def drawn_floors(self) -> list[Floor]:
        """The floors whose regions a plot shows for it."""
        return self.floors()

    @property
    def is_slow(self) -> bool:
        """Whether the greedy should work on a few points first, and let the others wait."""
        return self.cost >= DEAR

    def shows_regular(self, typical: Array) -> bool:
        """Whether it shows, without the ledger's values, that the operator is regular somewhere."""
        return False

    @property
    def summary(self) -> str:
        """What the progress display says of it, in place of the number of control points."""
        return ""
