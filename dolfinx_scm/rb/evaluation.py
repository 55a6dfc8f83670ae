"""A stationary model at a batch of points: the solver's answer, handed on to the estimator."""

from dataclasses import dataclass
from functools import cached_property

from ..online.remainder import Remainder
from ..support.arrays import Array
from .estimator.remainders import RemaindersAtPoints
from .estimator.residual_terms import load_weights
from .estimator.residuals import Residuals
from .reduced_problem import ReducedProblem


@dataclass(frozen=True)
class OutputCorrection:
    """The correction ψᴴr of an output at n points, where ψ is its reduced adjoint solution.

    Attributes:
        values: ψᴴr.
        adjoint_norms: Numbers above ‖ψ‖.
        adjoint_residual_norms: Numbers above the dual norm of the adjoint residual, for the affine
            terms of the forms.
    """

    values: Array
    adjoint_norms: Array
    adjoint_residual_norms: Array


class Evaluation:
    """The reduced solutions at n points. What only a bound needs is computed on first use.

    Args:
        problem: The reduced problem.
        load_remainder: What the terms of the right-hand side leave out, if it is not affine.
        points: The `(n, P)` points.
        theta, rhs_theta, boundary_theta: The coefficients of the operator, of the right-hand side
            and of the Dirichlet values there.

    Attributes:
        solutions: The reduced solutions.
        remainders: Those of the operator and the right-hand side; `None` if both are affine.
        corrections: Those that have been computed so far, by the first term of their output.
    """

    def __init__(
        self,
        problem: ReducedProblem,
        load_remainder: Remainder | None,
        points: Array,
        theta: Array,
        rhs_theta: Array,
        boundary_theta: Array,
    ) -> None:
        self.problem = problem
        self.points = points
        self.theta = theta
        self.boundary_theta = boundary_theta
        self._weights = load_weights(theta, rhs_theta, boundary_theta)
        self.solutions = problem.system.solve(theta, self._weights)
        self.remainders = None
        if problem.remainder is not None or load_remainder is not None:
            self.remainders = RemaindersAtPoints(
                problem.remainder, load_remainder, points, boundary_theta
            )
        self.corrections: dict[int, OutputCorrection] = {}

    @cached_property
    def residuals(self) -> Residuals:
        """The residuals of the solutions in the user's whole forms."""
        omitted = None if self.remainders is None else self.remainders.in_residuals
        terms = self.problem.system.residual_terms
        return Residuals(terms, self.theta, self._weights, self.solutions, omitted)
