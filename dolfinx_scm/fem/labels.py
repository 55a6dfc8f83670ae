"""Numbers that stay with a degree of freedom, however the mesh is numbered and distributed.

Saved files depend on these numbers, so a function here must go on returning the same ones.
The public functions are collective.
"""

from collections.abc import Callable, Sequence
from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem, la, mesh

from ..support.arrays import Array
from ..truth.algebra.sparse import SCALAR
from ..truth.operator.fingerprint import Labels


def dof_labels(spaces: Sequence[fem.FunctionSpace], identities: Callable[[], Array]) -> Labels:
    """The labels of this rank's dofs, block after block.

    `identities` assembles the `identifying_loads`. That compiles forms, so it is called only if
    the signs of the basis functions depend on the numbering of the mesh.
    """
    keep_signs = not any(space.element.needs_dof_transformations for space in spaces)
    fine = np.concatenate([_fine_labels(space, number) for number, space in enumerate(spaces)])
    if not keep_signs:
        fine = np.copysign(fine, identities())
    coarse_suffice = keep_signs and not any(_has_like_dofs(V.ufl_element()) for V in spaces)
    return Labels(_coarse_labels(spaces), fine, keep_signs, coarse_suffice)


def _coarse_labels(spaces: Sequence[fem.FunctionSpace]) -> Array:
    """For each local dof, a rough function of position, summed over the cells around it."""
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


def _fine_labels(space: fem.FunctionSpace, number: int) -> Array:
    """For each local dof of block `number`, a positive number that no other dof shares.

    Each cell around the dof adds a rough function of the cell's midpoint, of the dof's place in
    the cell, and of a serial number that tells the dofs at one place apart.
    """
    domain = space.mesh
    dim = domain.topology.dim
    nodes = domain.geometry.x
    low = np.min(domain.comm.allgather(nodes.min(axis=0, initial=np.inf)), axis=0)
    extent = max(domain.comm.allgather((nodes - low).max(initial=0.0))) or 1.0
    phases = (nodes - low) / extent @ np.sqrt([3701.0, 1373.0, 541.0])

    element = space.ufl_element()
    block_size = space.dofmap.index_map_bs
    weights, serials = _places(element, space.element.needs_dof_transformations)
    count = domain.topology.index_map(dim).size_local
    domain.topology.create_connectivity(dim, dim)
    cell_nodes = mesh.entities_to_geometry(domain, dim, np.arange(count, dtype=np.int32))
    at_vertices = phases[cell_nodes[:, : weights.shape[1]]]
    at_midpoints = at_vertices.mean(axis=1, keepdims=True)
    marks = np.sin(at_vertices @ weights.T + at_midpoints / 3 + serials + number / 7)
    sums = la.vector(space.dofmap.index_map, block_size)
    dofs = block_size * space.dofmap.list[:count, :, None] + np.arange(block_size)
    np.add.at(sums.array, dofs.reshape(marks.shape), 2 + marks)
    sums.scatter_reverse(la.InsertMode.add)
    return np.array(sums.array[: block_size * space.dofmap.index_map.size_local])


def _places(element: Any, is_transformed: bool) -> tuple[Array, Array]:
    """For each dof of a cell, its place as weights of the cell's vertices, and a serial number.

    If `is_transformed`, the order of the dofs on an edge or a face may depend on how the mesh is
    numbered. Dofs that can trade places in this way get the same place and number.
    """
    all_weights = []
    all_serials = []
    for field, part in enumerate(_unmixed(element)):
        scalar = _one_component(part)
        weights = np.zeros((scalar.dim, len(basix.geometry(scalar.cell_type))))
        serials = np.zeros(scalar.dim)
        entities = basix.topology(scalar.cell_type)
        keeps_order = not is_transformed or _only_changes_signs(scalar)
        for dim, dofs_by_entity in enumerate(scalar.entity_dofs):
            for vertices, dofs in zip(entities[dim], dofs_by_entity, strict=True):
                weights[np.ix_(dofs, vertices)] = 1 / len(vertices)
                if keeps_order or dim == len(entities) - 1:
                    serials[dofs] = np.arange(len(dofs))
        if not is_transformed and _is_nodal(scalar):
            linear = basix.create_element(basix.ElementFamily.P, scalar.cell_type, 1)
            weights = np.asarray(linear.tabulate(0, scalar.basix_element.points))[0, :, :, 0]
            serials[:] = 0
        components = np.arange(part.block_size)
        all_weights.append(np.repeat(weights, part.block_size, axis=0))
        all_serials.append((field + 2**0.5 * components + 3**0.5 * serials[:, None]).ravel())
    return np.vstack(all_weights), np.concatenate(all_serials)


def _unmixed(element: Any) -> list[Any]:
    """The elements that a mixed one consists of, however deeply it is nested."""
    if not element.is_mixed:
        return [element]
    return [part for sub_element in element.sub_elements for part in _unmixed(sub_element)]


def _one_component(element: Any) -> Any:
    """The element that a vector or tensor element repeats; any other element is its own."""
    return element.sub_elements[0] if element.sub_elements else element


def _basix_element(element: Any) -> Any:
    """The Basix element behind a UFL element; `None` for one that has none, as quadrature has."""
    try:
        return element.basix_element
    except NotImplementedError:
        return None


def _is_nodal(element: Any) -> bool:
    """Whether the dofs are values at points of a cell that is itself more than a point."""
    basix_element = _basix_element(element)
    if basix_element is None:
        return False
    return bool(basix_element.interpolation_is_identity and basix_element.points.shape[1] > 0)


def _only_changes_signs(element: Any) -> bool:
    """Whether renumbering the mesh leaves each basis function as it is, but for its sign."""
    basix_element = _basix_element(element)
    if basix_element is None:
        return True
    transformations = basix_element.base_transformations()
    return bool(np.allclose(abs(transformations), np.eye(basix_element.dim)))


def _has_like_dofs(element: Any) -> bool:
    """Whether the element has like fields or components, or several dofs on one entity.

    The components of a vector element count only inside a mixed one.
    """
    parts = _unmixed(element)
    scalars = [_one_component(part) for part in parts]
    dofs_by_dimension = [entities for scalar in scalars for entities in scalar.entity_dofs]
    if any(len(dofs) > 1 for entities in dofs_by_dimension for dofs in entities):
        return True
    has_vector = any(part.block_size > 1 for part in parts)
    layouts = {str(scalar.entity_dofs) for scalar in scalars}
    return bool(element.is_mixed and (has_vector or len(layouts) < len(scalars)))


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
