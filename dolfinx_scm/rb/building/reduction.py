"""From a full problem to its reduced spaces, and from those to a model. All is collective."""

from dataclasses import replace

import numpy as np

from ...online.remainder import Remainder
from ...parameters.theta import Theta
from ...support.arrays import EPS, Array, thinned
from ...truth.algebra.sparse import IS_COMPLEX, Rows, total
from ...truth.workspace import Workspace
from ..estimator.fields import Fields
from ..estimator.output_terms import OutputTerms
from ..estimator.remainders import ReducedRemainder
from ..model import ReducedModel
from ..model_data import ModelData, TrainingSummary
from ..outputs import Adjoint, Output
from ..reduced_problem import ReducedProblem
from ..solver.reduced_system import ReducedSystem
from ..space.field_split import residual_field_masks
from ..space.mesh_basis import MeshBasis
from ..space.projections import lifting_products, project_outputs, project_remainder
from ..space.reduced_space import ReducedSpace
from .compatibility import check_compatible
from .full_problem import FullProblem
from .functional import Functional


def primal_space(problem: FullProblem, workspace: Workspace, points: Array) -> ReducedSpace:
    """An empty space for the solution. Raises if the forms or the load fail at these points."""
    op = problem.op
    checked_points = thinned(points, 256)
    _, weights, _ = problem.coefficients_at(checked_points)
    problem.compare_forms_around(points)
    check_compatible(problem, workspace, checked_points, weights)
    field_masks = None
    if not problem.is_field_coupled.any():
        field_masks = residual_field_masks(op, problem.stability, checked_points[:1])
    return ReducedSpace(op, workspace, problem.loads, problem.load_moduli, field_masks=field_masks)


def adjoint_space(
    problem: FullProblem, workspace: Workspace, output: Functional
) -> ReducedSpace | None:
    """An empty space for an output's adjoint solution; `None` if that is the primal solution."""
    op = problem.op
    assert output.on_trial is not None
    loads = output.on_trial[:, op.space.free].conj()
    if _is_self_adjoint(problem, workspace, output.theta, loads):
        return None
    return ReducedSpace(op, workspace, loads, abs(loads), adjoint=True)


def _is_self_adjoint(
    problem: FullProblem, workspace: Workspace, output_theta: Theta, output_loads: Array
) -> bool:
    """Whether A is Hermitian and the output is the load, with no Dirichlet values to lift."""
    op = problem.op
    rhs_theta = problem.rhs.theta
    count = rhs_theta.size
    has_same_theta = (
        output_theta.function == rhs_theta.function
        and output_theta.expressions == rhs_theta.expressions
        and len(output_loads) == count
    )
    if not (has_same_theta and _is_real(op.theta) and _is_real(rhs_theta)):
        return False
    if not op.hermitian_terms.all():
        return False
    scaled = np.array([output_loads - problem.loads[:count], output_loads]) * workspace.x.scales
    squared_changes, squared_sizes = total(op.comm, (abs(scaled) ** 2).sum(axis=2))
    num_lifted_entries = total(op.comm, np.count_nonzero(problem.loads[count:]))
    are_equal = op.comm.bcast((squared_changes <= (4 * EPS) ** 2 * squared_sizes).all())
    return bool(are_equal and not num_lifted_entries)


def _is_real(theta: Theta) -> bool:
    """Whether θ is known to be real at every point, which in a complex build a callable is not."""
    if not IS_COMPLEX:
        return True
    return bool(theta.expressions) and not theta.complex_terms(np.zeros((0, 0))).any()


def homogeneous_problem(space: ReducedSpace, projection: str) -> ReducedProblem:
    """The equations on a space, with no Dirichlet functions and no outputs. Not collective."""
    residual_terms = space.residual_terms()
    system = ReducedSystem(
        space.galerkin_matrices, space.galerkin_loads, residual_terms, projection
    )
    no_outputs = OutputTerms.none(space.size, space.rounding)
    return ReducedProblem(system, no_outputs, np.zeros((0, space.size)))


def primal_problem(problem: FullProblem, space: ReducedSpace, projection: str) -> ReducedProblem:
    """The equations on a space, with the Dirichlet functions and the remainder, but no outputs."""
    op = problem.op
    lifting = lifting_products(
        op, problem.dirichlet_functions, problem.dirichlet_images, space.vectors
    )
    measure = None if op.interpolation is None else op.interpolation.reach
    remainder = _reduced_remainder(problem, space, op.remainder, measure)
    return replace(homogeneous_problem(space, projection), lifting=lifting, remainder=remainder)


def finished_model(
    problem: FullProblem,
    workspace: Workspace,
    space: ReducedSpace,
    projection: str,
    adjoints: list[Adjoint],
    training: TrainingSummary,
    points: Array,
) -> ReducedModel:
    """The model on a space. Of the vectors of the mesh's size, it keeps only the basis alive.

    `adjoints` has an entry for each output, or none at all. `points` are the training points.
    """
    op = problem.op
    functions = _all_functions(problem, space)
    terms = [output.on_trial for output in problem.outputs if output.on_trial is not None]
    output_terms = project_outputs(
        op, workspace.x, np.vstack([functions[:0], *terms]), functions, space.rounding
    )
    outputs = []
    first_term = 0
    for number, output in enumerate(problem.outputs):
        adjoint = adjoints[number] if adjoints else None
        remainder = _reduced_remainder(problem, space, output.remainder, output.reach)
        outputs.append(Output(output.theta, first_term, adjoint, remainder))
        first_term += output.theta.size
    riesz_fields = space.riesz_basis.fields if space.is_split_by_field else np.zeros(0, int)
    data = ModelData(
        problem=replace(primal_problem(problem, space, projection), outputs=output_terms),
        stability=problem.stability,
        theta=op.theta,
        rhs_theta=problem.rhs.theta,
        boundary_theta=problem.boundary_theta,
        rhs_remainder=problem.rhs.remainder,
        outputs=outputs,
        has_output_list=problem.has_output_list,
        fields=Fields(problem.is_field_coupled, riesz_fields),
        training=training,
        typical_points=thinned(points, 64).copy(),
        fingerprint=op.comm.bcast(op.fingerprint),
    )
    num_dirichlet = len(problem.dirichlet_functions)
    basis = MeshBasis(op.space, functions, num_dirichlet, problem.has_values_of_bcs)
    return ReducedModel(data, basis)


def _all_functions(problem: FullProblem, space: ReducedSpace) -> Array:
    """The Dirichlet functions and then the basis, with their constrained unknowns."""
    return np.vstack([problem.dirichlet_functions, problem.op.space.padded(space.vectors)])


def _reduced_remainder(
    problem: FullProblem, space: ReducedSpace, delta: Remainder | None, measure: Rows | None
) -> ReducedRemainder | None:
    if delta is None or measure is None:
        return None
    return project_remainder(problem.op, delta, measure, _all_functions(problem, space))
