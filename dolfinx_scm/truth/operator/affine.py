"""`AffineOperator`, the face that an operator shows to users."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any, overload

from mpi4py import MPI

import numpy as np
import numpy.typing as npt
from petsc4py import PETSc

from ...parameters.points import Points, Values, as_points
from ...parameters.theta import ThetaLike
from ...support.errors import InputError
from ..algebra.collective import collective, require_same, settle, together
from ..algebra.sparse import Rows, identity_rows
from .free_matrices import FreeMatrices
from .operator import Operator, checked_theta
from .unknowns import Space
from .user_matrices import distribute


class AffineOperator:
    """A(μ) = Σ θ_q(μ) A_q on a space with the inner product X. Creating one is collective.

    The matrices are copied, so the caller's stay as they are.

    Args:
        matrices: The A_q: PETSc matrices, or SciPy sparse or NumPy matrices that every rank holds
            whole. If they are m × n, β is the least of their min(m, n) singular values.
        theta: Expression strings in `mu[i]`, or a callable from one point to Q numbers.
        inner_product: The Hermitian positive definite X. `None` is the Euclidean product.
        test_inner_product: The rows' norm Y, if it is not X. Then β = min ‖Aw‖_Y′ / ‖w‖_X.
        nullspace: Arrays, PETSc vectors or a `PETSc.NullSpace`, which every term and its adjoint
            annihilate. The constants are those of their complement in X. For rectangular matrices
            they have the smaller of the two sizes, and are null vectors on that side alone.
        constrained_dofs: Global indices of rows and columns to leave out, such as unit or penalty
            rows. Each rank may give all, or just its own. Solutions are zero there. The matrices
            must be square.
        fields: For each unknown the number of its field, such as 0 for velocity and 1 for pressure.
            Each rank may give all, or just its own. `certify` and `rb` use them.
        comm: The ranks to work on: by default those of the PETSc matrices, or else all.

    Raises:
        InputError: If the matrices do not fit together, or θ cannot be read.

    Example:
        >>> tiny = scm.AffineOperator([np.diag([1.0, 4.0]), np.eye(2)], ["1", "-mu[0]"])
        >>> round(scm.inf_sup_constant(tiny, 3.5), 6)
        0.5
    """

    def __init__(
        self,
        matrices: Iterable[Any],
        theta: ThetaLike,
        *,
        inner_product: Any = None,
        test_inner_product: Any = None,
        nullspace: Any = None,
        constrained_dofs: npt.ArrayLike | None = None,
        fields: npt.ArrayLike | None = None,
        comm: MPI.Intracomm | None = None,
    ) -> None:
        terms = list(matrices) if isinstance(matrices, Iterable) else []
        named = {f"matrices[{q}]": matrix for q, matrix in enumerate(terms)}
        if inner_product is not None:
            named["inner_product"] = inner_product
        if test_inner_product is not None:
            named["test_inner_product"] = test_inner_product
        default_comm = _communicator_of(named.values())
        if not isinstance(comm, MPI.Intracomm | None):
            settle(default_comm, InputError(f"comm must be an MPI communicator; got {comm!r}"))
        comm = comm or default_comm
        if not terms:
            settle(comm, InputError("matrices must be a list of at least one matrix"))
        with collective(comm):
            with together(comm):
                coefficients = checked_theta(theta, len(terms))
            require_same(comm, theta=coefficients.expressions, fields=fields is None)
            rows, (height, width) = distribute(comm, named)
            test = trial = Space(comm, width, constrained_dofs)
            if comm.allreduce(height != width, MPI.LOR):
                test = _test_space_of_rectangle(trial, height, rows)
            if fields is not None:
                trial.label_fields(fields)
            free_matrices = FreeMatrices(trial, test, rows.items(), nullspace)
            self._operator = Operator(free_matrices, coefficients)

    @property
    def comm(self) -> MPI.Intracomm:
        """The communicator."""
        return self._operator.comm

    @property
    def size(self) -> int:
        """The number of unknowns of the trial space, over all ranks."""
        return self._operator.space.size

    @property
    def matrices(self) -> tuple[PETSc.Mat, ...]:
        """The A_q. They are for reading: a change to them is not supported."""
        return tuple(term.mat for term in self._operator.shown)

    @property
    def inner_product(self) -> PETSc.Mat:
        """X, for reading."""
        return self._operator.shown_gram.mat

    @overload
    def remainder(self, mu: float) -> float: ...
    @overload
    def remainder(self, mu: Points) -> float | Values: ...
    def remainder(self, mu: Points) -> Any:
        """δ(μ), a bound on the norm of what the terms leave out of the form. Not collective.

        It is 0 unless `interpolate_operator` had to interpolate, and then infinite outside its box.

        Args:
            mu: One point, or an `(n, P)` array or a table of n points.

        Returns:
            A float for one point, and an array for several.

        Raises:
            InputError: If `mu` has too few parameters.

        Example:
            >>> op.remainder(1.0)
            0.0
        """
        op = self._operator
        count = len(op.box.ranges) if op.box else op.theta.num_parameters
        shape = np.shape(np.asarray(mu, object))
        # With at most one parameter, a flat array holds several points and not one.
        has_parameter_axis = len(shape) > (1 if count <= 1 else 0)
        points = as_points(mu, shape[-1] if has_parameter_axis else 1)
        values = op.omitted(np.atleast_2d(points))
        return values if points.ndim == 2 else float(values[0])

    def destroy(self) -> None:
        """Free the matrices and X's factorisation now, instead of at collection. Collective.

        Any later call with the operator raises an `InputError`.

        Example:
            >>> scm.AffineOperator([np.eye(2)], ["1"]).destroy()
        """
        self._operator.destroy()

    def __repr__(self) -> str:
        theta = self._operator.theta
        return f"<AffineOperator of size {self.size}, theta={theta.expressions or theta.function}>"


def _communicator_of(matrices: Iterable[Any]) -> MPI.Intracomm:
    """The communicator of the first PETSc matrix, or that of all ranks if there is none."""
    for matrix in matrices:
        if isinstance(matrix, PETSc.Mat) and matrix:  # A destroyed matrix is false.
            return matrix.getComm().tompi4py()
    return MPI.COMM_WORLD


def _test_space_of_rectangle(trial: Space, count: int, rows: dict[str, Rows]) -> Space:
    """The space of the rows. Unless `rows` has a norm for it, the Euclidean one is added there."""
    comm = trial.comm
    if comm.allreduce(not trial.free.all(), MPI.LOR):
        raise InputError(
            "constrained_dofs names rows and columns alike, so it needs square matrices; leave "
            "those rows or columns out of the matrices yourself"
        )
    test = Space(comm, count)
    rows.setdefault("test_inner_product", identity_rows(comm, count))
    return test


def face_of(operator: Operator) -> AffineOperator:
    """The `AffineOperator` through which users see an operator."""
    face = AffineOperator.__new__(AffineOperator)
    face._operator = operator
    return face


@contextmanager
def working_on(face: Any) -> Iterator[Operator]:
    """Frame the body of a public collective function, and yield the operator behind `face`."""
    if not isinstance(face, AffineOperator):
        kind = type(face).__name__
        settle(
            None, InputError(f"expected an AffineOperator, as from assemble_operator; got {kind}")
        )
    with collective(face._operator.channel):
        if not face.inner_product:
            raise InputError("the operator has been destroyed")
        yield face._operator
