"""What the greedy needs of a model that is being built."""

from dataclasses import dataclass
from typing import Protocol

from ...support.arrays import Array


@dataclass(frozen=True)
class Survey:
    """A model's errors at this rank's n training points.

    Attributes:
        mu: The `(n, P)` points.
        errors: A number that is not below the error measure at each point. The largest must be
            exact, and so must the largest of those that `can_improve`.
        can_improve: False where an error is all rounding or remainder, which no basis removes.
        coefficients: One row for each point, which `Learner.enrich` gets if that point is chosen.
    """

    mu: Array
    errors: Array
    can_improve: Array
    coefficients: Array


class Learner(Protocol):
    """A model that can be enriched. Each rank holds its share of the training points.

    All methods are collective.
    """

    @property
    def name(self) -> str:
        """What `size` counts, in the plural, for messages."""

    @property
    def size(self) -> int:
        """The number of basis functions so far."""

    def survey(self) -> Survey:
        """The errors of the model as it is now."""

    def enrich(self, mu: Array, coefficients: Array) -> bool:
        """Learn from the truth at one point. Returns false if the basis did not grow."""


class SamplingLearner(Learner, Protocol):
    """A learner whose training set can grow, as it must on a box."""

    def test(self, points: Array) -> Array:
        """The errors at this rank's share of some new points, which all ranks are given."""

    def adopt(self, chosen: Array) -> None:
        """Add the flagged points of the last `test` to the training set."""
