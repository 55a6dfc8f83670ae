"""The cell integrals whose coefficients vary in space, by their values at quadrature points."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl

from ...parameters.formulas import Formulas
from ...separation.jets import Jet, Unreadable
from ...separation.nonaffine import DataTypes, Pattern, read_coefficients
from ...support.arrays import Array
from ...support.errors import SCMError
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

    def paired(self, chosen: Selection) -> "Varying":
        """With the rows moved as the selection moves them."""
        moved = [[(*chosen.paired(a), b, x) for (a, b), x in own.items()] for own in self.patterns]
        return replace(self, patterns=[{(a, b): k * x for a, k, b, x in own} for own in moved])


@dataclass(frozen=True)
class Samples:
    """All that varies, at the points of one `rule` on all cells. The methods are collective."""

    rule: Quadrature
    varying: Sequence[Varying]
    spaces: Sequence[Any]

    @property
    def terms(self) -> Array:
        """The terms that it has a part in."""
        return np.concatenate([x.terms for x in self.varying])

    def forms(self, term: int) -> Iterator[BlockForm]:
        """Forms that add up to its part of one term."""
        for own in self.varying:
            for row in own.mixing[own.terms == term]:
                values = np.tensordot(row, own.values, 1)
                yield from own.rule.forms([self.spaces] * 2, own.patterns, values)

    def square(self, jet: Jet) -> BlockForm:
        """The integral of |j_a|²."""
        return next(self.rule.forms([self.spaces] * 2, [{(jet, jet): 1.0}], self.rule.signs[None]))

    def covered(self, table: Table, read: Array) -> tuple[list[Jet], Array, Array, Array]:
        """Small matrices whose means are those at the quadrature points, but for an error.

        Returns the jets; the matrices, by corner and form; and for each function that varies, the
        weights e for which its error is below Σ e_a |j_a|², and its share in each form.
        """
        jets = sorted(
            {*table.jets, *(a for x in self.varying for own in x.patterns for k in own for a in k)}
        )
        count = table.matrices.shape[1]
        places = [*map(jets.index, table.jets)]
        patterns = [np.array([_matrix(own, jets) for own in x.patterns]) for x in self.varying]
        coupled = sum(abs(x).sum(axis=0) for x in patterns) + np.eye(len(jets)) > 0
        coupled[np.ix_(places, places)] |= table.matrices[:, read].any(axis=(0, 1))
        most = _CORNERS[min(int((coupled | coupled.T).sum(axis=1).max()), len(_CORNERS)) - 1]
        labels = np.repeat(table.pieces, len(self.rule.weights))
        points = self.rule.evaluate([])[0]

        covers = cover(
            self.rule.comm, points, labels, [_columns(x, self.rule) for x in self.varying], most
        )
        constant = table.matrices[covers[0].labels, None] if table.matrices.size else 0.0
        matrices = np.zeros((*covers[0].corners.shape[:2], count, len(jets), len(jets)), SCALAR)
        matrices[(..., *np.ix_(places, places))] = constant
        errors = []
        shares = []
        for own, pattern, found in zip(self.varying, patterns, covers, strict=True):
            corners = np.ascontiguousarray(found.corners).view(
                SCALAR if _is_complex(own) else float
            )
            corners = corners.reshape(*corners.shape[:2], *own.values.shape[:2])
            matrices[:, :, own.terms] += np.tensordot(own.mixing @ corners, pattern, 1)
            missed = found.errors.reshape(len(corners), *own.values.shape[:2], -1).sum(axis=3)
            errors.append(
                (missed @ (abs(pattern).sum(axis=1) + abs(pattern).sum(axis=2)) / 2).max(axis=0)
            )
            shares.append(own.mixing.T @ np.eye(count)[own.terms])
        return jets, matrices.reshape(-1, *matrices.shape[2:]), np.vstack(errors), np.vstack(shares)


def sample(
    table: Table, metadata: Any, interpolated: Sequence[Varying], chosen: Selection
) -> Samples | None:
    """Whatever varies and can be had at the points of a rule, if there is any. Collective."""
    if not (table.others or interpolated):
        return None
    integral = (1 * ufl.dx(domain=chosen.mesh, metadata=metadata)).integrals()[0]
    try:
        rule = Quadrature(integral, table.entities, [x.ufl_element() for x in chosen.spaces])
        found = [x for x in interpolated if x.rule.is_part_of(rule)]
        found += _evaluated(table.others, rule) if table.others else []
        found = [x.paired(chosen) for x in found if x.patterns and rule.weights.min() > 0]
    except (SCMError, Unreadable):
        return None
    return Samples(rule, found, chosen.spaces) if found else None


def _evaluated(others: Mapping[int, Sequence[Placed]], everywhere: Quadrature) -> list[Varying]:
    """Some terms' integrals at the points of one rule. Collective."""
    comm = everywhere.comm
    types = DataTypes(IS_COMPLEX, complex_data=range(sys.maxsize if IS_COMPLEX else 0))
    placed = [(q, place, x) for q, each in others.items() for place, x in each]
    with together(comm):
        read = [read_coefficients([(at, x.integrand())], {}, types) for _, at, x in placed]
    size = SCALAR.itemsize * len(everywhere) * sum(len(x[0]) + len(x[2]) for x in read)
    if comm.allreduce(size * comm.size > _SHARE_OF_MEMORY * free_bytes(), MPI.LOR):
        raise Unreadable
    _, values = everywhere.evaluate([datum for *_, data in read for datum in data])
    found = []
    count = len(everywhere.weights)
    for (q, _, integral), (texts, patterns, data) in zip(placed, read, strict=True):
        own = values[:, : len(data)]
        values = values[:, len(data) :]
        own = np.stack([own.real, own.imag], axis=2).reshape(len(own), 2 * len(data))
        within = np.repeat(everywhere.entities.within(integral), count)
        own = np.where(within, Formulas(texts, 0)(np.zeros((1, 0)), own), 0.0)
        found.append(Varying(np.array([q]), np.ones((1, 1)), patterns, own, everywhere))
    return found


def _is_complex(own: Varying) -> bool:
    return bool(np.iscomplexobj(own.values))


def _columns(own: Varying, everywhere: Quadrature) -> Array:
    """Its values with a row for each point of all cells, and complex ones as two columns."""
    values = own.values.reshape(len(own.values) * len(own.patterns), own.values.shape[2]).T
    if len(own.rule.chosen) < len(everywhere.chosen):
        within = np.repeat(np.isin(everywhere.chosen, own.rule.chosen), len(everywhere.weights))
        part = values
        values = np.zeros((len(within), values.shape[1]), values.dtype)
        values[within] = part
    return np.ascontiguousarray(values).view(float) if _is_complex(own) else values


def _matrix(pattern: Pattern, jets: list[Jet]) -> Array:
    matrix = np.zeros((len(jets), len(jets)))
    for (test, trial), number in pattern.items():
        matrix[jets.index(test), jets.index(trial)] = number
    return matrix
