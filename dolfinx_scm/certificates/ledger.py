"""The results of a run's eigenproblems.

The ledger only grows, and holds nothing of the mesh's size. It is at once the finished bounds,
their history (each round is a prefix) and the checkpoint.

Everything is in D real coordinates: the real parts of θ, then the imaginary parts of the terms
in `split`, whose matrices are iA_q.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import TYPE_CHECKING

import numpy as np

from ..integrands.integrands import Integrands
from ..support.arrays import Array, Stack
from ..support.errors import InputError
from ..support.limits import are_ordinary, check_magnitude
from .cells.bound import ProvedCells
from .subspace.projection import Projection

if TYPE_CHECKING:
    from .saddle.structure import Saddle

#: The key of the floor that has no control point: the coercive one, or SCM²'s.
GLOBAL = -1
#: The key of the pointwise floor.
POINTWISE = -2
#: The keys of the two floors of a saddle point.
BREZZI = -3
MIN_THETA = -4


class Kind(IntEnum):
    """What an eigenproblem established. The numbers are part of the file format."""

    NORM = 0  #: γ of term `index` is at most `value`.
    BOX_LOW = 1  #: The Hermitian part of coordinate `index` is at least `value`·X.
    BOX_HIGH = 2  #: It is at most `value`·X.
    COERCIVE = 3  #: α(μ) ≥ `value`.
    INF_SUP = 4  #: β(μ) ≥ `value`. A positive value makes μ a control point.
    NATURAL = 5  #: s·β̄(μ) ≥ `value`, where entry `index` is the control point, with value s.


@dataclass(frozen=True)
class Entry:
    """One eigenproblem's safe value, and what its eigenvector w, with ‖w‖_X = 1, says at any θ.

    ‖A(θ)w‖_X′ = ‖`factor` θ‖ and Re wᴴA(θ)w = `rayleigh`·θ. `margin` is the relative accuracy
    that was asked for. The value holds, and w lies, away from the first `depth` vectors of V.
    If its θ `is_made_up`, that is not the θ of `mu`, and perhaps of no parameter at all.
    """

    kind: Kind
    index: int
    mu: Array
    theta: Array
    value: float
    margin: float
    factor: Array
    rayleigh: Array
    depth: int = 0
    is_made_up: bool = False


class Ledger:
    """The entries of one run.

    Args:
        split: The terms with a complex θ.
        noise: For each coordinate, how far rounding in the matrices can move a truth constant.
        hermitian: Whether A(μ) is Hermitian at every μ, so that β = α wherever α > 0.
        entries: What has been solved so far.

    Attributes:
        projection: The subspace, once modes have been deflated.
        integrands: Those of the coordinates, if the pointwise floor is in use.
        saddle: The ledgers of the blocks, if the operator has been found to be a saddle point.
        cells: The cells of a box that remember their own bounds.
        skew: The coordinates whose matrices have no Hermitian part, and so need no box.
    """

    def __init__(
        self, split: Array, noise: Array, hermitian: bool, entries: Iterable[Entry] = ()
    ) -> None:
        self.split = split
        self.noise = noise
        self.hermitian = hermitian
        self.size = len(noise)
        self.num_terms = self.size - len(split)
        self.terms = np.concatenate([np.arange(self.num_terms), split])
        self.entries: list[Entry] = []
        self.projection: Projection | None = None
        self.integrands: Integrands | None = None
        self.saddle: Saddle | None = None
        self.cells: ProvedCells | None = None
        self.skew: Array = np.zeros(0, int)
        self._positions: dict[tuple[Kind, int, bool], list[int]] = {}
        #: The positions of entries whose value is false. Their vectors still serve.
        self.refuted: set[int] = set()
        #: The keys of the floors that a vector has refuted.
        self.struck_floors: set[int] = set()
        self._factors = Stack((self.size, self.size))
        self._quotients = Stack((self.size,))
        for entry in entries:
            self.add(entry)

    @property
    def factors(self) -> Array:
        """The `(N, D, D)` factors of all entries."""
        return self._factors.rows

    @property
    def quotients(self) -> Array:
        """Their `(N, D)` Rayleigh quotients."""
        return self._quotients.rows

    @property
    def count(self) -> int:
        """How many eigenproblems have been solved, those on the blocks of a saddle included."""
        return len(self.entries) + (len(self.saddle.order) if self.saddle else 0)

    @property
    def num_refuted(self) -> int:
        """How many of their values are known to be false."""
        return sum(len(ledger.refuted) for ledger in self.with_quotients())

    def with_quotients(self) -> list["Ledger"]:
        """This ledger, and those of its saddle whose values their own vectors can refute."""
        return [self, *(self.saddle.with_quotients if self.saddle else ())]

    @property
    def depth(self) -> int:
        """The number of vectors in V."""
        return self.projection.depth if self.projection else 0

    def add(self, entry: Entry) -> None:
        """Append an entry."""
        for key in _keys(entry):
            self._positions.setdefault(key, []).append(len(self.entries))
        self.entries.append(entry)
        self._factors.extend(entry.factor[None])
        self._quotients.extend(entry.rayleigh[None])

    def prefix(self, count: int) -> "Ledger":
        """The ledger as it was after `count` eigenproblems."""
        saddle = self.saddle and self.saddle.prefix(count)
        count -= len(saddle.order) if saddle else 0
        earlier = Ledger(self.split, self.noise, self.hermitian, self.entries[:count])
        earlier.saddle = saddle if saddle and (saddle.order or saddle.modes.width) else None
        earlier.skew = self.skew
        earlier.integrands = self.integrands
        earlier.strike(position for position in self.refuted if position < count)
        earlier.strike_floors(key for key in self.struck_floors if key < count)
        if self.projection and (depth := max([0, *(entry.depth for entry in earlier.entries)])):
            earlier.projection = self.projection.prefix(count, depth)
        return earlier

    def strike(self, positions: Iterable[int]) -> None:
        """Leave these entries out of every floor."""
        for position in set(positions) - self.refuted:
            for key in _keys(self.entries[position]):
                self._positions[key].remove(position)
            self.refuted.add(position)

    def strike_floors(self, keys: Iterable[int]) -> None:
        """Do without these floors."""
        self.struck_floors.update(keys)
        if POINTWISE in self.struck_floors:
            self.integrands = None

    def positions(self, kind: Kind, index: int = GLOBAL, away: bool = False) -> list[int]:
        """Where the entries of one kind and index stand that hold everywhere, or `away` from V."""
        return self._positions.get((kind, index, away), [])

    def select(self, kind: Kind, index: int = GLOBAL, away: bool = False) -> list[Entry]:
        """The entries of one kind and index."""
        return [self.entries[i] for i in self.positions(kind, index, away)]

    def coordinates(self, theta: Array) -> Array:
        """The real coordinates of values of θ. Raises if they are too large or too small."""
        coordinates = self._real_parts(theta)
        if coordinates.ndim > 1 or not are_ordinary(coordinates, self.noise):
            check_magnitude(coordinates, self.noise)
        return coordinates

    def _real_parts(self, theta: Array) -> Array:
        if theta.dtype.kind != "c" and len(self.split) == 0:
            return theta
        imaginary = theta.imag.take(self.split, -1)
        if np.count_nonzero(imaginary) < np.count_nonzero(theta.imag):
            raise InputError(
                "theta is complex here in a term that was real at every training point; "
                "train on such a point, or give theta as expressions"
            )
        return np.concatenate([theta.real, imaginary], axis=-1)

    def coefficients(self, coordinates: Array) -> Array:
        """The values of θ that real coordinates stand for."""
        if len(self.split) == 0:
            return coordinates
        theta = coordinates[..., : self.num_terms].astype(complex)
        theta[..., self.split] += 1j * coordinates[..., self.num_terms :]
        return theta

    def values(self, kind: Kind, indices: Iterable[int]) -> Array | None:
        """The value for each index, or `None` while one is missing."""
        found = [self.select(kind, index) for index in indices]
        return np.array([entries[0].value for entries in found]) if all(found) else None

    def constraints(
        self, kind: Kind, index: int = GLOBAL, away: bool = False
    ) -> tuple[Array, Array]:
        """The coordinates and the values of the entries of one kind and index."""
        entries = self.select(kind, index, away)
        rows = np.array([entry.theta for entry in entries]).reshape(-1, self.size)
        return rows, np.array([entry.value for entry in entries])


def _keys(entry: Entry) -> list[tuple[Kind, int, bool]]:
    return [(entry.kind, entry.index, away) for away in (True, False) if away or not entry.depth]
