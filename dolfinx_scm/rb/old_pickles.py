"""Opens the reduced models that version 0.1 pickled, as `online/old_pickles.py` opens its bounds.

Such a pickle also looks for `ReducedModel` and `Training` in `dolfinx_scm.rb.model`.
"""

from typing import Any

import numpy as np

from ..online.bounds import result_of
from ..online.old_pickles import StandIn, provide_old_module, reading_as_file
from ..online.result import Result
from ..parameters.theta import Theta
from ..support.archive import Archive
from ..support.arrays import thinned
from .model_data import ModelData
from .model_file import FORMAT, unpack_model

_SYSTEM_ARRAYS = ("matrices", "loads", "riesz_terms", "riesz_loads", "outputs", "riesz_outputs")

provide_old_module("dolfinx_scm.rb.reduced", Reduced=StandIn)


def released_model_data(state: dict[str, Any]) -> ModelData:
    """The data in the state of a `ReducedModel` that version 0.1 pickled."""
    bounds = result_of(state["_bounds"])
    rhs_theta = state["_thetas"]["rhs"]
    output_theta = state["_thetas"]["output"]
    callables = {
        "operator": bounds.theta.function,
        "rhs": rhs_theta.function,
        "output": None if output_theta is None else output_theta.function,
    }
    with reading_as_file(FORMAT, _model_file(state, bounds)) as file:
        return unpack_model(file, callables, bounds)


def _model_file(state: dict[str, Any], bounds: Result) -> Archive:
    """The pickled model as a file of version 2, without its bounds, which are already open."""
    system = state["_reduced"]
    training = state["_training"]
    points = thinned(bounds.record.probe_mu, 64)
    header = {
        "version": 2,
        "several_outputs": False,
        "projection": system.projection,
        "rounding": float(system.rounding),
        "greedy_converged": bool(training.converged),
        "boundary_theta": ["1"],
    }
    arrays = {name: getattr(system, name) for name in _SYSTEM_ARRAYS}
    arrays |= {
        "lifting": system.lifting[None],
        "history": training.history,
        "uncertified_points": training.uncertified_points,
        "operator_fingerprint": bounds.record.fingerprint,
        "check_mu": points,
        "check_boundary": np.ones((len(points), 1)),
    }
    pickled_thetas = {
        "operator": bounds.theta,
        "rhs": state["_thetas"]["rhs"],
        "output_0": state["_thetas"]["output"],
    }
    for name, pickled in pickled_thetas.items():
        if pickled is not None:
            theta = Theta(pickled.function or pickled.expressions, pickled.size)
            header[f"{name}_theta"] = theta.expressions
            arrays[f"check_{name}"] = theta(points)
    return Archive(header, arrays)
