"""A growing reduced basis on the full-size problem, for A or for its adjoint."""

from copy import copy

import numpy as np

from ...support.arrays import EPS, Array, padded, row_scales
from ...truth.algebra.sparse import SCALAR, total
from ...truth.operator.operator import Operator
from ...truth.solvers.orthogonal import OrthonormalBasis
from ...truth.workspace import Workspace
from ..reduced_system import Reduced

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
        by_field: Whether each Riesz vector is to lie in one field. X must not couple the fields.

    Attributes:
        riesz_fields: The field of each Riesz vector; 0 for all unless `by_field`.
    """

    def __init__(
        self,
        op: Operator,
        workspace: Workspace,
        loads: Array,
        moduli: Array,
        projection: str,
        *,
        adjoint: bool = False,
        by_field: bool = False,
    ) -> None:
        self._op = op
        self._workspace = workspace
        self._loads = loads
        self.is_adjoint = adjoint
        self.projection = projection
        self._own = workspace.x
        self._other = workspace.y
        self._rounding = float(op.comm.bcast(workspace.rounding))
        self._gram_size = (op.x if adjoint else op.y).size
        if adjoint:
            self._own, self._other = self._other, self._own
        self._basis = OrthonormalBasis(self._own)
        product = self._other
        self._masks = [np.ones(1)]
        self.by_field = by_field
        if by_field:
            # A field's part of a vector need not be orthogonal to a null vector that spans several.
            product = copy(product)
            product.leave_out(product.kernel[:0])
            self._masks = [op.fields == field for field in range(op.num_fields)]
        self._riesz = [OrthonormalBasis(product) for _ in self._masks]
        self.riesz_fields: Array = np.zeros(0, int)
        self._riesz_loads, self._load_noise = self._represent(
            loads, self._lengths(moduli * self._other.scales)
        )
        self._riesz_terms = np.zeros((len(op.terms), len(self.riesz_fields), 0), SCALAR)
        self._term_noise = np.zeros((len(op.terms), 0))
        self._reduced_loads = np.zeros((len(loads), 0), SCALAR)
        self._matrices = np.zeros((len(op.terms), 0, 0), SCALAR)

    @property
    def vectors(self) -> Array:
        """This rank's part of the basis, one vector a row."""
        return self._basis.vectors

    def add_snapshot(self, theta: Array, weights: Array) -> bool:
        """Add the truth solution. For the adjoint problem, θ is the conjugate of A's."""
        theta = theta.conj() if self.is_adjoint else theta
        # Only its direction matters, and the squares of a tiny or huge one would not fit a float.
        load = self._near_one(weights @ self._loads)
        return self.extend(self._workspace.solve(theta, load, self.is_adjoint))

    def extend(self, vector: Array) -> bool:
        """Add a vector, unless the basis already holds it."""
        size = self._basis.size
        self._basis.extend(self._own.project(self._near_one(vector)), _DEPENDENT)
        if self._basis.size == size:
            return False
        vectors = self.vectors
        terms = self._op.terms
        images = np.array([term @ vectors[-1] for term in terms])
        backs = np.array([term.adjoint(vectors[-1]) for term in terms])
        if self.is_adjoint:
            images, backs = backs, images
        self._matrices = padded(self._matrices, (len(terms), size + 1, size + 1))
        self._matrices[:, :, -1] = self._total(images.conj() @ vectors.T).conj()
        self._matrices[:, -1, :] = self._total(backs.conj() @ vectors.T)
        loads = self._total(self._loads @ vectors[-1].conj())
        self._reduced_loads = np.column_stack([self._reduced_loads, loads])

        moduli = self._op.term_sizes * self._lengths(vectors[-1] / self._own.scales)
        coefficients, noise = self._represent(images, moduli)
        self._riesz_terms = padded(self._riesz_terms, (*coefficients.shape, size + 1))
        self._riesz_terms[..., -1] = coefficients
        self._term_noise = np.column_stack([self._term_noise, noise])
        return True

    def reduced(self) -> Reduced:
        """The small arrays, the same on every rank, with no outputs and no Dirichlet values."""
        size = self._basis.size
        return Reduced(
            matrices=self._matrices,
            loads=self._reduced_loads,
            riesz_terms=self._riesz_terms,
            riesz_loads=padded(self._riesz_loads, (len(self._loads), len(self.riesz_fields))),
            outputs=np.zeros((0, size)),
            riesz_outputs=np.zeros((0, 0)),
            lifting=np.zeros((0, size)),
            term_noise=self._term_noise,
            load_noise=self._load_noise,
            output_noise=np.zeros((0, size)),
            rounding=self._rounding,
            projection=self.projection,
        )

    def pairing(self, vectors: Array) -> Array:
        """The products of other vectors with the basis of this one's residuals."""
        duals = (self._other @ vectors).conj()
        return self._total(self._merged([duals @ own.vectors.T for own in self._riesz]))

    def _represent(self, loads: Array, moduli: Array) -> tuple[Array, Array]:
        """The coefficients of each load's Riesz representative, and how far they can be off.

        Rounding is sized by the `moduli` of what was added up, which do not cancel as a load may.
        All lengths are at the scale that gives the norm a unit diagonal. On a regular mesh the
        rows round alike, so the error is taken to lie along the norm's weakest direction.
        """
        norm = self._other
        solver = self._other.solver
        representatives = solver.solve_all(loads)
        rest = norm.project(representatives).copy()
        parts = []
        for field, (own, mask) in enumerate(zip(self._riesz, self._masks, strict=True)):
            # Many terms have no rows in some field.
            before = own.size
            rows = self._total(np.count_nonzero(rest * mask, axis=1)) > 0
            found = own.extend_all(rest[rows] * mask)
            rest[rows] -= found @ own.vectors
            parts.append(np.zeros((len(rest), own.size), SCALAR))
            parts[-1][rows] = found
            self.riesz_fields = np.append(self.riesz_fields, np.full(own.size - before, field))
        coefficients = self._merged(parts)
        rest = norm.project(rest)
        solved = self._gram_size * self._lengths(representatives / norm.scales)
        errors = _ROUNDING * (moduli + solved) + solver.excess * solved
        errors += solver.rtol * np.linalg.norm(coefficients, axis=1)
        missed = np.sqrt(abs(self._total((rest.conj() * (norm @ rest)).sum(axis=1))))
        return self._op.comm.bcast((coefficients, errors * norm.condition**0.5 + missed))

    def _near_one(self, vector: Array) -> Array:
        """The vector times a power of two that brings its largest entry near one."""
        peaks = self._op.comm.allgather(abs(vector).max(initial=0.0))
        return np.asarray(vector / row_scales(np.array([peaks]))[0])

    def _merged(self, parts: list[Array]) -> Array:
        """Columns for each field's Riesz vectors, in the order in which those were made."""
        merged = np.empty((len(parts[0]), len(self.riesz_fields)), SCALAR)
        for field, part in enumerate(parts):
            merged[:, self.riesz_fields == field] = part
        return merged

    def _lengths(self, local: Array) -> Array:
        return np.sqrt(self._total((abs(local) ** 2).sum(axis=-1)))

    def _total(self, local: Array) -> Array:
        return self._op.comm.bcast(total(self._op.comm, local))


def stacked(rows: list[Array], width: int) -> Array:
    """Rows of several lengths, padded with zeros."""
    return np.array([padded(row, (width,)) for row in rows], SCALAR).reshape(len(rows), width)
