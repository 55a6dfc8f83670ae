"""Certified lower and upper bounds on parametric inf-sup constants, for FEniCSx.

The names here and in `rb`, `plot` and `interop.pymor` are the public interface. Importing the
package needs NumPy and SciPy only: `load`, `rb.load` and what they return work with no more.

These names need FEniCSx, and load on first use:

    separate, assemble_operator, AffineOperator    from forms or matrices to an operator
    interpolate_operator                           the same for a form that is not affine
    certify                                        bounds with the gap that you choose
    coercive_scm, cnnscm, nnscm, squared_scm       the methods of the literature
    inf_sup_constant, coercivity_constant, continuity_constant    truth values
    weakest_mode                                   the function that attains β
    verify                                         a check of bounds against the truth
"""

import typing as _typing

from .online.bounds import Bounds, load
from .parameters.box import ParameterBox
from .support.errors import (
    FileFormatError,
    InputError,
    MissingDependencyError,
    SCMError,
    SCMWarning,
    SolverError,
)
from .support.lazy import load_name as _load_name
from .support.lazy import usable_names as _usable_names

if _typing.TYPE_CHECKING:
    from . import interop as interop
    from . import plot as plot
    from . import rb as rb
    from .fem.assemble import assemble_operator
    from .fem.interpolation.interpolate import interpolate_operator
    from .fem.separate import separate
    from .methods.certify import certify
    from .methods.cnnscm import cnnscm
    from .methods.coercive import coercive_scm
    from .methods.nnscm import nnscm
    from .methods.squared import squared_scm
    from .truth.constants import (
        coercivity_constant,
        continuity_constant,
        inf_sup_constant,
        weakest_mode,
    )
    from .truth.operator.affine import AffineOperator
    from .verification.bounds import verify

__version__ = "0.3.0"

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
    "interpolate_operator",
    "load",
    "nnscm",
    "separate",
    "squared_scm",
    "verify",
    "weakest_mode",
]

_HOMES = {
    "AffineOperator": "truth.operator.affine",
    "assemble_operator": "fem.assemble",
    "certify": "methods.certify",
    "cnnscm": "methods.cnnscm",
    "coercive_scm": "methods.coercive",
    "coercivity_constant": "truth.constants",
    "continuity_constant": "truth.constants",
    "inf_sup_constant": "truth.constants",
    "interpolate_operator": "fem.interpolation.interpolate",
    "nnscm": "methods.nnscm",
    "separate": "fem.separate",
    "squared_scm": "methods.squared",
    "verify": "verification.bounds",
    "weakest_mode": "truth.constants",
    "interop": "interop",
    "plot": "plot",
    "rb": "rb",
}


if not _typing.TYPE_CHECKING:  # Type checkers would take any name for valid.

    def __getattr__(name: str) -> object:
        return _load_name(__name__, name, _HOMES)


def __dir__() -> list[str]:
    return _usable_names(__all__, _HOMES)
