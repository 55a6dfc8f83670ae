"""The cell integrals whose coefficients vary in space, by their values at quadrature points."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from ...parameters.formulas import Formulas
from ...separation.expansion import Arithmetic
from ...separation.formula_reader import DataTypes, read_formulas, real_columns
from ...separation.jets import Jet, Pattern, Unreadable
from ...support.arrays import Array
from ...support.errors import SCMError
from ...support.memory import free_bytes
from ...truth.algebra.collective import together
from ...truth.algebra.sparse import IS_COMPLEX, SCALAR, Rows
from ..cover import CornerValues, cover
from ..quadrature import Quadrature
from ..selection import BlockIntegral, Selection
from ..space import Dofs
from ..weighted_form import WeightedForm
from .table import PieceTable

#: How many small matrices a term gets, if they are numbers, of size two, or larger. Their
#: eigenvalues set the cost of `lower`.
_CORNERS = (4096, 1024, 256)
#: The values at the quadrature points may take this share of the free memory.
_SHARE_OF_MEMORY = 0.2


@dataclass(frozen=True)
class Varying:
    """Term `terms`[t] holds the integral of Σ `mixing`[t, m] `values`[m, e] times `patterns`[e].

    The `values` are those at the points of the `rule`, which are among those of all cells.
    """

    terms: Array
    mixing: Array
    patterns: Sequence[Pattern]
    values: Array
    rule: Quadrature

    def paired(self, selection: Selection) -> "Varying":
        """The same integrals, with their rows moved as the selection's pairing moves them."""
        patterns = []
        for pattern in self.patterns:
            moved: Pattern = {}
            for (test, trial), number in pattern.items():
                row, factor = selection.paired(test)
                moved[row, trial] = factor * number
            patterns.append(moved)
        return replace(self, patterns=patterns)

    def pattern_matrices(self, jets: list[Jet]) -> Array:
        """Each pattern as a matrix, whose rows and columns stand for these jets."""
        matrices = np.zeros((len(self.patterns), len(jets), len(jets)))
        for matrix, pattern in zip(matrices, self.patterns, strict=True):
            for (test, trial), number in pattern.items():
                matrix[jets.index(test), jets.index(trial)] = number
        return matrices

    def columns(self, everywhere: Quadrature) -> Array:
        """The values with a row for each point of all cells, and a complex one as two columns."""
        num_functions, num_patterns, num_points = self.values.shape
        values = self.values.reshape(num_functions * num_patterns, num_points).T
        if len(self.rule.chosen) < len(everywhere.chosen):
            is_covered = np.isin(everywhere.chosen, self.rule.chosen)
            padded = np.zeros((len(everywhere), values.shape[1]), values.dtype)
            padded[np.repeat(is_covered, len(everywhere.weights))] = values
            values = padded
        return np.ascontiguousarray(values).view(float) if np.iscomplexobj(values) else values

    def at_corners(self, covering: CornerValues) -> tuple[Array, Array]:
        """The values by bin and corner, and their errors by bin, from a cover of the `columns`."""
        shape = self.values.shape[:2]
        scalar_type = SCALAR if np.iscomplexobj(self.values) else float
        corners = np.ascontiguousarray(covering.corners).view(scalar_type)
        errors = covering.errors.reshape(len(corners), *shape, -1).sum(axis=3)
        return corners.reshape(*corners.shape[:2], *shape), errors


@dataclass(frozen=True)
class CornerMatrices:
    """Small matrices whose means are the integrands at the quadrature points, but for an error.

    Attributes:
        jets: What the rows and the columns stand for.
        matrices: By corner and form.
        errors: For each function that varies, weights e for which its error is below Σ e_a |j_a|².
        shares: For each function that varies, its share in each form.
    """

    jets: list[Jet]
    matrices: Array
    errors: Array
    shares: Array


