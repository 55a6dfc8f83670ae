"""Reads what releases have left in `tests/data`, and compares it. Needs no FEniCSx."""

import json
import pickle
from contextlib import suppress
from pathlib import Path

import numpy as np

import dolfinx_scm as scm

DATA = Path(__file__).parent / "data"


class _Unpickler(pickle.Unpickler):
    """Lets NumPy 1 read the arrays that NumPy 2 has pickled, under a module that it renamed."""

    def find_class(self, module, name):
        if np.__version__.startswith("1."):
            module = module.replace("numpy._core", "numpy.core")
        return super().find_class(module, name)


def unpickled(path):
    """The object in a stored pickle, with any version of NumPy that the package supports."""
    with open(path, "rb") as file:
        return _Unpickler(file).load()


def stored(folder, name):
    """The points at which a release evaluated an object, and the values that it found."""
    return json.loads((folder / f"{name}.json").read_text())


def values_of(made, points):
    """All that the public interface says about bounds or a reduced model, as JSON can hold it."""
    points = np.array(points)
    describe = _values_of_bounds if isinstance(made, scm.Bounds) else _values_of_model
    return {key: np.asarray(value).tolist() for key, value in describe(made, points).items()}


def _values_of_bounds(bounds, points):
    names = "converged coverage confidence tol proof num_eigensolves open_cells singular_points"
    values = {name: getattr(bounds, name) for name in names.split()}
    history = bounds.history
    middle = history[len(history) // 2]
    return values | {
        "box": bounds.box and bounds.box.ranges,
        "lower": bounds.lower(points),
        "upper": bounds.upper(points),
        "lower at one point": bounds.lower(points[0]),
        "history": [[state.num_eigensolves, state.worst_gap, state.coverage] for state in history],
        "control points": history[-1].control_points,
        "samples": history[-1].samples,
        "lower halfway": middle.bounds.lower(points),
        "upper halfway": middle.bounds.upper(points),
    }


def _values_of_model(model, points):
    names = "size dual_sizes stability converged history uncertified_points"
    values = {name: getattr(model, name) for name in names.split()}
    values["coefficients"] = _real_and_imaginary(model.solve(points[:2]))
    values["error bound"] = model.error_bound(points)
    values["error bound at one point"] = model.error_bound(points[0])
    if model.dual_sizes:  # It has one entry for each output.
        values["output"] = _real_and_imaginary(model.output(points))
        values["output error bound"] = model.output_error_bound(points)
    for field in range(2):
        with suppress(scm.InputError):  # A model may have no fields.
            values[f"error bound of field {field}"] = model.error_bound(points, field=field)
    return values


def _real_and_imaginary(array):
    return [array.real, array.imag]


def assert_same_values(made, expected, keys=None):
    """An object gives the stored values, all of them or those with these keys."""
    found = values_of(made, expected["points"])
    for key in keys or expected["values"]:
        value = expected["values"][key]
        if np.asarray(value).dtype.kind == "f":
            np.testing.assert_allclose(found[key], value, rtol=1e-8, atol=1e-12, err_msg=key)
        else:
            assert found[key] == value, key
