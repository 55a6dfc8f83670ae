"""The reduced model that users evaluate, save and load."""

import io
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import numpy.typing as npt

from ..online.bounds import result_of
from ..online.released import released_theta
from ..online.result import Result
from ..parameters.points import as_points
from ..parameters.theta import Theta, ThetaLike, restored_theta
from ..support import archive
from ..support.arrays import Array, frozen, thinned
from ..support.errors import InputError
from .reduced import Reduced

_FORMAT = "dolfinx_scm.reduced_model"


@dataclass(frozen=True)
class Training:
    """What a greedy found: the worst bound at each size, and the points without a bound."""

    converged: bool
    history: Array
    uncertified_points: Array


class ReducedModel:
    """A reduced solution with certified error bounds, as `greedy`, `project` and `load` return it.

    Every method takes one point or `(n, P)` points, as `Bounds.lower` does. Only `reconstruct` is
    collective or depends on the mesh.
    """

    __module__ = "dolfinx_scm.rb"

    def __init__(
        self,
        reduced: Reduced,
        bounds: Result,
        rhs_theta: Theta,
        output_theta: Theta | None,
        training: Training,
        expand: Callable[[Array], Any] | None = None,
    ) -> None:
        self._reduced, self._bounds, self._training, self._expand = (
            reduced,
            bounds,
            training,
            expand,
        )
        self._thetas = {"rhs": rhs_theta, "output": output_theta}
        self._rhs_theta = rhs_theta

    @property
    def size(self) -> int:
        """The number of basis functions."""
        return self._reduced.size

    @property
    def converged(self) -> bool:
        """Whether `greedy` met its tolerance at every training point; true after `project`."""
        return self._training.converged

    @property
    def history(self) -> Array:
        """The greedy's largest bound at each size from 0 on; empty after `project`."""
        return frozen(self._training.history)

    @property
    def uncertified_points(self) -> Array:
        """The `(k, P)` training points at which β_LB is 0, and which the greedy left out."""
        return frozen(self._training.uncertified_points)

    def solve(self, mu: npt.ArrayLike) -> Array:
        """The coefficients in the model's X-orthonormal basis, shape `(N,)` or `(n, N)`."""
        return self._batched(lambda points: self._solve(points)[2], mu)

    def error_bound(self, mu: npt.ArrayLike) -> Any:
        """Δ_N = ‖r‖_X′ / β_LB ≥ ‖u − u_N‖_X, where u is the truth. Infinite where β_LB is 0."""
        return self._batched(self._error_bounds, mu)

    def output(self, mu: npt.ArrayLike) -> Any:
        """ℓ(u_N; μ)."""

        def outputs(points: Array) -> Array:
            terms = self._output_weights(points) @ self._reduced.outputs
            return terms[:, 0] + (terms[:, 1:] * self._solve(points)[2]).sum(axis=1)

        return self._batched(outputs, mu)

    def output_error_bound(self, mu: npt.ArrayLike) -> Any:
        """‖ℓ‖_X′ Δ_N ≥ |ℓ(u) − ℓ(u_N)|. Infinite where β_LB is 0."""

        def bounds(points: Array) -> Array:
            weights, reduced = self._output_weights(points), self._reduced
            norms = np.linalg.norm(weights @ reduced.riesz_outputs, axis=1)
            norms += reduced.rounding * abs(weights) @ np.linalg.norm(reduced.riesz_outputs, axis=1)
            errors = self._error_bounds(points)
            return np.multiply(norms, errors, out=errors, where=np.isfinite(errors))

        return self._batched(bounds, mu)

    def reconstruct(self, mu: npt.ArrayLike) -> Any:
        """u_N at one point, Dirichlet values included. Collective.

        It is a `fem.Function`; a list of them for block forms; and a PETSc vector for an operator
        made from matrices.
        """
        if self._expand is None:
            raise InputError(
                "a saved model holds no basis, so it cannot reconstruct; use the model that "
                "greedy or project returned"
            )
        coefficients = np.atleast_2d(self.solve(mu))
        if len(coefficients) != 1:
            raise InputError(f"reconstruct takes one point, not {len(coefficients)}")
        return self._expand(coefficients[0])

    def save(self, path: archive.PathLike) -> None:
        """Write a file for `rb.load`, atomically, with the bounds and without the basis."""
        archive.write(path, _FORMAT, self._pack())

    def _pack(self) -> archive.Archive:
        bounds, reduced = self._bounds.record.pack(), self._reduced.pack()
        header = {**bounds.header, **reduced.header, "greedy_converged": self.converged}
        arrays = {**bounds.arrays, **reduced.arrays, "history": self.history}
        arrays["uncertified_points"] = self.uncertified_points
        arrays["check_mu"] = points = thinned(self._bounds.record.probe_mu, 64)
        for name, theta in self._thetas.items():
            if theta is not None:
                header[f"{name}_theta"] = theta.expressions
                arrays[f"check_{name}"] = theta(points)
        return archive.Archive(header, arrays)

    def __getstate__(self) -> dict[str, Any]:
        thetas = [self._bounds.theta, *self._thetas.values()]
        file = archive.to_bytes(_FORMAT, self._pack())
        return {"file": file, "callables": [theta and theta.function for theta in thetas]}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "file" in state:
            vars(self).update(vars(_load(io.BytesIO(state["file"]), *state["callables"])))
            return
        rhs, output = (x and released_theta(x) for x in state["_thetas"].values())
        bounds = result_of(state["_bounds"])
        ReducedModel.__init__(self, state["_reduced"], bounds, rhs, output, state["_training"])

    def __repr__(self) -> str:
        return f"<ReducedModel of size {self.size}, projection={self._reduced.projection!r}>"

    def _batched(self, function: Callable[[Array], Array], mu: npt.ArrayLike) -> Any:
        points = as_points(mu, len(self._bounds.record.ranges))
        values = function(np.atleast_2d(points))
        if points.ndim == 2:
            return values
        return values[0] if values.ndim == 2 else values.item()

    def _solve(self, points: Array) -> tuple[Array, Array, Array]:
        theta, rhs = self._bounds.theta(points), self._rhs_theta(points)
        return theta, rhs, self._reduced.solve(theta, rhs)

    def _error_bounds(self, points: Array) -> Array:
        residuals = self._reduced.residual_norms(*self._solve(points))
        lower = self._bounds.lower(self._bounds.coordinates(points), points)
        return np.divide(residuals, lower, out=np.full(len(lower), np.inf), where=lower > 0)

    def _output_weights(self, points: Array) -> Array:
        if (theta := self._thetas["output"]) is None:
            raise InputError("this model has no output; pass output= to greedy or project")
        return theta(points)


