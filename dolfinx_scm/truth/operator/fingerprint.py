"""A few numbers that identify an operator, however its unknowns are numbered and distributed.

Sums of the entries as they are see only the field with the largest units. So the same sums are
taken again with every row and column at one scale, and the scales enter by their logarithms.

The weights of the sums come from labels of the unknowns. The first 15 columns use coarse labels,
and are all that a file of version 3 has. The later columns use labels that differ for any two
unknowns, so that they also change when two like fields are swapped.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ...support.arrays import Array
from ..algebra.sparse import Pattern, Rows, own_rows, total


@dataclass(frozen=True)
class Labels:
    """Numbers for each of this rank's unknowns, which stay with it if the unknowns are renumbered.

    Attributes:
        coarse: Unknowns on one entity of a mesh may share these, even if their fields differ.
        fine: Their moduli differ for any two unknowns, and their signs follow the basis functions.
        keep_signs: Whether basis functions keep their signs, as those of H(curl) do not.
        coarse_suffice: Whether the coarse labels tell the fields and their basis functions apart.
    """

    coarse: Array
    fine: Array
    keep_signs: bool = True
    coarse_suffice: bool = True

    def moved(self, move: Callable[[Array], Array]) -> "Labels":
        """The labels after `move` has selected or rearranged the entries of a vector."""
        return replace(self, coarse=move(self.coarse).real, fine=move(self.fine).real)


def fingerprint(
    comm: MPI.Intracomm,
    groups: Sequence[Sequence[Rows]],
    labels: tuple[Labels, Labels],
    diagonals: tuple[Array, Array],
    shortest: float = 0.0,
) -> Array:
    """A row for the size, then one for each matrix, as `are_alike` compares them. Collective.

    Args:
        comm: The communicator.
        groups: The matrices. Those of a group, such as the terms, are scaled together.
        labels: The labels of the rows and of the columns.
        diagonals: The diagonals of the norms of the rows and of the columns.
        shortest: The least length that a row or column counts with, if some hold only rounding.
    """
    pattern = Pattern(comm, [rows for group in groups for rows in group])
    size = float(pattern.rows.shape[1])
    coarse_labels = [side.coarse for side in labels]
    fine_labels = [abs(side.fine) for side in labels]
    # Where the signs of the basis functions are unknown, a sum that depends on them is left at 0.
    coarse_signs = [np.full(len(side.coarse), float(side.keep_signs)) for side in labels]
    coarse = _Entries(comm, pattern, coarse_labels, coarse_signs)
    fine = _Entries(comm, pattern, fine_labels, [np.sign(side.fine) for side in labels])
    on_pattern = [[pattern.spread([rows]) @ np.ones(1) for rows in group] for group in groups]
    plain = coarse.sums([values for group in on_pattern for values in group])
    scaled = []
    for group in on_pattern:
        units = coarse.units(group, diagonals, shortest)
        scales = coarse.outer(*(unit**-0.5 for unit in units))
        for values in group:
            values *= scales
        logarithms = [
            total(comm, ((2 + np.sin(label)) * np.log(unit)).sum())
            for label, unit in zip(coarse_labels + fine_labels, units + units, strict=True)
        ]
        for coarse_sums, fine_sums in zip(coarse.sums(group), fine.sums(group), strict=True):
            scaled.append([*coarse_sums, size, *logarithms, 0.0, *fine_sums])
    sums = np.hstack([plain, scaled])
    return np.vstack([size * np.eye(sums.shape[1])[0], sums])


class _Entries:
    """Arithmetic on the values of matrices with one pattern. All methods are collective."""

    def __init__(
        self, comm: MPI.Intracomm, pattern: Pattern, labels: list[Array], signs: list[Array]
    ) -> None:
        self._comm = comm
        self._pattern = pattern
        sines = [np.sin(side) for side in labels]
        cosines = [np.cos(1.7 * side) for side in labels]
        self._positive = self.outer(2 + sines[0], 2 + cosines[1])
        self._swapped = self.outer(2 + cosines[0], 2 + sines[1])
        self._signed = self.outer(signs[0] * sines[0], signs[1] * cosines[1])

    def outer(self, left: Array, right: Array) -> Array:
        """The product left_i right_j at each entry (i, j) of the pattern."""
        matrix = self._pattern.matrix(np.ones(self._pattern.rows.nnz))
        matrix.target.array[:] = left
        matrix.source.array[:] = right
        matrix.mat.diagonalScale(matrix.target, matrix.source)
        values: Array = own_rows(matrix.mat).data.real
        matrix.destroy()
        return values

    def sums(self, matrices: Sequence[Array]) -> list[list[float]]:
        """Six weighted sums for each matrix, led by their scale."""
        norms = [self._norm(values, self._positive) for values in matrices]
        rows = []
        mixture = sum(
            np.sqrt(q + 2) * values / (norms[q] or 1.0) for q, values in enumerate(matrices)
        )
        # A change of sign cancels in the product of two entries at the same place.
        partner = self._positive * np.conj(mixture)
        for values, norm in zip(matrices, norms, strict=True):
            local_sums = [(values * partner).sum(), (values * self._signed).sum()]
            overlap, plain = total(self._comm, local_sums)
            swapped = self._norm(values, self._swapped)
            rows.append([norm, swapped, overlap.real, overlap.imag, plain.real, plain.imag])
        return rows

    def units(
        self, matrices: Sequence[Array], diagonals: tuple[Array, Array], shortest: float
    ) -> list[Array]:
        """The diagonals, times the length that each row and column has at their scale."""
        scales = self.outer(*(diagonal**-0.5 for diagonal in diagonals))
        squares = np.zeros(len(scales))
        for values in matrices:
            squares += abs(values * scales / (self._norm(values * scales, 1.0) or 1.0)) ** 2
        matrix = self._pattern.matrix(squares)
        ones = np.ones(len(diagonals[0]))
        row_and_column_sums = matrix @ ones, matrix.adjoint(ones)
        lengths = [np.maximum(abs(sums) ** 0.5, shortest) for sums in row_and_column_sums]
        matrix.destroy()
        return [
            diagonal * np.where(length, length, 1.0)
            for diagonal, length in zip(diagonals, lengths, strict=True)
        ]

    def _norm(self, values: Array, weights: Array | float) -> float:
        """The weighted Frobenius norm of a matrix with these values."""
        return float(np.sqrt(total(self._comm, (weights * abs(values) ** 2).sum())))
