"""Certified lower and upper bounds on parametric inf-sup constants, for FEniCSx.

The names here and in `rb`, `plot` and `interop.pymor` are the public interface. Importing the
package needs NumPy and SciPy only: the names that need FEniCSx load on first use.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from .online.bounds import Bounds, load
from .online.errors import (
    FileFormatError,
    InputError,
    MissingDependencyError,
    SCMError,
    SCMWarning,
    SolverError,
)
from .online.errors import explain_missing_imports as _explain_missing_imports
from .online.parameters import ParameterBox

if _TYPE_CHECKING:
    from . import interop as interop
    from . import plot as plot
    from . import rb as rb
    from .fem.assemble import assemble_operator
    from .fem.separate import separate
    from .offline.certify import certify
    from .offline.cnnscm import cnnscm
    from .offline.coercive import coercive_scm
    from .offline.nnscm import nnscm
    from .offline.squared import squared_scm
    from .truth.constants import coercivity_constant, continuity_constant, inf_sup_constant
    from .truth.operator import AffineOperator

__version__ = "0.1.0"

__all__ = [
    "AffineOperator",
    "Bounds",
    "FileFormatError",
    "InputError",
    "MissingDependencyError",
    "ParameterBox",
    "SCMError",
    "SCMWarning",
    "SolverError",
    "assemble_operator",
    "certify",
    "cnnscm",
    "coercive_scm",
    "coercivity_constant",
    "continuity_constant",
    "inf_sup_constant",
    "load",
    "nnscm",
    "separate",
    "squared_scm",
]

_SUBMODULES = ("interop", "plot", "rb")
_HOMES = {
    "AffineOperator": "truth.operator",
    "assemble_operator": "fem.assemble",
    "certify": "offline.certify",
    "cnnscm": "offline.cnnscm",
    "coercive_scm": "offline.coercive",
    "coercivity_constant": "truth.constants",
    "continuity_constant": "truth.constants",
    "inf_sup_constant": "truth.constants",
    "nnscm": "offline.nnscm",
    "separate": "fem.separate",
    "squared_scm": "offline.squared",
}


def __getattr__(name: str) -> object:
    with _explain_missing_imports(f"{__name__}.{name}"):
        if name in _SUBMODULES:
            return _import_module(f".{name}", __name__)
        if name in _HOMES:
            return getattr(_import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBMODULES]
