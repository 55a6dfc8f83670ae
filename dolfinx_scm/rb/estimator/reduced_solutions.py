"""What a solver hands to the estimator."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np

from ...support.arrays import Array

#: Some of the points of a batch, as a slice or as their numbers.
PointRows: TypeAlias = slice | Array

ALL_POINTS = slice(None)


class ReducedSolutions:
    """The reduced solutions at n points, with all else that a solver might have returned there.

    A user takes a solution from one call and its bound from another, and the two calls may round
    differently. A solver that chooses between two methods may then even choose differently. So a
    bound must hold for the `rivals` too.

    Attributes:
        coefficients: `(n, N)`, the solutions in the reduced basis.
        amplifications: `(n,)`, the factors by which the solver's own rounding enters the residual.
        rivals: Pairs of the numbers of some points, and the solutions nearly chosen there.
        num_fallbacks: At how many points the solver gave up its first method.
    """

    def __init__(self, coefficients: Array, amplifications: Array) -> None:
        self.coefficients = coefficients
        self.amplifications = amplifications
        self.rivals: list[tuple[Array, Array]] = []
        self.num_fallbacks = 0

    @cached_property
    def moduli(self) -> Array:
        """The modulus of each coefficient, or that of the rival's where it is larger."""
        moduli = abs(self.coefficients)
        for rows, rivals in self.rivals:
            moduli[rows] = np.maximum(moduli[rows], abs(rivals))
        return moduli

    def largest(self, function: Callable[[PointRows, Array], Array]) -> Array:
        """A function of points and their coefficients, or of the rival's where that is larger."""
        values = function(ALL_POINTS, self.coefficients)
        for rows, rivals in self.rivals:
            values[rows] = np.maximum(values[rows], function(rows, rivals))
        return values
