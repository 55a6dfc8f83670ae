"""The degrees of freedom of one or several DOLFINx function spaces."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from ..separation.blocks import leaves
from ..separation.origin import origins
from ..support.arrays import Array
from ..support.errors import InputError
from ..truth.algebra.collective import together
from ..truth.algebra.sparse import SCALAR, Rows, column, own_rows
from ..truth.operator.fingerprint import Labels
from ..truth.operator.unknowns import Space
from ..truth.operator.user_matrices import as_scalars
from ..truth.operator.whole_form import WholeForm
from .comparison.separated import compare_far_and_wide, separated_form
from .compat import compile_form, contains, has_value
from .forms import BlockForm, as_blocks, check_spaces
from .labels import dof_labels, identifying_loads


class Dofs(Space):
    """Each rank's dofs, block after block.

    Args:
        spaces: The space of each block.
        bcs: Dirichlet conditions, of which it takes those on its spaces. Their values are read now.
        settings: Keywords for `fem.form`.

    Attributes:
        scales: For each own dof, one over the norm of its basis function.
    """

    def __init__(
        self,
        spaces: Sequence[fem.FunctionSpace],
        bcs: Sequence[fem.DirichletBC],
        settings: Mapping[str, Any],
    ) -> None:
        self.spaces = list(spaces)
        self._bcs = bcs
        self._settings = settings
        self._follows_a_parameter = False
        comm = spaces[0].mesh.comm
        owned = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in spaces]
        ends = np.cumsum(owned)
        counts = np.array(comm.allgather(owned))
        self._blocks = [slice(end - count, end) for end, count in zip(ends, owned, strict=True)]
        # The matrices of the blocks are numbered rank by rank; so is the whole, with each rank's
        # blocks in turn. These tables, by rank and block, lead from the one to the other.
        self._block_ends = counts.cumsum(axis=0)
        self._shifts = counts.cumsum().reshape(counts.shape) - self._block_ends

        fixed = np.zeros(ends[-1], bool)
        values = np.zeros(ends[-1], SCALAR)
        for space, block, count in zip(spaces, self._blocks, owned, strict=True):
            own = fem.Function(space).x.array
            for bc in bcs:
                if contains(space, bc):
                    # The count of owned dofs that comes with these is wrong for some subspaces.
                    dofs, _ = bc.dof_indices()
                    fixed[block][dofs[dofs < count]] = True
                    bc.set(own)
            values[block] = own[:count]
        super().__init__(comm, int(ends[-1]), counts[: comm.rank].sum() + np.flatnonzero(fixed))
        self.values = values
        self._first = int(counts[: comm.rank].sum())
        self.scales = np.ones(len(values))
        self.num_fields = 0
        for space, block, count in zip(spaces, self._blocks, owned, strict=True):
            for field in fields_of(space):
                dofs = np.unique(field.dofmap.list) if field is not space else np.arange(count)
                self.fields[block][dofs[dofs < count]] = self.num_fields
                self.num_fields += 1

    def matrix(self, form: BlockForm, test: "Dofs | None" = None) -> Rows:
        """This rank's rows, constrained ones too, with the columns of all these dofs."""
        return self.joined(self._block_matrices(form), test)

    def joined(
        self, blocks: Iterable[tuple[tuple[int, ...], PETSc.Mat]], test: "Dofs | None" = None
    ) -> Rows:
        """The `matrix` that is made of these assembled blocks, each with its row and column."""
        heights = [block.stop - block.start for block in (test or self)._blocks]
        rows = [scipy.sparse.csr_matrix((height, self._whole_size)) for height in heights]
        for (i, j), assembled in blocks:
            part = own_rows(assembled)
            owner = np.searchsorted(self._block_ends[:, j], part.indices, side="right")
            csr = (part.data, part.indices + self._shifts[owner, j], part.indptr)
            rows[i] = rows[i] + scipy.sparse.csr_matrix(csr, rows[i].shape)
        return scipy.sparse.vstack(rows, format="csr", dtype=SCALAR)

    def _block_matrices(self, form: BlockForm) -> Iterator[tuple[tuple[int, ...], PETSc.Mat]]:
        """One at a time; each is freed when the next is asked for."""
        for place, block in form.items():
            assembled = assemble_matrix(self.compile(block), bcs=[])
            assembled.assemble()
            yield place, assembled
            assembled.destroy()

    def gram(self, form: BlockForm) -> Rows:
        """The `matrix` of the inner product, from which it takes its `scales`."""
        rows = self.matrix(form)
        squares = abs(rows[:, self._first : self._first + rows.shape[0]].diagonal())
        self.scales = np.where(squares > 0, squares, np.inf) ** -0.5
        return rows

    def free_matrix(self, form: BlockForm, test: "Dofs | None" = None) -> Rows:
        """Its free rows and columns."""
        return self.split(self.matrix(form, test)[(test or self).free])[0]

    def note_parameters(self, forms: Sequence[Any]) -> None:
        """Look for the parameters of separated forms among the Dirichlet values."""
        self.note_constants([x for origin in origins(forms) for x in origin.parameters])

    def note_constants(self, parameters: Sequence[Any]) -> None:
        """Look for these Constants among them."""
        self._follows_a_parameter |= any(has_value(bc, x) for bc in self._bcs for x in parameters)

    def check_fixed_values(self) -> None:
        if self._follows_a_parameter:
            raise InputError(
                "a parameter is the value of a Dirichlet condition, but those values are read "
                "once, when the operator is assembled. Pass boundary_values=(functions, theta)"
            )

    def labels(self) -> Labels:
        return dof_labels(self.spaces, self.identities).moved(lambda whole: whole[self.free])

    def identities(self) -> Array:
        return self._vector(identifying_loads(self.spaces)).real

    def takes(self, functional: Any) -> bool:
        forms = [form for _, form in leaves(functional) if isinstance(form, ufl.Form)]
        spaces = [x.ufl_function_space() for form in forms for x in form.arguments()]
        return all(space in self.spaces for space in spaces)

    def functionals(self, given: Sequence[Any], theta: Any) -> tuple[Array, WholeForm | None]:
        vectors = np.array([self._vector(form) for form in given])
        self.note_parameters(given)
        whole_form = separated_form(given, theta, [self])
        if whole_form is not None:
            whole_form.record(map(column, vectors))
            compare_far_and_wide(whole_form)
        return vectors, whole_form

    def shown(self, whole: Array) -> Any:
        """A Function; a list of them for blocks."""
        functions = [fem.Function(space) for space in self.spaces]
        for function, block in zip(functions, self._blocks, strict=True):
            function.x.array[: block.stop - block.start] = whole[block]
            function.x.scatter_forward()
        return functions if len(functions) > 1 else functions[0]

    def several(self, given: Any) -> list[Any]:
        if isinstance(given, np.ndarray):
            rows = np.atleast_2d(given)
            return list(rows if rows.shape[1] >= len(self.free) else rows.T)
        is_one = not isinstance(given, list | tuple) or (
            len(self.spaces) > 1 and self._read(given) is not None
        )
        return [given] if is_one else list(given)

    def _read(self, given: Any) -> Array | None:
        """A Function or its array, or one of these for each block."""
        parts = list(given) if isinstance(given, list | tuple) else [given]
        if len(parts) != len(self.spaces):
            return None
        arrays = []
        for part, space, block in zip(parts, self.spaces, self._blocks, strict=True):
            count = block.stop - block.start
            ghosts = space.dofmap.index_map.num_ghosts
            if isinstance(part, fem.Function) and part.function_space == space:
                part = part.x.array
            elif isinstance(part, la.Vector):
                part = part.array
            shapes = (count,), (count + ghosts * space.dofmap.index_map_bs,)
            if not isinstance(part, np.ndarray) or part.shape not in shapes:
                return None
            arrays.append(part[:count])
        return np.concatenate(arrays)

    def _expected(self) -> str:
        return "a fem.Function on the operator's space (a list for block forms) or its PETSc vector"

    def _vector(self, given: Any) -> Array:
        with together(self.comm):
            form = as_blocks(given, 1, "a functional")
            check_spaces(form, [self.spaces], "a functional")
        return self.vector(form)

    def vector(self, form: BlockForm) -> Array:
        """This rank's entries of a linear form, constrained ones too."""
        vector = self.compiled_vector({place: self.compile(x) for place, x in form.items()})
        with together(self.comm):
            vector = as_scalars(vector, "a functional")
        return vector

    def compiled_vector(self, form: Mapping[tuple[int, ...], fem.Form]) -> Array:
        """The `vector` of a form whose blocks are compiled. Its entries may not be finite."""
        vector = np.zeros_like(self.values)
        for (i,), block in form.items():
            assembled = fem.assemble_vector(block)
            assembled.scatter_reverse(la.InsertMode.add)
            vector[self._blocks[i]] = assembled.array[: len(vector[self._blocks[i]])]
        return vector

    def compile(self, form: ufl.Form) -> fem.Form:
        """`fem.form` with the user's settings."""
        with together(self.comm):  # DOLFINx tells every rank of a failure to compile.
            return compile_form(form, self._settings)


def fields_of(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The subspaces of a mixed element, or else the space itself: a vector is one field."""
    if not space.ufl_element().is_mixed:
        return [space]
    return [space.sub(i) for i in range(space.num_sub_spaces)]
