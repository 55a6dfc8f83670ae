"""All that a stationary model holds apart from its basis, and the bounds that follow from it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..online.remainder import Remainder
from ..parameters.theta import Theta
from ..support.arrays import Array
from .estimator.fields import Fields
from .estimator.stability import Stability, error_bounds, lower_bounds
from .evaluation import Evaluation
from .outputs import Output
from .reduced_problem import ReducedProblem


@dataclass(frozen=True)
class TrainingSummary:
    """What the greedy found.

    Attributes:
        converged: Whether it met its tolerance at every training point.
        history: The largest bound at each size of the basis.
        uncertified_points: The training points that have no bound.
    """

    converged: bool
    history: Array
    uncertified_points: Array


@dataclass(frozen=True)
class ModelData:
    """A model's small arrays and functions. Nothing here has the size of the mesh.

    Attributes:
        problem: The reduced problem.
        stability: The lower bound of β.
        theta, rhs_theta, boundary_theta: The coefficients of the operator, of the right-hand side
            and of the Dirichlet values.
        rhs_remainder: What the terms of the right-hand side leave out, if it is not affine.
        outputs: The outputs.
        has_output_list: Whether the outputs were given as a list, even if it is a list of one.
        fields: What is known of the operator's fields.
        training: What the greedy found.
        typical_points: Points at which callables are checked when a file is opened.
        fingerprint: Identifies the operator.
    """

    problem: ReducedProblem
    stability: Stability
    theta: Theta
    rhs_theta: Theta
    boundary_theta: Theta
    rhs_remainder: Remainder | None
    outputs: Sequence[Output]
    has_output_list: bool
    fields: Fields
    training: TrainingSummary
    typical_points: Array
    fingerprint: Array

    @property
    def num_parameters(self) -> int:
        """P, the length of a point."""
        return int(self.typical_points.shape[1])

    def evaluate(self, points: Array) -> Evaluation:
        """Solve the reduced problem at `(n, P)` points."""
        theta = self.theta(points)
        rhs_theta = self.rhs_theta(points)
        boundary_theta = self.boundary_theta(points)
        return Evaluation(
            self.problem, self.rhs_remainder, points, theta, rhs_theta, boundary_theta
        )

    def error_bounds(self, evaluation: Evaluation) -> Array:
        """Δ_N at each point; infinite where β_LB is zero or a remainder is not bounded."""
        lower = lower_bounds(self.stability, evaluation.points)
        if evaluation.remainders is not None:
            lower = np.where(evaluation.remainders.sizes.is_finite, lower, 0.0)
        return error_bounds(evaluation.residuals.norms, lower)

    def field_error_bounds(self, evaluation: Evaluation, field: int) -> Array:
        """The bound on the error of one field at each point, which is never above Δ_N."""
        whole = self.error_bounds(evaluation)
        points = evaluation.points
        by_gains = self.fields.error_bounds(self.stability, points, evaluation.residuals, field)
        if evaluation.remainders is not None:
            by_gains = np.where(evaluation.remainders.sizes.is_finite, by_gains, np.inf)
        return np.asarray(np.minimum(whole, by_gains))

    def output_error_bounds(self, evaluation: Evaluation) -> list[Array]:
        """For each output, the bound on its error at each point."""
        errors = self.error_bounds(evaluation)
        is_bounded = np.isfinite(errors)
        errors = np.where(is_bounded, errors, 0.0)
        return [
            np.where(is_bounded, output.error_bounds(evaluation, errors), np.inf)
            for output in self.outputs
        ]

    def truncated(self, size: int) -> "ModelData":
        """The model on its first `size` basis functions. Adjoint bases keep their sizes."""
        num_dirichlet = len(self.problem.lifting)
        outputs = [output.truncated(size, num_dirichlet) for output in self.outputs]
        return replace(self, problem=self.problem.truncated(size), outputs=outputs)
