"""The greedy loops: for the solution, on points or on samples of a box, and for each adjoint."""

import math
from dataclasses import dataclass, field, replace

from mpi4py import MPI

import numpy as np

from ...offline.box.sampling import fresh_points
from ...offline.greedy.picking import pick
from ...parameters.box import ParameterBox
from ...support.arrays import Array, lengths
from ...support.errors import InputError
from ...support.progress import Progress
from ...truth.algebra.collective import together
from ...truth.algebra.sparse import total
from ...truth.operator.operator import coefficients
from ..stability import lower_bounds
from .basis import Basis
from .problem import Problem
from .sweep import Sample, Sweep

#: On a box, the share that must meet the tolerance, with the confidence of `coverage=`.
COVERAGE = 0.998
FIRST_SAMPLE = 512
_MAX_TRIES = 16
#: The share of ‖ℓ‖ that an adjoint residual is brought down to lies between these.
_DUAL_SHARES = 1e-8, 1e-3

#: With several fields, Galerkin's projection is given up once it fails at this share of the points.
_UNSTABLE = 0.05
_HUGE = float(np.finfo(float).max)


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
        self._problem = problem
        self._relative = relative
        self._max_size = max_size
        self._comm = problem.op.comm
        self._display = Progress("rb.greedy", progress and self._comm.rank == 0)
        self._left_out: list[Array] = []
        self._largest_norm = 0.0

    @property
    def left_out(self) -> Array:
        """The points of all ranks at which β_LB is 0."""
        return np.unique(np.vstack(self._comm.allgather(np.vstack(self._left_out))), axis=0)

    def take(self, points: Array) -> None:
        """Begin with these training points."""
        self._sample = self._prepared(points)
        if self._comm.allreduce(len(self._sample.mu)) == 0:
            raise InputError(
                "the lower bound is 0 at every training point; certify these points first"
            )

    def train(self, growth: Growth, box: ParameterBox | None) -> None:
        """Grow the primal basis; for a box, until a fresh sample passes."""
        for tries in range(1, 1 + _MAX_TRIES):
            sweep = self._sweep(self._sample)
            self._grow(growth, sweep)
            self._largest_norm = self._largest(sweep.norms)
            if box is None or not growth.met:
                break
            fresh = self._prepared(fresh_points(box, COVERAGE, tries, len(growth.history))[0])
            errors = self._errors(growth, self._sweep(fresh))
            worst = self._largest(errors)
            if worst <= growth.tol:
                break
            growth.met = False
            growth.history[-1] = worst
            # Those that only just passed would be the next to fail.
            self._sample = self._sample.joined(fresh, errors > growth.tol / 4)
        self._display.show(growth.state, keep=True)

    def train_dual(self, basis: Basis, number: int, primal: Growth) -> Growth:
        """Grow an adjoint basis, until its residual is as small beside ℓ as the error beside u."""
        mu = self._sample.mu
        theta = self._sample.theta.conj()
        with together(self._comm):
            weights = coefficients(self._problem.outputs[number].theta, mu).conj()
        sample = replace(self._sample, theta=theta, weights=weights, boundary=theta[:, :0])
        sample = replace(sample, of_load=np.zeros(len(mu)))
        sizes = lengths(weights @ basis.reduced().riesz_loads)
        share = primal.tol / (1.0 if self._relative else self._largest_norm or math.inf)
        growth = Growth(
            f"adjoint functions for output {number}", basis, float(np.clip(share, *_DUAL_SHARES))
        )
        self._grow(growth, Sweep(sample, sizes))
        self._display.show(growth.state, keep=True)
        return growth

    def _prepared(self, points: Array) -> Sample:
        """The own points that have a lower bound."""
        mu = points[self._comm.rank :: self._comm.size]
        with together(self._comm):
            lower = lower_bounds(self._problem.stability, mu)
        omitted = self._problem.omitted(mu, mu[:, :0])
        known = (lower > 0) & omitted.known
        self._left_out.append(mu[~known])
        weights = self._problem.weights(mu[known])
        omitted = omitted[known]
        return Sample(mu[known], lower[known], *weights, omitted.operator, omitted.load)

    def _sweep(self, sample: Sample) -> Sweep:
        return Sweep(sample, sample.lower, self._relative)

    def _errors(self, growth: Growth, sweep: Sweep) -> Array:
        basis = growth.basis
        if basis.is_adjoint:
            # No basis can remove the allowance for rounding, and the output's bound holds it.
            return sweep.errors(basis.reduced()) * sweep.unsettled
        return sweep.errors(self._problem.reduced(basis))

    def _grow(self, growth: Growth, sweep: Sweep) -> None:
        del growth.history[-1:]
        mu = sweep.sample.mu
        theta = sweep.sample.theta
        weights = sweep.sample.weights
        while True:
            errors = self._errors(growth, sweep)
            if self._is_unstable(sweep):
                growth.basis.projection = "minres"
                continue
            growth.history.append(self._largest(errors))
            growth.met = growth.history[-1] <= growth.tol
            # A point that is down to rounding must not keep the others from improving.
            errors = np.where(sweep.unsettled, errors, 0.0)
            largest = self._largest(errors)
            if largest <= growth.tol or len(growth.basis.vectors) >= self._max_size:
                return
            # Scores are compared in single precision, whose range an error's units may exceed.
            scores = np.minimum(errors, _HUGE) / min(largest, _HUGE)
            worst = pick(self._comm, scores, mu, np.hstack([theta, weights]))
            assert worst is not None
            self._display.show(growth.state)
            self._problem.compare_at(worst[0].mu)
            if not growth.basis.add_snapshot(*np.split(worst[0].theta, [theta.shape[1]])):
                return

    def _is_unstable(self, sweep: Sweep) -> bool:
        """Whether Galerkin's projection fails as it does on a saddle point."""
        failed, count = total(self._comm, [sweep.gave_way, len(sweep.sample.mu)])
        return self._problem.op.num_fields > 1 and bool(failed > _UNSTABLE * count)

    def _largest(self, values: Array) -> float:
        return float(self._comm.allreduce(values.max(initial=0.0), MPI.MAX))
