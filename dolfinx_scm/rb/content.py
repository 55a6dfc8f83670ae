"""All that a reduced model holds apart from its basis, and its form in a file."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

import numpy as np

from ..online.remainder import Remainder
from ..online.result import Result
from ..parameters.theta import Theta, restored_theta
from ..support.archive import Archive, require
from ..support.arrays import Array, thinned
from ..support.errors import InputError
from .fields import Fields
from .old_files import with_noise
from .outputs import Dual, Output, Solved
from .reduced_system import Reduced, is_released, load_weights
from .remainders import Omission, Omitted
from .solutions import Solutions
from .stability import Stability, lower_bounds

FORMAT = "dolfinx_scm.reduced_model"
#: The θ of Dirichlet values that do not depend on μ.
FIXED = Theta(["1"], 1)


@dataclass(frozen=True)
class Training:
    """What a greedy found: the worst bound at each size, and the points without a bound."""

    converged: bool
    history: Array
    uncertified_points: Array


@dataclass(frozen=True)
class Content:
    """A model's small arrays and functions.

    Attributes:
        thetas: Those of the `"operator"`, the `"rhs"` and the `"boundary"` values.
        several: Whether the outputs were given as a list.
        points: Typical points, at which callables are checked.
        fingerprint: Identifies the operator.
        rhs_remainder: What the load's terms leave out of its form, if that is not affine.
    """

    reduced: Reduced
    stability: Stability
    thetas: Mapping[str, Theta]
    outputs: Sequence[Output]
    several: bool
    training: Training
    points: Array
    fingerprint: Array
    fields: Fields
    rhs_remainder: Remainder | None = None

    def solve(self, points: Array) -> Solved:
        """The reduced solutions at `(n, P)` points."""
        theta, rhs, boundary = (self.thetas[x](points) for x in ("operator", "rhs", "boundary"))
        own = self.reduced.omission.remainder if self.reduced.omission else None
        omitted = None
        if own or self.rhs_remainder:
            omitted = cache(partial(Omitted.at, own, self.rhs_remainder, points, boundary))
        solutions = Solutions(self.reduced, theta, load_weights(theta, rhs, boundary), omitted)
        return Solved(self.reduced, points, theta, boundary, solutions, omitted)

    def upgraded(self) -> "Content":
        """With the allowance for rounding that a model of version 1 or 2 lacks."""
        known = (self.stability, self.thetas["operator"])
        outputs = list(self.outputs)
        for i, output in enumerate(outputs):
            if output.dual and output.dual.reduced:
                dual = Dual(with_noise(output.dual.reduced, *known), output.dual.pairing)
                outputs[i] = replace(output, dual=dual)
        return replace(self, reduced=with_noise(self.reduced, *known), outputs=outputs)

    def callables(self) -> dict[str, Any]:
        """What `unpack` must be given again."""
        given: dict[str, Any] = {name: theta.function for name, theta in self.thetas.items()}
        given["output"] = [output.theta.function for output in self.outputs]
        return given | {"bounds": None if isinstance(self.stability, Result) else self.stability}

    def pack(self) -> Archive:
        """The header and arrays of a file."""
        parts = [self.reduced.pack(), self.fields.pack()]
        header: dict[str, Any] = {"stability": "user", "several_outputs": self.several}
        arrays = {"check_mu": self.points, "operator_fingerprint": self.fingerprint}
        if isinstance(self.stability, Result):
            header["stability"] = "certified"
            parts.append(self.stability.record.pack())
        else:
            arrays["check_bounds"] = lower_bounds(self.stability, self.points)
        thetas = {f"output_{i}": output.theta for i, output in enumerate(self.outputs)}
        for name, theta in {**self.thetas, **thetas}.items():
            header[f"{name}_theta"] = theta.expressions
            arrays[f"check_{name}"] = theta(self.points)
        parts += [self.rhs_remainder.pack("rhs_")] if self.rhs_remainder else []
        for i, output in enumerate(self.outputs):
            parts += [output.omission.pack(f"output_{i}_")] if output.omission else []
            if output.dual is not None:
                arrays[f"dual_{i}_pairing"] = output.dual.pairing
                parts += [output.dual.reduced.pack(f"dual_{i}_")] if output.dual.reduced else []
        header["greedy_converged"] = self.training.converged
        arrays["history"] = self.training.history
        arrays["uncertified_points"] = self.training.uncertified_points
        for part in parts:
            header |= part.header
            arrays |= part.arrays
        return Archive(header, arrays)

    @staticmethod
    def unpack(file: Archive, given: Mapping[str, Any], bounds: Result | None = None) -> "Content":
        """Read and check what `pack` wrote. `given` has the callables that are passed again."""
        file = _migrated(file)
        reduced = Reduced.unpack(file)
        points = file.array("check_mu", "f", None, None)
        num_terms = len(reduced.matrices)
        num_values = len(reduced.lifting)
        sizes = {"operator": num_terms, "boundary": num_values}
        sizes["rhs"] = len(reduced.loads) - num_terms * num_values
        require(points.size and num_values, "array check_mu or lifting")
        thetas = {
            name: _theta(file, name, given.get(name), points, size) for name, size in sizes.items()
        }
        training = Training(
            file.field("greedy_converged", bool),
            file.array("history", "f", None),
            file.array("uncertified_points", "f", None, points.shape[1]),
        )
        content = Content(
            reduced,
            bounds or _stability(file, given, points, thetas["operator"]),
            thetas,
            _outputs(file, given.get("output"), points, reduced),
            file.field("several_outputs", bool),
            training,
            points,
            file.array("operator_fingerprint", "f", None, None),
            Fields.unpack(file, reduced.riesz_loads.shape[1]),
            Remainder.unpack(file, "rhs_"),
        )
        return content.upgraded() if is_released(file) else content


def _theta(file: Archive, name: str, given: Any, points: Array, size: int | None = None) -> Theta:
    values = file.array(f"check_{name}", "fc", len(points), size)
    keyword = "theta" if name == "operator" else f"{name.partition('_')[0]}_theta"
    return restored_theta(file.expressions(f"{name}_theta"), given, points, values, keyword)


def _stability(file: Archive, given: Mapping[str, Any], points: Array, theta: Theta) -> Stability:
    function = given.get("bounds")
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
    saved = file.array("check_bounds", "f", len(points))
    if not np.allclose(lower_bounds(function, points), saved, rtol=1e-12, atol=0):
        raise InputError(
            "bounds differs from the function that the model was made and checked with"
        )
    return function


def _outputs(file: Archive, given: Any, points: Array, reduced: Reduced) -> list[Output]:
    count = sum(name.startswith("check_output_") for name in file.arrays)
    is_list = isinstance(given, list | tuple) and not any(
        isinstance(x, str | complex | float | int) for x in given
    )
    functions = given if is_list else [given] * count
    if len(functions) != count:
        raise InputError(f"output_theta must have an entry, or None, for each of {count} outputs")
    outputs = []
    first = 0
    for i, function in enumerate(functions):
        theta = _theta(file, f"output_{i}", function, points)
        dual = None
        if f"dual_{i}_pairing" in file.arrays:
            own = Reduced.unpack(file, f"dual_{i}_") if f"dual_{i}_loads" in file.arrays else None
            require(
                own is None
                or (len(own.matrices), len(own.loads)) == (len(reduced.matrices), theta.size),
                "a dual",
            )
            shape = (own or reduced).size, reduced.riesz_loads.shape[1]
            dual = Dual(own, file.array(f"dual_{i}_pairing", "fc", *shape))
        omission = Omission.unpack(file, f"output_{i}_", reduced.lifting.shape[1])
        outputs.append(Output(theta, first, dual, omission))
        first += theta.size
    require(first == len(reduced.outputs), "array outputs")
    return outputs


def _migrated(file: Archive) -> Archive:
    """A file of any version, with what the newest has."""
    if file.field("version", int) > 1:
        return file
    bounds_theta = file.array("probe_theta", "f", None, None)
    points = file.array("check_mu", "f", None, None)
    probes = file.array("probe_mu", "f", len(bounds_theta), None)
    split = file.array("split", "i", None)
    count = bounds_theta.shape[1] - len(split)
    require(
        np.isin(split, range(count)).all() and len(thinned(probes, 64)) == len(points), "its probes"
    )
    values = thinned(bounds_theta, 64)
    theta = values[:, :count].astype(complex)
    theta[:, split] += 1j * values[:, count:]
    header: dict[str, Any] = {
        "stability": "certified",
        "several_outputs": False,
        "boundary_theta": ["1"],
    }
    header |= {
        "operator_theta": file.expressions("theta"),
        "output_0_theta": file.header.get("output_theta"),
    }
    arrays = {
        "lifting": file.array("lifting", "fc", None)[None],
        "operator_fingerprint": file.array("fingerprint", "f", None, None),
        "check_operator": theta,
        "check_boundary": np.ones((len(points), 1)),
    }
    if "check_output" in file.arrays:
        arrays["check_output_0"] = file.arrays["check_output"]
    return Archive({**file.header, **header}, {**file.arrays, **arrays})
