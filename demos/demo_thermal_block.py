"""The thermal block: 3 × 3 blocks, each with its own conductivity. In this norm β(μ) = min μ.

Nine parameters are too many to prove the gap on the whole box, so it is shown by sampling.

Run it with: mpiexec -n 2 python demos/demo_thermal_block.py
"""

import common
import numpy as np
import ufl
from dolfinx import fem
from ufl import dx, grad, inner

import dolfinx_scm as scm

args = common.options(__doc__, cells=18, tol=0.5)
domain = common.square(args.cells, low=0.0)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

# One indicator function a block. The forms differ only in it, so they compile once.
cells = fem.functionspace(domain, ("DG", 0))
forms = []
for block in range(9):
    inside = fem.Function(cells)
    inside.interpolate(lambda x, block=block: np.floor(3 * x[0]) + 3 * np.floor(3 * x[1]) == block)
    forms.append(inside * inner(grad(u), grad(v)) * dx)
theta = [f"mu[{block}]" for block in range(9)]
seminorm, bc = inner(grad(u), grad(v)) * dx, common.zero_on_boundary(V)
op = scm.assemble_operator(forms, theta, inner_product=seminorm, bcs=[bc])

box = scm.ParameterBox([(0.1, 1.0)] * 9)
bounds = scm.certify(op, box, tol=args.tol, coverage=0.999)

fresh = box.sample(100_000, seed=1)
ratios = bounds.lower(fresh) / fresh.min(axis=1)
common.say(
    f"At 100,000 new points, lower / min(mu) is from {ratios.min():.3f} to {ratios.max():.3f}"
)
common.check(op, bounds, fresh[:4])
common.save(bounds, args.out, "thermal_block")
