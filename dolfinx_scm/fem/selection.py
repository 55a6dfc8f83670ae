"""The part of a form that lies in some of its fields."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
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
    """Some fields of the blocks' spaces, or all.

    Args:
        spaces: The space of each block.
        fields: The numbers of the fields.
        pairing: For each field, whose rows it has in the terms, and the factor on them.

    Attributes:
        mesh: The one mesh on which integrands are read: the first of the highest dimension.
    """

    def __init__(
        self,
        spaces: Sequence[fem.FunctionSpace],
        fields: Array | None,
        pairing: tuple[Array, Array] | None,
    ) -> None:
        self.spaces = spaces
        self._pairing = pairing
        #: For each field its block, and its components among those of the block's flattened value.
        self._places: list[tuple[int, range]] = []
        for block, space in enumerate(spaces):
            end = 0
            for field in fields_of(space):
                self._places.append((block, range(end, end := end + field.value_size)))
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
        return self.field_of(jet) in self._chosen

    def field_of(self, jet: Jet) -> int:
        """The number of its field."""
        return self._locate(jet)[0]

    def integrals(self, form: BlockForm) -> list[Placed]:
        """Those of the fields' blocks. Raises `Unreadable` for one of another kind or mesh."""
        found = []
        domain = self.mesh.ufl_domain()
        for place, block in form.items():
            for x in resolved_integrals(block) if self._blocks.issuperset(place) else ():
                domains = [x.ufl_domain(), *(self.spaces[i].ufl_domain() for i in place)]
                if x.integral_type() in KINDS and all(each == domain for each in domains):
                    found.append((place, x))
                elif not self._is_cut:  # Else it may lie in other fields, as assembly will tell.
                    raise Unreadable
        return found

    def paired(self, test: Jet) -> tuple[Jet, float]:
        """Where the pairing moves an entry of a term's test function, and the factor on it."""
        if self._pairing is None:
            return test, 1.0
        tests, factors = self._pairing
        _, order, indices = test
        source, offset = self._locate(test)
        field = tests.tolist().index(source)
        block, components = self._places[field]
        if len(components) != len(self._places[source][1]):
            raise Unreadable
        value = np.unravel_index(components[offset], self.spaces[block].value_shape)
        return (block, order, (*map(int, value), *indices[len(indices) - order :])), factors[field]

    def _locate(self, jet: Jet) -> tuple[int, int]:
        """Its field, and its component in that field."""
        shape = self.spaces[jet[0]].value_shape
        flat = int(np.arange(np.prod(shape, dtype=int)).reshape(shape)[jet[2][: len(shape)]])
        return next(
            (field, components.index(flat))
            for field, (block, components) in enumerate(self._places)
            if block == jet[0] and flat in components
        )
