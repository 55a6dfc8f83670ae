"""How large a form can be, in the operator's norms, if its coefficients are at most one.

The jets of one field and one order of derivative form a *group*. By Cauchy and Schwarz, a product
of two groups is bounded through the integrals of their squares. An eigenproblem compares each of
those with the norm. If the norm weighs a field's components very differently, each is first divided
by its *unit*, the size that it can have in a function of norm one.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from dolfinx import fem

from ...parameters.theta import Theta
from ...separation.jets import Jet
from ...separation.nonaffine import Pattern
from ...support.arrays import Array
from ...truth.algebra.sparse import Rows, total
from ...truth.operator.free_matrices import FreeMatrices
from ...truth.operator.operator import Operator
from ...truth.spectra.safe_side import Accuracy
from ...truth.workspace import Workspace
from ..quadrature import Quadrature
from ..selection import Selection
from ..space import Dofs
from .coefficients import Coefficients

#: Stands in for a square that vanishes on all free unknowns.
_LEAST = 1e-100
#: Components get units only beyond this ratio. Below it, what rounding takes from a square is
#: at most 1e-8 of its root, and the margin of the eigenproblems covers that.
_CONTRAST = 1e6


@dataclass(frozen=True)
class Side:
    """The unknowns of one argument, and the free rows of each norm that it is measured in."""

    dofs: Dofs
    grams: Sequence[Rows]


class Squares:
    """The groups' squares for one side of some pieces. Making them is collective.

    Attributes:
        reach: The whole rows of the sum of the squares, each divided by its constant. It measures a
            function with Dirichlet values, as the norm does one without.
    """

    def __init__(self, pieces: Sequence[Coefficients], side: Side, numbers: Sequence[int]) -> None:
        """`numbers` are the arguments that it serves: 0 for the test and 1 for the trial one."""
        self._fields = Selection(side.dofs.spaces, None, None)
        dofs = side.dofs
        self._places: dict[tuple[Any, ...], int] = {}
        self._units: dict[tuple[Coefficients, int], dict[Jet, float]] = {}
        known: dict[Any, int] = {}
        matrices: list[Rows] = []
        for piece, number in ((x, number) for x in pieces for number in numbers):
            units = self._units[piece, number] = self._find_units(piece, number, side)
            for group, square in self._projectors(piece.patterns, number, units).items():
                key = piece, *square.items()
                if key not in known:
                    known[key] = len(matrices)
                    rule = piece.quadrature
                    forms = rule.forms([dofs.spaces] * 2, [square], rule.signs[None])
                    matrices.append(sum(map(dofs.matrix, forms)))
                self._places[piece, number, group] = known[key]
        found = [_largest_quotients(dofs, matrices, gram) for gram in side.grams]
        self._constants = np.maximum(np.max(found, axis=0), _LEAST)
        self.reach: Rows = sum(x / c for x, c in zip(matrices, self._constants, strict=True))

    def group(self, jet: Jet) -> tuple[int, int]:
        """Its field and its order."""
        return self._fields.field_of(jet), jet[1]

    def root(self, piece: Coefficients, number: int, group: tuple[int, int]) -> float:
        """The most that a group can be in the mean square, for a function of norm one."""
        return float(self._constants[self._places[piece, number, group]] ** 0.5)

    def unit(self, piece: Coefficients, number: int, jet: Jet) -> float:
        """What a jet is divided by before it enters the square of its group."""
        return self._units[piece, number][jet]

    def _find_units(self, piece: Coefficients, number: int, side: Side) -> dict[Jet, float]:
        """The unit of each jet, as a share of the largest in its group."""
        jets = sorted({key[number] for pattern in piece.patterns for key in pattern})
        units = dict.fromkeys(jets, 1.0)
        for group in sorted({*map(self.group, jets)}):
            by_component: dict[tuple[int, ...], list[Jet]] = {}
            for jet in (jet for jet in jets if self.group(jet) == group):
                _, order, indices = jet
                by_component.setdefault(indices[: len(indices) - order], []).append(jet)
            components = list(by_component.values())
            if len(components) == 1:
                continue
            sizes = _component_sizes(piece.quadrature, components, side)
            if (sizes[sizes > 0] * _CONTRAST < sizes.max()).any():
                for members, size in zip(components, sizes / sizes.max(), strict=True):
                    units |= dict.fromkeys(members, 2.0 ** np.round(np.log2(size or 1.0)).item())
        return units

    def _projectors(
        self, patterns: Sequence[Pattern], number: int, units: Mapping[Jet, float]
    ) -> dict[Any, Pattern]:
        """For each group, the square of just those combinations that occur, such as the curl."""
        vectors: dict[Any, dict[Any, dict[Jet, float]]] = {}
        for e, pattern in enumerate(patterns):
            for jets, value in pattern.items():
                others = e, *jets[:number], *jets[number + 1 :]
                own = vectors.setdefault(self.group(jets[number]), {}).setdefault(others, {})
                own[jets[number]] = value * units[jets[number]]
        squares: dict[Any, Pattern] = {}
        for group, each in sorted(vectors.items()):
            used = sorted({jet for vector in each.values() for jet in vector})
            rows = np.array([[vector.get(jet, 0.0) for jet in used] for vector in each.values()])
            span = scipy.linalg.orth(rows.T / abs(rows).max(axis=1), rcond=1e-14)
            # Rounded numbers give all ranks the same form, and keep its zeros.
            square = np.round(span @ span.T, 15)
            places = np.argwhere(abs(square) > 1e-14)
            squares[group] = {
                (used[a], used[b]): float(square[a, b]) / units[used[a]] / units[used[b]]
                for a, b in places
            }
        return squares


def weights_of(piece: Coefficients, squares: Sequence[Squares]) -> Array:
    """For each formula, the norm of its part of the form if it is at most one. Collective.

    `squares` has those of the test function, and for a bilinear form those of the trial function.
    """
    weights = np.zeros(len(piece.patterns))
    for e, pattern in enumerate(piece.patterns):
        blocks: dict[tuple[Any, ...], Pattern] = {}
        for jets, value in pattern.items():
            units = [x.unit(piece, i, jets[i]) for i, x in enumerate(squares)]
            groups = tuple(map(Squares.group, squares, jets))
            blocks.setdefault(groups, {})[jets] = value * math.prod(units)
        for groups, block in blocks.items():
            roots = [x.root(piece, i, groups[i]) for i, x in enumerate(squares)]
            weights[e] += np.prod(roots) * _norm(block)
    return weights if len(squares) == 2 else weights * _measure(piece.quadrature) ** 0.5


def _component_sizes(rule: Quadrature, components: Sequence[Sequence[Jet]], side: Side) -> Array:
    """For each list of jets, its largest root mean square in a basis function of norm one."""
    dofs = side.dofs
    count = int(dofs.free.sum())
    first = dofs.comm.scan(count) - count
    norms = np.min([abs(gram.diagonal(first)) for gram in side.grams], axis=0)
    squares: list[Pattern] = [{(jet, jet): 1.0 for jet in jets} for jets in components]
    sizes = []
    for selection in np.eye(len(squares)):  # All share one compiled form.
        forms = rule.forms([dofs.spaces] * 2, squares, np.outer(selection, rule.signs))
        rows: Rows = sum(map(dofs.free_matrix, forms))
        sizes.append((abs(rows.diagonal(first)) / norms).max(where=norms > 0, initial=0.0))
    return np.asarray(np.max(dofs.comm.allgather(sizes), axis=0) ** 0.5)


def _largest_quotients(dofs: Dofs, squares: Sequence[Rows], gram: Rows) -> list[float]:
    """For each square, a proved number above its ratio to the norm's, and within 2% of it."""
    parts = FreeMatrices(dofs, dofs, [(f"square {i}", rows) for i, rows in enumerate(squares)])
    parts.gram = gram
    op = Operator(parts, Theta(["1"] * len(squares), len(squares)))
    with Workspace(op, True, None, None) as workspace:
        found = [-workspace.coercivity(-x, Accuracy(0.02)).safe for x in np.eye(len(squares))]
    op.destroy()
    return found


def _norm(block: Pattern) -> float:
    rows = sorted({jets[0] for jets in block})
    columns = sorted({jets[1:] for jets in block})
    return float(np.linalg.norm([[block.get((a, *b), 0.0) for b in columns] for a in rows], 2))


def _measure(rule: Quadrature) -> float:
    """The sum of the moduli of all weights: a linear form's stand-in for the trial function."""
    space = fem.functionspace(rule.entities.domain, ("DG", 0))
    forms = rule.forms([[space]], [{((0, 0, ()),): 1.0}], rule.signs[None])
    sums = [fem.assemble_vector(rule.compile(form[0,])).array.real.sum() for form in forms]
    return float(total(rule.comm, sum(sums)))
