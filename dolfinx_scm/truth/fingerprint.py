"""A few numbers that identify an operator, however its unknowns are numbered and distributed."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ..support.arrays import Array
from .sparse import Pattern, total


def fingerprint(
    comm: MPI.Intracomm, pattern: Pattern, matrices: Sequence[Array], labels: Array, signed: bool
) -> Array:
    """One row of weighted sums for each matrix, led by the scale of that row. Collective.

    Args:
        comm: The communicator.
        pattern: The pattern of the matrices.
        matrices: Their values on it.
        labels: A number for each own unknown that stays with it when unknowns are renumbered.
        signed: Whether basis functions keep their signs then, as those of H(curl) do not.
    """
    left, right = 2 + np.sin(labels), 2 + np.cos(1.7 * labels)

    def weighted(values: Array, left: Array = left, right: Array = right) -> complex:
        matrix = pattern.matrix(values)
        result = total(comm, left @ (matrix @ right))
        matrix.destroy()
        return complex(result)

    norms = [np.sqrt(weighted(abs(values) ** 2).real) for values in matrices]
    mixture = sum(np.sqrt(q + 2) * values / (norms[q] or 1.0) for q, values in enumerate(matrices))
    rows = [[float(pattern.rows.shape[1]), 0.0, 0.0, 0.0, 0.0, 0.0]]
    for values, norm in zip(matrices, norms, strict=True):
        # A change of sign cancels in the product of two entries at the same place.
        overlap = weighted(values * np.conj(mixture))
        plain = weighted(values, np.sin(labels), np.cos(1.7 * labels)) if signed else 0j
        swapped = np.sqrt(weighted(abs(values) ** 2, right, left).real)
        rows.append([norm, swapped, overlap.real, overlap.imag, plain.real, plain.imag])
    return np.array(rows)
