"""SCM²'s floor, the root of an LP in the products θ_p θ_q: y_pq = (T_p w, T_q w)_X / ‖w‖²_X."""

from collections.abc import Hashable
from typing import Any

import numpy as np

from ...linear_programs.simplex import Polytope
from ...support.arrays import EPS, Array
from ..floor import Patch
from ..ledger import Kind


class SquaredFloor(Patch):
    """The linear program for β², whose root is a floor.

    Its box is ±γ_p γ_q, by Cauchy–Schwarz, and each β(μ_j)² is a constraint.
    """

    name = "global"
    description = "the global patch"
    is_implied = True
    is_linear = False

    def sources(self) -> Hashable:
        return len(self.ledger.positions(Kind.INF_SUP))

    @property
    def is_ready(self) -> bool:
        return self._norms() is not None

    @staticmethod
    def costs(theta: Array) -> Array:
        p, q = np.triu_indices(theta.shape[-1])
        return theta[..., p] * theta[..., q] * np.where(p == q, 1.0, 2.0)

    @staticmethod
    def values(minima: Any) -> Any:
        return np.sign(minima) * np.sqrt(abs(minima)) * (1 - 2 * EPS)

    def over(self, vertices: Array, slack: Array) -> Array:
        """The floor is not concave in θ, so its vertices show nothing beyond β ≥ 0."""
        return np.zeros(vertices.shape[:-1])

    def _norms(self) -> Any:
        """The norm γ_q of each coordinate's term; `None` while one is missing."""
        return self.ledger.values(Kind.NORM, self.ledger.terms)

    def _polytope(self) -> Polytope:
        norms = self._norms()
        p, q = np.triu_indices(self.ledger.size)
        high = norms[p] * norms[q]
        rows, rhs = self.ledger.constraints(Kind.INF_SUP)
        return Polytope(np.where(p == q, 0.0, -high), high, self.costs(rows), rhs**2)
