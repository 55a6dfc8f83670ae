"""The paper's second problem, (1 + μ₀x) u_xx + (1 + μ₁y) u_yy = f, by its Algorithm 2.

The operator is not symmetric, and nearly degenerate at the corners of the parameter box.

Run it with: mpiexec -n 2 python demos/demo_diffusion.py
"""

import common
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_scm as scm

args = common.options(__doc__, cells=16, tol=0.8)
V = fem.functionspace(common.square(args.cells, low=-1.0), ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, y = ufl.SpatialCoordinate(V.mesh)

# Integration by parts moves one derivative onto the test function and its coefficient.
laplace = inner(grad(u), grad(v)) * dx
forms = [laplace, inner(u.dx(0), (x * v).dx(0)) * dx, inner(u.dx(1), (y * v).dx(1)) * dx]
h1, bc = laplace + inner(u, v) * dx, common.zero_on_boundary(V)
op = scm.assemble_operator(forms, ["1", "mu[0]", "mu[1]"], inner_product=h1, bcs=[bc])

box = scm.ParameterBox([(-0.99, 0.99), (-0.99, 0.99)])
train = box.grid(65, 65)
bounds = scm.cnnscm(op, train, tol=args.tol, ratio_tol=0.8, neighbors=8)

common.compare_rounds(bounds, paper={1: 0.99986, 4: 0.943, 6: 0.761})
common.check(op, bounds, box.sample(6))
common.save(bounds, args.out, "diffusion", train)
