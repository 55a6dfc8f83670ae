"""The greedy loop, on a training set or on samples of a box."""

from mpi4py import MPI

import numpy as np

from ...offline.box.sampling import fresh_points
from ...offline.greedy.picking import pick
from ...parameters.box import ParameterBox
from ...support.arrays import Array
from ...support.progress import Progress
from .learner import Learner, SamplingLearner

#: On a box, the share that must meet the tolerance, with the confidence of `coverage=`.
COVERAGE = 0.998
#: How many points of a box the first training set has.
FIRST_SAMPLE = 512
#: How many fresh samples of a box may fail before the greedy gives up.
_MAX_SAMPLES = 16
_LARGEST_FLOAT = float(np.finfo(float).max)


class Greedy:
    """The growth of one basis. Its methods are collective.

    Args:
        comm: The ranks.
        tol: The error measure to reach.
        max_size: The basis stops growing at this size.
        display: Where progress is shown.

    Attributes:
        history: The largest error measure at each size.
        has_met_tol: Whether the last of them is at most `tol`.
        is_full: Whether the basis has reached `max_size`.
        state: The size and the largest error measure, in words.
    """

    def __init__(self, comm: MPI.Intracomm, tol: float, max_size: int, display: Progress) -> None:
        self._comm = comm
        self._tol = tol
        self._max_size = max_size
        self._display = display
        self.history: list[float] = []
        self.has_met_tol = False
        self.is_full = False
        self.state = ""

    def train(self, learner: Learner) -> None:
        """Grow the basis until it meets the tolerance on the training set, or cannot."""
        self._grow(learner)
        self._display.show(self.state, keep=True)

    def train_on_box(self, learner: SamplingLearner, box: ParameterBox) -> None:
        """Grow the basis until it meets the tolerance on a fresh sample of the box, or cannot."""
        for attempt in range(1, 1 + _MAX_SAMPLES):
            self._grow(learner)
            if not self.has_met_tol:
                break
            errors = learner.test(fresh_points(box, COVERAGE, attempt, len(self.history))[0])
            worst = largest_on_any_rank(self._comm, errors)
            if worst <= self._tol:
                break
            self.history.pop()
            self._record(learner, worst)
            # The points that only just passed would be the next to fail.
            learner.adopt(errors > self._tol / 4)
        self._display.show(self.state, keep=True)

    def _grow(self, learner: Learner) -> None:
        # If the training set has grown, the present size is measured again.
        del self.history[-1:]
        while True:
            survey = learner.survey()
            self._record(learner, largest_on_any_rank(self._comm, survey.errors))
            # A point that is down to rounding must not keep the others from improving.
            errors = np.where(survey.can_improve, survey.errors, 0.0)
            largest = largest_on_any_rank(self._comm, errors)
            if largest <= self._tol or self.is_full:
                return
            # Scores are compared in single precision, whose range an error's units may exceed.
            scores = np.minimum(errors, _LARGEST_FLOAT) / min(largest, _LARGEST_FLOAT)
            choice = pick(self._comm, scores, survey.mu, survey.coefficients)
            assert choice is not None
            worst_point = choice[0]
            self._display.show(self.state)
            if not learner.enrich(worst_point.mu, worst_point.theta):
                return

    def _record(self, learner: Learner, largest_error: float) -> None:
        self.history.append(largest_error)
        self.has_met_tol = largest_error <= self._tol
        self.is_full = learner.size >= self._max_size
        self.state = f"{learner.size} {learner.name}, largest bound {largest_error:.3g}"


def largest_on_any_rank(comm: MPI.Intracomm, values: Array) -> float:
    """The largest of all ranks' values, or zero if there are none. Collective."""
    return float(comm.allreduce(values.max(initial=0.0), MPI.MAX))
