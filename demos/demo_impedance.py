"""Helmholtz with wave number μ₀ and an impedance boundary of admittance μ₁. Needs a complex build.

Run it with: mpiexec -n 2 python demos/demo_impedance.py
"""

import common
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

import dolfinx_scm as scm

args = common.options(__doc__, cells=16, tol=0.5)
V = fem.functionspace(common.square(args.cells, low=0.0), ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

stiffness, mass = inner(grad(u), grad(v)) * dx, inner(u, v) * dx
theta = ["1", "-mu[0]**2", "-1j*mu[0]*mu[1]"]
op = scm.assemble_operator(
    [stiffness, mass, inner(u, v) * ds], theta, inner_product=stiffness + mass
)

box = scm.ParameterBox([(1.0, 10.0), (0.5, 2.0)])
train = box.grid(129, 17)
bounds = scm.certify(op, train, tol=args.tol)
common.say(f"Complex PETSc cannot count pivots, so the check is by {bounds.proof}.")

common.check(op, bounds, box.sample(6))
common.save(bounds, args.out, "impedance", train)
