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
from .content import FORMAT, Content
from .old_pickles import released_model_data
from .outputs import Output, Solved
from .stability import lower_bounds

if TYPE_CHECKING:
    from ..truth.operator.affine import AffineOperator
    from .building.mesh_vectors import Vectors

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

    def __init__(self, content: Content, vectors: "Vectors | None" = None) -> None:
        self._content = content
        self._vectors = vectors
        self._last: Solved | None = None

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self._content.reduced.size

    @property
    def dual_sizes(self) -> tuple[int, ...]:
        """That of each output's adjoint basis; 0 where there is none, or none is needed."""
        duals = [output.dual and output.dual.reduced for output in self._content.outputs]
        return tuple(dual.size if dual else 0 for dual in duals)

    @property
    def stability(self) -> str:
        """Where the lower bound of β came from: `"certified"`, or `"user"` for a function."""
        return "certified" if isinstance(self._content.stability, Result) else "user"

    @property
    def converged(self) -> bool:
        """Whether `greedy` met its tolerance at every training point; true after `project`."""
        return self._content.training.converged

    @property
    def history(self) -> Array:
        """The greedy's largest bound at each size from 0 on; empty after `project`."""
        return frozen(self._content.training.history)

    @property
    def uncertified_points(self) -> Array:
        """The `(k, P)` training points at which β_LB is 0, and which the greedy left out."""
        return frozen(self._content.training.uncertified_points)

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
        return self._batched(lambda solved: solved.solutions.coefficients, mu)

    @overload
    def error_bound(self, mu: float, field: int | None = None) -> float: ...
    @overload
    def error_bound(self, mu: Points, field: int | None = None) -> float | Values: ...
    def error_bound(self, mu: Points, field: int | None = None) -> Any:
        """Δ_N = ‖r‖_Y′ / β_LB ≥ ‖u − u_N‖_X, where u is the truth. Infinite where β_LB is 0.

        Args:
            mu: One point, or an `(n, P)` array or a table of n points.
            field: A field's number, such as 0 for the velocity, to bound its error alone, in its
                block of X. That is never above Δ_N, and for a saddle point it can be far below.

        Returns:
            A float for one point, and an array for several.

        Raises:
            InputError: If `mu` is not valid, or the inner product couples the field with another.

        Example:
            >>> model.error_bound(0.7) < 1e-6
            True
        """
        if field is None:
            return self._batched(self._error_bounds, mu)
        fields = self._content.fields
        stability = self._content.stability
        fields.check(field)
        return self._batched(
            lambda x: np.minimum(self._error_bounds(x), fields.bounds(stability, x, field)), mu
        )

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
        return self._batched(lambda solved: self._each(lambda x: x.values(solved)), mu)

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

        def bounds(solved: Solved) -> Array:
            errors = self._error_bounds(solved)
            known = np.isfinite(errors)
            errors = np.where(known, errors, 0.0)
            return self._each(lambda x: np.where(known, x.bounds(solved, errors), np.inf))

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
        vectors = self._basis()
        points = np.atleast_2d(as_points(mu, self._content.points.shape[1]))
        if len(points) != 1:
            raise InputError(f"reconstruct takes one point, not {len(points)}")
        solved = self._content.solve(points)
        return vectors.combination(solved.boundary[0], solved.solutions.coefficients[0])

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
            self._basis().save(path, self._content)
        else:
            archive.write(path, FORMAT, self._content.pack())

    def __getstate__(self) -> dict[str, Any]:
        file = archive.to_bytes(FORMAT, self._content.pack())
        return {"file": file, "callables": self._content.callables()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "file" not in state:
            ReducedModel.__init__(self, released_model_data(state))
            return
        with archive.reading(io.BytesIO(state["file"]), FORMAT) as file:
            ReducedModel.__init__(self, Content.unpack(file, state["callables"]))

    def __repr__(self) -> str:
        projection = self._content.reduced.projection
        own = ", stability='user'" if self.stability == "user" else ""
        return f"<ReducedModel of size {self.size}, projection={projection!r}{own}>"

    def _basis(self) -> "Vectors":
        if self._vectors is None:
            raise InputError(
                "this model holds no basis, so it cannot reconstruct. Save it with basis=True, "
                "and load it with op="
            )
        return self._vectors

    def _batched(self, function: Callable[[Solved], Array], mu: Points) -> Any:
        points = as_points(mu, self._content.points.shape[1])
        rows = np.atleast_2d(points)
        width = self._content.reduced.riesz_loads.shape[1]
        parts = chunks(max(len(rows), 1), width, 2**21)
        values = np.concatenate([function(self._solved(rows[part])) for part in parts])
        if points.ndim == 2:
            return values
        return values[0] if values.ndim == 2 else values.item()

    def _solved(self, points: Array) -> Solved:
        """An output and its bound are asked for in turn, and share most of their work."""
        if len(points) != 1:
            return self._content.solve(points)
        last = self._last
        if last is None or (last.points != points).any():
            self._last = last = self._content.solve(points.copy())
        return last

    def _error_bounds(self, solved: Solved) -> Array:
        lower = lower_bounds(self._content.stability, solved.points)
        lower = lower * solved.omitted().known if solved.omitted else lower
        unknown = np.full(len(lower), np.inf)
        return np.divide(solved.solutions.residual_norms, lower, out=unknown, where=lower > 0)

    def _each(self, function: Callable[[Output], Array]) -> Array:
        columns = [*map(function, self._content.outputs)]
        if not columns:
            raise InputError("this model has no output; pass output= to greedy or project")
        return np.column_stack(columns) if self._content.several else columns[0]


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
        bounds: Likewise a function that was given as the lower bound.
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
    given = {"operator": theta, "rhs": rhs_theta, "output": output_theta}
    callables: dict[str, Any] = {**given, "boundary": boundary_theta, "bounds": bounds}
    if op is None:
        with archive.reading(path, FORMAT) as file:
            return ReducedModel(Content.unpack(file, callables))
    with explain_missing_imports("rb.load with op="):
        from .building.mesh_vectors import load_with_basis
    return ReducedModel(*load_with_basis(path, op, callables))
