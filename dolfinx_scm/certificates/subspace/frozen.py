"""The subspace bound on a whole cell (docs/mathematics.md).

Ψ, Y and a vector w are frozen at the centre, and ΨᴴAᴴAΨ gives way to its tangent. S is then
concave in θ and s² together, while ‖Aw‖² is convex. So if S ⪰ 0 for s = (1 − tol)‖Aw‖ at each
vertex of a polytope, then β ≥ (1 − tol)‖Aw‖ within it.
"""

import numpy as np

from ...support.arrays import Array, chunks
from ...support.rounding import ROUNDING_SHARE_OF_TOLERANCE
from ..hulls import Hulls
from ..ledger import Ledger
from .defect import defect, least_eigenvalue, trial
from .subspace import Subspace

#: With β below this share of the floor, squared matrices lose too many digits.
_NEAR_RESONANCE = 0.02


def prove_on_hulls(
    subspace: Subspace, ledger: Ledger, hulls: Hulls, floors: Array, tol: float
) -> tuple[Array, Array]:
    """Which cells meet `tol`, and for the others how much each axis is to blame.

    Args:
        subspace: The operator on W.
        ledger: Says which θ the coordinates stand for.
        hulls: The cells.
        floors: `(n,)`, a floor away from V on each cell.
        tol: The relative gap between the bounds that a cell must meet.
    """
    passed = np.zeros(len(floors), bool)
    blame = np.zeros(hulls.slopes.shape[:2])
    usable = np.flatnonzero(floors > 0)
    for part in chunks(len(usable), hulls.vertices.shape[1] * subspace.width**2, 2**16):
        rows = usable[part]
        points = ledger.coefficients(hulls.vertices[rows])
        errors = subspace.allowance(points).max(axis=1)
        errors += 2 * hulls.slack[rows] @ subspace.norms[ledger.terms]
        centres = ledger.coefficients(hulls.centres[rows])
        frozen = _FrozenAtCentres(subspace, centres, floors[rows] - errors, errors, tol)
        passed[rows] = (frozen.margins(points) >= 0).all(axis=1) & frozen.is_resolved
        if hulls.needed.any():
            passed[rows] &= frozen.least(points) >= hulls.needed[rows]
        if not passed[rows].all() and len(hulls.axes):
            slopes = hulls.slopes[rows]
            steps = ledger.coefficients(np.concatenate([slopes, -slopes], axis=1))
            blame[rows] = frozen.losses(steps).reshape(len(rows), 2, -1).max(axis=1)
    return passed, blame


class _FrozenAtCentres:
    """Ψ, Y and the vector w, as they are chosen at the centres of n cells.

    Args:
        subspace: The operator on W.
        centre: `(n, Q)`, the θ of each centre.
        floor: `(n,)`, a floor away from V on each cell.
        errors: `(n,)`, how far A can be from an operator for which the small arrays are exact.
        tol: The relative gap between the bounds that a cell must meet.

    Attributes:
        is_resolved: Flags for the cells that have a floor, and whose rounding is small beside β.
    """

    def __init__(
        self, subspace: Subspace, centre: Array, floor: Array, errors: Array, tol: float
    ) -> None:
        self._subspace = subspace
        self._centre = centre
        self._errors = errors
        self._tol = tol
        self._floor = np.maximum(floor, np.finfo(float).tiny ** 0.25)
        gram = subspace.gram(centre)
        squares, vectors = np.linalg.eigh(gram)
        self._vector = vectors[:, :, 0]
        ritz = np.sqrt(abs(squares[:, 0]))
        is_rounding_small = subspace.allowance(centre) <= ROUNDING_SHARE_OF_TOLERANCE * tol * ritz
        self.is_resolved = (floor > 0) & is_rounding_small
        psi = trial(gram, subspace.depth, (1 - tol) * np.minimum(ritz, self._floor), modal=True)
        self._squared = bool((ritz > _NEAR_RESONANCE * floor).all())
        self._psi = psi[:, None]
        self._y = (subspace.project(centre, squared=True).galerkin @ psi)[:, None]

    def margins(self, points: Array) -> Array:
        """The least eigenvalue of S at `(n, v, Q)` vertices."""
        subspace = self._subspace
        floor = self._floor[:, None]
        errors = self._errors[:, None]
        needed = (1 - self._tol) * (subspace.image_norms(points, self._vector) + errors) + errors
        most = needed.max(axis=1, keepdims=True)
        fits = most < floor * (1 - 1e-6)
        needed = np.where(fits, needed, 0.0)
        most = np.where(fits, most, 0.0)
        at = subspace.project(points, self._squared)
        matrices = defect(at, self._psi, self._y, needed**2, most, floor)[0]
        matrices -= subspace.change(points - self._centre[:, None], self._psi)
        return np.where(fits, least_eigenvalue(matrices, graded=True), -np.inf)

    def least(self, points: Array) -> Array:
        """A number below β on each polytope that passes.

        ‖Aw‖ is convex, so at the centre it is below its mean at a point and at its mirror image.
        """
        centre = self._centre[:, None]
        norms = self._subspace.image_norms(np.hstack([centre, 2 * centre - points]), self._vector)
        return np.asarray((1 - self._tol) * (2 * norms[:, 0] - norms[:, 1:].max(axis=1)))

    def losses(self, steps: Array) -> Array:
        """How far S falls at these `(n, v, Q)` steps from the centre; zero if that is unknown."""
        zero_and_steps = np.concatenate([0 * steps[:, :1], steps], axis=1)
        margins = self.margins(self._centre[:, None] + zero_and_steps)
        is_finite = np.isfinite(margins).all(axis=1, keepdims=True)
        margins = np.where(is_finite, margins, 0.0)
        return np.maximum(margins[:, :1] - margins[:, 1:], 0.0)
