"""A few numbers that identify an operator, however its unknowns are numbered and distributed.

Sums of the entries as they are see only the field with the largest units. So the same sums are
taken again with every row and column at one scale, and the scales enter by their logarithms.
"""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np

from ...support.arrays import Array
from ..algebra.sparse import Pattern, Rows, own_rows, total


def fingerprint(
    comm: MPI.Intracomm,
    groups: Sequence[Sequence[Rows]],
    labels: tuple[Array, Array],
    signed: bool,
    diagonals: tuple[Array, Array],
    shortest: float = 0.0,
) -> Array:
    """A row for the size, then one for each matrix, as `are_alike` compares them. Collective.

    Args:
        comm: The communicator.
        groups: The matrices. Those of a group, such as the terms, are scaled together.
        labels: A number for each own row and column, which stays with it if they are renumbered.
        signed: Whether basis functions keep their signs then, as those of H(curl) do not.
        diagonals: Those of the norms of the rows and of the columns.
        shortest: The least length that a row or column counts with, if some hold only rounding.
    """
    pattern = Pattern(comm, [own for group in groups for own in group])
    entries, size = _Entries(comm, pattern, labels, signed), float(pattern.rows.shape[1])
    given = [[pattern.spread([own]) @ np.ones(1) for own in group] for group in groups]
    plain, scaled = entries.sums([values for group in given for values in group]), []
    for group in given:
        units = entries.units(group, diagonals, shortest)
        scales = entries.outer(*(x**-0.5 for x in units))
        for values in group:
            values *= scales
        logarithms = [
            total(comm, ((2 + np.sin(x)) * np.log(y)).sum())
            for x, y in zip(labels, units, strict=True)
        ]
        scaled += [[*row, size, *logarithms] for row in entries.sums(group)]
    rows = np.hstack([plain, scaled])
    return np.vstack([size * np.eye(rows.shape[1])[0], rows])


class _Entries:
    """Arithmetic on the values of matrices with one pattern. All methods are collective."""

    def __init__(
        self, comm: MPI.Intracomm, pattern: Pattern, labels: tuple[Array, Array], signed: bool
    ) -> None:
        self._comm, self._pattern = comm, pattern
        sines, cosines = [np.sin(x) for x in labels], [np.cos(1.7 * x) for x in labels]
        self._positive = self.outer(2 + sines[0], 2 + cosines[1])
        self._swapped = self.outer(2 + cosines[0], 2 + sines[1])
        self._signed = self.outer(sines[0], cosines[1]) * signed

    def outer(self, left: Array, right: Array) -> Array:
        """left_i right_j at each entry."""
        matrix = self._pattern.matrix(np.ones(self._pattern.rows.nnz))
        matrix.target.array[:], matrix.source.array[:] = left, right
        matrix.mat.diagonalScale(matrix.target, matrix.source)
        values: Array = own_rows(matrix.mat).data.real
        matrix.destroy()
        return values

    def sums(self, matrices: Sequence[Array]) -> list[list[float]]:
        """Six weighted sums for each matrix, led by their scale."""
        norms, rows = [self._norm(values, self._positive) for values in matrices], []
        mixture = sum(np.sqrt(q + 2) * x / (norms[q] or 1.0) for q, x in enumerate(matrices))
        # A change of sign cancels in the product of two entries at the same place.
        partner = self._positive * np.conj(mixture)
        for values, norm in zip(matrices, norms, strict=True):
            overlap, plain = total(
                self._comm, [(values * x).sum() for x in (partner, self._signed)]
            )
            swapped = self._norm(values, self._swapped)
            rows.append([norm, swapped, overlap.real, overlap.imag, plain.real, plain.imag])
        return rows

    def units(
        self, matrices: Sequence[Array], diagonals: tuple[Array, Array], shortest: float
    ) -> list[Array]:
        """The diagonals, times the length that each row and column has at their scale."""
        scales = self.outer(*(x**-0.5 for x in diagonals))
        squares = np.zeros(len(scales))
        for values in matrices:
            squares += abs(values * scales / (self._norm(values * scales, 1.0) or 1.0)) ** 2
        matrix, ones = self._pattern.matrix(squares), np.ones(len(diagonals[0]))
        lengths = [
            np.maximum(abs(x) ** 0.5, shortest) for x in (matrix @ ones, matrix.adjoint(ones))
        ]
        matrix.destroy()
        return [x * np.where(y, y, 1.0) for x, y in zip(diagonals, lengths, strict=True)]

    def _norm(self, values: Array, weights: Array | float) -> float:
        return float(np.sqrt(total(self._comm, (weights * abs(values) ** 2).sum())))
