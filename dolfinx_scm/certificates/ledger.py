"""The ledger, which lists the eigenproblems that a run has solved on the whole operator.

It only grows, and holds nothing of the mesh's size. Its values are the constraints of several kinds
of certificate, and its vectors give upper bounds.

Everything is in D real coordinates: the real parts of θ, then the imaginary parts of the terms
in `split`, whose matrices are iA_q.
"""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass
from enum import IntEnum
from math import hypot

import numpy as np

from ..support.arrays import Array, Stack
from ..support.errors import InputError
from ..support.limits import check_magnitude, ordinary_range

#: The `index` of an entry that belongs to no single term and to no control point.
GLOBAL = -1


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
    that was asked for. An entry with a positive `depth` is *deflated*: its value holds, and w lies,
    only away from that many weak modes, which a certificate has set aside. If its
    θ `is_made_up`, that is not the θ of `mu`, and perhaps of no parameter at all.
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
        skew: The coordinates whose matrices have no Hermitian part, and so need no box.
        refuted: The positions of the entries whose value is false. Their vectors still serve.
    """

    def __init__(
        self, split: Array, noise: Array, hermitian: bool, entries: Iterable[Entry] = ()
    ) -> None:
        self.split = split
        self.noise = np.array(noise)
        self._ordinary = ordinary_range(self.noise)
        self.hermitian = hermitian
        self.size = len(noise)
        self.num_terms = self.size - len(split)
        self.terms = np.concatenate([np.arange(self.num_terms), split])
        self.entries: list[Entry] = []
        self.skew: Array = np.zeros(0, int)
        self.refuted: set[int] = set()
        self._deflated: list[Entry] = []
        #: By kind and index, where the entries stand that hold everywhere, and where all stand.
        self._tables: tuple[_Positions, _Positions] = {}, {}
        self._positions = self._tables[0]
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
        """The `(N, D)` Rayleigh quotients of all entries."""
        return self._quotients.rows

    @property
    def depth(self) -> int:
        """How many weak modes have been set aside so far."""
        return self._deflated[-1].depth if self._deflated else 0

    def add(self, entry: Entry) -> None:
        """Append an entry."""
        for table in self._tables_of(entry):
            table.setdefault((entry.kind, entry.index), []).append(len(self.entries))
        if entry.depth:
            self._deflated.append(entry)
        self.entries.append(entry)
        self._factors.extend(entry.factor[None])
        self._quotients.extend(entry.rayleigh[None])

    def raise_noise(self, noise: Array) -> None:
        """Allow for at least this much rounding from now on."""
        np.maximum(self.noise, noise, out=self.noise)
        self._ordinary = ordinary_range(self.noise)

    def prefix(self, count: int) -> "Ledger":
        """The ledger as it was with `count` entries."""
        earlier = Ledger(self.split, self.noise, self.hermitian, self.entries[:count])
        earlier.skew = self.skew
        earlier.strike(position for position in self.refuted if position < count)
        return earlier

    def with_deflated(self) -> "Ledger":
        """A view that follows this ledger, and selects the deflated entries too.

        Floors that are made from the view hold only away from the weak modes.
        """
        view = copy(self)
        view._positions = self._tables[1]
        return view

    def strike(self, positions: Iterable[int]) -> None:
        """Leave the values of these entries out of every selection."""
        for position in set(positions) - self.refuted:
            entry = self.entries[position]
            for table in self._tables_of(entry):
                table[entry.kind, entry.index].remove(position)
            self.refuted.add(position)

    def positions(self, kind: Kind, index: int = GLOBAL) -> list[int]:
        """Where the entries of one kind and index stand, unless they are deflated or refuted."""
        return self._positions.get((kind, index), [])

    def select(self, kind: Kind, index: int = GLOBAL) -> list[Entry]:
        """The entries that `positions` finds."""
        return [self.entries[i] for i in self.positions(kind, index)]

    def coordinates(self, theta: Array) -> Array:
        """The real coordinates of values of θ. Raises if they are too large or too small."""
        is_real = theta.dtype.kind != "c" and self.size == self.num_terms
        coordinates = theta if is_real else self.real_parts(theta)
        shortest, longest = self._ordinary
        if coordinates.ndim == 1:
            is_ordinary = shortest < hypot(*coordinates.tolist()) < longest
        else:
            squares = np.einsum("...d,...d->...", coordinates, coordinates)
            is_ordinary = (
                shortest**2 < squares.min(initial=1) and squares.max(initial=1) < longest**2
            )
        if not is_ordinary:
            check_magnitude(coordinates, self.noise)
        return coordinates

    def real_parts(self, theta: Array) -> Array:
        """The same without that check, for the far vertices of a cell that is still too wide."""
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
        by_index = [self.select(kind, index) for index in indices]
        return np.array([entries[0].value for entries in by_index]) if all(by_index) else None

    def constraints(self, kind: Kind, index: int = GLOBAL) -> tuple[Array, Array]:
        """The coordinates and the values of the entries of one kind and index."""
        entries = self.select(kind, index)
        rows = np.array([entry.theta for entry in entries]).reshape(-1, self.size)
        return rows, np.array([entry.value for entry in entries])

    def _tables_of(self, entry: Entry) -> tuple["_Positions", ...]:
        return self._tables[1:] if entry.depth else self._tables


_Positions = dict[tuple[Kind, int], list[int]]
