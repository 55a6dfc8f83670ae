"""Enclosed Stokes flow in a box of length μ₀ with viscosity μ₁: a saddle-point problem.

The box is mapped to the unit square, and `separate` finds the affine terms of that map.

Run it with: mpiexec -n 2 python demos/demo_stokes.py
"""

import basix.ufl
import common
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dx, grad, inner

import dolfinx_scm as scm

args = common.options(__doc__, cells=8, tol=0.5)
domain = mesh.create_unit_square(common.COMM, args.cells, args.cells)
velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
pressure = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)

mu = fem.Constant(domain, np.ones(2, default_scalar_type))
jacobian = ufl.as_matrix([[mu[0], 0], [0, 1]])
du, dv = grad(u) * ufl.inv(jacobian), grad(v) * ufl.inv(jacobian)
a = (mu[1] * inner(du, dv) - inner(p, ufl.tr(dv)) - inner(ufl.tr(du), q)) * ufl.det(jacobian) * dx
forms, theta = scm.separate(a, mu)
common.say(f"theta = {theta}")

# With walls all round, a constant pressure does nothing. So it is declared as the null space.
constant_pressure = fem.Function(W)
constant_pressure.sub(1).interpolate(lambda x: np.ones(x.shape[1]))
V, _ = W.sub(0).collapse()
walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(
    fem.Function(V), fem.locate_dofs_topological((W.sub(0), V), 1, walls), W.sub(0)
)
norm = inner(grad(u), grad(v)) * dx + inner(p, q) * dx
op = scm.assemble_operator(
    forms, theta, inner_product=norm, bcs=[bc], nullspace=[constant_pressure]
)

box = scm.ParameterBox([(1.0, 2.0), (0.8, 1.25)])
bounds = scm.certify(op, box, tol=args.tol)

common.check(op, bounds, box.sample(4))
common.save(bounds, args.out, "stokes")
