"""Splits the cells, or the boundary facets, into pieces on which integrands are constant."""

from collections.abc import Mapping, Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import mesh

from ..separation.jets import Unreadable
from ..support.arrays import Array

#: The most pieces. A coefficient with more values than that counts as varying in space.
MAX_PIECES = 256


class Entities:
    """This rank's cells or boundary facets. Raises `Unreadable` for facets of two shapes.

    Attributes:
        cells: The cell of each.
        sides: For a facet, its number in that cell.
        batches: Sets of them in which no cell occurs twice. Every rank has as many.
    """

    def __init__(self, domain: mesh.Mesh, kind: str) -> None:
        topology = domain.topology
        dim = domain.topology.dim
        self.comm = domain.comm
        self.domain = domain
        self.kind = kind
        self._dim = dim - (kind != "cell")
        self._indices = self.cells = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
        sides = np.zeros_like(self.cells)
        if kind != "cell":
            if len(self._shapes()) > 1:
                raise Unreadable
            topology.create_connectivity(dim - 1, dim)
            self._indices = mesh.exterior_facet_indices(topology)
            cells_of = topology.connectivity(dim - 1, dim)
            self.cells = cells_of.array[cells_of.offsets[self._indices]]
            topology.create_connectivity(dim, dim - 1)
            facets_of = topology.connectivity(dim, dim - 1)
            count = domain.ufl_cell().num_sub_entities(dim - 1)
            sides = (
                facets_of.array.reshape(-1, count)[self.cells] == self._indices[:, None]
            ).argmax(1)
        self.sides = sides
        used = np.unique(np.concatenate(domain.comm.allgather(np.unique(sides))))
        self.batches = [np.flatnonzero(sides == side) for side in used]

    @property
    def shape(self) -> basix.CellType:
        """That of all of them."""
        return self._shapes().pop()

    def within(self, integral: ufl.Integral) -> Array:
        """Flags for those that an integral covers."""
        tag = integral.subdomain_id()
        if tag == "everywhere":
            return np.ones(len(self.cells), bool)
        tags = integral.subdomain_data()
        if not isinstance(tags, mesh.MeshTags):
            raise Unreadable
        return np.isin(self._indices, tags.find(tag))

    def values(self, function: Any) -> Array:
        """A function's value on each, one a row, if it is constant on cells."""
        space = function.function_space
        if space.mesh is not self.domain or not function.is_cellwise_constant():
            raise Unreadable
        dofs = space.dofmap.list[self.cells]
        size = int(np.prod(function.ufl_shape))
        if dofs.shape[1] != 1 or space.dofmap.bs != size:
            raise Unreadable
        return np.asarray(function.x.array.reshape(-1, size)[dofs[:, 0]])

    def pieces(self, marks: Sequence[Array]) -> tuple[Array, list[Array]]:
        """The piece of each, by columns that tell pieces apart; and those columns by piece.

        Collective. Raises if there are too many.
        """
        comm = self.comm
        widths = np.cumsum([x.shape[1] for x in marks])
        table = np.hstack(marks) + 0.0
        # A hash of the bits tells the rows apart, whatever the units of their columns. The check by
        # assembly covers a mishap.
        bits = np.ascontiguousarray(table, complex if np.iscomplexobj(table) else float).view("u8")
        factors = np.random.default_rng(0).integers(2**64, size=bits.shape[1], dtype="u8")
        keys = (bits ^ (bits >> np.uint64(32))) @ (factors | np.uint64(1))
        _, first = np.unique(keys, return_index=True)
        first = first[: MAX_PIECES + 1]
        known, place = np.unique(np.concatenate(comm.allgather(keys[first])), return_index=True)
        if len(known) > MAX_PIECES:
            raise Unreadable
        rows = np.vstack(comm.allgather(table[first]))[place]
        return np.searchsorted(known, keys), np.split(rows, widths[:-1], axis=1)

    def measure(self, batch: Array, metadata: Mapping[str, Any]) -> ufl.Measure:
        """The measure over one of the `batches`."""
        if self.kind == "cell":
            return ufl.dx(domain=self.domain, metadata=metadata)
        facets = self._indices[batch]
        tags = mesh.meshtags(self.domain, self._dim, facets, np.ones(len(facets), np.int32))
        return ufl.ds(1, domain=self.domain, metadata=metadata, subdomain_data=tags)

    def has_positive_weights(self, degree: int) -> bool:
        """Whether FFCx's rule of that degree has."""
        return self._dim == 0 or all(
            np.asarray(basix.make_quadrature(x, degree)[1]).min() > 0 for x in self._shapes()
        )

    def _shapes(self) -> set[basix.CellType]:
        return set(basix.cell.subentity_types(self.domain.basix_cell())[self._dim])
