"""The certificate of the subspace bound. It owns W, and the floors away from the weak modes."""

from functools import cached_property

import numpy as np

from ...support.archive import Archive, require
from ...support.arrays import Array, thinned
from ..certificate import DEAR
from ..collection import Collection
from ..floor import Floor
from ..hulls import CellProof, Hulls
from ..ledger import Entry, Kind
from ..method import CERTIFY
from ..point_bounds import PointBounds
from ..witnesses import Trial
from .away import AwayFloors
from .cells import CELL_SHARE, SubspaceCells, WithRitzValues
from .frozen import prove_on_hulls
from .projection import Projection
from .quick import QuickBound
from .subspace import Subspace

#: The quick bound is enough where it meets this share of the tolerance.
_QUICK_SHARE = 0.9


class WeakModes(WithRitzValues):
    """A small dense problem for the modes that resonate, and a floor for all the rest.

    Args:
        collection: The run's ledger and certificates.
        projection: W and its images. When those grow, a new certificate takes this one's place.
        away: The floors away from V, if they have been set up already.
        typical: Typical coordinates, if W has stopped growing and many calls will follow.
    """

    cost = 2 * DEAR

    def __init__(
        self,
        collection: Collection,
        projection: Projection,
        away: AwayFloors | None = None,
        typical: Array | None = None,
    ) -> None:
        super().__init__(collection)
        self.projection = projection
        self.away = away or AwayFloors(collection)
        self._ledger = collection.ledger
        self._typical = typical

    @cached_property
    def subspace(self) -> Subspace:
        """The operator on W, set up for many values of θ."""
        return Subspace(self.projection, self._ledger.noise[: self._ledger.num_terms])

    def prepared(self, typical: Array) -> "WeakModes":
        return WeakModes(self.collection, self.projection, self.away.prepared(typical), typical)

    def tighten(self, bounds: PointBounds) -> None:
        """Use the quick bound where it meets the gap, and else the thorough one."""
        if not bounds.needs_lower:
            bounds.reduce_upper(self.ritz(bounds.theta)[1])
            return
        floor = self.away.best().at(bounds.theta)
        lower, estimate = self._quick_bounds(bounds, floor)
        bounds.raise_lower(lower)
        if self._typical is None:  # During a run, every point gets the thorough bound.
            is_met = np.zeros(len(floor), bool)
        else:
            is_met = bounds.lower > (1 - _QUICK_SHARE * bounds.tol) * estimate
        if not bounds.needs_upper:
            bounds.upper[is_met] = estimate[is_met]
        elif is_met.any():
            sharp = self.ritz(bounds.theta[is_met])[1]
            bounds.upper[is_met] = np.minimum(bounds.upper[is_met], sharp)
        if not is_met.all():
            self._tighten_thoroughly(bounds, np.flatnonzero(~is_met), floor)

    def ritz(self, theta: Array, depth: int = 0) -> tuple[Array, Array]:
        values = self._ledger.coefficients(theta)
        below = np.empty(len(theta))
        above = np.empty(len(theta))
        for part in self.subspace.parts(len(theta)):
            gram = self.subspace.gram(values[part])
            below[part], above[part] = self.subspace.ritz(values[part], gram, depth)
        return below, above

    def _tighten_thoroughly(self, bounds: PointBounds, rows: Array, floor: Array) -> None:
        """Tighten the bounds in some rows by `Subspace.lower`.

        It aims at half of the gap, which leaves room for what W lacks.
        """
        subspace = self.subspace
        for part in subspace.parts(len(rows)):
            chosen = rows[part]
            values = self._ledger.coefficients(bounds.theta[chosen])
            gram = subspace.gram(values)
            upper = np.minimum(bounds.upper[chosen], subspace.ritz(values, gram)[1])
            wanted = (1 - bounds.tol / 2) * upper
            lower = subspace.lower(values, gram, floor[chosen], wanted, bounds.tol / 4)
            bounds.upper[chosen] = upper
            bounds.lower[chosen] = np.maximum(bounds.lower[chosen], lower)

    def _quick_bounds(self, bounds: PointBounds, floor: Array) -> tuple[Array, Array]:
        """The lower bound of `QuickBound`, and the upper one reduced to its estimate."""
        if self._quick is None:
            return np.zeros(len(floor)), bounds.upper
        quick, is_used = self._quick
        lower, estimate = quick(bounds.theta[:, is_used], floor, bounds.upper, bounds.tol)
        is_foreign = bounds.theta[:, ~is_used].any(axis=1)
        return np.where(is_foreign, 0.0, lower), np.where(is_foreign, bounds.upper, estimate)

    @cached_property
    def _quick(self) -> tuple[QuickBound, Array] | None:
        """The quick bound if it pays, with flags for the coordinates that it knows.

        It leaves out those that are zero throughout, as the real part of iμ is.
        """
        if self._typical is None:
            return None
        is_used = self._typical.any(axis=0)
        if not QuickBound.pays(self.subspace, int(is_used.sum())):
            return None
        directions = self._ledger.coefficients(np.eye(self._ledger.size)[is_used])
        return QuickBound(self.subspace, directions, self._typical[:, is_used]), is_used

    def prove_cells(self, hulls: Hulls, tol: float) -> CellProof:
        """A cell passes or fails. Ψ is chosen at its centre, so it must remember that it passed."""
        gap = CELL_SHARE * tol
        floors = self.away.least_on(hulls)
        passed, blame = prove_on_hulls(self.subspace, self._ledger, hulls, floors, gap)
        ratios = np.zeros(hulls.lower.shape)
        ratios[passed] = 1 - gap
        return CellProof(
            ratios,
            blame=blame,
            work=ratios.size * self.subspace.width**2 // 16,
            remember=lambda flags: SubspaceCells(self.collection, hulls.cells[flags]),
        )

    @property
    def extent(self) -> int:
        return self.projection.width

    def prefix(self, count: int, earlier: Collection) -> "WeakModes | None":
        ledger = earlier.ledger
        if not ledger.depth:
            return None
        return WeakModes(earlier, self.projection.prefix(len(ledger.entries), ledger.depth))

    def pack(self) -> dict[str, Array]:
        return self.projection.pack()

    @classmethod
    def unpack(cls, file: Archive, collection: Collection) -> "WeakModes | None":
        ledger = collection.ledger
        if not ledger.depth:
            return None
        require(collection.method is CERTIFY, "field method")
        projection = Projection.unpack(file, ledger.num_terms)
        for position, entry in enumerate(ledger.entries):
            # The part of V that an entry needs must have been in W by then.
            came_later = projection.deflated[projection.stamps > position + 1, : entry.depth]
            fits = entry.depth <= projection.depth and np.allclose(came_later, 0.0)
            require(fits, f"the depth of entry {position}")
        return WeakModes(collection, projection)

    @property
    def num_mesh_vectors(self) -> int:
        return self.projection.width

    def witness(self, theta: Array) -> Array:
        return self.ritz(theta)[1]

    def refuted_parts(self, trial: Trial) -> dict[str, str]:
        """The floors away from V are tried against the vectors that lie there."""
        depth = self.projection.depth
        lies_away = np.array([entry.depth == depth for entry in self._ledger.entries])
        witnessed = np.full(len(trial.few), np.inf)
        if depth < self.projection.width:
            witnessed = self.ritz(trial.few, depth)[1]
        return {
            floor.name: floor.description
            for floor in self.away.floors()
            if trial.refutes(floor, lies_away, witnessed)
        }

    def refuted_entries(self) -> list[int]:
        return [i for i, entry in enumerate(self._ledger.entries) if self._refutes(entry)]

    def _refutes(self, entry: Entry) -> bool:
        """Whether any vector of W refutes an entry's value."""
        ledger = self._ledger
        subspace = self.subspace
        sign = -1 if entry.kind in (Kind.NORM, Kind.BOX_HIGH) else 1
        is_at_point = entry.kind >= Kind.COERCIVE
        coordinates = entry.theta if is_at_point else sign * np.eye(ledger.size)[entry.index]
        theta = ledger.coefficients(coordinates)
        slack = subspace.allowance(theta)
        if entry.kind == Kind.NATURAL:
            control = ledger.entries[entry.index]
            control_theta = ledger.coefficients(control.theta)
            seen = control.value * subspace.least_quotient(theta, control_theta, entry.depth)
            norm = abs(theta) @ subspace.norms
            slack += 3 * norm * subspace.allowance(control_theta) / control.value
        elif entry.kind == Kind.NORM:
            seen = -subspace.singular_values(theta)[0]
        elif entry.kind == Kind.INF_SUP:
            seen = subspace.singular_values(theta, entry.depth).min(initial=np.inf)
        else:
            seen = subspace.least_quotient(theta, None, entry.depth)
        return bool(sign * entry.value - seen > slack + 1e-12 * abs(entry.value))

    def drawn_floors(self) -> list[Floor]:
        return self.away.floors()

    def shows_regular(self, typical: Array) -> bool:
        return bool((self.ritz(thinned(typical, 64))[0] > 0).any())

    @property
    def summary(self) -> str:
        return f"{self.projection.depth} modes in a subspace of {self.projection.width}"
