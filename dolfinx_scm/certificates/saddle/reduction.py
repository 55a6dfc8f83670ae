"""A saddle point on its small space W, at many values of θ. Leading axes are a batch.

The bounds need a Hermitian operator. If A is one, that is −A, whose positive eigenvalues near zero
are the weak ones. Otherwise it is [[0, Aᴴ], [A, 0]] on two copies of W, with the eigenvalues ±σ.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from ...support.arrays import EPS, Array, adjoint, chunks, square
from .modes import PRIMAL, Images, Modes

_UNWEIGHTED = np.ones(2)


@dataclass(frozen=True)
class SmallOperator:
    """The Hermitian operator H on W at some θ: −A, or else [[0, Aᴴ], [A, 0]].

    The vectors of W are sorted: V, other multipliers, primal ones. In each pair below, the first
    is for the primal rows and the second for the multipliers' rows.

    Attributes:
        galerkin: WᴴHW.
        grams: The Gram matrices of HW.
        sizes: Bounds on the norms of the columns of HW, free of cancellation.
        fields: Where the primal vectors stand, and where the multipliers outside V.
        depth: How many vectors V has.
        surplus: How many of these belong to the eigenvalues −σ.
        unit: The rounding of a product, relative to the product of its factors' sizes.
    """

    galerkin: Array
    grams: tuple[Array, Array]
    sizes: tuple[Array, Array]
    fields: tuple[slice, slice]
    depth: int
    surplus: int
    unit: float


class Reduction:
    """A saddle point on its small space W, set up for many values of θ.

    Args:
        modes: The products that were kept of W.
        noise: For each coordinate, how far rounding can move a product with a unit vector.
        is_hermitian: Whether A is Hermitian at every θ.

    Attributes:
        width: The number of vectors in W.
        depth: The number of vectors in V.
        unit: The rounding of a product, relative to the product of its factors' sizes.
    """

    def __init__(self, modes: Modes, noise: Array, is_hermitian: bool) -> None:
        self.width = modes.width
        self.depth = modes.depth
        order = np.argsort(modes.kinds, kind="stable")
        self._num_multipliers = int((modes.kinds != PRIMAL).sum())
        self.unit = modes.unit + (4 * self.width + len(noise) ** 2) * EPS
        self._galerkin = modes.galerkin[:, order[:, None], order].reshape(len(noise), -1)
        groups = slice(0, self._num_multipliers), slice(self._num_multipliers, self.width)
        self._primal_gram, self._multiplier_gram, self._adjoint_gram = (
            _ImageGram(images, order, groups, len(noise)) for images in modes.images
        )
        self._is_hermitian = is_hermitian
        self._primal_sizes = np.maximum(self._primal_gram.sizes, self._adjoint_gram.sizes)
        self._multiplier_sizes = self._multiplier_gram.sizes
        self._norms = np.linalg.norm(np.hypot(self._primal_sizes, self._multiplier_sizes), axis=1)
        self._allowance = 3 * (self.width**0.5 * noise + modes.unit * self._norms)

    def allowance(self, theta: Array, slack: Array | float = 0.0) -> Array:
        """How far A can be from an operator for which the small arrays are exact."""
        return np.asarray(abs(theta) @ self._allowance + 2 * (slack * self._norms).sum(axis=-1))

    def at(self, theta: Array) -> SmallOperator:
        """The small matrices of the Hermitian operator H at these coordinates."""
        galerkin = (theta @ self._galerkin).reshape(*theta.shape[:-1], self.width, self.width)
        primal_gram = self._primal_gram(theta)
        multiplier_gram = self._multiplier_gram(theta)
        primal_sizes = abs(theta) @ self._primal_sizes
        multiplier_sizes = abs(theta) @ self._multiplier_sizes
        if self._is_hermitian:
            copies = 1
            galerkin = -galerkin
        else:  # The two copies of each vector stand side by side.
            copies = 2
            galerkin = _interleaved(adjoint(galerkin), galerkin, offset=1)
            primal_gram = _interleaved(primal_gram, self._adjoint_gram(theta), offset=0)
            multiplier_gram = _interleaved(multiplier_gram, multiplier_gram, offset=0)
            primal_sizes = primal_sizes.repeat(2, axis=-1)
            multiplier_sizes = multiplier_sizes.repeat(2, axis=-1)
        depth = copies * self.depth
        first_primal = copies * self._num_multipliers
        return SmallOperator(
            galerkin=galerkin,
            grams=(primal_gram, multiplier_gram),
            sizes=(primal_sizes, multiplier_sizes),
            fields=(slice(first_primal, None), slice(depth, first_primal)),
            depth=depth,
            surplus=depth - self.depth,
            unit=self.unit,
        )

    def upper(self, theta: Array, weights: Array = _UNWEIGHTED) -> Array:
        """A number above the least ‖Aw‖ for unit vectors of W, at `(n, D)` coordinates.

        The squares of the primal rows and of the multipliers' rows count with the two `weights`.
        """
        squares = np.full(len(theta), np.inf)
        if self.width:
            for part in chunks(len(theta), self.width**2, 2**16):
                squares[part] = np.linalg.eigvalsh(self._gram_above(theta[part], weights))[:, 0]
        return np.asarray(np.sqrt(abs(squares)) + weights.max() ** 0.5 * self.allowance(theta))

    def upper_over(self, vertices: Array, slack: Array, weights: Array = _UNWEIGHTED) -> Array:
        """A convex upper bound on β at `(n, v, D)` vertices, by one vector for each polytope."""
        upper = np.full(vertices.shape[:-1], np.inf)
        if self.width:
            for part in chunks(len(upper), upper.shape[1] * self.width**2):
                at_vertices = self._gram_above(vertices[part], weights)
                at_centres = self._gram_above(vertices[part].mean(axis=1), weights)
                best = np.linalg.eigh(at_centres)[1][:, None, :, :1]
                upper[part] = np.sqrt(abs(adjoint(best) @ at_vertices @ best))[..., 0, 0]
        return np.asarray(upper + weights.max() ** 0.5 * self.allowance(vertices, slack[:, None]))

    def shortfall(self, theta: Array) -> Array:
        """How much further below zero C can be on all multipliers than it is away from V."""
        r = self.depth
        if not r:
            return np.zeros(len(theta))
        block = (theta @ self._galerkin).reshape(-1, self.width, self.width)[:, :r, :r]
        # The multipliers' rows of AV are −CV, and their part outside V couples it to the rest.
        outside = np.linalg.eigvalsh(self._multiplier_gram(theta)[:, :r, :r] - square(block))[:, -1]
        rounding = 4 * self.unit * ((abs(theta) @ self._multiplier_sizes[:, :r]) ** 2).sum(axis=1)
        inside = np.linalg.eigvalsh(block)[:, -1]
        return np.asarray(np.maximum(inside, 0.0) + np.sqrt(abs(outside) + rounding))

    def _gram_above(self, theta: Array, weights: Array) -> Array:
        """A matrix above (AW)ᴴ(AW). Errors below a_i a_j in each entry are below N diag(a²)."""
        sizes = weights[0] * (abs(theta) @ self._primal_sizes) ** 2
        sizes += weights[1] * (abs(theta) @ self._multiplier_sizes) ** 2
        errors = self.width * (self.unit * sizes + 4 * EPS * sizes.max(axis=-1, keepdims=True))
        gram = weights[0] * self._primal_gram(theta) + weights[1] * self._multiplier_gram(theta)
        return np.asarray(gram + errors[..., None] * np.eye(self.width))


def _interleaved(first: Array, second: Array, offset: int) -> Array:
    """The block matrix with these two on its diagonal, or with an `offset` of 1 beside it."""
    size = 2 * first.shape[-1]
    matrix = np.zeros((*first.shape[:-2], size, size), np.result_type(first, second))
    matrix[..., ::2, offset::2] = first
    matrix[..., 1::2, 1 - offset :: 2] = second
    return matrix


class _ImageGram:
    """The Gram matrix of some images at any θ, put together from blocks that are not zero.

    Args:
        images: The images A_d w_j, and their products.
        order: The order in which the vectors of W are to stand.
        groups: Where the multipliers stand in that order, and where the primal vectors.
        size: The number D of coordinates.

    Attributes:
        sizes: `(D, N)`, the norm of each image.
    """

    def __init__(self, images: Images, order: Array, groups: tuple[slice, ...], size: int) -> None:
        self._width = len(order)
        self._type = images.gram.dtype
        numbers = np.full((size, len(order)), -1)
        numbers[tuple(images.places.T)] = np.arange(len(images.places))
        numbers = numbers[:, order]
        gram = np.pad(images.gram, (0, 1))  # Number −1 is a zero image.
        self.sizes = np.sqrt(abs(gram.diagonal()))[numbers]
        self._blocks = []
        for rows, columns in combinations_with_replacement(groups, 2):
            # The coordinates that act on each of the two groups.
            left = np.flatnonzero((numbers[:, rows] >= 0).any(axis=1))
            right = np.flatnonzero((numbers[:, columns] >= 0).any(axis=1))
            block = gram[numbers[left, rows][:, None, :, None], numbers[right, columns][:, None]]
            if block.size:
                flat = block.reshape(len(left) * len(right), -1)
                pairs = np.repeat(left, len(right)), np.tile(right, len(left))
                self._blocks.append((rows, columns, pairs, flat))

    def __call__(self, theta: Array) -> Array:
        gram = np.zeros((*theta.shape[:-1], self._width, self._width), self._type)
        for rows, columns, (left, right), flat in self._blocks:
            block = gram[..., rows, columns]
            block[:] = ((theta[..., left] * theta[..., right]) @ flat).reshape(block.shape)
            if rows != columns:
                gram[..., columns, rows] = adjoint(block)
        return gram
