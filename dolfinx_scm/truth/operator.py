"""The affine operator A(μ) = Σ θ_q(μ) A_q, with its inner product."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ..online.integrands import Integrands
from ..parameters.theta import Theta, ThetaLike
from ..support.arrays import EPS, Array
from ..support.errors import InputError
from .collective import channel, warn
from .fingerprint import fingerprint
from .inner_product import NOT_DEFINITE, InnerProduct
from .options import Options
from .portable import Portable
from .space import Space
from .sparse import (
    COMPLEX_ADVICE,
    IS_COMPLEX,
    Matrix,
    Pattern,
    Rows,
    adjoint_rows,
    diagonal_rows,
    with_values,
)

PENALTY_ADVICE = (
    "If they are penalty rows for Dirichlet conditions, leave them out with constrained_dofs= "
    "(or bcs=, for forms)"
)


class Operator:
    """The terms, their adjoints and X on one pattern. Making and using it is collective.

    Args:
        comm: The ranks.
        rows: This rank's rows of each term.
        theta: The coefficients.
        gram: Its rows of X, or `None` for the identity.
        space: How the unknowns look to the user.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        rows: Sequence[Rows],
        theta: Theta,
        gram: Rows | None,
        space: Space,
    ) -> None:
        self.theta = theta
        self.terms = [Matrix(comm, own) for own in rows]
        self.comm = comm = self.terms[0].comm
        first, end = self.terms[0].mat.getOwnershipRange()
        identity = diagonal_rows(np.ones(end - first), first, self.terms[0].size)
        self.gram_rows = identity if gram is None else gram
        self.gram = Matrix(comm, self.gram_rows)
        self.size = int(self.gram.size)

        adjoints = [adjoint_rows(matrix) for matrix in (*self.terms, self.gram)]
        self.pattern = Pattern(comm, [*rows, *adjoints, self.gram_rows, identity])
        self.values = self.pattern.spread(rows)
        self.adjoint_values = self.pattern.spread(adjoints[:-1])
        self.gram_values = self.pattern.spread([self.gram_rows]) @ np.ones(1)
        self.diagonal = np.asarray(self.gram_rows.multiply(identity).sum(axis=1)).ravel().real
        self.space = space
        self.channel = channel(comm)
        #: The checks that have shown X to be definite.
        self.definite_by: set[str] = set()
        #: How many parameters `separate` was given, if the terms are its work.
        self.separated_parameters: int | None = None
        #: Reads the integrands, if the terms come from forms.
        self.reader: Callable[[Operator], Integrands | None] = lambda _: None
        self._product: tuple[Any, InnerProduct] | None = None

        if comm.allreduce(bool((self.diagonal <= 0).any()), MPI.LOR):
            raise InputError(NOT_DEFINITE)
        asymmetry = self.gram_values - self.pattern.spread(adjoints[-1:]) @ np.ones(1)
        if self.scaled_norm(asymmetry) > 1e4 * EPS * self.scaled_norm(self.gram_values):
            raise InputError("the inner product is not symmetric (Hermitian), so it is no norm")

    def destroy(self) -> None:
        """Free the matrices and X's factorisation."""
        self._drop_product()
        for matrix in (*self.terms, self.gram):
            matrix.destroy()

    def factorised_product(self, options: Options) -> InnerProduct:
        """X with its solver, kept from call to call while the options stay the same."""
        key = options.snapshot()
        if self._product is None or self._product[0] != key:
            self._drop_product()
            self._product = key, InnerProduct(self.comm, self.gram_rows, self.diagonal, options)
        else:
            options.unused.clear()
        return self._product[1]

    def _drop_product(self) -> None:
        if self._product is not None:
            self._product[1].solver.destroy()
            self._product = None

    def scaled_norm(self, values: Array) -> float:
        """`distance`, for values on the pattern."""
        return self.distance(with_values(self.pattern.rows, values))

    def distance(self, rows: Rows) -> float:
        """√(‖M‖₁‖M‖_∞) ≥ ‖M‖₂, where M is the matrix at the scale that gives X a unit diagonal."""
        matrix, scale = Matrix(self.comm, abs(rows)), self.diagonal**-0.5
        sums = [abs(scale * y).max(initial=0.0) for y in (matrix @ scale, matrix.adjoint(scale))]
        matrix.destroy()
        return float(np.sqrt(np.max(self.comm.allgather(sums), axis=0)).prod())

    def row_sizes(self, theta: Array) -> Array:
        """The sum of each own row of Σ |θ_q| |A_q|, at that scale."""
        matrix, scale = self.pattern.matrix(abs(self.values) @ abs(theta)), self.diagonal**-0.5
        sums = abs(scale * (matrix @ scale))
        matrix.destroy()
        return sums

    def recombined(self, weights: Array, theta: Theta) -> "Operator":
        """The same A(μ) in other terms, of which number p is Σ `weights`[p, q] A_q."""
        rows = [with_values(self.pattern.rows, self.values @ own).copy() for own in weights]
        for own in rows:
            own.eliminate_zeros()
        return Operator(self.comm, rows, theta, self.gram_rows, self.space)

    def warn_of_mistakes(self, columns: int) -> None:
        """Warn if θ, or points with this many columns, do not suit what `separate` was given."""
        if (count := self.separated_parameters) is None:
            return
        if not self.theta.used_parameters(count):
            warn(
                self.comm,
                "No parameter occurs in the bilinear form, so the operator is the same at every "
                "mu. Perhaps the form holds another Constant than the one given to separate, as "
                "when it is made twice; or the Constant was interpolated into a Function, which "
                "does not follow it.",
            )
        if columns > count:
            warn(
                self.comm,
                f"The points have {columns} columns, but separate was given {count} parameter(s), "
                "so only the first columns are read. If one is a table's index, drop it.",
            )

    @cached_property
    def term_sizes(self) -> Array:
        return np.array([self.scaled_norm(self.values @ e) for e in np.eye(len(self.terms))])

    @cached_property
    def hermitian_terms(self) -> Array:
        """Flags for the terms that are Hermitian, to well within the allowance for rounding."""
        return self._vanishing(self.values - self.adjoint_values)

    @cached_property
    def skew_terms(self) -> Array:
        """Likewise for those whose Hermitian part is zero."""
        return self._vanishing(self.values + self.adjoint_values)

    def _vanishing(self, values: Any) -> Array:
        sizes = [self.scaled_norm(values @ e) for e in np.eye(len(self.terms))]
        return np.asarray(sizes <= 4 * EPS * self.term_sizes)

    @cached_property
    def integrands(self) -> Integrands | None:
        return self.reader(self)

    @cached_property
    def portable(self) -> Portable:
        return Portable(self.comm, self.space.identities())

    @cached_property
    def fingerprint(self) -> Array:
        matrices = [self.gram_values, *(self.values @ e for e in np.eye(len(self.terms)))]
        return fingerprint(self.comm, self.pattern, matrices, *self.space.labels())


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
