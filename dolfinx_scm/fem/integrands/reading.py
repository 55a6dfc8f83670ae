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
from ...truth.algebra.sparse import Rows, own_rows
from ...truth.operator.operator import Operator
from ..forms import BlockForm
from ..pieces import Entities
from ..selection import KINDS, Placed, Selection
from ..space import Dofs
from .table import Table, table_forms, tabulate
from .varying import Samples, Varying, sample

#: A term passes if it differs by at most this share of its size.
_MISFIT = 1e3 * EPS
#: Blocks are turned only if that leaves out at most this share of a term.
_LOSS = 1e6 * EPS
_MAX_DEGREES = 3


@dataclass(frozen=True)
class _Attempt:
    """A reading under one rule for each table, and how far each form is from it."""

    rules: list[Any]
    samples: Samples | None
    misfits: Array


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
    """Forms are numbered as the terms are, with X last. All methods are collective."""

    def __init__(
        self, op: Operator, dofs: Dofs, chosen: Selection, fields: Array | None, terms: Array | None
    ) -> None:
        self._op = op
        self._dofs = dofs
        self._chosen = chosen
        # A term with no Hermitian part can have one in its integrand, which would only do harm.
        self._readable = np.append(~op.nearly_skew_terms(_MISFIT) if terms is None else terms, True)
        self._rows = np.ones(len(op.fields), bool) if fields is None else np.isin(op.fields, fields)
        self._columns = None if fields is None else np.concatenate(op.comm.allgather(self._rows))
        self._sizes = np.append(op.term_sizes, op.x.size)
        if fields is not None:
            flags = enumerate(self._readable)
            self._sizes = np.array([op.size_of(self._target(q)) if x else 0.0 for q, x in flags])
        self._tables: list[Table] = []
        self._interpolated: Sequence[Varying] = ()

    def tabulate(
        self, forms: Sequence[BlockForm], interpolated: Sequence[Varying], may_vary: bool
    ) -> None:
        """Read what is constant on pieces, and note what varies if that `may_vary`."""
        readable = self._readable
        chosen = self._chosen
        tables = self._tables
        integrals: list[list[Placed]] = [[] for _ in forms]
        for q in np.flatnonzero(readable & (self._sizes > 0)).tolist():
            try:
                integrals[q] = chosen.integrals(forms[q])
            except Unreadable:
                readable[q] = False
        for kind in KINDS:
            users = np.array([any(x.integral_type() == kind for _, x in own) for own in integrals])
            try:
                if (users & readable).any():
                    tables.append(
                        tabulate(Entities(chosen.mesh, kind), integrals, readable, chosen)
                    )
            except Unreadable:
                readable &= ~users
        may_vary &= readable[-1] and all(len(forms) - 1 not in table.others for table in tables)
        for table in tables:
            if may_vary and table.entities.kind == "cell":
                self._interpolated = interpolated
            else:
                readable[list(table.others)] = False
                table.others.clear()

    def integrands(self, fewest: int) -> TermIntegrands | None:
        """The result, unless fewer terms than that pass the check."""
        if self._readable[:-1].sum() < fewest or not self._tables:
            return None
        best = _Attempt([], None, np.full(len(self._readable), np.inf))
        for rules in _rules(self._tables, self._interpolated):
            own = self._attempt(rules)
            if np.isinf(own.misfits).sum() < np.isinf(best.misfits).sum():
                best = own
            if np.isfinite(best.misfits[self._readable]).all():
                break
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
            blocks, loss = self._constant_blocks(best.rules, read)
            spread = None
        misfits = np.where(read, best.misfits + (32 * EPS + loss) * self._sizes, 0.0)
        return self._op.comm.bcast(TermIntegrands.of(blocks, read, misfits, spread))

    def _attempt(self, rules: list[Any]) -> _Attempt:
        samples = sample(self._tables[0], rules[0], self._interpolated, self._chosen)
        misfits = np.full(len(self._readable), np.inf)
        for q in np.flatnonzero(self._readable).tolist():
            parts = chain(
                self._assembled([table.matrices[:, q] for table in self._tables], rules),
                map(self._dofs.free_matrix, samples.forms(q) if samples else ()),
            )
            with suppress(SCMError):  # FFCx may refuse the form, and then does so on all ranks.
                misfits[q] = self._op.size_of(sum(parts, -self._target(q)))
        return _Attempt(rules, samples, np.where(misfits <= _MISFIT * self._sizes, misfits, np.inf))

    def _constant_blocks(self, rules: list[Any], read: Array) -> tuple[list[Array], float]:
        """What the blocks leave out lies below a diagonal integrand, whose size assembly finds."""
        matrices = [table.matrices for table in self._tables]
        blocks, diagonals = self._op.comm.bcast(_blocks(matrices, read, self._sizes, turn=True))
        loss = sum(map(self._op.size_of, self._assembled(diagonals, rules)))
        if loss <= _LOSS:
            return blocks, loss
        return _blocks(matrices, read, self._sizes, turn=False)[0], 0.0

    def _varying_blocks(self, samples: Samples, read: Array) -> tuple[list[Array], Spread]:
        cells, *facets = self._tables
        jets, corners, errors, shares = samples.covered(cells, read)
        sizes = [self._op.size_of(self._dofs.free_matrix(samples.square(jet))) for jet in jets]
        # If X has a part on facets that is not semidefinite, its part on cells may exceed it.
        is_below = all(map(_has_semidefinite_gram, facets))
        spread = Spread(
            errors, (shares * read)[:, :-1], is_below * _weights(corners[:, -1]), np.array(sizes)
        )
        matrices = [corners, *(table.matrices for table in facets)]
        return _blocks(matrices, read, self._sizes, turn=False)[0], spread

    def _target(self, q: int) -> Rows:
        whole = own_rows([*self._op.terms, self._op.x.matrix][q].mat)
        if self._columns is not None:
            whole.data *= (
                np.repeat(self._rows, np.diff(whole.indptr)) & self._columns[whole.indices]
            )
        return whole

    def _assembled(self, matrices: Sequence[Array], rules: list[Any]) -> Iterator[Rows]:
        """One at a time, since they share a Function."""
        for table, own, rule in zip(self._tables, matrices, rules, strict=True):
            yield from map(self._dofs.free_matrix, table_forms(table, own, rule, self._chosen))


