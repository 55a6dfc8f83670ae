"""The matrix of an inner product, with its factorisation kept from call to call."""

from typing import NamedTuple

from mpi4py import MPI

import numpy as np

from ...support.arrays import EPS, Array
from ...support.errors import InputError
from ..algebra.sparse import Matrix, Rows, adjoint_rows, identity_rows, scaled_norm
from ..algebra.split import Split
from ..solvers.inner_product import NOT_DEFINITE, InnerProduct
from ..solvers.options import Options
from ..solvers.orthogonal import OrthonormalBasis

#: An asymmetry up to this is rounding, as of single precision. The Hermitian part is then taken.
_ASYMMETRY = 1e-5


class _Factorised(NamedTuple):
    """An inner product, with the options that its solver was made with."""

    options: dict[str, str | None]
    product: InnerProduct


class Norm:
    """The matrix X or Y of a norm, checked. Making and using it is collective.

    Attributes:
        kernel: Null vectors of the operator on this side, to be projected out.
        dummies: The places of this rank's unknowns that only pad the space, to be held at zero.
        definite_by: The checks that have shown the matrix to be definite.
    """

    def __init__(self, comm: MPI.Intracomm, rows: Rows) -> None:
        count = rows.shape[0]
        identity = identity_rows(comm, count)
        self.diagonal: Array = np.asarray(rows.multiply(identity).sum(axis=1)).ravel().real
        if comm.allreduce(bool((self.diagonal <= 0).any()), MPI.LOR):
            raise InputError(NOT_DEFINITE)
        self.rows = rows
        self.matrix = Matrix(comm, rows)
        adjoint = adjoint_rows(self.matrix)
        self.size = scaled_norm(comm, rows, self.diagonal)
        asymmetry = scaled_norm(comm, rows - adjoint, self.diagonal) / self.size
        if asymmetry > _ASYMMETRY:
            raise InputError("the inner product is not symmetric (Hermitian), so it is no norm")
        if asymmetry > 1e4 * EPS:
            self.matrix.destroy()
            self.rows = adjoint = (rows + adjoint) / 2
            self.matrix = Matrix(comm, self.rows)
        #: Patterns that the operator's must hold.
        self.patterns = [self.rows, adjoint]
        self.kernel: Array = np.empty((0, count))
        self.dummies: Array = np.empty(0, int)
        self.definite_by: set[str] = set()
        self._product: _Factorised | None = None

    def factorised(self, options: Options) -> InnerProduct:
        """The inner product with its solver, which is made anew only if the options differ."""
        snapshot = options.snapshot()
        if self._product is not None and self._product.options == snapshot:
            options.unused.clear()
            return self.product
        self._drop_product()
        product = InnerProduct(self.matrix.comm, self.rows, self.diagonal, options)
        self._product = _Factorised(snapshot, product)
        basis = OrthonormalBasis(product)
        for vector in self.kernel:
            basis.extend(vector, 1e-8)
        product.leave_out(basis.vectors)
        product.hold_at_zero(self.dummies)
        return product

    def copied(self, split: Split) -> "Norm":
        """The same norm on this rank's group, not yet factorised."""
        other = Norm(split.group, split.matrix(self.rows))
        is_dummy = np.isin(np.arange(len(self.diagonal)), self.dummies)
        other.kernel = split.vectors(self.kernel)
        other.definite_by = set(self.definite_by)
        other.dummies = np.flatnonzero(split.vectors(is_dummy))
        return other

    @property
    def product(self) -> InnerProduct:
        """The inner product, as `factorised` last returned it."""
        assert self._product is not None
        return self._product.product

    def destroy(self) -> None:
        """Free the matrix and its factorisation."""
        self._drop_product()
        self.matrix.destroy()

    def _drop_product(self) -> None:
        if self._product is not None:
            self.product.solver.destroy()
            self._product = None
