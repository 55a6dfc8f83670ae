"""The cell integrals whose coefficients vary in space, by their values at quadrature points."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

from mpi4py import MPI

import numpy as np

from ...online.integrands.integrands import Spread
from ...parameters.formulas import Formulas
from ...separation.jets import Jet, Unreadable
from ...separation.nonaffine import Pattern, read_coefficients
from ...support.arrays import EPS, Array, adjoint
from ...support.memory import free_bytes
from ...truth.algebra.collective import together
from ...truth.algebra.sparse import IS_COMPLEX, SCALAR
from ..cover import cover
from ..forms import BlockForm
from ..quadrature import Quadrature
from ..selection import Placed, Selection
from .table import Table

#: How many small matrices a term gets, if they are numbers, of size two, or larger. Their
#: eigenvalues set the cost of `lower`.
_CORNERS = (4096, 1024, 256)
#: The values at the quadrature points may take this share of the free memory.
_SHARE_OF_MEMORY = 0.2


@dataclass(frozen=True)
class Varying:
    """Term `terms`[t] holds the integral of Σ `mixing`[t, m] `values`[m, e] times `patterns`[e].

    The `values` are those at the points of a `Quadrature`, which are among those of all cells.
    """

    terms: Array
    mixing: Array
    patterns: Sequence[Pattern]
    values: Array
    rule: Quadrature

    def forms(self, term: int, chosen: Selection) -> Iterator[BlockForm]:
        """Forms that add up to its part of one term."""
        for row in self.mixing[self.terms == term]:
            values = np.tensordot(row, self.values, 1)
            yield from self.rule.forms([chosen.spaces] * 2, self.patterns, values)

    def paired(self, chosen: Selection) -> "Varying":
        """With the rows moved as the selection moves them."""
        moved = [[(*chosen.paired(a), b, x) for (a, b), x in own.items()] for own in self.patterns]
        return replace(self, patterns=[{(a, b): k * x for a, k, b, x in own} for own in moved])


def sampled(others: Mapping[int, Sequence[Placed]], everywhere: Quadrature) -> list[Varying]:
    """Some terms' integrals at the points of one rule. Collective."""
    comm, complex_data = everywhere.comm, range(2**31 * IS_COMPLEX)
    placed = [(q, place, x) for q, each in others.items() for place, x in each]
    with together(comm):
        read = [read_coefficients([(at, x.integrand())], {}, complex_data) for _, at, x in placed]
    size = SCALAR.itemsize * len(everywhere) * sum(len(x[0]) + len(x[2]) for x in read)
    if comm.allreduce(size * comm.size > _SHARE_OF_MEMORY * free_bytes(), MPI.LOR):
        raise Unreadable
    _, values = everywhere.evaluate([datum for *_, data in read for datum in data])
    found, count = [], len(everywhere.weights)
    for (q, _, integral), (texts, patterns, data) in zip(placed, read, strict=True):
        own, values = values[:, : len(data)], values[:, len(data) :]
        own = np.stack([own.real, own.imag], axis=2).reshape(len(own), 2 * len(data))
        within = np.repeat(everywhere.entities.within(integral), count)
        own = np.where(within, Formulas(texts, 0)(np.zeros((1, 0)), own), 0.0)
        found.append(Varying(np.array([q]), np.ones((1, 1)), patterns, own, everywhere))
    return found


def covered(
    table: Table, varying: Sequence[Varying], everywhere: Quadrature, read: Array
) -> tuple[list[Jet], Array, Array, Array]:
    """Small matrices whose means are those at the quadrature points, but for an error. Collective.

    Returns the jets; the matrices, by corner and form; and for each basis function of `varying`,
    its `(J,)` weights e for which the error is below Σ e_a |j_a|², and its share in each form.
    """
    jets = sorted(
        {*table.jets, *(a for x in varying for own in x.patterns for k in own for a in k)}
    )
    count, places = table.matrices.shape[1], [*map(jets.index, table.jets)]
    patterns = [np.array([_matrix(own, jets) for own in x.patterns]) for x in varying]
    coupled = sum(abs(x).sum(axis=0) for x in patterns) + np.eye(len(jets)) > 0
    coupled[np.ix_(places, places)] |= table.matrices[:, read].any(axis=(0, 1))
    most = _CORNERS[min(int((coupled | coupled.T).sum(axis=1).max()), len(_CORNERS)) - 1]
    labels = np.repeat(table.pieces, len(everywhere.weights))
    points = everywhere.evaluate([])[0]

    covers = cover(
        everywhere.comm, points, labels, [_columns(x, everywhere) for x in varying], most
    )
    constant = table.matrices[covers[0].labels, None] if table.matrices.size else 0.0
    matrices = np.zeros((*covers[0].corners.shape[:2], count, len(jets), len(jets)), SCALAR)
    matrices[(..., *np.ix_(places, places))] = constant
    errors, shares = [], []
    for own, pattern, found in zip(varying, patterns, covers, strict=True):
        corners = np.ascontiguousarray(found.corners).view(SCALAR if _is_complex(own) else float)
        corners = corners.reshape(*corners.shape[:2], *own.values.shape[:2])
        matrices[:, :, own.terms] += np.tensordot(own.mixing @ corners, pattern, 1)
        missed = found.errors.reshape(len(corners), *own.values.shape[:2], -1).sum(axis=3)
        errors.append(
            (missed @ (abs(pattern).sum(axis=1) + abs(pattern).sum(axis=2)) / 2).max(axis=0)
        )
        shares.append(own.mixing.T @ np.eye(count)[own.terms])
    return jets, matrices.reshape(-1, *matrices.shape[2:]), np.vstack(errors), np.vstack(shares)


def spread_of(errors: Array, shares: Array, grams: Array, squares: Array) -> Spread:
    """From what `covered` returns, X's matrices, and the size of the integral of each |j_a|²."""
    diagonals = np.diagonal(grams, axis1=1, axis2=2).real
    scales = np.where(diagonals > 0, diagonals, np.inf)[..., None] ** -0.5
    scaled = scales * (grams + adjoint(grams)) / 2 * scales.swapaxes(1, 2)
    scaled += (diagonals == 0)[..., None] * np.eye(len(squares))
    least = np.linalg.eigvalsh(scaled)[:, :1] - 64 * len(squares) * EPS
    # A row that is not zero needs a positive diagonal, or X's matrix is not semidefinite.
    is_sound = (least > 0).all() and not (abs(grams).sum(axis=2) * (diagonals <= 0)).any()
    return Spread(errors, shares[:, :-1], (least * diagonals).min(axis=0) * is_sound, squares)


def _is_complex(own: Varying) -> bool:
    return bool(np.iscomplexobj(own.values))


def _columns(own: Varying, everywhere: Quadrature) -> Array:
    """Its values with a row for each point of all cells, and complex ones as two columns."""
    values = own.values.reshape(len(own.values) * len(own.patterns), own.values.shape[2]).T
    if len(own.rule.chosen) < len(everywhere.chosen):
        within = np.repeat(np.isin(everywhere.chosen, own.rule.chosen), len(everywhere.weights))
        part, values = values, np.zeros((len(within), values.shape[1]), values.dtype)
        values[within] = part
    return np.ascontiguousarray(values).view(float) if _is_complex(own) else values


def _matrix(pattern: Pattern, jets: list[Jet]) -> Array:
    matrix = np.zeros((len(jets), len(jets)))
    for (test, trial), number in pattern.items():
        matrix[jets.index(test), jets.index(trial)] = number
    return matrix
