"""What the files of reduced models lacked in versions 1 and 2, derived from what they hold."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..online.result import Result
from ..parameters.theta import Theta
from ..support.archive import Archive, require
from ..support.arrays import EPS, Array, thinned
from .estimator.stability import Stability
from .model_data import ModelData
from .outputs import Adjoint
from .reduced_problem import ReducedProblem


def from_version_1(file: Archive) -> Archive:
    """A file of version 1, with the header fields and arrays that version 2 added.

    Such a model has certified bounds in the operator's own terms, fixed Dirichlet values, and at
    most one output.
    """
    points = file.array("check_mu", "f", None, None)
    header: dict[str, Any] = {
        "stability": "certified",
        "several_outputs": False,
        "boundary_theta": ["1"],
        "operator_theta": file.expressions("theta"),
        "output_0_theta": file.header.get("output_theta"),
    }
    arrays = {
        "check_operator": _operator_theta_in_version_1(file, len(points)),
        "check_boundary": np.ones((len(points), 1)),
        "lifting": file.array("lifting", "fc", None)[None],
        "operator_fingerprint": file.array("fingerprint", "f", None, None),
    }
    if "check_output" in file.arrays:
        arrays["check_output_0"] = file.arrays["check_output"]
    return Archive({**file.header, **header}, {**file.arrays, **arrays})


def _operator_theta_in_version_1(file: Archive, num_points: int) -> Array:
    """θ at the model's typical points, from the real coordinates that its bounds stored."""
    coordinates = file.array("probe_theta", "f", None, None)
    probes = file.array("probe_mu", "f", len(coordinates), None)
    complex_terms = file.array("split", "i", None)
    num_terms = coordinates.shape[1] - len(complex_terms)
    are_terms = np.isin(complex_terms, range(num_terms)).all()
    require(are_terms and len(thinned(probes, 64)) == num_points, "its probes")
    coordinates = thinned(coordinates, 64)
    theta = coordinates[:, :num_terms].astype(complex)
    theta[:, complex_terms] += 1j * coordinates[:, num_terms:]
    return theta


def with_derived_noise(data: ModelData) -> ModelData:
    """A model from a file of version 1 or 2, with the allowances for rounding that it lacks.

    Such a file does not say how large the entries were that cancelled in each A_q ξ_n. Its bounds
    do: their `noise` is the most that rounding can do to A_q on any unit vector.
    """
    outputs = []
    for output in data.outputs:
        adjoint = output.adjoint
        if adjoint is not None and adjoint.problem is not None:
            problem = _with_noise(adjoint.problem, data.stability, data.theta)
            adjoint = Adjoint(problem, adjoint.pairing)
        outputs.append(replace(output, adjoint=adjoint))
    problem = _with_noise(data.problem, data.stability, data.theta)
    return replace(data, problem=problem, outputs=outputs)


def _with_noise(problem: ReducedProblem, stability: Stability, theta: Theta) -> ReducedProblem:
    """Derive the three arrays of noise, and make the outputs' relative rounding a worst case."""
    residual = problem.residual_terms
    outputs = problem.outputs
    # The saved rounding was at least 4ε times the root of the norm's condition number.
    share = min(outputs.riesz_rounding, 1.0) ** 2 / (2 * EPS)
    noise = np.zeros(len(residual.terms))
    if isinstance(stability, Result):
        noise = _noise_of_terms(stability, theta)
        sizes = residual.term_norms.max(axis=1, initial=0.0)
        # After iterative solves that is far too much, and the bounds tell the share better.
        if sizes.any():
            share = min(share, (noise[sizes > 0] / sizes[sizes > 0]).max())
    share = float(max(share, outputs.riesz_rounding))

    dirichlet_norms = np.sqrt(abs(problem.lifting.diagonal()))
    lifted_noise = np.outer(dirichlet_norms, noise).ravel()
    num_rhs_terms = len(residual.loads) - len(lifted_noise)
    residual = replace(
        residual,
        term_noise=noise[:, None] + share * residual.term_norms,
        load_noise=np.pad(lifted_noise, (num_rhs_terms, 0)) + share * residual.load_norms,
    )

    output_sizes = abs(outputs.values)
    output_sizes[:, len(problem.lifting) :] += np.linalg.norm(outputs.riesz, axis=1, keepdims=True)
    outputs = replace(outputs, noise=share * output_sizes, riesz_rounding=share)
    system = replace(problem.system, residual_terms=residual)
    return replace(problem, system=system, outputs=outputs)


def _noise_of_terms(bounds: Result, theta: Theta) -> Array:
    """The noise of the model's terms, which may be combinations of those of its bounds."""
    points = bounds.record.probe_mu
    noise = bounds.ledger.noise[: bounds.ledger.num_terms]
    of_model = theta(points)
    of_bounds = bounds.theta(points)
    if of_model.shape == of_bounds.shape and np.allclose(of_model, of_bounds, rtol=1e-9, atol=0):
        return noise
    scales = np.where(of_model.any(axis=0), abs(of_model).max(axis=0), 1.0)
    combinations = np.linalg.lstsq(of_model / scales, of_bounds * noise)[0]
    return np.asarray(abs(combinations).sum(axis=1) / scales)
