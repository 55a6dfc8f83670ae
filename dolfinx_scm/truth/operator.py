"""The affine operator A(μ) = Σ θ_q(μ) A_q, with its inner product."""

from collections.abc import Iterable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..online.arrays import EPS, Array
from ..online.errors import InputError
from ..online.theta import Theta, ThetaLike
from .collective import require_same, together
from .fingerprint import fingerprint
from .inner_product import NOT_DEFINITE, InnerProduct
from .intake import distribute
from .options import Options
from .space import Space
from .sparse import COMPLEX_ADVICE, IS_COMPLEX, Matrix, Pattern, adjoint_rows, diagonal_rows


class AffineOperator:
    """A(μ) = Σ θ_q(μ) A_q on a space with the inner product X. Creating one is collective.

    The matrices are copied, so the caller's stay as they are.

    Args:
        matrices: The square A_q: PETSc matrices, or SciPy sparse or NumPy matrices that every
            rank holds whole. Constrained unknowns must already be removed.
        theta: Expression strings in `mu[i]`, or a callable from one point to Q numbers.
        inner_product: The Hermitian positive definite X. `None` is the Euclidean product.
        comm: The ranks to work on: by default those of the PETSc matrices, or else all.
    """

    def __init__(
        self,
        matrices: Iterable[Any],
        theta: ThetaLike,
        *,
        inner_product: Any = None,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        if not isinstance(matrices, Iterable) or not (matrices := list(matrices)):
            raise InputError("matrices must be a list of at least one matrix")
        named = {f"matrices[{q}]": matrix for q, matrix in enumerate(matrices)}
        if inner_product is not None:
            named["inner_product"] = inner_product
        petsc = [m.getComm().tompi4py() for m in named.values() if isinstance(m, PETSc.Mat)]
        comm = comm or (petsc[0] if petsc else MPI.COMM_WORLD)
        with together(comm):
            self._theta = checked_theta(theta, len(matrices))
        require_same(comm, theta=self._theta.expressions)

        rows = distribute(comm, named)
        self._terms = [Matrix(comm, own) for own in rows[: len(matrices)]]
        self._comm = comm = self._terms[0].comm
        first, end = self._terms[0].mat.getOwnershipRange()
        identity = diagonal_rows(np.ones(end - first), first, self._terms[0].size)
        self._gram_rows = identity if inner_product is None else rows.pop()
        self._gram = Matrix(comm, self._gram_rows)

        adjoints = [adjoint_rows(matrix) for matrix in (*self._terms, self._gram)]
        self._pattern = Pattern(comm, [*rows, *adjoints, self._gram_rows, identity])
        self._values = self._pattern.spread(rows)
        self._adjoint_values = self._pattern.spread(adjoints[:-1])
        self._gram_values = self._pattern.spread([self._gram_rows]) @ np.ones(1)
        self._diagonal = np.asarray(self._gram_rows.multiply(identity).sum(axis=1)).ravel().real
        self._space = Space(self._gram)
        self._product: tuple[Any, InnerProduct] | None = None

        if comm.allreduce(bool((self._diagonal <= 0).any()), MPI.LOR):
            raise InputError(NOT_DEFINITE)
        asymmetry = self._gram_values - self._pattern.spread(adjoints[-1:]) @ np.ones(1)
        if self._scaled_norm(asymmetry) > 1e4 * EPS * self._scaled_norm(self._gram_values):
            raise InputError("the inner product is not symmetric (Hermitian), so it is no norm")

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator."""
        return self._comm

    @property
    def size(self) -> int:
        """The number of unknowns, over all ranks."""
        return int(self._gram.size)

    @property
    def matrices(self) -> tuple[PETSc.Mat, ...]:
        """The A_q. They are for reading: a change to them is not supported."""
        return tuple(term.mat for term in self._terms)

    @property
    def inner_product(self) -> PETSc.Mat:
        """X, for reading."""
        return self._gram.mat

    def destroy(self) -> None:
        """Free the matrices and X's factorisation now, instead of at collection. Collective."""
        self._drop_product()
        for matrix in (*self._terms, self._gram):
            matrix.destroy()

    def __repr__(self) -> str:
        theta = self._theta.expressions or self._theta.function
        return f"<AffineOperator of size {self.size}, theta={theta}>"

    def _factorised_product(self, options: Options) -> InnerProduct:
        """X with its solver, kept from call to call while the options stay the same."""
        key = (options.prefix, options.snapshot())
        if self._product is None or self._product[0] != key:
            self._drop_product()
            self._product = key, InnerProduct(self._comm, self._gram_rows, self._diagonal, options)
        else:
            options.unused.clear()
        return self._product[1]

    def _drop_product(self) -> None:
        if self._product is not None:
            self._product[1].solver.destroy()
            self._product = None

    def _scaled_norm(self, values: Array) -> float:
        """√(‖M‖₁‖M‖_∞) ≥ ‖M‖₂, where M is the matrix at the scale that gives X a unit diagonal."""
        matrix, scale = self._pattern.matrix(abs(values)), self._diagonal**-0.5
        sums = [abs(scale * y).max(initial=0.0) for y in (matrix @ scale, matrix.adjoint(scale))]
        matrix.destroy()
        return float(np.sqrt(np.max(self._comm.allgather(sums), axis=0)).prod())

    @cached_property
    def _term_sizes(self) -> Array:
        return np.array([self._scaled_norm(self._values @ e) for e in np.eye(len(self._terms))])

    @cached_property
    def _is_hermitian(self) -> bool:
        """Whether every term is, to well within the allowance for rounding."""
        skew = self._values - self._adjoint_values
        sizes = [self._scaled_norm(skew @ e) for e in np.eye(len(self._terms))]
        return bool((sizes <= 4 * EPS * self._term_sizes).all())

    @cached_property
    def _fingerprint(self) -> Array:
        matrices = [self._gram_values, *(self._values @ e for e in np.eye(len(self._terms)))]
        return fingerprint(self._comm, self._pattern, matrices, *self._space.labels())


def check_operator(op: Any) -> AffineOperator:
    """Return `op` if it is a usable `AffineOperator`."""
    if not isinstance(op, AffineOperator):
        raise InputError(
            f"expected an AffineOperator, as from assemble_operator; got {type(op).__name__}"
        )
    if not op.inner_product:
        raise InputError("the operator has been destroyed")
    return op


def checked_theta(source: ThetaLike, size: int) -> Theta:
    """θ, unless its expressions are complex and this PETSc is not."""
    theta = Theta(source, size)
    if not IS_COMPLEX and theta.complex_terms(np.zeros((0, size))).any():
        raise InputError(f"theta is complex, {COMPLEX_ADVICE}")
    return theta


def coefficients(theta: Theta, mu: Array) -> Array:
    """θ at one or more points, in a type that this PETSc can hold."""
    values = theta(mu)
    if not IS_COMPLEX and values.imag.any():
        raise InputError(f"theta is complex, {COMPLEX_ADVICE}")
    return values if IS_COMPLEX else values.real
