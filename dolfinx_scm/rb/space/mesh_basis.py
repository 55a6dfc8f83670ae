"""The functions that a finished model keeps at the size of the mesh, and their form in a file."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...support import archive
from ...support.archive import Archive
from ...support.arrays import Array
from ...truth.algebra.collective import collective
from ...truth.algebra.file_order import Portable
from ...truth.operator.unknowns import Space

#: The name of the functions' array in a file.
BASIS_ARRAY = f"{archive.LARGE}basis"


@dataclass(frozen=True)
class MeshBasis:
    """The K functions that hold the Dirichlet values, and then the N basis functions.

    Attributes:
        space: The trial space.
        rows: This rank's entries of the functions, one a row, constrained unknowns included.
        num_dirichlet: K.
        has_values_of_bcs: Whether the Dirichlet values are those that the operator was given.
    """

    space: Space
    rows: Array
    num_dirichlet: int
    has_values_of_bcs: bool

    def combination(self, boundary_theta: Array, coefficients: Array) -> Any:
        """A reduced solution on the mesh, as the user gets it. Collective."""
        return self.space.shown(np.append(boundary_theta, coefficients) @ self.rows)

    def truncated(self, size: int) -> "MeshBasis":
        """The Dirichlet functions and the first `size` basis functions."""
        return replace(self, rows=self.rows[: self.num_dirichlet + size])

    def save(self, path: archive.PathLike, form: str, pack: Callable[[], Archive]) -> None:
        """Write the functions, with all that `pack` returns on rank 0, to one file. Collective."""
        comm = self.space.comm
        with collective(comm):
            gathered = Portable(comm, self.space.identities()).gather(self.rows)
            if comm.rank == 0:
                model = pack()
                header = {**model.header, "values_from_bcs": self.has_values_of_bcs}
                archive.write(path, form, Archive(header, {**model.arrays, BASIS_ARRAY: gathered}))
