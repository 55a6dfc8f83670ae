"""The part of a form that lies in some of its fields."""

from collections.abc import Sequence
from typing import TypeAlias

import ufl
from dolfinx import fem

from ..separation.jets import Jet, Unreadable
from ..separation.measures import resolved_integrals
from ..support.arrays import Array
from .forms import BlockForm
from .space import fields_of

#: The kinds of integral that can be read.
KINDS = ("cell", "exterior_facet")

#: An integral, after the row and the column of its block.
Placed: TypeAlias = tuple[tuple[int, ...], ufl.Integral]


class Selection:
    """The `fields` with these numbers, or all, of the blocks' `spaces`.

    Attributes:
        mesh: The one mesh on which integrands are read: the first of the highest dimension.
    """

    def __init__(self, spaces: Sequence[fem.FunctionSpace], fields: Array | None) -> None:
        self.spaces = spaces
        #: For each field its block, and its components there if the block has other fields too.
        self._places: list[tuple[int, range | None]] = []
        for block, space in enumerate(spaces):
            end = 0
            for field in fields_of(space):
                start, end = end, end + field.value_size
                self._places.append((block, None if field is space else range(start, end)))
        self._chosen = set(range(len(self._places)) if fields is None else map(int, fields))
        self._blocks = {self._places[field][0] for field in self._chosen}
        self._is_cut = any(
            block in self._blocks and field not in self._chosen
            for field, (block, _) in enumerate(self._places)
        )
        meshes = (spaces[block].mesh for block in sorted(self._blocks))
        self.mesh = max(meshes, key=lambda mesh: mesh.topology.dim)

    def holds(self, jet: Jet) -> bool:
        """Whether it belongs to one of the fields."""
        return self._field(jet) in self._chosen

    def integrals(self, form: BlockForm) -> list[Placed]:
        """Those of the fields' blocks. Raises `Unreadable` for one of another kind or mesh."""
        found, domain = [], self.mesh.ufl_domain()
        for place, block in form.items():
            for x in resolved_integrals(block) if self._blocks.issuperset(place) else ():
                domains = [x.ufl_domain(), *(self.spaces[i].ufl_domain() for i in place)]
                if x.integral_type() in KINDS and all(each == domain for each in domains):
                    found.append((place, x))
                elif not self._is_cut:  # Else it may lie in other fields, as assembly will tell.
                    raise Unreadable
        return found

    def _field(self, jet: Jet) -> int:
        return next(
            field
            for field, (block, components) in enumerate(self._places)
            if block == jet[0] and (components is None or jet[2][0] in components)
        )
