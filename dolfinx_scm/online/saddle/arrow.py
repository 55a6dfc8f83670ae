"""Both bounds on β from floors away from V, as eigenvalues of a small arrow matrix.

docs/mathematics.md derives them. Ψ and Φ extend V to trial and to test functions, and their
residuals E and R count only squared, over the floor of their field. Leading axes are a batch, and
the last axis of `floors` holds the floor of the primal unknowns and that of the multipliers.
"""

from contextlib import suppress

import numpy as np

from ...support.arrays import EPS, Array, adjoint, square
from .reduction import Reduced, Reduction

LOWER, UPPER = 1, -1


def extensions(space: Reduction, at: Reduced, floors: Array) -> tuple[Array, Array]:
    """The Ψ and Φ in W, with VᴴΨ = VᴴΦ = I, whose weighted residuals are least."""
    r, weights = space.depth, 1 / floors[..., None, None]

    def least(grams: tuple[Array, Array], galerkin: Array) -> Array:
        away = grams[1] - square(galerkin[..., :r, :])
        gram = weights[..., 0, :, :] * grams[0] + weights[..., 1, :, :] * away
        gram = gram + floors.min(axis=-1)[..., None, None] / 16 * np.eye(space.width)
        columns = np.zeros((*gram.shape[:-1], r), gram.dtype)
        columns[..., :r, :] = np.eye(r)
        with suppress(np.linalg.LinAlgError):  # Any extension gives valid bounds.
            columns[..., r:, :] = -np.linalg.solve(gram[..., r:, r:], gram[..., r:, :r])
        return columns

    psi = least(at.forward, at.galerkin)
    return psi, psi if at.back is at.forward else least(at.back, adjoint(at.galerkin))


