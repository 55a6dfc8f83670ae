"""What `verify` and `rb.verify` return: the numbers, the verdict, and how they are printed."""

import textwrap
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..support.arrays import Array, frozen
from ..truth.operator.operator import Operator
from .tables import TextTable


def describe_matrix(op: Operator) -> str:
    """Words for the matrix from which the truth is computed."""
    source = "the sum of the operator's terms"
    if op.whole_form is not None:
        source = "the whole form as DOLFINx assembles it"
    size = f"{op.space.size:,} free dofs"
    if op.is_rectangular:
        size = f"{op.space.size:,} trial and {op.test_space.size:,} test dofs"
    if len(op.x.kernel):
        size += ", without the declared null space"
    return f"{source} ({size})"


def _freeze_arrays(owner: object) -> None:
    for name, value in vars(owner).items():
        if isinstance(value, np.ndarray):
            object.__setattr__(owner, name, frozen(value))


def _number(value: float, digits: int) -> str:
    return "-" if np.isnan(value) else f"{value:.{digits - 1}e}"


def _ratio(value: float) -> str:
    return "-" if np.isnan(value) else f"{value:.3g}"


def _verdict(holds: Array, truth: Array) -> str:
    """One word for some comparisons. Where there is no truth, a bound is not known to be wrong."""
    if np.all(holds):
        return "yes"
    return "NO" if np.any(~holds & ~np.isnan(truth)) else "UNKNOWN"


@dataclass(frozen=True, eq=False, repr=False)
class VerificationReport(ABC):
    """What the reports on bounds and on models have in common."""

    points: Array
    reasons: tuple[str, ...]
    problems: tuple[str, ...]
    method: str

    def __post_init__(self) -> None:
        _freeze_arrays(self)

    @property
    @abstractmethod
    def holds(self) -> Array:
        """For each point, whether all bounds were seen to hold there."""

    @property
    def passed(self) -> bool:
        """Whether all bounds were seen to hold at all points, and there are no `problems`."""
        return bool(self.holds.all()) and not self.problems

    def to_latex(self) -> str:
        """The report as LaTeX tables, whose captions say how the truth was computed."""
        remarks = " ".join([self.method, *self.problems, self._summary()])
        return "\n\n".join(table.as_latex(remarks) for table in self._tables())

    def __bool__(self) -> bool:
        return self.passed

    def __str__(self) -> str:
        tables = [table.as_text() for table in self._tables()]
        remarks = [
            textwrap.fill(remark, 100) for remark in (self.method, *self.problems, self._summary())
        ]
        return "\n\n".join([*tables, *remarks])

    def __repr__(self) -> str:
        return f"<{type(self).__name__} on {len(self.points)} point(s): passed={self.passed}>"

    @abstractmethod
    def _tables(self) -> list[TextTable]:
        """The tables that are printed."""

    def _summary(self) -> str:
        verdict = "Passed" if self.passed else "FAILED"
        count = f"{self.holds.sum()} of {len(self.points)}"
        return f"{verdict}: the bounds were seen to hold at {count} point(s)."

    def _table_of_points(self, title: str, columns: dict[str, list[str]]) -> TextTable:
        """A table with a row for each point, in which these columns follow the parameters."""
        parameters = {
            f"mu[{axis}]": [f"{value:.6g}" for value in values]
            for axis, values in enumerate(self.points.T)
        }
        columns = {**parameters, "picked as": list(self.reasons), **columns}
        if set(self.reasons) == {"given"}:
            del columns["picked as"]
        rows = [list(row) for row in zip(*columns.values(), strict=True)]
        return TextTable(title, list(columns), rows)


@dataclass(frozen=True, eq=False, repr=False)
class BoundsReport(VerificationReport):
    """What `verify` found. It cannot be changed, prints as a table, and is true if it passed.

    Attributes:
        points: The `(n, P)` points.
        reasons: For each point, why it was picked.
        lower: The lower bound at each point.
        truth: The true constant at each point; NaN where it could not be computed.
        upper: The upper bound at each point.
        accuracy: An estimate of the absolute error of each entry of `truth`.
        method: Sentences that say what the truth is and how it was computed.
        problems: A sentence for each failure other than a wrong bound, such as a failed solve.
    """

    lower: Array
    truth: Array
    upper: Array
    accuracy: Array

    @property
    def holds(self) -> Array:
        """For each point, whether lower ≤ truth ≤ upper, to within the accuracy."""
        lower_holds = self.lower <= self.truth + self.accuracy
        upper_holds = self.truth - self.accuracy <= self.upper
        return np.asarray(lower_holds & upper_holds)

    def _tables(self) -> list[TextTable]:
        columns = {
            "lower": [_number(value, 7) for value in self.lower],
            "truth": [_number(value, 7) for value in self.truth],
            "upper": [_number(value, 7) for value in self.upper],
            "accuracy": [_number(value, 1) for value in self.accuracy],
            "holds": list(map(_verdict, self.holds, self.truth)),
        }
        return [self._table_of_points("Bounds on the stability constant", columns)]


