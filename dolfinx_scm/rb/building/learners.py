"""The stationary problem and its adjoint problems, as the greedy sees them."""

from abc import ABC, abstractmethod
from dataclasses import replace

import numpy as np

from ...support.arrays import Array, lengths
from ...truth.algebra.collective import together
from ...truth.algebra.sparse import total
from ...truth.operator.operator import coefficients
from ...truth.workspace import Workspace
from ..space.reduced_space import ReducedSpace
from ..space.sums import scaled_near_one
from ..training.greedy import largest_on_any_rank
from ..training.learner import Survey
from .error_search import ErrorSearch
from .full_problem import FullProblem
from .reduction import homogeneous_problem, primal_problem
from .training_points import PointDealer, TrainingPoints

#: With several fields, Galerkin's projection is given up once it fails at this share of the points.
_UNSTABLE_SHARE = 0.05


class _SnapshotLearner(ABC):
    """A `Learner` that adds the truth solution at the chosen point to its space.

    Attributes:
        space: The growing space.
        projection: The reduced system's, which may change from `"galerkin"` to `"minres"`.
    """

    def __init__(
        self,
        name: str,
        problem: FullProblem,
        workspace: Workspace,
        space: ReducedSpace,
        projection: str,
        search: ErrorSearch,
    ) -> None:
        self.name = name
        self.problem = problem
        self.workspace = workspace
        self.space = space
        self.projection = projection
        self._search = search

    @property
    def size(self) -> int:
        """The number of basis functions so far."""
        return self.space.size

    @property
    def points(self) -> TrainingPoints:
        """This rank's training points."""
        return self._search.points

    def survey(self) -> Survey:
        """The errors at the training points, with a projection that is stable on them."""
        errors = self._errors(self._search)
        if self._is_galerkin_unstable():
            self.projection = "minres"
            errors = self._errors(self._search)
        points = self.points
        theta_and_weights = np.hstack([points.theta, points.weights])
        return Survey(points.mu, errors, self._search.can_improve, theta_and_weights)

    def enrich(self, mu: Array, coefficients: Array) -> bool:
        """Add the truth solution for these values of θ, followed by the weights of the loads."""
        op = self.problem.op
        is_adjoint = self.space.is_adjoint
        self.problem.compare_forms_at(mu)
        theta, weights = np.split(coefficients, [len(op.terms)])
        if is_adjoint:
            theta = theta.conj()  # The workspace takes the θ of A, also to solve with Aᴴ.
        # Only the direction of a snapshot matters.
        load = scaled_near_one(op.comm, weights @ self.space.loads)
        return self.space.extend(self.workspace.solve(theta, load, is_adjoint))

    @abstractmethod
    def _errors(self, search: ErrorSearch) -> Array:
        """The error measures at the points of a search."""

    def _is_galerkin_unstable(self) -> bool:
        """Whether Galerkin's projection fails as it does on mixed problems such as Stokes flow."""
        op = self.problem.op
        num_fallbacks, num_points = total(op.comm, [self._search.num_fallbacks, len(self.points)])
        return op.num_fields > 1 and bool(num_fallbacks > _UNSTABLE_SHARE * num_points)


class PrimalLearner(_SnapshotLearner):
    """The `SamplingLearner` of the solution. Its error measure is Δ_N, or Δ_N / ‖u_N‖."""

    def __init__(
        self,
        problem: FullProblem,
        workspace: Workspace,
        space: ReducedSpace,
        dealer: PointDealer,
        points: TrainingPoints,
        relative: bool,
    ) -> None:
        search = ErrorSearch(points, points.lower, relative)
        super().__init__("basis functions", problem, workspace, space, problem.projection, search)
        self._dealer = dealer
        self._relative = relative
        self._tested_points = points
        self._solution_norms = search.solution_norms

    def survey(self) -> Survey:
        """The errors at the training points. It also notes the norms of the solutions there."""
        survey = super().survey()
        self._solution_norms = self._search.solution_norms
        return survey

    def test(self, points: Array) -> Array:
        """The errors at this rank's share of some new points."""
        self._tested_points = self._dealer.deal(points)
        return self._errors(self._search_on(self._tested_points))

    def adopt(self, chosen: Array) -> None:
        """Add the flagged points of the last `test` to the training set."""
        self._search = self._search_on(self.points.joined(self._tested_points, chosen))

    def as_share_of_solution(self, tol: float) -> float:
        """A tolerance for this learner's errors, relative to the largest solution. Collective."""
        if self._relative:
            return tol
        largest_norm = largest_on_any_rank(self.problem.op.comm, self._solution_norms)
        return tol / largest_norm if largest_norm else 0.0

    def _search_on(self, points: TrainingPoints) -> ErrorSearch:
        return ErrorSearch(points, points.lower, self._relative)

    def _errors(self, search: ErrorSearch) -> Array:
        return search.errors(primal_problem(self.problem, self.space, self.projection))


class AdjointLearner(_SnapshotLearner):
    """The `Learner` of an output's adjoint solution. Its error measure is ‖r_dual‖ / ‖ℓ‖.

    It takes over the training points and the projection of the finished `primal` learner.
    """

    def __init__(self, primal: PrimalLearner, space: ReducedSpace, output_number: int) -> None:
        problem = primal.problem
        points = primal.points
        with together(problem.op.comm):
            output_theta = coefficients(problem.outputs[output_number].theta, points.mu)
        points = replace(
            points,
            theta=points.theta.conj(),
            weights=output_theta.conj(),
            boundary_theta=np.zeros((len(points), 0)),
            load_delta=np.zeros(len(points)),
        )
        output_norms = lengths(points.weights @ space.residual_terms().loads)
        name = f"adjoint functions for output {output_number}"
        search = ErrorSearch(points, output_norms)
        super().__init__(name, problem, primal.workspace, space, primal.projection, search)

    def _errors(self, search: ErrorSearch) -> Array:
        errors = search.errors(homogeneous_problem(self.space, self.projection))
        # No basis can remove the allowance for rounding, and the output's bound holds it.
        return np.where(search.can_improve, errors, 0.0)
