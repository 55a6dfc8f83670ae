"""The terms' integrands as small constant matrices, checked by assembling what they stand for.

The check is what makes the pointwise floor safe. A term that fails it, for whatever reason, is
left to its box.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..online.integrands.integrands import Integrands
from ..online.integrands.splitting import split
from ..separation.algebra.monomials import Monomials
from ..separation.jets import Jet, Reading, Unreadable
from ..support.arrays import EPS, Array
from ..support.errors import SCMError
from ..truth.algebra.sparse import IS_COMPLEX, Rows, own_rows
from ..truth.operator.operator import Operator
from .forms import BlockForm
from .pieces import Entities
from .selection import KINDS, Placed, Selection
from .space import Dofs

#: A term passes if it differs by at most this share of its size.
_MISFIT = 1e3 * EPS
#: Blocks are turned only if that leaves out at most this share of a term.
_LOSS = 1e6 * EPS
_MAX_DEGREES = 3


@dataclass(frozen=True)
class _Table:
    """One kind of integral: the piece of each entity, and C by piece and form."""

    entities: Entities
    pieces: Array
    jets: list[Jet]
    matrices: Array
    degrees: list[int]


def reader_for(dofs: Dofs, forms: Sequence[BlockForm]) -> Callable[..., Integrands | None]:
    """The `Operator.reader` for the forms of the terms, and last of X."""
    return partial(read_integrands, dofs=dofs, forms=forms)


def read_integrands(
    op: Operator,
    dofs: Dofs,
    forms: Sequence[BlockForm],
    fields: Array | None = None,
    terms: Array | None = None,
    pairing: tuple[Array, Array] | None = None,
) -> Integrands | None:
    """The integrands of the terms and of X, whose form comes last. Collective.

    With `fields` and `terms`, they are those of these fields' diagonal block in the flagged terms.
    With a `pairing`, as `Selection` takes it, `op` has the forms' rows in another order.
    """
    chosen = Selection(dofs.spaces, fields, pairing)
    # A term with no Hermitian part can still have one in its integrand, which would only do harm.
    readable = np.append(~op.skew_terms if terms is None else terms, True)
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
                tables.append(_tabulate(Entities(chosen.mesh, kind), integrals, readable, chosen))
        except Unreadable:
            readable &= ~users
    if readable[:-1].sum() < fewest or not tables:
        return None

    def assembled(matrices: Sequence[Array], degrees: list[int]) -> Iterator[Rows]:
        # One at a time, since they share a Function.
        for table, own, degree in zip(tables, matrices, degrees, strict=True):
            yield from map(dofs.free_matrix, _forms(table, own, degree, chosen))

    best = np.full(len(forms), np.inf)
    rule: list[int] = []
    for degrees in _rules(tables):
        misfits = np.full(len(forms), np.inf)
        for q in np.flatnonzero(readable).tolist():
            parts = assembled([table.matrices[:, q] for table in tables], degrees)
            with suppress(SCMError):  # FFCx may refuse the form, and then does so on all ranks.
                misfits[q] = op.size_of(sum(parts, -target(q)))
        misfits[~(misfits <= _MISFIT * sizes)] = np.inf
        if np.isinf(misfits).sum() < np.isinf(best).sum():
            best, rule = misfits, degrees
        if np.isfinite(best[readable]).all():
            break
    if (read := np.isfinite(best))[:-1].sum() < fewest:
        return None

    # What the blocks leave out lies below a diagonal integrand, whose size is found by assembly.
    blocks, diagonals = op.comm.bcast(_blocks(tables, read, sizes, turn=True))
    loss = sum(map(op.size_of, assembled(diagonals, rule)))
    if not loss <= _LOSS:
        blocks, loss = _blocks(tables, read, sizes, turn=False)[0], 0.0
    misfits = np.where(read, best + (32 * EPS + loss) * sizes, 0.0)
    return op.comm.bcast(Integrands.of(blocks, read, misfits))


def _blocks(
    tables: list[_Table], read: Array, sizes: Array, turn: bool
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


def _tabulate(
    entities: Entities, integrals: list[list[Placed]], readable: Array, chosen: Selection
) -> _Table:
    """Read one kind of integral. Clears the flag of each form that cannot be read."""
    monomials, found = Monomials(), []
    for q in np.flatnonzero(readable).tolist():
        try:
            own = [
                (q, x, reading, entities.within(x)[:, None])
                for place, x in integrals[q]
                if x.integral_type() == entities.kind
                and (reading := Reading(x.integrand(), monomials, place, chosen.holds))
            ]
            for function in _functions(own):
                entities.pieces([entities.values(function)])
            found += own
        except Unreadable:
            readable[q] = False

    functions = _functions(found)
    entries: dict[tuple[Any, ...], complex] = {}
    pieces, count = np.zeros(len(entities.cells), int), 0
    try:
        if found:
            marks = [*map(entities.values, functions), *(flags for *_, flags in found)]
            pieces, columns = entities.pieces(marks)
            count = len(columns[0])
        for number, (q, _, reading, _) in enumerate(found, len(functions)):
            for k in np.flatnonzero(columns[number]):
                values = {
                    f: x[k].reshape(f.ufl_shape) for f, x in zip(functions, columns, strict=False)
                }
                for (given, trial), value in reading.entries(values).items():
                    test, factor = chosen.paired(given) if q < len(integrals) - 1 else (given, 1.0)
                    key = k, q, test, trial
                    entries[key] = entries.get(key, 0.0) + factor * value
    except Unreadable:
        readable[:] = False

    jets = sorted({jet for key in entries for jet in key[2:]})
    matrices = np.zeros((count, len(integrals), len(jets), len(jets)), complex)
    for (k, q, test, trial), value in entries.items():
        matrices[k, q, jets.index(test), jets.index(trial)] = value
    readable &= np.isfinite(matrices).all(axis=(0, 2, 3))
    matrices = np.where(readable[:, None, None], matrices if IS_COMPLEX else matrices.real, 0.0)
    matrices, readable[:] = entities.comm.bcast((matrices, readable))
    degrees = {x.metadata().get("quadrature_degree", 1) for _, x, *_ in found}
    return _Table(entities, pieces, jets, matrices, sorted(degrees, reverse=True) or [1])


def _functions(found: list[tuple[int, ufl.Integral, Reading, Array]]) -> list[fem.Function]:
    functions = {function for _, _, reading, _ in found for function in reading.functions}
    return sorted(functions, key=lambda function: function.count())


def _rules(tables: list[_Table]) -> Iterator[list[int]]:
    """Degrees to try, one for each table. All forms must match under one positive rule."""
    for number in range(min(_MAX_DEGREES, max(len(table.degrees) for table in tables))):
        with suppress(StopIteration):
            yield [
                next(filter(table.entities.has_positive_weights, range(lowest, lowest + 4)))
                for table in tables
                for lowest in table.degrees[: number + 1][-1:]
            ]


def _forms(table: _Table, matrices: Array, degree: int, chosen: Selection) -> Iterator[BlockForm]:
    """Forms that add up to the integral with a matrix on each piece.

    Each is one block, and a block's forms share one compilation.
    """
    used = table.matrices.any(axis=(0, 1)) | np.eye(len(table.jets), dtype=bool)
    blocks, entities = np.array([jet[0] for jet in table.jets]), table.entities
    for i, j in np.ndindex(len(chosen.spaces), len(chosen.spaces)):
        tests, trials = np.nonzero(used & np.outer(blocks == i, blocks == j))
        if not (values := matrices[:, tests, trials]).any():
            continue
        weights = fem.Function(fem.functionspace(chosen.mesh, ("DG", 0, (len(tests) + 1,))))
        u, v = ufl.TrialFunction(chosen.spaces[j]), ufl.TestFunction(chosen.spaces[i])
        integrand = sum(
            weights[k] * ufl.inner(_entry(u, table.jets[b]), _entry(v, table.jets[a]))
            for k, (a, b) in enumerate(zip(tests, trials, strict=True))
        )
        rows = weights.x.array.reshape(-1, len(tests) + 1)
        for batch in entities.batches:
            dofs = weights.function_space.dofmap.list[entities.cells[batch], 0]
            rows[dofs, :-1] = values[table.pieces[batch]]
            yield {(i, j): integrand * entities.measure(batch, {"quadrature_degree": degree})}


def _entry(function: ufl.Argument, jet: Jet) -> ufl.classes.Expr:
    _, order, component = jet
    for _ in range(order):
        function = ufl.grad(function)
    return function[component] if component else function
