"""The terms' integrands as small constant matrices, checked by assembling what they stand for.

The check is what makes the pointwise floor safe. A term that fails it, for whatever reason, is
left to its box.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain
from typing import Any

import numpy as np
import ufl

from ...online.integrands.integrands import MANY_TERMS, Integrands
from ...online.integrands.splitting import split
from ...separation.jets import Unreadable
from ...support.arrays import EPS, Array, adjoint
from ...support.errors import SCMError
from ...truth.algebra.sparse import Rows, own_rows
from ...truth.operator.operator import Operator
from ..forms import BlockForm
from ..pieces import Entities
from ..quadrature import Quadrature
from ..selection import KINDS, Placed, Selection
from ..space import Dofs
from .table import Table, table_forms, tabulate
from .varying import Varying, covered, sampled, spread_of

#: A term passes if it differs by at most this share of its size.
_MISFIT = 1e3 * EPS
#: Blocks are turned only if that leaves out at most this share of a term.
_LOSS = 1e6 * EPS
_MAX_DEGREES = 3


@dataclass(frozen=True)
class _Attempt:
    """A reading under one rule for each table, and how far each form is from it."""

    rules: list[Any]
    varying: list[Varying]
    everywhere: Quadrature | None
    misfits: Array


def read_integrands(
    op: Operator,
    dofs: Dofs,
    forms: Sequence[BlockForm],
    interpolated: Sequence[Varying] = (),
    fields: Array | None = None,
    terms: Array | None = None,
    pairing: tuple[Array, Array] | None = None,
) -> Integrands | None:
    """The integrands of the terms and of X, whose form comes last. Collective.

    The terms of an interpolant have empty forms, and their values are in `interpolated`.
    With `fields` and `terms`, they are those of these fields' diagonal block in the flagged terms.
    With a `pairing`, as `Selection` takes it, `op` has the forms' rows in another order.
    """
    chosen = Selection(dofs.spaces, fields, pairing)
    # A term with no Hermitian part can still have one in its integrand, which would only do harm.
    readable = np.append(~op.nearly_skew_terms(_MISFIT) if terms is None else terms, True)
    fewest = 2 if terms is None else 1

    matrices, sizes = [*op.terms, op.x.matrix], np.append(op.term_sizes, op.x.size)
    rows = np.ones(len(op.fields), bool) if fields is None else np.isin(op.fields, fields)
    columns = None if fields is None else np.concatenate(op.comm.allgather(rows))

    def target(q: int) -> Rows:
        whole = own_rows(matrices[q].mat)
        if columns is not None:
            whole.data *= np.repeat(rows, np.diff(whole.indptr)) & columns[whole.indices]
        return whole

    if fields is not None:
        sizes = np.array([op.size_of(target(q)) if x else 0.0 for q, x in enumerate(readable)])
    integrals: list[list[Placed]] = [[] for _ in forms]
    for q in np.flatnonzero(readable & (sizes > 0)).tolist():
        try:
            integrals[q] = chosen.integrals(forms[q])
        except Unreadable:
            readable[q] = False
    tables = []
    for kind in KINDS:
        users = np.array([any(x.integral_type() == kind for _, x in each) for each in integrals])
        try:
            if (users & readable).any():
                tables.append(tabulate(Entities(chosen.mesh, kind), integrals, readable, chosen))
        except Unreadable:
            readable &= ~users
    # With few terms a box is cheaper. The users of a block's integrands know nothing of a spread.
    may_vary = fields is None and (len(forms) > MANY_TERMS or bool(interpolated)) and readable[-1]
    may_vary = may_vary and all(len(forms) - 1 not in table.others for table in tables)
    for table in tables:
        if not (may_vary and table.entities.kind == "cell"):
            readable[list(table.others)] = False
            table.others.clear()
    if readable[:-1].sum() < fewest or not tables:
        return None

    def assembled(matrices: Sequence[Array], rules: list[Any]) -> Iterator[Rows]:
        # One at a time, since they share a Function.
        for table, own, rule in zip(tables, matrices, rules, strict=True):
            yield from map(dofs.free_matrix, table_forms(table, own, rule, chosen))

    best = _Attempt([], [], None, np.full(len(forms), np.inf))
    for rules in _rules(tables, interpolated if may_vary else ()):
        everywhere, varying = _varying(
            tables[0], rules[0], interpolated if may_vary else (), chosen
        )
        misfits = np.full(len(forms), np.inf)
        for q in np.flatnonzero(readable).tolist():
            parts = chain(
                assembled([table.matrices[:, q] for table in tables], rules),
                (dofs.free_matrix(form) for own in varying for form in own.forms(q, chosen)),
            )
            with suppress(SCMError):  # FFCx may refuse the form, and then does so on all ranks.
                misfits[q] = op.size_of(sum(parts, -target(q)))
        misfits[~(misfits <= _MISFIT * sizes)] = np.inf
        if np.isinf(misfits).sum() < np.isinf(best.misfits).sum():
            best = _Attempt(rules, varying, everywhere, misfits)
        if np.isfinite(best.misfits[readable]).all():
            break
    read, spread = np.isfinite(best.misfits), None
    if varying := [x for x in best.varying if read[x.terms].any()]:
        if not read[-1]:
            read[np.concatenate([x.terms for x in varying])] = False
        else:
            rule = best.everywhere
            assert rule is not None
            jets, corners, errors, shares = covered(tables[0], varying, rule, read)
            squares = (
                rule.forms([chosen.spaces] * 2, [{(a, a): 1.0}], rule.signs[None]) for a in jets
            )
            lengths = np.array([op.size_of(dofs.free_matrix(next(x))) for x in squares])
            spread = spread_of(errors, shares * read, corners[:, -1], lengths)
            if not all(map(_has_semidefinite_gram, tables[1:])):  # X may be below its cells' part.
                spread = replace(spread, weights=0 * spread.weights)
    if read[:-1].sum() < fewest:
        return None

    # What the blocks leave out lies below a diagonal integrand, whose size is found by assembly.
    plain = [replace(tables[0], matrices=tables[0].matrices[:0]), *tables[1:]] if spread else tables
    blocks, diagonals = op.comm.bcast(_blocks(plain, read, sizes, turn=not spread))
    loss = 0.0 if spread else sum(map(op.size_of, assembled(diagonals, best.rules)))
    if not loss <= _LOSS:
        blocks, loss = _blocks(tables, read, sizes, turn=False)[0], 0.0
    if spread:
        blocks += _blocks([replace(tables[0], matrices=corners)], read, sizes, turn=False)[0]
    misfits = np.where(read, best.misfits + (32 * EPS + loss) * sizes, 0.0)
    return op.comm.bcast(Integrands.of(blocks, read, misfits, spread))


def _has_semidefinite_gram(table: Table) -> bool:
    grams = table.matrices[:, -1]
    values = np.linalg.eigvalsh(grams + adjoint(grams))
    return bool((values >= -8 * EPS * abs(values).max(axis=1, keepdims=True, initial=0.0)).all())


def _varying(
    table: Table, metadata: Any, interpolated: Sequence[Varying], chosen: Selection
) -> tuple[Quadrature | None, list[Varying]]:
    """The rule on all cells, and the coefficients that vary and can be had at its points."""
    if table.entities.kind != "cell" or not (table.others or interpolated):
        return None, []
    integral = (1 * ufl.dx(domain=chosen.mesh, metadata=metadata)).integrals()[0]
    try:
        rule = Quadrature(integral, table.entities, [x.ufl_element() for x in chosen.spaces])
        found = [x for x in interpolated if x.rule.is_part_of(rule)]
        found += sampled(table.others, rule) if table.others else []
        return rule, [x.paired(chosen) for x in found if x.patterns and rule.weights.min() > 0]
    except (SCMError, Unreadable):
        return None, []


def _blocks(
    tables: list[Table], read: Array, sizes: Array, turn: bool
) -> tuple[list[Array], list[Array]]:
    """The blocks, and for each table matrices above what they leave out of a term of size one."""
    blocks, diagonals = [], []
    for table in tables:
        diagonals.append(np.zeros(table.matrices[:, 0].shape))
        for piece, diagonal in zip(table.matrices, diagonals[-1], strict=True):
            own, errors = split(piece * (read & (sizes > 0))[:, None, None], sizes, turn)
            blocks += own
            np.fill_diagonal(diagonal, (errors / np.where(sizes, sizes, 1.0)[:, None]).max(axis=0))
    return blocks, diagonals


def _rules(tables: list[Table], interpolated: Sequence[Varying]) -> Iterator[list[Any]]:
    """The metadata to try, one for each table. All forms must match under one positive rule."""
    given = [x.rule.metadata for x in interpolated if x.rule.weights.min() > 0]
    for number in range(min(_MAX_DEGREES, max(len(table.degrees) for table in tables))):
        with suppress(StopIteration):
            rules = [
                {
                    "quadrature_degree": next(
                        filter(table.entities.has_positive_weights, range(x, x + 4))
                    )
                }
                for table in tables
                for x in table.degrees[: number + 1][-1:]
            ]
            if tables[0].entities.kind == "cell":
                yield from ([rule, *rules[1:]] for rule in given[:_MAX_DEGREES])
            yield rules
