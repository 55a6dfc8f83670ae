"""The form that terms came from. They carry it along, so that assembly can check their sum."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl

from ..support.arrays import Array
from .blocks import Place, leaves, shaped_like

_KEY = "dolfinx_scm.origin"
#: UFL's numbers of the Constants that were parameters of a linear form, and occurred in it.
_IN_LINEAR_FORMS: set[int] = set()


@dataclass(frozen=True, eq=False)
class Origin:
    """One call of `separate`.

    It holds none of the terms: a cycle would leave their meshes to the garbage collector, which
    runs at other times on each rank.

    Attributes:
        form: The form that was given.
        parameters: The Constants that hold μ.
        others: The other Constants, and the values that they had.
        theta: The expressions that were returned.
        places: Where each returned form stood.
        has_data: Whether the form holds a Function, or a Constant that is not a parameter.
    """

    form: Any
    parameters: tuple[Any, ...]
    others: tuple[tuple[Any, Array], ...]
    theta: tuple[str, ...]
    places: tuple[Place, ...]
    has_data: bool

    @property
    def num_parameters(self) -> int:
        """The length of μ."""
        return sum(int(np.prod(constant.ufl_shape)) for constant in self.parameters)

    def may_miss_parameters(self) -> bool:
        """Whether it looks like a mistake if no parameter occurs in the form.

        It does not if they are known to belong to a load, or if the form holds nothing that could
        have been taken for them.
        """
        return self.has_data and all(x.count() not in _IN_LINEAR_FORMS for x in self.parameters)

    def is_stale(self) -> bool:
        """Whether a Constant has changed that may have entered θ by its value."""
        return any(not np.array_equal(constant.value, value) for constant, value in self.others)


def mark(forms: list[Any], theta: list[str], given: Any, parameters: Sequence[Any]) -> None:
    """Let the terms remember their origin, in the cache that UFL keeps for other libraries."""
    blocks = dict(leaves(given))
    terms = dict(leaves(forms))
    constants = {x for block in blocks.values() for x in block.constants()} - set(parameters)
    others = tuple((x, np.array(x.value)) for x in constants if hasattr(x, "value"))
    has_data = bool(constants) or any(block.coefficients() for block in blocks.values())
    whole = shaped_like(given, blocks)
    origin = Origin(whole, (*parameters,), others, (*theta,), (*terms,), has_data)
    for place, form in terms.items():
        form._cache[_KEY] = origin, place


def note_linear_forms(blocks: Iterable[ufl.Form], parameters: Iterable[Any]) -> None:
    """Remember which parameters occur in a load or an output."""
    linear = (block for block in blocks if {x.number() for x in block.arguments()} == {0})
    occurring = {constant for block in linear for constant in block.constants()}
    _IN_LINEAR_FORMS.update(constant.count() for constant in occurring.intersection(parameters))


def origins(forms: Sequence[Any]) -> list[Origin]:
    """Every call of `separate` that made one of these forms."""
    return list(dict.fromkeys(origin for _, origin, _ in _marks(forms) if origin))


def unedited_origin(forms: Sequence[Any], theta: Any) -> Origin | None:
    """The call that returned just these two lists, if there is one."""
    marks = _marks(forms)
    if not marks or (origin := marks[0][1]) is None or not isinstance(theta, list | tuple):
        return None
    same = marks == [(place, origin, place) for place in origin.places]
    return origin if same and tuple(theta) == origin.theta else None


def _marks(forms: Sequence[Any]) -> list[tuple[Place, Origin | None, Place]]:
    """Where each form stands, where it came from, and where it stood then."""
    marks = {place: isinstance(x, ufl.Form) and x._cache.get(_KEY) for place, x in leaves(forms)}
    return [(place, x[0], x[1]) if x else (place, None, ()) for place, x in marks.items()]
