"""A stationary model's form in a file (docs/reference/file-format.md)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..online.remainder import Remainder
from ..online.result import Result
from ..parameters.theta import Theta, restored_theta
from ..support.archive import Archive, require
from ..support.arrays import Array
from ..support.errors import InputError
from .estimator.fields import Fields
from .estimator.remainders import ReducedRemainder
from .estimator.stability import Stability, lower_bounds
from .model_data import ModelData, TrainingSummary
from .old_files import from_version_1, with_derived_noise
from .outputs import Adjoint, Output
from .reduced_problem import ReducedProblem, is_before_version_3

FORMAT = "dolfinx_scm.reduced_model"


def callables_of(data: ModelData) -> dict[str, Any]:
    """The user's functions, which a file cannot hold and `unpack_model` must be given again."""
    return {
        "operator": data.theta.function,
        "rhs": data.rhs_theta.function,
        "boundary": data.boundary_theta.function,
        "output": [output.theta.function for output in data.outputs],
        "bounds": None if isinstance(data.stability, Result) else data.stability,
    }


def pack_model(data: ModelData) -> Archive:
    """The header and arrays of a model's file."""
    points = data.typical_points
    summary = Archive(
        {"several_outputs": data.has_output_list, "greedy_converged": data.training.converged},
        {
            "check_mu": points,
            "operator_fingerprint": data.fingerprint,
            "history": data.training.history,
            "uncertified_points": data.training.uncertified_points,
        },
    )
    parts = [
        summary,
        data.problem.pack(),
        data.fields.pack(),
        _pack_stability(data.stability, points),
        _pack_theta("operator", data.theta, points),
        _pack_theta("rhs", data.rhs_theta, points),
        _pack_theta("boundary", data.boundary_theta, points),
    ]
    if data.rhs_remainder is not None:
        parts.append(data.rhs_remainder.pack("rhs_"))
    for number, output in enumerate(data.outputs):
        parts.append(_pack_output(number, output, points))
    return _joined(parts)


def unpack_model(
    file: Archive, callables: Mapping[str, Any], bounds: Result | None = None
) -> ModelData:
    """Read and check what `pack_model` wrote, in a file of any version.

    Args:
        file: The open file.
        callables: The functions that the user passes again, by the names of `callables_of`.
        bounds: The model's bounds, if they are not in the file.
    """
    if file.field("version", int) == 1:
        file = from_version_1(file)
    problem = ReducedProblem.unpack(file)
    points = file.array("check_mu", "f", None, None)
    num_terms = len(problem.system.matrices)
    num_dirichlet = len(problem.lifting)
    num_rhs_terms = len(problem.system.loads) - num_terms * num_dirichlet
    require(points.size and num_dirichlet, "array check_mu or lifting")
    theta = _unpack_theta(file, "operator", callables.get("operator"), points, num_terms)
    boundary = _unpack_theta(file, "boundary", callables.get("boundary"), points, num_dirichlet)
    rhs_theta = _unpack_theta(file, "rhs", callables.get("rhs"), points, num_rhs_terms)
    training = TrainingSummary(
        file.field("greedy_converged", bool),
        file.array("history", "f", None),
        file.array("uncertified_points", "f", None, points.shape[1]),
    )
    is_old = is_before_version_3(file)
    num_riesz_vectors = problem.residual_terms.num_riesz_vectors
    data = ModelData(
        problem=problem,
        stability=bounds or _unpack_stability(file, callables.get("bounds"), points, theta),
        theta=theta,
        rhs_theta=rhs_theta,
        boundary_theta=boundary,
        rhs_remainder=Remainder.unpack(file, "rhs_"),
        outputs=_unpack_outputs(file, callables.get("output"), points, problem),
        has_output_list=file.field("several_outputs", bool),
        fields=Fields.unknown() if is_old else Fields.unpack(file, num_riesz_vectors),
        training=training,
        typical_points=points,
        fingerprint=file.array("operator_fingerprint", "f", None, None),
    )
    return with_derived_noise(data) if is_old else data


def _joined(parts: list[Archive]) -> Archive:
    header: dict[str, Any] = {}
    arrays: dict[str, Array] = {}
    for part in parts:
        header |= part.header
        arrays |= part.arrays
    return Archive(header, arrays)


