"""The parameters, and random scalar functions of them and of position."""

import itertools

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem

from .geometry import IS_COMPLEX


class Parameters:
    """One or two parameters, and sometimes one more, the gain, that multiplies the whole form.

    Attributes:
        constants: What the package takes as `parameters`.
        symbols: The UFL scalar of each parameter but the gain.
        gain: The UFL scalar of the gain, or 1.
        ranges: The box.
        ties: For each parameter, values at which a condition ties or a root has its branch point.
    """

    def __init__(self, dice, geometry):
        count = dice.structure.choice([1, 1, 2])
        self.ranges = [self._range(dice.data) for _ in range(count)]
        self.has_gain = dice.structure.chance(0.15)
        if self.has_gain:
            size = dice.data.choice([1.0, dice.data.magnitude(1e-12, 1e12)] * 3 + [1e-170, 1e160])
            self.ranges.append((size, 2 * size))
        self.ties = [[] for _ in self.ranges]

        if dice.structure.chance(0.5):
            values = np.zeros(len(self.ranges), default_scalar_type)
            self.constants = [fem.Constant(geometry.mesh, values)]
            scalars = list(self.constants[0])
        else:
            self.constants = [
                fem.Constant(geometry.mesh, default_scalar_type(0)) for _ in self.ranges
            ]
            scalars = self.constants
        self.symbols = scalars[:count]
        self.gain = scalars[-1] if self.has_gain else 1
        self.set(self.random_point(dice.data))

    @staticmethod
    def _range(die):
        low = die.decimal(-0.5, 0) if die.chance(0.1) else die.decimal(0.05, 0.8)
        return low, round(low + die.magnitude(0.4, 3), 3)

    def set(self, point):
        parts = np.split(np.array(point), len(self.constants))
        for constant, part in zip(self.constants, parts, strict=True):
            constant.value[...] = part.reshape(constant.ufl_shape)

    def random_point(self, die):
        return [die.uniform(low, high) for low, high in self.ranges]

    def far_point(self, die):
        """A point outside the box, whose gain has a square that underflows or overflows."""
        return [*self.random_point(die)[:-1], die.choice([1e-170, 1e160])]

    def hard_points(self, die):
        """Some corners of the box, some ties, and a random point."""
        corners = [list(corner) for corner in itertools.product(*self.ranges)]
        points = die.sample(corners, min(len(corners), 3))
        ties = [
            (number, value)
            for number, (low, high) in enumerate(self.ranges)
            for value in self.ties[number]
            if low <= value <= high
        ]
        for number, value in die.sample(ties, min(len(ties), 3)):
            points.append(self.random_point(die))
            points[-1][number] = value
        points.append(self.random_point(die))
        return [list(point) for point in dict.fromkeys(map(tuple, points))]


