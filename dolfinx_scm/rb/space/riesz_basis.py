"""An orthonormal basis for the Riesz representatives of loads, with a proof of their accuracy."""

from copy import copy

import numpy as np

from ...support.arrays import Array
from ...support.rounding import SPARSE_ROW_ROUNDING
from ...truth.algebra.sparse import SCALAR
from ...truth.solvers.inner_product import InnerProduct
from ...truth.solvers.orthogonal import OrthonormalBasis
from .sums import agreed_total, euclidean_norms


class RieszBasis:
    """The *Riesz vectors*: they span the representative Y⁻¹f of each load f that has been seen.

    The dual norm of a combination of those loads is the length of its vector of coefficients. All
    methods are collective.

    Args:
        norm: The inner product Y of the space on which the loads act.
        norm_size: A bound on the norm of Y, at the scale that gives it a unit diagonal.
        field_masks: For each field, flags for this rank's unknowns in it. If they are given, each
            Riesz vector lies in one field. Y must then not couple the fields.

    Attributes:
        fields: The field of each Riesz vector, which is 0 for all if there are no `field_masks`.
    """

    def __init__(self, norm: InnerProduct, norm_size: float, field_masks: Array | None) -> None:
        self._norm = norm
        self._norm_size = norm_size
        self._comm = norm.comm
        if field_masks is None:
            self._masks = [np.ones(1)]
            product = norm
        else:
            self._masks = list(field_masks)
            # A field's part of a vector need not be orthogonal to a null vector that spans several.
            product = copy(norm)
            product.leave_out(norm.kernel[:0])
        self._bases = [OrthonormalBasis(product) for _ in self._masks]
        self.fields: Array = np.zeros(0, int)

    @property
    def size(self) -> int:
        """M, the number of Riesz vectors."""
        return len(self.fields)

    def represent(self, loads: Array, summed_sizes: Array) -> tuple[Array, Array]:
        """Take in some loads, one a row.

        All Euclidean lengths are taken at the scale that gives Y a unit diagonal. On a regular mesh
        the rows round alike, so their error is taken to lie along the weakest direction of Y.

        Args:
            loads: This rank's entries of the loads.
            summed_sizes: For each load, the length of the vector of the moduli that were added up
                in it. Rounding follows that size, since moduli do not cancel as a load may.

        Returns:
            The coefficients of each load's representative, and how far each row can be off.
        """
        norm = self._norm
        solver = norm.solver
        representatives = solver.solve_all(loads)
        coefficients, left_over = self._expand(norm.project(representatives))
        left_over = norm.project(left_over)

        solved_sizes = self._norm_size * euclidean_norms(self._comm, representatives / norm.scales)
        errors = SPARSE_ROW_ROUNDING * (summed_sizes + solved_sizes) + solver.excess * solved_sizes
        errors += solver.rtol * np.linalg.norm(coefficients, axis=1)
        squares = agreed_total(self._comm, (left_over.conj() * (norm @ left_over)).sum(axis=1))
        noise = errors * norm.condition**0.5 + np.sqrt(abs(squares))
        coefficients, noise = self._comm.bcast((coefficients, noise))
        return coefficients, noise

    def products(self, vectors: Array) -> Array:
        """The Y-product of each of some vectors with each Riesz vector."""
        duals = (self._norm @ vectors).conj()
        by_field = [duals @ basis.vectors.T for basis in self._bases]
        return agreed_total(self._comm, self._merged(by_field))

    def _expand(self, vectors: Array) -> tuple[Array, Array]:
        """Grow to hold some vectors. Returns their coefficients, and what those leave over."""
        left_over = vectors.copy()
        by_field = []
        for field, (basis, mask) in enumerate(zip(self._bases, self._masks, strict=True)):
            old_size = basis.size
            # Many terms have no rows in some field.
            is_present = agreed_total(self._comm, np.count_nonzero(left_over * mask, axis=1)) > 0
            present = basis.extend_all(left_over[is_present] * mask)
            left_over[is_present] -= present @ basis.vectors
            coefficients = np.zeros((len(vectors), basis.size), SCALAR)
            coefficients[is_present] = present
            by_field.append(coefficients)
            self.fields = np.append(self.fields, np.full(basis.size - old_size, field))
        return self._merged(by_field), left_over

    def _merged(self, by_field: list[Array]) -> Array:
        """The columns of each field's Riesz vectors, in the order in which those were made."""
        merged = np.empty((len(by_field[0]), self.size), SCALAR)
        for field, columns in enumerate(by_field):
            merged[:, self.fields == field] = columns
        return merged
