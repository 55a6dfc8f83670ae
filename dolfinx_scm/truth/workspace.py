"""The factorisations that a run of eigenproblems and solves on one operator shares."""

import logging
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..support.arrays import Array
from ..support.errors import InputError, SolverError
from ..support.limits import check_magnitude
from ..support.rounding import GRAM_SOLVE_ROUNDING
from .algebra.collective import require_same, settle, together, warn
from .algebra.sparse import IS_COMPLEX, Matrix, total
from .deflation.weak_modes import Deflation, deflate
from .operator.norm import Norm
from .operator.null_space import defects
from .operator.operator import Operator
from .solvers.inertia import PACKAGE, BlockSolver, can_count
from .solvers.inner_product import NOT_DEFINITE, InnerProduct
from .solvers.options import Options
from .solvers.orthogonal import OrthonormalBasis
from .spectra.eigenproblems import (
    Coercivity,
    Combination,
    Continuity,
    Eigenproblem,
    Factors,
    InfSup,
    NaturalNorm,
    Norms,
)
from .spectra.hermitian_pencil import HermitianPencil
from .spectra.inverse import Inverse
from .spectra.pencil import Pencil
from .spectra.pseudo_inverse import PseudoInverse
from .spectra.recent_vectors import RecentVectors
from .spectra.safe_side import SINGULAR, Accuracy, Eigenvalue, EigenvalueSearch

_log = logging.getLogger(__name__)

#: From this size on, the 3n factors and the smaller ones take turns: memory matters more than the
#: time to analyse again.
_LARGE = 20_000
#: The search for β meets its fourth power, which a float holds for β up to about this size.
_LARGEST_BETA = 1e75


