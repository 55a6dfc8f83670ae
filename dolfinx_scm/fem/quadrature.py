"""The quadrature points of one integral, and the values of UFL expressions there."""

from collections.abc import Callable, Sequence
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from ..separation.jets import Unreadable
from ..support.arrays import Array
from ..truth.algebra.collective import together
from ..truth.algebra.sparse import IS_COMPLEX, SCALAR
from .entities import Entities


class Quadrature:
    """This rank's quadrature points, entity by entity.

    Args:
        integral: Gives the rule and the tags.
        entities: The cells or the boundary facets of its mesh.
        elements: Those of the form's arguments.
        other_meshes: The submeshes, or the parent, on which some of the form's functions live.
        compile_form: `fem.form`, with the maps between those meshes.

    Attributes:
        points: The points of the rule, on the reference cell or facet.
        weights: The weights of the rule.
        chosen: The places among `entities` of the cells or facets that the integral covers.
        one: A factor of one that every form on these points must have.

    Raises:
        Unreadable: If the rule or the tags are of a kind that is not known here.
    """

    def __init__(
        self,
        integral: ufl.Integral,
        entities: Entities,
        elements: Sequence[Any],
        other_meshes: Sequence[mesh.Mesh] = (),
        compile_form: Callable[[ufl.Form], fem.Form] | None = None,
    ) -> None:
        self.integral = integral
        self.entities = entities
        self.comm = entities.comm
        self.points, self.weights = _rule(entities.shape, integral.metadata(), elements)
        self.chosen = np.flatnonzero(entities.within(integral))
        self._value_spaces: dict[int, fem.FunctionSpace] = {}
        self._has_other_meshes = bool(other_meshes)
        self.compile = compile_form or self._compile_alone
        # If a form has a function on a mesh of facets, DOLFINx turns each facet's points to suit
        # that mesh. A factor of one from there makes all of our forms turn them in the same way.
        self.one = ufl.as_ufl(1)
        for other in other_meshes:
            if other.topology.dim < entities.domain.topology.dim:
                ones = fem.Function(fem.functionspace(other, ("DG", 0)))
                ones.x.array[:] = 1
                self.one *= ones

    def __len__(self) -> int:
        return len(self.chosen) * len(self.weights)

    def has_rule_of(self, other: "Quadrature") -> bool:
        """Whether both have the same rule on the same kind of entity of one mesh."""
        return (
            self.entities.domain == other.entities.domain
            and self.entities.kind == other.entities.kind
            and np.array_equal(self.points, other.points)
            and np.array_equal(self.weights, other.weights)
        )

    @property
    def signs(self) -> Array:
        """The sign of each point's weight. A few rules have negative weights."""
        return np.tile(np.sign(self.weights), len(self.chosen))

    def evaluate(self, scalars: Sequence[Any]) -> tuple[Array, Array]:
        """The points' coordinates, and the values of some UFL scalars; one row each. Collective."""
        x = ufl.SpatialCoordinate(self.entities.domain)
        wanted = [*(x[i] for i in range(len(x))), *scalars]
        values = np.zeros((len(self.chosen), len(self.weights), len(wanted)), SCALAR)
        if self.entities.kind != "cell":
            for batch in self.entities.batches:
                values[np.isin(self.chosen, batch)] = self._on_facets(wanted, batch)
        elif self._has_other_meshes:
            values[:] = self._on_cells(wanted)
        else:
            self._evaluate_expression(wanted, out=values)
        values = values.reshape(len(self), len(wanted))
        return values[:, : len(x)].real, values[:, len(x) :]

    def negative_zeros(self, scalars: Sequence[Any]) -> Array:
        """Where the real and the imaginary part of each scalar, side by side, are −0. Collective.

        Assembly loses that sign, but the reciprocal shows it.
        """
        flags = []
        for scalar in scalars:
            for part in (ufl.real(scalar), ufl.imag(scalar) if IS_COMPLEX else ufl.zero()):
                if isinstance(part, ufl.classes.Zero):
                    flags.append(ufl.as_ufl(0.0))
                else:
                    is_negative = ufl.And(ufl.eq(part, 0), ufl.lt(ufl.real(1.0 / part), 0))
                    flags.append(ufl.conditional(is_negative, 1.0, 0.0))
        return self.evaluate(flags)[1].real > 0.5

    def point_by_point(self, batch: Array) -> tuple[Array, list[ufl.Measure]]:
        """The cells of a batch of facets, and a measure on those facets for each point of the rule.

        Facets have no quadrature elements. So each point is an integral of its own, with values
        that are constant on the cell; and a cell's facets take turns.
        """
        entities = self.entities
        chosen = self.chosen[np.isin(self.chosen, batch)]
        pairs = np.column_stack([entities.cells, entities.sides])[chosen].astype(np.int32).ravel()
        numbers = range(len(self.weights))
        ds = ufl.ds(domain=entities.domain, subdomain_data=[(k, pairs) for k in numbers])
        measures = [
            ds(k, metadata=_custom_rule(self.points[[k]], self.weights[[k]])) for k in numbers
        ]
        return entities.cells[chosen], measures

    def value_space(self, count: int) -> fem.FunctionSpace:
        """A space with `count` values at each point of a cell; for facets, on each cell."""
        if count not in self._value_spaces:
            domain = self.entities.domain
            element: Any = ("DG", 0, (count,))
            if self.entities.kind == "cell":
                rule: dict[str, Any] = {"points": self.points, "weights": self.weights}
                element = basix.ufl.quadrature_element(domain.basix_cell(), (count,), **rule)
            self._value_spaces[count] = fem.functionspace(domain, element)
        return self._value_spaces[count]

    def _evaluate_expression(self, scalars: Sequence[Any], out: Array) -> None:
        """Write the values of some scalars at the points of the cells into `out`."""
        with together(self.comm):
            vector = ufl.as_vector(scalars)
            expression = fem.Expression(vector, self.points, self.comm, dtype=SCALAR.type)
            if len(self.chosen):
                cells = self.entities.cells[self.chosen]
                out[:] = expression.eval(self.entities.domain, cells).reshape(out.shape)

    def _on_facets(self, scalars: Sequence[Any], batch: Array) -> Array:
        """The values of scalars by assembly, since an `Expression` may turn a facet around."""
        cells, measures = self.point_by_point(batch)
        count = len(scalars) + 1
        space = self.value_space(len(measures) * count)
        v = ufl.TestFunction(space)
        form = sum(
            ufl.inner(self.one * scalar, v[k * count + e]) * measure
            for k, measure in enumerate(measures)
            for e, scalar in enumerate([1.0, *scalars])
        )
        sums = fem.assemble_vector(self.compile(form)).array.reshape(-1, len(measures), count)
        sums = sums[space.dofmap.list[cells, 0]]
        return np.asarray(sums[..., 1:] / sums[..., :1])

    def _on_cells(self, scalars: Sequence[Any]) -> Array:
        """The values of scalars by assembly, since an `Expression` cannot read another mesh."""
        count = len(scalars) + 1
        space = self.value_space(count)
        integrand = ufl.inner(ufl.as_vector([1.0, *scalars]), ufl.TestFunction(space))
        form = ufl.Form([self.integral.reconstruct(integrand)])
        sums = fem.assemble_vector(self.compile(form)).array.reshape(-1, count)
        sums = sums[space.dofmap.list[self.entities.cells[self.chosen]]]
        return np.asarray(sums[..., 1:] / sums[..., :1])

    def _compile_alone(self, form: ufl.Form) -> fem.Form:
        with together(self.comm):
            return fem.form(form)


def _custom_rule(points: Array, weights: Array) -> dict[str, Any]:
    """The metadata of a measure with these points and weights."""
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}


def _rule(shape: basix.CellType, metadata: Any, elements: Sequence[Any]) -> tuple[Array, Array]:
    """The points and weights that FFCx takes for an integral with this metadata."""
    scheme = metadata.get("quadrature_rule", "default")
    if scheme == "custom":
        return np.asarray(metadata["quadrature_points"]), np.asarray(metadata["quadrature_weights"])
    if shape == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    if scheme == "vertex":
        vertices = np.asarray(basix.cell.geometry(shape))
        return vertices, np.full(len(vertices), basix.cell.volume(shape) / len(vertices))
    polyset = elements[0].polyset_type
    for element in elements[1:]:
        polyset = basix.polyset_superset(shape, polyset, element.polyset_type)
    try:
        kind = basix.quadrature.string_to_type(scheme)
    except (KeyError, ValueError):
        raise Unreadable from None
    points, weights = basix.make_quadrature(shape, metadata["quadrature_degree"], kind, polyset)
    return np.asarray(points), np.asarray(weights)
