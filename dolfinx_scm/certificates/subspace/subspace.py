"""The subspace bound (docs/mathematics.md): W for the few weak modes, a floor η for the rest.

Methods take `(n, Q)` values of θ. Matrices are in a basis of W that begins with V.
"""

from collections.abc import Iterator

import numpy as np

from ...support.arrays import EPS, Array, adjoint, chunks, square
from .defect import Projected, defect, least_eigenvalue, trial
from .polynomial import combined
from .projection import MAX_WIDTH, Projection

#: Below this many times its rounding, a squared Ritz value is computed again without squaring.
_SQUARING_LIMIT = 1e6
#: With more terms, the products of all their pairs would cost more than they save.
_MOST_FOR_PRODUCTS = 24


class Subspace:
    """The operator on the subspace W, set up for many values of θ.

    The small arrays are exact for an operator within `allowance` of A. So that is taken off the
    floor, and off the result.

    Args:
        projection: What was kept of W and of its images.
        noise: For each term, how far rounding can move a product with a unit vector.

    Attributes:
        width: The number N of vectors in W.
        depth: The number r of vectors in V.
        basis: W, in the projection's K vectors.
        norms: At least the norm on W of each term, and on L of its adjoint.
        galerkin: `(Q, N, N)`, LᴴA_qW.
        outside: (I − P_L)A_qW and (I − P_W)A_qᴴL.
        sizes: The `(Q, N)` norms of the columns of A_qW, and those of A_qᴴL.
        unit: The rounding of a product, relative to the product of its factors' moduli.
    """

    def __init__(self, projection: Projection, noise: Array) -> None:
        self.width = projection.width
        self.depth = projection.depth
        turn = np.linalg.qr(projection.deflated, mode="complete")[0]
        self.basis = projection.basis @ turn
        left = projection.left @ turn
        self._images = projection.images @ turn
        adjoints = projection.adjoint_images @ turn
        self.galerkin = adjoint(left) @ self._images
        self.outside = [
            self._images - left @ self.galerkin,
            adjoints - self.basis @ adjoint(self.galerkin),
        ]
        self._has_products = len(noise) <= _MOST_FOR_PRODUCTS
        if self._has_products:
            self._outside_products = [_products(matrices) for matrices in self.outside]
            self._gram = self._outside_products[0] + _products(self.galerkin)
        self.sizes = [np.linalg.norm(matrices, axis=1) for matrices in (self._images, adjoints)]
        self.norms = np.linalg.norm(np.maximum(*self.sizes), axis=1)
        self._allowance = 3 * (MAX_WIDTH**0.5 * noise + projection.rounding * self.norms)
        self.unit = (len(self.basis) + 4 * self.width + len(noise) ** 2) * EPS

    def allowance(self, theta: Array) -> Array:
        """How far rounding at the size of the mesh can move a bound."""
        return np.asarray(abs(theta) @ self._allowance)

    def parts(self, count: int) -> Iterator[slice]:
        """Cut `count` points into slices whose work arrays stay in cache."""
        return chunks(count, self.width**2, 2**15 if self._has_products else 16 * self.width**2)

    def gram(self, theta: Array) -> Array:
        """The Gram matrix (AW)ᴴ(AW) at each θ."""
        if not self._has_products:
            return square(combined(theta, self._images))
        return combined(_pairs(theta), self._gram)

    def project(self, theta: Array, squared: bool = False) -> Projected:
        """The small matrices: as factors, or `squared`, which is faster and loses digits."""
        if squared and self._has_products:
            pairs = _pairs(theta)
            forward = combined(pairs, self._outside_products[0])
            back = combined(pairs.conj(), self._outside_products[1])
        else:
            forward = combined(theta, self.outside[0])
            back = combined(theta.conj(), self.outside[1])
            if squared:
                forward = square(forward)
                back = square(back)
        return Projected(
            galerkin=combined(theta, self.galerkin),
            forward=forward,
            back=back,
            sizes=abs(theta) @ self.sizes[0],
            adjoint_sizes=abs(theta) @ self.sizes[1],
            unit=self.unit,
            squared=squared,
        )

    def ritz(self, theta: Array, gram: Array, depth: int = 0) -> tuple[Array, Array]:
        """Numbers below and above min ‖Aw‖ over the unit vectors of W, away from `depth` of V."""
        squares = np.linalg.eigvalsh(gram[:, depth:, depth:])[:, 0]
        errors = self.unit * ((abs(theta) @ self.sizes[0]) ** 2).sum(axis=1)
        low = np.sqrt(np.maximum(squares - errors, 0.0))
        high = np.sqrt(np.maximum(squares + errors, 0.0))
        for row in np.flatnonzero(squares < _SQUARING_LIMIT * errors):
            value = self.singular_values(theta[row], depth)[-1]
            error = np.sqrt(self.unit * errors[row])
            low[row] = value - error
            high[row] = value + error
        allowance = self.allowance(theta)
        return low - allowance, high + allowance

    def lower(self, theta: Array, gram: Array, floor: Array, wanted: Array, room: float) -> Array:
        """A lower bound on β of at most `wanted`, which stays below `floor` by the share `room`."""
        allowance = self.allowance(theta)
        floor = floor - allowance
        targets = np.minimum(wanted, (1 - room) * floor)
        rows = np.flatnonzero(targets > allowance)
        lower = np.zeros(len(theta))
        for squared in (True, False):
            if not len(rows):
                break
            s = targets[rows]
            at = self.project(theta[rows], squared)
            psi = trial(gram[rows], self.depth, s, modal=not squared)
            matrix, rounding = defect(at, psi, None, s**2, s, floor[rows])
            least = least_eigenvalue(matrix, graded=not squared)
            lower[rows] = np.sqrt(np.maximum(s**2 + np.minimum(least, 0.0), 0.0))
            # Factors serve where the rounding of the squares may be what has cost so much.
            rows = rows[np.minimum(rounding, -least) > room * s**2 / 4]
        return np.maximum(lower * (1 - 4 * EPS) - allowance, 0.0)

    def change(self, step: Array, psi: Array) -> Array:
        """A matrix above (AΨ)ᴴ(AΨ) for the θ `step`."""
        sizes = (abs(step) @ self.sizes[0])[..., None, :] @ abs(psi)
        count = psi.shape[-1]
        errors = 3 * self.unit * count * sizes**2 * np.eye(count)
        return np.asarray(adjoint(psi) @ (self.gram(step) @ psi) + errors)

    def image_norms(self, theta: Array, vectors: Array) -> Array:
        """Numbers above ‖Aw‖, for `(n, v, Q)` values of θ and `(n, N)` unit vectors."""
        images = (self._images @ vectors.T).transpose(2, 0, 1)
        return np.asarray(
            np.linalg.norm(theta @ images, axis=-1) + self.unit * abs(theta) @ self.norms
        )

    def singular_values(self, theta: Array, depth: int = 0) -> Array:
        """The singular values of A at one θ, on W away from `depth` of V, largest first."""
        return np.linalg.svd(combined(theta, self._images)[:, depth:], compute_uv=False)

    def least_quotient(self, theta: Array, control: Array | None, depth: int) -> float:
        """The least Re(Aw, w), or Re(Aw, Āw)/‖Āw‖² for a `control`, on W away from `depth` of V."""
        if depth == self.width:
            return np.inf
        images = combined(theta, self._images)[:, depth:]
        if control is None:
            quotients = adjoint(self.basis[:, depth:]) @ images
        else:
            left, sizes, right = np.linalg.svd(combined(control, self._images)[:, depth:], False)
            quotients = adjoint(left) @ images @ adjoint(right) / np.maximum(sizes, EPS * sizes[0])
        return float(np.linalg.eigvalsh(quotients + adjoint(quotients))[0] / 2)


def _pairs(theta: Array) -> Array:
    """The Q² products of each conjugated θ_p with each θ_q, which weight `_products`."""
    return (theta.conj()[..., :, None] * theta[..., None, :]).reshape(*theta.shape[:-1], -1)


def _products(factors: Array) -> Array:
    """`(Q², N, N)`, each factor's adjoint times each."""
    count, rows, width = factors.shape
    whole = square(factors.transpose(1, 0, 2).reshape(rows, count * width))
    return whole.reshape(count, width, count, width).transpose(0, 2, 1, 3).reshape(-1, width, width)