def _has_semidefinite_gram(table: Table) -> bool:
    grams = table.matrices[:, -1]
    values = np.linalg.eigvalsh(grams + adjoint(grams))
    return bool((values >= -8 * EPS * abs(values).max(axis=1, keepdims=True, initial=0.0)).all())


def _weights(grams: Array) -> Array:
    """Numbers w with Σ w_a |j_a|² ≤ jᴴDj for each of these D; zero unless all are semidefinite."""
    diagonals = np.diagonal(grams, axis1=1, axis2=2).real
    size = grams.shape[-1]
    scales = np.where(diagonals > 0, diagonals, np.inf)[..., None] ** -0.5
    scaled = scales * (grams + adjoint(grams)) / 2 * scales.swapaxes(1, 2)
    least = np.linalg.eigvalsh(scaled + (diagonals == 0)[..., None] * np.eye(size))[:, :1]
    least -= 64 * size * EPS
    # A row that is not zero needs a positive diagonal, or D is not semidefinite.
    is_sound = (least > 0).all() and not (abs(grams).sum(axis=2) * (diagonals <= 0)).any()
    return np.asarray((least * diagonals).min(axis=0) * is_sound)


def _blocks(
    tables: list[Array], read: Array, sizes: Array, turn: bool
) -> tuple[list[Array], list[Array]]:
    """The blocks, and for each table matrices above what they leave out of a term of size one."""
    blocks = []
    diagonals = []
    for matrices in tables:
        diagonals.append(np.zeros(matrices[:, 0].shape))
        for piece, diagonal in zip(matrices, diagonals[-1], strict=True):
            own, errors = split(piece * (read & (sizes > 0))[:, None, None], sizes, turn)
            blocks += own
            np.fill_diagonal(diagonal, (errors / np.where(sizes, sizes, 1.0)[:, None]).max(axis=0))
    return blocks, diagonals


def _rules(tables: list[Table], interpolated: Sequence[Varying]) -> Iterator[list[Any]]:
    """The metadata to try, one for each table. All forms must match under one positive rule."""
    given = [x.rule.metadata for x in interpolated if x.rule.weights.min() > 0]
    for number in range(min(_MAX_DEGREES, max(len(table.degrees) for table in tables))):
        with suppress(StopIteration):
            degrees = [
                next(filter(table.entities.has_positive_weights, range(lowest, lowest + 4)))
                for table in tables
                for lowest in table.degrees[: number + 1][-1:]
            ]
            rules = [{"quadrature_degree": degree} for degree in degrees]
            yield from ([rule, *rules[1:]] for rule in given[:_MAX_DEGREES])
            yield rules
