"""Numbers that are never below the dual norm of the true residual."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...support.arrays import Array, lengths
from .reduced_solutions import ALL_POINTS, PointRows, ReducedSolutions
from .residual_terms import ResidualTerms


class Residuals:
    """The residuals r = f − Au of some reduced solutions.

    The true residual differs from the computed one by rounding and, if a form is not affine, by
    what its interpolation leaves out. The `allowances` bound the dual norm of that difference.

    Args:
        terms: The residual's affine terms.
        theta: `(n, Q)`, the operator's coefficients at n points.
        weights: `(n, L)`, the weights of the loads there.
        solutions: The reduced solutions there.
        omitted: For some of the points and a solution at each, a bound on what interpolation
            leaves out of the residual. `None` if the operator and the load are affine.

    Attributes:
        coefficients: `(n, M)`, the computed residuals in the basis of Riesz vectors.
    """

    def __init__(
        self,
        terms: ResidualTerms,
        theta: Array,
        weights: Array,
        solutions: ReducedSolutions,
        omitted: Callable[[PointRows, Array], Array] | None = None,
    ) -> None:
        self._terms = terms
        self._theta = theta
        self._weights = weights
        self._solutions = solutions
        self._omitted = omitted
        self.coefficients = terms.residuals(theta, weights, solutions.coefficients)

    @cached_property
    def allowances(self) -> Array:
        """`(n,)`, how far each true residual can be from the computed one."""
        return self._allowances(ALL_POINTS, self._solutions.coefficients)

    @cached_property
    def norms(self) -> Array:
        """`(n,)`, numbers above the dual norm of each true residual."""
        return self.norms_along(slice(None))

    def norms_along(self, riesz_vectors: slice | Array) -> Array:
        """Numbers above the norm of each true residual's part along some of the Riesz vectors.

        Nothing is known of the direction of what the computed residual lacks, so each part gets
        the whole allowance.
        """
        norms = lengths(self.coefficients[:, riesz_vectors]) + self.allowances
        for rows, rivals in self._solutions.rivals:
            residuals = self._terms.residuals(self._theta[rows], self._weights[rows], rivals)
            rival_norms = lengths(residuals[:, riesz_vectors]) + self._allowances(rows, rivals)
            norms[rows] = np.maximum(norms[rows], rival_norms)
        return np.asarray(norms)

    def _allowances(self, rows: PointRows, coefficients: Array) -> Array:
        allowances = self._terms.rounding(
            self._theta[rows],
            self._weights[rows],
            self._solutions.moduli[rows],
            self._solutions.amplifications[rows],
        )
        if self._omitted is not None:
            allowances += self._omitted(rows, coefficients)
        return allowances
