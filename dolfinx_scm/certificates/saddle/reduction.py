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
    """That operator H at some θ, on vectors that are sorted: V, other multipliers, primal ones.

    Pairs are for the primal rows and for the multipliers' rows.

    Attributes:
        galerkin: WᴴHW.
        grams: The Gram matrices of HW.
        sizes: Bounds on the norms of its columns, free of cancellation.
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
    """Modes, set up for many values of θ.

    Args:
        modes: The modes.
        noise: For each coordinate, how far rounding can move a product with a unit vector.
        is_hermitian: Whether A is, at every θ.
    """

    def __init__(self, modes: Modes, noise: Array, is_hermitian: bool) -> None:
        self.width = modes.width
        self.depth = modes.depth
        order = np.argsort(modes.kinds, kind="stable")
        first = int((modes.kinds != PRIMAL).sum())
        self._first = first
        self.unit = modes.unit + (4 * self.width + len(noise) ** 2) * EPS
        self._galerkin = modes.galerkin[:, order[:, None], order].reshape(len(noise), -1)
        groups = slice(0, first), slice(first, self.width)
        self._grams = [_Gram(images, order, groups, len(noise)) for images in modes.images]
        self._is_hermitian = is_hermitian
        primal, multipliers, back = (gram.sizes for gram in self._grams)
        self._sizes = np.maximum(primal, back), multipliers
        self._norms = np.linalg.norm(np.hypot(*self._sizes), axis=1)
        self._allowance = 3 * (self.width**0.5 * noise + modes.unit * self._norms)

    def allowance(self, theta: Array, slack: Array | float = 0.0) -> Array:
        """How far A can be from an operator for which the small arrays are exact."""
        return np.asarray(abs(theta) @ self._allowance + 2 * (slack * self._norms).sum(axis=-1))

    def at(self, theta: Array) -> SmallOperator:
        """The small matrices."""
        galerkin = (theta @ self._galerkin).reshape(*theta.shape[:-1], self.width, self.width)
        grams = self._grams[0](theta), self._grams[1](theta)
        sizes = (abs(theta) @ self._sizes[0], abs(theta) @ self._sizes[1])
        copies = 1
        if self._is_hermitian:
            galerkin = -galerkin
        else:  # The two copies of each vector stand side by side.
            galerkin = _interleaved(adjoint(galerkin), galerkin, 1)
            copies = 2
            grams = (
                _interleaved(grams[0], self._grams[2](theta), 0),
                _interleaved(grams[1], grams[1], 0),
            )
            sizes = sizes[0].repeat(2, axis=-1), sizes[1].repeat(2, axis=-1)
        depth = copies * self.depth
        first = copies * self._first
        fields = slice(first, None), slice(depth, first)
        return SmallOperator(galerkin, grams, sizes, fields, depth, depth - self.depth, self.unit)

    def upper(self, theta: Array, weights: Array = _UNWEIGHTED) -> Array:
        """A number above the least ‖Aw‖ for unit vectors of W, at `(n, D)` coordinates.

        The squares of the primal rows and of the multipliers' rows count with the two `weights`.
        """
        squares = np.full(len(theta), np.inf)
        for part in chunks(len(theta) if self.width else 0, self.width**2, 2**16):
            squares[part] = np.linalg.eigvalsh(self._squares(theta[part], weights))[:, 0]
        return np.asarray(np.sqrt(abs(squares)) + weights.max() ** 0.5 * self.allowance(theta))

    def upper_over(self, vertices: Array, slack: Array, weights: Array = _UNWEIGHTED) -> Array:
        """A convex `upper` at `(n, v, D)` vertices, with one vector for each polytope."""
        upper = np.full(vertices.shape[:-1], np.inf)
        for part in chunks(len(upper) if self.width else 0, upper.shape[1] * self.width**2):
            squares = self._squares(vertices[part], weights)
            at_centres = self._squares(vertices[part].mean(axis=1), weights)
            best = np.linalg.eigh(at_centres)[1][:, None, :, :1]
            upper[part] = np.sqrt(abs(adjoint(best) @ squares @ best))[..., 0, 0]
        return np.asarray(upper + weights.max() ** 0.5 * self.allowance(vertices, slack[:, None]))

    def shortfall(self, theta: Array) -> Array:
        """How much further below zero C can be on all multipliers than it is away from V."""
        r = self.depth
        if not r:
            return np.zeros(len(theta))
        block = (theta @ self._galerkin).reshape(-1, self.width, self.width)[:, :r, :r]
        # The multipliers' rows of AV are −CV, and their part outside V couples it to the rest.
        outside = np.linalg.eigvalsh(self._grams[1](theta)[:, :r, :r] - square(block))[:, -1]
        rounding = 4 * self.unit * ((abs(theta) @ self._sizes[1][:, :r]) ** 2).sum(axis=1)
        inside = np.linalg.eigvalsh(block)[:, -1]
        return np.asarray(np.maximum(inside, 0.0) + np.sqrt(abs(outside) + rounding))

    def _squares(self, theta: Array, weights: Array) -> Array:
        """A matrix above (AW)ᴴ(AW). Errors below a_i a_j in each entry are below N diag(a²)."""
        sizes = weights[0] * (abs(theta) @ self._sizes[0]) ** 2
        sizes += weights[1] * (abs(theta) @ self._sizes[1]) ** 2
        errors = self.width * (self.unit * sizes + 4 * EPS * sizes.max(axis=-1, keepdims=True))
        primal, multipliers = (gram(theta) for gram in self._grams[:2])
        gram = weights[0] * primal + weights[1] * multipliers
        return np.asarray(gram + errors[..., None] * np.eye(self.width))


def _interleaved(first: Array, second: Array, offset: int) -> Array:
    """The block matrix with these two on its diagonal, or with an `offset` of 1 beside it."""
    matrix = np.zeros(
        (*first.shape[:-2], *(2 * first.shape[-1],) * 2), np.result_type(first, second)
    )
    matrix[..., ::2, offset::2] = first
    matrix[..., 1::2, 1 - offset :: 2] = second
    return matrix


class _Gram:
    """The Gram matrix of some images at any θ, put together from blocks that are not zero."""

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
            left, right = (
                np.flatnonzero((numbers[:, x] >= 0).any(axis=1)) for x in (rows, columns)
            )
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
