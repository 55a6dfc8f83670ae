"""Reduced models whose error bound ‖r‖_X′ / β_LB is certified (docs/reduced-basis.md).

A model is made of four parts, of which only the solver knows that the problem is stationary:

    space/        the reduced basis on the mesh, and the small arrays that come from it
    solver/       from θ to the coefficients of a reduced solution
    estimator/    from those coefficients to error bounds
    training/     the greedy, which decides where the space is enriched

`building/` joins them to make a model. The modules beside this one evaluate, save and load it, and
need no FEniCSx, like the solver and the estimator. The other public names load on first use.
"""

import typing as _typing

from ..support.lazy import load_name as _load_name
from ..support.lazy import usable_names as _usable_names
from .model import ReducedModel, load

if _typing.TYPE_CHECKING:
    from ..verification.models import verify
    from .building.build import greedy, project
    from .building.functional import AffineFunctional, assemble_functional
    from .building.interpolated import interpolate_functional

__all__ = [
    "AffineFunctional",
    "ReducedModel",
    "assemble_functional",
    "greedy",
    "interpolate_functional",
    "load",
    "project",
    "verify",
]

_HOMES = {
    "AffineFunctional": "building.functional",
    "assemble_functional": "building.functional",
    "greedy": "building.build",
    "interpolate_functional": "building.interpolated",
    "project": "building.build",
    "verify": ".verification.models",  # The dot leads out of this package, to the top layer.
}


if not _typing.TYPE_CHECKING:  # Type checkers would take any name for valid.

    def __getattr__(name: str) -> object:
        return _load_name(__name__, name, _HOMES)


def __dir__() -> list[str]:
    return _usable_names(__all__, _HOMES)
