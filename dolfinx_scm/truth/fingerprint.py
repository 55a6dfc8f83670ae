"""A few numbers that identify an operator, however its unknowns are numbered and distributed."""

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np

from ..support.arrays import Array
from .sparse import Pattern, Rows, total


def fingerprint(
    comm: MPI.Intracomm, given: Sequence[Rows], labels: tuple[Array, Array], signed: bool
) -> Array:
    """One row of weighted sums for each matrix, led by the scale of that row. Collective.

    Args:
        comm: The communicator.
        given: The matrices.
        labels: A number for each own row and column, which stays with it if they are renumbered.
        signed: Whether basis functions keep their signs then, as those of H(curl) do not.
    """
    pattern = Pattern(comm, given)
    matrices = [pattern.spread([own]) @ np.ones(1) for own in given]
    sines, cosines = [np.sin(x) for x in labels], [np.cos(1.7 * x) for x in labels]

    def weighted(
        values: Array, left: Any = sines, right: Any = cosines, base: float = 2
    ) -> complex:
        matrix = pattern.matrix(values)
        result = total(comm, (base + left[0]) @ (matrix @ (base + right[1])))
        matrix.destroy()
        return complex(result)

    norms = [np.sqrt(weighted(abs(values) ** 2).real) for values in matrices]
    mixture = sum(np.sqrt(q + 2) * values / (norms[q] or 1.0) for q, values in enumerate(matrices))
    rows = [[float(pattern.rows.shape[1]), 0.0, 0.0, 0.0, 0.0, 0.0]]
    for values, norm in zip(matrices, norms, strict=True):
        # A change of sign cancels in the product of two entries at the same place.
        overlap = weighted(values * np.conj(mixture))
        plain = weighted(values, base=0) if signed else 0j
        swapped = np.sqrt(weighted(abs(values) ** 2, cosines, sines).real)
        rows.append([norm, swapped, overlap.real, overlap.imag, plain.real, plain.imag])
    return np.array(rows)
