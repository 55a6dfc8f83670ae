"""Finished bounds, their history, and saving and loading them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import numpy.typing as npt

from . import archive
from .arrays import Array, frozen
from .envelope import Envelope
from .errors import InputError
from .ledger import Kind
from .parameters import ParameterBox, as_points
from .record import Record
from .theta import Theta, ThetaLike, restored_theta

FORMAT = "dolfinx_scm.bounds"


class Bounds:
    """Lower and upper bounds on a stability constant, valid at every μ.

    Every method returns one, and so does `load`. The constant is β(μ), or max(α(μ), 0) after
    `coercive_scm`. Nothing here is collective or depends on the mesh.

    `lower`, `upper` and `gap` give a float for one point and an array for `(n, P)` points. With
    one parameter, a scalar is one point and a flat array is n points.
    """

    def __init__(self, record: Record, theta: Theta) -> None:
        self._record, self._ledger, self._theta = record, record.ledger, theta

    def lower(self, mu: npt.ArrayLike) -> Any:
        """The lower bound, which is never negative."""
        return self._lower(self._coordinates(mu))

    def upper(self, mu: npt.ArrayLike) -> Any:
        """The upper bound."""
        return self._upper(self._coordinates(mu))

    def gap(self, mu: npt.ArrayLike) -> Any:
        """(upper − lower) / upper, and 1 where the lower bound is 0."""
        theta = self._coordinates(mu)
        gap = relative_gap(self._lower(theta), self._upper(theta))
        return float(gap) if theta.ndim == 1 else gap

    def evaluate(self, mu: npt.ArrayLike) -> Any:
        """The same as `lower`, under the name that RBniCSx calls."""
        return self.lower(mu)

    def save(self, path: archive.PathLike) -> None:
        """Write a file for `load`, atomically. One rank is enough, and several do no harm."""
        archive.write(path, FORMAT, self._record.pack())

    @property
    def converged(self) -> bool:
        """Whether the gap meets `tol` at every training point, or on the whole box."""
        return self._record.converged

    @property
    def coverage(self) -> float:
        """The share of the training points, or of the box's volume, where the gap meets `tol`."""
        return self._record.coverage

    @property
    def tol(self) -> float | None:
        """The gap that was asked for. `None` after `nnscm`, which asks for a positive bound."""
        return self._record.tol

    @property
    def proof(self) -> str:
        """The weakest check that any eigenvalue had: `"inertia"` or `"residual"`."""
        return self._record.proof

    @property
    def num_eigensolves(self) -> int:
        """How many eigenproblems went into the bounds, those for the bounding box included."""
        return len(self._ledger.entries)

    @property
    def box(self) -> ParameterBox | None:
        """The box that was certified as a whole; `None` after a run on training points."""
        return ParameterBox(self._record.ranges) if self._record.whole_box else None

    @property
    def open_cells(self) -> Array:
        """The `(k, P, 2)` cells of `box` on which the gap is not proved."""
        return frozen(self._record.open_cells)

    @property
    def singular_points(self) -> Array:
        """The `(k, P)` points at which the operator was too near singular to certify."""
        return frozen(self._record.singular_points)

    @cached_property
    def history(self) -> tuple["Round", ...]:
        """The state after each round of the greedy."""
        rounds = self._record.rounds.tolist()
        return tuple(Round(int(n), gap, share, self, i) for i, (n, gap, share) in enumerate(rounds))

    def __repr__(self) -> str:
        return (
            f"<Bounds from {self._ledger.method}: tol={self.tol}, converged={self.converged}, "
            f"coverage={self.coverage:.12g}, proof={self.proof!r}, "
            f"num_eigensolves={self.num_eigensolves}>"
        )

    def _coordinates(self, mu: npt.ArrayLike) -> Array:
        return self._ledger.coordinates(self._theta(as_points(mu, len(self._record.ranges))))

    @cached_property
    def _envelope(self) -> Envelope | None:
        if not (patches := list(self._ledger.patches().values())):
            return None
        return Envelope(patches, self._ledger.costs(self._record.probe_theta))

    @cached_property
    def _definite(self) -> Envelope | None:
        patch = self._ledger.definite_patch()
        return Envelope([patch], self._record.probe_theta) if patch else None

    @cached_property
    def _vectors(self) -> Array:
        return self._ledger.vectors()

    def _lower(self, theta: Array) -> Any:
        if self._envelope is None:
            return 0.0 if theta.ndim == 1 else np.zeros(len(theta))
        costs = self._ledger.costs(theta)
        if theta.ndim == 1:
            return float(self._ledger.lower_from(self._envelope.at(costs)))
        return self._ledger.lower_from(np.maximum(self._envelope(costs)[0], 0.0))

    def _upper(self, theta: Array) -> Any:
        rows = np.atleast_2d(theta)
        upper = np.maximum(self._ledger.upper(rows, self._vectors), 0.0)
        if self._definite is not None:
            upper = self._ledger.sharpened(rows, upper, self._definite)
        return float(upper[0]) if theta.ndim == 1 else upper


