"""The cells or the boundary facets of a mesh, and the pieces on which integrands are constant."""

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
    """This rank's cells or boundary facets.

    Args:
        domain: The mesh.
        kind: `"cell"` or `"exterior_facet"`, as UFL names its integrals.

    Attributes:
        cells: The cell of each entity.
        sides: For a facet, its number in that cell.
        batches: Sets of entities in which no cell occurs twice. Every rank has as many.

    Raises:
        Unreadable: If the facets are of two shapes, as those of a prism are.
    """

    def __init__(self, domain: mesh.Mesh, kind: str) -> None:
        self.comm = domain.comm
        self.domain = domain
        self.kind = kind
        dim = domain.topology.dim
        if kind == "cell":
            self._dim = dim
            self._indices = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
            self.cells = self._indices
            self.sides = np.zeros_like(self.cells)
        else:
            self._dim = dim - 1
            if len(self._shapes()) > 1:
                raise Unreadable
            self._indices, self.cells, self.sides = _boundary_facets(domain)
        used_sides = np.unique(np.concatenate(domain.comm.allgather(np.unique(self.sides))))
        self.batches = [np.flatnonzero(self.sides == side) for side in used_sides]

    @property
    def shape(self) -> basix.CellType:
        """The reference cell that all the entities share."""
        return self._shapes().pop()

    def within(self, integral: ufl.Integral) -> Array:
        """Flags for the entities that an integral covers."""
        tag = integral.subdomain_id()
        if tag == "everywhere":
            return np.ones(len(self.cells), bool)
        tags = integral.subdomain_data()
        if not isinstance(tags, mesh.MeshTags):
            raise Unreadable
        return np.isin(self._indices, tags.find(tag))

    def values(self, function: Any) -> Array:
        """A function's value on each entity, one a row. It must be constant on cells."""
        space = function.function_space
        if space.mesh is not self.domain or not function.is_cellwise_constant():
            raise Unreadable
        dofs = space.dofmap.list[self.cells]
        size = int(np.prod(function.ufl_shape))
        if dofs.shape[1] != 1 or space.dofmap.bs != size:
            raise Unreadable
        return np.asarray(function.x.array.reshape(-1, size)[dofs[:, 0]])

    def pieces(self, marks: Sequence[Array]) -> tuple[Array, list[Array]]:
        """Sort the entities into pieces, within which they have equal marks. Collective.

        Args:
            marks: Tables with a row for each entity.

        Returns:
            The piece of each entity, and the same tables with a row for each piece.

        Raises:
            Unreadable: If there are more than `MAX_PIECES`.
        """
        table = np.hstack(marks) + 0.0
        keys = _row_hashes(table)
        firsts = np.unique(keys, return_index=True)[1][: MAX_PIECES + 1]
        all_keys = np.concatenate(self.comm.allgather(keys[firsts]))
        piece_keys, places = np.unique(all_keys, return_index=True)
        if len(piece_keys) > MAX_PIECES:
            raise Unreadable
        rows = np.vstack(self.comm.allgather(table[firsts]))[places]
        ends = np.cumsum([mark.shape[1] for mark in marks])
        return np.searchsorted(piece_keys, keys), np.split(rows, ends[:-1], axis=1)

    def measure(self, batch: Array, metadata: Mapping[str, Any]) -> ufl.Measure:
        """The measure over one of the `batches`."""
        if self.kind == "cell":
            return ufl.dx(domain=self.domain, metadata=metadata)
        facets = self._indices[batch]
        tags = mesh.meshtags(self.domain, self._dim, facets, np.ones(len(facets), np.int32))
        return ufl.ds(1, domain=self.domain, metadata=metadata, subdomain_data=tags)

    def has_positive_weights(self, degree: int) -> bool:
        """Whether all weights in FFCx's quadrature rule of this degree are positive."""
        if self._dim == 0:
            return True
        rules = (basix.make_quadrature(shape, degree) for shape in self._shapes())
        return all(np.asarray(weights).min() > 0 for _, weights in rules)

    def _shapes(self) -> set[basix.CellType]:
        return set(basix.cell.subentity_types(self.domain.basix_cell())[self._dim])


def _boundary_facets(domain: mesh.Mesh) -> tuple[Array, Array, Array]:
    """This rank's boundary facets, the cell of each, and its number in that cell."""
    topology = domain.topology
    dim = topology.dim
    topology.create_connectivity(dim - 1, dim)
    facets = mesh.exterior_facet_indices(topology)
    cells_of_facets = topology.connectivity(dim - 1, dim)
    cells = cells_of_facets.array[cells_of_facets.offsets[facets]]
    topology.create_connectivity(dim, dim - 1)
    facets_per_cell = domain.ufl_cell().num_sub_entities(dim - 1)
    facets_of_cells = topology.connectivity(dim, dim - 1).array.reshape(-1, facets_per_cell)
    return facets, cells, (facets_of_cells[cells] == facets[:, None]).argmax(axis=1)


def _row_hashes(table: Array) -> Array:
    """A hash of each row's bits, which tells rows apart whatever the units of the columns are.

    If two rows should ever collide, the check by assembly notices.
    """
    bits = np.ascontiguousarray(table, complex if np.iscomplexobj(table) else float).view("u8")
    factors = np.random.default_rng(0).integers(2**64, size=bits.shape[1], dtype="u8")
    return np.asarray((bits ^ (bits >> np.uint64(32))) @ (factors | np.uint64(1)))