def load(
    path: archive.PathLike,
    *,
    theta: ThetaLike | None = None,
    rhs_theta: ThetaLike | None = None,
    output_theta: ThetaLike | None = None,
) -> ReducedModel:
    """Open a saved model. Needs no FEniCSx, PETSc or MPI, and runs no stored code.

    Each θ that was a callable is passed again, and checked against stored values.
    """
    return _load(path, theta, rhs_theta, output_theta)


def _load(path: Any, theta: Any, rhs_theta: Any, output_theta: Any) -> ReducedModel:
    with archive.reading(path, _FORMAT) as file:
        bounds = Result.unpack(file, theta)
        num_terms, num_parameters = bounds.ledger.num_terms, len(bounds.record.ranges)
        reduced = Reduced.unpack(file, num_terms)
        points = file.array("check_mu", "f", None, num_parameters)

        def restored(name: str, given: ThetaLike | None, size: int) -> Theta:
            values = file.array(f"check_{name}", "fc", len(points), size)
            expressions = file.expressions(f"{name}_theta")
            return restored_theta(expressions, given, points, values, f"{name}_theta")

        training = Training(
            file.field("greedy_converged", bool),
            file.array("history", "f", None),
            file.array("uncertified_points", "f", None, num_parameters),
        )
        rhs = restored("rhs", rhs_theta, len(reduced.loads) - num_terms)
        num_outputs = len(reduced.outputs)
        output = restored("output", output_theta, num_outputs) if num_outputs else None
        return ReducedModel(reduced, bounds, rhs, output, training)
