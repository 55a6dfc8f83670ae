"""The four eigenproblems, each posed as "find the smallest λ" (docs/mathematics.md).

A problem offers an X-self-adjoint operator whose largest eigenvalue gives λ, and a sparse
Hermitian block matrix K(s). The inertia of K(s) decides whether s < λ, and its inverse gives the
operator shifted to s and inverted. No product or inverse is ever formed.

A problem may be restricted to the X-orthogonal complement of some vectors V. A tall operator is
square by dummy unknowns, which no iterate holds. For it, read the pseudo-inverse for the inverse.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ...support.arrays import Array
from ..algebra.block_matrix import Blocks
from ..algebra.sparse import Matrix, total
from ..solvers.inner_product import InnerProduct
from ..solvers.orthogonal import Complement
from .inverse import Inverse
from .pseudo_inverse import PseudoInverse

#: Takes the first block of a right-hand side that is zero elsewhere; gives the solution's blocks.
BlockSolve: TypeAlias = Callable[[Array], Array]
Factors: TypeAlias = Inverse | PseudoInverse


@dataclass(frozen=True)
class Combination:
    """Σ θ_q A_q: its values and its adjoint's on the shared pattern, and its rounding level."""

    values: Array
    adjoint: Array
    noise: float

    def hermitian_part(self) -> "Combination":
        """Herm(A), which is its own adjoint."""
        values = (self.values + self.adjoint) / 2
        return Combination(values, values, self.noise)


@dataclass(frozen=True)
class Stage:
    """An operator, and the decreasing map from its eigenvalues to the problem's.

    One that `is_inverse` has its wanted eigenvalue as the largest in size too.
    One that `prefers_blocks` also takes several rows at once, in far less time for each.
    """

    apply: Callable[[Array], Array]
    eigenvalue: Callable[[float], float]
    is_inverse: bool = False
    prefers_blocks: bool = False


@dataclass(frozen=True)
class Norms:
    """X and Y, with their values on the pattern, and those of X's part on the dummies."""

    x: InnerProduct
    y: InnerProduct
    gram: Array
    test_gram: Array
    dummy_gram: Array | None = None


class Eigenproblem(ABC):
    """What the four eigenproblems have in common. `matrix` holds the values of `a`.

    Attributes:
        domain: Where the minimum is taken.
        iterates: That domain in the unknown that the stages act on, with its inner product.
    """

    #: K(s) has this many blocks in a row.
    order: int
    #: K(s) has this many times n positive pivots exactly when s < λ.
    positive_blocks: int
    #: A lower bound on λ that needs no proof.
    least = -np.inf
    #: The relative error of the first stage on a restricted domain, if A is nearly singular off it.
    blur = 0.0

    def __init__(self, a: Combination, matrix: Matrix, norms: Norms) -> None:
        self.a = a
        self.matrix = matrix
        self.x = norms.x
        self.y = norms.y
        self.gram = norms.gram
        self.test_gram = norms.test_gram
        self.restrict(Complement.whole(self.x))

    def restrict(self, domain: Complement) -> None:
        """Take the minimum over `domain` from now on. Collective."""
        self.domain = self.iterates = domain

    def excluder(self, eigenvectors: Array) -> Array:
        """What V must hold to take these eigenvectors out of the problem, and leave the others."""
        return eigenvectors

    def nullity(self, s: float) -> int:
        """How many of K(s)'s expected positive pivots are lost to null vectors and dummies."""
        of_kernel = len(self.x.kernel) if s > self.noise else 0
        of_dummies = self.x.num_dummies if s > 0 else 0
        return of_kernel + of_dummies

    @property
    def noise(self) -> float:
        """How far rounding can move λ."""
        return self.a.noise

    @abstractmethod
    def first(self) -> Stage:
        """The operator to iterate with before any K(s) has been factorised."""

    @abstractmethod
    def blocks(self, s: float) -> Blocks:
        """The blocks of K(s), as values on the pattern."""

    @abstractmethod
    def shifted(self, s: float, solve: BlockSolve) -> Stage:
        """The operator shifted to s < λ and inverted, from a `solve` with K(s)."""


class Coercivity(Eigenproblem):
    """The coercivity constant α: Herm(A) w = λ X w."""

    order = positive_blocks = 1

    def first(self) -> Stage:
        a = self.matrix

        def apply(w: Array) -> Array:
            is_hermitian = self.a.values is self.a.adjoint
            return -self.x.solve(a @ w if is_hermitian else (a @ w + a.adjoint(w)) / 2)

        return Stage(apply, lambda nu: -nu, prefers_blocks=not self.x.solver.rtol)

    def blocks(self, s: float) -> Blocks:
        return [[(self.a.values + self.a.adjoint) / 2 - s * self.gram]]

    def shifted(self, s: float, solve: BlockSolve) -> Stage:
        return Stage(lambda w: solve(self.x @ w)[0], lambda nu: s + reciprocal(nu), is_inverse=True)


class _SingularValue(Eigenproblem):
    """A singular value σ of A. [[0, Aᴴ], [A, 0]] has the eigenvalues ±σ in the product X ⊕ Y."""

    order = 2

    def blocks(self, s: float) -> Blocks:
        return [[-s * self.gram, self.a.adjoint], [self.a.values, -s * self.test_gram]]

    def shifted(self, s: float, solve: BlockSolve) -> Stage:
        # The first block of K⁻¹ is s (AᴴY⁻¹A − s²X)⁻¹.
        def eigenvalue(nu: float) -> float:
            return float(np.copysign(np.sqrt(max(s * s + s * reciprocal(nu), 0.0)), s))

        return Stage(lambda w: solve(self.x @ w)[0], eigenvalue, is_inverse=True)