def _pack_theta(name: str, theta: Theta, points: Array) -> Archive:
    """θ as expressions, and its values at the points, by which a callable is recognised."""
    return Archive({f"{name}_theta": theta.expressions}, {f"check_{name}": theta(points)})


def _unpack_theta(
    file: Archive, name: str, passed_again: Any, points: Array, size: int | None = None
) -> Theta:
    values = file.array(f"check_{name}", "fc", len(points), size)
    keyword = "theta" if name == "operator" else f"{name.partition('_')[0]}_theta"
    return restored_theta(file.expressions(f"{name}_theta"), passed_again, points, values, keyword)


def _pack_stability(stability: Stability, points: Array) -> Archive:
    if isinstance(stability, Result):
        return _joined([Archive({"stability": "certified"}, {}), stability.record.pack()])
    return Archive({"stability": "user"}, {"check_bounds": lower_bounds(stability, points)})


def _unpack_stability(file: Archive, function: Any, points: Array, theta: Theta) -> Stability:
    if file.field("stability", str) != "user":
        if function is not None:
            raise InputError("this model holds certified bounds of its own; pass no bounds=")
        result = Result.unpack(
            file, None if file.expressions("theta") else theta.function or theta.expressions
        )
        require(len(result.record.ranges) == points.shape[1], "array check_mu")
        return result
    if not callable(function):
        raise InputError("this model was made with your own lower bound; pass it again as bounds=")
    stability: Stability = function
    saved = file.array("check_bounds", "f", len(points))
    if not np.allclose(lower_bounds(stability, points), saved, rtol=1e-12, atol=0):
        raise InputError(
            "bounds differs from the function that the model was made and checked with"
        )
    return stability


def _pack_output(number: int, output: Output, points: Array) -> Archive:
    parts = [_pack_theta(f"output_{number}", output.theta, points)]
    if output.remainder is not None:
        parts.append(output.remainder.pack(f"output_{number}_"))
    if output.adjoint is not None:
        parts.append(Archive({}, {f"dual_{number}_pairing": output.adjoint.pairing}))
        if output.adjoint.problem is not None:
            parts.append(output.adjoint.problem.pack(f"dual_{number}_"))
    return _joined(parts)


def _unpack_outputs(
    file: Archive, passed_again: Any, points: Array, primal: ReducedProblem
) -> list[Output]:
    count = sum(name.startswith("check_output_") for name in file.arrays)
    outputs = []
    first_term = 0
    for number, function in enumerate(_one_for_each_output(passed_again, count)):
        theta = _unpack_theta(file, f"output_{number}", function, points)
        adjoint = _unpack_adjoint(file, f"dual_{number}_", primal, theta.size)
        remainder = ReducedRemainder.unpack(file, f"output_{number}_", primal.lifting.shape[1])
        outputs.append(Output(theta, first_term, adjoint, remainder))
        first_term += theta.size
    require(first_term == len(primal.outputs.values), "array outputs")
    return outputs


def _one_for_each_output(output_theta: Any, count: int) -> list[Any]:
    """The user's `output_theta`, which is one θ for all outputs or a list of them, as a list."""
    if not isinstance(output_theta, list | tuple):
        return [output_theta] * count
    # A list of expressions or numbers is itself one θ.
    if any(isinstance(entry, str | complex | float | int) for entry in output_theta):
        return [output_theta] * count
    if len(output_theta) != count:
        raise InputError(f"output_theta must have an entry, or None, for each of {count} outputs")
    return list(output_theta)


def _unpack_adjoint(
    file: Archive, prefix: str, primal: ReducedProblem, num_output_terms: int
) -> Adjoint | None:
    if f"{prefix}pairing" not in file.arrays:
        return None
    problem = None
    size = primal.size
    if f"{prefix}loads" in file.arrays:
        problem = ReducedProblem.unpack(file, prefix)
        require(len(problem.system.matrices) == len(primal.system.matrices), "a dual")
        require(len(problem.system.loads) == num_output_terms, "a dual")
        size = problem.size
    pairing = file.array(f"{prefix}pairing", "fc", size, primal.residual_terms.num_riesz_vectors)
    return Adjoint(problem, pairing)
