"""How large a form can be, in the operator's norms, if its coefficients are at most one.

The jets of one field and one order of derivative form a *group*. By Cauchy and Schwarz, a product
of two groups is bounded through the integrals of their squares. An eigenproblem compares each of
those with the norm. If the norm weighs a field's components very differently, each is first divided
by its *unit*, the size that it can have in a function of norm one.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from dolfinx import fem

from ...parameters.theta import Theta
from ...separation.jets import Jet, Pattern
from ...support.arrays import Array
from ...truth.algebra.sparse import Rows, total
from ...truth.operator.free_matrices import FreeMatrices
from ...truth.operator.operator import Operator
from ...truth.spectra.safe_side import Accuracy
from ...truth.workspace import Workspace
from ..quadrature import Quadrature
from ..selection import Selection
from ..space import Dofs
from ..weighted_form import WeightedForm
from .coefficients import Coefficients

#: Stands in for a square that vanishes on all free unknowns.
_LEAST = 1e-100
#: Components get units only beyond this ratio. Below it, what rounding takes from a square is
#: at most 1e-8 of its root, and the margin of the eigenproblems covers that.
_CONTRAST = 1e6

#: The number of a field, and an order of derivative.
Group: TypeAlias = tuple[int, int]


@dataclass(frozen=True)
class Side:
    """The unknowns of one argument, and the free rows of each norm that it is measured in."""

    dofs: Dofs
    grams: Sequence[Rows]


class Squares:
    """The integrals of the groups' squares, for one side of some pieces. Making them is collective.

    Args:
        pieces: The pieces of a form.
        side: The unknowns and their norms.
        arguments: Which arguments have these unknowns: 0 is the test and 1 the trial function.

    Attributes:
        reach: The whole rows of the sum of the squares, each divided by its constant. It measures a
            function with Dirichlet values, as the norm does one without.
    """

    def __init__(
        self, pieces: Sequence[Coefficients], side: Side, arguments: Sequence[int]
    ) -> None:
        dofs = side.dofs
        self._fields = Selection(dofs.spaces)
        self._units: dict[tuple[Coefficients, int], dict[Jet, float]] = {}
        #: For each group, the place of its square among the distinct ones.
        self._places: dict[tuple[Coefficients, int, Group], int] = {}
        distinct: dict[Any, int] = {}
        matrices: list[Rows] = []
        for piece, argument in product(pieces, arguments):
            units = self._find_units(piece, argument, side)
            self._units[piece, argument] = units
            for group, square in self._projectors(piece.patterns, argument, units).items():
                key = piece, *square.items()
                if key not in distinct:
                    distinct[key] = len(matrices)
                    rule = piece.quadrature
                    parts = _form(rule, dofs, [square]).parts(rule.signs[None])
                    matrices.append(sum(map(dofs.assembler.matrix, parts)))
                self._places[piece, argument, group] = distinct[key]
        quotients = [_largest_quotients(dofs, matrices, gram) for gram in side.grams]
        self._constants = np.maximum(np.max(quotients, axis=0), _LEAST)
        pairs = zip(matrices, self._constants, strict=True)
        self.reach: Rows = sum(matrix / constant for matrix, constant in pairs)

    def group(self, jet: Jet) -> Group:
        """The group that a jet belongs to."""
        return self._fields.field_of(jet), jet.order

    def root(self, piece: Coefficients, argument: int, group: Group) -> float:
        """The most that a group can be in the mean square, for a function of norm one."""
        return float(self._constants[self._places[piece, argument, group]] ** 0.5)

    def unit(self, piece: Coefficients, argument: int, jet: Jet) -> float:
        """What a jet is divided by before it enters the square of its group."""
        return self._units[piece, argument][jet]

    def _find_units(self, piece: Coefficients, argument: int, side: Side) -> dict[Jet, float]:
        """The unit of each jet, as a share of the largest in its group."""
        jets = sorted({key[argument] for pattern in piece.patterns for key in pattern})
        units = dict.fromkeys(jets, 1.0)
        for group in sorted(set(map(self.group, jets))):
            by_component: dict[tuple[int, ...], list[Jet]] = {}
            for jet in jets:
                if self.group(jet) == group:
                    by_component.setdefault(jet.value_indices, []).append(jet)
            components = list(by_component.values())
            if len(components) == 1:
                continue
            sizes = _component_sizes(piece.quadrature, components, side)
            if (sizes[sizes > 0] * _CONTRAST < sizes.max()).any():
                for members, size in zip(components, sizes / sizes.max(), strict=True):
                    power_of_two = 2.0 ** np.round(np.log2(size or 1.0)).item()
                    units |= dict.fromkeys(members, power_of_two)
        return units

    def _projectors(
        self, patterns: Sequence[Pattern], argument: int, units: Mapping[Jet, float]
    ) -> dict[Group, Pattern]:
        """For each group, the square of just those combinations that occur, such as the curl."""
        combinations: dict[Group, dict[Any, dict[Jet, float]]] = {}
        for e, pattern in enumerate(patterns):
            for jets, value in pattern.items():
                jet = jets[argument]
                partner = e, *jets[:argument], *jets[argument + 1 :]
                by_partner = combinations.setdefault(self.group(jet), {})
                by_partner.setdefault(partner, {})[jet] = value * units[jet]
        return {
            group: _projector(list(combinations[group].values()), units)
            for group in sorted(combinations)
        }


def weights_of(piece: Coefficients, squares: Sequence[Squares]) -> Array:
    """For each formula, the norm of its part of the form if it is at most one. Collective.

    `squares` has those of the test function, and for a bilinear form those of the trial function.
    """
    weights = np.zeros(len(piece.patterns))
    for e, pattern in enumerate(piece.patterns):
        blocks: dict[tuple[Group, ...], Pattern] = {}
        for jets, value in pattern.items():
            units = [side.unit(piece, i, jets[i]) for i, side in enumerate(squares)]
            groups = tuple(map(Squares.group, squares, jets))
            blocks.setdefault(groups, {})[jets] = value * math.prod(units)
        for groups, block in blocks.items():
            roots = [side.root(piece, i, groups[i]) for i, side in enumerate(squares)]
            weights[e] += np.prod(roots) * _spectral_norm(block)
    if len(squares) == 1:
        return weights * _measure(piece.quadrature) ** 0.5
    return weights


def _form(rule: Quadrature, dofs: Dofs, patterns: Sequence[Pattern]) -> WeightedForm:
    """A bilinear form whose two arguments have the same dofs."""
    return WeightedForm(rule, [dofs.spaces, dofs.spaces], patterns, dofs.assembler.compile)


def _projector(combinations: Sequence[Mapping[Jet, float]], units: Mapping[Jet, float]) -> Pattern:
    """The orthogonal projector on the span of some combinations of jets, each in its unit."""
    jets = sorted({jet for combination in combinations for jet in combination})
    rows = np.array([[combination.get(jet, 0.0) for jet in jets] for combination in combinations])
    span = scipy.linalg.orth(rows.T / abs(rows).max(axis=1), rcond=1e-14)
    # Rounded numbers give all ranks the same form, and keep its zeros.
    square = np.round(span @ span.T, 15)
    return {
        (jets[a], jets[b]): float(square[a, b]) / units[jets[a]] / units[jets[b]]
        for a, b in np.argwhere(abs(square) > 1e-14)
    }


def _component_sizes(rule: Quadrature, components: Sequence[Sequence[Jet]], side: Side) -> Array:
    """For each list of jets, its largest root mean square in a basis function of norm one."""
    dofs = side.dofs
    count = int(dofs.free.sum())
    first = dofs.comm.scan(count) - count
    norms = np.min([abs(gram.diagonal(first)) for gram in side.grams], axis=0)
    form = _form(rule, dofs, [{(jet, jet): 1.0 for jet in jets} for jets in components])
    sizes = []
    for only_one in np.eye(len(components)):
        rows: Rows = sum(map(dofs.free_matrix, form.parts(np.outer(only_one, rule.signs))))
        sizes.append((abs(rows.diagonal(first)) / norms).max(where=norms > 0, initial=0.0))
    return np.asarray(np.max(dofs.comm.allgather(sizes), axis=0) ** 0.5)


def _largest_quotients(dofs: Dofs, squares: Sequence[Rows], gram: Rows) -> list[float]:
    """For each square, a proved number above its ratio to the norm's, and within 2% of it."""
    matrices = FreeMatrices(dofs, dofs, [(f"square {i}", rows) for i, rows in enumerate(squares)])
    matrices.gram = gram
    op = Operator(matrices, Theta(["1"] * len(squares), len(squares)))
    with Workspace(op, True, None, None) as workspace:
        quotients = [
            -workspace.coercivity(-theta, Accuracy(0.02)).safe for theta in np.eye(len(squares))
        ]
    op.destroy()
    return quotients


def _spectral_norm(block: Pattern) -> float:
    rows = sorted({jets[0] for jets in block})
    columns = sorted({jets[1:] for jets in block})
    matrix = [[block.get((row, *column), 0.0) for column in columns] for row in rows]
    return float(np.linalg.norm(matrix, 2))


def _measure(rule: Quadrature) -> float:
    """The sum of the moduli of all weights: a linear form's stand-in for the trial function."""
    space = fem.functionspace(rule.entities.domain, ("DG", 0))
    value: Pattern = {(Jet(block=0, order=0, component=()),): 1.0}
    parts = WeightedForm(rule, [[space]], [value], rule.compile).parts(rule.signs[None])
    sums = [fem.assemble_vector(part[0,]).array.real.sum() for part in parts]
    return float(total(rule.comm, sum(sums)))
