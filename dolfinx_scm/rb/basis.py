"""A reduced basis on the full-size problem, with everything that a model needs of it."""

import numpy as np

from ..online.result import Result
from ..support.arrays import EPS, Array
from ..truth.inner_product import InnerProduct
from ..truth.operator import Operator
from ..truth.orthogonal import OrthonormalBasis
from ..truth.space import Lifting
from ..truth.sparse import IS_COMPLEX, SCALAR, total
from .functional import Functional
from .model import ReducedModel, Training
from .reduced import Reduced

#: A vector that lies this close to the basis, relative to its norm, adds only noise.
_DEPENDENT = 1e-14


class Basis:
    """A growing basis. Making and extending it is collective."""

    def __init__(
        self,
        op: Operator,
        x: InnerProduct,
        rhs: Functional,
        output: Functional | None,
        projection: str,
    ) -> None:
        self._op, self._x, self._projection = op, x, projection
        self._thetas = rhs.theta, output.theta if output else None
        zero = np.zeros(x.matrix.local_size, SCALAR)
        self._lifting = op.space.lifting or Lifting([zero] * len(op.terms), zero, 0.0)
        self.loads = np.vstack([rhs.vectors, *(-image for image in self._lifting.terms)])
        self._outputs = output.vectors if output else np.empty((0, len(zero)))
        offsets = output.offsets if output else np.empty(0)
        self._offsets = offsets if IS_COMPLEX else offsets.real

        self._basis, self._riesz = OrthonormalBasis(x), OrthonormalBasis(x)
        self._riesz_loads = [self._riesz.extend(x.solve(load)) for load in self.loads]
        self._riesz_terms: list[Array] = []
        self._matrices = np.zeros((len(op.terms), 0, 0), SCALAR)
        own = OrthonormalBasis(x)
        # An output is ℓᵀu, so its norm is that of the load conj(ℓ).
        self._riesz_outputs = [own.extend(x.solve(term.conj())).conj() for term in self._outputs]

    def extend(self, vector: Array) -> bool:
        """Add a vector, unless the basis already holds it."""
        size = self._basis.size
        self._basis.extend(vector, _DEPENDENT)
        if self._basis.size == size:
            return False
        vectors = self._basis.vectors
        self._matrices = np.pad(self._matrices, ((0, 0), (0, 1), (0, 1)))
        for matrix, term in zip(self._matrices, self._op.terms, strict=True):
            image = term @ vectors[-1]
            matrix[:, -1] = self._total(vectors.conj() @ image)
            matrix[-1, :] = self._total(vectors @ term.adjoint(vectors[-1]).conj())
            self._riesz_terms.append(self._riesz.extend(self._x.solve(image)))
        return True

    def reduced(self) -> Reduced:
        """The small arrays, the same on every rank."""
        vectors, rank, x = self._basis.vectors, self._riesz.size, self._x
        terms = _stacked(self._riesz_terms, rank).reshape(len(vectors), len(self._matrices), rank)
        reduced = Reduced(
            matrices=self._matrices,
            loads=self._total(self.loads @ vectors.conj().T),
            riesz_terms=np.ascontiguousarray(terms.transpose(1, 2, 0)),
            riesz_loads=_stacked(self._riesz_loads, rank),
            outputs=np.column_stack([self._offsets, self._total(self._outputs @ vectors.T)]),
            riesz_outputs=_stacked(self._riesz_outputs, len(self._outputs)),
            lifting=np.append(
                self._lifting.square, self._total(vectors.conj() @ self._lifting.gram)
            ),
            rounding=float((4 * EPS + x.solver.rtol) * x.condition**0.5),
            projection=self._projection,
        )
        return self._op.comm.bcast(reduced)

    def model(self, reduced: Reduced, bounds: Result, training: Training) -> ReducedModel:
        """The finished model. Of the full-size vectors it keeps only the basis alive."""
        space, vectors = self._op.space, self._basis.vectors.copy()
        return ReducedModel(
            reduced, bounds, *self._thetas, training, lambda u: space.expand(u @ vectors)
        )

    def _total(self, local: Array) -> Array:
        return total(self._op.comm, np.ascontiguousarray(local))


def _stacked(rows: list[Array], width: int) -> Array:
    """Rows of several lengths, padded with zeros."""
    result = np.zeros((len(rows), width), SCALAR)
    for target, row in zip(result, rows, strict=True):
        target[: len(row)] = row
    return result
