"""The eigenproblems on the blocks of a saddle point, each posed as "find the smallest λ".

They live on all the unknowns. Those that a problem is not about get an eigenvalue out of its way.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ....support.arrays import Array
from ....truth.algebra.block_matrix import Blocks
from ....truth.algebra.sparse import Matrix
from ....truth.spectra.eigenproblems import (
    BlockSolve,
    Coercivity,
    Combination,
    Eigenproblem,
    Norms,
    Stage,
    reciprocal,
)
from .partition import Partition

#: Above the spectrum of a Schur problem, whose matrices are scaled to norms of about one.
_OUT_OF_THE_WAY = 2.0


class BlockCoercivity(Coercivity):
    """α of K or of C, where `a` has a multiple of X on the other unknowns."""

    def __init__(self, a: Combination, matrix: Matrix, norms: Norms, null_count: int) -> None:
        super().__init__(a, matrix, norms)
        self._null_count = null_count

    def nullity(self, s: float) -> int:
        return self._null_count if s > self.noise else 0


@dataclass(frozen=True)
class Metric:
    """A norm that is X on the multipliers: its values on the pattern, its inverse, its rounding."""

    values: Array
    solve: Callable[[Array], Array]
    noise: float


class Inversion(Coercivity):
    """An eigenproblem that only serves to invert a Hermitian matrix, by the proofs' solver."""

    def shifted(self, s: float, solve: BlockSolve) -> Stage:
        return Stage(lambda b: solve(b)[0], reciprocal)


class Schur(Eigenproblem):
    """(Herm(G N⁻¹Hᴴ) + C) p = λ X p on the multipliers, where G and H have the shape of B.

    With P = (G + H)/2 and M = (G − H)/2 the matrix is P N⁻¹Pᴴ − M N⁻¹Mᴴ + C. So it is the Schur
    complement of two sparse blocks, with the primal unknowns once under each sign.

    Args:
        plus: [[0, Pᴴ], [P, C]].
        minus: [[0, Mᴴ], [M, 0]].
        matrices: `plus` and `minus`, as matrices.
        norms: X.
        metric: N, the norm of the primal unknowns.
        partition: The unknowns.
    """

    order = 2
    positive_blocks = 2

    def __init__(
        self,
        plus: Combination,
        minus: Array,
        matrices: Sequence[Matrix],
        norms: Norms,
        metric: Metric,
        partition: Partition,
    ) -> None:
        self._metric = metric
        self._minus = minus
        self._minus_matrix = matrices[1]
        self._partition = partition
        super().__init__(plus, matrices[0], norms)

    def excluder(self, eigenvectors: Array) -> Array:
        return np.asarray(eigenvectors * self._partition.multipliers)

    def nullity(self, s: float) -> int:
        num_primal = self._partition.counts[0]
        num_null_multipliers = self._partition.null_counts[1] if s > self.noise else 0
        return num_primal + num_null_multipliers

    def first(self) -> Stage:
        multipliers = self._partition.multipliers
        solve = self._metric.solve

        def apply(w: Array) -> Array:
            p = w * multipliers
            plus = self.matrix @ p
            minus = self._minus_matrix @ p
            images = plus + self.matrix @ solve(plus * ~multipliers)
            images = images - self._minus_matrix @ solve(minus)
            return np.asarray(-self.x.solve(images * multipliers) - _OUT_OF_THE_WAY * (w - p))

        return Stage(apply, lambda nu: -nu)

    def blocks(self, s: float) -> Blocks:
        # The second block is doubled, so that no mixture of the two has a zero diagonal.
        part = self._partition
        return [
            [
                self.a.values - self._metric.values * np.where(part.primal, 1.0, s),
                2 * self._minus * part.constraint,
            ],
            [2 * self._minus * part.transposed, 4 * self._metric.values],
        ]

    def shifted(self, s: float, solve: BlockSolve) -> Stage:
        multipliers = self._partition.multipliers

        def apply(w: Array) -> Array:
            return np.asarray(multipliers * solve(self.x @ (multipliers * w))[0])

        return Stage(apply, lambda nu: s + reciprocal(nu), True)


class LeastPositive(Eigenproblem):
    """The least positive eigenvalue of a Hermitian matrix that should have `count` of them.

    The proof is of the claim that `count` eigenvalues lie above s, whatever the others are.
    """

    order = 1
    positive_blocks = 1
    least = 0.0

    def __init__(self, a: Combination, matrix: Matrix, norms: Norms, count: int) -> None:
        super().__init__(a, matrix, norms)
        self._others = matrix.size - count
        #: The inverse of the matrix at a tiny shift, which whoever factorises it must set.
        self.start: Stage | None = None

    def nullity(self, s: float) -> int:
        return int(self._others)

    def first(self) -> Stage:
        assert self.start is not None
        return self.start

    def blocks(self, s: float) -> Blocks:
        return [[(self.a.values + self.a.adjoint) / 2 - s * self.gram]]

    def shifted(self, s: float, solve: BlockSolve) -> Stage:
        return Stage(lambda w: solve(self.x @ w)[0], lambda nu: s + reciprocal(nu))
