"""The quadrature points of one integral: values there, and forms that are made from such values."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache, reduce
from typing import Any

import basix
import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh

from ..separation.jets import Jet, Unreadable
from ..separation.nonaffine import Pattern
from ..support.arrays import Array
from ..truth.algebra.collective import together
from ..truth.algebra.sparse import IS_COMPLEX, SCALAR
from .forms import BlockForm
from .pieces import Entities


class Quadrature:
    """This rank's points, entity by entity. Raises `Unreadable` for an integral of another kind.

    Args:
        integral: Gives the rule and the tags.
        entities: The cells or the boundary facets of its mesh.
        elements: Those of the form's arguments.
        other_meshes: The submeshes, or the parent, on which some of the form's functions live.
        compile_form: `fem.form`, with the maps between those meshes.

    Attributes:
        points: Those of the rule, on the reference cell or facet.
        weights: Theirs.
        chosen: The places among `entities` of the cells or facets that the integral covers.
    """

    def __init__(
        self,
        integral: ufl.Integral,
        entities: Entities,
        elements: Sequence[Any],
        other_meshes: Sequence[mesh.Mesh] = (),
        compile_form: Callable[[ufl.Form], fem.Form] | None = None,
    ) -> None:
        self._integral = integral
        self.entities = entities
        self.comm = entities.comm
        self.points, self.weights = _rule(entities.shape, integral.metadata(), elements)
        self.chosen = np.flatnonzero(entities.within(integral))
        self._space = cache(self._new_space)
        self._has_other_meshes = bool(other_meshes)
        self.compile = compile_form or self._compile_alone
        # If a form has a function on a mesh of facets, DOLFINx turns each facet's points to suit
        # that mesh. A factor of one from there makes all of our forms turn them in the same way.
        self._one = ufl.as_ufl(1)
        for other in other_meshes:
            if other.topology.dim < entities.domain.topology.dim:
                ones = fem.Function(fem.functionspace(other, ("DG", 0)))
                ones.x.array[:] = 1
                self._one *= ones

    def __len__(self) -> int:
        return len(self.chosen) * len(self.weights)

    @property
    def metadata(self) -> Any:
        """That of its integral."""
        return self._integral.metadata()

    def is_part_of(self, other: "Quadrature") -> bool:
        """Whether both have the same rule on the same kind of entity of one mesh."""
        own, theirs = ((x.entities.domain, x.entities.kind) for x in (self, other))
        rules = (self.points, other.points), (self.weights, other.weights)
        return own == theirs and all(np.array_equal(*pair) for pair in rules)

    @property
    def signs(self) -> Array:
        """That of each point's weight. A few rules have negative ones."""
        return np.tile(np.sign(self.weights), len(self.chosen))

    def evaluate(self, scalars: Sequence[Any]) -> tuple[Array, Array]:
        """The points' coordinates, and the values of some UFL scalars; one row each. Collective."""
        own = self.entities
        x = ufl.SpatialCoordinate(self.entities.domain)
        wanted = [*(x[i] for i in range(len(x))), *scalars]
        values = np.zeros((len(self.chosen), len(self.weights), len(wanted)), SCALAR)
        if own.kind == "cell" and self._has_other_meshes:
            values[:] = self._on_cells(wanted)
        elif own.kind == "cell":
            with together(self.comm):
                compiled = fem.Expression(
                    ufl.as_vector(wanted), self.points, self.comm, dtype=SCALAR.type
                )
                if len(self.chosen):
                    values[:] = compiled.eval(own.domain, own.cells[self.chosen]).reshape(
                        values.shape
                    )
        else:
            for batch in own.batches:
                values[np.isin(self.chosen, batch)] = self._on_facets(wanted, batch)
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

    def forms(
        self, sides: Sequence[Sequence[Any]], patterns: Sequence[Pattern], values: Array
    ) -> Iterator[BlockForm]:
        """Forms that add up to the integral of Σ_e `values`[e] times `patterns`[e].

        Args:
            sides: The blocks' spaces for the test function, and for the trial function if any.
            patterns: The numbers in front of the products of jets.
            values: A row for each pattern, with a column for each point.
        """
        own = self.entities
        count = len(patterns)
        size = len(self.weights)
        values = values.T.reshape(len(self.chosen), size, count)
        if own.kind == "cell":
            weights = fem.Function(self._space(count))
            dofs = weights.function_space.dofmap.list[own.cells[self.chosen]]
            weights.x.array.reshape(-1, count)[dofs] = values
            found = _integrands(sides, patterns, [weights[e] for e in range(count)])
            yield {at: ufl.Form([self._integral.reconstruct(x)]) for at, x in found.items()}
            return
        for batch in own.batches:
            weights = fem.Function(self._space(size * count))
            form = BlockForm()
            cells, measures = self._point_by_point(batch)
            dofs = weights.function_space.dofmap.list[cells, 0]
            weights.x.array.reshape(-1, size, count)[dofs] = values[np.isin(self.chosen, batch)]
            for k, measure in enumerate(measures):
                factors = [self._one * weights[k * count + e] for e in range(count)]
                for at, x in _integrands(sides, patterns, factors).items():
                    form[at] = form.get(at, 0) + x * measure
            yield form

    def _point_by_point(self, batch: Array) -> tuple[Array, list[ufl.Measure]]:
        """The cells of a batch of facets, and a measure on those facets for each point of the rule.

        Facets have no quadrature elements. So each point is an integral of its own, with values
        that are constant on the cell; and a cell's facets take turns.
        """
        own = self.entities
        chosen = self.chosen[np.isin(self.chosen, batch)]
        pairs = np.column_stack([own.cells, own.sides])[chosen].astype(np.int32).ravel()
        numbers = range(len(self.weights))
        ds = ufl.ds(domain=own.domain, subdomain_data=[(k, pairs) for k in numbers])
        rules = (_metadata_of(self.points[[k]], self.weights[[k]]) for k in numbers)
        return own.cells[chosen], [ds(k, metadata=rule) for k, rule in enumerate(rules)]

    def _on_facets(self, scalars: Sequence[Any], batch: Array) -> Array:
        """Their values by assembly, since an `Expression` may turn a facet's points around."""
        cells, measures = self._point_by_point(batch)
        count = len(scalars) + 1
        space = self._space(len(measures) * count)
        v = ufl.TestFunction(space)
        form = sum(
            ufl.inner(self._one * x, v[k * count + e]) * measure
            for k, measure in enumerate(measures)
            for e, x in enumerate([1.0, *scalars])
        )
        sums = fem.assemble_vector(self.compile(form)).array.reshape(-1, len(measures), count)
        sums = sums[space.dofmap.list[cells, 0]]
        return np.asarray(sums[..., 1:] / sums[..., :1])

    def _on_cells(self, scalars: Sequence[Any]) -> Array:
        """Their values by assembly, since an `Expression` cannot read from another mesh."""
        count = len(scalars) + 1
        space = self._space(count)
        integrand = ufl.inner(ufl.as_vector([1.0, *scalars]), ufl.TestFunction(space))
        form = ufl.Form([self._integral.reconstruct(integrand)])
        sums = fem.assemble_vector(self.compile(form)).array.reshape(-1, count)
        sums = sums[space.dofmap.list[self.entities.cells[self.chosen]]]
        return np.asarray(sums[..., 1:] / sums[..., :1])

    def _compile_alone(self, form: ufl.Form) -> fem.Form:
        with together(self.comm):
            return fem.form(form)

    def _new_space(self, count: int) -> fem.FunctionSpace:
        domain = self.entities.domain
        if self.entities.kind != "cell":
            return fem.functionspace(domain, ("DG", 0, (count,)))
        rule: dict[str, Any] = {"points": self.points, "weights": self.weights}
        element = basix.ufl.quadrature_element(domain.basix_cell(), (count,), **rule)
        return fem.functionspace(domain, element)