@dataclass(frozen=True)
class Round:
    """The state of a run after one round.

    A round of `nnscm` or `cnnscm` is one decomposition of the training set. A round of the other
    methods closes the gap at one point, or on a box, tests one generation of cells.

    Attributes:
        num_eigensolves: The eigenproblems solved so far.
        worst_gap: The largest gap on the training set, or on the box's vertices of cells.
        coverage: As in `Bounds`.
    """

    num_eigensolves: int
    worst_gap: float
    coverage: float
    _final: Bounds = field(repr=False, compare=False)
    _number: int = field(repr=False, compare=False)

    @cached_property
    def bounds(self) -> Bounds:
        """The bounds as they were after this round."""
        record = self._final._record
        if self._number == len(record.rounds) - 1 and self.num_eigensolves == len(
            record.ledger.entries
        ):
            return self._final
        earlier = replace(
            record,
            ledger=record.ledger.prefix(self.num_eigensolves),
            converged=False,
            coverage=self.coverage,
            open_cells=record.ranges[None] if record.whole_box else record.open_cells,
            rounds=record.rounds[: self._number + 1],
        )
        return Bounds(earlier, self._final._theta)

    @property
    def control_points(self) -> Array:
        """The `(K, P)` control points so far."""
        ledger = self.bounds._ledger
        return self._stack([ledger.entries[key].mu for key in ledger.controls()])

    @property
    def samples(self) -> Array:
        """The `(J, P)` points so far, control points aside, whose eigenproblem is a constraint."""
        ledger = self.bounds._ledger
        controls = set(ledger.controls())
        return self._stack(
            [
                entry.mu
                for position, entry in enumerate(ledger.entries)
                if entry.kind >= Kind.COERCIVE and position not in controls
            ]
        )

    def _stack(self, points: list[Array]) -> Array:
        return np.array(points).reshape(len(points), len(self._final._record.ranges))


def load(path: archive.PathLike, *, theta: ThetaLike | None = None) -> Bounds:
    """Open saved bounds or a checkpoint. Needs no FEniCSx, PETSc or MPI, and runs no stored code.

    Args:
        path: The file.
        theta: The callable θ, if the bounds were made with one. It is checked against stored
            values.
    """
    with archive.reading(path, FORMAT) as file:
        return unpack_bounds(file, theta)


def unpack_bounds(file: archive.Archive, theta: ThetaLike | None) -> Bounds:
    """The bounds in an open file."""
    record = Record.unpack(file)
    return Bounds(record, restored_theta(record.expressions, theta, *record.known_theta(), "theta"))


def check_bounds(bounds: Any) -> Bounds:
    """Return `bounds` if it is a `Bounds`."""
    if not isinstance(bounds, Bounds):
        raise InputError(f"expected Bounds, such as certify returns; got {type(bounds).__name__}")
    return bounds


def relative_gap(lower: Any, upper: Any) -> Array:
    """(upper − lower) / upper, and 1 where `upper` is not positive."""
    return 1.0 - np.divide(lower, upper, out=np.zeros(np.shape(upper)), where=upper > 0)
