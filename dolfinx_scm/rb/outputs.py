"""One output of a stationary model with its bound, corrected by an adjoint solution if it has one.

For any ψ, ℓ(u) − ℓ(u_N) − ψᴴr = (r_dual, e), with r_dual = conj(ℓ) − Aᴴψ. So the corrected output
is off by at most ‖r_dual‖·‖r‖ / β.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..parameters.theta import Theta
from ..support.arrays import Array, lengths
from .estimator.reduced_solutions import PointRows
from .estimator.remainders import ReducedRemainder
from .estimator.residuals import Residuals
from .evaluation import Evaluation, OutputCorrection
from .reduced_problem import ReducedProblem


@dataclass(frozen=True)
class Adjoint:
    """An output's adjoint problem Aᴴψ = conj(ℓ), on a reduced basis.

    Attributes:
        problem: The reduced problem; `None` if the primal solution is the adjoint one too.
        pairing: The products of the adjoint basis with the primal problem's Riesz vectors.
    """

    problem: ReducedProblem | None
    pairing: Array

    def correction(self, primal: Evaluation, output_theta: Array) -> OutputCorrection:
        """The correction of the output whose coefficients at the points are `output_theta`."""
        if self.problem is None:
            solutions = primal.solutions
            residuals = primal.residuals
        else:
            theta = primal.theta.conj()
            weights = output_theta.conj()
            solutions = self.problem.system.solve(theta, weights)
            residuals = Residuals(self.problem.residual_terms, theta, weights, solutions)
        tested = solutions.coefficients.conj() @ self.pairing
        values = (tested * primal.residuals.coefficients).sum(axis=1)
        return OutputCorrection(values, lengths(solutions.moduli), residuals.norms)


@dataclass(frozen=True)
class Output:
    """A linear output ℓ(u; μ) of a model.

    Attributes:
        theta: The coefficients of its terms.
        first_term: Where its terms begin among the reduced problem's `OutputTerms`.
        adjoint: Its adjoint problem, if it is to be corrected.
        remainder: What its terms leave out of its form, if that is not affine.
    """

    theta: Theta
    first_term: int
    adjoint: Adjoint | None = None
    remainder: ReducedRemainder | None = None

    def values(self, evaluation: Evaluation) -> Array:
        """The output at each point."""
        theta = self.theta(evaluation.points)
        coefficients = np.hstack([evaluation.boundary_theta, evaluation.solutions.coefficients])
        values = evaluation.problem.outputs.evaluate(self._rows, theta, coefficients)
        if self.adjoint is None:
            return values
        return np.asarray(values + self._correction(evaluation, theta).values)

    def error_bounds(self, evaluation: Evaluation, errors: Array) -> Array:
        """Bounds on the error of `values`, from finite bounds on the `errors` of the solutions."""
        theta = self.theta(evaluation.points)
        terms = evaluation.problem.outputs
        moduli = np.hstack([abs(evaluation.boundary_theta), evaluation.solutions.moduli])
        rounding = terms.rounding(self._rows, theta, moduli)
        delta, omitted = self._remainder_bounds(evaluation)
        plain = (terms.dual_norms(self._rows, theta) + delta) * errors
        if self.adjoint is None:
            return np.asarray(plain + omitted + rounding)

        correction = self._correction(evaluation, theta)
        psi_norms = correction.adjoint_norms
        adjoint_omitted = delta
        if evaluation.remainders is not None:
            adjoint_omitted = delta + evaluation.remainders.sizes.of_operator * psi_norms
        residuals = evaluation.residuals
        sharp = (correction.adjoint_residual_norms + adjoint_omitted) * errors
        sharp = sharp + psi_norms * residuals.allowances
        # With a poor ψ, it is better to count the whole correction as an error.
        plain = plain + psi_norms * residuals.norms
        return np.asarray(np.minimum(sharp, plain) + omitted + rounding)

    def truncated(self, size: int, num_dirichlet: int) -> "Output":
        """The output on the first `size` basis functions. An adjoint basis of its own stays."""
        adjoint = self.adjoint
        if adjoint is not None and adjoint.problem is None:
            adjoint = Adjoint(None, adjoint.pairing[:size])
        remainder = self.remainder
        if remainder is not None:
            remainder = remainder.truncated(num_dirichlet + size)
        return replace(self, adjoint=adjoint, remainder=remainder)

    def _remainder_bounds(self, evaluation: Evaluation) -> tuple[Array | float, Array | float]:
        """The output's δ where it is finite, and what the terms can miss of ℓ(u_N)."""
        remainder = self.remainder
        if remainder is None:
            return 0.0, 0.0

        def measure(rows: PointRows, coefficients: Array) -> Array:
            return remainder.measure(evaluation.boundary_theta[rows], coefficients)

        delta = remainder.delta(evaluation.points)
        is_finite = np.isfinite(delta)
        delta = np.where(is_finite, delta, 0.0)
        return delta, np.where(is_finite, delta * evaluation.solutions.largest(measure), np.inf)

    def _correction(self, evaluation: Evaluation, theta: Array) -> OutputCorrection:
        """The correction, which `values` and `error_bounds` share."""
        assert self.adjoint is not None
        if self.first_term not in evaluation.corrections:
            evaluation.corrections[self.first_term] = self.adjoint.correction(evaluation, theta)
        return evaluation.corrections[self.first_term]

    @property
    def _rows(self) -> slice:
        return slice(self.first_term, self.first_term + self.theta.size)
