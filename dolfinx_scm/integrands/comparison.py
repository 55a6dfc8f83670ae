"""Compares the integrands with definite references: the t and T with tB ⪯ C(θ) ⪯ TB."""

import numpy as np

from ..support.arrays import EPS, Array, adjoint
from ..support.rounding import block_rounding
from .integrands import Integrands

#: A matrix with a unit diagonal counts as definite if its eigenvalues are at least this.
_LEAST = 1e-8


class Comparison:
    """Only some coordinates count, and only the blocks on which these are not zero.

    On the other blocks 0 ⪯ TB must hold all the same, so B has to be semidefinite there. That is
    not a given: a norm can be definite although its integrand is not. Callers raise T to zero.

    Args:
        integrands: The integrands.
        flags: The coordinates that count.
        references: `(R, D + 1)` combinations of those and of X.
    """

    def __init__(self, integrands: Integrands, flags: Array, references: Array) -> None:
        self._flags = flags
        self._is_definite = np.ones(len(references), bool)
        self._whitened = []
        for blocks in integrands.blocks:
            blocks = blocks * np.append(flags, True)[:, None, None]
            has_terms = blocks[:, :-1].any(axis=(1, 2, 3))
            without_terms = np.tensordot(references, blocks[~has_terms], (1, 1))
            self._is_definite &= _are_semidefinite(without_terms).all(axis=1)
            blocks = blocks[has_terms]
            if len(blocks):
                turn, is_definite = whitening(np.tensordot(references, blocks, (1, 1)))
                terms = blocks[:, :-1].swapaxes(0, 1)[:, None]
                unit = block_rounding(len(flags), blocks.shape[-1])
                moduli = np.tensordot(abs(references), abs(blocks), (1, 1))
                # Rounding in a reference is a relative error in each term's eigenvalues.
                blur = unit * _norms(abs(adjoint(turn)) @ moduli @ abs(turn))
                self._is_definite &= (is_definite & (blur < 1e-3)).all(axis=1)
                whitened = adjoint(turn) @ terms @ turn
                errors = unit * _norms(abs(adjoint(turn)) @ abs(terms) @ abs(turn))
                norms = _norms(whitened)
                self._whitened.append((whitened, errors + 4 * blur * norms, 1.01 * norms + errors))

    def __call__(self, theta: Array, slack: Array) -> tuple[Array, Array]:
        """t and T along a new last axis. They are infinite for a reference that is not definite."""
        shape = (*theta.shape[:-1], len(self._is_definite))
        least = np.full(shape, np.inf)
        most = np.full(shape, -np.inf)
        for whitened, errors, norms in self._whitened:
            matrices = np.tensordot(theta, whitened, 1)
            values = (
                matrices[..., 0].real if whitened.shape[-1] == 1 else np.linalg.eigvalsh(matrices)
            )
            room = np.tensordot(abs(theta), errors, 1) + np.tensordot(slack, norms, 1)
            least = np.minimum(least, (values[..., 0] - room).min(axis=-1))
            most = np.maximum(most, (values[..., -1] + room).max(axis=-1))
        return np.where(self._is_definite, least, -np.inf), np.where(
            self._is_definite, most, np.inf
        )

    def whitened(self) -> tuple[list[Array], Array, Array] | None:
        """For a single reference B, unless that is not definite: the terms where B is the identity.

        They are `(D, n, m, m)` for each size. With them come each coordinate's largest error and
        its largest norm.
        """
        if not self._is_definite.all():
            return None
        zero = np.zeros((len(self._flags), 1))
        errors, norms = (np.hstack([zero, *(x[i][:, 0] for x in self._whitened)]) for i in (1, 2))
        return [x[0][:, 0] for x in self._whitened], errors.max(axis=1), norms.max(axis=1)


def dominated(integrands: Integrands) -> Array:
    """Flags for the coordinates that were read, and are zero wherever X is not definite.

    There are none unless the integrand of X is semidefinite everywhere.
    """
    flags = integrands.read[:-1] & integrands.read[-1]
    for blocks in integrands.blocks:
        flags = flags & _are_semidefinite(blocks[:, -1]).all()
        flags = flags & ~blocks[~whitening(blocks[:, -1])[1], :-1].any(axis=(0, 2, 3))
    return flags


def whitening(matrices: Array) -> tuple[Array, Array]:
    """A Z with ZᴴBZ = I for each B, and flags for those that are definite enough to have one."""
    diagonals = np.diagonal(matrices, axis1=-2, axis2=-1).real
    scales = np.where(diagonals > 0, diagonals, 1.0)[..., None] ** -0.5
    values, vectors = np.linalg.eigh(scales * matrices * scales.swapaxes(-2, -1))
    turn = scales * vectors / np.sqrt(np.maximum(values, _LEAST))[..., None, :]
    return turn, values[..., 0] > _LEAST


def _are_semidefinite(matrices: Array) -> Array:
    """Flags for the Hermitian matrices that are semidefinite, but for rounding in their entries."""
    diagonals = np.diagonal(matrices, axis1=-2, axis2=-1).real
    has_bad_row = ((diagonals <= 0) & matrices.any(axis=-1)).any(axis=-1)
    scales = np.where(diagonals > 0, diagonals, 1.0)[..., None] ** -0.5
    least = np.linalg.eigvalsh(scales * matrices * scales.swapaxes(-2, -1))[..., 0]
    return np.asarray(~has_bad_row & (least >= -4 * matrices.shape[-1] * EPS))


def _norms(matrices: Array) -> Array:
    return np.asarray(np.linalg.norm(matrices, axis=(-2, -1)))
