"""Splits the matrices of one piece into the smallest blocks that all of them share.

The matrices are `(Q + 1, m, m)`, with that of X last. Each is at the scale of its term, and each
row in the units of its field and derivative. So both are scaled before anything is compared.
"""

import numpy as np

from ..support.arrays import EPS, Array, adjoint
from ..support.rounding import change_of_basis_rounding


def split(matrices: Array, sizes: Array, turn: bool = True) -> tuple[list[Array], Array]:
    """The shared blocks of a piece's matrices, and the `(Q + 1, m)` weights e of what is left out.

    The blocks of matrix q stand for jᴴC_q j to within Σ e_qa |j_a|².

    Args:
        matrices: The piece's matrices.
        sizes: The size of each matrix's term, relative to X.
        turn: Whether to look beyond the pattern of zeros, which alone leaves nothing out.
    """
    blocks = []
    errors = np.zeros(matrices.shape[:2])
    for rows in _components(matrices):
        block = matrices[:, rows[:, None], rows]
        parts = [block]
        if turn and len(rows) > 1:
            weights = _weights(block, sizes)
            turned, error_norms = _turned(block / np.outer(weights**0.5, weights**0.5))
            components = _components(turned)
            if max(map(len, components), default=len(rows)) < len(rows):
                parts = [turned[:, part[:, None], part] for part in components]
                errors[:, rows] = np.outer(error_norms, weights)
        for part in parts:
            # Powers of two bring the weights near one, exactly.
            scales = np.ldexp(1.0, -(np.frexp(_weights(part, sizes))[1] // 2))
            blocks.append(scales[:, None] * part * scales + 0.0)
    return blocks, errors


def _weights(block: Array, sizes: Array) -> Array:
    """The square of each row's unit: X's diagonal, and where that is zero, the terms'."""
    diagonals = abs(np.diagonal(block, axis1=1, axis2=2))
    others = (diagonals / np.where(sizes, sizes, 1.0)[:, None]).max(axis=0)
    return np.where(diagonals[-1], diagonals[-1], np.where(others, others, 1.0))


def _turned(block: Array) -> tuple[Array, Array]:
    """The matrices in the eigenvectors of a random combination, and the norm of each one's error.

    That finds what the terms share, such as the rigid rotations of elasticity.
    """
    sizes = abs(block).max(axis=(1, 2), keepdims=True)
    shares = np.random.default_rng(0).uniform(1, 2, sizes.shape) / np.where(sizes, sizes, 1.0)
    mixture = (shares * block).sum(axis=0)
    vectors = np.linalg.eigh(mixture + adjoint(mixture))[1]
    turned = adjoint(vectors) @ block @ vectors
    rounding = change_of_basis_rounding(len(vectors)) * (abs(vectors).T @ abs(block) @ abs(vectors))
    dropped = np.where(abs(turned) <= 8 * len(vectors) * EPS * sizes, turned, 0.0)
    return turned - dropped, np.linalg.norm(abs(dropped) + rounding, 2, axis=(1, 2))


def _components(matrices: Array) -> list[Array]:
    """The sets of indices that the matrices couple, without those that are zero in all."""
    linked = matrices.any(axis=0)
    linked |= linked.T
    for _ in range(len(linked).bit_length()):  # Each squaring doubles the length of the paths.
        linked |= linked @ linked
    return [np.flatnonzero(row) for row in np.unique(linked, axis=0) if row.any()]
