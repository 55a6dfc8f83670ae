"""The terms' integrands as small constant matrices, checked by assembling what they stand for.

The check is what makes the pointwise floor safe. A term that fails it, for whatever reason, is
left to its box.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from ...integrands.integrands import MANY_TERMS
from ...integrands.splitting import split
from ...integrands.term_integrands import Spread, TermIntegrands
from ...separation.jets import Unreadable
from ...support.arrays import EPS, Array, adjoint
from ...support.errors import SCMError
from ...support.rounding import INTEGRAND_ROUNDING
from ...truth.algebra.sparse import Rows, own_rows
from ...truth.operator.operator import Operator
from ..entities import Entities
from ..forms import BlockForm
from ..selection import KINDS, BlockIntegral, Selection
from ..space import Dofs
from .table import PieceTable, TableForm, tabulate
from .varying import Samples, Varying, sample

#: A term passes if it differs by at most this share of its size.
_MISFIT = 1e3 * EPS
#: Blocks are turned only if that leaves out at most this share of a term.
_LOSS = 1e6 * EPS
#: So many quadrature degrees are tried at most.
_MAX_DEGREES = 3


@dataclass(frozen=True)
class _CheckedReading:
    """The forms as they were read, under one quadrature rule for each table.

    Attributes:
        table_forms: For each table, its integral under that rule.
        samples: The coefficients that vary in space, if there are any.
        misfits: How far each form is from what was read; infinite if it failed the check.
    """

    table_forms: list[TableForm]
    samples: Samples | None
    misfits: Array

    @property
    def num_failures(self) -> int:
        """How many forms failed the check, or were not read at all."""
        return int(np.isinf(self.misfits).sum())


def read_integrands(
    op: Operator,
    dofs: Dofs,
    forms: Sequence[BlockForm],
    interpolated: Sequence[Varying] = (),
    fields: Array | None = None,
    terms: Array | None = None,
    pairing: tuple[Array, Array] | None = None,
) -> TermIntegrands | None:
    """The integrands of the terms and of X, whose form comes last. Collective.

    The terms of an interpolant have empty forms, and their values are in `interpolated`.
    With `fields` and `terms`, they are those of these fields' diagonal block in the flagged terms.
    With a `pairing`, as `Selection` takes it, `op` has the forms' rows in another order.
    """
    reader = _Reader(op, dofs, Selection(dofs.spaces, fields, pairing), fields, terms)
    # With few terms a box is cheaper. The users of a block's integrands know nothing of a spread.
    may_vary = fields is None and (len(forms) > MANY_TERMS or bool(interpolated))
    reader.tabulate(forms, interpolated, may_vary)
    return reader.integrands(fewest=2 if terms is None else 1)


class _Reader:
    """Reads the forms, which are numbered as the terms are, with X last. It is collective."""

    def __init__(
        self,
        op: Operator,
        dofs: Dofs,
        selection: Selection,
        fields: Array | None,
        terms: Array | None,
    ) -> None:
        self._op = op
        self._dofs = dofs
        self._selection = selection
        if terms is None:
            # A term with no Hermitian part can have one in its integrand, which would only do harm.
            terms = ~op.nearly_skew_terms(_MISFIT)
        self._readable = np.append(terms, True)
        #: Flags for the selected fields' rows on this rank, and for their columns on all ranks.
        self._block: tuple[Array, Array] | None = None
        self._sizes = np.append(op.term_sizes, op.x.size)
        if fields is not None:
            rows = np.isin(op.fields, fields)
            self._block = rows, np.concatenate(op.comm.allgather(rows))
            self._sizes = np.zeros(len(self._readable))
            for form in np.flatnonzero(self._readable).tolist():
                self._sizes[form] = op.size_of(self._matrix_of(form))
        self._tables: list[PieceTable] = []
        self._interpolated: Sequence[Varying] = ()

    def tabulate(
        self, forms: Sequence[BlockForm], interpolated: Sequence[Varying], may_vary: bool
    ) -> None:
        """Read what is constant on pieces. What varies in space is kept only if it `may_vary`."""
        integrals = self._selected_integrals(forms)
        for kind in KINDS:
            self._add_table(kind, integrals)
        gram = len(forms) - 1
        if not self._readable[gram] or any(gram in table.varying for table in self._tables):
            may_vary = False
        for table in self._tables:
            if may_vary and table.entities.kind == "cell":
                self._interpolated = interpolated
            else:
                self._readable[list(table.varying)] = False
                table.varying.clear()

    def _selected_integrals(self, forms: Sequence[BlockForm]) -> list[list[BlockIntegral]]:
        integrals: list[list[BlockIntegral]] = [[] for _ in forms]
        for form in np.flatnonzero(self._readable & (self._sizes > 0)).tolist():
            try:
                integrals[form] = self._selection.integrals(forms[form])
            except Unreadable:
                self._readable[form] = False
        return integrals

    def _add_table(self, kind: str, integrals: list[list[BlockIntegral]]) -> None:
        has_kind = np.array(
            [any(each.integral.integral_type() == kind for each in form) for form in integrals]
        )
        if not (has_kind & self._readable).any():
            return
        try:
            entities = Entities(self._selection.mesh, kind)
            self._tables.append(tabulate(entities, integrals, self._readable, self._selection))
        except Unreadable:
            self._readable &= ~has_kind

    def integrands(self, fewest: int) -> TermIntegrands | None:
        """The integrands that pass the check; `None` if fewer than `fewest` terms do."""
        if self._readable[:-1].sum() < fewest or not self._tables:
            return None
        best = self._best_reading()
        read = np.isfinite(best.misfits)
        samples = best.samples
        if samples is not None and not read[-1]:  # What varies is measured against X's integrand.
            read[samples.terms] = False
        if read[:-1].sum() < fewest:
            return None
        if samples is not None and read[samples.terms].any():
            blocks, spread = self._varying_blocks(samples, read)
            loss = 0.0
        else:
            blocks, loss = self._constant_blocks(best.table_forms, read)
            spread = None
        misfits = np.where(read, best.misfits + (INTEGRAND_ROUNDING + loss) * self._sizes, 0.0)
        return self._op.comm.bcast(TermIntegrands.of(blocks, read, misfits, spread))

    def _best_reading(self) -> _CheckedReading:
        """The reading under those quadrature rules with which the most forms pass the check."""
        best = _CheckedReading([], None, np.full(len(self._readable), np.inf))
        for rules in _rules_to_try(self._tables, self._interpolated):
            reading = self._check(rules)
            if reading.num_failures < best.num_failures:
                best = reading
            if np.isfinite(best.misfits[self._readable]).all():
                break
        return best

    def _check(self, rules: list[Any]) -> _CheckedReading:
        """Assemble what was read, with one rule for each table, and compare it with the forms."""
        tables = self._tables
        samples = sample(tables[0], rules[0], self._interpolated, self._dofs, self._selection)
        table_forms = [
            TableForm(table, rule, self._dofs, self._selection)
            for table, rule in zip(tables, rules, strict=True)
        ]
        misfits = np.full(len(self._readable), np.inf)
        for form in np.flatnonzero(self._readable).tolist():
            parts = _free_parts(table_forms, [table.matrices[:, form] for table in tables])
            if samples is not None:
                parts = chain(parts, samples.free_parts(form))
            with suppress(SCMError):  # FFCx may refuse the form, and then does so on all ranks.
                misfits[form] = self._op.size_of(sum(parts, -self._matrix_of(form)))
        has_passed = misfits <= _MISFIT * self._sizes
        return _CheckedReading(table_forms, samples, np.where(has_passed, misfits, np.inf))

    def _constant_blocks(
        self, table_forms: list[TableForm], read: Array
    ) -> tuple[list[Array], float]:
        """The smallest blocks of the tables, and the share of a term that they leave out.

        What they leave out lies below a diagonal integrand, whose size assembly finds.
        """
        matrices = [table.matrices for table in self._tables]
        blocks, diagonals = self._op.comm.bcast(_blocks(matrices, read, self._sizes, turn=True))
        loss = sum(map(self._op.size_of, _free_parts(table_forms, diagonals)))
        if loss <= _LOSS:
            return blocks, loss
        return _blocks(matrices, read, self._sizes, turn=False)[0], 0.0

    def _varying_blocks(self, samples: Samples, read: Array) -> tuple[list[Array], Spread]:
        """The blocks if coefficients vary in space, and how far those can be from the blocks."""
        cell_table, *facet_tables = self._tables
        corners = samples.covered(cell_table, read)
        sizes = np.array([self._op.size_of(samples.square(jet)) for jet in corners.jets])
        weights = _diagonal_below(corners.matrices[:, -1])
        # If X has a part on facets that is not semidefinite, its part on cells may exceed it.
        if not all(map(_has_semidefinite_gram, facet_tables)):
            weights = np.zeros_like(weights)
        spread = Spread(corners.errors, (corners.shares * read)[:, :-1], weights, sizes)
        matrices = [corners.matrices, *(table.matrices for table in facet_tables)]
        return _blocks(matrices, read, self._sizes, turn=False)[0], spread

    def _matrix_of(self, form: int) -> Rows:
        """This rank's rows of a term or of X, with zeros outside the selected fields' block."""
        matrix = own_rows([*self._op.terms, self._op.x.matrix][form].mat)
        if self._block is not None:
            rows, columns = self._block
            matrix.data *= np.repeat(rows, np.diff(matrix.indptr)) & columns[matrix.indices]
        return matrix


def _free_parts(table_forms: Sequence[TableForm], matrices: Sequence[Array]) -> Iterator[Rows]:
    """Matrices on the free dofs that add up to the integrals, with these matrices on the pieces."""
    for table_form, by_piece in zip(table_forms, matrices, strict=True):
        yield from table_form.free_parts(by_piece)


def _has_semidefinite_gram(table: PieceTable) -> bool:
    """Whether the integrand of X is positive semidefinite on every piece of a table."""
    grams = table.matrices[:, -1]
    values = np.linalg.eigvalsh(grams + adjoint(grams))
    return bool((values >= -8 * EPS * abs(values).max(axis=1, keepdims=True, initial=0.0)).all())


def _diagonal_below(grams: Array) -> Array:
    """Numbers w with Σ w_a |j_a|² ≤ jᴴDj for each of these D; zero unless all are semidefinite."""
    diagonals = np.diagonal(grams, axis1=1, axis2=2).real
    size = grams.shape[-1]
    scales = np.where(diagonals > 0, diagonals, np.inf)[..., None] ** -0.5
    scaled = scales * (grams + adjoint(grams)) / 2 * scales.swapaxes(1, 2)
    least = np.linalg.eigvalsh(scaled + (diagonals == 0)[..., None] * np.eye(size))[:, :1]
    least -= 64 * size * EPS
    # A row that is not zero needs a positive diagonal, or D is not semidefinite.
    has_bad_row = abs(grams).sum(axis=2)[diagonals <= 0].any()
    if has_bad_row or not (least > 0).all():
        return np.zeros(size)
    return np.asarray((least * diagonals).min(axis=0))


def _blocks(
    tables: list[Array], read: Array, sizes: Array, turn: bool
) -> tuple[list[Array], list[Array]]:
    """Split the matrices of each piece into blocks, after a change of basis if they may `turn`.

    Returns:
        The blocks, and for each table diagonal matrices above what the blocks leave out of a term
        of size one.
    """
    is_kept = (read & (sizes > 0))[:, None, None]
    divisors = np.where(sizes, sizes, 1.0)[:, None]
    blocks = []
    diagonals = []
    for matrices in tables:
        diagonals.append(np.zeros(matrices[:, 0].shape))
        for piece, diagonal in zip(matrices, diagonals[-1], strict=True):
            blocks_of_piece, errors = split(piece * is_kept, sizes, turn)
            blocks += blocks_of_piece
            np.fill_diagonal(diagonal, (errors / divisors).max(axis=0))
    return blocks, diagonals


def _rules_to_try(tables: list[PieceTable], interpolated: Sequence[Varying]) -> Iterator[list[Any]]:
    """Lists of metadata, with one for each table. All forms must match under one positive rule."""
    rules_of_interpolants = [
        each.rule.integral.metadata() for each in interpolated if each.rule.weights.min() > 0
    ]
    for attempt in range(min(_MAX_DEGREES, max(len(table.degrees) for table in tables))):
        degrees = [_positive_degree(table, attempt) for table in tables]
        if None in degrees:
            continue
        rules = [{"quadrature_degree": degree} for degree in degrees]
        for rule in rules_of_interpolants[:_MAX_DEGREES]:
            yield [rule, *rules[1:]]
        yield rules


def _positive_degree(table: PieceTable, attempt: int) -> int | None:
    """One of a table's degrees, raised a little if its rule has a negative weight."""
    lowest = table.degrees[min(attempt, len(table.degrees) - 1)]
    return next(filter(table.entities.has_positive_weights, range(lowest, lowest + 4)), None)
