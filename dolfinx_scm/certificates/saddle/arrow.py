"""Both bounds on β from floors away from V, as eigenvalues of a small arrow matrix.

This folder's `__init__` derives them. The columns of Θ extend those of V into W, and their
residuals count only squared, over the floor of their field. The operator is the Hermitian one of
`SmallOperator`.

Leading axes are a batch. The last axis of `floors` is for the primal unknowns and the multipliers.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ...support.arrays import EPS, Array, adjoint, square
from .reduction import SmallOperator

#: The two sides on which β is bounded. Each is the sign that the floors have in its arrow matrix.
LOWER = 1
UPPER = -1
#: The position of the multipliers among the two fields. The primal unknowns come first.
_MULTIPLIERS = 1


def extensions(at: SmallOperator, floors: Array, shift: Array | None = None) -> Array:
    """The Θ with VᴴΘ = I whose weighted residuals are least, for an eigenvalue near `shift`."""
    depth = at.depth
    size = at.galerkin.shape[-1]
    weights = 1 / floors[..., None, None]
    outside_v = at.grams[1] - square(at.galerkin[..., :depth, :])
    gram = weights[..., 0, :, :] * at.grams[0] + weights[..., 1, :, :] * outside_v
    # A little weight on the length keeps the matrix definite.
    gram += floors.min(axis=-1)[..., None, None] / 16 * np.eye(size)
    if shift is not None:  # The residuals are those of H − s.
        s = shift[..., None, None]
        for field, rows in enumerate(at.fields):
            weight = weights[..., field, :, :]
            half = weight * s * (s / 2 * np.eye(size)[rows] - at.galerkin[..., rows, :])
            gram[..., rows, :] += half
            gram[..., rows] += adjoint(half)
    columns = np.zeros((*gram.shape[:-1], depth), gram.dtype)
    columns[..., :depth, :] = np.eye(depth)
    with suppress(np.linalg.LinAlgError):  # Any extension gives valid bounds.
        columns[..., depth:, :] = -np.linalg.solve(
            gram[..., depth:, depth:], gram[..., depth:, :depth]
        )
    return columns


class _FieldProducts(NamedTuple):
    """One field's part θ of the extensions, and its part E of their residuals.

    Attributes:
        residuals: EᴴE.
        masses: θᴴθ.
        mixed: θᴴE + Eᴴθ.
        size: A bound on ‖E‖ that is free of cancellation.
        length: A bound on ‖θ‖.
    """

    residuals: Array
    masses: Array
    mixed: Array
    size: Array
    length: Array


class Arrow:
    """The small matrices that both bounds are made of.

    An arrow matrix is zero but for its diagonal blocks and its first row and column of blocks. The
    first block is its head, and the others in that column are its arms: one for each field.

    Args:
        at: The operator H on W.
        extended: The columns Θ, as `extensions` gives them.
    """

    def __init__(self, at: SmallOperator, extended: Array) -> None:
        self._unit = at.unit
        self._surplus = at.surplus
        self._num_weak = at.depth - at.surplus
        images = at.galerkin @ extended
        moduli = abs(extended)
        self._schur = adjoint(extended) @ images
        self._fields = []
        for field, rows in enumerate(at.fields):
            in_field = extended[..., rows, :]
            residuals = adjoint(extended) @ at.grams[field] @ extended
            if field == _MULTIPLIERS:  # The rows of V are no part of a residual.
                residuals -= square(images[..., : at.depth, :])
            mixed = adjoint(in_field) @ images[..., rows, :]
            products = _FieldProducts(
                residuals=residuals,
                masses=square(in_field),
                mixed=mixed + adjoint(mixed),
                size=_frobenius_norm(at.sizes[field][..., None, :] @ moduli),
                length=_frobenius_norm(in_field),
            )
            self._fields.append(products)

    def bound(self, side: int, floors: Array, turn: Array | None = None) -> Array:
        """The `LOWER` or the `UPPER` bound on β.

        With the `turn` of a nearby θ, the lower bound is concave in θ and the upper one convex.
        """
        head, arms, error = self._head_and_arms(side * floors)
        if turn is not None:
            head = adjoint(turn) @ head @ turn
            arms = [adjoint(turn) @ arm @ turn for arm in arms]
        size = head.shape[-1]
        position = size - self._num_weak if side == LOWER else 2 * size + self._surplus
        value, rounding = _eigenvalue(head, arms, side * floors, position)
        return np.asarray(value - side * (error + rounding))

    def turn(self, side: int, floors: Array) -> Array:
        """The combinations of the extensions that attain the bound on one side, as columns."""
        head, arms, _ = self._head_and_arms(side * floors)
        s = np.maximum(self.bound(side, floors), 0.0)
        if side == LOWER:
            s = np.minimum(s, 0.99 * floors.min(axis=-1))
        gaps = side * floors[..., None, None] - s[..., None, None, None]
        loss = sum(arm / gaps[..., field, :, :] for field, arm in enumerate(arms))
        vectors = np.linalg.eigh(head - loss)[1]
        if side == LOWER:
            return vectors[..., self._surplus :]
        return vectors[..., : self._surplus + 1]

    def schur_bound(self, floors: Array) -> Array:
        """A lower bound on the singular values of C + BK⁻¹Bᴴ, on all multipliers.

        That is β in the limit in which the primal unknowns weigh nothing in the norm.
        """
        head, arms, error = self._head_and_arms(floors)
        folded = arms[0] / floors[..., 0, None, None]
        value, rounding = _eigenvalue(head - folded, arms[1:], floors[..., 1:], self._surplus)
        return np.asarray(value - error - rounding - 8 * EPS * _frobenius_norm(folded))

    def weakest(self, floors: Array) -> tuple[float, Array]:
        """At one θ, the most that residuals cost relative to an eigenvalue, and for which Θc."""
        values, turn = np.linalg.eigh(self._schur)
        turn = turn / np.maximum(abs(values), 1e-6 * floors.min()) ** 0.5
        loss = sum(
            products.residuals / floor for products, floor in zip(self._fields, floors, strict=True)
        )
        shares, directions = np.linalg.eigh(adjoint(turn) @ loss @ turn)
        return float(shares[-1]), turn @ directions[:, -1]

    def _head_and_arms(self, diagonal: Array) -> tuple[Array, list[Array], Array]:
        """The head of the arrow, the squares of its arms, and the head's rounding."""
        head = self._schur
        arms = []
        error = np.zeros(())
        identity = np.eye(head.shape[-1])
        for field, products in enumerate(self._fields):
            eta = diagonal[..., field, None, None]
            size = products.size + abs(diagonal[..., field]) * products.length
            head = head + eta * products.masses - products.mixed
            rounding = 16 * self._unit * size[..., None, None] ** 2 * identity
            arms.append(
                products.residuals - eta * products.mixed + eta**2 * products.masses + rounding
            )
            length = products.length + 1 if field == _MULTIPLIERS else products.length
            error = error + 16 * self._unit * size * length
        return head, arms, error


def _eigenvalue(
    head: Array, arms: list[Array], diagonal: Array, position: int
) -> tuple[Array, Array]:
    """One eigenvalue of the arrow matrix, counted from the least; and its rounding."""
    batch = head.shape[:-2]
    size = head.shape[-1]
    count = 1 + len(arms)
    matrix = np.zeros((*batch, count, size, count, size), head.dtype)
    matrix[..., 0, :, 0, :] = head
    for k, arm in enumerate(arms):
        matrix[..., k + 1, :, 0, :] = _root(arm)
        matrix[..., k + 1, :, k + 1, :] = diagonal[..., k, None, None] * np.eye(size)
    values = np.linalg.eigvalsh(matrix.reshape(*batch, count * size, count * size))
    return values[..., position], 4 * count * size * EPS * abs(values).max(axis=-1)


def _frobenius_norm(matrices: Array) -> Array:
    return np.asarray(np.sqrt((abs(matrices) ** 2).sum(axis=(-2, -1))))


def _root(matrices: Array) -> Array:
    """A matrix F whose FᴴF is at least the given Hermitian matrix, but for rounding."""
    try:
        return adjoint(np.linalg.cholesky(matrices))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return np.asarray(np.sqrt(abs(values))[..., None] * adjoint(vectors))
