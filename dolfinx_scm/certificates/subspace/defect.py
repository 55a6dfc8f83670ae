"""The r × r matrix S of the subspace bound, on the safe side of its rounding.

Leading axes are a batch. Matrices are in an orthonormal basis of W that begins with V. The
left subspace L is W too, unless the test space has a norm of its own.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...support.arrays import EPS, Array, adjoint, square

#: ‖z + δ‖² lies within this share of ‖z‖², plus ‖δ‖² over this share.
_YOUNG_SHARE = 1e-6


@dataclass(frozen=True)
class Projected:
    """The operator A at some θ, as small matrices between the subspaces W and L.

    Attributes:
        galerkin: LᴴAW.
        forward: (I − P_L)AW, or its Gram matrix if `squared`.
        back: (I − P_W)AᴴL, or its Gram matrix if `squared`.
        sizes: Bounds on the norms of the columns of AW, free of cancellation.
        adjoint_sizes: Such bounds for the columns of AᴴL.
        unit: The rounding of a product, relative to the product of its factors' moduli.
        squared: Whether `forward` and `back` are Gram matrices.
    """

    galerkin: Array
    forward: Array
    back: Array
    sizes: Array
    adjoint_sizes: Array
    unit: float
    squared: bool


def trial(gram: Array, depth: int, s: Array, modal: bool) -> Array:
    """The Ψ with VᴴΨ = I that minimises Ψᴴ(AᴴA − s²)Ψ.

    A `modal` one is turned to have orthogonal images. A weak mode is then one column, whose
    rounding is small with it.
    """
    psi = np.zeros((*gram.shape[:-1], depth), gram.dtype)
    psi[:, :depth] = np.eye(depth)
    shifted = gram[:, depth:, depth:] - (s**2)[:, None, None] * np.eye(gram.shape[-1] - depth)
    with suppress(np.linalg.LinAlgError):  # Any Ψ gives a valid bound.
        psi[:, depth:] = -np.linalg.solve(shifted, gram[:, depth:, :depth])
    return psi @ np.linalg.eigh(adjoint(psi) @ gram @ psi)[1] if modal else psi


def defect(
    at: Projected, psi: Array, y: Array | None, shift: Array, s: Array, floor: Array
) -> tuple[Array, Array]:
    """S with xᴴ(AᴴA − `shift`)x ≥ cᴴSc for ‖c‖ = ‖Vᴴx‖, and the most that rounding took off it.

    It needs `shift` ≤ s² < `floor`². `y` is any matrix in L; by default it is P_L AΨ.
    """

    def outside(matrix: Array, columns: Array) -> Array:
        """The Gram matrix of the images of some columns under `at.forward` or `at.back`."""
        if at.squared:
            return np.asarray(adjoint(columns) @ (matrix @ columns))
        return square(matrix @ columns)

    r = psi.shape[-1]
    shift = shift[..., None, None]
    floor = floor[..., None, None]
    weight = 2 / (1 - (s[..., None, None] / floor) ** 2)
    inside = at.galerkin @ psi
    outer = outside(at.forward, psi)
    if y is None:
        y = inside
        missed = outer
    else:
        missed = outer + square(inside - y)
    rest = adjoint(at.galerkin[..., r:]) @ y - shift * psi[..., r:, :]
    gain = square(inside) + outer
    loss = shift * square(psi) + weight * (missed + (square(rest) + outside(at.back, y)) / floor**2)

    # Errors below a_i a_j in each entry make a matrix below r diag(a²).
    forward_sizes, back_sizes = _column_sizes(at, psi, y, shift)
    squares = forward_sizes**2 + weight * (forward_sizes**2 + (back_sizes / floor) ** 2)
    if not at.squared:
        diagonal = np.diagonal(gain + loss, axis1=-2, axis2=-1).real[..., None, :]
        gain = (1 - _YOUNG_SHARE) * gain
        loss = (1 + _YOUNG_SHARE) * loss
        squares = diagonal + 3 * at.unit * squares / _YOUNG_SHARE
    errors = 3 * at.unit * r * squares
    return gain - loss - errors * np.eye(r), errors.max(axis=(-2, -1))


def _column_sizes(at: Projected, psi: Array, y: Array, shift: Array) -> tuple[Array, Array]:
    """Bounds on the columns of AΨ − Y and of AᴴY − `shift` Ψ that are free of cancellation."""
    psi_moduli = abs(psi)
    y_moduli = abs(y)
    psi_sums = psi_moduli.sum(axis=-2, keepdims=True)
    y_sums = y_moduli.sum(axis=-2, keepdims=True)
    forward = (at.sizes[..., None, :] + shift**0.5) @ psi_moduli + y_sums
    back = at.adjoint_sizes[..., None, :] @ y_moduli + shift * psi_sums
    return forward, back


def least_eigenvalue(matrices: Array, graded: bool = False) -> Array:
    """A lower bound on each Hermitian matrix's least eigenvalue; −∞ for one that has overflowed.

    A `graded` matrix also gets a test of its sign that its large entries cannot blur.
    """
    is_finite = np.isfinite(matrices).all(axis=(-2, -1))
    if not is_finite.all():
        matrices = np.where(is_finite[..., None, None], matrices, 0.0)
    values = np.linalg.eigvalsh(matrices)
    error = 4 * values.shape[-1] * EPS * np.maximum(-values[..., 0], values[..., -1])
    least = values[..., 0] - error
    if graded:
        is_unsure = (least < 0) & (least > -2 * error)
        if is_unsure.any():
            is_definite = least_eigenvalue(_equilibrated(matrices[is_unsure])) > 0
            least[is_unsure] = np.where(is_definite, 0.0, least[is_unsure])
    return np.where(is_finite, least, -np.inf)


def _equilibrated(matrices: Array) -> Array:
    """`(n, r, r)` matrices, scaled on both sides by powers of two to a diagonal of size near 1."""
    exponents = np.frexp(np.diagonal(matrices, 0, -2, -1).real)[1]
    scales = np.ldexp(1.0, -(exponents // 2))
    return np.asarray(scales[:, None] * matrices * scales[:, :, None])
