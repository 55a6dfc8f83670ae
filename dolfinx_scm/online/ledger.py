"""The results of a run's eigenproblems, and the patches and upper bounds that they imply.

The ledger only grows, and holds nothing of the mesh's size. It is at once the finished bounds,
their history (each round is a prefix) and the checkpoint.

Everything is in D real coordinates: the real parts of θ, then the imaginary parts of the terms
in `split`, whose matrices are iA_q.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from .arrays import EPS, Array, chunks
from .errors import InputError
from .lp import Polytope

#: The key of the patch that has no control point: the coercive one, or SCM²'s.
GLOBAL = -1
#: SCM² works in D(D + 1)/2 dimensions, and its LP's work arrays grow with the square of that.
MAX_SQUARED_SIZE = 24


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
    that was asked for.
    """

    kind: Kind
    index: int
    mu: Array
    theta: Array
    value: float
    margin: float
    factor: Array
    rayleigh: Array


class Ledger:
    """The entries of one run.

    Args:
        method: The name of the public function, which decides what is bounded and how.
        split: The terms with a complex θ.
        noise: For each coordinate, how far rounding in the matrices can move a truth constant.
        hermitian: Whether A(μ) is Hermitian at every μ, so that β = α wherever α > 0.
        entries: What has been solved so far.
    """

    def __init__(
        self,
        method: str,
        split: Array,
        noise: Array,
        hermitian: bool,
        entries: Iterable[Entry] = (),
    ) -> None:
        self.method, self.split, self.noise, self.hermitian = method, split, noise, hermitian
        self.size = len(noise)
        self.num_terms = self.size - len(split)
        self.terms = np.concatenate([np.arange(self.num_terms), split])
        self.entries: list[Entry] = []
        self._positions: dict[tuple[Kind, int], list[int]] = {}
        self._patches: dict[int, Polytope] = {}
        for entry in entries:
            self.add(entry)

    def add(self, entry: Entry) -> None:
        """Append an entry."""
        self._positions.setdefault((entry.kind, entry.index), []).append(len(self.entries))
        self.entries.append(entry)
        self._patches.pop(entry.index if entry.kind == Kind.NATURAL else GLOBAL, None)

    def prefix(self, count: int) -> "Ledger":
        """The ledger as it was after `count` eigenproblems."""
        return Ledger(self.method, self.split, self.noise, self.hermitian, self.entries[:count])

    def positions(self, kind: Kind, index: int = GLOBAL) -> list[int]:
        """Where the entries of one kind and index stand."""
        return self._positions.get((kind, index), [])

    def select(self, kind: Kind, index: int = GLOBAL) -> list[Entry]:
        """The entries of one kind and index."""
        return [self.entries[i] for i in self.positions(kind, index)]

    def controls(self) -> list[int]:
        """The positions of the control points, which are the keys of their patches."""
        if self.method == "squared_scm":
            return []
        return [i for i in self.positions(Kind.INF_SUP) if self.entries[i].value > 0]

    def coordinates(self, theta: Array) -> Array:
        """The real coordinates of values of θ."""
        if theta.dtype.kind != "c" and len(self.split) == 0:
            return theta
        if np.delete(theta.imag, self.split, axis=-1).any():
            raise InputError(
                "theta is complex here in a term that was real at every training point; "
                "train on such a point, or give theta as expressions"
            )
        return np.concatenate([theta.real, theta.imag[..., self.split]], axis=-1)

    def coefficients(self, coordinates: Array) -> Array:
        """The values of θ that real coordinates stand for."""
        if len(self.split) == 0:
            return coordinates
        theta = coordinates[..., : self.num_terms].astype(complex)
        theta[..., self.split] += 1j * coordinates[..., self.num_terms :]
        return theta

    def patches(self) -> dict[int, Polytope]:
        """Every patch whose box is known. One that has not changed stays the same object."""
        for key in [GLOBAL, *self.controls()]:
            if key not in self._patches and (patch := self._build(key)) is not None:
                self._patches[key] = patch
        return dict(sorted(self._patches.items()))

    def costs(self, theta: Array) -> Array:
        """The LP's cost vectors: θ itself, or its products for SCM²."""
        if self.method != "squared_scm":
            return theta
        p, q = np.triu_indices(self.size)
        return theta[..., p] * theta[..., q] * np.where(p == q, 1.0, 2.0)

    def lower_from(self, minima: Any) -> Any:
        """Lower bounds, not yet cut off at zero, from the LP's values."""
        if self.method != "squared_scm":
            return minima
        return np.sign(minima) * np.sqrt(abs(minima)) * (1 - 2 * EPS)

    def vectors(self, start: int = 0) -> Array:
        """What `upper_each` needs of the entries from `start` on."""
        if self.method == "coercive_scm":
            return self.quotients(start)
        return np.array([entry.factor for entry in self.entries[start:]])

    def quotients(self, start: int = 0) -> Array:
        """The same for upper bounds on α."""
        return np.array([entry.rayleigh for entry in self.entries[start:]])

    def upper_each(self, theta: Array, vectors: Array) -> Array:
        """The upper bound of each of N vectors at `(n, D)` coordinates, shape `(n, N)`."""
        values = theta @ vectors.reshape(-1, self.size).T
        if vectors.ndim == 3:
            images = values.reshape(len(theta), len(vectors), self.size)
            values = np.sqrt(np.einsum("nvd,nvd->nv", images, images))
        return values + (abs(theta) @ self.noise)[:, None]

    def upper(self, theta: Array, vectors: Array) -> Array:
        """The least of `upper_each`; infinite without vectors."""
        values = np.full(len(theta), np.inf)
        if len(vectors):
            for part in chunks(len(theta), len(vectors) * self.size):
                values[part] = self.upper_each(theta[part], vectors).min(axis=1)
        return values

    def definite_patch(self) -> Polytope | None:
        """The coercive patch, if it can show that β = α."""
        return self.patches().get(GLOBAL) if self.hermitian and self.method == "certify" else None

    def sharpened(
        self, theta: Array, upper: Array, minima: Callable[[Array], tuple[Array, Array]]
    ) -> Array:
        """`upper`, lowered to the bound on α where `minima`, of the `definite_patch`, is positive.

        A Rayleigh quotient is exact to second order, while ‖Aw‖ grows with γ/β at first order.
        """
        quotients = self.upper(theta, self.quotients())
        lowered = (quotients > 0) & (quotients < upper)
        lowered[lowered] = minima(theta[lowered])[0] > 0
        return np.where(lowered, quotients, upper)

    def natural_ceiling(self, key: int, theta: Array, factors: Array) -> Array:
        """The most that the patch of a control point could give: s times an upper bound on β̄.

        A vector w gives β̄ ≤ (T w, T̄ w)_X / ‖T̄ w‖²_X, and its factor holds both products.
        """
        control = self.entries[key]
        images = factors @ control.theta
        y = np.einsum("vi,vid->vd", images, factors) / (images**2).sum(axis=1)[:, None]
        return control.value * (theta @ y.T).min(axis=-1)

    def _values(self, kind: Kind, indices: Iterable[int]) -> Array | None:
        found = [self.select(kind, index) for index in indices]
        return np.array([entries[0].value for entries in found]) if all(found) else None

    def _build(self, key: int) -> Polytope | None:
        if key == GLOBAL and self.method != "squared_scm":
            return self._coercive_patch()
        if (norms := self._values(Kind.NORM, self.terms)) is None:
            return None
        return self._squared_patch(norms) if key == GLOBAL else self._natural_patch(key, norms)

    def _constraints(self, kind: Kind, index: int = GLOBAL) -> tuple[Array, Array]:
        entries = self.select(kind, index)
        rows = np.array([entry.theta for entry in entries]).reshape(-1, self.size)
        return rows, np.array([entry.value for entry in entries])

    def _coercive_patch(self) -> Polytope | None:
        low = self._values(Kind.BOX_LOW, range(self.size))
        high = self._values(Kind.BOX_HIGH, range(self.size))
        if low is None or high is None:
            return None
        return Polytope(low, high, *self._constraints(Kind.COERCIVE))

    def _natural_patch(self, key: int, norms: Array) -> Polytope:
        """The paper's set, times s. The equality at the control point is its first two rows."""
        control = self.entries[key]
        slack = abs(control.theta) @ self.noise
        rows, rhs = self._constraints(Kind.NATURAL, key)
        return Polytope(
            -norms,
            norms,
            np.vstack([control.theta, -control.theta, rows]),
            np.concatenate([[control.value - slack, -control.value - slack], rhs]),
        )

    def _squared_patch(self, norms: Array) -> Polytope:
        """y_pq = (T_p w, T_q w)_X, which Cauchy–Schwarz bounds by γ_p γ_q."""
        p, q = np.triu_indices(self.size)
        high = norms[p] * norms[q]
        rows, rhs = self._constraints(Kind.INF_SUP)
        return Polytope(np.where(p == q, 0.0, -high), high, self.costs(rows), rhs**2)
