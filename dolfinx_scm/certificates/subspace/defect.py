"""The r × r matrix S of the subspace bound, on the safe side of its rounding.

Leading axes are a batch. Matrices are in an orthonormal basis of W that begins with V. The
left subspace L is W too, unless the test space has a norm of its own.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from ...support.arrays import EPS, Array, adjoint, square

#: ‖z + δ‖² lies within this share of ‖z‖², plus ‖δ‖² over this share.
_SHARE = 1e-6


@dataclass(frozen=True)
class Projected:
    """A at some θ.

    Attributes:
        galerkin: LᴴAW.
        forward: (I − P_L)AW, or its Gram matrix if `squared`.
        back: The same for (I − P_W)AᴴL.
        sizes: Bounds on the norms of the columns of AW, free of cancellation.
        adjoint_sizes: Those of AᴴL.
        unit: The rounding of a product, relative to the product of its factors' moduli.
        squared: As above.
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

    def outside(matrix: Array, x: Array) -> Array:
        return adjoint(x) @ (matrix @ x) if at.squared else square(matrix @ x)

    r = psi.shape[-1]
    shift = shift[..., None, None]
    floor = floor[..., None, None]
    weight = 2 / (1 - (s[..., None, None] / floor) ** 2)
    inside = at.galerkin @ psi
    outer = outside(at.forward, psi)
    missed = outer if y is None else outer + square(inside - y)
    y = inside if y is None else y
    rest = adjoint(at.galerkin[..., r:]) @ y - shift * psi[..., r:, :]
    gain = square(inside) + outer
    loss = shift * square(psi) + weight * (missed + (square(rest) + outside(at.back, y)) / floor**2)

    # Errors below a_i a_j in each entry make a matrix below r diag(a²).
    moduli = abs(psi)
    y_moduli = abs(y)
    first = (at.sizes[..., None, :] + shift**0.5) @ moduli + y_moduli.sum(axis=-2, keepdims=True)
    second = at.adjoint_sizes[..., None, :] @ y_moduli + shift * moduli.sum(axis=-2, keepdims=True)
    squares = first**2 + weight * (first**2 + (second / floor) ** 2)
    if not at.squared:
        own = np.diagonal(gain + loss, axis1=-2, axis2=-1).real[..., None, :]
        gain = (1 - _SHARE) * gain
        loss = (1 + _SHARE) * loss
        squares = own + 3 * at.unit * squares / _SHARE
    errors = 3 * at.unit * r * squares
    return gain - loss - errors * np.eye(r), errors.max(axis=(-2, -1))


def least_eigenvalue(matrices: Array, graded: bool = False) -> Array:
    """A lower bound on it for each Hermitian matrix; −∞ for one that has overflowed.

    A `graded` matrix also gets a test of its sign that its large entries cannot blur.
    """
    finite = np.isfinite(matrices).all(axis=(-2, -1))
    if not finite.all():
        matrices = np.where(finite[..., None, None], matrices, 0.0)
    values = np.linalg.eigvalsh(matrices)
    error = 4 * values.shape[-1] * EPS * np.maximum(-values[..., 0], values[..., -1])
    least = values[..., 0] - error
    if graded and (unsure := (least < 0) & (least > -2 * error)).any():
        own = matrices[unsure]
        scales = np.ldexp(1.0, -(np.frexp(np.diagonal(own, 0, -2, -1).real)[1] // 2))
        scaled = least_eigenvalue(scales[:, None] * own * scales[:, :, None])
        least[unsure] = np.where(scaled > 0, 0.0, least[unsure])
    return np.where(finite, least, -np.inf)
