"""Opens the pickles of version 0.1, which held internal objects under their names of that time.

Importing this module makes those names importable again. Each leads to a `StandIn`, which only
holds the attributes that were pickled. They are then laid out as a file of that version and read
like any other file, so an old pickle depends on no class of today.

Only public objects must be the real ones. The errors and `ParameterBox` are provided here, and
`Bounds` and `Round` are looked up in `dolfinx_scm.online.bounds`.
"""

import io
import sys
from contextlib import AbstractContextManager
from types import ModuleType
from typing import Any

import numpy as np

from ..parameters.box import ParameterBox
from ..support import archive, errors
from ..support.archive import Archive
from ..support.arrays import Array
from .result import Result

_FORMAT = "dolfinx_scm.bounds"
_RECORD_ARRAYS = (
    "ranges",
    "open_cells",
    "singular_points",
    "rounds",
    "fingerprint",
    "probe_mu",
    "probe_theta",
)


class StandIn:
    """Takes the place of an internal class of version 0.1, and holds its attributes."""


def provide_old_module(name: str, **members: type) -> None:
    """Let `pickle` find some classes in a module of version 0.1 that no longer exists."""
    module = ModuleType(name, "The classes that pickles of version 0.1 look for here.")
    vars(module).update(members)
    sys.modules[name] = module


provide_old_module("dolfinx_scm.online.envelope", Envelope=StandIn)
provide_old_module("dolfinx_scm.online.expressions", Node=StandIn)
provide_old_module("dolfinx_scm.online.ledger", Entry=StandIn, Kind=int, Ledger=StandIn)
provide_old_module("dolfinx_scm.online.lp", Polytope=StandIn)
provide_old_module("dolfinx_scm.online.record", Record=StandIn)
provide_old_module("dolfinx_scm.online.theta", Theta=StandIn)
provide_old_module("dolfinx_scm.online.parameters", ParameterBox=ParameterBox)
provide_old_module(
    "dolfinx_scm.online.errors",
    FileFormatError=errors.FileFormatError,
    InputError=errors.InputError,
    MissingDependencyError=errors.MissingDependencyError,
    SCMError=errors.SCMError,
    SCMWarning=errors.SCMWarning,
    SolverError=errors.SolverError,
)


def released_result(state: dict[str, Any]) -> Result:
    """The result in the state of a `Bounds` object that version 0.1 pickled."""
    with reading_as_file(_FORMAT, _bounds_file(state["_record"])) as file:
        return Result.unpack(file, state["_theta"].function)


def reading_as_file(form: str, contents: Archive) -> AbstractContextManager[Archive]:
    """Open a header and arrays as if they came from a file, with all the checks of one."""
    return archive.reading(io.BytesIO(archive.to_bytes(form, contents)), form)


def _bounds_file(record: Any) -> Archive:
    """The file that version 0.1 would have saved for a pickled record."""
    ledger = record.ledger
    header = {
        "version": 1,
        "method": ledger.method,
        "hermitian": bool(ledger.hermitian),
        "theta": record.expressions,
        "tol": None if record.tol is None else float(record.tol),
        "proof": record.proof,
        "converged": bool(record.converged),
        "coverage": float(record.coverage),
        "whole_box": bool(record.whole_box),
    }
    arrays = {name: np.asarray(getattr(record, name), np.float64) for name in _RECORD_ARRAYS}
    arrays["split"] = np.asarray(ledger.split, np.int64)
    arrays["noise"] = ledger.noise
    arrays |= _entry_columns(ledger.entries, len(record.ranges), ledger.size)
    return Archive(header, arrays)


def _entry_columns(entries: list[Any], num_parameters: int, size: int) -> dict[str, Array]:
    """One array for each attribute of the solved eigenproblems, with one row for each of them."""
    layout = {
        "kind": (np.int64, ()),
        "index": (np.int64, ()),
        "mu": (np.float64, (num_parameters,)),
        "theta": (np.float64, (size,)),
        "value": (np.float64, ()),
        "margin": (np.float64, ()),
        "factor": (np.float64, (size, size)),
        "rayleigh": (np.float64, (size,)),
    }
    columns = {}
    for name, (dtype, shape) in layout.items():
        column = np.array([getattr(entry, name) for entry in entries], dtype)
        columns[name] = column.reshape(len(entries), *shape)
    return columns
