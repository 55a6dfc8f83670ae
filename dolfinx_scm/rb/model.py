"""The reduced model that users evaluate, save and load."""

import io
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, overload

import numpy as np

from ..online.old_pickles import StandIn
from ..online.result import Result
from ..parameters.points import Points, Values, as_points
from ..parameters.theta import ThetaLike
from ..support import archive
from ..support.arrays import Array, chunks, frozen
from ..support.errors import InputError, explain_missing_imports
from .evaluation import Evaluation
from .model_data import ModelData
from .model_file import FORMAT, callables_of, pack_model, unpack_model
from .old_pickles import released_model_data

if TYPE_CHECKING:
    from ..truth.operator.affine import AffineOperator
    from .space.mesh_basis import MeshBasis

#: Pickles of version 0.1 look for this name here.
Training = StandIn


class ReducedModel:
    """A reduced solution with certified error bounds, as `greedy`, `project` and `load` return it.

    Every method takes one point or `(n, P)` points, as `Bounds.lower` does. Only `reconstruct`,
    and `save` with the basis, are collective or depend on the mesh.

    Example:
        >>> model.converged, model.stability
        (True, 'certified')
    """

    __module__ = "dolfinx_scm.rb"

    def __init__(self, data: ModelData, basis: "MeshBasis | None" = None) -> None:
        self._data = data
        self._basis = basis
        self._last_evaluation: Evaluation | None = None

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self._data.problem.size

    @property
    def dual_sizes(self) -> tuple[int, ...]:
        """The size of each output's adjoint basis; 0 where there is none, or none is needed."""
        sizes = []
        for output in self._data.outputs:
            problem = None if output.adjoint is None else output.adjoint.problem
            sizes.append(0 if problem is None else problem.size)
        return tuple(sizes)

    @property
    def stability(self) -> str:
        """Where the lower bound of β came from: `"certified"`, or `"user"` for a function."""
        return "certified" if isinstance(self._data.stability, Result) else "user"

    @property
    def converged(self) -> bool:
        """Whether `greedy` met its tolerance at every training point; true after `project`."""
        return self._data.training.converged

    @property
    def history(self) -> Array:
        """The greedy's largest bound at each size from 0 on; empty after `project`."""
        return frozen(self._data.training.history)

    @property
    def uncertified_points(self) -> Array:
        """The `(k, P)` training points at which β_LB is 0, and which the greedy left out."""
        return frozen(self._data.training.uncertified_points)

    def solve(self, mu: Points) -> Array:
        """The reduced solution's coefficients in the model's X-orthonormal basis.

        Args:
            mu: One point, or an `(n, P)` array or a table of n points.

        Returns:
            An array of shape `(N,)` for one point, and `(n, N)` for several.

        Raises:
            InputError: If `mu` has the wrong shape, or θ is not finite there.

        Example:
            >>> model.solve(0.7).shape == (model.size,)
            True
        """
        return self._batched(lambda evaluation: evaluation.solutions.coefficients, mu)

    @overload
    def error_bound(self, mu: float, field: int | None = None) -> float: ...
    @overload
    def error_bound(self, mu: Points, field: int | None = None) -> float | Values: ...
    def error_bound(self, mu: Points, field: int | None = None) -> Any:
        """Δ_N = ‖r‖_Y′ / β_LB ≥ ‖u − u_N‖_X, where u is the truth. Infinite where β_LB is 0.

        Args:
            mu: One point, or an `(n, P)` array or a table of n points.
            field: A field's number, such as 0 for the velocity, to bound its error alone, in its
                block of X. That is never above Δ_N, and for Stokes flow it can be far below.

        Returns:
            A float for one point, and an array for several.

        Raises:
            InputError: If `mu` is not valid, or the inner product couples the field with another.

        Example:
            >>> model.error_bound(0.7) < 1e-6
            True
        """
        data = self._data
        if field is None:
            return self._batched(data.error_bounds, mu)
        data.fields.check(field)
        return self._batched(lambda evaluation: data.field_error_bounds(evaluation, field), mu)

    def output(self, mu: Points) -> complex | Array:
        """The output ℓ(u_N; μ), plus its correction after `dual=True`.

        Args:
            mu: One point, or an `(n, P)` array or a table of n points.

        Returns:
            A number for each point. Several outputs stand along one more axis, the last.

        Raises:
            InputError: If `mu` is not valid, or the model has no output.

        Example:
            >>> round(model.output(1.0).real, 2)
            0.26
        """

        def values(evaluation: Evaluation) -> Array:
            return self._stacked([output.values(evaluation) for output in self._data.outputs])

        return self._batched(values, mu)

    def output_error_bound(self, mu: Points) -> float | Values:
        """‖ℓ‖·Δ_N, or ‖r_dual‖·Δ_N after `dual=True`: at least the error of `output`.

        Args:
            mu: One point, or an `(n, P)` array or a table of n points.

        Returns:
            Floats, in the shape of `output`.

        Raises:
            InputError: If `mu` is not valid, or the model has no output.

        Example:
            >>> model.output_error_bound(1.0) < 1e-6
            True
        """

        def bounds(evaluation: Evaluation) -> Array:
            return self._stacked(self._data.output_error_bounds(evaluation))

        return self._batched(bounds, mu)

    def reconstruct(self, mu: Points) -> Any:
        """The reduced solution u_N on the mesh, Dirichlet values included. Collective.

        Args:
            mu: One point.

        Returns:
            A `fem.Function`; a list of them for block forms; and a PETSc vector for an operator
            made from matrices.

        Raises:
            InputError: If the model was loaded without its basis.

        Example:
            >>> model.reconstruct(1.0).function_space == V
            True
        """
        basis = self._required_basis()
        points = np.atleast_2d(as_points(mu, self._data.num_parameters))
        if len(points) != 1:
            raise InputError(f"reconstruct takes one point, not {len(points)}")
        evaluation = self._data.evaluate(points)
        return basis.combination(evaluation.boundary_theta[0], evaluation.solutions.coefficients[0])

    def save(self, path: archive.PathLike, *, basis: bool = False) -> None:
        """Write a file for `rb.load`, atomically.

        Args:
            path: The file, which is replaced if it exists.
            basis: Save the basis too, for `reconstruct`. The call is then collective.

        Raises:
            OSError: If the file cannot be written.

        Example:
            >>> model.save("model.npz", basis=True)
        """
        if basis:
            self._required_basis().save(path, FORMAT, lambda: pack_model(self._data))
        else:
            archive.write(path, FORMAT, pack_model(self._data))

    def __getstate__(self) -> dict[str, Any]:
        file = archive.to_bytes(FORMAT, pack_model(self._data))
        return {"file": file, "callables": callables_of(self._data)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "file" not in state:
            ReducedModel.__init__(self, released_model_data(state))
            return
        with archive.reading(io.BytesIO(state["file"]), FORMAT) as file:
            ReducedModel.__init__(self, unpack_model(file, state["callables"]))

    def __repr__(self) -> str:
        projection = self._data.problem.system.projection
        stability = ", stability='user'" if self.stability == "user" else ""
        return f"<ReducedModel of size {self.size}, projection={projection!r}{stability}>"

    def _required_basis(self) -> "MeshBasis":
        if self._basis is None:
            raise InputError(
                "this model holds no basis, so it cannot reconstruct. Save it with basis=True, "
                "and load it with op="
            )
        return self._basis

    def _batched(self, function: Callable[[Evaluation], Array], mu: Points) -> Any:
        """A function's values at the user's points, taken in batches that fit the cache."""
        points = as_points(mu, self._data.num_parameters)
        if points.ndim == 1:
            values = function(self._evaluation(points[None]))
            # A copy, since the evaluation is kept and the user may change what is returned.
            return values[0].copy() if values.ndim == 2 else values.item()
        width = self._data.problem.residual_terms.num_riesz_vectors
        parts = chunks(max(len(points), 1), width, 2**21)
        return np.concatenate([function(self._evaluation(points[part])) for part in parts])

    def _evaluation(self, points: Array) -> Evaluation:
        """The model at `(n, P)` points.

        That of a single point is kept, since an output and its bound are asked for in turn and
        share most of their work.
        """
        if len(points) != 1:
            return self._data.evaluate(points)
        evaluation = self._last_evaluation
        if evaluation is None or (evaluation.points != points).any():
            evaluation = self._data.evaluate(points.copy())
            self._last_evaluation = evaluation
        return evaluation

    def _stacked(self, columns: list[Array]) -> Array:
        """One array for each output, in the shape in which the outputs were given."""
        if not columns:
            raise InputError("this model has no output; pass output= to greedy or project")
        return np.column_stack(columns) if self._data.has_output_list else columns[0]


def load(
    path: archive.PathLike,
    *,
    theta: ThetaLike | None = None,
    rhs_theta: ThetaLike | None = None,
    output_theta: ThetaLike | Sequence[ThetaLike | None] | None = None,
    boundary_theta: ThetaLike | None = None,
    bounds: Callable[[Array], float] | None = None,
    op: "AffineOperator | None" = None,
) -> ReducedModel:
    """Open a saved model. It runs no stored code, and without `op` needs no FEniCSx or MPI.

    Args:
        path: The file.
        theta, rhs_theta, output_theta, boundary_theta: Each θ that was a callable, again; a list
            for several outputs. They are checked against stored values.
        bounds: The function that was given as the lower bound, if there was one.
        op: The model's operator, on any number of ranks. A basis that was saved is then read, so
            that the model can reconstruct. That is collective.

    Returns:
        The `ReducedModel`.

    Raises:
        FileFormatError: If the file is damaged, of another kind, or from a newer release.
        InputError: If a callable is missing or differs, or `op` is another operator.

    Example:
        >>> model.save("model.npz")
        >>> rb.load("model.npz").size == model.size
        True
    """
    callables: dict[str, Any] = {
        "operator": theta,
        "rhs": rhs_theta,
        "output": output_theta,
        "boundary": boundary_theta,
        "bounds": bounds,
    }
    if op is None:
        with archive.reading(path, FORMAT) as file:
            return ReducedModel(unpack_model(file, callables))
    with explain_missing_imports("rb.load with op="):
        from .building.saved_basis import load_with_basis
    return ReducedModel(*load_with_basis(path, op, callables))


def data_of(model: ReducedModel) -> ModelData:
    """What is behind a user's `ReducedModel`."""
    return model._data


def truncated_model(model: ReducedModel, size: int) -> ReducedModel:
    """The certified model on the first `size` basis functions. Adjoint bases keep their sizes."""
    basis = None if model._basis is None else model._basis.truncated(size)
    return ReducedModel(model._data.truncated(size), basis)
