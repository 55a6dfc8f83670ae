"""A polytope around θ(cell) that follows its curvature.

A quadratic polynomial on a box lies in the convex hull of its Bézier net. That has three points
along each axis on which θ bends, and two along the others.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np

from ..support.arrays import Array
from ..support.rounding import hull_rounding
from .taylor_model import TaylorModel


@dataclass(frozen=True)
class Hull:
    """The Taylor models of all θ_q on n cells.

    Attributes:
        centres: `(n, Q)`.
        slopes: `(n, P, Q)`.
        curves: `(n, P, P, Q)`.
        errors: `(n, Q)`, how far θ can be from the hull of `vertices`.
    """

    centres: Array
    slopes: Array
    curves: Array
    errors: Array

    @staticmethod
    def of(models: Sequence[TaylorModel]) -> "Hull":
        """The hull of the Taylor models of each θ_q."""

        def stacked(arrays: list[Array]) -> Array:
            return np.moveaxis(np.stack(arrays, -1), -2, 0)

        rounding = hull_rounding(len(models[0].slopes))
        return Hull(
            centres=stacked([model.centre for model in models]),
            slopes=stacked([model.slopes for model in models]),
            curves=stacked([model.curves for model in models]),
            errors=stacked([model.error + rounding * model.size for model in models]),
        )

    def mapped(self, linear: Callable[[Array], Array], terms: Array) -> "Hull":
        """The hull in other coordinates, each of which is a part of one of the `terms`."""
        errors = self.errors[:, terms]
        return Hull(linear(self.centres), linear(self.slopes), linear(self.curves), errors)

    def net(self) -> Array:
        """Where the vertices stand in [-1, 1]^P, shape `(v, P)`."""
        bends = np.diagonal(self.curves, axis1=1, axis2=2).any(axis=(0, 1))
        places = list(product(*[(-1.0, 0.0, 1.0) if bent else (-1.0, 1.0) for bent in bends]))
        return np.array(places).reshape(len(places), len(bends))

    def vertices(self) -> Array:
        """The `(n, v, Q)` vertices of the polytope around each cell's values of θ."""
        net = self.net()
        count, size = net.shape
        # The net of t² is 1, −1, 1.
        pairs = net[:, :, None] * net[:, None] - np.eye(size) * (net == 0)[:, None]
        curves = self.curves.reshape(len(self.centres), size**2, self.centres.shape[1])
        return self.centres[:, None] + net @ self.slopes + pairs.reshape(count, size**2) @ curves