class Continuity(_SingularValue):
    """Minus the continuity constant γ, which is the largest singular value."""

    positive_blocks = 2

    def first(self) -> Stage:
        a = self.matrix
        x = self.x
        y = self.y
        return Stage(lambda w: x.solve(a.adjoint(y.solve(a @ w))), lambda nu: -(abs(nu) ** 0.5))


class InfSup(_SingularValue):
    """The inf-sup constant β, the smallest singular value. `lu` is the factorisation of A."""

    positive_blocks = 1
    least = 0.0

    def __init__(
        self, a: Combination, matrix: Matrix, norms: Norms, lu: Factors, is_hermitian: bool = False
    ) -> None:
        super().__init__(a, matrix, norms)
        self._lu = lu
        self.is_hermitian = is_hermitian

    def first(self) -> Stage:
        lu = self._lu
        x = self.x
        y = self.y
        images, self.blur = _images(self.domain, y, lu, self.a.noise)
        return Stage(
            lambda w: lu.solve(y @ images.project(lu.solve_adjoint(x @ w))),
            lambda nu: reciprocal(nu) ** 0.5,
            is_inverse=True,
        )


class NaturalNorm(Eigenproblem):
    """The natural-norm constant β̄: Herm(A Ā⁻¹ Y) v = λ Y v, where v = Y⁻¹Āw.

    `lu` is the factorisation of Ā, the operator at the control point, and `beta` its β. K(s) may
    understate λ by `slack`, which gives its first block a diagonal. Without pivoting it needs one
    wherever A has none, as at a pressure; and null vectors need one too.
    """

    order = 3
    positive_blocks = 2

    def __init__(
        self,
        a: Combination,
        matrix: Matrix,
        norms: Norms,
        control: Combination,
        lu: Factors,
        beta: float,
        slack: float,
    ) -> None:
        self._control = control
        self._lu = lu
        self._beta = beta
        self._gain = 1.0
        self._slack = slack
        self._dummy_gram = norms.dummy_gram
        super().__init__(a, matrix, norms)

    def restrict(self, domain: Complement) -> None:
        self.domain = domain
        self.iterates, self.blur = _images(domain, self.y, self._lu, self._control.noise)

    def excluder(self, eigenvectors: Array) -> Array:
        return self.x.solve(self._lu.adjoint_product(eigenvectors))

    def nullity(self, s: float) -> int:
        return len(self.x.kernel) + self.x.num_dummies

    @property
    def noise(self) -> float:
        # An error in Ā is amplified by ‖AĀ⁻¹‖, which the iteration estimates as it goes.
        noise = (self.a.noise + self._gain * self._control.noise) / self._beta
        return noise + (noise**2 / self._slack if len(self.x.kernel) else 0.0)

    def first(self) -> Stage:
        if isinstance(self._lu, PseudoInverse):
            return Stage(self._within_range(self._lu), lambda nu: -nu)

        def apply(v: Array) -> Array:
            dual = self.y @ v
            forward = self._forward(self._lu.solve(dual), v, dual)
            return (forward + self._lu.solve_adjoint(self.matrix.adjoint(v))) / -2

        return Stage(apply, lambda nu: -nu)

    def _within_range(self, lu: PseudoInverse) -> Callable[[Array], Array]:
        """The first stage for a tall Ā, where only some v are Y⁻¹Āw.

        The others get an eigenvalue above the start vector's quotient, which is never the least.
        """
        outside = 0.0

        def apply(v: Array) -> Array:
            nonlocal outside
            w = lu.solve(self.y @ v)
            dual = lu.product(w)
            inside = self.y.solve(dual)
            forward = self._forward(w, inside, dual)
            if not outside:
                outside = 2 * self._gain
            back = lu.adjoint_product(forward) + self.matrix.adjoint(inside)
            return lu.solve_adjoint(back) / -2 - outside * (v - inside)

        return apply

    def _forward(self, w: Array, v: Array, dual: Array) -> Array:
        """Y⁻¹Aw, for v = Y⁻¹Āw with its `dual` Yv."""
        image = self.matrix @ w
        forward = self.y.solve(image)
        after, before = abs(total(self.x.comm, [np.vdot(forward, image), np.vdot(v, dual)]))
        if before:
            self._gain = max(self._gain, float(np.sqrt(after / before)))
        return forward

    def blocks(self, s: float) -> Blocks:
        a = self.a
        control = self._control
        beta = self._beta
        corner = -2 * self._slack * self.gram if self._slack else None
        if self._dummy_gram is not None:
            corner = -self._dummy_gram if corner is None else corner - self._dummy_gram
        return [
            [corner, control.adjoint / beta, (a.adjoint - s * control.adjoint) / beta],
            [control.values / beta, None, -self.test_gram],
            [(a.values - s * control.values) / beta, -self.test_gram, None],
        ]

    def shifted(self, s: float, solve: BlockSolve) -> Stage:
        return Stage(
            lambda v: solve(self._lu.adjoint_product(v) * (2 / self._beta))[2],
            lambda nu: s + reciprocal(nu),
            is_inverse=True,
        )


def _images(
    domain: Complement, y: InnerProduct, lu: Factors, noise: float
) -> tuple[Complement, float]:
    """Y⁻¹A times `domain`, which is the complement of A⁻ᴴXV; and its relative error."""
    if not len(domain):
        return Complement.whole(y), 0.0
    rows = np.array([*map(lu.solve_adjoint, domain.duals)])
    return Complement.whole(y).without(rows), noise * max(map(y.norm, rows))


def reciprocal(nu: float) -> float:
    """1/ν, and infinity where ν is not positive."""
    return 1 / nu if nu > 0 else np.inf