class Samples:
    """All that varies in space, at the points of one rule on all cells. All of it is collective."""

    def __init__(self, rule: Quadrature, varying: Sequence[Varying], dofs: Dofs) -> None:
        self._rule = rule
        self._varying = varying
        self._dofs = dofs
        self._forms = [self._weighted_form(each.rule, each.patterns) for each in varying]

    @property
    def terms(self) -> Array:
        """The terms that have a part which varies."""
        return np.concatenate([each.terms for each in self._varying])

    def free_parts(self, term: int) -> Iterator[Rows]:
        """Matrices on the free dofs that add up to the part of one term that varies."""
        for varying, form in zip(self._varying, self._forms, strict=True):
            for row in varying.mixing[varying.terms == term]:
                weights = np.tensordot(row, varying.values, 1)
                yield from map(self._dofs.free_matrix, form.parts(weights))

    def square(self, jet: Jet) -> Rows:
        """The matrix of the integral of |j_a|², on the free dofs."""
        form = self._weighted_form(self._rule, [{(jet, jet): 1.0}])
        return self._dofs.free_matrix(next(form.parts(self._rule.signs[None])))

    def covered(self, table: PieceTable, read: Array) -> CornerMatrices:
        """Cover the whole integrands, whose constant parts are in `table`, of the `read` forms."""
        jets = self._jets_with(table)
        num_forms = table.matrices.shape[1]
        places = [jets.index(jet) for jet in table.jets]
        patterns = [varying.pattern_matrices(jets) for varying in self._varying]
        is_coupled = sum(abs(each).sum(axis=0) for each in patterns) + np.eye(len(jets)) > 0
        is_coupled[np.ix_(places, places)] |= table.matrices[:, read].any(axis=(0, 1))
        block_size = int((is_coupled | is_coupled.T).sum(axis=1).max())
        covers = self._covers(table, most=_CORNERS[min(block_size, len(_CORNERS)) - 1])

        matrices = np.zeros((*covers[0].corners.shape[:2], num_forms, len(jets), len(jets)), SCALAR)
        if table.matrices.size:
            matrices[(..., *np.ix_(places, places))] = table.matrices[covers[0].labels, None]
        errors = []
        shares = []
        for varying, pattern, covering in zip(self._varying, patterns, covers, strict=True):
            corners, missed = varying.at_corners(covering)
            matrices[:, :, varying.terms] += np.tensordot(varying.mixing @ corners, pattern, 1)
            row_and_column_sums = abs(pattern).sum(axis=1) + abs(pattern).sum(axis=2)
            errors.append((missed @ row_and_column_sums / 2).max(axis=0))
            shares.append(varying.mixing.T @ np.eye(num_forms)[varying.terms])
        matrices = matrices.reshape(-1, *matrices.shape[2:])
        return CornerMatrices(jets, matrices, np.vstack(errors), np.vstack(shares))

    def _jets_with(self, table: PieceTable) -> list[Jet]:
        """The jets that occur here or in a table."""
        patterns = [pattern for varying in self._varying for pattern in varying.patterns]
        jets = {jet for pattern in patterns for pair in pattern for jet in pair}
        return sorted(jets.union(table.jets))

    def _covers(self, table: PieceTable, most: int) -> list[CornerValues]:
        """Cover the values of each `Varying`, on bins that each lie in one piece of the table."""
        rule = self._rule
        pieces = np.repeat(table.pieces, len(rule.weights))
        places, _ = rule.evaluate([])
        columns = [varying.columns(rule) for varying in self._varying]
        return cover(rule.comm, places, pieces, columns, most)

    def _weighted_form(self, rule: Quadrature, patterns: Sequence[Pattern]) -> WeightedForm:
        dofs = self._dofs
        return WeightedForm(rule, [dofs.spaces, dofs.spaces], patterns, dofs.assembler.compile)


def sample(
    table: PieceTable,
    metadata: Any,
    interpolated: Sequence[Varying],
    dofs: Dofs,
    selection: Selection,
) -> Samples | None:
    """Whatever varies and can be had at the points of a rule, if there is any. Collective."""
    if not (table.varying or interpolated):
        return None
    integral = (1 * ufl.dx(domain=selection.mesh, metadata=metadata)).integrals()[0]
    elements = [space.ufl_element() for space in dofs.spaces]
    try:
        rule = Quadrature(integral, table.entities, elements)
        if rule.weights.min() <= 0:
            return None
        varying = [each for each in interpolated if each.rule.has_rule_of(rule)]
        if table.varying:
            varying += _evaluated(table.varying, rule)
        varying = [each.paired(selection) for each in varying if each.patterns]
    except (SCMError, Unreadable):
        return None
    return Samples(rule, varying, dofs) if varying else None


def _evaluated(
    integrals_by_term: Mapping[int, Sequence[BlockIntegral]], everywhere: Quadrature
) -> list[Varying]:
    """The coefficients of some terms' integrals, at the points of one rule. Collective."""
    comm = everywhere.comm
    types = DataTypes(Arithmetic(IS_COMPLEX), complex_data=range(sys.maxsize if IS_COMPLEX else 0))
    integrals = [(term, *each) for term, of_term in integrals_by_term.items() for each in of_term]
    with together(comm):
        readings = [
            read_formulas([(place, integral.integrand())], {}, types)
            for _, place, integral in integrals
        ]
    num_columns = sum(len(reading.texts) + len(reading.data) for reading in readings)
    num_bytes = SCALAR.itemsize * len(everywhere) * num_columns
    if comm.allreduce(num_bytes * comm.size > _SHARE_OF_MEMORY * free_bytes(), MPI.LOR):
        raise Unreadable

    _, all_data = everywhere.evaluate([datum for reading in readings for datum in reading.data])
    ends = np.cumsum([len(reading.data) for reading in readings])
    data_by_integral = np.split(all_data, ends[:-1], axis=1)
    varying = []
    for (term, _, integral), reading, data in zip(
        integrals, readings, data_by_integral, strict=True
    ):
        values = Formulas(reading.texts, 0)(np.zeros((1, 0)), real_columns(data))
        is_covered = np.repeat(everywhere.entities.within(integral), len(everywhere.weights))
        values = np.where(is_covered, values, 0.0)
        mixing = np.ones((1, 1))
        varying.append(Varying(np.array([term]), mixing, reading.patterns, values, everywhere))
    return varying
