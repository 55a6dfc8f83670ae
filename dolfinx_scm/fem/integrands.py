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
from ..separation.measures import resolved_integrals
from ..support.arrays import EPS, Array
from ..support.errors import SCMError
from ..truth.algebra.sparse import IS_COMPLEX, Rows, own_rows
from ..truth.operator.operator import Operator
from .forms import BlockForm
from .pieces import Entities
from .space import Dofs

_KINDS = ("cell", "exterior_facet")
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
    if len(dofs.spaces) > 1:
        return lambda *_, **__: None
    return partial(
        read_integrands,
        space=dofs.spaces[0],
        forms=[form.get((0, 0)) for form in forms],
        assemble=lambda form: dofs.free_matrix({(0, 0): form}),
    )


def read_integrands(
    op: Operator,
    space: fem.FunctionSpace,
    forms: Sequence[ufl.Form | None],
    assemble: Callable[[ufl.Form], Rows],
) -> Integrands | None:
    """The integrands of the terms and of X, whose form comes last. Collective."""
    integrals = [list(resolved_integrals(form)) if form else [] for form in forms]
    readable = np.array(
        [
            all(x.integral_type() in _KINDS and x.ufl_domain() == space.ufl_domain() for x in each)
            for each in integrals
        ]
    )
    # A term with no Hermitian part can still have one in its integrand, which would only do harm.
    readable[:-1] &= ~op.skew_terms
    tables = []
    for kind in _KINDS:
        users = np.array([any(x.integral_type() == kind for x in each) for each in integrals])
        try:
            if (users & readable).any():
                tables.append(_tabulate(Entities(space.mesh, kind), integrals, readable))
        except Unreadable:
            readable &= ~users
    if readable[:-1].sum() < 2 or not tables:
        return None

    def assembled(matrices: Sequence[Array], degrees: list[int]) -> Iterator[Rows]:
        # One at a time, since they share a Function.
        for table, own, degree in zip(tables, matrices, degrees, strict=True):
            yield from map(assemble, _forms(table, own, degree, space))

    targets = [*op.terms, op.x.matrix]
    sizes = np.append(op.term_sizes, op.x.size)
    best = np.full(len(forms), np.inf)
    rule: list[int] = []
    for degrees in _rules(tables):
        misfits = np.full(len(forms), np.inf)
        for q in np.flatnonzero(readable).tolist():
            parts = assembled([table.matrices[:, q] for table in tables], degrees)
            with suppress(SCMError):  # FFCx may refuse the form, and then does so on all ranks.
                misfits[q] = op.size_of(sum(parts, -own_rows(targets[q].mat)))
        misfits[~(misfits <= _MISFIT * sizes)] = np.inf
        if np.isinf(misfits).sum() < np.isinf(best).sum():
            best, rule = misfits, degrees
        if np.isfinite(best[readable]).all():
            break
    if (read := np.isfinite(best))[:-1].sum() < 2:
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


def _tabulate(entities: Entities, integrals: list[list[ufl.Integral]], readable: Array) -> _Table:
    """Read one kind of integral. Clears the flag of each form that cannot be read."""
    monomials, found = Monomials(), []
    for q in np.flatnonzero(readable).tolist():
        try:
            own = [
                (q, x, Reading(x.integrand(), monomials), entities.within(x)[:, None])
                for x in integrals[q]
                if x.integral_type() == entities.kind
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
                for pair, value in reading.entries(values).items():
                    entries[(k, q, *pair)] = entries.get((k, q, *pair), 0.0) + value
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


def _forms(
    table: _Table, matrices: Array, degree: int, space: fem.FunctionSpace
) -> Iterator[ufl.Form]:
    """Forms that add up to the integral with a matrix on each piece. All share one compilation."""
    if not matrices.any():
        return
    tests, trials = np.nonzero(
        table.matrices.any(axis=(0, 1)) | np.eye(len(table.jets), dtype=bool)
    )
    weights = fem.Function(fem.functionspace(space.mesh, ("DG", 0, (len(tests) + 1,))))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    integrand = sum(
        weights[i] * ufl.inner(_entry(u, table.jets[b]), _entry(v, table.jets[a]))
        for i, (a, b) in enumerate(zip(tests, trials, strict=True))
    )
    rows, entities = weights.x.array.reshape(-1, len(tests) + 1), table.entities
    for batch in entities.batches:
        dofs = weights.function_space.dofmap.list[entities.cells[batch], 0]
        rows[dofs, :-1] = matrices[:, tests, trials][table.pieces[batch]]
        yield integrand * entities.measure(batch, {"quadrature_degree": degree})


def _entry(function: ufl.Argument, jet: Jet) -> ufl.classes.Expr:
    order, component = jet
    for _ in range(order):
        function = ufl.grad(function)
    return function[component] if component else function
