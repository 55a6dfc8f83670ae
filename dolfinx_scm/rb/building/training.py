"""The greedy loops: for the solution, on points or on samples of a box, and for each adjoint."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TypeAlias

from mpi4py import MPI

import numpy as np

from ...offline.box.sampling import fresh_points
from ...offline.greedy.picking import pick
from ...parameters.box import ParameterBox
from ...support.arrays import Array, chunks
from ...support.errors import InputError
from ...support.progress import Progress
from ...truth.algebra.collective import together
from ...truth.operator.operator import coefficients
from ..reduced import Reduced
from ..solutions import Solutions
from ..stability import lower_bounds
from .basis import Basis
from .problem import Problem

#: On a box, the share that must meet the tolerance, with the confidence of `coverage=`.
COVERAGE = 0.998
FIRST_SAMPLE = 512
_MAX_TRIES = 16
#: The share of ‖ℓ‖ that an adjoint residual is brought down to lies between these.
_DUAL_SHARES = 1e-8, 1e-3

#: A residual whose bound is within this factor of its allowance for rounding is as good as zero.
_SETTLED = 1.1
_HUGE = float(np.finfo(float).max)

#: The error measure at a rank's points, flags for those that can improve, θ and the loads' weights.
Measure: TypeAlias = Callable[[], tuple[Array, Array, Array, Array]]


@dataclass
class Growth:
    """One basis as it grows.

    Attributes:
        history: The largest error measure at each size.
        met: Whether the last of them meets `tol`.
    """

    name: str
    basis: Basis
    tol: float
    history: list[float] = field(default_factory=list)
    met: bool = False

    @property
    def state(self) -> str:
        """For messages."""
        return f"{len(self.basis.vectors)} {self.name}, largest bound {self.history[-1]:.3g}"


class Trainer:
    """Each rank holds its share of the points. All methods are collective."""

    def __init__(self, problem: Problem, relative: bool, max_size: int, progress: bool) -> None:
        self._problem, self._relative, self._max_size = problem, relative, max_size
        self._comm = problem.op.comm
        self._display = Progress("rb.greedy", progress and self._comm.rank == 0)
        self._columns: list[Array] = []
        self._left_out: list[Array] = []
        self._largest_norm = 0.0

    @property
    def left_out(self) -> Array:
        """The points of all ranks at which β_LB is 0."""
        return np.unique(np.vstack(self._comm.allgather(np.vstack(self._left_out))), axis=0)

    def take(self, points: Array) -> None:
        """Begin with these training points."""
        self._columns = self._prepared(points)
        if self._comm.allreduce(len(self._columns[0])) == 0:
            raise InputError(
                "the lower bound is 0 at every training point; certify these points first"
            )

    def train(self, growth: Growth, box: ParameterBox | None) -> None:
        """Grow the primal basis; for a box, until a fresh sample passes."""
        for tries in range(1, 1 + _MAX_TRIES):
            self._grow(
                growth,
                lambda: (*self._errors(growth, self._columns), self._columns[2], self._columns[3]),
            )
            if box is None or not growth.met:
                break
            fresh = self._prepared(fresh_points(box, COVERAGE, tries, len(growth.history))[0])
            errors = self._errors(growth, fresh)[0]
            if (worst := self._largest(errors)) <= growth.tol:
                break
            growth.met, growth.history[-1] = False, worst
            # Those that only just passed would be the next to fail.
            rows = errors > growth.tol / 4
            self._columns = [
                np.concatenate([old, new[rows]])
                for old, new in zip(self._columns, fresh, strict=True)
            ]
        self._display.show(growth.state, keep=True)

    def train_dual(self, basis: Basis, number: int, primal: Growth) -> Growth:
        """Grow an adjoint basis, until its residual is as small beside ℓ as the error beside u."""
        mu, _, theta = self._columns[:3]
        with together(self._comm):
            weights = coefficients(self._problem.outputs[number].theta, mu).conj()

        def measure() -> tuple[Array, Array, Array, Array]:
            reduced, own = basis.reduced(), theta.conj()
            _, residuals, unsettled = _swept(reduced, own, weights)
            shares = _ratios(residuals, np.linalg.norm(weights @ reduced.riesz_loads, axis=1))
            # No basis can remove the allowance for rounding, and the output's bound holds it.
            return shares * unsettled, unsettled, own, weights

        share = primal.tol / (1.0 if self._relative else self._largest_norm or math.inf)
        growth = Growth(
            f"adjoint functions for output {number}", basis, float(np.clip(share, *_DUAL_SHARES))
        )
        self._grow(growth, measure)
        self._display.show(growth.state, keep=True)
        return growth

    def _prepared(self, points: Array) -> list[Array]:
        """The own points that have a lower bound, that bound, and their three kinds of weights."""
        mu = points[self._comm.rank :: self._comm.size]
        with together(self._comm):
            lower = lower_bounds(self._problem.stability, mu)
        self._left_out.append(mu[lower == 0])
        return [mu[lower > 0], lower[lower > 0], *self._problem.weights(mu[lower > 0])]

    def _errors(self, growth: Growth, columns: list[Array]) -> tuple[Array, Array]:
        _, lower, theta, weights, boundary = columns
        reduced = self._problem.reduced(growth.basis)
        solutions, residuals, unsettled = _swept(reduced, theta, weights)
        errors, norms = residuals / lower, reduced.solution_norms(boundary, solutions)
        self._largest_norm = self._largest(norms)
        return _ratios(errors, norms) if self._relative else errors, unsettled

    def _grow(self, growth: Growth, measure: Measure) -> None:
        del growth.history[-1:]
        while True:
            errors, unsettled, theta, weights = measure()
            growth.history.append(self._largest(errors))
            growth.met = growth.history[-1] <= growth.tol
            # A point that is down to rounding must not keep the others from improving.
            errors = np.where(unsettled, errors, 0.0)
            largest = self._largest(errors)
            if largest <= growth.tol or len(growth.basis.vectors) >= self._max_size:
                return
            # Scores are compared in single precision, whose range an error's units may exceed.
            scores = np.minimum(errors, _HUGE) / min(largest, _HUGE)
            worst = pick(self._comm, scores, self._columns[0], np.hstack([theta, weights]))
            assert worst is not None
            self._display.show(growth.state)
            if not growth.basis.add_snapshot(*np.split(worst[0].theta, [theta.shape[1]])):
                return

    def _largest(self, values: Array) -> float:
        return float(self._comm.allreduce(values.max(initial=0.0), MPI.MAX))


def _swept(reduced: Reduced, theta: Array, weights: Array) -> list[Array]:
    """The solutions, their residuals' norms, and flags for those that are more than rounding."""
    parts = chunks(max(len(theta), 1), reduced.riesz_loads.shape[1])
    solved = (Solutions(reduced, theta[part], weights[part]) for part in parts)
    found = [
        (x.coefficients, x.residual_norms, x.residual_norms > _SETTLED * x.residuals[1])
        for x in solved
    ]
    return [*map(np.concatenate, zip(*found, strict=True))]


def _ratios(errors: Array, norms: Array) -> Array:
    """The relative error of zero is 1, unless it is exact."""
    return np.divide(errors, norms, out=np.sign(errors), where=norms > 0)
