"""Linear solves with a matrix whose values change but whose pattern does not."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...support.arrays import EPS, Array
from ...support.errors import SolverError
from ..algebra.phases import factorising
from ..algebra.scaling import Scaled
from ..algebra.sparse import IS_COMPLEX, Matrix, rows_of, total
from .diagnosis import check_available, more_workspace
from .options import Options

_log = logging.getLogger(__name__)

#: The tolerance of an iterative solver, unless the options give one.
_ITERATIVE_RTOL = 1e-10
#: The options cannot loosen that tolerance beyond this.
_LOOSEST_RTOL = 1e-8
# Scale while factorising: scalings from the analysis would belong to other values.
_DEFAULTS = {"mat_mumps_icntl_8": 7, "mat_mumps_icntl_14": 40}
#: What suits one solve in a script, and not many with changing matrices that may be singular.
_OVERRULED = {
    "ksp_atol": 0.0,
    "ksp_diagonal_scale": False,
    "ksp_error_if_not_converged": False,
    "ksp_initial_guess_nonzero": False,
    "ksp_reuse_preconditioner": False,
    "pc_factor_in_place": False,
}

#: A factorisation without any arithmetic takes as long as this many solves.
_OVERHEAD_IN_SOLVES = 3
#: A factorisation does about this many operations while a solve reads one entry of the factors.
_FLOPS_AN_ENTRY = 30
#: A solve whose residual is too large is corrected at most this many times.
_REFINEMENTS = 8


class Solver:
    """A linear solver: MUMPS by default, or what the options choose. All methods are collective.

    Args:
        matrix: Owned by the solver from here on.
        scales: The size of each of this rank's entries in a vector of unit size.
        options: The user's options.
        symmetric: Whether LDLᵀ will do. MUMPS has none for complex Hermitian matrices.
        package: The default package.
        forced: Options that the user's cannot change.

    Attributes:
        excess: The backward error that was found, if rounding and `rtol` do not explain it.
        count: The solves so far.
    """

    def __init__(
        self,
        matrix: Matrix,
        scales: Array,
        options: Options,
        symmetric: bool = False,
        package: str = "mumps",
        forced: Mapping[str, Any] | None = None,
    ) -> None:
        self.matrix = matrix
        self._scales = scales
        self._options = options
        self._method = "cholesky" if symmetric else "lu"
        self._package = package
        self._forced = {**_OVERRULED, **(forced or {})}
        self._is_complex_hermitian = IS_COMPLEX and symmetric and package == "superlu_dist"
        # PETSc refuses to count a pivot whose imaginary part exceeds 10 ε, however large the pivot.
        self._scaled = Scaled(matrix, scales, -100 if self._is_complex_hermitian else 0)
        self._ksp: PETSc.KSP | None = None
        self.excess = 0.0
        self.count = 0
        self._checks_residuals = False

    @property
    def ksp(self) -> PETSc.KSP:
        """The PETSc solver, made on first use."""
        if self._ksp is None:
            ksp = PETSc.KSP().create(self.matrix.comm)
            self._ksp = ksp
            ksp.setOptionsPrefix(self._options.prefix)
            ksp.setOperators(self._scaled.mat)
            ksp.setType("preonly")
            ksp.setTolerances(rtol=_ITERATIVE_RTOL)
            ksp.getPC().setType(self._method)
            ksp.getPC().setFactorSolverType(self._package)
            ksp.setFromOptions()
            ksp.setTolerances(rtol=min(ksp.getTolerances()[0], _LOOSEST_RTOL))
            check_available(ksp.getPC(), self._package, self._options.snapshot())
            if self.rtol:
                self._scaled.mark_constants()
        return self._ksp

    @property
    def rtol(self) -> float:
        """The relative error of an iterative solve; zero for a direct one."""
        is_direct = self.ksp.getType() in ("preonly", "none")
        return 0.0 if is_direct else max(float(self.ksp.getTolerances()[0]), EPS)

    @property
    def can_transpose(self) -> bool:
        """Whether `solve_adjoint` may be tried.

        Asked for a transposed solve, other solvers may solve with A instead, or end the process.
        """
        package = self.ksp.getPC().getFactorSolverType()
        return not self.rtol and package in ("mumps", "petsc", "umfpack")

    @property
    def factor_entries(self) -> float:
        """How many numbers all ranks hold of the factors, which MUMPS must have made."""
        count = self.ksp.getPC().getFactorMatrix().getMumpsInfog(29)
        return float(count if count >= 0 else -1e6 * count)  # A negative one counts millions.

    @property
    def price(self) -> float:
        """About how many solves take as long as MUMPS's last factorisation. All ranks agree.

        A solve is as slow as reading the factors, while a factorisation works on dense blocks.
        """
        work = self.ksp.getPC().getFactorMatrix().getMumpsRinfog(3) / max(self.factor_entries, 1)
        return float(self.matrix.comm.bcast(_OVERHEAD_IN_SOLVES + work / _FLOPS_AN_ENTRY))

    @factorising()
    def factor(self) -> bool:
        """Set up for the matrix's present values; false if it is singular.

        The analysis is kept from the last time. When MUMPS runs out of workspace it gets more.
        """
        self._scaled.update()
        if self._is_complex_hermitian:
            self._scaled.mat.setOption(PETSc.Mat.Option.HERMITIAN, True)
        while True:
            with self._options.applied(_DEFAULTS, self._forced):
                # Without this, setUp would keep the factors of the previous values.
                self.ksp.setOperators(self._scaled.mat)
                self.ksp.setUp()
            pc = self.ksp.getPC()
            # Some packages tell only the rank on which they failed.
            reason = self.matrix.comm.allreduce(abs(pc.getFailedReason()), MPI.MAX)
            if not reason:
                return True
            pc.setFailedReason(reason)
            workspace = more_workspace(pc, self.matrix.size)
            self.release()
            if workspace is None:
                return False
            self._forced["mat_mumps_icntl_14"] = workspace
            _log.info("MUMPS ran out of workspace; trying again with %d%% more", workspace)

    def factor_checked(self, x: Array) -> bool:
        """`factor`, and raise unless the solver really solves. `x` is white noise of unit size.

        Factors that a user's options have made regular, or that leave a direction out, solve for
        a load Ax and yet hide the smallest singular value. Any other load shows that, and the
        default solver then takes over.
        """
        if not self.factor():
            return False
        # The solvers of a preconditioner's blocks read their options in the first solve.
        with self._options.applied(_DEFAULTS, self._forced):
            error = self.backward_error(self.solve, self.matrix.__matmul__, x)
        self.excess = error if error > 100 * max(EPS, self.rtol) else 0.0
        if not self.accepts(error):
            raise self._refusal(
                "Use LU for a non-symmetric operator, and a ksp_type with a preconditioner or "
                "with inexact factors"
            )
        if self._options.is_harmless or self._solves_for(x / self._scales**2):
            return True
        if self.rtol:
            raise self._refusal("The matrix may be singular; leave the default solver, MUMPS")
        _log.info("the chosen factors miss a direction; the default solver takes over")
        self.release()
        self._options = self._options.sealed()
        return self.factor_checked(x)

    def check_every_solve(self) -> None:
        """From now on, hold each solve to the accuracy that `factor_checked` has found.

        Bounds allow for that much error and no more. The default factors are as good for one load
        as for another, but a user's options can make the accuracy depend on the load.
        """
        self._checks_residuals = not self._options.is_harmless

    def backward_error(
        self, solve: Callable[[Array], Array], product: Callable[[Array], Array], x: Array
    ) -> float:
        """How well `solve` undoes `product`, which is with A or Aᴴ, relative to A's size."""
        b = product(x)
        y = solve(b)
        misfit, *sizes = self._norms([product(y) - b], [x, y])
        return float(misfit / (self._scaled.norm * np.hypot(*sizes))) if misfit else 0.0

    def accepts(self, error: float) -> bool:
        """Whether a solve with this backward error will do."""
        return error <= max(1e-8, 100 * self.rtol)

    def solve(self, b: Array) -> Array:
        """A⁻¹b."""
        x = self._run(self.ksp.solve, b)
        return self._refined(x, b) if self._checks_residuals else x

    def solve_all(self, rows: Array) -> Array:
        """A⁻¹b for each row b. MUMPS then reads its factors only once."""
        # Options need not act on a block as on one load: MUMPS refines no block, for instance.
        is_plain = self._options.is_harmless and self.ksp.getPC().getFactorSolverType() == "mumps"
        if len(rows) < 3 or not is_plain:
            return np.array([self.solve(b) for b in rows]).reshape(rows.shape)
        b = self.matrix.dense(rows * self._scaled.left)
        x = self.matrix.dense(rows)
        self.ksp.matSolve(b, x)
        b.destroy()
        self.count += len(rows)
        return rows_of(x) * self._scaled.right

    def solve_adjoint(self, b: Array) -> Array:
        """A⁻ᴴb, if `can_transpose`."""
        return self._run(self.ksp.solveTranspose, b.conj()).conj()

    def release(self) -> None:
        """Free the factors and their analysis; the next `factor` makes both anew."""
        if self._ksp is not None:
            self._ksp.destroy()
            self._ksp = None

    def destroy(self) -> None:
        """Free the factors and the matrix."""
        self.release()
        self._scaled.mat.destroy()
        self.matrix.destroy()

    def _run(self, solve: Any, b: Array) -> Array:
        """Apply one of the KSP's solves to a load, through the scaling, and raise if it fails."""
        try:
            x = self.matrix.through(solve, b * self._scaled.left)
            self.count += 1
        except PETSc.Error as error:
            # These are now locked, and freeing them would end the process. So they are never freed.
            for locked in (self.ksp, self.matrix.source, self.matrix.target):
                locked.incRef()
            raise self._options.explained(error) from error
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            raise SolverError(
                f"the linear solver ({self.ksp.getType()}, {self.ksp.getPC().getType()}) did not "
                f"converge: KSPConvergedReason {reason}. The matrix may be singular or indefinite; "
                "choose another solver in petsc_options, or leave the default, MUMPS"
            )
        return x * self._scaled.right

    def _refined(self, x: Array, b: Array) -> Array:
        """The solution `x` for the load `b`, corrected until its residual is small enough."""
        unit = max(EPS, self.rtol)
        last_misfit = np.inf
        for _ in range(_REFINEMENTS):
            residual = b - self.matrix @ x
            misfit, length = self.matrix.comm.bcast(self._norms([residual], [x]))
            size = self._scaled.norm * length
            # Rounding in the residual itself can keep it from falling all the way.
            has_stalled = misfit > last_misfit / 2
            if misfit <= max(self.excess, (100 if has_stalled else 2) * unit) * size:
                return x
            last_misfit = misfit
            x = x + self._run(self.ksp.solve, residual)
        raise self._refusal("It is less accurate for some loads than for others; tighten it")

    def _solves_for(self, b: Array) -> bool:
        """Whether the residual is small beside the load `b`, or else no more than rounding."""
        y = self.solve(b)
        misfit, load, size = self._norms([self.matrix @ y - b, b], [y])
        allowed = max(1e-8, 1e4 * self.rtol) * load + 4 * EPS * self._scaled.norm * size
        return bool(misfit <= allowed)

    def _norms(self, loads: list[Array], solutions: list[Array]) -> Array:
        """The Euclidean norms of some loads and then of some solutions, scaled free of units."""
        factors = self._scaled.right
        scaled = np.array([*(b * factors for b in loads), *(x / factors for x in solutions)])
        return np.sqrt(total(self.matrix.comm, (abs(scaled) ** 2).sum(axis=1)))

    def _refusal(self, advice: str) -> SolverError:
        """The error for a solver of the user's choice that does not solve."""
        return SolverError(
            f"the linear solver chosen by {self._options.snapshot()} does not solve the system. "
            + advice
        )
