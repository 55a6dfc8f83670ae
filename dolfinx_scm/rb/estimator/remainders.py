"""What interpolation leaves out of a model's forms, and what that can add to its errors.

A form that is not affine is a sum of affine terms and a *remainder*, whose norm is at most δ(μ).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...online.remainder import Remainder
from ...support.archive import Archive
from ...support.arrays import Array, row_scales
from ...support.rounding import MESH_SUM_ROUNDING
from .reduced_solutions import PointRows


@dataclass(frozen=True)
class ReducedRemainder:
    """The remainder of a form that acts on the solution: the operator, or an output.

    Its effect on u is at most δ times a *measure* of u. That is a norm which, unlike that of X,
    also sees the Dirichlet values.

    Attributes:
        delta: The function δ(μ).
        gram: `(K + N, K + N)`, the measure's products of the K Dirichlet functions and the N basis
            functions.
    """

    delta: Remainder
    gram: Array

    def measure(self, boundary_theta: Array, solutions: Array) -> Array:
        """Numbers above the measure of some reduced solutions, Dirichlet values included."""
        coefficients = np.hstack([boundary_theta, solutions])
        scales = row_scales(coefficients)
        coefficients = coefficients / scales[:, None]
        squares = abs(((coefficients.conj() @ self.gram) * coefficients).sum(axis=1))
        rounding = MESH_SUM_ROUNDING * (abs(coefficients) @ abs(self.gram.diagonal()) ** 0.5) ** 2
        return np.asarray(scales * np.sqrt(squares + rounding))

    def truncated(self, count: int) -> "ReducedRemainder":
        """The remainder on the first `count` functions, of which the Dirichlet ones come first."""
        return replace(self, gram=self.gram[:count, :count])

    def pack(self, prefix: str) -> Archive:
        """The remainder's header fields and arrays in a file."""
        packed = self.delta.pack(prefix)
        return Archive(packed.header, {**packed.arrays, f"{prefix}reach": self.gram})

    @staticmethod
    def unpack(file: Archive, prefix: str, count: int) -> "ReducedRemainder | None":
        """Read and check what `pack` wrote for `count` functions, if the file has it."""
        delta = Remainder.unpack(file, prefix)
        if delta is None:
            return None
        return ReducedRemainder(delta, file.array(f"{prefix}reach", "fc", count, count))


@dataclass(frozen=True)
class RemainderSizes:
    """δ of the operator and of the load at n points. It is zero for an affine form.

    Attributes:
        of_operator: `(n,)`, the operator's δ.
        of_load: `(n,)`, the load's δ.
        is_finite: False where either δ is infinite, as outside the box. Both are held as zero
            there, and no bound may be given.
    """

    of_operator: Array
    of_load: Array
    is_finite: Array

    @staticmethod
    def at(operator: Remainder | None, load: Remainder | None, points: Array) -> "RemainderSizes":
        """Evaluate the two remainders at `(n, P)` points."""
        deltas = np.zeros((2, len(points)))
        if operator is not None:
            deltas[0] = operator(points)
        if load is not None:
            deltas[1] = load(points)
        is_finite = np.isfinite(deltas).all(axis=0)
        of_operator, of_load = np.where(is_finite, deltas, 0.0)
        return RemainderSizes(of_operator, of_load, is_finite)

    def __getitem__(self, rows: PointRows) -> "RemainderSizes":
        return RemainderSizes(self.of_operator[rows], self.of_load[rows], self.is_finite[rows])

    def in_residuals(
        self, operator: ReducedRemainder | None, boundary_theta: Array, solutions: Array
    ) -> Array:
        """How far the residuals of the whole forms can be from those of their affine terms."""
        if operator is None:
            return self.of_load
        return self.of_load + self.of_operator * operator.measure(boundary_theta, solutions)


class RemaindersAtPoints:
    """The remainders of a problem at n points. Only a bound needs them, so δ is evaluated late.

    Args:
        operator: The operator's remainder, if it has one.
        load: The remainder of the right-hand side, if it has one.
        points: The `(n, P)` points.
        boundary_theta: The weights of the Dirichlet functions there.
    """

    def __init__(
        self,
        operator: ReducedRemainder | None,
        load: Remainder | None,
        points: Array,
        boundary_theta: Array,
    ) -> None:
        self._operator = operator
        self._load = load
        self._points = points
        self._boundary_theta = boundary_theta

    @cached_property
    def sizes(self) -> RemainderSizes:
        """δ of the operator and of the load at the points."""
        operator_delta = None if self._operator is None else self._operator.delta
        return RemainderSizes.at(operator_delta, self._load, self._points)

    def in_residuals(self, rows: PointRows, solutions: Array) -> Array:
        """What the remainders can add to the residuals of solutions at some of the points."""
        return self.sizes[rows].in_residuals(self._operator, self._boundary_theta[rows], solutions)
