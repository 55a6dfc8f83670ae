"""The paper's first problem, −u_xx − μ₀ u_yy − μ₁ u = f, by its Algorithm 2.

Run it with: mpiexec -n 2 python demos/demo_wave.py
"""

import common
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_scm as scm

args = common.options(__doc__, cells=16, tol=0.8)
V = fem.functionspace(common.square(args.cells, low=-1.0), ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

# The form is a sum of parameter-free terms, each with a coefficient θ_q(μ).
op = scm.assemble_operator(
    [inner(u.dx(0), v.dx(0)) * dx, inner(u.dx(1), v.dx(1)) * dx, inner(u, v) * dx],
    ["1", "mu[0]", "-mu[1]"],
    inner_product=inner(grad(u), grad(v)) * dx + inner(u, v) * dx,
    bcs=[common.zero_on_boundary(V)],
)

# The paper's training grid and settings. Its first round is the older natural-norm SCM.
box = scm.ParameterBox([(0.1, 4.0), (0.0, 2.0)])
train = box.grid(129, 65)
bounds = scm.cnnscm(op, train, tol=args.tol, ratio_tol=0.8, neighbors=8)

common.compare_rounds(bounds, paper={1: 0.9, 2: 0.85, 3: 0.67})
common.check(op, bounds, box.sample(6))
common.save(bounds, args.out, "wave", train)
