"""Reduced models whose error bound ‖r‖_X′ / β_LB is certified (docs/reduced-basis.md).

Loading and evaluating a model needs no FEniCSx; the names that build one load on first use.
"""

from typing import TYPE_CHECKING as _TYPE_CHECKING

from ..support.lazy import load_name as _load_name
from .model import ReducedModel, load

if _TYPE_CHECKING:
    from .build import greedy, project
    from .functional import AffineFunctional, assemble_functional

__all__ = ["AffineFunctional", "ReducedModel", "assemble_functional", "greedy", "load", "project"]

_HOMES = {
    "AffineFunctional": "functional",
    "assemble_functional": "functional",
    "greedy": "build",
    "project": "build",
}


def __getattr__(name: str) -> object:
    return _load_name(__name__, name, _HOMES)


def __dir__() -> list[str]:
    return __all__
