"""Matrices that are polynomials in the coordinates of θ, multiplied out once for many points."""

from dataclasses import dataclass

import numpy as np

from ...support.arrays import Array, adjoint


@dataclass(frozen=True)
class Polynomial:
    """A sum of T matrices, each weighted by a product of k real coordinates.

    Attributes:
        monomials: `(T, k)`, the coordinates in each product.
        matrices: `(T, m, n)`.
    """

    monomials: Array
    matrices: Array

    @staticmethod
    def linear(matrices: Array) -> "Polynomial":
        """The sum with one matrix for each coordinate."""
        return Polynomial(np.arange(len(matrices))[:, None], matrices)

    def weights(self, theta: Array) -> Array:
        """The `(n, T)` products at `(n, D)` coordinates."""
        return np.asarray(theta[:, self.monomials].prod(axis=-1))

    def square(self) -> "Polynomial":
        """The polynomial's adjoint times the polynomial."""
        return Polynomial(self.monomials, adjoint(self.matrices)) @ self

    def __matmul__(self, other: "Polynomial") -> "Polynomial":
        sums: dict[tuple[int, ...], Array] = {}
        for first, left in zip(self.monomials.tolist(), self.matrices, strict=True):
            for second, right in zip(other.monomials.tolist(), other.matrices, strict=True):
                monomial = tuple(sorted(first + second))
                sums[monomial] = sums.get(monomial, 0) + left @ right
        return Polynomial(np.array(list(sums)), np.array(list(sums.values())))


def combined(weights: Array, matrices: Array) -> Array:
    """The sums of T matrices with `(..., T)` weights."""
    flat = matrices.reshape(len(matrices), -1)
    if weights.dtype.kind == "f" and flat.dtype.kind == "c":  # Half the work of a complex product.
        sums = (weights @ np.ascontiguousarray(flat).view(float)).view(complex)
    else:
        sums = weights @ flat
    return sums.reshape(*weights.shape[:-1], *matrices.shape[1:])
