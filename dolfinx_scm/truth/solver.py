"""Linear solves with a matrix whose values change but whose pattern does not."""

import logging
from collections.abc import Mapping
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..support.arrays import EPS, Array
from ..support.errors import SolverError
from .options import Options
from .sparse import Matrix, rows_of, total

_log = logging.getLogger(__name__)

# MUMPS's values of INFOG(1).
_SINGULAR = (-6, -10)
_OUT_OF_WORKSPACE = (-8, -9, -11, -12, -14, -15, -17, -20)
_MAX_WORKSPACE = 50_000
_ITERATIVE_RTOL = 1e-10


class Solver:
    """MUMPS by default, or what the options choose. All methods are collective.

    Args:
        matrix: Owned by the solver from here on.
        options: The user's options.
        symmetric: Whether LDLᵀ will do. MUMPS has none for complex Hermitian matrices.
        package: The default package.
        forced: Options that the user's cannot change.

    Attributes:
        excess: The backward error that `verify` found, if rounding and `rtol` do not explain it.
        count: The solves so far.
    """

    def __init__(
        self,
        matrix: Matrix,
        options: Options,
        symmetric: bool = False,
        package: str = "mumps",
        forced: Mapping[str, Any] | None = None,
    ) -> None:
        self.matrix, self._options = matrix, options
        self._method = "cholesky" if symmetric else "lu"
        self._package, self._forced, self.excess = package, dict(forced or {}), 0.0
        self._ksp: PETSc.KSP | None = None
        self.count = 0

    @property
    def ksp(self) -> PETSc.KSP:
        """The PETSc solver, made on first use."""
        if self._ksp is None:
            self._ksp = ksp = PETSc.KSP().create(self.matrix.comm)
            ksp.setOptionsPrefix(self._options.prefix)
            ksp.setOperators(self.matrix.mat)
            ksp.setType("preonly")
            ksp.setTolerances(rtol=_ITERATIVE_RTOL)
            ksp.getPC().setType(self._method)
            ksp.getPC().setFactorSolverType(self._package)
            ksp.setFromOptions()
        return self._ksp

    @property
    def rtol(self) -> float:
        """The relative error of an iterative solve; zero for a direct one."""
        return 0.0 if self.ksp.getType() == "preonly" else float(self.ksp.getTolerances()[0])

    def factor(self) -> bool:
        """Set up for the matrix's present values; false if it is singular.

        The analysis is kept from the last time. When MUMPS runs out of workspace it gets more.
        """
        while True:
            # Scale while factorising: scalings from the analysis would belong to other values.
            defaults = {"mat_mumps_icntl_8": 7, "mat_mumps_icntl_14": 40}
            with self._options.applied(defaults, self._forced):
                # Without this, setUp would keep the factors of the previous values.
                self.ksp.setOperators(self.matrix.mat)
                self.ksp.setUp()
            pc = self.ksp.getPC()
            if not pc.getFailedReason():
                return True
            code = workspace = 0
            if pc.getFactorSolverType() == "mumps":
                factors = pc.getFactorMatrix()
                code, workspace = factors.getMumpsInfog(1), factors.getMumpsIcntl(14)
            self.release()
            if code in (0, *_SINGULAR):
                return False
            if code not in _OUT_OF_WORKSPACE or workspace > _MAX_WORKSPACE:
                raise SolverError(
                    f"MUMPS failed with INFOG(1) = {code} on a matrix of size {self.matrix.size}. "
                    "If memory is short, use more nodes, or proof=False with an iterative solver"
                )
            self._forced["mat_mumps_icntl_14"] = 4 * max(workspace, 10)
            _log.info("MUMPS ran out of workspace (%d); trying again with more", code)

    def verify(self, x: Array) -> None:
        """Raise unless the solver really solves, tried on the right-hand side that `x` gives."""
        b = self.matrix @ x
        y = self.solve(b)
        misfit, scale = total(
            self.matrix.comm, [_square(self.matrix @ y - b), _square(y) + _square(x)]
        )
        error = float(np.sqrt(misfit / scale)) / self.matrix.mat.norm(PETSc.NormType.INFINITY)
        self.excess = error if error > 100 * max(EPS, self.rtol) else 0.0
        if not error <= max(1e-8, 100 * self.rtol):
            raise SolverError(
                f"the linear solver chosen by {self._options.snapshot()} does not solve the "
                "system. Use LU for a non-symmetric operator, and a ksp_type with a preconditioner "
                "or with inexact factors"
            )

    def solve(self, b: Array) -> Array:
        """A⁻¹b."""
        return self._run(self.ksp.solve, b)

    def solve_all(self, rows: Array) -> Array:
        """A⁻¹b for each row b. MUMPS then reads its factors only once."""
        if len(rows) < 3 or self.rtol or self.ksp.getPC().getFactorSolverType() != "mumps":
            return np.array([self.solve(b) for b in rows]).reshape(rows.shape)
        b, x = self.matrix.dense(rows), self.matrix.dense(rows)
        self.ksp.matSolve(b, x)
        b.destroy()
        self.count += len(rows)
        return rows_of(x)

    def solve_adjoint(self, b: Array) -> Array:
        """A⁻ᴴb."""
        return self._run(self.ksp.solveTranspose, b.conj()).conj()

    def release(self) -> None:
        """Free the factors and their analysis; the next `factor` makes both anew."""
        if self._ksp is not None:
            self._ksp.destroy()
            self._ksp = None

    def destroy(self) -> None:
        """Free the factors and the matrix."""
        self.release()
        self.matrix.destroy()

    def _run(self, solve: Any, b: Array) -> Array:
        x, self.count = self.matrix.through(solve, b), self.count + 1
        if (reason := self.ksp.getConvergedReason()) < 0:
            raise SolverError(
                f"the linear solver ({self.ksp.getType()}, {self.ksp.getPC().getType()}) did not "
                f"converge: KSPConvergedReason {reason}. The matrix may be singular or indefinite; "
                "choose another solver in petsc_options, or leave the default, MUMPS"
            )
        return x


def _square(x: Array) -> float:
    return float(np.vdot(x, x).real)
