"""A real Helmholtz sweep, −Δu − k²u = f, across several resonances: which k are provably stable?

Run it with: mpiexec -n 2 python demos/demo_resonances.py
"""

import warnings

import common
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem
from ufl import dx, grad, inner

import dolfinx_scm as scm

args = common.options(__doc__, cells=24, tol=0.5)
V = fem.functionspace(common.square(args.cells, low=0.0), ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
k = fem.Constant(V.mesh, default_scalar_type(1))

forms, theta = scm.separate((inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx, k)
h1 = (inner(grad(u), grad(v)) + inner(u, v)) * dx
op = scm.assemble_operator(forms, theta, inner_product=h1, bcs=[common.zero_on_boundary(V)])

first, last = 1.0, 11.0
box = scm.ParameterBox([(first, last)])
with warnings.catch_warnings():
    warnings.simplefilter("ignore", scm.SCMWarning)  # It would say what is printed below.
    bounds = scm.certify(op, box, tol=args.tol)

# What lies between the open cells is certified at every k, not only at sampled ones.
cells = np.sort(bounds.open_cells[:, 0], axis=0)
intervals = np.concatenate([[first], cells.ravel(), [last]]).reshape(-1, 2)
common.say(f"\nAll but {1 - bounds.coverage:.1e} of the range is certified. The stable intervals:")
for low, high in intervals[intervals[:, 0] < intervals[:, 1]]:
    common.say(f"  {low:12.9f} <= k <= {high:12.9f}")
exact = np.pi * np.sqrt([2, 5, 8, 10])
common.say(f"The continuous problem resonates at k = {np.round(exact, 4).tolist()}.")

common.check(op, bounds, box.sample(4))
common.save(bounds, args.out, "resonances")