class Coefficients:
    """Composes coefficients of about unit size."""

    def __init__(self, dice, geometry, parameters):
        self._structure = dice.structure
        self._data = dice.data
        self._geometry = geometry
        self._parameters = parameters
        self._data_mesh = geometry.mesh
        self.has_added_kink = False
        self.last_has_window = False

    def draw(self, is_affine, is_on_submesh=False):
        """A coefficient that holds a parameter. Its Functions live on the submesh if it does."""
        self.last_has_window = False
        self._data_mesh = self._geometry.submesh if is_on_submesh else self._geometry.mesh
        if is_affine:
            return self._affine()
        coefficient = self._tree(mixes=True)
        if self._structure.chance(0.2):
            return coefficient
        self.has_added_kink = True
        # The package's search for a proof that a coefficient is smooth can take longer than all
        # the rest of a seed. A slight kink ends that search at once.
        return coefficient * (1 + abs(self._parameters.symbols[0] - self._geometry.x[0]) / 8)

    def _affine(self):
        kind = self._structure.pick(plain=2, function=3, product=3, piecewise=1, switch=1)
        if kind == "plain":
            return self._structure.choice(self._parameters.symbols)
        if kind == "function":
            return self._tree(mixes=False)
        if kind == "product":
            return self._tree(mixes=False, depth=0) * self._spatial()
        if kind == "piecewise":
            edge = self._geometry.constant(self._data.choice([0.5, self._data.decimal(0.2, 0.8)]))
            condition = self._compare(self._coordinate(), edge)
            return self._smooth(ufl.conditional(condition, self._argument(mixes=False), 1.0))
        condition = self._compare(self._argument(mixes=False), 0)
        return ufl.conditional(condition, self._argument(mixes=False) * self._spatial(), 1.0)

    def _tree(self, mixes, depth=1):
        """A function of the parameters, and of position too if it `mixes` the two."""
        die = self._structure
        kind = die.pick(
            cut=6, smooth=2, kink=1, jump=1, spot=3 * mixes, window=2 * mixes, pair=2 * depth
        )
        if kind == "pair":
            first = self._tree(mixes, depth - 1)
            second = self._tree(mixes and die.chance(0.5), depth - 1)
            return first * second if die.chance(0.5) else first + second
        if kind == "spot":
            return self._spot()
        if kind == "window":
            return self._window()
        argument = self._argument(mixes)
        if kind == "jump":
            return ufl.conditional(self._compare(argument, 0), self._smooth(argument), 0.25)
        if depth and die.chance(0.15):
            argument = self._tree(mixes, depth - 1)
        function = {"cut": self._with_cut, "smooth": self._smooth, "kink": self._with_kink}[kind]
        return self._part_of(function(argument))

    def _argument(self, mixes):
        """A simple expression that may change its sign within the box."""
        number, mu = self._parameter()
        if mixes:
            other = self._spatial()
            self._parameters.ties[number] += self._grid()
        else:
            other = self._number(0.2, 1.2)
            self._parameters.ties[number].append(_value(other))
        kind = self._structure.pick(rising=4, falling=2, quotient=2, product=1)
        if kind == "rising":
            return mu - other
        if kind == "falling":
            return other - mu
        if kind == "quotient":
            return 1 - other / mu ** self._structure.choice([1, 2])
        return mu * other - 0.5

    def _with_cut(self, argument):
        """A function with a branch cut. Real arguments are mostly kept where it is defined."""
        die = self._structure
        kind = die.pick(sqrt=5, power=2, ln=1, arc=1, atan2=0 if IS_COMPLEX else 4)
        if kind == "atan2":
            height = die.choice([-1, -1, 1]) * self._geometry.x[self._geometry.dim - 1]
            is_of_position = ufl.algorithms.extract_type(argument, ufl.SpatialCoordinate)
            if not is_of_position and not ufl.algorithms.extract_coefficients(argument):
                height = -self._geometry.constant(self._data.choice([0.0, 0.0, 0.3]))
            return ufl.atan2(height, argument) / 3
        may_cross = die.chance(0.5 if IS_COMPLEX else 0.05)
        if kind == "arc":
            return die.choice([ufl.acos, ufl.asin])(argument if may_cross else ufl.sin(argument))
        if kind == "ln":
            return ufl.ln(argument + 0.0137 if may_cross else modulus(argument) + 0.1) / 3
        exponent = die.choice([0.5, 1.5, 1 / 3, self._number(0.3, 2), self._parameter()[1] ** 2])
        base = argument
        if not may_cross:
            base = modulus(argument) if die.chance(0.5) else ufl.max_value(_real(argument), 0)
        return ufl.sqrt(base) if kind == "sqrt" else base**exponent

    def _smooth(self, argument):
        functions = [ufl.sin, ufl.cos, ufl.tanh, ufl.atan]
        functions += [lambda t: ufl.exp(-(t**2)), lambda t: 1 / (1 + t**2), lambda t: t**2]
        if not IS_COMPLEX:  # C has these for real arguments only.
            functions += [ufl.erf, lambda t: ufl.bessel_J(1, t)]
        return self._structure.choice(functions)(argument)

    def _with_kink(self, argument):
        kind = self._structure.pick(abs=2, sign=1, max=1, min=1)
        if kind == "abs":
            return modulus(argument)
        if kind == "sign":
            return ufl.sign(_real(argument))
        return (ufl.max_value if kind == "max" else ufl.min_value)(_real(argument), 0)

    def _part_of(self, value):
        if IS_COMPLEX:
            parts = [ufl.real, ufl.imag, ufl.imag, ufl.conj, modulus, None, None, None]
        else:
            parts = [ufl.real, ufl.conj] + [None] * 8
        part = self._structure.choice(parts)
        return part(value) if part else value

    def _spot(self):
        """A bump that moves with a parameter, and may be much narrower than a cell."""
        number, mu = self._parameter()
        self._parameters.ties[number] += self._grid()
        sharpness = self._geometry.constant(self._data.magnitude(5, 500))
        return 3 * ufl.exp(-sharpness * (self._geometry.x[0] - mu) ** 2)

    def _window(self):
        """One on an interval that moves with a parameter, and zero elsewhere."""
        number, mu = self._parameter()
        self.last_has_window = True
        width = self._number(0.1, 0.9, adjust=_awkward)
        for position in [0.0, 1.0, self._data.choice(self._grid())]:
            self._parameters.ties[number] += [position - _value(width), position + _value(width)]
        offset = self._coordinate() - mu
        sides = [(abs(offset) / width, 1), (abs(offset), width), ((offset / width) ** 2, 1)]
        return ufl.conditional(self._compare(*self._structure.choice(sides)), 1.0, 0.0)

    def _compare(self, left, right):
        relation = self._structure.choice([ufl.lt, ufl.le, ufl.gt, ufl.ge])
        return relation(_real(left), _real(right))

    def _parameter(self):
        return self._structure.choice(list(enumerate(self._parameters.symbols)))

    def _number(self, low, high, adjust=float):
        """A literal or a Constant, which the package reads in different ways."""
        if self._structure.chance(0.3):
            return adjust(self._structure.decimal(low, high))
        return self._geometry.constant(adjust(self._data.decimal(low, high)))

    def _coordinate(self):
        return self._geometry.x[self._structure.choice([0, 0, self._geometry.dim - 1])]

    def _grid(self):
        """Coordinates that quadrature points often have: those of a vertex or of a midpoint."""
        steps = 2 * self._geometry.cells_per_side
        return [1.0, self._data.randint(0, steps) / steps, self._data.randint(0, steps) / steps]

    def _spatial(self):
        """A coordinate, or a Function with a few distinct values, like a material."""
        if self._structure.chance(0.55):
            return self._coordinate()
        element = self._structure.choice([("DG", 0), ("DG", 0), ("P", 1)])
        function = fem.Function(fem.functionspace(self._data_mesh, element))
        values = [self._data.choice([1.0, 0.5, 0.0]), self._data.decimal(0.1, 1.5)]
        if IS_COMPLEX and self._data.chance(0.7):
            values[1] += 1j * self._data.decimal(-0.3, 0.3)
        function.x.array[:] = self._data.choices(values, k=len(function.x.array))
        return function


def modulus(value):
    """The absolute value. UFL's own `abs` makes an endless expression if it is applied twice."""
    return value if isinstance(value, ufl.classes.Abs) else abs(value)


def _awkward(number):
    """The next decimal by which one cannot divide by multiplying with its reciprocal."""
    while number * (1 / number) == 1 and number < 1:
        number = round(number + 0.001, 3)
    return number


def _real(value):
    """UFL compares only what it knows to be real."""
    return ufl.real(value) if IS_COMPLEX else value


def _value(number):
    return float(number.value.real) if isinstance(number, fem.Constant) else number
