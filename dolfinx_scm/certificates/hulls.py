"""Cells of a box as certificates see them, and what a certificate can prove on them.

A lower bound that is concave in θ and an upper bound that is convex are furthest apart at a vertex
of a polytope. So if they meet the tolerance at the vertices of a polytope that holds θ(cell), they
meet it on the whole cell.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from ..support.arrays import Array

if TYPE_CHECKING:
    from .certificate import Certificate


@dataclass(frozen=True)
class Hulls:
    """n cells, each with a polytope of v vertices that holds θ(cell) once it is widened.

    Attributes:
        cells: `(n, P, 2)`, the ranges of the parameters.
        axes: The k parameters along which θ varies.
        net: `(v, k)`, where the vertices stand in a cell that reaches from −1 to 1.
        centres: `(n, D)`, the coordinates at the middle of each cell.
        slopes: `(n, k, D)`, their change from there to the faces.
        vertices: `(n, v, D)`.
        slack: `(n, D)`, by how much each polytope must be widened.
        needed: `(n,)`, how large the constant must be for a cell to pass.
        lower: `(n, v)`, the best concave lower bound that cheaper certificates have found.
    """

    cells: Array
    axes: Array
    net: Array
    centres: Array
    slopes: Array
    vertices: Array
    slack: Array
    needed: Array
    lower: Array

    def __getitem__(self, rows: Array | slice) -> "Hulls":
        """Only some of the cells."""
        return replace(
            self,
            cells=self.cells[rows],
            centres=self.centres[rows],
            slopes=self.slopes[rows],
            vertices=self.vertices[rows],
            slack=self.slack[rows],
            needed=self.needed[rows],
            lower=self.lower[rows],
        )


@dataclass(frozen=True)
class CellProof:
    """What one certificate shows on some `Hulls`.

    Attributes:
        ratios: `(n, v)`. On each cell, lower / upper is at least the least of its row.
        lower: `(n, v)`, the concave lower bound behind those, if others may build on it.
        blame: `(n, k)`, how much each axis is to blame for a failure, if the ratios do not show it.
        work: What the proof cost, in units of one vertex under a patch, beyond that first unit.
        remember: Makes a certificate of the flagged cells. It is needed if the proof rests on
            choices that an evaluation at a single point would not repeat.
    """

    ratios: Array
    lower: Array | None = None
    blame: Array | None = None
    work: int = 0
    remember: Callable[[Array], "Certificate"] | None = None
