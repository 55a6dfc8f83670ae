"""Numbers that stay with a degree of freedom, however the mesh is numbered and distributed.

Saved files depend on these numbers, so a function here must go on returning the same ones.
All functions but `keep_their_signs` are collective.
"""

from collections.abc import Sequence

import numpy as np
import ufl
from dolfinx import fem, la, mesh

from ..support.arrays import Array
from ..truth.algebra.sparse import SCALAR


def position_labels(spaces: Sequence[fem.FunctionSpace]) -> Array:
    """For each own dof, a rough function of position, summed over the cells around the dof."""
    labels = []
    for number, space in enumerate(spaces):
        domain = space.mesh
        dim = domain.topology.dim
        cells = np.arange(domain.topology.index_map(dim).size_local, dtype=np.int32)
        domain.topology.create_connectivity(dim, dim)
        extent = max(domain.comm.allgather(abs(domain.geometry.x).max(initial=0.0)))
        midpoints = mesh.compute_midpoints(domain, dim, cells) / extent
        marks = np.sin(midpoints @ [61.0, 37.0, 23.0] + number)
        sums = la.vector(space.dofmap.index_map, 1)
        np.add.at(sums.array, space.dofmap.list[cells], marks[:, None])
        sums.scatter_reverse(la.InsertMode.add)
        owned = sums.array[: space.dofmap.index_map.size_local]
        labels.append((owned[:, None] + np.arange(space.dofmap.index_map_bs)).ravel())
    return np.concatenate(labels)


def keep_their_signs(spaces: Sequence[fem.FunctionSpace]) -> bool:
    """Whether the basis functions keep their signs under renumbering. Those of H(curl) do not."""
    return not any(space.element.needs_dof_transformations for space in spaces)


def identifying_loads(spaces: Sequence[fem.FunctionSpace]) -> list[ufl.Form]:
    """For each space, the integral of its test function against a rough function of position."""
    loads = []
    for number, space in enumerate(spaces):
        domain = space.mesh
        v = ufl.TestFunction(space)
        x = ufl.SpatialCoordinate(domain)
        corners = domain.geometry.x[:, : len(x)]
        low = np.min(domain.comm.allgather(corners.min(axis=0, initial=np.inf)), axis=0)
        extent = max(domain.comm.allgather((corners - low).max(initial=0.0)))
        origin = fem.Constant(domain, low.astype(SCALAR))
        place = (x - origin) / fem.Constant(domain, SCALAR.type(extent))
        phase = sum(np.sqrt(3701 - 1531 * i) * place[i] + place[i] ** 2 for i in range(len(x)))
        integrand = sum(
            ufl.inner(2 + ufl.sin(phase + k + number / 7), v[index] if index else v)
            for k, index in enumerate(np.ndindex(v.ufl_shape))
        )
        loads.append(integrand * ufl.dx(degree=2 * space.ufl_element().embedded_superdegree + 2))
    return loads
