"""The part of a form that lies in some of its fields."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem

from ..separation.blocks import Place
from ..separation.jets import Jet, Unreadable
from ..separation.measures import resolved_integrals
from ..support.arrays import Array
from .forms import BlockForm
from .space import fields_of

#: The kinds of integral that can be read.
KINDS = ("cell", "exterior_facet")


class BlockIntegral(NamedTuple):
    """An integral, with the row and the column of its block."""

    place: Place
    integral: ufl.Integral


class _Field(NamedTuple):
    """A field's block, and its components among those of the block's flattened value."""

    block: int
    components: range


class Selection:
    """Some fields of the blocks' spaces, or all.

    Args:
        spaces: The space of each block.
        fields: The numbers of the selected fields. By default all are selected.
        pairing: For each field, whose rows it has in the terms, and the factor on them.

    Attributes:
        mesh: The one mesh on which integrands are read: the first of the highest dimension.
    """

    def __init__(
        self,
        spaces: Sequence[fem.FunctionSpace],
        fields: Array | None = None,
        pairing: tuple[Array, Array] | None = None,
    ) -> None:
        self.spaces = spaces
        self._pairing = pairing
        self._fields: list[_Field] = []
        for block, space in enumerate(spaces):
            start = 0
            for part in fields_of(space):
                self._fields.append(_Field(block, range(start, start + part.value_size)))
                start += part.value_size
        self._selected = set(range(len(self._fields)) if fields is None else map(int, fields))
        self._blocks = {self._fields[number].block for number in self._selected}
        self._cuts_a_block = any(
            field.block in self._blocks and number not in self._selected
            for number, field in enumerate(self._fields)
        )
        meshes = (spaces[block].mesh for block in sorted(self._blocks))
        self.mesh = max(meshes, key=lambda mesh: mesh.topology.dim)

    def holds(self, jet: Jet) -> bool:
        """Whether a jet belongs to one of the selected fields."""
        return self.field_of(jet) in self._selected

    def field_of(self, jet: Jet) -> int:
        """The number of the field that a jet belongs to."""
        return self._locate(jet)[0]

    def integrals(self, form: BlockForm) -> list[BlockIntegral]:
        """The integrals in the blocks of the selected fields.

        Raises:
            Unreadable: If one is not of the `KINDS`, or lies on another mesh.
        """
        integrals = []
        for place, block in form.items():
            if not self._blocks.issuperset(place):
                continue
            for integral in resolved_integrals(block):
                if self._can_read(place, integral):
                    integrals.append(BlockIntegral(place, integral))
                elif not self._cuts_a_block:  # Else it may lie in other fields, as assembly tells.
                    raise Unreadable
        return integrals

    def paired(self, test: Jet) -> tuple[Jet, float]:
        """Where the pairing moves an entry of a term's test function, and the factor on it."""
        if self._pairing is None:
            return test, 1.0
        sources, factors = self._pairing
        source, offset = self._locate(test)
        target = sources.tolist().index(source)
        block, components = self._fields[target]
        if len(components) != len(self._fields[source].components):
            raise Unreadable
        value_indices = np.unravel_index(components[offset], self.spaces[block].value_shape)
        component = (*map(int, value_indices), *test.derivative_indices)
        return Jet(block, test.order, component), factors[target]

    def _can_read(self, place: Place, integral: ufl.Integral) -> bool:
        domains = [integral.ufl_domain(), *(self.spaces[i].ufl_domain() for i in place)]
        is_on_mesh = all(domain == self.mesh.ufl_domain() for domain in domains)
        return integral.integral_type() in KINDS and is_on_mesh

    def _locate(self, jet: Jet) -> tuple[int, int]:
        """The number of a jet's field, and of its component in that field."""
        shape = self.spaces[jet.block].value_shape
        numbers = np.arange(np.prod(shape, dtype=int)).reshape(shape)
        flat = int(numbers[jet.value_indices])
        return next(
            (number, field.components.index(flat))
            for number, field in enumerate(self._fields)
            if field.block == jet.block and flat in field.components
        )
