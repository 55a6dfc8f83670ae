"""Random fields, in one space, in a mixed space or in blocks."""

from dataclasses import dataclass, field

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh


@dataclass
class Field:
    """One unknown function.

    Attributes:
        block: The number of its space.
        trial: The components of its trial function, each times its unit.
        test: The components of its test function, each times the same unit.
    """

    family: str
    degree: int
    shape: tuple = ()
    is_multiplier: bool = False
    is_on_submesh: bool = False
    block: int = field(default=0, compare=False)
    trial: list = field(default_factory=list, compare=False, repr=False)
    test: list = field(default_factory=list, compare=False, repr=False)

    @property
    def has_gradient(self):
        return self.degree > 0 and not self.is_multiplier and not self.is_on_submesh


class Fields:
    """The unknowns of a problem.

    Attributes:
        primal: The fields that are not multipliers.
        multipliers: The fields that enforce a constraint. With any, the problem is a saddle point.
        has_like_fields: Whether the last two fields have the same element.
        are_twins: Whether those also get the same equation, as the real and the imaginary part of
            a wave do.
        spaces: The function space of each block.
        bcs: Homogeneous Dirichlet conditions.
        sizes: The number of dofs in each block.
        free: A flag for each dof of all blocks, which is set unless a condition fixes it.
    """

    def __init__(self, dice, geometry):
        self._dice = dice
        self._geometry = geometry
        self.has_walls = dice.structure.chance(0.5)
        if dice.structure.chance(0.3):
            self.primal, self.multipliers = self._saddle_fields()
        else:
            self.primal = self._plain_fields()
            self.multipliers = []
        self.all = self.primal + self.multipliers
        if geometry.submesh is not None and len(self.all) > 1:
            self.all[-1].is_on_submesh = True
            self.all[-1].degree = min(self.all[-1].degree, 1)

        self.layout = dice.structure.pick(mixed=3, blocked=2)
        if len(self.all) == 1 or self.all[-1].is_on_submesh:
            self.layout = "blocked"
        self.has_like_fields = len(self.all) > 1 and self.all[-1] == self.all[-2]
        is_plain_pair = self.has_like_fields and not self.multipliers and not self.has_walls
        self.are_twins = is_plain_pair and self.layout == "mixed"
        self._make_spaces()
        self._apply_units()
        self._make_conditions()

    def _plain_fields(self):
        die = self._dice.structure
        count = die.choice([1, 1, 2, 2, 2])
        first = self._plain_field(may_be_vector=count == 1 or die.chance(0.2))
        if count == 1:
            return [first]
        if die.chance(0.7) and not first.shape:
            return [first, Field(first.family, first.degree)]
        return [first, self._plain_field(may_be_vector=False)]

    def _plain_field(self, may_be_vector):
        die = self._dice.structure
        if may_be_vector and die.chance(0.5):
            return Field("P", 1, (2,))
        return Field(*die.choice([("P", 1)] * 5 + [("P", 2), ("DG", 0), ("DG", 1)]))

    def _saddle_fields(self):
        """The primal field is rich enough for its constraints to be independent."""
        die = self._dice.structure
        count = die.choice([1, 2])
        shape = (2,) if count == 2 or die.chance(0.5) else ()
        degree = 2 if self.has_walls or die.chance(0.2) else 1
        element = ("DG", 0) if degree == 2 and die.chance(0.3) else ("P", 1)
        multipliers = [Field(*element, is_multiplier=True) for _ in range(count)]
        return [Field("P", degree, shape)], multipliers

    def _make_spaces(self):
        domains = [
            self._geometry.submesh if each.is_on_submesh else self._geometry.mesh
            for each in self.all
        ]
        elements = [
            basix.ufl.element(each.family, domain.basix_cell(), each.degree, shape=each.shape)
            for each, domain in zip(self.all, domains, strict=True)
        ]
        if self.layout == "mixed":
            self.spaces = [fem.functionspace(domains[0], basix.ufl.mixed_element(elements))]
            trials = ufl.TrialFunctions(self.spaces[0])
            tests = ufl.TestFunctions(self.spaces[0])
        else:
            self.spaces = list(map(fem.functionspace, domains, elements))
            trials = map(ufl.TrialFunction, self.spaces)
            tests = map(ufl.TestFunction, self.spaces)
        for number, (each, trial, test) in enumerate(zip(self.all, trials, tests, strict=True)):
            each.block = number if self.layout == "blocked" else 0
            each.trial = list(trial) if each.shape else [trial]
            each.test = list(test) if each.shape else [test]

    def _apply_units(self):
        """Units change no constant, but spread the entries of each matrix over many decades."""
        self.units = self._dice.structure.pick(none=3, by_field=3, by_component=4)
        are_literal = self._dice.structure.chance(0.5)
        if self.units == "none":
            return
        for each in self.all:
            for k in range(len(each.trial)):
                if k == 0 or self.units == "by_component":
                    unit = self._unit(are_literal)
                each.trial[k] = unit * each.trial[k]
                each.test[k] = unit * each.test[k]

    def _unit(self, is_literal):
        """A bilinear form holds its square, which is between 1e-12 and 1e12."""
        die = self._dice.structure if is_literal else self._dice.data
        unit = (
            die.magnitude(1e-6, 1e6) if die.chance(0.5) else die.magnitude(1e5, 1e6) ** die.sign()
        )
        return unit if is_literal else self._geometry.constant(unit)

    def _make_conditions(self):
        domain = self._geometry.mesh
        dim = self._geometry.dim - 1
        walls = self._dice.data.choice([[0.0], [1.0], [0.0, 1.0]])
        if self.multipliers and self._geometry.cells_per_side == 2:
            walls = walls[:1]
        facets = mesh.locate_entities_boundary(domain, dim, lambda x: np.isin(x[0].round(9), walls))
        self.bcs = []
        self.sizes = [len(fem.Function(space).x.array) for space in self.spaces]
        flags = [np.zeros(size, bool) for size in self.sizes]
        for number, each in enumerate(self.all):
            if not self.is_held(each):
                continue
            space = self.spaces[each.block]
            if self.layout == "mixed":
                part = space.sub(number)
                collapsed = part.collapse()[0]
                dofs = fem.locate_dofs_topological((part, collapsed), dim, facets)
                self.bcs.append(fem.dirichletbc(fem.Function(collapsed), dofs, part))
            else:
                dofs = fem.locate_dofs_topological(space, dim, facets)
                self.bcs.append(fem.dirichletbc(fem.Function(space), dofs))
            flags[each.block][self.bcs[-1].dof_indices()[0]] = True
        self.free = ~np.concatenate(flags)

    def swap_last_two(self):
        """From now on, each of two like fields stands for the other's functions."""
        first, second = self.all[-2:]
        first.block, second.block = second.block, first.block
        first.trial, second.trial = second.trial, first.trial
        first.test, second.test = second.test, first.test

    def is_held(self, candidate):
        """Whether a field has a Dirichlet condition, so that its gradient alone gives a norm."""
        return self.has_walls and candidate.family == "P" and candidate.has_gradient
