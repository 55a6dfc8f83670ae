"""A growing reduced basis, with the projections of an operator's terms and of some loads."""

import numpy as np

from ...support.arrays import Array, padded
from ...truth.algebra.sparse import SCALAR
from ...truth.operator.operator import Operator
from ...truth.solvers.orthogonal import OrthonormalBasis
from ...truth.workspace import Workspace
from ..estimator.residual_terms import ResidualTerms
from .riesz_basis import RieszBasis
from .sums import agreed_total, euclidean_norms, scaled_near_one

#: A vector that lies this close to the basis, relative to its norm, adds only noise.
_DEPENDENT = 1e-14


class ReducedSpace:
    """An orthonormal basis ξ_1, …, ξ_N, which starts empty. Making and extending it is collective.

    Its small arrays are the same on every rank.

    Args:
        op: The operator, whose terms A_q are projected.
        workspace: The solvers for its norms.
        loads: This rank's free entries of L loads, one a row.
        load_moduli: For each of those entries, the sum of the moduli that were added up in it.
        adjoint: Whether to project the A_qᴴ instead. The basis then lies in the test space.
        field_masks: As for `RieszBasis`, if the residual is to be split by field.

    Attributes:
        riesz_basis: The basis of the residuals.
        galerkin_matrices: `(Q, N, N)`, the products ξ_mᴴ A_q ξ_n.
        galerkin_loads: `(L, N)`, the product of each load with each basis function.
        rounding: The relative error of a solve with a norm, at worst.
    """

    def __init__(
        self,
        op: Operator,
        workspace: Workspace,
        loads: Array,
        load_moduli: Array,
        *,
        adjoint: bool = False,
        field_masks: Array | None = None,
    ) -> None:
        self._op = op
        self.loads = loads
        self.is_adjoint = adjoint
        self.is_split_by_field = field_masks is not None
        self.rounding = float(op.comm.bcast(workspace.rounding))
        if adjoint:
            self._norm = workspace.y
            residual_norm = workspace.x
            residual_norm_size = op.x.size
        else:
            self._norm = workspace.x
            residual_norm = workspace.y
            residual_norm_size = op.y.size
        self._basis = OrthonormalBasis(self._norm)
        self.riesz_basis = RieszBasis(residual_norm, residual_norm_size, field_masks)

        num_terms = len(op.terms)
        summed_sizes = euclidean_norms(op.comm, load_moduli * residual_norm.scales)
        self._riesz_loads, self._load_noise = self.riesz_basis.represent(loads, summed_sizes)
        self._riesz_terms = np.zeros((num_terms, self.riesz_basis.size, 0), SCALAR)
        self._term_noise = np.zeros((num_terms, 0))
        self.galerkin_matrices = np.zeros((num_terms, 0, 0), SCALAR)
        self.galerkin_loads = np.zeros((len(loads), 0), SCALAR)

    @property
    def vectors(self) -> Array:
        """This rank's free entries of the basis, one vector a row."""
        return self._basis.vectors

    @property
    def size(self) -> int:
        """N, the number of basis functions."""
        return self._basis.size

    def extend(self, vector: Array) -> bool:
        """Add a vector to the basis. Returns false if the basis already holds it."""
        old_size = self.size
        vector = self._norm.project(scaled_near_one(self._op.comm, vector))
        self._basis.extend(vector, _DEPENDENT)
        if self.size == old_size:
            return False
        newest = self.vectors[-1]
        forward = np.array([term @ newest for term in self._op.terms])
        backward = np.array([term.adjoint(newest) for term in self._op.terms])
        images = backward if self.is_adjoint else forward
        adjoint_images = forward if self.is_adjoint else backward
        self._extend_galerkin(images, adjoint_images)
        self._extend_residual(images)
        return True

    def residual_terms(self) -> ResidualTerms:
        """The affine terms of the residual, for the basis as it is now. Not collective."""
        loads = padded(self._riesz_loads, (len(self.loads), self.riesz_basis.size))
        return ResidualTerms(self._riesz_terms, loads, self._term_noise, self._load_noise)

    def _extend_galerkin(self, images: Array, adjoint_images: Array) -> None:
        """Add the newest vector's row and column, from its images under each A_q and A_qᴴ."""
        comm = self._op.comm
        vectors = self.vectors
        matrices = padded(self.galerkin_matrices, (len(images), self.size, self.size))
        matrices[:, :, -1] = agreed_total(comm, images.conj() @ vectors.T).conj()
        matrices[:, -1, :] = agreed_total(comm, adjoint_images.conj() @ vectors.T)
        self.galerkin_matrices = matrices
        loads = agreed_total(comm, self.loads @ vectors[-1].conj())
        self.galerkin_loads = np.column_stack([self.galerkin_loads, loads])

    def _extend_residual(self, images: Array) -> None:
        """Add the Riesz representatives of the newest vector's images."""
        length = euclidean_norms(self._op.comm, self.vectors[-1] / self._norm.scales)
        coefficients, noise = self.riesz_basis.represent(images, self._op.term_sizes * length)
        self._riesz_terms = padded(self._riesz_terms, (*coefficients.shape, self.size))
        self._riesz_terms[..., -1] = coefficients
        self._term_noise = np.column_stack([self._term_noise, noise])
