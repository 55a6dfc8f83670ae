"""The largest eigenvalues of a matrix-free operator that is self-adjoint in an inner product."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.linalg
from petsc4py import PETSc
from slepc4py import SLEPc

from ...support.arrays import EPS, Array
from ...support.errors import SolverError
from ..algebra.collective import agree, settle, watched
from ..algebra.phases import iterating
from ..algebra.sparse import SCALAR, Matrix, norm_by, total
from .options import Options

#: Up to this dimension, LAPACK takes the place of the Krylov method.
_DENSE_SIZE = 6
#: A tolerance that every residual meets.
_ACCEPT_ANYTHING = 1e300
# Other solvers would use the operator and the inner product as a pencil, which they are not.
_KRYLOV_TYPES = ("krylovschur", "arnoldi")


@dataclass(frozen=True)
class Ritz:
    """A Rayleigh quotient and its residual norm, computed afresh from the normalised `vector`.

    `image` is the operator applied to it, and `least` the smallest Ritz value that was seen.
    `block` holds all the vectors that were wanted, in order, and `values` their Ritz values.
    """

    value: float
    residual: float
    least: float
    vector: Array
    image: Array
    values: Array
    block: Array


@dataclass(frozen=True)
class Effort:
    """How hard to try. The options may always raise it, and may lower it unless it is `firm`.

    `count` is the number of pairs that are wanted. A restart keeps the share `kept` of the columns,
    and the iteration can stop only when it has filled the others again.
    """

    rtol: float
    columns: int
    restarts: int
    firm: bool = False
    count: int = 1
    kept: float = 0.5


@iterating()
def largest(
    apply: Callable[[Array], Array],
    gram: Matrix,
    start: Array,
    effort: Effort,
    options: Options,
    settled: Callable[[float, float, float], bool] = lambda *_: False,
    dominant: bool = False,
    excluded: Array | None = None,
) -> Ritz:
    """Run Krylov–Schur and return its best Ritz pair, converged or not. Collective.

    Args:
        apply: The operator.
        gram: The matrix of the inner product.
        start: This rank's part of a random vector.
        effort: When to stop.
        options: The user's options.
        settled: Ends the iteration early, from the last wanted Ritz value, the largest of the
            residuals, and `least`.
        dominant: Whether the largest eigenvalue is known to be the largest in size too.
        excluded: Orthonormal rows to stay orthogonal to. The results of `apply` must be so too.
    """
    norm = partial(norm_by, gram)
    if gram.size - (0 if excluded is None else len(excluded)) <= _DENSE_SIZE:
        values, block, least = _dense(apply, gram, excluded)
    else:
        shell = _Shell(gram.comm, apply, norm, 0.0 if dominant else 2.0)
        values, block, least = _krylov_schur(shell, gram, start, effort, options, settled, excluded)
    vector = block[0] / norm(block[0])
    image = apply(vector)
    value = float(total(gram.comm, np.vdot(gram @ vector, image)).real)
    residual = norm(image - value * vector)
    return Ritz(value, residual, min(least, value), vector, image, values, block)


class _Shell:
    """The matrix F / scale + offset that SLEPc sees, where scale is F's gain on the start vector.

    SLEPc's residuals are relative, and a wanted eigenvalue may be zero, as that of a term that
    lives on one subdomain. An offset of 2 lifts it to at least 1.

    SLEPc also applies the operator to the start vector before it begins. Unless the wanted
    eigenvalue is dominant, that would spoil a good start, so the vector then passes unchanged.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        apply: Callable[[Array], Array],
        norm: Callable[[Array], float],
        offset: float,
    ) -> None:
        self._comm = comm
        self._apply = apply
        self._norm = norm
        self.offset = offset
        self.scale = 0.0
        self.is_starting: Callable[[], bool] = lambda: False
        self.failure: BaseException | None = None

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        y.array[:] = x.array_r
        if self.failure is None and not (self.offset and self.is_starting()):
            self.guarded(self._multiply, x.array_r, y.array)

    def original(self, values: Any) -> Any:
        """The eigenvalues of F that belong to these of the shell."""
        return (np.real(values) - self.offset) * self.scale

    def guarded(self, callback: Callable[..., None], *arguments: Any) -> None:
        """Run a callback of SLEPc's, and keep its exception in `failure`.

        An exception must not unwind through SLEPc, which would leave its vectors locked.
        """
        try:
            callback(*arguments)
        except BaseException as error:
            try:
                settle(self._comm, error)
            except BaseException as agreed:
                self.failure = agreed

    def _multiply(self, x: Array, y: Array) -> None:
        image = self._apply(x)
        if not self.scale:
            self.scale = self._norm(image) / self._norm(x) or 1.0
        y[:] = image / self.scale + self.offset * x
        agree(self._comm)


class _Monitor:
    """Watches the Ritz values after each restart, and ends the iteration once they have settled.

    SLEPc hands out converged vectors only, so to stop it we let its next test pass.

    Attributes:
        least: The smallest Ritz value that was seen.
    """

    def __init__(
        self, shell: _Shell, effort: Effort, settled: Callable[[float, float, float], bool]
    ) -> None:
        self._shell = shell
        self._effort = effort
        self._settled = settled
        self.least = np.inf

    def __call__(self, eps: SLEPc.EPS, restart: int, _: int, values: Any, errors: Any) -> None:
        shell = self._shell
        effort = self._effort
        is_exhausted = restart >= effort.restarts
        if shell.failure or is_exhausted:
            eps.setTolerances(tol=_ACCEPT_ANYTHING)
        if shell.failure or len(values) == 0:
            return
        ritz_values = shell.original(values)
        self.least = min(self.least, ritz_values.min())
        last_wanted = ritz_values[: effort.count][-1]
        sizes = np.abs(values[: effort.count]) * shell.scale
        residual = (errors[: effort.count] * sizes).max()
        if is_exhausted or self._settled(last_wanted, residual, self.least):
            eps.setTolerances(tol=_ACCEPT_ANYTHING)
        elif shell.offset:
            eps.setTolerances(tol=max(effort.rtol * abs(last_wanted) / sizes[0], EPS))


