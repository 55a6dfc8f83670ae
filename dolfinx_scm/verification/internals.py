"""All that the checks need of operators, bounds and models beyond their public methods."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..online.bounds import Bounds, result_of
from ..online.result import Result
from ..online.run_record import are_alike
from ..rb.building.functional import Functional
from ..rb.model import ReducedModel, data_of, truncated_model
from ..support.arrays import Array
from ..support.errors import InputError
from ..truth.algebra.collective import together
from ..truth.algebra.sparse import own_rows
from ..truth.operator.operator import Operator, coefficients
from ..truth.operator.saved_terms import in_saved_terms
from .algebra import SCALAR, Sparse


@dataclass(frozen=True)
class Domain:
    """The parameters that bounds or a model were made for.

    Attributes:
        ranges: The `(P, 2)` box, or the least one around the training set.
        typical_points: Some of the points at which they were made.
    """

    ranges: Array
    typical_points: Array


@dataclass(frozen=True)
class Assembled:
    """The operator at one point, on the free rows.

    Attributes:
        matrix: Its free columns.
        coupling: Its constrained columns, as a SciPy matrix.
        moduli: The sum of the moduli of what was added up in each entry of `matrix`.
    """

    matrix: Sparse
    coupling: Any
    moduli: Sparse


def assembled_at(op: Operator, mu: Array) -> Assembled:
    """The user's whole form if the operator has one, and else the sum of its terms. Collective."""
    with together(op.comm):
        theta = coefficients(op.theta, mu)
    terms = [own_rows(term.mat) for term in op.shown]
    moduli = _combination(abs(theta), [abs(term) for term in terms])
    if op.whole_form is None:
        rows = _combination(theta, terms)
        coupling = _combination(theta, op.couplings)
    else:
        rows, coupling = op.space.split(op.whole_form.matrix(mu)[op.test_space.free])
        moduli = moduli.maximum(abs(rows))
    width = int(op.space.free.sum())
    return Assembled(Sparse(op.comm, rows, width), coupling, Sparse(op.comm, moduli, width))


def vector_at(functional: Functional, terms: Array | None, mu: Array) -> tuple[Array, Array]:
    """A functional's whole array, and the moduli of what was added up in it. Collective."""
    assert terms is not None
    with together(functional.op.comm):
        theta = coefficients(functional.theta, mu)
    vector = theta @ terms if functional.whole_form is None else functional.whole_form.vector(mu)
    return vector, np.maximum(abs(theta) @ abs(terms), abs(vector))


def _combination(weights: Array, matrices: list[Any]) -> Any:
    return sum(matrix * weight for weight, matrix in zip(weights, matrices, strict=True))


def inner_products(op: Operator) -> tuple[Sparse, Sparse]:
    """X and Y on the free dofs, in the user's order. With one norm they are one object."""
    rows = own_rows(op.shown_gram.mat)
    trial_gram = Sparse(op.comm, rows, rows.shape[0]).hermitian_part()
    if not op.has_two_norms:
        return trial_gram, trial_gram
    rows = op.norms_on(op.test_space)[-1]
    return trial_gram, Sparse(op.comm, rows, rows.shape[0]).hermitian_part()


def null_vectors(op: Operator) -> Array:
    """The declared null vectors, one a row, on the free dofs of the smaller space. Collective."""
    space = op.test_space if op.test_space.size < op.space.size else op.space
    rows = [space.whole(op.function(vector))[space.free] for vector in op.x.kernel]
    return np.array(rows, SCALAR).reshape(len(rows), space.free.sum())


def domain_of_bounds(bounds: Bounds) -> Domain:
    """Where the bounds were made. Raises if they are no `Bounds`."""
    record = result_of(bounds).record
    return Domain(record.ranges, record.probe_mu)


def bounds_coercivity(bounds: Bounds) -> bool:
    """Whether the bounds are those of max(α, 0), and not of β."""
    return result_of(bounds).record.method.bounds_alpha


def mismatch_of_bounds(bounds: Bounds, op: Operator) -> str | None:
    """Why the bounds do not belong to the operator; `None` if they do. Collective."""
    try:
        same_operator = in_saved_terms(op, result_of(bounds).record, "this Bounds object")
    except InputError as error:
        return str(error)
    if same_operator is not op:
        same_operator.destroy()
    return None


def domain_of_model(model: ReducedModel) -> Domain:
    """Where the model was made."""
    data = data_of(model)
    if isinstance(data.stability, Result):
        return Domain(data.stability.record.ranges, data.typical_points)
    ranges = np.column_stack([data.typical_points.min(axis=0), data.typical_points.max(axis=0)])
    return Domain(ranges, data.typical_points)


def model_belongs_to(model: ReducedModel, op: Operator) -> bool:
    """Whether the model was made from the operator's matrices. Collective."""
    return bool(op.comm.bcast(are_alike(data_of(model).fingerprint, op.fingerprint)))


def count_outputs(model: ReducedModel) -> int:
    """How many outputs the model has."""
    return len(data_of(model).outputs)


def bounded_fields(model: ReducedModel) -> list[int]:
    """The fields whose errors have bounds of their own. A single field is not listed."""
    is_coupled = data_of(model).fields.is_coupled
    return np.flatnonzero(~is_coupled).tolist() if len(is_coupled) > 1 else []


def truncated(model: ReducedModel, size: int) -> ReducedModel:
    """The model on its first `size` basis functions. Adjoint bases keep their sizes."""
    if size == model.size:
        return model
    return truncated_model(model, size)
