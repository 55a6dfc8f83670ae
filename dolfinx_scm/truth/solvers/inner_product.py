"""The inner product X: checked, and factorised once."""

from contextlib import ExitStack
from typing import TypeAlias

from mpi4py import MPI

import numpy as np

from ...support.arrays import EPS, Array
from ...support.errors import InputError
from ..algebra.collective import watched
from ..algebra.phases import solving_with_norm
from ..algebra.sparse import IS_COMPLEX, SCALAR, Matrix, Rows, diagonal_rows, norm_by, total
from .krylov import Effort, largest
from .linear_solver import Solver
from .options import Options

Random: TypeAlias = np.random.Generator

#: Beyond this condition number, a matrix cannot be told from a singular one.
_MAX_CONDITION = 1e-3 / EPS
NOT_DEFINITE = (
    "the inner product is not positive definite. A seminorm such as inner(grad(u), grad(v))*dx "
    "needs a Dirichlet condition on every component; otherwise add the term inner(u, v)*dx. On a "
    "mixed space every field needs a term"
)


class InnerProduct:
    """The matrix X of an inner product, with its solver. All methods are collective.

    Attributes:
        condition: An estimate of ‖X̃⁻¹‖, where X̃ is X scaled to a unit diagonal.
        scales: The size of each of this rank's entries in a vector of unit size.
        kernel: Orthonormal null vectors of the operator. Solutions are orthogonal to them.
        dummies: The places of this rank's unknowns that only pad the space. They stay zero.
        num_dummies: How many dummies all ranks have.
    """

    def __init__(self, comm: MPI.Intracomm, rows: Rows, diagonal: Array, options: Options) -> None:
        self.comm = comm
        self._diagonal = diagonal
        self._options = options
        self.scales = diagonal**-0.5
        self.kernel = self._kernel_duals = np.empty((0, len(diagonal)), SCALAR)
        self.dummies = np.empty(0, int)
        self.num_dummies = 0
        self.matrix = Matrix(comm, rows)
        self.is_real = not total(comm, np.count_nonzero(rows.data.imag))
        self.solver = Solver(self.matrix, self.scales, options, symmetric=self.is_real)
        random = np.random.default_rng(comm.rank)
        with ExitStack() as on_failure, watched(comm):
            on_failure.callback(self.solver.destroy)
            x = self.rough_vector(random)
            if not self.solver.factor_checked(x):
                raise InputError(NOT_DEFINITE)
            for _ in range(4):  # Inverse iteration estimates the norm of the inverse.
                x = self.solve(diagonal * x / self._diagonal_norm(x))
            self.condition = max(1.0, self._diagonal_norm(x))
            if not self._diagonal_norm(x) < _MAX_CONDITION:
                raise InputError(NOT_DEFINITE)
            self.solver.check_every_solve()
            on_failure.pop_all()

    def __matmul__(self, x: Array) -> Array:
        return self.matrix @ x

    @solving_with_norm()
    def solve(self, b: Array) -> Array:
        """X⁻¹b, the Riesz representative of b or of each of its rows."""
        return self.project(self.solver.solve(b) if b.ndim == 1 else self.solver.solve_all(b))

    def leave_out(self, kernel: Array) -> None:
        """Work on the complement of these orthonormal rows from now on."""
        self.kernel = kernel
        self._kernel_duals = self @ kernel

    def hold_at_zero(self, dummies: Array) -> None:
        """Keep these dummy unknowns at zero from now on."""
        self.num_dummies = int(total(self.comm, len(dummies)))
        self.dummies = dummies

    def project(self, x: Array) -> Array:
        """A vector, or each row, without its part in the kernel."""
        return stripped(self.comm, self._cleared(x), self._kernel_duals, self.kernel)

    def compatible(self, b: Array) -> Array:
        """A load, or each row, without what it does on the kernel."""
        return stripped(self.comm, self._cleared(b), self.kernel, self._kernel_duals)

    def norm(self, x: Array) -> float:
        """‖x‖_X."""
        return norm_by(self.matrix, x)

    def rough_vector(self, random: Random) -> Array:
        """White noise, at the scale of each unknown."""
        x = random.standard_normal(len(self._diagonal)).astype(SCALAR)
        if IS_COMPLEX:
            x += 1j * random.standard_normal(len(x))
        return x * self.scales

    def random_vector(self, random: Random) -> Array:
        """A start vector with weight on rough and on smooth modes alike."""
        return np.asarray(self.random_vectors(random, 1)[0])

    def random_vectors(self, random: Random, count: int) -> Array:
        """Several start vectors like that of `random_vector`, as rows."""
        noise = np.array([self.rough_vector(random) for _ in range(2 * count)])
        rough = self.project(noise[::2])
        smooth = self.solve(self._diagonal * noise[1::2])
        pairs = zip(rough, smooth, strict=True)
        return np.array([x / self.norm(x) + y / (2 * self.norm(y)) for x, y in pairs])

    def looks_positive(self) -> bool:
        """Whether a short search, with X and with its inverse, finds no negative eigenvalue."""
        first = self.matrix.mat.getOwnershipRange()[0]
        weights = self._diagonal
        gram = Matrix(self.comm, diagonal_rows(weights, first, self.matrix.size))
        start = self.rough_vector(np.random.default_rng(self.comm.rank))
        effort = Effort(rtol=0.1, columns=12, restarts=1, firm=True)
        try:
            return all(
                largest(apply, gram, start, effort, self._options).value < 0
                for apply in (
                    lambda x: -(self @ x) / weights,
                    lambda x: -self.solver.solve(weights * x),
                )
            )
        finally:
            gram.destroy()

    def _cleared(self, x: Array) -> Array:
        """A vector, or each row, with zeros at the dummies."""
        if len(self.dummies):
            x = x.copy()
            x[..., self.dummies] = 0
        return x

    def _diagonal_norm(self, x: Array) -> float:
        """The norm that the diagonal of X defines."""
        return float(np.sqrt(total(self.comm, self._diagonal @ abs(x) ** 2)))


def stripped(comm: MPI.Intracomm, x: Array, duals: Array, vectors: Array) -> Array:
    """x − Σ (dualᴴx) vector, for a vector or for each row. Collective."""
    if not len(vectors):
        return x
    return x - total(comm, (x.conj() @ duals.T).conj()) @ vectors
