"""What interpolation leaves out of a model's forms, and what that can add to its errors."""

from dataclasses import dataclass

import numpy as np

from ..online.remainder import Remainder
from ..support.archive import Archive
from ..support.arrays import EPS, Array, row_scales

#: Each product in a Gram matrix is a sum over the whole mesh.
_ROUNDING = 1e4 * EPS


@dataclass(frozen=True)
class Omission:
    """The remainder of a form that acts on the solution: the operator, or an output.

    Its effect on u is at most δ times a measure of u, which allows for the Dirichlet values.

    Attributes:
        gram: `(K + N, K + N)`, that measure's products of the g_k and the basis functions.
    """

    remainder: Remainder
    gram: Array

    def measure(self, boundary: Array, solutions: Array) -> Array:
        """Numbers above the measure of some solutions."""
        own = np.hstack([boundary, solutions])
        scales = row_scales(own)
        own = own / scales[:, None]
        squares = abs(((own.conj() @ self.gram) * own).sum(axis=1))
        rounding = _ROUNDING * (abs(own) @ abs(self.gram.diagonal()) ** 0.5) ** 2
        return np.asarray(scales * np.sqrt(squares + rounding))

    def pack(self, prefix: str) -> Archive:
        """The header and arrays of a file."""
        packed = self.remainder.pack(prefix)
        return Archive(packed.header, {**packed.arrays, f"{prefix}reach": self.gram})

    @staticmethod
    def unpack(file: Archive, prefix: str, size: int) -> "Omission | None":
        """Read and check what `pack` wrote, if the file has it."""
        remainder = Remainder.unpack(file, prefix)
        if remainder is None:
            return None
        return Omission(remainder, file.array(f"{prefix}reach", "fc", size, size))


@dataclass(frozen=True)
class Omitted:
    """At n points: δ of the operator and of the load, and the weights of the Dirichlet values.

    Where either δ is infinite, both are held as zero and the point is not `known`.
    """

    operator: Array
    load: Array
    boundary: Array
    known: Array

    @staticmethod
    def at(
        operator: Remainder | None, load: Remainder | None, points: Array, boundary: Array
    ) -> "Omitted":
        """From the remainders themselves."""
        deltas = np.array([delta(x, points) for x in (operator, load)])
        known = np.isfinite(deltas).all(axis=0)
        of_operator, of_load = np.where(known, deltas, 0.0)
        return Omitted(of_operator, of_load, boundary, known)

    def __getitem__(self, rows: slice | Array) -> "Omitted":
        return Omitted(*(x[rows] for x in vars(self).values()))

    def of_residuals(self, omission: Omission | None, solutions: Array) -> Array:
        """How far the residual of the true forms can be from that of their terms."""
        if omission is None:
            return self.load
        return self.load + self.operator * omission.measure(self.boundary, solutions)


def delta(remainder: Remainder | None, points: Array) -> Array:
    """Its values, which are zero for an affine form."""
    return np.zeros(len(points)) if remainder is None else remainder(points)
