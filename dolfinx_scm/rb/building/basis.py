"""A growing reduced basis on the full-size problem, for A or for its adjoint."""

import numpy as np

from ...support.arrays import EPS, Array, padded
from ...truth.algebra.sparse import SCALAR, total
from ...truth.operator.operator import Operator
from ...truth.solvers.orthogonal import OrthonormalBasis
from ...truth.workspace import Workspace
from ..reduced import Reduced

#: A vector that lies this close to the basis, relative to its norm, adds only noise.
_DEPENDENT = 1e-14
#: The error of a row of a sparse product or solve, relative to the sum of its terms' moduli.
_ROUNDING = 2 * EPS


class Basis:
    """Making and extending it is collective.

    Args:
        op: The operator.
        workspace: Its solvers.
        loads: Their own free entries, one a row.
        moduli: For each of those entries, the sum of the moduli that were added up in it.
        projection: One of `PROJECTIONS`.
        adjoint: Whether the problem is that of Aᴴ, whose solutions are in the test space.
    """

    def __init__(
        self,
        op: Operator,
        workspace: Workspace,
        loads: Array,
        moduli: Array,
        projection: str,
        adjoint: bool = False,
    ) -> None:
        self._op, self._workspace, self._loads, self._adjoint = op, workspace, loads, adjoint
        self._projection, self._own, self._other = projection, workspace.x, workspace.y
        self._gram_size = (op.x if adjoint else op.y).size
        if adjoint:
            self._own, self._other = self._other, self._own
        self._basis, self._riesz = OrthonormalBasis(self._own), OrthonormalBasis(self._other)
        self._riesz_loads = [
            self._represent(load, self._length(sums * self._other.scales))
            for load, sums in zip(loads, moduli, strict=True)
        ]
        self._riesz_terms: list[tuple[Array, float]] = []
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
        moduli = self._op.term_sizes * self._length(vectors[-1] / self._own.scales)
        for matrix, term, sums in zip(self._matrices, self._op.terms, moduli, strict=True):
            image, back = term @ vectors[-1], term.adjoint(vectors[-1])
            if self._adjoint:
                image, back = back, image
            matrix[:, -1] = self._total(vectors @ image.conj()).conj()
            matrix[-1, :] = self._total(vectors @ back.conj())
            self._riesz_terms.append(self._represent(image, sums))
        return True

    def reduced(self) -> Reduced:
        """The small arrays, the same on every rank, with no outputs and no Dirichlet values."""
        (size, _), rank = self.vectors.shape, self._riesz.size
        shape = size, len(self._matrices)
        terms = stacked([row for row, _ in self._riesz_terms], rank).reshape(*shape, rank)
        reduced = Reduced(
            matrices=self._matrices,
            loads=self._total(self._loads.conj() @ self.vectors.T).conj(),
            riesz_terms=np.ascontiguousarray(terms.transpose(1, 2, 0)),
            riesz_loads=stacked([row for row, _ in self._riesz_loads], rank),
            outputs=np.zeros((0, size)),
            riesz_outputs=np.zeros((0, 0)),
            lifting=np.zeros((0, size)),
            term_noise=np.reshape([noise for _, noise in self._riesz_terms], shape).T.copy(),
            load_noise=np.array([noise for _, noise in self._riesz_loads]),
            output_noise=np.zeros((0, size)),
            rounding=float(self._workspace.rounding),
            projection=self._projection,
        )
        return self._op.comm.bcast(reduced)

    def pairing(self, vectors: Array) -> Array:
        """The products of other vectors with the basis of this one's residuals."""
        return self._op.comm.bcast(
            self._total((self._other @ vectors).conj() @ self._riesz.vectors.T)
        )

    def _represent(self, load: Array, moduli: float) -> tuple[Array, float]:
        """The coefficients of a load's Riesz representative, and how far they can be off.

        Rounding is sized by the `moduli` of what was added up, which do not cancel as the load may.
        All lengths are at the scale that gives the norm a unit diagonal. On a regular mesh the
        rows round alike, so the error is taken to lie along the norm's weakest direction.
        """
        norm, solver = self._other, self._other.solver
        representative = solver.solve(load)
        coefficients = self._riesz.extend(norm.project(representative))
        solved = self._gram_size * self._length(representative / norm.scales)
        error = _ROUNDING * (moduli + solved) + solver.excess * solved
        error += solver.rtol * float(np.linalg.norm(coefficients))
        return coefficients, error * norm.condition**0.5

    def _length(self, local: Array) -> float:
        return float(np.sqrt(total(self._op.comm, np.vdot(local, local).real)))

    def _total(self, local: Array) -> Array:
        return total(self._op.comm, local)


def stacked(rows: list[Array], width: int) -> Array:
    """Rows of several lengths, padded with zeros."""
    return np.array([padded(row, (width,)) for row in rows], SCALAR).reshape(len(rows), width)
