"""A tiny random mesh, with tags, measures, and sometimes a submesh."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh

IS_COMPLEX = np.issubdtype(default_scalar_type, np.complexfloating)
#: The tag of the entities that make up the submesh. All others have the tag 1 or 2.
SUBMESH_TAG = 7


class Geometry:
    """The unit interval or the unit square.

    Attributes:
        cells_per_side: The mesh's vertices are at the multiples of one over this number.
        submesh: A mesh of some cells or of some boundary facets, or `None`.
        submesh_measure: `"dx"` or `"ds"`, whichever integrates over the submesh.
        constants: All Constants that `constant` has made.
    """

    def __init__(self, dice):
        self._data = dice.data
        self.cell = dice.structure.pick(interval=2, triangle=7, quadrilateral=1)
        if self.cell == "interval":
            self.cells_per_side = dice.data.randint(4, 10)
            self.mesh = mesh.create_unit_interval(MPI.COMM_SELF, self.cells_per_side)
        else:
            self.cells_per_side = dice.data.randint(2, 4)
            counts = self.cells_per_side, dice.data.randint(2, 3)
            self.mesh = mesh.create_unit_square(MPI.COMM_SELF, *counts, mesh.CellType[self.cell])
        self.dim = self.mesh.topology.dim
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        self.mesh.topology.create_connectivity(self.dim, self.dim)
        self.x = ufl.SpatialCoordinate(self.mesh)
        self.constants = []
        self._tags = {}

        self.submesh = None
        self.submesh_measure = None
        self.entity_maps = None
        if dice.structure.chance(0.25):
            is_on_facets = self.dim == 2 and dice.structure.chance(0.6)
            self._make_submesh("ds" if is_on_facets else "dx")

    def constant(self, value):
        self.constants.append(fem.Constant(self.mesh, default_scalar_type(value)))
        return self.constants[-1]

    def measure(self, kind, tag, degree, block):
        """`dx`, `ds` or `dS`, with the MeshTags of this block of the form."""
        tags = self._meshtags(self._dim_of(kind), block)
        return ufl.Measure(kind, self.mesh, tag, {"quadrature_degree": degree}, tags)

    def _dim_of(self, kind):
        return self.dim if kind == "dx" else self.dim - 1

    def _make_submesh(self, kind):
        dim = self._dim_of(kind)
        if kind == "dx":
            start = self._data.choice([0.0, 0.3, 0.5])
            entities = mesh.locate_entities(self.mesh, dim, lambda x: x[0] > start - 1e-9)
        else:
            height = self._data.choice([0.0, 1.0])
            entities = mesh.locate_entities(self.mesh, dim, lambda x: np.isclose(x[1], height))
        self.submesh, entity_map = mesh.create_submesh(self.mesh, dim, entities)[:2]
        self.submesh_measure = kind
        self._submesh_entities = entities
        self.entity_maps = [entity_map]
        if isinstance(entity_map, np.ndarray):  # DOLFINx 0.9 wants the inverse map, in a dict.
            inverse = np.full(self.mesh.topology.index_map(dim).size_local, -1, np.int32)
            inverse[entity_map] = np.arange(len(entity_map))
            self.entity_maps = {self.submesh: inverse}

    def _meshtags(self, dim, block):
        """Each block has MeshTags of its own, with the same numbers on slightly other entities."""
        if (dim, block) not in self._tags:
            entities = np.arange(self.mesh.topology.index_map(dim).size_local, dtype=np.int32)
            position = mesh.compute_midpoints(self.mesh, dim, entities)[:, 0]
            start = self._data.choice([-1, self._data.uniform(0, 0.4)])
            end = self._data.choice([2, self._data.uniform(0.6, 1)])
            values = np.where((start < position) & (position < end), 1, 2).astype(np.int32)
            if self.submesh is not None and self.submesh.topology.dim == dim:
                values[self._submesh_entities] = SUBMESH_TAG
            self._tags[dim, block] = mesh.meshtags(self.mesh, dim, entities, values)
        return self._tags[dim, block]
