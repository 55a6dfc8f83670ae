"""The degrees of freedom of one or several DOLFINx function spaces."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from ..separation.blocks import leaves
from ..separation.origin import origins
from ..support.arrays import Array
from ..support.errors import InputError
from ..truth.algebra.collective import together
from ..truth.algebra.sparse import SCALAR, Rows, column
from ..truth.operator.fingerprint import Labels
from ..truth.operator.unknowns import Space
from ..truth.operator.user_matrices import as_scalars
from ..truth.operator.whole_form import WholeForm
from .assembler import Assembler
from .comparison.separated import compare_far_and_wide, separated_form
from .compat import Settings, contains, has_value
from .forms import BlockForm, CompiledForm, as_blocks, check_spaces
from .labels import dof_labels, identifying_loads


class Dofs(Space):
    """The unknowns of an operator that was made from UFL forms: each rank's dofs, block by block.

    Args:
        spaces: The space of each block.
        bcs: Dirichlet conditions, of which it takes those on its spaces. Their values are read now.
        settings: Keywords for `fem.form`.

    Attributes:
        assembler: Compiles and assembles forms on these spaces.
        scales: For each dof of this rank, one over the norm of its basis function.
    """

    def __init__(
        self,
        spaces: Sequence[fem.FunctionSpace],
        bcs: Sequence[fem.DirichletBC],
        settings: Settings,
    ) -> None:
        self.spaces = list(spaces)
        self.assembler = Assembler(spaces, settings)
        self._bcs = bcs
        self._follows_a_parameter = False
        is_constrained, values = self._read_conditions()
        constrained = self.assembler.first_dof + np.flatnonzero(is_constrained)
        super().__init__(spaces[0].mesh.comm, self.assembler.local_size, constrained)
        self.values = values
        self.scales = np.ones(len(values))
        self._number_fields()

    def _read_conditions(self) -> tuple[Array, Array]:
        """Flags for this rank's dofs that have a Dirichlet condition, and the values of all."""
        is_constrained = np.zeros(self.assembler.local_size, bool)
        values = np.zeros(self.assembler.local_size, SCALAR)
        for space, block in zip(self.spaces, self.assembler.blocks, strict=True):
            count = block.stop - block.start
            with_ghosts = fem.Function(space).x.array
            for bc in self._bcs:
                if contains(space, bc):
                    # The count of owned dofs that comes with these is wrong for some `W.sub(i)`.
                    dofs, _ = bc.dof_indices()
                    is_constrained[block][dofs[dofs < count]] = True
                    bc.set(with_ghosts)
            values[block] = with_ghosts[:count]
        return is_constrained, values

    def _number_fields(self) -> None:
        self.num_fields = 0
        for space, block in zip(self.spaces, self.assembler.blocks, strict=True):
            count = block.stop - block.start
            for field in fields_of(space):
                dofs = np.arange(count) if field is space else np.unique(field.dofmap.list)
                self.fields[block][dofs[dofs < count]] = self.num_fields
                self.num_fields += 1

    def matrix(self, form: BlockForm, test: "Dofs | None" = None) -> Rows:
        """This rank's rows of a bilinear form, with the constrained rows and columns.

        `test` is given if the test functions have other dofs than these.
        """
        return self.assembler.matrix(self.assembler.compile_blocks(form), (test or self).assembler)

    def free_matrix(self, form: CompiledForm) -> Rows:
        """This rank's free rows and columns of a form whose two arguments have these dofs."""
        return self.free_part(self.assembler.matrix(form))

    def free_part(self, rows: Rows) -> Rows:
        """The free rows and columns of a square matrix, of which this rank has the whole `rows`."""
        return self.split(rows[self.free])[0]

    def gram(self, form: BlockForm) -> Rows:
        """Assemble the inner product as `matrix` does, and take the `scales` from its diagonal."""
        rows = self.matrix(form)
        first = self.assembler.first_dof
        squares = abs(rows[:, first : first + rows.shape[0]].diagonal())
        self.scales = np.where(squares > 0, squares, np.inf) ** -0.5
        return rows

    def vector(self, form: CompiledForm) -> Array:
        """This rank's entries of a linear form, constrained ones too. They must be finite."""
        vector = self.assembler.vector(form)
        with together(self.comm):
            vector = as_scalars(vector, "a functional")
        return vector

    def note_parameters(self, forms: Sequence[Any]) -> None:
        """Note whether a parameter of these separated forms is the value of a condition."""
        for origin in origins(forms):
            self.note_constants(origin.parameters)

    def note_constants(self, parameters: Sequence[Any]) -> None:
        """Note whether one of these Constants is the value of a Dirichlet condition."""
        if any(has_value(bc, constant) for bc in self._bcs for constant in parameters):
            self._follows_a_parameter = True

    def check_fixed_values(self) -> None:
        if self._follows_a_parameter:
            raise InputError(
                "a parameter is the value of a Dirichlet condition, but those values are read "
                "once, when the operator is assembled. Pass boundary_values=(functions, theta)"
            )

    def labels(self) -> Labels:
        return dof_labels(self.spaces, self.identities).moved(lambda whole: whole[self.free])

    def identities(self) -> Array:
        return self._checked_vector(identifying_loads(self.spaces)).real

    def takes(self, functional: Any) -> bool:
        forms = [form for _, form in leaves(functional) if isinstance(form, ufl.Form)]
        arguments = [argument for form in forms for argument in form.arguments()]
        return all(argument.ufl_function_space() in self.spaces for argument in arguments)

    def functionals(self, given: Sequence[Any], theta: Any) -> tuple[Array, WholeForm | None]:
        vectors = np.array([self._checked_vector(form) for form in given])
        self.note_parameters(given)
        whole_form = separated_form(given, theta, [self])
        if whole_form is not None:
            whole_form.record(map(column, vectors))
            compare_far_and_wide(whole_form)
        return vectors, whole_form

    def shown(self, whole: Array) -> Any:
        """A solution as a Function, or as a list with a Function for each block."""
        functions = [fem.Function(space) for space in self.spaces]
        for function, block in zip(functions, self.assembler.blocks, strict=True):
            function.x.array[: block.stop - block.start] = whole[block]
            function.x.scatter_forward()
        return functions if len(functions) > 1 else functions[0]

    def several(self, given: Any) -> list[Any]:
        if isinstance(given, np.ndarray):
            rows = np.atleast_2d(given)
            return list(rows if rows.shape[1] >= len(self.free) else rows.T)
        if not isinstance(given, list | tuple):
            return [given]
        is_one_in_blocks = len(self.spaces) > 1 and self._read(given) is not None
        return [given] if is_one_in_blocks else list(given)

    def _read(self, given: Any) -> Array | None:
        """This rank's entries of a Function or its array, or of one of these for each block."""
        parts = list(given) if isinstance(given, list | tuple) else [given]
        if len(parts) != len(self.spaces):
            return None
        arrays = []
        for part, space, block in zip(parts, self.spaces, self.assembler.blocks, strict=True):
            if isinstance(part, fem.Function) and part.function_space == space:
                part = part.x.array
            elif isinstance(part, la.Vector):
                part = part.array
            count = block.stop - block.start
            num_ghosts = space.dofmap.index_map.num_ghosts * space.dofmap.index_map_bs
            shapes = [(count,), (count + num_ghosts,)]
            if not isinstance(part, np.ndarray) or part.shape not in shapes:
                return None
            arrays.append(part[:count])
        return np.concatenate(arrays)

    def _expected(self) -> str:
        return "a fem.Function on the operator's space (a list for block forms) or its PETSc vector"

    def _checked_vector(self, functional: Any) -> Array:
        """The `vector` of a linear form as a user gave it."""
        with together(self.comm):
            form = as_blocks(functional, 1, "a functional")
            check_spaces(form, [self.spaces], "a functional")
        return self.vector(self.assembler.compile_blocks(form))


def fields_of(space: fem.FunctionSpace) -> list[fem.FunctionSpace]:
    """The parts of a mixed space, or else the space itself: a vector element is one field."""
    if not space.ufl_element().is_mixed:
        return [space]
    return [space.sub(i) for i in range(space.num_sub_spaces)]
