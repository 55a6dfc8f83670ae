"""The form that terms came from. They carry it along, so that assembly can check their sum."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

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
        is_in_a_load = any(constant.count() in _IN_LINEAR_FORMS for constant in self.parameters)
        return self.has_data and not is_in_a_load

    def is_stale(self) -> bool:
        """Whether a Constant has changed that may have entered θ by its value."""
        return any(not np.array_equal(constant.value, value) for constant, value in self.others)


class _Mark(NamedTuple):
    """What a term remembers: where it came from, and where it stood in the list of terms."""

    origin: Origin
    place: Place


def mark(forms: list[Any], theta: list[str], whole: Any, parameters: Sequence[Any]) -> None:
    """Let the terms remember the `whole` form, in the cache that UFL keeps for other libraries."""
    blocks = dict(leaves(whole))
    terms = dict(leaves(forms))
    constants = {constant for block in blocks.values() for constant in block.constants()}
    constants -= set(parameters)
    others = [(each, np.array(each.value)) for each in constants if hasattr(each, "value")]
    origin = Origin(
        form=shaped_like(whole, blocks),
        parameters=tuple(parameters),
        others=tuple(others),
        theta=tuple(theta),
        places=tuple(terms),
        has_data=bool(constants) or any(block.coefficients() for block in blocks.values()),
    )
    for place, form in terms.items():
        form._cache[_KEY] = _Mark(origin, place)


def note_linear_forms(blocks: Iterable[ufl.Form], parameters: Iterable[Any]) -> None:
    """Remember which parameters occur in a load or an output."""
    for block in blocks:
        if {argument.number() for argument in block.arguments()} == {0}:
            occurring = set(block.constants()).intersection(parameters)
            _IN_LINEAR_FORMS.update(constant.count() for constant in occurring)


def origins(forms: Sequence[Any]) -> list[Origin]:
    """Every call of `separate` that made one of these forms."""
    return list(dict.fromkeys(each.origin for each in _marks(forms).values() if each is not None))


def unedited_origin(forms: Sequence[Any], theta: Any) -> Origin | None:
    """The call of `separate` that returned just these two lists, if there is one."""
    candidates = origins(forms)
    if not candidates or not isinstance(theta, list | tuple):
        return None
    origin = candidates[0]
    has_same_forms = _marks(forms) == {place: _Mark(origin, place) for place in origin.places}
    return origin if has_same_forms and tuple(theta) == origin.theta else None


def _marks(forms: Sequence[Any]) -> dict[Place, _Mark | None]:
    """The mark of each form in some nested lists, by the place where it stands now."""
    return {
        place: form._cache.get(_KEY) if isinstance(form, ufl.Form) else None
        for place, form in leaves(forms)
    }
