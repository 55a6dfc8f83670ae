"""Compiles and assembles forms in blocks, as the rows that this rank owns."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from ..separation.blocks import Place
from ..support.arrays import Array
from ..truth.algebra.collective import together
from ..truth.algebra.sparse import SCALAR, Rows, own_rows
from .compat import Settings, compile_form
from .forms import BlockForm, CompiledForm


class Assembler:
    """Assembles forms on the spaces of some blocks. All methods are collective.

    The dofs are numbered rank by rank, and within a rank block after block. Dirichlet conditions
    play no part here, so the results have the constrained rows and columns too.

    Args:
        spaces: The space of each block.
        settings: Keywords for `fem.form`.

    Attributes:
        blocks: For each block, the place of its dofs among those of this rank.
        local_size: How many dofs this rank owns.
        first_dof: The global number of the first of them.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace], settings: Settings) -> None:
        self._settings = settings
        self._comm = spaces[0].mesh.comm
        local_counts = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in spaces]
        ends = np.cumsum(local_counts).tolist()
        self.blocks = [
            slice(end - count, end) for end, count in zip(ends, local_counts, strict=True)
        ]
        self.local_size: int = ends[-1]

        counts = np.array(self._comm.allgather(local_counts))
        self.first_dof = int(counts[: self._comm.rank].sum())
        self._global_size = int(counts.sum())
        # DOLFINx numbers the dofs of each block on its own, rank by rank. These two tables, by rank
        # and block, lead from those numbers to ours.
        self._block_ends = counts.cumsum(axis=0)
        self._shifts = counts.cumsum().reshape(counts.shape) - self._block_ends

    def compile(self, form: ufl.Form) -> fem.Form:
        """Call `fem.form` with the user's settings."""
        with together(self._comm):  # DOLFINx tells every rank of a failure to compile.
            return compile_form(form, self._settings)

    def compile_blocks(self, form: BlockForm) -> CompiledForm:
        """Compile each block of a form."""
        return {place: self.compile(block) for place, block in form.items()}

    def matrix(self, form: CompiledForm, test: "Assembler | None" = None) -> Rows:
        """This rank's rows of a bilinear form. `test` is given if the rows have other spaces."""
        return self.joined(_block_matrices(form), test)

    def joined(
        self, blocks: Iterable[tuple[Place, PETSc.Mat]], test: "Assembler | None" = None
    ) -> Rows:
        """This rank's rows of the matrix that consists of these assembled blocks."""
        heights = [block.stop - block.start for block in (test or self).blocks]
        rows = [scipy.sparse.csr_matrix((height, self._global_size)) for height in heights]
        for (i, j), assembled in blocks:
            block = own_rows(assembled)
            owners = np.searchsorted(self._block_ends[:, j], block.indices, side="right")
            columns = block.indices + self._shifts[owners, j]
            shifted = scipy.sparse.csr_matrix((block.data, columns, block.indptr), rows[i].shape)
            rows[i] = rows[i] + shifted
        return scipy.sparse.vstack(rows, format="csr", dtype=SCALAR)

    def vector(self, form: CompiledForm) -> Array:
        """This rank's entries of a linear form. They may not be finite."""
        vector = np.zeros(self.local_size, SCALAR)
        for (i,), compiled in form.items():
            assembled = fem.assemble_vector(compiled)
            assembled.scatter_reverse(la.InsertMode.add)
            block = self.blocks[i]
            vector[block] = assembled.array[: block.stop - block.start]
        return vector


def _block_matrices(form: CompiledForm) -> Iterator[tuple[Place, PETSc.Mat]]:
    """Assemble one block at a time. Each is freed when the next is asked for."""
    for place, compiled in form.items():
        assembled = assemble_matrix(compiled, bcs=[])
        assembled.assemble()
        yield place, assembled
        assembled.destroy()
