"""What a model is built for: the user's arguments, checked and brought to the free unknowns."""

from typing import Any

import numpy as np

from ...online.bounds import Bounds, result_of
from ...online.result import Result
from ...parameters.theta import Theta
from ...support.arrays import Array
from ...support.errors import InputError
from ...truth.algebra.collective import require_same, together
from ...truth.operator.operator import Operator, checked_theta, coefficients
from ...truth.operator.saved_terms import in_saved_terms, warn_if_unsure
from ..estimator.remainders import RemainderSizes
from ..estimator.residual_terms import load_weights
from ..estimator.stability import Stability
from ..solver.reduced_system import PROJECTIONS
from ..space.field_split import coupled_fields
from .functional import functional_of


class FullProblem:
    """The problem A(μ)u = f(μ) on the mesh. Its arguments are those of `greedy`.

    Making it and all its methods are collective.

    Attributes:
        stability: The lower bound of β.
        rhs: The right-hand side.
        outputs: The outputs, and `has_output_list` whether they were given as a list.
        projection: The one to begin with.
        dirichlet_functions: This rank's entries of the functions g_k that hold the Dirichlet values
            Σ φ_k g_k, one a row. φ is `boundary_theta`.
        dirichlet_images: X times each of them.
        has_values_of_bcs: Whether those values are the ones that the operator was given.
        loads: This rank's free entries of the right-hand side's terms, and then of each −A_q g_k.
        load_moduli: For each of those entries, the sum of the moduli that were added up in it.
        is_field_coupled: Flags for the fields that X couples with another.
    """

    def __init__(
        self,
        op: Operator,
        rhs: Any,
        bounds: Any,
        output: Any,
        projection: str,
        boundary_values: Any,
    ) -> None:
        self.op = op
        self.has_output_list = isinstance(output, list | tuple) and len(output) > 0
        with together(op.comm):
            if projection not in PROJECTIONS:
                raise InputError(f"projection must be one of {PROJECTIONS}; got {projection!r}")
            self.stability = _checked_stability(bounds)
            self.rhs = functional_of(rhs, op, "rhs")
            self.outputs = [functional_of(each, op, "output") for each in _as_list(output)]
            functions, self.boundary_theta = _checked_boundary_values(op, boundary_values)
        num_functions = None if functions is None else len(functions)
        counts = (len(self.outputs), num_functions, isinstance(bounds, Bounds))
        require_same(op.comm, the_outputs_boundary_values_or_bounds=counts, projection=projection)
        if isinstance(self.stability, Result):
            _check_bounds_belong_to(op, self.stability)

        # Between two spaces the only projection there is minimises the residual.
        self.projection = "minres" if op.has_two_norms else projection
        self.has_values_of_bcs = functions is None
        self.dirichlet_functions = _dirichlet_functions(op, functions)
        dirichlet_values = [op.space.at_constrained(row) for row in self.dirichlet_functions]
        self.dirichlet_images = self.dirichlet_functions
        if op.gram_coupling is not None:
            self.dirichlet_images = np.array([op.gram_coupling @ g for g in dirichlet_values])
        self.loads, self.load_moduli = self._lifted_loads(dirichlet_values)
        self.is_field_coupled = coupled_fields(op)
        whole_forms = [op.whole_form, self.rhs.whole_form]
        whole_forms += [functional.whole_form for functional in self.outputs]
        self._whole_forms = [form for form in whole_forms if form is not None]

    @property
    def is_affine(self) -> bool:
        """Whether neither the operator nor the right-hand side has a remainder."""
        return self.op.remainder is None and self.rhs.remainder is None

    def coefficients_at(self, points: Array) -> tuple[Array, Array, Array]:
        """θ, the weights of the loads, and those of the Dirichlet values, at a rank's points."""
        with together(self.op.comm):
            theta = coefficients(self.op.theta, points)
            rhs_theta = coefficients(self.rhs.theta, points)
            boundary_theta = coefficients(self.boundary_theta, points)
            # A faulty θ of an output is better found now than after the model is built.
            for output in self.outputs:
                coefficients(output.theta, points[:1])
        return theta, load_weights(theta, rhs_theta, boundary_theta), boundary_theta

    def remainder_sizes(self, points: Array) -> RemainderSizes:
        """δ of the operator and of the right-hand side at a rank's points."""
        with together(self.op.comm):
            sizes = RemainderSizes.at(self.op.remainder, self.rhs.remainder, points)
        return sizes

    def compare_forms_at(self, mu: Array) -> None:
        """Raise unless the terms of the operator and the functionals add up to their forms here."""
        for whole_form in self._whole_forms:
            whole_form.compare_at(mu)

    def compare_forms_around(self, points: Array) -> None:
        """Compare the terms with their forms at a few places in the region of these points."""
        for whole_form in self._whole_forms:
            whole_form.compare_around(points)

    def _lifted_loads(self, dirichlet_values: list[Array]) -> tuple[Array, Array]:
        """The `loads` and their moduli, from the values of each g_k at the constrained unknowns."""
        op = self.op
        assert self.rhs.on_test is not None
        loads = list(self.rhs.on_test[:, op.test_space.free])
        moduli = list(loads)
        for values in dirichlet_values:
            for coupling in op.couplings:
                loads.append(-(coupling @ values))
                moduli.append(abs(coupling) @ abs(values))
        aligned_loads = np.array([op.aligned(load) for load in loads])
        aligned_moduli = np.array([op.aligned(row) for row in moduli])
        return aligned_loads, abs(aligned_moduli)


def _checked_stability(bounds: Any) -> Stability:
    if isinstance(bounds, Bounds):
        return result_of(bounds)
    if not callable(bounds):
        raise InputError(f"expected Bounds or a function of one point; got {type(bounds).__name__}")
    function: Stability = bounds
    return function


def _check_bounds_belong_to(op: Operator, bounds: Result) -> None:
    same_operator = in_saved_terms(op, bounds.record, "this Bounds object")
    if same_operator is not op:
        same_operator.destroy()
    warn_if_unsure(op, bounds.record.fingerprint, "this Bounds object")


def _as_list(output: Any) -> list[Any]:
    if isinstance(output, list | tuple):
        return list(output)
    return [output] if output else []


def _checked_boundary_values(op: Operator, pair: Any) -> tuple[list[Any] | None, Theta]:
    """The user's Dirichlet functions, or `None` for the operator's own values; and their θ."""
    if pair is None:
        op.space.check_fixed_values()
        return None, Theta(["1"], 1)
    is_pair = isinstance(pair, list | tuple) and len(pair) == 2
    if not is_pair or not isinstance(pair[0], list | tuple) or not pair[0]:
        raise InputError("boundary_values must be a pair (functions, theta), of two lists")
    if not op.couplings[0].shape[1]:
        raise InputError(
            "boundary_values needs dofs to hold them: give the operator bcs= (with any "
            "values) or constrained_dofs="
        )
    functions, theta = pair
    return list(functions), checked_theta(theta, len(functions))


def _dirichlet_functions(op: Operator, functions: list[Any] | None) -> Array:
    """The functions as rows that are zero at the free unknowns."""
    if functions is None:
        return np.array([op.space.values])
    return np.array([op.space.whole(function) * ~op.space.free for function in functions])
