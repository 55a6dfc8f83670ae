"""A piezoelectric plate: the fields (u_x, u_y, φ), whose SI units are 1e16 apart in the form."""

import numpy as np
import problems
import ufl
from dolfinx import fem
from helpers import constant, unit_square
from ufl import dx, grad, inner

import dolfinx_scm as scm

C = 1e9 * np.array([[31, 15, 0], [15, 36, 0], [0, 0, 13.6]])
E = np.array([[0, 0, 108], [-60, 156, 0]])
EPSILON = np.diag([9e-6, 5e-6])
BOX = scm.ParameterBox([(1, 2)] * 2 + [(0.1, 2)] * 4)
#: Where the floor of a released file is three times β.
WEAK = np.array([1, 1, 0.1, 0.1, 1, 1])


class Plate:
    """Clamped at x = 0. All its forms are one form with other data, and so compile once.

    Args:
        n: The cells on a side.
        units: What each of the three fields is multiplied by.
        length: That of a side.
    """

    def __init__(self, n=6, units=(1, 1, 1), length=1.0):
        self.space, self.u, self.v = unit_square(n, ("Lagrange", 1, (3,)))
        self.bcs = [problems.clamped(self.space, lambda x: x[0] == 0)]
        self.space.mesh.geometry.x[:] *= length
        self.units, self.length = constant(self.space, units), length

    def form(self, c=0 * C, e=0 * E, epsilon=0 * EPSILON, mass=0.0, half=None):
        c, e, epsilon, mass = (constant(self.space, x) for x in (c, e, epsilon, mass))
        weight = fem.Function(fem.functionspace(self.space.mesh, ("DG", 0)))
        weight.interpolate(lambda x: 1.0 * ((x[0] > self.length / 2) * 1 == half) + (half is None))
        (u, s, phi), (v, t, psi) = self._fields(self.u), self._fields(self.v)
        coupling = inner(e.T * phi, t) - inner(e * s, psi)
        energy = inner(c * s, t) + inner(epsilon * phi, psi)
        return weight * (energy + coupling + mass * inner(u, v)) * dx

    def halves(self, factors=(1,) * 6):
        """The part with c and e, then each entry of ε, on each half; θ = μ / `factors`."""
        parts = [{"c": C, "e": E}, *({"epsilon": EPSILON * row} for row in np.eye(2))]
        forms = [
            self.form(**{k: factors[q] * x for k, x in parts[q // 2].items()}, half=q % 2)
            for q in range(6)
        ]
        theta = [f"mu[{q}] / {float(factor)!r}" for q, factor in enumerate(factors)]
        gram = self.form(C, epsilon=EPSILON)
        return scm.assemble_operator(forms, theta, inner_product=gram, bcs=self.bcs)

    def vibrating(self, permittivity=6e-9):
        """Another material at the frequency μ. X keeps the permittivity 6e-9."""
        c = 1e9 * np.array([[126, 74, 0], [74, 115, 0], [0, 0, 25.6]])
        e = [[0, 0, 12.7], [-5.2, 15.1, 0]]
        forms = [self.form(c, e, permittivity * np.eye(2)), self.form(mass=7500)]
        gram = self.form(c, epsilon=6e-9 * np.eye(2))
        return scm.assemble_operator(forms, ["1", "-mu[0]**2"], inner_product=gram, bcs=self.bcs)

    def load(self, size=1.0):
        return inner(constant(self.space, size * self.units.value), self.v) * dx

    def _fields(self, w):
        x, y, phi = (self.units[i] * w[i] for i in range(3))
        strain = ufl.as_vector([x.dx(0), y.dx(1), x.dx(1) + y.dx(0)])
        return ufl.as_vector([x, y]), strain, grad(phi)
