"""`AffineOperator`, the face that an operator shows to users."""

from collections.abc import Iterable
from typing import Any

from mpi4py import MPI

from petsc4py import PETSc

from ..parameters.theta import ThetaLike
from ..support.errors import InputError
from .collective import require_same, together
from .intake import distribute
from .operator import Operator, checked_theta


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
            coefficients = checked_theta(theta, len(matrices))
        require_same(comm, theta=coefficients.expressions)
        rows = distribute(comm, named)
        gram = None if inner_product is None else rows.pop()
        self._operator = Operator(comm, rows, coefficients, gram)

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator."""
        return self._operator.comm

    @property
    def size(self) -> int:
        """The number of unknowns, over all ranks."""
        return self._operator.size

    @property
    def matrices(self) -> tuple[PETSc.Mat, ...]:
        """The A_q. They are for reading: a change to them is not supported."""
        return tuple(term.mat for term in self._operator.terms)

    @property
    def inner_product(self) -> PETSc.Mat:
        """X, for reading."""
        return self._operator.gram.mat

    def destroy(self) -> None:
        """Free the matrices and X's factorisation now, instead of at collection. Collective."""
        self._operator.destroy()

    def __repr__(self) -> str:
        theta = self._operator.theta
        return f"<AffineOperator of size {self.size}, theta={theta.expressions or theta.function}>"


def operator_of(op: Any) -> Operator:
    """What is behind a user's `AffineOperator`, if it is usable."""
    if not isinstance(op, AffineOperator):
        raise InputError(
            f"expected an AffineOperator, as from assemble_operator; got {type(op).__name__}"
        )
    if not op.inner_product:
        raise InputError("the operator has been destroyed")
    return op._operator