class Arrow:
    """The r × r matrices that both bounds are made of.

    Attributes:
        schur: ΦᴴAΨ, whose singular values are near the r smallest of A.
    """

    def __init__(
        self, space: Reduction, at: Reduced, floors: Array, psi: Array, phi: Array
    ) -> None:
        r, self._floors, self._unit = space.depth, floors, space.unit
        forward, back = at.galerkin @ psi, adjoint(at.galerkin) @ phi
        self.schur = adjoint(phi) @ forward
        self._fields = []
        for field, rows in enumerate(space.fields):
            right, left = psi[..., rows, :], phi[..., rows, :]
            residuals = [adjoint(x) @ y[field] @ x for x, y in ((psi, at.forward), (phi, at.back))]
            if field:  # The rows of V are no part of a residual.
                residuals[0] = residuals[0] - square(forward[..., :r, :])
                residuals[1] = residuals[1] - square(back[..., :r, :])
            mixed = adjoint(left) @ forward[..., rows, :] + adjoint(back[..., rows, :]) @ right
            sizes = np.linalg.norm(at.sizes[field][..., None, :] @ (abs(psi) + abs(phi)), axis=-1)
            length = np.linalg.norm(abs(right) + abs(left), axis=(-2, -1))
            masses = _diagonal(square(right), square(left))
            self._fields.append((_diagonal(*residuals), masses, mixed, sizes[..., 0], length))

    def bound(self, side: int, turn: Array | None = None) -> Array:
        """The bound on one side. With the `turn` of a nearby θ, it is concave or convex in θ."""
        head, arms, floors, error = self._parts(side)
        if turn is not None:
            head, *arms = (adjoint(turn) @ x @ turn for x in (head, *arms))
        size, r = head.shape[-1], self.schur.shape[-1]
        values, rounding = _eigenvalues(head, arms, floors)
        position = size - r if side == LOWER else 2 * size + r
        return np.asarray(values[..., position] - side * (error + rounding))

    def schur_bound(self) -> Array:
        """A lower bound on the singular values of the Schur complement on all multipliers.

        That is β in the limit in which the primal unknowns weigh nothing in the norm.
        """
        head, arms, floors, error = self._parts(LOWER)
        head = head - (1 + 8 * EPS) * arms[0] / floors[0]
        error = error + 16 * EPS * np.trace(arms[0], 0, -2, -1).real / self._floors[..., 0]
        values, rounding = _eigenvalues(head, arms[1:], floors[1:])
        return np.asarray(values[..., self.schur.shape[-1]] - error - rounding)

    def turn(self, side: int) -> Array:
        """The combinations of Ψ and Φ that show the bound: r for the lower, r + 1 for the upper."""
        head, arms, floors, _ = self._parts(side)
        s, r = np.maximum(self.bound(side), 0.0), self.schur.shape[-1]
        if side == LOWER:
            s = np.minimum(s, 0.99 * self._floors.min(axis=-1))
        losses = (x / (floor - s[..., None, None]) for x, floor in zip(arms, floors, strict=True))
        vectors = np.linalg.eigh(head - sum(losses))[1]
        return vectors[..., r:] if side == LOWER else vectors[..., : r + 1]

    def weakest(self) -> tuple[Array, Array]:
        """The most that residuals cost, relative to a singular value; and for which Ψc and Φd."""
        left, values, right = np.linalg.svd(self.schur)
        scales = np.maximum(values, 1e-6 * self._floors.min(axis=-1)[..., None]) ** -0.5
        turn = _diagonal(adjoint(right) * scales[..., None, :], left * scales[..., None, :])
        loss = sum(x[0] / self._floors[..., f, None, None] for f, x in enumerate(self._fields))
        shares, directions = np.linalg.eigh(adjoint(turn) @ loss @ turn)
        return shares[..., -1], (turn @ directions[..., -1:])[..., 0]

    def _parts(self, side: int) -> tuple[Array, list[Array], list[Array], Array]:
        """The head of the arrow, the squares of its arms, its diagonal, and the head's rounding."""
        head, arms, floors, error = _off_diagonal(self.schur), [], [], np.zeros(())
        for field, (residuals, masses, mixed, size, length) in enumerate(self._fields):
            eta = self._floors[..., field]
            floors.append(floor := side * eta[..., None, None])
            head = head + floor * masses - (mixed := _off_diagonal(mixed))
            rounding = 4 * self._unit * (size + eta * length)[..., None, None] ** 2
            arms.append(
                residuals - floor * mixed + floor**2 * masses + rounding * np.eye(head.shape[-1])
            )
            error = error + 4 * self._unit * (size + eta * length) * (length + field)
        return head, arms, floors, error


def _eigenvalues(head: Array, arms: list[Array], floors: list[Array]) -> tuple[Array, Array]:
    """Those of the arrow matrix, rising, and their rounding."""
    batch, size, count = head.shape[:-2], head.shape[-1], 1 + len(arms)
    matrix = np.zeros((*batch, count, size, count, size), head.dtype)
    matrix[..., 0, :, 0, :] = head
    for k, (arm, floor) in enumerate(zip(arms, floors, strict=True), 1):
        matrix[..., k, :, 0, :] = _root(arm)
        matrix[..., k, :, k, :] = floor * np.eye(size)
    values = np.linalg.eigvalsh(matrix.reshape(*batch, count * size, count * size))
    return values, 4 * count * size * EPS * abs(values).max(axis=-1)


def _diagonal(first: Array, second: Array) -> Array:
    r = first.shape[-1]
    matrix = np.zeros((*first.shape[:-2], 2 * r, 2 * r), np.result_type(first, second))
    matrix[..., :r, :r], matrix[..., r:, r:] = first, second
    return matrix


def _off_diagonal(lower: Array) -> Array:
    return np.roll(_diagonal(adjoint(lower), lower), lower.shape[-1], axis=-1)


def _root(matrices: Array) -> Array:
    """A matrix F with FᴴF no smaller, but for rounding."""
    try:
        return adjoint(np.linalg.cholesky(matrices))
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrices)
        return np.asarray(np.sqrt(abs(values))[..., None] * adjoint(vectors))
