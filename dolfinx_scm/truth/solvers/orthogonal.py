"""X-orthonormal vectors, one a row: a growing basis, and the complement of a few."""

from dataclasses import dataclass

import numpy as np

from ...support.arrays import EPS, Array, Stack
from ..algebra.sparse import SCALAR, total
from .inner_product import InnerProduct, stripped

#: A Gram matrix resolves only the directions whose squares are within this share of the largest.
_RESOLVED = 1e-7
_MAX_PASSES = 16


class OrthonormalBasis:
    """A growing basis, which may `start` with orthonormal rows. Extending it is collective."""

    def __init__(self, product: InnerProduct, start: Array | None = None) -> None:
        self._product = product
        self._stack = Stack((product.matrix.local_size,), SCALAR)
        if start is not None:
            self._stack.extend(start)

    @property
    def vectors(self) -> Array:
        """This rank's part of the vectors."""
        return self._stack.rows

    @property
    def size(self) -> int:
        """How many vectors the basis has."""
        return len(self.vectors)

    def extend(self, x: Array, negligible: float = EPS) -> Array:
        """Take in `x`, and return its coefficients in the basis.

        The basis grows unless the part of `x` outside it is `negligible` relative to `x`.
        """
        product = self._product
        coefficients = np.zeros(self.size, SCALAR)
        original = length = product.norm(x)
        # Gram–Schmidt is repeated until a pass no longer cancels much.
        while length > negligible * original:
            step = self._products(self._duals(x), self.vectors)
            coefficients += step
            x = product.project(x - step @ self.vectors)
            before = length
            length = product.norm(x)
            if length > 0.7 * before:
                self._stack.extend(x[None] / length)
                return np.append(coefficients, length)
        return coefficients

    def extend_all(self, rows: Array, negligible: float = 4 * EPS) -> Array:
        """`extend` for a block, by matrix products. Returns one row of coefficients for each."""
        rest = self._product.project(rows)
        duals = self._duals(rest)
        sizes = np.sqrt(abs(total(self._product.comm, np.einsum("ij,ij->i", duals, rest))))
        inverse_sizes = 1 / np.where(sizes > 0, sizes, 1.0)[:, None]
        rest = (inverse_sizes * rest).astype(SCALAR, copy=False)
        duals *= inverse_sizes
        num_removed = 0  # The rest has no part along so many of the basis's first vectors.
        largest_size = self.size + len(rows)
        coefficients = np.zeros((len(rows), largest_size), SCALAR)
        for _ in range(_MAX_PASSES if len(rows) else 0):
            step = self._products(duals, self.vectors[num_removed:])
            coefficients[:, num_removed : self.size] += step
            room = largest_size - self.size
            if not room:
                break
            rest -= step @ self.vectors[num_removed:]
            duals = self._duals(rest)
            fresh = self._normalised(rest, duals, negligible**2)[-room:]
            if not len(fresh):
                break
            fresh -= self._products(self._duals(fresh), self.vectors) @ self.vectors
            fresh = self._product.project(fresh)
            kept = self._normalised(fresh, self._duals(fresh), 0.25)
            # What cancels again was rounding along the basis, which the next pass must remove.
            num_removed = self.size if len(kept) == len(fresh) else 0
            self._stack.extend(kept)
        return sizes[:, None] * coefficients[:, : self.size]

    def _duals(self, x: Array) -> Array:
        """xᴴX, for a vector or for each row."""
        product = self._product @ x
        return np.conjugate(product, out=product)

    def _products(self, duals: Array, vectors: Array) -> Array:
        """The inner products of each of the `vectors` with the vectors that have these `_duals`."""
        return total(self._product.comm, (duals @ vectors.T).conj())

    def _normalised(self, rows: Array, duals: Array, least: float) -> Array:
        """Orthonormal rows for the leading directions whose squared size exceeds `least`."""
        squares, directions = self._product.comm.bcast(
            tuple(np.linalg.eigh(self._products(duals, rows)))
        )
        is_strong = squares > max(least, _RESOLVED * squares[-1])
        return (directions[:, is_strong].conj() / np.sqrt(squares[is_strong])).T @ rows


@dataclass(frozen=True)
class Complement:
    """All that is X-orthogonal to `vectors`, which are orthonormal. `duals` are X times them."""

    product: InnerProduct
    vectors: Array
    duals: Array

    @staticmethod
    def whole(product: InnerProduct) -> "Complement":
        """The complement of nothing but the product's kernel."""
        nothing = np.empty((0, product.matrix.local_size), SCALAR)
        return Complement(product, nothing, nothing)

    def __len__(self) -> int:
        return len(self.vectors)

    def project(self, x: Array) -> Array:
        """The part of a vector, or of each row, that lies in the complement. Collective."""
        return stripped(self.product.comm, self.product.project(x), self.duals, self.vectors)

    @property
    def excluded(self) -> Array:
        """All that the complement is orthogonal to: the product's kernel, and then `vectors`."""
        return np.vstack([self.product.kernel, self.vectors])

    def without(self, rows: Array) -> "Complement":
        """The smaller complement that is orthogonal to these rows too. Collective."""
        basis = OrthonormalBasis(self.product, self.vectors)
        basis.extend_all(rows)
        duals = np.vstack([self.duals, self.product @ basis.vectors[len(self) :]])
        return Complement(self.product, basis.vectors, duals)
