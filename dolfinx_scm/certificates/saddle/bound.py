"""The certificate of a saddle point. It owns the ledgers of the blocks, and the small space W."""

import numpy as np

from ...support.archive import Archive, require
from ...support.arrays import EPS, Array
from ..cells.bound import proof_by_planes
from ..certificate import DEAR
from ..collection import Collection
from ..floor import Floor
from ..floor_certificate import FloorCertificate
from ..hulls import CellProof, Hulls
from ..ledger import Ledger
from ..method import CERTIFY
from ..point_bounds import PointBounds
from ..vector_bounds import upper_each
from .arrays import pack_blocks, unpack_blocks
from .block_floor import BlockFloor
from .block_ledgers import BlockLedgers
from .brezzi import BrezziFloor
from .min_theta import MinThetaFloor
from .two_norms import TwoNormFloor

#: A vertex of a cell costs as much as this many under a patch, besides the work on W.
_WORK_FOR_A_VERTEX = 64


class SaddlePoint(FloorCertificate):
    """The Brezzi floor and the min-theta floor, with upper bounds from W.

    Args:
        collection: The run's ledger and certificates.
        blocks: What has been solved on the blocks.
        num_parameters: The length of μ.
    """

    name = "saddle"
    cost = DEAR

    def __init__(self, collection: Collection, blocks: BlockLedgers, num_parameters: int) -> None:
        super().__init__(collection)
        self.blocks = blocks
        self._num_parameters = num_parameters
        ratios = blocks.norm_ratios
        self._in_one_norm = collection.ledger if ratios is None else blocks.primal
        #: What the squares of a residual's two parts count for at most, in the test space's norm.
        self._weights = np.ones(2) if ratios is None else (1 + 8 * EPS) / ratios[:, 0]

    @property
    def brezzi(self) -> BrezziFloor:
        """The Brezzi floor in the norm X alone, ready or not."""
        return self.current(BrezziFloor(self._in_one_norm, self.blocks))

    @property
    def min_theta(self) -> MinThetaFloor:
        """The min-theta floor in the norm X alone, ready or not."""
        return self.current(MinThetaFloor(self._in_one_norm, self.blocks))

    def all_floors(self) -> list[Floor]:
        floors: list[BlockFloor] = [self.brezzi, self.min_theta]
        if self.blocks.norm_ratios is None:
            return [*floors]
        highest = self.blocks.norm_ratios[:, 1]
        return [TwoNormFloor(self.collection.ledger, floor, highest) for floor in floors]

    def tighten(self, bounds: PointBounds) -> None:
        super().tighten(bounds)
        bounds.reduce_upper(self.witness(bounds.theta))
        if self._has_brezzi:
            bounds.reduce_upper(self._weights.max() ** 0.5 * self.brezzi.both(bounds.theta)[1])

    def prove_cells(self, hulls: Hulls, tol: float) -> CellProof:
        """The extensions in W are chosen at each centre, so the cells must remember the result."""
        space = self.brezzi.space
        upper = space.upper_over(hulls.vertices, hulls.slack, self._weights)
        upper = _lowest(_by_best_vector(self.collection.ledger, hulls), upper)
        lower = np.zeros_like(upper)
        best = self.best()
        winners = best.winners(hulls.centres)
        for position, floor in enumerate(best.floors):
            rows = np.flatnonzero(winners == position)
            if len(rows) and isinstance(floor, BrezziFloor):
                lower[rows], by_arrow = floor.both_over(hulls.vertices[rows], hulls.slack[rows])
                upper[rows] = _lowest(upper[rows], by_arrow)
            elif len(rows):
                lower[rows] = floor.over(hulls.vertices[rows], hulls.slack[rows])
        is_lower = lower.min(axis=1) < hulls.lower.min(axis=1)
        lower[is_lower] = hulls.lower[is_lower]
        work = lower.size * (_WORK_FOR_A_VERTEX + space.width**2 // 16)
        return proof_by_planes(self.collection, hulls, lower, upper, work)

    def field_gains(self, theta: Array, num_fields: int) -> Array | None:
        if len(self.blocks.fields) != num_fields or not self._has_brezzi:
            return None
        gains = self.brezzi.gains(theta)
        if self.blocks.norm_ratios is not None:
            gains = gains * np.sqrt(self.blocks.norm_ratios[:, 1]) * (1 + 8 * EPS)
        groups = self.blocks.fields.astype(int)
        return np.asarray(gains[:, groups[:, None], groups])

    def suits_fields(self, signature: Array) -> bool:
        of_multipliers = signature[self.blocks.fields].sum()
        return bool(abs(of_multipliers - self.blocks.signature[1]) <= 1e-10 * signature.sum())

    def num_eigensolves(self, before: float = np.inf) -> int:
        if before == np.inf:
            return len(self.blocks.order)
        return sum(position < before for position, _ in self.blocks.order)

    @property
    def extent(self) -> int:
        return self.blocks.modes.width

    def prefix(self, count: int, earlier: Collection) -> "SaddlePoint | None":
        blocks = self.blocks.prefix(count)
        if not blocks.order and not blocks.modes.width:
            return None
        return SaddlePoint(earlier, blocks, self._num_parameters)

    def pack(self) -> dict[str, Array]:
        return pack_blocks(self.blocks, self._num_parameters)

    @classmethod
    def unpack(cls, file: Archive, collection: Collection) -> "SaddlePoint | None":
        num_parameters = len(file.array("ranges", "f", None, 2))
        blocks = unpack_blocks(file, collection.ledger, num_parameters)
        if blocks is None:
            return None
        require(collection.method is CERTIFY, "field method")
        return SaddlePoint(collection, blocks, num_parameters)

    @property
    def num_mesh_vectors(self) -> int:
        return self.blocks.modes.width

    def witness(self, theta: Array) -> Array:
        return self.brezzi.space.upper(theta, self._weights)

    def private_ledgers(self) -> list[Ledger]:
        return self.blocks.with_quotients

    @property
    def _has_brezzi(self) -> bool:
        return BrezziFloor.name not in self.collection.struck and self.brezzi.is_ready


def _by_best_vector(ledger: Ledger, hulls: Hulls) -> Array:
    """A convex upper bound on each polytope, by the ledger's best vector at its centre."""
    at_centres = upper_each(hulls.vertices.mean(axis=1), ledger.factors, ledger.noise)
    factors = ledger.factors[at_centres.argmin(axis=1)]
    errors = ((np.linalg.norm(factors, axis=1) + ledger.noise) * hulls.slack).sum(axis=1)
    upper = np.linalg.norm(hulls.vertices @ factors.swapaxes(1, 2), axis=2)
    return np.asarray(upper + errors[:, None] + abs(hulls.vertices) @ ledger.noise)


def _lowest(first: Array, second: Array) -> Array:
    """For each polytope, whichever of two convex bounds is lower on average."""
    return np.where((second.mean(axis=1) < first.mean(axis=1))[:, None], second, first)