def _metadata_of(points: Array, weights: Array) -> dict[str, Any]:
    return {"quadrature_rule": "custom", "quadrature_points": points, "quadrature_weights": weights}


def entry(function: ufl.Argument, jet: Jet) -> ufl.classes.Expr:
    """One component of a function, or of a derivative of it."""
    _, order, component = jet
    for _ in range(order):
        function = ufl.grad(function)
    return function[component] if component else function


def _integrands(
    sides: Sequence[Sequence[Any]], patterns: Sequence[Pattern], factors: Sequence[Any]
) -> dict[tuple[int, ...], Any]:
    found: dict[tuple[int, ...], Any] = {}
    for pattern, factor in zip(patterns, factors, strict=True):
        for (test, *trials), number in pattern.items():
            first = number * factor
            for trial in trials:
                first *= entry(ufl.TrialFunction(sides[1][trial[0]]), trial)
            place = tuple(jet[0] for jet in (test, *trials))
            product = ufl.inner(first, entry(ufl.TestFunction(sides[0][test[0]]), test))
            found[place] = found.get(place, 0) + product
    return found


def _rule(shape: basix.CellType, metadata: Any, elements: Sequence[Any]) -> tuple[Array, Array]:
    """The points and weights that FFCx takes for an integral with this metadata."""
    scheme = metadata.get("quadrature_rule", "default")
    if scheme == "custom":
        return np.asarray(metadata["quadrature_points"]), np.asarray(metadata["quadrature_weights"])
    if shape == basix.CellType.point:
        return np.zeros((1, 0)), np.ones(1)
    if scheme == "vertex":
        points = np.asarray(basix.cell.geometry(shape))
        return points, np.full(len(points), basix.cell.volume(shape) / len(points))
    kinds = (element.polyset_type for element in elements)
    kind = reduce(lambda a, b: basix.polyset_superset(shape, a, b), kinds)
    try:
        rule = basix.quadrature.string_to_type(scheme)
    except (KeyError, ValueError):
        raise Unreadable from None
    made = basix.make_quadrature(shape, metadata["quadrature_degree"], rule, kind)
    return np.asarray(made[0]), np.asarray(made[1])
