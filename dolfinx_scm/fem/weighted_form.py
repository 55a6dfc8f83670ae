"""Forms whose coefficients are given by their values at the points of a quadrature rule."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..separation.blocks import Place
from ..separation.jets import Jet, Pattern
from ..support.arrays import Array
from .forms import BlockForm, CompiledForm
from .quadrature import Quadrature


@dataclass(frozen=True)
class _Batch:
    """The part of a weighted form that lies on some of the rule's cells or facets.

    Attributes:
        entities: Flags for those, among all that the rule covers.
        dofs: Where each of them has its weights.
        form: The integral over them.
    """

    entities: Array
    dofs: Array
    form: CompiledForm


class WeightedForm:
    """The integral of Σ_e w_e b_e, for fixed patterns b_e and any weights w_e.

    It is compiled once, when it is first used, and then serves for many sets of weights.

    Args:
        rule: The quadrature points, at which the weights are given.
        sides: The blocks' spaces for the test function, and for the trial function if any.
        patterns: The b_e.
        compile_form: `fem.form`, with the settings that the spaces need.
    """

    def __init__(
        self,
        rule: Quadrature,
        sides: Sequence[Sequence[fem.FunctionSpace]],
        patterns: Sequence[Pattern],
        compile_form: Callable[[ufl.Form], fem.Form],
    ) -> None:
        self._rule = rule
        self._sides = sides
        self._patterns = patterns
        self._compile_form = compile_form

    def parts(self, weights: Array) -> Iterator[CompiledForm]:
        """Forms that add up to the integral. Collective.

        They share one Function, so each must be assembled before the next is asked for.

        Args:
            weights: A row for each pattern, with a column for each of this rank's points.
        """
        num_points = len(self._rule.weights)
        count = len(self._patterns)
        by_entity = weights.T.reshape(len(self._rule.chosen), num_points, count)
        shape = (count,) if self._rule.entities.kind == "cell" else (num_points, count)
        for batch in self._batches:
            self._weights.x.array.reshape(-1, *shape)[batch.dofs] = by_entity[batch.entities]
            yield batch.form

    @cached_property
    def _weights(self) -> fem.Function:
        count = len(self._patterns)
        if self._rule.entities.kind != "cell":
            count *= len(self._rule.weights)
        return fem.Function(self._rule.value_space(count))

    @cached_property
    def _batches(self) -> list[_Batch]:
        entities = self._rule.entities
        if entities.kind == "cell":
            return [self._on_cells()]
        return [self._on_facets(batch) for batch in entities.batches]

    def _on_cells(self) -> _Batch:
        rule = self._rule
        factors = [self._weights[e] for e in range(len(self._patterns))]
        form = {
            place: ufl.Form([rule.integral.reconstruct(integrand)])
            for place, integrand in self._integrands(factors).items()
        }
        dofs = self._weights.function_space.dofmap.list[rule.entities.cells[rule.chosen]]
        return _Batch(np.ones(len(rule.chosen), bool), dofs, self._compiled(form))

    def _on_facets(self, batch: Array) -> _Batch:
        rule = self._rule
        count = len(self._patterns)
        cells, measures = rule.point_by_point(batch)
        form = BlockForm()
        for k, measure in enumerate(measures):
            factors = [rule.one * self._weights[k * count + e] for e in range(count)]
            for place, integrand in self._integrands(factors).items():
                form[place] = form.get(place, 0) + integrand * measure
        dofs = self._weights.function_space.dofmap.list[cells, 0]
        return _Batch(np.isin(rule.chosen, batch), dofs, self._compiled(form))

    def _compiled(self, form: BlockForm) -> CompiledForm:
        return {place: self._compile_form(block) for place, block in form.items()}

    def _integrands(self, factors: Sequence[Any]) -> dict[Place, Any]:
        """Σ_e `factors`[e] b_e as a UFL expression for each block."""
        integrands: dict[Place, Any] = {}
        for pattern, factor in zip(self._patterns, factors, strict=True):
            for jets, number in pattern.items():
                test, *trials = jets
                left = number * factor
                for trial in trials:
                    left *= jet_entry(ufl.TrialFunction(self._sides[1][trial.block]), trial)
                right = jet_entry(ufl.TestFunction(self._sides[0][test.block]), test)
                place = tuple(jet.block for jet in jets)
                integrands[place] = integrands.get(place, 0) + ufl.inner(left, right)
        return integrands


def jet_entry(function: ufl.Argument, jet: Jet) -> ufl.classes.Expr:
    """The component of a function, or of a derivative of it, that a jet stands for."""
    for _ in range(jet.order):
        function = ufl.grad(function)
    return function[jet.component] if jet.component else function
