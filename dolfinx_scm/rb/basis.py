"""A growing reduced basis on the full-size problem, for A or for its adjoint."""

import numpy as np

from ..support.arrays import EPS, Array, padded
from ..truth.operator import Operator
from ..truth.orthogonal import OrthonormalBasis
from ..truth.sparse import SCALAR, total
from ..truth.workspace import Workspace
from .reduced import Reduced

#: A vector that lies this close to the basis, relative to its norm, adds only noise.
_DEPENDENT = 1e-14


class Basis:
    """Making and extending it is collective.

    Args:
        op: The operator.
        workspace: Its solvers.
        loads: Their own free entries, one a row.
        projection: One of `PROJECTIONS`.
        adjoint: Whether the problem is that of Aᴴ, whose solutions are in the test space.
    """

    def __init__(
        self,
        op: Operator,
        workspace: Workspace,
        loads: Array,
        projection: str,
        adjoint: bool = False,
    ) -> None:
        self._op, self._workspace, self._loads, self._adjoint = op, workspace, loads, adjoint
        self._projection, self._own, self._other = projection, workspace.x, workspace.y
        if adjoint:
            self._own, self._other = self._other, self._own
        self._basis, self._riesz = OrthonormalBasis(self._own), OrthonormalBasis(self._other)
        self._riesz_loads = [self._riesz.extend(self._other.solve(load)) for load in loads]
        self._riesz_terms: list[Array] = []
        self._matrices = np.zeros((len(op.terms), 0, 0), SCALAR)

    @property
    def vectors(self) -> Array:
        """This rank's part of the basis, one vector a row."""
        return self._basis.vectors

    def add_snapshot(self, theta: Array, weights: Array) -> bool:
        """Add the truth solution. For the adjoint problem, θ is the conjugate of A's."""
        theta = theta.conj() if self._adjoint else theta
        return self.extend(self._workspace.solve(theta, weights @ self._loads, self._adjoint))

    def extend(self, vector: Array) -> bool:
        """Add a vector, unless the basis already holds it."""
        size = self._basis.size
        self._basis.extend(self._own.project(vector), _DEPENDENT)
        if self._basis.size == size:
            return False
        vectors = self.vectors
        self._matrices = np.pad(self._matrices, ((0, 0), (0, 1), (0, 1)))
        for matrix, term in zip(self._matrices, self._op.terms, strict=True):
            image, back = term @ vectors[-1], term.adjoint(vectors[-1])
            if self._adjoint:
                image, back = back, image
            matrix[:, -1] = self._total(vectors @ image.conj()).conj()
            matrix[-1, :] = self._total(vectors @ back.conj())
            self._riesz_terms.append(self._riesz.extend(self._other.solve(image)))
        return True

    def reduced(self) -> Reduced:
        """The small arrays, the same on every rank, with no outputs and no Dirichlet values."""
        (size, _), rank = self.vectors.shape, self._riesz.size
        terms = stacked(self._riesz_terms, rank).reshape(size, len(self._matrices), rank)
        reduced = Reduced(
            matrices=self._matrices,
            loads=self._total(self._loads.conj() @ self.vectors.T).conj(),
            riesz_terms=np.ascontiguousarray(terms.transpose(1, 2, 0)),
            riesz_loads=stacked(self._riesz_loads, rank),
            outputs=np.zeros((0, size)),
            riesz_outputs=np.zeros((0, 0)),
            lifting=np.zeros((0, size)),
            rounding=max(
                float((4 * EPS + x.solver.rtol + x.solver.excess) * x.condition**0.5)
                for x in (self._own, self._other)
            ),
            projection=self._projection,
        )
        return self._op.comm.bcast(reduced)

    def pairing(self, vectors: Array) -> Array:
        """The products of other vectors with the basis of this one's residuals."""
        return self._op.comm.bcast(
            self._total((self._other @ vectors).conj() @ self._riesz.vectors.T)
        )

    def _total(self, local: Array) -> Array:
        return total(self._op.comm, local)


def stacked(rows: list[Array], width: int) -> Array:
    """Rows of several lengths, padded with zeros."""
    return np.array([padded(row, (width,)) for row in rows], SCALAR).reshape(len(rows), width)
