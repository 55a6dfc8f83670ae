"""A user's form that can be assembled at any μ, whatever has happened to its data since."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import numpy as np
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc
from ufl.domain import extract_domains

from ...separation.blocks import Place
from ...support.arrays import Array
from ...truth.algebra.sparse import Rows, column
from ..forms import BlockForm, CompiledForm

if TYPE_CHECKING:
    from ..space import Dofs


class FrozenForm:
    """A form with copies of its Functions, Constants and coordinates. All of it is collective.

    Args:
        blocks: The form.
        parameters: The Constants that hold μ.
        sides: The dofs of the test function, and those of the trial function if there is one.
    """

    def __init__(
        self, blocks: BlockForm, parameters: Sequence[Any], sides: Sequence["Dofs"]
    ) -> None:
        self.blocks = blocks
        self.parameters = list(parameters)
        self.sides = list(sides)
        self._compiled = self.compile(blocks)
        self._matrices: dict[Place, PETSc.Mat] = {}
        self._copies = [(array, array.copy()) for array in _data_of(blocks, parameters)]
        #: The values that the parameters had when the form was frozen.
        self.centre: Array = np.concatenate(
            [np.zeros(0), *(np.ravel(constant.value).real for constant in parameters)]
        )

    def full_point(self, mu: Array) -> Array:
        """A point with one entry for each parameter: cut short, or filled up from `centre`."""
        return np.concatenate([mu[: len(self.centre)], self.centre[len(mu) :]])

    def compile(self, blocks: BlockForm) -> CompiledForm:
        """Compile a form on the same spaces."""
        return self.sides[-1].assembler.compile_blocks(blocks)

    def assemble(self, mu: Array) -> Rows:
        """This rank's whole rows at a point. A linear form gives one column."""
        if len(self.sides) == 1:
            return self.assemble_part(self._compiled, mu)
        with self._set_to(mu):
            for place, compiled in self._compiled.items():
                if place in self._matrices:  # Its pattern costs more than its values do.
                    self._matrices[place].zeroEntries()
                    assemble_matrix(self._matrices[place], compiled, bcs=[])
                else:
                    self._matrices[place] = assemble_matrix(compiled, bcs=[])
                self._matrices[place].assemble()
        test, trial = self.sides
        return trial.assembler.joined(self._matrices.items(), test.assembler)

    def assemble_part(self, part: CompiledForm, mu: Array) -> Rows:
        """The whole rows of another form with the same data, such as one of its integrals."""
        test = self.sides[0].assembler
        with self._set_to(mu):
            if len(self.sides) == 1:
                return column(test.vector(part))
            return self.sides[1].assembler.matrix(part, test)

    def destroy(self) -> None:
        """Free the PETSc matrices."""
        for matrix in self._matrices.values():
            matrix.destroy()
        self._matrices.clear()

    @contextmanager
    def _set_to(self, mu: Array) -> Iterator[None]:
        """Let the user's objects hold the copies and the point for a while."""
        changed = [
            (array, copy)
            for array, copy in self._copies
            if not np.array_equal(array, copy, equal_nan=True)
        ]
        entries = self.full_point(mu)
        for constant in self.parameters:
            size = constant.value.size
            changed.append((constant.value, entries[:size].reshape(constant.value.shape)))
            entries = entries[size:]
        before = [(array, array.copy()) for array, _ in changed]
        try:
            for array, values in changed:
                array[...] = values
            yield
        finally:
            for array, values in before:
                array[...] = values


def _data_of(blocks: BlockForm, parameters: Sequence[Any]) -> list[Array]:
    """Views of all the arrays that assembly reads, save those of the parameters."""
    forms = blocks.values()
    constants = {constant for form in forms for constant in form.constants()} - set(parameters)
    functions: set[fem.Function] = {function for form in forms for function in form.coefficients()}
    domains = {domain for form in forms for domain in extract_domains(form)}
    return [
        *(constant.value for constant in constants),
        *(function.x.array for function in functions),
        *(domain.ufl_cargo().geometry.x for domain in domains),
    ]
