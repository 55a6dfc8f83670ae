"""Finished bounds, their history, and saving and loading them."""

import io
import operator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, overload

import numpy as np

from ..certificates.ledger import Kind
from ..certificates.patches.bound import control_positions
from ..parameters.box import ParameterBox
from ..parameters.points import Points, Values
from ..parameters.theta import ThetaLike
from ..support import archive
from ..support.arrays import Array, frozen
from ..support.errors import InputError
from .old_pickles import released_result
from .result import Result, relative_gap
from .run_record import FORMAT, Record


class Bounds:
    """Lower and upper bounds on a stability constant, valid at every μ.

    Every method returns one, and so does `load`. The constant is β(μ), or max(α(μ), 0) after
    `coercive_scm`. Nothing here is collective. For a form that was interpolated, the bounds are 0
    and infinity outside its box.

    `lower`, `upper` and `gap` give a float for one point and an array for `(n, P)` points. With
    one parameter, a scalar is one point and a flat array is n points.

    Example:
        >>> bounds.converged, bounds.coverage, bounds.tol, bounds.proof
        (True, 1.0, 0.5, 'inertia')
    """

    __module__ = "dolfinx_scm"

    def __init__(self, result: Result) -> None:
        self._result = result

    @overload
    def lower(self, mu: float) -> float: ...
    @overload
    def lower(self, mu: Points) -> float | Values: ...
    def lower(self, mu: Points) -> Any:
        """The lower bound, which is never negative and never above `upper`.

        Args:
            mu: One point, or an `(n, P)` array or a table of n points.

        Returns:
            A float for one point, and an array for several.

        Raises:
            InputError: If `mu` has the wrong shape, or θ is not finite there.

        Example:
            >>> 0.25 <= bounds.lower(0.5) <= 0.5
            True
        """
        return self._result.lower_at(self._result.points(mu))

    @overload
    def upper(self, mu: float) -> float: ...
    @overload
    def upper(self, mu: Points) -> float | Values: ...
    def upper(self, mu: Points) -> Any:
        """The upper bound.

        Args:
            mu: One point, or an `(n, P)` array or a table of n points.

        Returns:
            A float for one point, and an array for several.

        Raises:
            InputError: If `mu` has the wrong shape, or θ is not finite there.

        Example:
            >>> bounds.upper([0.5, 1.0, 2.0]).shape
            (3,)
        """
        return self._result.upper_at(self._result.points(mu))

    @overload
    def gap(self, mu: float) -> float: ...
    @overload
    def gap(self, mu: Points) -> float | Values: ...
    def gap(self, mu: Points) -> Any:
        """(upper − lower) / upper, and 1 where the lower bound is 0.

        Args:
            mu: One point, or an `(n, P)` array or a table of n points.

        Returns:
            A float for one point, and an array for several.

        Raises:
            InputError: If `mu` has the wrong shape, or θ is not finite there.

        Example:
            >>> bounds.gap(1.7) <= bounds.tol
            True
        """
        gap = relative_gap(*self._result.both_at(self._result.points(mu)))
        return gap if gap.ndim else float(gap)

    def evaluate(self, mu: Points) -> float | Values:
        """The same as `lower`, under the name that RBniCSx calls.

        Args:
            mu: One point, or an `(n, P)` array or a table of n points.

        Returns:
            A float for one point, and an array for several.

        Raises:
            InputError: If `mu` has the wrong shape, or θ is not finite there.

        Example:
            >>> bounds.evaluate(0.5) == bounds.lower(0.5)
            True
        """
        return self.lower(mu)

    def save(self, path: archive.PathLike) -> None:
        """Write a file for `load`, atomically. One rank is enough, and several do no harm.

        Args:
            path: The file, which is replaced if it exists.

        Raises:
            OSError: If the file cannot be written.

        Example:
            >>> bounds.save("beta.npz")
        """
        archive.write(path, FORMAT, self._record.pack())

    @property
    def converged(self) -> bool:
        """Whether the gap meets `tol` at all training points, on the box, or on its `coverage=`."""
        return self._record.converged

    @property
    def coverage(self) -> float:
        """The share of the training points, or of the box's volume, where the gap meets `tol`."""
        return self._record.coverage

    @property
    def confidence(self) -> float | None:
        """After `coverage=`, the confidence with which sampling shows `coverage`.

        It is `None` where that share is counted or proved. The bounds themselves are never
        statistical.
        """
        return self._record.confidence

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
        return self._record.certificates.count + self._record.discarded

    @property
    def box(self) -> ParameterBox | None:
        """The box that was certified or sampled; `None` after a run on training points."""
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
        """The state after each round of the greedy, as a `Round`."""
        rounds = (self._record.rounds + np.array([self._record.discarded, 0, 0])).tolist()
        return tuple(Round(int(n), gap, share, self, i) for i, (n, gap, share) in enumerate(rounds))

    def __repr__(self) -> str:
        how = f" (statistical, confidence={self.confidence})" if self.confidence else ""
        return (
            f"<Bounds from {self._record.method.name}: tol={self.tol}, converged={self.converged}, "
            f"coverage={self.coverage:.12g}{how}, proof={self.proof!r}, "
            f"num_eigensolves={self.num_eigensolves}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        file = archive.to_bytes(FORMAT, self._record.pack())
        return {"file": file, "theta": self._result.theta.function}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "file" not in state:
            Bounds.__init__(self, released_result(state))
            return
        with archive.reading(io.BytesIO(state["file"]), FORMAT) as file:
            Bounds.__init__(self, Result.unpack(file, state["theta"]))

    @property
    def _record(self) -> Record:
        return self._result.record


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
        count = self.num_eigensolves - record.discarded
        if self._number == len(record.rounds) - 1 and count == record.certificates.count:
            return self._final
        earlier = replace(
            record,
            certificates=record.certificates.prefix(count),
            converged=False,
            coverage=self.coverage,
            open_cells=record.ranges[None] if record.whole_box else record.open_cells,
            rounds=record.rounds[: self._number + 1],
        )
        return Bounds(Result(earlier, self._final._result.theta))

    @property
    def control_points(self) -> Array:
        """The `(K, P)` control points so far."""
        entries = self.bounds._record.ledger.entries
        return self._stack([entries[position].mu for position in self._controls()])

    @property
    def samples(self) -> Array:
        """The `(J, P)` points so far, control points aside, whose eigenproblem is a constraint."""
        controls = set(self._controls())
        return self._stack(
            [
                entry.mu
                for position, entry in enumerate(self.bounds._record.ledger.entries)
                if entry.kind >= Kind.COERCIVE and position not in controls and not entry.is_made_up
            ]
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return operator.methodcaller("__getitem__", self._number), (_History(self._final),)

    def _controls(self) -> list[int]:
        certificates = self.bounds._record.certificates
        return control_positions(certificates, certificates.ledger.with_deflated())

    def _stack(self, points: list[Array]) -> Array:
        return np.array(points).reshape(len(points), len(self._final._record.ranges))


@dataclass(frozen=True)
class _History:
    """Pickles as `bounds.history`, and so stores no internal name."""

    bounds: Bounds

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (self.bounds, "history")


def load(path: archive.PathLike, *, theta: ThetaLike | None = None) -> Bounds:
    """Open saved bounds or a checkpoint. Needs no FEniCSx, PETSc or MPI, and runs no stored code.

    Args:
        path: The file.
        theta: The callable θ, if the bounds were made with one. It is checked against stored
            values.

    Returns:
        The `Bounds`.

    Raises:
        FileFormatError: If the file is damaged, of another kind, or from a newer release.
        InputError: If a callable θ is missing, or is not the one that was used.

    Example:
        >>> bounds.save("beta.npz")
        >>> scm.load("beta.npz").lower(0.5) == bounds.lower(0.5)
        True
    """
    with archive.reading(path, FORMAT) as file:
        return Bounds(Result.unpack(file, theta))


def result_of(bounds: Any) -> Result:
    """What is behind a user's `Bounds`."""
    if not isinstance(bounds, Bounds):
        raise InputError(f"expected Bounds, such as certify returns; got {type(bounds).__name__}")
    return bounds._result