class Workspace:
    """A context manager that owns one LU and at most one block factorisation of each order.

    Memory therefore does not grow with the number of control points. Methods take values of θ,
    and all are collective. With a `Deflation`, an eigenproblem is solved away from some vectors.

    Attributes:
        x: The inner product X of the trial space, factorised.
        y: The inner product Y of the test space, which may be the same object.
        proof: How eigenvalues are checked: "inertia" or "residual".
        rounding: The relative error of a solve with X, at worst.
        noise: For each term, how far rounding or an inexact solve can move a constant, per unit θ.
        recent: Some eigenvectors of α, from which the next searches start.
    """

    def __init__(
        self,
        op: Operator,
        proof: bool,
        petsc_options: Mapping[str, Any] | Options | None,
        petsc_options_prefix: str | None,
        checks_norms: bool = True,
    ) -> None:
        with together(op.comm):
            if not isinstance(proof, bool | np.bool_):
                raise InputError(f"proof must be True or False; got {proof!r}")
            options = petsc_options
            if not isinstance(options, Options):
                options = Options(options, petsc_options_prefix)
            self._options = options
            self._owns_options = options is not petsc_options
        require_same(op.comm, proof=proof, petsc_options=sorted(self._options.snapshot().items()))
        self._op = op
        self._sealed = self._options.sealed()
        self.proof = "inertia" if proof and can_count() else "residual"
        if proof and not can_count():
            _warn_of_fallback(op)
        # Upper bounds and the allowance for rounding rest on the solves with X and Y.
        options = self._sealed if self.proof == "inertia" else self._options
        self.x = op.x.factorised(options)
        self.y = op.y.factorised(options)
        self.rounding = max(_solve_error(self.x), _solve_error(self.y))
        kernel_defects = defects(op.terms, self.x, self.y, op.term_sizes)
        self.noise = op.term_sizes * self.rounding + 2 * kernel_defects
        dummy_gram = None
        if op.is_rectangular:
            is_dummy = np.isin(np.arange(len(op.diagonal)), op.x.dummies)
            dummy_gram = op.spread_diagonal(is_dummy.astype(float))
        self.norms = Norms(self.x, self.y, op.gram_values, op.test_gram_values, dummy_gram)

        self._random = np.random.default_rng([1, op.comm.rank])
        self.recent = RecentVectors(self.x)
        self._matrix = op.pattern.matrix(op.gram_values)
        self._lu: Factors
        if op.is_rectangular:
            self._lu = PseudoInverse(op, self.x, self.y, self._sealed, self._random)
        else:
            self._lu = Inverse(op, self.x, self.y, self._options, self._random)
        self._block_solvers: dict[tuple[int, bool], BlockSolver] = {}
        with ExitStack() as on_failure:
            on_failure.push(self)
            if checks_norms:
                self.check_norms()
            on_failure.pop_all()

    def __enter__(self) -> "Workspace":
        return self

    def __exit__(self, _: object, failure: BaseException | None, __: object) -> None:
        try:
            if failure is not None:
                settle(self._op.comm, failure)  # Freeing the factors takes all ranks.
        finally:
            self._matrix.destroy()
            self._lu.destroy()
            for solver in self._block_solvers.values():
                solver.destroy()
        if self._options.unused and self._owns_options and self._op.comm.rank == 0:
            _log.warning("no solver read the petsc_options %s", sorted(self._options.unused))

    @property
    def options(self) -> Options:
        """The user's PETSc options."""
        return self._options

    def check_norms(self) -> None:
        """Raise unless both norms are definite. No eigenvalue can be trusted before that."""
        self._check_definite(self._op.x, self.x, self._op.gram_values)
        self._check_definite(self._op.y, self.y, self._op.test_gram_values)

    def check_magnitude(self, theta: Array) -> None:
        """Raise if the operator is too large or too small for floats at these values of θ."""
        with together(self._op.comm):
            check_magnitude(theta, self.noise)

    def alike(self, op: Operator) -> "Workspace":
        """A workspace with the same proof and options, for a copy of the operator."""
        return Workspace(op, self.proof == "inertia", self._options, None)

    def coercivity(
        self, theta: Array, accuracy: Accuracy, away: Deflation | None = None
    ) -> Eigenvalue:
        """The coercivity constant α, with `safe` below it."""
        self._op.require_one_norm()
        problem = Coercivity(*self.pose(self._combine(theta).hermitian_part()))
        if away is not None:
            return self.search(problem, accuracy, away)
        alpha = self.search(problem, accuracy, guess=self.recent.best(problem.matrix))
        self.recent.add(alpha.vector)
        return alpha

    def continuity(self, theta: Array, accuracy: Accuracy) -> Eigenvalue:
        """The continuity constant γ, with `safe` above it."""
        minus_gamma = self.search(Continuity(*self.pose(self._combine(theta))), accuracy)
        return Eigenvalue(-minus_gamma.safe, -minus_gamma.estimate, minus_gamma.vector)

    def inf_sup(
        self, theta: Array, accuracy: Accuracy, away: Deflation | None = None
    ) -> Eigenvalue:
        """The inf-sup constant β, with `safe` below it; zero if A is singular but for rounding."""
        a = self._combine(theta)
        is_hermitian = not theta.imag.any() and bool(self._op.hermitian_terms[theta != 0].all())
        try:
            with np.errstate(over="ignore", invalid="ignore"):
                if a.noise:
                    self._factor(theta)
                problem = InfSup(a, self._matrix, self.norms, self._lu, is_hermitian)
                return self.search(problem, accuracy, away)
        except SolverError as error:
            size = self._op.comm.bcast(float(abs(theta) @ self._op.term_sizes))
            if size > _LARGEST_BETA:
                raise InputError(
                    f"the operator has a size of about {size:.0e}, at which the eigensolver's "
                    "numbers underflow. Rescale the problem, so that theta and the terms "
                    "are nearer 1"
                ) from error
            singular = self._null_vector(a) if self._options.is_harmless else None
            if singular is None:
                raise
            return singular

    def _null_vector(self, a: Combination) -> Eigenvalue | None:
        """β = 0 with a null vector, for a singular A whose inverse overflows even when nudged.

        A shift matrix is one. K(s) stays regular at the level of rounding, and its inverse
        draws out a null vector. The result is `None` if it finds none.
        """
        pivoting = partial(self._solver_for, False)
        pencil = Pencil(InfSup(*self.pose(a), self._lu), pivoting, self._random)
        if not pencil.factor(a.noise):
            return None
        w = self.x.random_vector(self._random)
        for _ in range(4):
            w = self.x.project(pencil.stage().apply(w))
            w /= self.x.norm(w)
        image = self._op.comm.bcast(self.y.norm(self.y.solve(self._matrix @ w)))
        return Eigenvalue(0.0, image, w) if image <= SINGULAR * a.noise else None

    def natural(
        self,
        theta: Array,
        control: Array,
        beta: float,
        accuracy: Accuracy,
        away: Deflation | None = None,
    ) -> Eigenvalue:
        """β̄ for the control point with that θ and β, with `safe` below it, or −∞ if unproved."""
        self._factor(control)
        needs_diagonal = IS_COMPLEX or len(self.x.kernel) > 0
        slack = accuracy.rtol * accuracy.floor / 4 if needs_diagonal else 0.0
        problem = NaturalNorm(
            *self.pose(self._combine(theta)), self._combine(control), self._lu, beta, slack
        )
        beta_bar = self.search(problem, accuracy, away)
        return replace(beta_bar, vector=self._lu.solve(self.y @ beta_bar.vector))

    def count_negative(self, theta: Array) -> int | None:
        """How many eigenvalues of Herm(A) are clearly negative; `None` if that cannot be told."""
        problem = Coercivity(*self.pose(self._combine(theta)))
        shift = -max(8 * problem.noise, 1e-6 * float(abs(theta) @ self._op.term_sizes))
        return self.count_below(problem, shift)

    def count_below(self, problem: Eigenproblem, shift: float) -> int | None:
        """How many eigenvalues of a problem lie below `shift`; `None` if that cannot be told."""
        if not can_count() or self.x.solver.rtol:  # An iterative solver suggests too little memory.
            return None
        return Pencil(problem, partial(self._solver_for, True), self._random).count_below(shift)

    def solve(self, theta: Array, b: Array, adjoint: bool = False) -> Array:
        """A⁻¹b, or A⁻ᴴb; for a tall A, by its pseudo-inverse."""
        self._factor(theta)
        return self._lu.solve_adjoint(b) if adjoint else self._lu.solve(b)

    def describe(self, w: Array) -> tuple[Array, Array]:
        """R with ‖A(θ)w‖_Y′ = ‖Rθ‖, and y with wᴴA(θ)w = y·θ, for w scaled to ‖w‖_X = 1.

        With two norms y has no meaning, and is zero.
        """
        w = self.x.project(w)
        size = self.x.norm(w)
        if not 0 < size < np.inf:  # It would make every upper bound zero.
            raise SolverError("an eigenvector is zero or not finite; rescale the operator")
        w = w / size
        images = np.array([term @ w for term in self._op.terms])
        factor = OrthonormalBasis(self.y).extend_all(self.y.solve(images)).T
        quotients = total(self._op.comm, images @ w.conj())
        if self._op.has_two_norms:
            quotients = 0 * quotients
        return factor, quotients

    def _combine(self, theta: Array) -> Combination:
        """A(θ) and its adjoint, as values on the pattern."""
        op = self._op
        noise = float(abs(theta) @ self.noise)
        return Combination(op.values @ theta, op.adjoint_values @ theta.conj(), noise)

    def pose(self, a: Combination) -> tuple[Combination, Matrix, Norms]:
        """The first arguments of an `Eigenproblem`. They serve until the next call."""
        self._matrix.set_values(a.values)
        return a, self._matrix, self.norms

    def _factor(self, theta: Array) -> None:
        """Factorise A(θ), unless that was the last to be factorised."""
        self._lu.factor(theta, float(abs(theta) @ self.noise))

    def search(
        self,
        problem: Eigenproblem,
        accuracy: Accuracy,
        away: Deflation | None = None,
        guess: Array | None = None,
    ) -> Eigenvalue:
        """The smallest eigenvalue of any problem, with `safe` below it."""
        if problem.a.noise == 0:  # The matrix is zero.
            vector = problem.iterates.product.random_vector(self._random)
            return Eigenvalue(0.0, 0.0, vector if away is None else away.domain.project(vector))
        if away is not None:
            guess = self.deflate(problem, away)
        search = EigenvalueSearch(
            self.pencil(problem), accuracy, self._options, self._random, guess
        )
        eigenvalue = search.by_inertia() if self.proof == "inertia" else search.by_residual()
        if eigenvalue.safe == -np.inf and not isinstance(problem, NaturalNorm):
            raise SolverError("no bound on an eigenvalue could be proved; are the matrices finite?")
        return eigenvalue

    def deflate(self, problem: Eigenproblem, request: Deflation) -> Array | None:
        """Take the weak modes out of a problem, and return a guess of its next eigenvector."""
        counting = self.proof == "inertia"
        return deflate(self.pencil(problem), request, counting, self._options, self._random)

    def pencil(self, problem: Eigenproblem) -> Pencil:
        """The `Pencil` that factorises a problem's matrix K(s) with this workspace's solvers."""
        solver_for = partial(self._solver_for, self.proof == "inertia")
        if isinstance(problem, InfSup) and problem.is_hermitian:
            return HermitianPencil(problem, solver_for, self._random)
        return Pencil(problem, solver_for, self._random)

    def _solver_for(self, counting: bool, order: int) -> BlockSolver:
        """The solver for `order` × `order` blocks, made on first use, which may count pivots."""
        op = self._op
        # A real build uses MUMPS either way, so one solver serves both purposes.
        counting = counting or not IS_COMPLEX
        if op.size >= _LARGE:
            for (other_order, _), solver in self._block_solvers.items():
                if (other_order == 3) != (order == 3):
                    solver.release()
        if (order, counting) not in self._block_solvers:
            self._block_solvers[order, counting] = BlockSolver(
                op.comm, op.pattern, self.x.scales, self._sealed, counting
            )
        return self._block_solvers[order, counting]

    def _check_definite(self, norm: Norm, product: InnerProduct, values: Array) -> None:
        """Raise if a norm has a negative eigenvalue: by its inertia, or else by looking for one."""
        if norm.definite_by & {"inertia", self.proof}:
            return
        gram = Combination(values, values, 0.0)
        norms = Norms(product, product, values, values)
        pencil = self.pencil(Coercivity(gram, norm.matrix, norms))
        is_definite = (
            pencil.count_below(0.0) == 0 if self.proof == "inertia" else product.looks_positive()
        )
        if not is_definite:
            raise InputError(NOT_DEFINITE)
        norm.definite_by.add(self.proof)


def _solve_error(product: InnerProduct) -> float:
    """The relative error of a solve with a norm's matrix, from rounding and from iterating."""
    solver = product.solver
    of_rounding = (GRAM_SOLVE_ROUNDING + solver.excess) * product.condition
    return float(of_rounding + solver.rtol * product.condition**0.5)


def _warn_of_fallback(op: Operator) -> None:
    """Warn, once for each operator, that this PETSc cannot prove eigenvalues."""
    if "residual" not in op.x.definite_by:
        warn(
            op.comm,
            f"This PETSc was built without {PACKAGE}, which the proofs need, so eigenvalues get "
            f"only the residual check, which can be wrong. Use a PETSc with --download-{PACKAGE}, "
            "or pass proof=False to accept that.",
        )
