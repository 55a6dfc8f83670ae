"""One random problem: a form, an inner product, a load and an output."""

import re

import ufl
from ufl import grad, inner

from .coefficients import Coefficients, Parameters, modulus
from .dice import Dice
from .fields import Fields
from .geometry import IS_COMPLEX, SUBMESH_TAG, Geometry
from .oracle import singular_shift

EVERYWHERE = "everywhere"


def mass(trial, test):
    return sum(inner(u, v) for u, v in zip(trial, test, strict=False))


def stiffness(trial, test):
    return mass(map(grad, trial), map(grad, test))


def convection(trial, test):
    return mass([u.dx(0) for u in trial], test)


def sums(trial, test):
    return inner(sum(trial), sum(test))


def rotation(trial, test):
    return inner(trial[1], test[0]) - inner(trial[0], test[1])


def jumps(trial, test):
    return mass(map(ufl.jump, trial), map(ufl.jump, test))


def averages(trial, test):
    return mass(map(ufl.avg, trial), [v("+") for v in test])


class Problem:
    """The problem of a seed.

    Args:
        seed: The same seed always gives the same problem.
        mutation: `"sign"` flips one term, and `"swap"` exchanges two like fields in the form. The
            result is a sibling, to which the bounds of the original do not apply.

    Attributes:
        form: The bilinear form, as a nested list of blocks.
        inner_product: The inner product, likewise.
        load: A linear form that holds a parameter, as a list of blocks; or `None`.
        output: A linear form without parameters, if there is a load.
        is_affine: Whether `separate` should be able to split the form.
        may_be_smooth: Whether the form has a chance to be certified on a whole box.
        mutations: Those that the seeds of this structure try.
    """

    def __init__(self, seed, mutation=None):
        dice = Dice(seed)
        self._structure = dice.structure
        self._data = dice.data
        self.geometry = Geometry(dice)
        self.fields = Fields(dice, self.geometry)
        self.parameters = Parameters(dice, self.geometry)
        self._coefficients = Coefficients(dice, self.geometry, self.parameters)
        self.is_affine = dice.structure.chance(0.4)
        self._lines = []

        self.form = self._no_blocks()
        self.inner_product = self._inner_product()
        self.mutations = ["sign"]
        if self.fields.has_like_fields and dice.structure.chance(0.3):
            self.mutations.append("swap")
        if mutation == "swap":
            self.fields.swap_last_two()

        self._add_principal_part()
        for number, multiplier in enumerate(self.fields.multipliers):
            self._add_constraint(number, multiplier)
        amplitudes = self._add_terms()
        self.may_be_smooth = not self._coefficients.has_added_kink
        flipped = dice.data.choice(amplitudes)
        if mutation == "sign":
            flipped.value[...] *= -1

        self.load = None
        self.output = None
        if dice.structure.chance(0.35):
            self.load_is_affine = dice.structure.chance(0.4)
            self.load = self._functional("load", self._coefficients.draw(self.load_is_affine))
            self.output = self._functional("output", 1 + self.geometry.x[0])

    def __str__(self):
        geometry = self.geometry
        lines = [f"{geometry.cell}s, {geometry.cells_per_side} a side; units {self.fields.units}"]
        lines += [f"{self.fields.layout}: {each}" for each in self.fields.all]
        lines += [f"walls: {self.fields.has_walls}; submesh: {geometry.submesh_measure}"]
        lines += [f"box: {self.parameters.ranges}; affine: {self.is_affine}", *self._lines]
        names = {str(each): f"{each.value:.6g}" for each in geometry.constants}
        names |= {str(each): f"mu{k}" for k, each in enumerate(self.parameters.constants)}
        return re.sub(r"c_\{?\d+\}?", lambda name: names[name[0]], "\n".join(lines))

    def _no_blocks(self):
        return [[None for _ in self.fields.spaces] for _ in self.fields.spaces]

    def _add(self, blocks, factor, pairing, row, column, kind="dx", tag=EVERYWHERE, degree=2):
        """Add the integral of `factor` times a pairing of two fields to the right block."""
        if row.is_on_submesh or column.is_on_submesh:
            kind = self.geometry.submesh_measure
            tag = SUBMESH_TAG
        degree = max(degree, row.degree + column.degree) if degree == 2 else degree
        names = [next(k for k, x in enumerate(self.fields.all) if x is y) for y in (row, column)]
        is_form = blocks is self.form
        self._lines.append(
            f"{'a' if is_form else 'X'}{names} += {pairing.__name__} * {kind}({tag}, "
            f"degree={degree}) * {factor}"
        )
        if is_form:
            factor = self.parameters.gain * factor
        measure = self.geometry.measure(kind, tag, degree, (row.block, column.block))
        integral = factor * pairing(column.trial, row.test) * measure
        before = blocks[row.block][column.block]
        blocks[row.block][column.block] = integral if before is None else before + integral

    def _inner_product(self):
        """H1 or L2 for each field. It may couple two, and its integrand may be indefinite."""
        blocks = self._no_blocks()
        for each in self.fields.all:
            if each.has_gradient:
                self._add(blocks, 1, stiffness, each, each)
            self._add(blocks, 1, mass, each, each)

        if len(self.fields.all) > 1 and self._structure.chance(0.2 * len(self.fields.all) - 0.1):
            first, second = self.fields.all[-2:]
            if self.geometry.submesh_measure != "ds":
                coupling = self.geometry.constant(self._data.sign() * self._data.decimal(0.3, 0.9))
                self._add(blocks, coupling, mass, first, second)
                self._add(blocks, coupling, mass, second, first)

        first = self.fields.all[0]
        if self.fields.is_held(first) and self._structure.chance(0.5):
            shift = self.geometry.constant(0)
            self._add(blocks, -shift, mass, first, first)
            limit = singular_shift(blocks, shift, self.fields, self.geometry.entity_maps)
            shift.value[...] = self._data.choice([0.5, 0.9, 0.97]) * limit
        return blocks

    def _add_principal_part(self):
        """Diffusion, and a reaction that is sometimes negative, as in the Helmholtz equation."""
        die = self._structure
        fields = self.fields.primal
        for each in fields[:1] if self.fields.are_twins else fields:
            alike = fields if self.fields.are_twins else [each]
            if each.has_gradient:
                diffusivity = self.geometry.constant(self._data.magnitude(0.3, 3))
                if die.chance(0.25):
                    diffusivity = diffusivity * (0.1 + die.choice(self.parameters.symbols) ** 2)
                for field in alike:
                    self._add(self.form, diffusivity, stiffness, field, field)
            if not self.fields.is_held(each) or die.chance(0.4):
                sign = -3 if self._data.chance(0.15) else 1
                reaction = self.geometry.constant(sign * self._data.magnitude(0.3, 3))
                for field in alike:
                    self._add(self.form, reaction, mass, field, field)

    def _add_constraint(self, number, multiplier):
        """A constraint and its transpose, whose rows may have either sign."""
        primal = self.fields.primal[0]
        is_flow = primal.degree == 2 and len(primal.trial) == self.geometry.dim
        is_flow = is_flow and len(self.fields.multipliers) == 1 and not multiplier.is_on_submesh
        share = self.geometry.constant(self._data.decimal(-0.7, 0.7))

        def constrained(components):
            if is_flow:
                return sum(u.dx(k) for k, u in enumerate(components))
            return components[number] + share * components[number - 1]

        def constraint(trial, test):
            return inner(constrained(trial), test[0])

        def transpose(trial, test):
            return inner(trial[0], constrained(test))

        weight = self.geometry.constant(self._data.magnitude(0.1, 2))
        if self._structure.chance(0.8 if multiplier.is_on_submesh else 0.3):
            varying = self._coefficients.draw(self.is_affine, multiplier.is_on_submesh)
            weight = weight + modulus(varying) if self._structure.chance(0.3) else weight + varying
        sign = self.geometry.constant(self._data.sign())
        self._add(self.form, sign * weight, constraint, multiplier, primal)
        self._add(self.form, ufl.conj(weight), transpose, primal, multiplier)
        if self._structure.chance(0.2):
            penalty = self.geometry.constant(self._data.magnitude(1e-4, 0.1))
            self._add(self.form, -sign * penalty, mass, multiplier, multiplier)

    def _add_terms(self):
        """Add the terms that hold parameters, and return the Constant in front of each."""
        die = self._structure
        if self.fields.are_twins:  # A loss in a part of the domain, and an absorbing wall.
            loss = self._add_term(self.is_affine, placement="skew", region=("dx", 1))
            wall = self._add_term(True, placement="skew", region=("ds", 2))
            return [loss, wall]
        amplitudes = [self._add_term(self.is_affine)]
        for _ in range(die.choice([0, 1, 1, 2])):
            amplitudes.append(self._add_term(self.is_affine or die.chance(0.7)))
        return amplitudes

    def _add_term(self, is_affine, placement=None, region=None):
        """Add one term. Its fields and its region are random, unless they are given."""
        die = self._structure
        places = self._places(placement)
        touched = [each for _, row, column in places for each in (row, column)]
        # Interior facets are rare in a form that is not affine, since they may be refused.
        kind = die.pick(dx=4, ds=4, dS=1.5 if is_affine else 0.2)
        tag = die.choice([EVERYWHERE, EVERYWHERE, 1, 1, (1, 2), 2])
        is_on_submesh = any(each.is_on_submesh for each in touched)
        if is_on_submesh or (self.geometry.submesh is not None and die.chance(0.4)):
            kind = self.geometry.submesh_measure
            tag = SUBMESH_TAG
        kind, tag = region or (kind, tag)

        pairings = [mass, mass, sums]
        if all(each.has_gradient for each in touched):
            pairings += [stiffness, convection] if kind == "dx" else [convection]
        if all(each.shape for each in touched):
            pairings.append(rotation)
        pairing = die.choice([jumps, averages] if kind == "dS" else pairings)

        value = self._data.sign() * self._data.magnitude(0.1, 3)
        if IS_COMPLEX and self._data.chance(0.25):
            value *= self._data.choice([1j, 0.6 + 0.8j])
        amplitude = self.geometry.constant(value)
        coefficient = self._coefficients.draw(is_affine, is_on_submesh=tag == SUBMESH_TAG)
        if kind == "dS":
            coefficient = coefficient("-") if die.chance(0.5) else ufl.avg(coefficient)
        degree = die.choice([1, 2, 3])
        if self._coefficients.last_has_window and kind == "dx" and tag != SUBMESH_TAG:
            kind = "ds"  # A whole side of the mesh can tie with the edge of the window.
        for sign, row, column in places:
            factor = sign * amplitude * coefficient
            self._add(self.form, factor, pairing, row, column, kind, tag, degree)
        return amplitude

    def _places(self, placement):
        """The sign, the test field and the trial field of each copy of a term."""
        if len(self.fields.primal) == 1:
            return [(1, self.fields.primal[0], self.fields.primal[0])]
        first, second = self._structure.sample(self.fields.primal, 2)
        return {
            "one": [(1, first, first)],
            "both": [(1, first, first), (1, second, second)],
            "one_way": [(1, first, second)],
            "symmetric": [(1, first, second), (1, second, first)],
            "skew": [(1, first, second), (-1, second, first)],
        }[placement or self._structure.pick(one=1, both=3, one_way=1, symmetric=1, skew=3)]

    def _functional(self, name, coefficient):
        loaded = self.fields.primal[0]
        kind = self._structure.pick(dx=3, ds=1)
        self._lines.append(f"{name} = {kind} * {coefficient}")
        blocks = [None for _ in self.fields.spaces]
        measure = self.geometry.measure(kind, EVERYWHERE, 2, (loaded.block,))
        blocks[loaded.block] = inner(coefficient, sum(loaded.test)) * measure
        return blocks
