"""The free degrees of freedom of one or several DOLFINx function spaces."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np
import scipy.sparse
import ufl
from dolfinx import fem, la, mesh
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from ..separation.origin import origins
from ..support.arrays import Array
from ..support.errors import InputError
from ..truth.collective import together
from ..truth.intake import as_scalars
from ..truth.space import Space
from ..truth.sparse import SCALAR, Rows, own_rows, total
from .check import check_sum, shared_origin
from .compat import compile_form, contains, has_value
from .forms import BlockForm, as_blocks


class FreeDofs(Space):
    """Each rank's free dofs, block after block, and the Dirichlet values of the others.

    Args:
        spaces: The space of each block.
        bcs: The Dirichlet conditions. Their values are read now.
        settings: Keywords for `fem.form`.
    """

    def __init__(
        self,
        spaces: Sequence[fem.FunctionSpace],
        bcs: Sequence[fem.DirichletBC],
        settings: Mapping[str, Any],
    ) -> None:
        self._spaces, self._bcs, self._settings = spaces, bcs, settings
        self._follows_a_parameter = False
        self.comm = spaces[0].mesh.comm
        owned = [V.dofmap.index_map.size_local * V.dofmap.index_map_bs for V in spaces]
        ends = np.cumsum(owned)
        self._blocks = [slice(end - count, end) for end, count in zip(ends, owned, strict=True)]
        self._free = np.ones(ends[-1], dtype=bool)
        self._values = np.zeros(ends[-1], SCALAR)
        for space, block in zip(spaces, self._blocks, strict=True):
            values = fem.Function(space).x.array
            for bc in bcs:
                if contains(space, bc):
                    # The count of owned dofs that comes with these is wrong for some subspaces.
                    dofs, _ = bc.dof_indices()
                    self._free[block][dofs[dofs < block.stop - block.start]] = False
                    bc.set(values)
            self._values[block] = values[: block.stop - block.start]

        counts = np.array(self.comm.allgather([self._free[b].sum() for b in self._blocks]))
        self._sizes = (int(counts[self.comm.rank].sum()), int(counts.sum()))
        # The matrices of the blocks are numbered rank by rank; so is the whole, with each rank's
        # blocks in turn. These tables, by rank and block, lead from the one to the other.
        self._block_ends = counts.cumsum(axis=0)
        self._shifts = counts.cumsum().reshape(counts.shape) - self._block_ends

    def matrix(self, form: BlockForm) -> tuple[Rows, Array]:
        """The own rows on the free dofs, and the whole matrix times the Dirichlet values."""
        product = np.zeros_like(self._values)
        rows = [
            scipy.sparse.csr_matrix((self._free[b].sum(), self._sizes[1])) for b in self._blocks
        ]
        for (i, j), block in form.items():
            part, image = self._assemble_block(block, i, j)
            rows[i] = rows[i] + part
            product[self._blocks[i]] += image
        return scipy.sparse.vstack(rows, format="csr", dtype=SCALAR), product

    def note_parameters(self, forms: Sequence[Any]) -> None:
        """Look for the parameters of separated forms among the Dirichlet values."""
        parameters = [constant for origin in origins(forms) for constant in origin.parameters]
        self._follows_a_parameter |= any(has_value(bc, x) for bc in self._bcs for x in parameters)

    def check_fixed_values(self) -> None:
        if self._follows_a_parameter:
            raise InputError(
                "a parameter is the value of a Dirichlet condition, but those values are read "
                "once, when the operator is assembled. Move them into the right-hand side by a "
                "lifting, with zero values in bcs"
            )

    def split(self, vector: Array) -> tuple[Array, complex]:
        """A functional's free entries, and its value on the conjugated Dirichlet values."""
        return vector[self._free], complex(total(self.comm, self._values.conj() @ vector))

    def has_lifting(self) -> bool:
        """Whether any Dirichlet value differs from zero."""
        return bool(total(self.comm, np.count_nonzero(self._values)))

    def labels(self) -> tuple[Array, bool]:
        """A rough function of position, summed over the cells around each dof."""
        labels = []
        for number, space in enumerate(self._spaces):
            domain, size = space.mesh, space.dofmap.index_map_bs
            dim = domain.topology.dim
            cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
            domain.topology.create_connectivity(dim, dim)
            extent = max(self.comm.allgather(abs(domain.geometry.x).max(initial=0.0)))
            midpoints = mesh.compute_midpoints(domain, dim, cells) / extent
            marks = np.sin(midpoints @ [61.0, 37.0, 23.0] + number)
            sums = la.vector(space.dofmap.index_map, 1)
            np.add.at(sums.array, space.dofmap.list[cells], marks[:, None])
            sums.scatter_reverse(la.InsertMode.add)
            own = sums.array[: space.dofmap.index_map.size_local]
            labels.append((own[:, None] + np.arange(size)).ravel())
        signed = not any(space.element.needs_dof_transformations for space in self._spaces)
        return np.concatenate(labels)[self._free], signed

    def identities(self) -> Array:
        """The integrals of the basis functions against a rough function of position."""
        loads = []
        for number, space in enumerate(self._spaces):
            v, x = ufl.TestFunction(space), ufl.SpatialCoordinate(space.mesh)
            corners = space.mesh.geometry.x[:, : len(x)]
            low = np.min(self.comm.allgather(corners.min(axis=0, initial=np.inf)), axis=0)
            extent = max(self.comm.allgather((corners - low).max(initial=0.0)))
            place = (x - fem.Constant(space.mesh, low.astype(SCALAR))) / fem.Constant(
                space.mesh, SCALAR.type(extent)
            )
            phase = sum(np.sqrt(3701 - 1531 * i) * place[i] + place[i] ** 2 for i in range(len(x)))
            loads.append(
                sum(
                    ufl.inner(2 + ufl.sin(phase + k + number / 7), v[index] if index else v)
                    for k, index in enumerate(np.ndindex(v.ufl_shape))
                )
                * ufl.dx(degree=2 * space.ufl_element().embedded_superdegree + 2)
            )
        return self._vector(loads)[self._free].real

    def functionals(self, given: Sequence[Any], theta: Any) -> list[tuple[Array, complex]]:
        vectors = [self._vector(form) for form in given]
        self.note_parameters(given)
        if origin := shared_origin(self.comm, given, theta):
            check_sum(
                self.comm, origin, [*map(_column, vectors)], lambda x: _column(self._vector(x))
            )
        return [(x[self._free], complex(total(self.comm, self._values @ x))) for x in vectors]

    def _vector(self, given: Any) -> Array:
        with together(self.comm):
            form = as_blocks(given, 1, "a functional")
            check_spaces(form, self._spaces, "a functional")
        vector = np.zeros_like(self._values)
        for (i,), block in form.items():
            assembled = fem.assemble_vector(self._compile(block))
            assembled.scatter_reverse(la.InsertMode.add)
            vector[self._blocks[i]] = assembled.array[: len(vector[self._blocks[i]])]
        with together(self.comm):
            vector = as_scalars(vector, "a functional")
        return vector

    def restrict(self, given: Any) -> Array:
        """The free entries of a Function, of one for each block, or of a PETSc vector."""
        with together(self.comm):
            if isinstance(given, PETSc.Vec):
                own = given.array_r
                if given.getSizes() != self._sizes:
                    own = own[self._free] if len(own) == len(self._free) else None
            else:
                own = self._restrict_functions(
                    given if isinstance(given, list | tuple) else [given]
                )
            if own is None:
                raise InputError(
                    "expected a fem.Function on the operator's space (a list of them for block "
                    f"forms) or its PETSc vector; got a {type(given).__name__} that does not fit"
                )
            own = as_scalars(own, "a vector")
        return own

    def expand(self, own: Array) -> Any:
        """The Function with these free entries and the Dirichlet values; a list for blocks."""
        values = self._values.copy()
        values[self._free] = own
        functions = [fem.Function(space) for space in self._spaces]
        for function, block in zip(functions, self._blocks, strict=True):
            function.x.array[: block.stop - block.start] = values[block]
            function.x.scatter_forward()
        return functions if len(functions) > 1 else functions[0]

    def _restrict_functions(self, functions: Sequence[Any]) -> Array | None:
        if [getattr(f, "function_space", None) for f in functions] != list(self._spaces):
            return None
        pairs = zip(functions, self._blocks, strict=True)
        return np.concatenate([f.x.array[: b.stop - b.start] for f, b in pairs])[self._free]

    def _compile(self, form: Any) -> fem.Form:
        with together(self.comm):  # DOLFINx tells every rank of a failure to compile.
            return compile_form(form, self._settings)

    def _assemble_block(self, form: Any, i: int, j: int) -> tuple[Rows, Array]:
        with ExitStack() as stack:

            def owned(thing: Any) -> Any:
                stack.callback(thing.destroy)
                return thing

            def free(block: slice, first: int) -> PETSc.IS:
                dofs = (first + np.flatnonzero(self._free[block])).astype(PETSc.IntType)
                return owned(PETSc.IS().createGeneral(dofs, comm=self.comm))

            whole = owned(assemble_matrix(self._compile(form), bcs=[]))
            whole.assemble()
            values, image = map(owned, whole.createVecs())
            values.array[:] = self._values[self._blocks[j]]
            whole.mult(values, image)
            rows = free(self._blocks[i], whole.getOwnershipRange()[0])
            columns = free(self._blocks[j], whole.getOwnershipRangeColumn()[0])
            part = own_rows(owned(whole.createSubMatrix(rows, columns)))
            owner = np.searchsorted(self._block_ends[:, j], part.indices, side="right")
            csr = (part.data, part.indices + self._shifts[owner, j], part.indptr)
            return scipy.sparse.csr_matrix(csr, (part.shape[0], self._sizes[1])), image.array.copy()


def _column(vector: Array) -> Rows:
    return scipy.sparse.csr_matrix(vector[:, None])


def check_spaces(form: BlockForm, spaces: Sequence[fem.FunctionSpace], name: str) -> None:
    """Raise unless every argument of every block lies in the space of that block."""
    for place, block in form.items():
        for i, argument in zip(place, block.arguments(), strict=True):
            if i >= len(spaces) or argument.ufl_function_space() != spaces[i]:
                raise InputError(
                    f"{name} is not on the function space of the inner product; the test and "
                    "trial functions of all forms must come from one space, with the same blocks"
                )