def _krylov_schur(
    shell: _Shell,
    gram: Matrix,
    start: Array,
    effort: Effort,
    options: Options,
    settled: Callable[[float, float, float], bool],
    excluded: Array | None,
) -> tuple[Array, Array, float]:
    """The wanted Ritz values and their vectors by SLEPc, and the least Ritz value that it saw."""
    excluded = np.empty((0, 0)) if excluded is None else excluded
    defaults = {"eps_krylovschur_restart": effort.kept}
    with ExitStack() as stack, watched(gram.comm), options.applied(defaults):
        operator = PETSc.Mat().createPython(gram.mat.getSizes(), shell, comm=gram.comm)
        vector = gram.mat.createVecRight()
        eps = SLEPc.EPS().create(gram.comm)
        for owned in (operator, vector, eps):
            stack.callback(owned.destroy)
        operator.setUp()
        eps.setOptionsPrefix(options.prefix)
        eps.setOperators(operator, gram.mat)
        effort = _effort_after_options(eps, effort)
        _configure(eps, effort, gram.size - len(excluded), has_offset=bool(shell.offset))
        shell.is_starting = lambda: eps.getIterationNumber() == 0
        monitor = _Monitor(shell, effort, settled)
        eps.setMonitor(partial(shell.guarded, monitor))

        vector.array[:] = start
        eps.setInitialSpace(vector)
        constraints = [vector.duplicate() for _ in excluded]
        for constraint, row in zip(constraints, excluded, strict=True):
            stack.callback(constraint.destroy)
            constraint.array[:] = row
        if constraints:
            eps.setDeflationSpace(constraints)
        try:
            eps.solve()
        finally:
            if shell.failure:
                raise shell.failure

        values = []
        block = []
        for i in range(min(effort.count, eps.getConverged())):
            values.append(shell.original(eps.getEigenpair(i, vector)))
            block.append(vector.array_r.copy())
    return np.array(values), np.array(block or [start]), monitor.least


def _effort_after_options(eps: SLEPc.EPS, effort: Effort) -> Effort:
    """Let the user's options act on the solver, and return the effort that they leave."""
    eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
    eps.setDimensions(1, effort.columns)
    eps.setTrackAll(effort.count > 1)
    eps.setTolerances(effort.rtol, effort.restarts)
    eps.setFromOptions()
    if eps.getType() not in _KRYLOV_TYPES or eps.getST().getType() != "shift":
        raise SolverError(
            f"eps_type must be one of {_KRYLOV_TYPES}, and st_type must not be set: the "
            "eigenproblems are matrix-free and bring their own spectral transformation"
        )
    rtol, restarts = eps.getTolerances()
    columns = eps.getDimensions()[1]
    if effort.firm:
        rtol = min(rtol, effort.rtol)
        restarts = max(restarts, effort.restarts)
        columns = max(columns, effort.columns)
    return replace(effort, rtol=rtol, restarts=restarts, columns=max(columns, 2 * effort.count))


def _configure(eps: SLEPc.EPS, effort: Effort, dimension: int, has_offset: bool) -> None:
    """Make the settings that no option may change, for a space of this dimension."""
    eps.setDimensions(effort.count, min(effort.columns, dimension))
    # X has been checked. On a fine mesh, rounding alone gives xᴴXx an imaginary part above
    # SLEPc's default limit.
    eps.getBV().setDefiniteTolerance(_ACCEPT_ANYTHING)
    # With an offset, what `rtol` means is known only once there is a Ritz value.
    eps.setTolerances(EPS if has_offset else effort.rtol, effort.restarts + 2)
    eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
    eps.setPurify(False)
    # `_Monitor` reads relative residuals, and stops the iteration through their test.
    eps.setTrueResidual(False)
    eps.setConvergenceTest(SLEPc.EPS.Conv.REL)
    # The shell already holds the inverse of the Gram matrix, or needs none.
    eps.getST().getKSP().setType("preonly")
    eps.getST().getKSP().getPC().setType("none")


def _dense(
    apply: Callable[[Array], Array], gram: Matrix, excluded: Array | None
) -> tuple[Array, Array, float]:
    """What `_krylov_schur` returns, by LAPACK, for sizes that leave a Krylov method no room."""

    def whole(rows: Array) -> Array:
        return np.hstack(gram.comm.allgather(rows))

    gram.mat.getDiagonal(gram.target)
    scales = whole(gram.target.array_r.real) ** -0.5
    basis = np.eye(gram.size, dtype=SCALAR)
    if excluded is not None and len(excluded):
        basis = gram.comm.bcast(scipy.linalg.null_space(whole(gram @ excluded).conj() * scales).T)
    basis = basis * scales
    local_basis = basis[:, slice(*gram.mat.getOwnershipRange())]
    images = np.array([apply(vector) for vector in local_basis])
    operator = basis.conj() @ whole(gram @ images).T
    product = basis.conj() @ whole(gram @ local_basis).T
    values, vectors = gram.comm.bcast(
        scipy.linalg.eigh((operator + operator.conj().T) / 2, product)
    )
    return values[::-1], vectors.T[::-1] @ local_basis, float(values[0])
