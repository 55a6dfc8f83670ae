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

LOWER = 1
UPPER = -1


def extensions(at: SmallOperator, floors: Array, shift: Array | None = None) -> Array:
    """The Θ with VᴴΘ = I whose weighted residuals are least, for an eigenvalue near `shift`."""
    r = at.depth
    size = at.galerkin.shape[-1]
    weights = 1 / floors[..., None, None]
    away = at.grams[1] - square(at.galerkin[..., :r, :])
    gram = weights[..., 0, :, :] * at.grams[0] + weights[..., 1, :, :] * away
    # A little weight on the length keeps the matrix definite.
    gram += floors.min(axis=-1)[..., None, None] / 16 * np.eye(size)
    for field, rows in enumerate(at.fields if shift is not None else ()):
        assert shift is not None
        weight = weights[..., field, :, :]
        s = shift[..., None, None]
        half = weight * s * (s / 2 * np.eye(size)[rows] - at.galerkin[..., rows, :])
        gram[..., rows, :] += half
        gram[..., rows] += adjoint(half)
    columns = np.zeros((*gram.shape[:-1], r), gram.dtype)
    columns[..., :r, :] = np.eye(r)
    with suppress(np.linalg.LinAlgError):  # Any extension gives valid bounds.
        columns[..., r:, :] = -np.linalg.solve(gram[..., r:, r:], gram[..., r:, :r])
    return columns


class _Field(NamedTuple):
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
    """The small matrices that both bounds are made of."""

    def __init__(self, at: SmallOperator, extended: Array) -> None:
        self._unit = at.unit
        self._surplus = at.surplus
        self._count = at.depth - at.surplus
        images = at.galerkin @ extended
        moduli = abs(extended)
        self._schur = adjoint(extended) @ images
        self._fields = []
        for field, rows in enumerate(at.fields):
            own = extended[..., rows, :]
            residuals = adjoint(extended) @ at.grams[field] @ extended
            if field:  # The rows of V are no part of a residual.
                residuals -= square(images[..., : at.depth, :])
            mixed = adjoint(own) @ images[..., rows, :]
            sizes = _norm(at.sizes[field][..., None, :] @ moduli), _norm(own)
            self._fields.append(_Field(residuals, square(own), mixed + adjoint(mixed), *sizes))

    def bound(self, side: int, floors: Array, turn: Array | None = None) -> Array:
        """The bound on one side. With the `turn` of a nearby θ, it is concave or convex in θ."""
        head, arms, error = self._parts(side * floors)
        if turn is not None:
            head, *arms = (adjoint(turn) @ x @ turn for x in (head, *arms))
        size = head.shape[-1]
        position = size - self._count if side == LOWER else 2 * size + self._surplus
        value, rounding = _eigenvalue(head, arms, side * floors, position)
        return np.asarray(value - side * (error + rounding))

    def turn(self, side: int, floors: Array) -> Array:
        """The combinations of the extensions that show the bound."""
        head, arms, _ = self._parts(side * floors)
        s = np.maximum(self.bound(side, floors), 0.0)
        if side == LOWER:
            s = np.minimum(s, 0.99 * floors.min(axis=-1))
        gaps = side * floors[..., None, None] - s[..., None, None, None]
        vectors = np.linalg.eigh(head - sum(x / gaps[..., f, :, :] for f, x in enumerate(arms)))[1]
        return vectors[..., self._surplus :] if side == LOWER else vectors[..., : self._surplus + 1]

    def schur_bound(self, floors: Array) -> Array:
        """A lower bound on the singular values of C + BK⁻¹Bᴴ, on all multipliers.

        That is β in the limit in which the primal unknowns weigh nothing in the norm.
        """
        head, arms, error = self._parts(floors)
        folded = arms[0] / floors[..., 0, None, None]
        value, rounding = _eigenvalue(head - folded, arms[1:], floors[..., 1:], self._surplus)
        return np.asarray(value - error - rounding - 8 * EPS * _norm(folded))

    def weakest(self, floors: Array) -> tuple[float, Array]:
        """At one θ, the most that residuals cost relative to an eigenvalue, and for which Θc."""
        values, turn = np.linalg.eigh(self._schur)
        turn = turn / np.maximum(abs(values), 1e-6 * floors.min()) ** 0.5
        loss = sum(x.residuals / floor for x, floor in zip(self._fields, floors, strict=True))
        shares, directions = np.linalg.eigh(adjoint(turn) @ loss @ turn)
        return float(shares[-1]), turn @ directions[:, -1]

    def _parts(self, diagonal: Array) -> tuple[Array, list[Array], Array]:
        """The head of the arrow, the squares of its arms, and the head's rounding."""
        head = self._schur
        arms = []
        error = np.zeros(())
        identity = np.eye(head.shape[-1])
        for field, own in enumerate(self._fields):
            eta = diagonal[..., field, None, None]
            size = own.size + abs(diagonal[..., field]) * own.length
            head = head + eta * own.masses - own.mixed
            rounding = 16 * self._unit * size[..., None, None] ** 2 * identity
            arms.append(own.residuals - eta * own.mixed + eta**2 * own.masses + rounding)
            error = error + 16 * self._unit * size * (own.length + field)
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


def _norm(matrices: Array) -> Array:
    return np.asarray(np.sqrt((abs(matrices) ** 2).sum(axis=(-2, -1))))


def _root(matrices: Array) -> Array:
    """A matrix F with FᴴF no smaller, but for rounding."""
    try:
        return adjoint(np.linalg.cholesky(matrices))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return np.asarray(np.sqrt(abs(values))[..., None] * adjoint(vectors))
