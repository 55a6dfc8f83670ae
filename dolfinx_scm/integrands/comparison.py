"""Compares the integrands with definite references: the t and T with tB ⪯ C(θ) ⪯ TB."""

from typing import NamedTuple

import numpy as np

from ..support.arrays import EPS, Array, adjoint
from ..support.rounding import block_rounding
from .integrands import Integrands

#: A matrix with a unit diagonal counts as definite if its eigenvalues are at least this.
_LEAST = 1e-8


class _Whitened(NamedTuple):
    """The n blocks of size m, in the bases in which each of the R references is the identity.

    Attributes:
        terms: `(D, R, n, m, m)`, each coordinate's blocks.
        errors: `(D, R, n)`, how far rounding can move their eigenvalues.
        norms: `(D, R, n)`, numbers above their norms.
    """

    terms: Array
    errors: Array
    norms: Array


class Comparison:
    """Finds the t and T with tB ⪯ C(θ) ⪯ TB, for the integrand C(θ) and some references B.

    Only some coordinates count, and only the blocks on which these are not zero. On the other
    blocks 0 ⪯ TB must hold all the same, so B has to be semidefinite there. That is not a given: a
    norm can be definite although its integrand is not. Callers raise T to zero.

    Args:
        integrands: The integrands of the coordinates and of X.
        flags: Flags for the coordinates that count.
        references: `(R, D + 1)` combinations of those coordinates and of X.
    """

    def __init__(self, integrands: Integrands, flags: Array, references: Array) -> None:
        self._flags = flags
        self._is_definite = np.ones(len(references), bool)
        self._whitened: list[_Whitened] = []
        for blocks in integrands.blocks:
            counted = blocks * np.append(flags, True)[:, None, None]
            has_terms = counted[:, :-1].any(axis=(1, 2, 3))
            without_terms = np.tensordot(references, counted[~has_terms], (1, 1))
            self._is_definite &= _are_semidefinite(without_terms).all(axis=1)
            if has_terms.any():
                whitened, is_definite = _whiten(counted[has_terms], references)
                self._whitened.append(whitened)
                self._is_definite &= is_definite

    def __call__(self, theta: Array, slack: Array) -> tuple[Array, Array]:
        """t and T for coordinates within `slack` of θ, with a new last axis for the references.

        They are infinite for a reference that is not definite.
        """
        shape = (*theta.shape[:-1], len(self._is_definite))
        least = np.full(shape, np.inf)
        most = np.full(shape, -np.inf)
        for terms, errors, norms in self._whitened:
            matrices = np.tensordot(theta, terms, 1)
            values = matrices[..., 0].real if terms.shape[-1] == 1 else np.linalg.eigvalsh(matrices)
            room = np.tensordot(abs(theta), errors, 1) + np.tensordot(slack, norms, 1)
            least = np.minimum(least, (values[..., 0] - room).min(axis=-1))
            most = np.maximum(most, (values[..., -1] + room).max(axis=-1))
        least = np.where(self._is_definite, least, -np.inf)
        most = np.where(self._is_definite, most, np.inf)
        return least, most

    def whitened(self) -> tuple[list[Array], Array, Array] | None:
        """The terms in the bases in which a single reference B is the identity.

        They are `(D, n, m, m)` for each size m. With them come each coordinate's largest error and
        its largest norm. The result is `None` if B is not definite.
        """
        if not self._is_definite.all():
            return None
        zero = np.zeros((len(self._flags), 1))
        terms = [whitened.terms[:, 0] for whitened in self._whitened]
        errors = np.hstack([zero, *(whitened.errors[:, 0] for whitened in self._whitened)])
        norms = np.hstack([zero, *(whitened.norms[:, 0] for whitened in self._whitened)])
        return terms, errors.max(axis=1), norms.max(axis=1)


def _whiten(blocks: Array, references: Array) -> tuple[_Whitened, Array]:
    """Whiten blocks of one size by each reference, and flag the references that are definite."""
    bases, is_definite = whitening(np.tensordot(references, blocks, (1, 1)))
    terms = blocks[:, :-1].swapaxes(0, 1)[:, None]
    rounding = block_rounding(len(terms), blocks.shape[-1])
    moduli = np.tensordot(abs(references), abs(blocks), (1, 1))
    # Rounding in a reference is a relative error in each term's eigenvalues.
    blur = rounding * _norms(abs(adjoint(bases)) @ moduli @ abs(bases))
    whitened_terms = adjoint(bases) @ terms @ bases
    errors = rounding * _norms(abs(adjoint(bases)) @ abs(terms) @ abs(bases))
    norms = _norms(whitened_terms)
    whitened = _Whitened(whitened_terms, errors + 4 * blur * norms, 1.01 * norms + errors)
    return whitened, (is_definite & (blur < 1e-3)).all(axis=1)


def dominated(integrands: Integrands) -> Array:
    """Flags for the coordinates that were read, and are zero wherever X is not definite.

    There are none unless the integrand of X is semidefinite everywhere.
    """
    flags = integrands.read[:-1] & integrands.read[-1]
    for blocks in integrands.blocks:
        flags = flags & _are_semidefinite(blocks[:, -1]).all()
        _, is_definite = whitening(blocks[:, -1])
        flags = flags & ~blocks[~is_definite, :-1].any(axis=(0, 2, 3))
    return flags


def whitening(matrices: Array) -> tuple[Array, Array]:
    """A Z with ZᴴBZ = I for each B, and flags for those that are definite enough to have one."""
    diagonals = np.diagonal(matrices, axis1=-2, axis2=-1).real
    scales = np.where(diagonals > 0, diagonals, 1.0)[..., None] ** -0.5
    values, vectors = np.linalg.eigh(scales * matrices * scales.swapaxes(-2, -1))
    bases = scales * vectors / np.sqrt(np.maximum(values, _LEAST))[..., None, :]
    return bases, values[..., 0] > _LEAST


def _are_semidefinite(matrices: Array) -> Array:
    """Flags for the Hermitian matrices that are semidefinite, but for rounding in their entries."""
    diagonals = np.diagonal(matrices, axis1=-2, axis2=-1).real
    has_bad_row = ((diagonals <= 0) & matrices.any(axis=-1)).any(axis=-1)
    scales = np.where(diagonals > 0, diagonals, 1.0)[..., None] ** -0.5
    least = np.linalg.eigvalsh(scales * matrices * scales.swapaxes(-2, -1))[..., 0]
    return np.asarray(~has_bad_row & (least >= -4 * matrices.shape[-1] * EPS))


def _norms(matrices: Array) -> Array:
    """The Frobenius norm of each matrix, which lies above its spectral norm."""
    return np.asarray(np.linalg.norm(matrices, axis=(-2, -1)))
