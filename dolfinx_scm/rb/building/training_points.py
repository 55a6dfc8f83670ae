"""The training points of a stationary model, with all that does not change as its basis grows."""

from dataclasses import dataclass, fields

import numpy as np

from ...support.arrays import Array
from ...support.errors import InputError
from ...truth.algebra.collective import together
from ..estimator.remainders import RemainderSizes
from ..estimator.stability import lower_bounds
from .full_problem import FullProblem


@dataclass(frozen=True)
class TrainingPoints:
    """A rank's share of the training points. Each array has one row for each point.

    Attributes:
        mu: The points.
        lower: The lower bound of β, which is positive.
        theta: The operator's coefficients.
        weights: The weights of the loads.
        boundary_theta: The weights of the Dirichlet functions.
        operator_delta, load_delta: The sizes of the two remainders, which are finite.
    """

    mu: Array
    lower: Array
    theta: Array
    weights: Array
    boundary_theta: Array
    operator_delta: Array
    load_delta: Array

    def __len__(self) -> int:
        return len(self.mu)

    def remainder_sizes(self, rows: Array) -> RemainderSizes:
        """δ of the operator and of the load at some of the points."""
        is_finite = np.ones(len(rows), bool)
        return RemainderSizes(self.operator_delta[rows], self.load_delta[rows], is_finite)

    def joined(self, other: "TrainingPoints", chosen: Array) -> "TrainingPoints":
        """These points, followed by the flagged ones of `other`."""
        arrays = {}
        for field in fields(self):
            added = getattr(other, field.name)[chosen]
            arrays[field.name] = np.concatenate([getattr(self, field.name), added])
        return TrainingPoints(**arrays)


class PointDealer:
    """Deals training points out to the ranks, and sets aside those that can have no error bound.

    All methods are collective, and all ranks must pass the same points.
    """

    def __init__(self, problem: FullProblem) -> None:
        self._problem = problem
        self._comm = problem.op.comm
        self._uncertified: list[Array] = []

    def deal(self, points: Array) -> TrainingPoints:
        """This rank's share of the points that have a lower bound and finite remainders."""
        problem = self._problem
        mu = points[self._comm.rank :: self._comm.size]
        with together(self._comm):
            lower = lower_bounds(problem.stability, mu)
        deltas = problem.remainder_sizes(mu)
        is_certified = (lower > 0) & deltas.is_finite
        self._uncertified.append(mu[~is_certified])
        theta, weights, boundary_theta = problem.coefficients_at(mu[is_certified])
        return TrainingPoints(
            mu=mu[is_certified],
            lower=lower[is_certified],
            theta=theta,
            weights=weights,
            boundary_theta=boundary_theta,
            operator_delta=deltas.of_operator[is_certified],
            load_delta=deltas.of_load[is_certified],
        )

    def deal_first(self, points: Array) -> TrainingPoints:
        """Deal the points that training begins with. Raises if none of them can have a bound."""
        share = self.deal(points)
        if self._comm.allreduce(len(share)) == 0:
            raise InputError(
                "the lower bound is 0 at every training point; certify these points first"
            )
        return share

    def uncertified_points(self) -> Array:
        """The points that any rank has set aside so far."""
        of_all_ranks = self._comm.allgather(np.vstack(self._uncertified))
        return np.unique(np.vstack(of_all_ranks), axis=0)