@dataclass(frozen=True, eq=False)
class ErrorComparison:
    """The errors of one quantity of a reduced model, and their bounds.

    Each array has one entry for each point. After `sizes=`, it has a row of them for each size.

    Attributes:
        error: The true error; NaN where the full problem could not be solved.
        bound: The model's bound on it.
        accuracy: An estimate of how far `error` may be off.
    """

    error: Array
    bound: Array
    accuracy: Array

    def __post_init__(self) -> None:
        _freeze_arrays(self)

    @property
    def holds(self) -> Array:
        """Whether error ≤ bound, to within the accuracy. An infinite bound always holds."""
        return np.asarray((self.error - self.accuracy <= self.bound) | (self.bound == np.inf))

    @property
    def effectivity(self) -> Array:
        """The bound divided by the error; NaN where the error is not above the accuracy."""
        return np.asarray(self.bound / np.where(self.error > self.accuracy, self.error, np.nan))


@dataclass(frozen=True, eq=False, repr=False)
class ModelReport(VerificationReport):
    """What `rb.verify` found. It cannot be changed, prints as tables, and is true if it passed.

    Attributes:
        points: The `(n, P)` points.
        reasons: For each point, why it was picked.
        sizes: The numbers of basis functions with which the model was checked.
        solution: The `ErrorComparison` for the whole solution.
        fields: One for each field that has a bound of its own, if there are several fields.
        field_numbers: The numbers of those fields.
        outputs: One for each output that was passed.
        method: Sentences that say what the truth is and how it was computed.
        problems: A sentence for each failure other than a wrong bound, such as a failed solve.
    """

    sizes: tuple[int, ...]
    solution: ErrorComparison
    fields: tuple[ErrorComparison, ...]
    field_numbers: tuple[int, ...]
    outputs: tuple[ErrorComparison, ...]

    @property
    def holds(self) -> Array:
        """For each point, whether every bound holds there, at every size."""
        flags = [comparison.holds for comparison in self._comparisons().values()]
        return np.asarray(np.reshape(flags, (-1, len(self.points))).all(axis=0))

    def _comparisons(self) -> dict[str, ErrorComparison]:
        fields = zip(self.field_numbers, self.fields, strict=True)
        return {
            "the solution": self.solution,
            **{f"field {number}": comparison for number, comparison in fields},
            **{f"output {number}": comparison for number, comparison in enumerate(self.outputs)},
        }

    def _tables(self) -> list[TextTable]:
        table = self._table_by_point if self.solution.error.ndim == 1 else self._table_by_size
        return [table(name, comparison) for name, comparison in self._comparisons().items()]

    def _table_by_point(self, name: str, comparison: ErrorComparison) -> TextTable:
        columns = {
            "error": [_number(value, 4) for value in comparison.error],
            "bound": [_number(value, 4) for value in comparison.bound],
            "effectivity": [_ratio(value) for value in comparison.effectivity],
            "accuracy": [_number(value, 1) for value in comparison.accuracy],
            "holds": list(map(_verdict, comparison.holds, comparison.error)),
        }
        title = f"Error of {name}, with {self.sizes[0]} basis function(s)"
        return self._table_of_points(title, columns)

    def _table_by_size(self, name: str, comparison: ErrorComparison) -> TextTable:
        heads = ["size", "max error", "max bound", "min effectivity", "max effectivity"]
        rows = [
            [
                str(size),
                _number(np.fmax.reduce(comparison.error[row]), 4),
                _number(comparison.bound[row].max(), 4),
                _ratio(np.fmin.reduce(comparison.effectivity[row])),
                _ratio(np.fmax.reduce(comparison.effectivity[row])),
                _number(np.fmax.reduce(comparison.accuracy[row]), 1),
                _verdict(comparison.holds[row], comparison.error[row]),
            ]
            for row, size in enumerate(self.sizes)
        ]
        title = f"Error of {name} over {len(self.points)} point(s), by the size of the basis"
        return TextTable(title, [*heads, "accuracy", "holds"], rows)
