"""The largest eigenvalues of a matrix-free operator that is self-adjoint in an inner product."""

from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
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

_DENSE_SIZE = 6
_ACCEPT_ANYTHING = _NO_LIMIT = 1e300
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
    """F / scale + offset, where the scale is F's gain on the start vector.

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

    def guarded(self, callback: Callable[..., None], *arguments: Any) -> None:
        """An exception must not unwind through SLEPc, which would leave its vectors locked."""
        try:
            callback(*arguments)
        except BaseException as error:
            try:
                settle(self._comm, error)
            except BaseException as agreed:
                self.failure = agreed

    def _multiply(self, x: Array, y: Array) -> None:
        image = self._apply(x)
        self.scale = self.scale or self._norm(image) / self._norm(x) or 1.0
        y[:] = image / self.scale + self.offset * x
        agree(self._comm)


def _krylov_schur(
    shell: _Shell,
    gram: Matrix,
    start: Array,
    effort: Effort,
    options: Options,
    settled: Callable[[float, float, float], bool],
    excluded: Array | None,
) -> tuple[Array, Array, float]:
    excluded = np.empty((0, 0)) if excluded is None else excluded
    least = np.inf
    count = effort.count

    def watch(eps: SLEPc.EPS, restart: int, _: int, values: Any, errors: Any) -> None:
        # SLEPc hands out converged vectors only, so to stop we let the next test pass.
        nonlocal least
        if shell.failure or restart >= restarts:
            eps.setTolerances(tol=_ACCEPT_ANYTHING)
        if shell.failure or len(values) == 0:
            return
        ritz = (np.real(values) - shell.offset) * shell.scale
        least = min(least, ritz.min())
        sizes = np.abs(values[:count]) * shell.scale
        residual = (errors[:count] * sizes).max()
        if restart >= restarts or settled(ritz[:count][-1], residual, least):
            eps.setTolerances(tol=_ACCEPT_ANYTHING)
        elif shell.offset:
            eps.setTolerances(tol=max(rtol * abs(ritz[:count][-1]) / sizes[0], EPS))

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
        eps.setProblemType(SLEPc.EPS.ProblemType.GHEP)
        eps.setDimensions(1, effort.columns)
        eps.setTrackAll(count > 1)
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
        columns = max(columns, 2 * count)
        eps.setDimensions(count, min(columns, gram.size - len(excluded)))
        # X has been checked. On a fine mesh, rounding alone gives xᴴXx an imaginary part above
        # SLEPc's default limit.
        eps.getBV().setDefiniteTolerance(_NO_LIMIT)
        # With an offset, what `rtol` means is known only once there is a Ritz value.
        eps.setTolerances(EPS if shell.offset else rtol, restarts + 2)
        eps.setWhichEigenpairs(SLEPc.EPS.Which.LARGEST_REAL)
        eps.setPurify(False)
        # `watch` reads relative residuals, and stops the iteration through their test.
        eps.setTrueResidual(False)
        eps.setConvergenceTest(SLEPc.EPS.Conv.REL)
        # The shell already holds the inverse of the Gram matrix, or needs none.
        eps.getST().getKSP().setType("preonly")
        eps.getST().getKSP().getPC().setType("none")
        shell.is_starting = lambda: eps.getIterationNumber() == 0
        eps.setMonitor(partial(shell.guarded, watch))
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
        for i in range(min(count, eps.getConverged())):
            values.append((np.real(eps.getEigenpair(i, vector)) - shell.offset) * shell.scale)
            block.append(vector.array_r.copy())
    return np.array(values), np.array(block or [start]), least


def _dense(
    apply: Callable[[Array], Array], gram: Matrix, excluded: Array | None
) -> tuple[Array, Array, float]:
    """For sizes that leave a Krylov method no room."""

    def whole(rows: Array) -> Array:
        return np.hstack(gram.comm.allgather(rows))

    gram.mat.getDiagonal(gram.target)
    scales = whole(gram.target.array_r.real) ** -0.5
    basis = np.eye(gram.size, dtype=SCALAR)
    if excluded is not None and len(excluded):
        basis = gram.comm.bcast(scipy.linalg.null_space(whole(gram @ excluded).conj() * scales).T)
    basis = basis * scales
    own = basis[:, slice(*gram.mat.getOwnershipRange())]
    left, right = (
        basis.conj() @ whole(gram @ rows).T for rows in (np.array([*map(apply, own)]), own)
    )
    values, vectors = gram.comm.bcast(scipy.linalg.eigh((left + left.conj().T) / 2, right))
    return values[::-1], vectors.T[::-1] @ own, float(values[0])
