"""What an operator keeps of the form that it interpolates, to make other terms for it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from ...integrands.term_integrands import TermIntegrands
from ...online.remainder import Remainder
from ...parameters.theta import Theta
from ...support.arrays import Array
from ..algebra.sparse import Rows


@dataclass(frozen=True)
class Hierarchy:
    """The M terms of one interpolant. The first m sites alone make a coarser one.

    Attributes:
        factor: The θ expression that all the terms share.
        triangle: The values of the hierarchical basis at the sites, one site a row.
        bounds: Estimates of the remainder with 1 to M terms, without the factor.
    """

    factor: str
    triangle: Array
    bounds: Array


@dataclass(frozen=True)
class Interpolation:
    """The interpolants of a form that is not affine. The functions that it holds are collective.

    The operator's last terms are those of the `hierarchies`, in order.

    Attributes:
        remainder: Gives the remainder for some counts of terms, one for each hierarchy.
        read: Takes such counts, and then the arguments of an `Operator.reader`.
        reach: Whole rows R. With Dirichlet values, the remainder's image of u is below δ √(uᴴRu).
    """

    hierarchies: Sequence[Hierarchy]
    remainder: Callable[[Sequence[int]], Remainder]
    read: Callable[..., TermIntegrands | None]
    reach: Rows

    @property
    def counts(self) -> tuple[int, ...]:
        """How many terms each hierarchy has."""
        return tuple(len(hierarchy.bounds) for hierarchy in self.hierarchies)

    def reader(self, counts: Sequence[int]) -> Callable[..., TermIntegrands | None]:
        """The reader of integrands for the operator with so many terms."""
        return partial(self.read, counts)

    def estimate(self, counts: Sequence[int], points: Array) -> Array:
        """An estimate of δ at `(n, P)` points, with no work on the mesh. Not collective."""
        bounds = [
            hierarchy.bounds[count - 1]
            for hierarchy, count in zip(self.hierarchies, counts, strict=True)
        ]
        return np.asarray(abs(self._factors(points)) @ bounds)

    def fewest(self, allowed: Array, points: Array) -> Array:
        """The counts that keep δ below `allowed` at each point, or else all. Not collective."""
        with np.errstate(all="ignore"):
            shares = allowed[:, None] / abs(self._factors(points)) / len(self.hierarchies)
        limits = np.fmin.reduce(shares, axis=0, initial=np.inf)
        needed = [
            (hierarchy.bounds > limit).sum() + 1
            for hierarchy, limit in zip(self.hierarchies, limits, strict=True)
        ]
        return np.minimum(needed, self.counts)

    @cached_property
    def _factors(self) -> Theta:
        """The factors of all hierarchies, as one θ."""
        return Theta([hierarchy.factor for hierarchy in self.hierarchies], len(self.hierarchies))

    def coarser(self, counts: Sequence[int], theta: Theta) -> tuple[Array, Theta]:
        """The terms for these counts as weights of all terms, one a row; and their θ."""
        assert theta.expressions is not None
        first = theta.size - sum(self.counts)
        blocks = [np.eye(first)]
        texts = list(theta.expressions[:first])
        for hierarchy, count in zip(self.hierarchies, counts, strict=True):
            upper = hierarchy.triangle.T[:count]
            blocks.append(solve_triangular(upper[:, :count], upper))
            texts += theta.expressions[first : first + count]
            first += len(hierarchy.bounds)
        return block_diag(*blocks), Theta(texts, len(texts))
