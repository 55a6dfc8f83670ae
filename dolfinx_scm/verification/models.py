"""`rb.verify`, which compares a reduced model's bounds with its true errors."""

from collections.abc import Iterable, Sequence
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from ..parameters.points import Points, format_points
from ..parameters.theta import ThetaLike
from ..rb.building.functional import AffineFunctional, functional_of
from ..rb.model import ReducedModel
from ..support.arrays import Array
from ..support.errors import InputError
from ..support.progress import Progress
from ..support.rounding import MATRIX_ENTRY_ROUNDING
from ..truth.algebra.collective import require_same, together
from ..truth.operator.affine import AffineOperator, working_on
from ..truth.operator.operator import Operator, checked_theta, coefficients
from . import internals
from .algebra import NoTruthError, lu_package, summed
from .points import chosen_points
from .reports import ErrorComparison, ModelReport, describe_matrix
from .solutions import Solution, true_solution
from .spaces import Spaces


def verify(
    model: ReducedModel,
    op: AffineOperator,
    rhs: AffineFunctional,
    points: int | Points = 20,
    *,
    output: AffineFunctional | Sequence[AffineFunctional] | None = None,
    boundary_values: tuple[Sequence[Any], ThetaLike] | None = None,
    sizes: Iterable[int] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> ModelReport:
    """Compare a reduced model's bounds with its true errors at some points. Collective.

    At each point the full problem is solved anew, by other code than that of `greedy`. Forms that
    were separated or interpolated are assembled whole by DOLFINx. The bound of the solution is
    always checked, and so is that of each field that has one.

    Args:
        model: The model. One from a file must have been saved with `basis=True` and loaded with
            `op=`.
        op, rhs, boundary_values: As they were given to `greedy` or `project`.
        points: An `(n, P)` array or a table of points. Or an integer, for that many points that are
            picked to be hard: corners, the largest and the smallest error bounds, and random ones.
        output: As it was given to `greedy` or `project`. Without it, outputs are not checked.
        sizes: Numbers of basis functions, such as `range(1, model.size + 1)`. The model is checked
            as it would be with only the first so many. That needs no further full solve.
        seed: The seed of the random numbers with which points are picked.
        progress: Show progress on rank 0's standard error.

    Returns:
        A `ModelReport`, which is the same on all ranks. Look at its `passed`, or print it.

    Raises:
        InputError: If the model has no basis, or was made for another operator, other Dirichlet
            values or another number of outputs. A wrong bound raises nothing.

    Example:
        >>> report = rb.verify(model, op, source, 5, output=source, sizes=[1, 2], progress=False)
        >>> report.passed, report.solution.effectivity.shape
        (True, (2, 5))
    """
    with working_on(op) as operator:
        comm = operator.comm
        with together(comm):
            if not isinstance(model, ReducedModel):
                raise InputError(f"expected a ReducedModel; got {type(model).__name__}")
            counts = [model.size] if sizes is None else _checked_sizes(sizes, model.size)
        require_same(comm, the_model=repr(model), the_sizes=counts)
        if not internals.model_belongs_to(model, operator):
            raise InputError("the model was made for another operator, inner product or mesh")
        problem = _ReferenceProblem(operator, model, rhs, output, boundary_values)
        domain = internals.domain_of_model(model)
        mus, reasons = chosen_points(comm, points, seed, domain, partial(_hardness, model))

        models = [internals.truncated(model, count) for count in counts]
        display = Progress("verify", progress and comm.rank == 0)
        problems = []
        # The axes are those of the sizes, the points and the quantities.
        shape = (len(models), len(mus), 1 + len(problem.fields) + len(problem.outputs))
        bounds = np.empty(shape)
        errors = np.full(shape, np.nan)
        accuracies = np.full(shape, np.nan)
        for row, mu in enumerate(mus):
            display.show(f"point {row + 1} of {len(mus)}")
            bounds[:, row] = [problem.claimed_bounds(each, mu) for each in models]
            try:
                errors[:, row], accuracies[:, row] = problem.true_errors(models, mu)
            except NoTruthError as error:
                if not np.isinf(bounds[:, row]).all():  # An infinite bound holds in any case.
                    problems.append(f"There is no truth at mu = {format_points(mu)}: {error}.")

        kept = 0 if sizes is None else slice(None)
        solution, *others = (
            ErrorComparison(errors[kept, :, k], bounds[kept, :, k], accuracies[kept, :, k])
            for k in range(shape[2])
        )
        return ModelReport(
            points=mus,
            reasons=reasons,
            problems=tuple(problems),
            method=_describe_truth(operator, internals.count_outputs(model) > len(problem.outputs)),
            sizes=tuple(counts),
            solution=solution,
            fields=tuple(others[: len(problem.fields)]),
            field_numbers=tuple(problem.fields),
            outputs=tuple(others[len(problem.fields) :]),
        )


class _ReferenceProblem:
    """The problem that a model stands for. The arguments are `verify`'s, and all is collective.

    The *quantities* are the solution, then each field in `fields`, then each of the `outputs`.
    """

    def __init__(
        self, op: Operator, model: ReducedModel, rhs: Any, output: Any, boundary_values: Any
    ) -> None:
        self._op = op
        with together(op.comm):
            self._rhs = functional_of(rhs, op, "rhs")
            if not isinstance(output, list | tuple):
                output = [] if output is None else [output]
            self.outputs = [functional_of(each, op, "output") for each in output]
            expected = internals.count_outputs(model)
            if len(output) not in (0, expected):
                raise InputError(
                    f"the model has {expected} output(s), but output= has {len(output)}"
                )
            functions, theta = _checked_boundary(boundary_values)
            self._boundary_theta = checked_theta(theta, len(functions) or 1)
        require_same(op.comm, the_outputs_or_boundary_values=(len(output), len(functions)))
        self.fields = internals.bounded_fields(model)
        liftings = [op.space.whole(function) for function in functions] or [op.space.values]
        self._liftings = np.array(liftings) * ~op.space.free
        self._spaces = Spaces(op)

    def claimed_bounds(self, model: ReducedModel, mu: Array) -> Array:
        """The model's bound on the error of each quantity."""
        with together(self._op.comm):
            bounds = [model.error_bound(mu, field) for field in (None, *self.fields)]
            if self.outputs:
                bounds.append(model.output_error_bound(mu))
        return np.asarray(
            self._op.comm.bcast(np.concatenate([np.ravel(bound) for bound in bounds]))
        )

    def true_errors(self, models: list[ReducedModel], mu: Array) -> tuple[Array, Array]:
        """Each model's error in each quantity, one model a row; and the accuracy of each column."""
        space = self._op.space
        scales = self._spaces.trial_scales
        with together(self._op.comm):
            weights = coefficients(self._boundary_theta, mu)
        lifting = weights @ self._liftings
        reconstructions = [space.whole(model.reconstruct(mu)) for model in models]
        self._check_lifting(reconstructions[0] - lifting, abs(weights) @ abs(self._liftings))
        solution = self._solve(mu, lifting)
        whole_solution = lifting + space.padded(solution.values * scales)

        norms = [partial(self._norm, field) for field in (None, *self.fields)]
        accuracies = [solution.accuracy(norm) for norm in norms]
        true_outputs = []
        for functional in self.outputs:
            vector, moduli = internals.vector_at(functional, functional.on_trial, mu)
            true_outputs.append(summed(self._op.comm, vector @ whole_solution))
            rounding = MATRIX_ENTRY_ROUNDING * summed(self._op.comm, moduli @ abs(whole_solution))
            of_solution = solution.accuracy(partial(self._modulus, vector[space.free] * scales))
            accuracies.append(rounding + of_solution)

        errors = []
        for model, reconstruction in zip(models, reconstructions, strict=True):
            difference = solution.values - reconstruction[space.free] / scales
            outputs = np.ravel(model.output(mu)) if self.outputs else np.empty(0)
            errors.append([*(norm(difference) for norm in norms), *abs(outputs - true_outputs)])
        return np.array(self._op.comm.bcast(errors)), np.array(accuracies)

    def _solve(self, mu: Array, lifting: Array) -> Solution:
        spaces = self._spaces
        assembled = internals.assembled_at(self._op, mu)
        force, force_moduli = internals.vector_at(self._rhs, self._rhs.on_test, mu)
        fixed_values = self._op.space.at_constrained(lifting)
        free_rows = self._op.test_space.free
        load = force[free_rows] - assembled.coupling @ fixed_values
        load_moduli = force_moduli[free_rows] + abs(assembled.coupling) @ abs(fixed_values)
        return true_solution(
            spaces,
            spaces.rescaled(assembled.matrix),
            spaces.rescaled(assembled.moduli),
            load * spaces.test_scales,
            load_moduli * spaces.test_scales,
        )

    def _check_lifting(self, difference: Array, sizes: Array) -> None:
        """Raise if the model differs from the problem at a constrained dof.

        The error is measured on the free dofs, so there must be none at the others.
        """
        space = self._op.space
        for field in range(space.num_fields):
            is_fixed = ~space.free & (space.fields == field)
            local = [abs(values[is_fixed]).max(initial=0.0) for values in (difference, sizes)]
            change, size = np.max(self._op.comm.allgather(local), axis=0)
            if change > 1e-12 * size:
                raise InputError(
                    "the model has other Dirichlet values than this problem. If it was built with "
                    "boundary_values=, pass the same here"
                )

    def _norm(self, field: int | None, vector: Array) -> float:
        """The norm in X of a rescaled vector, or of one field of it."""
        if field is not None:
            vector = vector * (self._op.space.fields[self._op.space.free] == field)
        return self._spaces.trial(vector)

    def _modulus(self, output: Array, vector: Array) -> float:
        return float(abs(summed(self._op.comm, output @ vector)))


def _checked_boundary(boundary_values: Any) -> tuple[Sequence[Any], ThetaLike]:
    """The functions and θ of `boundary_values`. No functions stand for the operator's values."""
    if boundary_values is None:
        return [], ["1"]
    is_pair = isinstance(boundary_values, list | tuple) and len(boundary_values) == 2
    if not is_pair or not isinstance(boundary_values[0], list | tuple) or not boundary_values[0]:
        raise InputError("boundary_values must be a pair (functions, theta), of two lists")
    return boundary_values[0], boundary_values[1]


def _checked_sizes(sizes: Any, largest: int) -> list[int]:
    counts = list(sizes) if isinstance(sizes, Iterable) else []
    are_integers = all(
        isinstance(count, Integral) and not isinstance(count, bool) for count in counts
    )
    if not counts or not are_integers or min(counts) < 0 or max(counts) > largest:
        raise InputError(
            f"sizes must be a list of integers from 0 to the model's size, {largest}; got {sizes!r}"
        )
    return [int(count) for count in counts]


def _hardness(model: ReducedModel, points: Array) -> dict[str, Array]:
    """For each reason to pick a point, a score that is highest at the hardest points.

    A small bound counts as hard too, since there rounding is most of the error.
    """
    bounds = np.asarray(model.error_bound(points))
    return {"large bound": np.where(np.isinf(bounds), -np.inf, bounds), "small bound": -bounds}


def _describe_truth(op: Operator, has_unchecked_outputs: bool) -> str:
    text = (
        f"Errors are measured against the solution for {describe_matrix(op)}, in the norm of the "
        f"inner product. It was computed by sparse LU factors ({lu_package()}) and iterative "
        "refinement. The accuracy is an estimate of the absolute error of this truth, from its "
        "residual and from rounding. A bound holds unless the error exceeds it by more than that. "
        "The effectivity is the bound divided by the error, where the error is above the accuracy."
    )
    if has_unchecked_outputs:
        text += " The model's outputs were not checked, since none were passed to verify."
    return text
