"""The integrals whose coefficients are constant on each of a few pieces of the domain."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ...separation.algebra.monomials import Monomials
from ...separation.jets import Jet, Reading, Unreadable
from ...support.arrays import Array
from ...truth.algebra.sparse import IS_COMPLEX
from ..forms import BlockForm
from ..pieces import Entities
from ..quadrature import entry
from ..selection import Placed, Selection


@dataclass(frozen=True)
class Table:
    """One kind of integral: the piece of each entity, and C by piece and form.

    Attributes:
        others: By form, the integrals that are not in `matrices`, since their coefficients vary.
    """

    entities: Entities
    pieces: Array
    jets: list[Jet]
    matrices: Array
    degrees: list[int]
    others: dict[int, list[Placed]]


def tabulate(
    entities: Entities, integrals: list[list[Placed]], readable: Array, chosen: Selection
) -> Table:
    """Read one kind of integral. Clears the flags of forms with values that are of no use."""
    monomials = Monomials()
    found = []
    others: dict[int, list[Placed]] = {}
    for q in np.flatnonzero(readable).tolist():
        for place, x in (own for own in integrals[q] if own[1].integral_type() == entities.kind):
            try:
                reading = Reading(x.integrand(), monomials, place, chosen.holds)
                if reading:
                    own = q, x, reading, entities.within(x)[:, None]
                    for function in _functions([own]):
                        entities.pieces([entities.values(function)])
                    found.append(own)
            except Unreadable:
                others.setdefault(q, []).append((place, x))

    functions = _functions(found)
    entries: dict[tuple[Any, ...], complex] = {}
    pieces = np.zeros(len(entities.cells), int)
    count = 0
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
    seen = [*(x for _, x, *_ in found), *(x for each in others.values() for _, x in each)]
    degrees = {x.metadata().get("quadrature_degree", 1) for x in seen}
    return Table(entities, pieces, jets, matrices, sorted(degrees, reverse=True) or [1], others)


def _functions(found: list[tuple[int, ufl.Integral, Reading, Array]]) -> list[fem.Function]:
    functions = {function for _, _, reading, _ in found for function in reading.functions}
    return sorted(functions, key=lambda function: function.count())


def table_forms(
    table: Table, matrices: Array, metadata: Any, chosen: Selection
) -> Iterator[BlockForm]:
    """Forms that add up to the integral with a matrix on each piece.

    Each is one block, and a block's forms share one compilation.
    """
    used = table.matrices.any(axis=(0, 1)) | np.eye(len(table.jets), dtype=bool)
    blocks = np.array([jet[0] for jet in table.jets])
    entities = table.entities
    for i, j in np.ndindex(len(chosen.spaces), len(chosen.spaces)):
        tests, trials = np.nonzero(used & np.outer(blocks == i, blocks == j))
        values = matrices[:, tests, trials]
        if not values.any():
            continue
        weights = fem.Function(fem.functionspace(chosen.mesh, ("DG", 0, (len(tests) + 1,))))
        u = ufl.TrialFunction(chosen.spaces[j])
        v = ufl.TestFunction(chosen.spaces[i])
        integrand = sum(
            weights[k] * ufl.inner(entry(u, table.jets[b]), entry(v, table.jets[a]))
            for k, (a, b) in enumerate(zip(tests, trials, strict=True))
        )
        rows = weights.x.array.reshape(-1, len(tests) + 1)
        for batch in entities.batches:
            dofs = weights.function_space.dofmap.list[entities.cells[batch], 0]
            rows[dofs, :-1] = values[table.pieces[batch]]
            yield {(i, j): integrand * entities.measure(batch, metadata)}
