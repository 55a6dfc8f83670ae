"""The bounds at some points, which one certificate after another makes tighter."""

from dataclasses import dataclass, replace

import numpy as np

from ..support.arrays import Array


@dataclass
class PointBounds:
    """What is known of the constant at n points, and what the caller needs of it.

    Attributes:
        theta: `(n, D)`, the coordinates of θ.
        lower: `(n,)`, which is −∞ where nothing is known.
        upper: `(n,)`, which is ∞ where nothing is known.
        alpha: `(n,)` lower bounds on the coercivity constant, or `None` if they are of no use.
        tol: The gap that is good enough. A dear certificate may stop there.
        points: `(n, P)`, the parameters themselves, if they are known.
        needs_lower: Whether the caller will read `lower`.
        needs_upper: Whether it will read `upper`. If not, that may be left higher than it could be.
    """

    theta: Array
    lower: Array
    upper: Array
    alpha: Array | None = None
    tol: float = 0.5
    points: Array | None = None
    needs_lower: bool = True
    needs_upper: bool = True

    @staticmethod
    def unknown(theta: Array, with_alpha: bool = False) -> "PointBounds":
        """No bounds yet at `(n, D)` coordinates."""
        lower = np.full(len(theta), -np.inf)
        return PointBounds(theta, lower, -lower, lower.copy() if with_alpha else None)

    def __getitem__(self, rows: Array) -> "PointBounds":
        """A copy with only some of the points."""
        return replace(
            self,
            theta=self.theta[rows],
            lower=self.lower[rows],
            upper=self.upper[rows],
            alpha=None if self.alpha is None else self.alpha[rows],
            points=None if self.points is None else self.points[rows],
        )

    def raise_lower(self, values: Array) -> None:
        """Take in a lower bound for each point."""
        self.lower = np.maximum(self.lower, values)

    def reduce_upper(self, values: Array) -> None:
        """Take in an upper bound for each point."""
        self.upper = np.minimum(self.upper, values)
