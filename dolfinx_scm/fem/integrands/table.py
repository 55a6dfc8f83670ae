"""The integrals whose coefficients are constant on each of a few pieces of the domain."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...separation.algebra.monomials import Monomials
from ...separation.jets import Jet, Reading, Unreadable
from ...support.arrays import Array
from ...truth.algebra.sparse import IS_COMPLEX, Rows
from ..entities import Entities
from ..forms import CompiledForm
from ..selection import BlockIntegral, Selection
from ..space import Dofs
from ..weighted_form import jet_entry


@dataclass(frozen=True)
class PieceTable:
    """The integrands of all forms on the cells, or on the boundary, as a matrix for each piece.

    Attributes:
        entities: The cells or the facets.
        pieces: The piece of each entity.
        jets: What the rows and the columns of the matrices stand for.
        matrices: By piece and form, the matrix C of the integrand jᴴCj.
        degrees: The quadrature degrees that occur, the highest first.
        varying: By form, the integrals that are not in `matrices`, since their coefficients vary.
    """

    entities: Entities
    pieces: Array
    jets: list[Jet]
    matrices: Array
    degrees: list[int]
    varying: dict[int, list[BlockIntegral]]


@dataclass(frozen=True)
class _ConstantIntegral:
    """An integral whose coefficients are constant on pieces.

    Attributes:
        form: The number of the form that it belongs to.
        covered: One column of flags for the entities that it covers.
    """

    form: int
    integral: ufl.Integral
    reading: Reading
    covered: Array


def tabulate(
    entities: Entities, integrals: list[list[BlockIntegral]], readable: Array, selection: Selection
) -> PieceTable:
    """Read the integrals of each form that lie on some entities. Collective.

    The form of the inner product comes last. A form's flag in `readable` is cleared if its values
    are of no use.
    """
    constant, varying = _sort_integrals(entities, integrals, readable, selection)
    functions = _functions_in([each.reading for each in constant])
    entries: dict[tuple[int, int, Jet, Jet], complex] = {}
    pieces = np.zeros(len(entities.cells), int)
    num_pieces = 0
    try:
        if constant:
            marks = [*map(entities.values, functions), *(each.covered for each in constant)]
            pieces, marks = entities.pieces(marks)
            num_pieces = len(marks[0])
            values = dict(zip(functions, marks, strict=False))
            for each, covered in zip(constant, marks[len(functions) :], strict=True):
                is_term = each.form < len(integrals) - 1
                for piece, test, trial, value in _entries(each.reading, covered, values):
                    row, factor = selection.paired(test) if is_term else (test, 1.0)
                    key = piece, each.form, row, trial
                    entries[key] = entries.get(key, 0.0) + factor * value
    except Unreadable:
        readable[:] = False

    jets = sorted({jet for _, _, test, trial in entries for jet in (test, trial)})
    matrices = np.zeros((num_pieces, len(integrals), len(jets), len(jets)), complex)
    for (piece, form, test, trial), value in entries.items():
        matrices[piece, form, jets.index(test), jets.index(trial)] = value
    readable &= np.isfinite(matrices).all(axis=(0, 2, 3))
    matrices = np.where(readable[:, None, None], matrices if IS_COMPLEX else matrices.real, 0.0)
    matrices, readable[:] = entities.comm.bcast((matrices, readable))

    seen = [each.integral for each in constant]
    seen += [integral for of_form in varying.values() for _, integral in of_form]
    degrees = {integral.metadata().get("quadrature_degree", 1) for integral in seen} or {1}
    return PieceTable(entities, pieces, jets, matrices, sorted(degrees, reverse=True), varying)


def _sort_integrals(
    entities: Entities, integrals: list[list[BlockIntegral]], readable: Array, selection: Selection
) -> tuple[list[_ConstantIntegral], dict[int, list[BlockIntegral]]]:
    """The integrals on the entities that are constant on pieces, and by form those that vary."""
    monomials = Monomials()
    constant = []
    varying: dict[int, list[BlockIntegral]] = {}
    for form in np.flatnonzero(readable).tolist():
        for place, integral in integrals[form]:
            if integral.integral_type() != entities.kind:
                continue
            try:
                reading = Reading(integral.integrand(), monomials, place, selection.holds)
                if reading:
                    covered = entities.within(integral)[:, None]
                    for function in _functions_in([reading]):
                        entities.pieces([entities.values(function)])  # Raises if it varies.
                    constant.append(_ConstantIntegral(form, integral, reading, covered))
            except Unreadable:
                varying.setdefault(form, []).append(BlockIntegral(place, integral))
    return constant, varying


def _functions_in(readings: Sequence[Reading]) -> list[fem.Function]:
    """The Functions that some integrands depend on, in an order that all ranks share."""
    functions = {function for reading in readings for function in reading.functions}
    return sorted(functions, key=lambda function: function.count())


def _entries(
    reading: Reading, covered: Array, values: dict[fem.Function, Array]
) -> Iterator[tuple[int, Jet, Jet, complex]]:
    """The piece, row, column and value of each entry of an integrand on the `covered` pieces."""
    for piece in np.flatnonzero(covered).tolist():
        on_piece = {
            function: rows[piece].reshape(function.ufl_shape) for function, rows in values.items()
        }
        for (test, trial), value in reading.entries(on_piece).items():
            yield piece, test, trial, value


class TableForm:
    """The integral of jᴴCj for any matrices C on the pieces of a table, under one rule.

    Each block is compiled once, when it is first needed.
    """

    def __init__(self, table: PieceTable, metadata: Any, dofs: Dofs, selection: Selection) -> None:
        self._table = table
        self._metadata = metadata
        self._dofs = dofs
        self._mesh = selection.mesh
        self._is_used = table.matrices.any(axis=(0, 1)) | np.eye(len(table.jets), dtype=bool)
        self._blocks: dict[tuple[int, int], tuple[fem.Function, list[CompiledForm]]] = {}

    def free_parts(self, matrices: Array) -> Iterator[Rows]:
        """Matrices on the free dofs that add up to the integral. Collective."""
        table = self._table
        entities = table.entities
        block_of_jet = np.array([jet.block for jet in table.jets])
        for i, j in np.ndindex(len(self._dofs.spaces), len(self._dofs.spaces)):
            is_in_block = np.outer(block_of_jet == i, block_of_jet == j)
            tests, trials = np.nonzero(self._is_used & is_in_block)
            values = matrices[:, tests, trials]
            if not values.any():
                continue
            if (i, j) not in self._blocks:
                self._blocks[i, j] = self._compile_block(i, j, tests, trials)
            weights, forms = self._blocks[i, j]
            by_cell = weights.x.array.reshape(-1, len(tests) + 1)
            for batch, form in zip(entities.batches, forms, strict=True):
                dofs = weights.function_space.dofmap.list[entities.cells[batch], 0]
                by_cell[dofs, :-1] = values[table.pieces[batch]]
                yield self._dofs.free_matrix(form)

    def _compile_block(
        self, i: int, j: int, tests: Array, trials: Array
    ) -> tuple[fem.Function, list[CompiledForm]]:
        """A Function for some entries of C, and their integral over each batch of entities."""
        jets = self._table.jets
        entities = self._table.entities
        weights = fem.Function(fem.functionspace(self._mesh, ("DG", 0, (len(tests) + 1,))))
        u = ufl.TrialFunction(self._dofs.spaces[j])
        v = ufl.TestFunction(self._dofs.spaces[i])
        integrand = sum(
            weights[k] * ufl.inner(jet_entry(u, jets[trial]), jet_entry(v, jets[test]))
            for k, (test, trial) in enumerate(zip(tests, trials, strict=True))
        )
        forms = (integrand * entities.measure(batch, self._metadata) for batch in entities.batches)
        return weights, [self._dofs.assembler.compile_blocks({(i, j): form}) for form in forms]
