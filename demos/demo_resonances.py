"""A sweep of −Δu − k²u = f across several resonances: for which k is it provably stable?

Run it with: mpiexec -n 2 python demo_resonances.py
"""

import argparse
import warnings
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from petsc4py import PETSc
from ufl import dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import plot

# ## Options

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=24, help="cells along a side (24)")
parser.add_argument("--tol", type=float, default=0.5, help="the gap to reach (0.5)")
parser.add_argument("--out", type=Path, default="results", help="output folder (results)")
args, rest = parser.parse_known_args()  # PETSc reads its own options, such as -scm_eps_view.
if any(word.startswith("--") for word in rest):
    parser.error(f"unrecognized arguments: {' '.join(rest)}")
args.out.mkdir(parents=True, exist_ok=True)
comm, say = MPI.COMM_WORLD, PETSc.Sys.Print  # That prints on the first rank only.

# ## The operator

corners = [[0.0, 0.0], [1.0, 1.0]]
domain = mesh.create_rectangle(comm, corners, [args.cells] * 2, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_topological(V, 1, boundary), V)

k = fem.Constant(domain, default_scalar_type(1))
forms, theta = scm.separate((inner(grad(u), grad(v)) - k**2 * inner(u, v)) * dx, k)
h1 = (inner(grad(u), grad(v)) + inner(u, v)) * dx
op = scm.assemble_operator(forms, theta, inner_product=h1, bcs=[bc])

# ## The bounds
#
# At a resonance β is zero, so no gap can be met there. `certify` halves the range again and again,
# and warns of the tiny intervals that stay open. All that lies between them is certified.

first, last = 1.0, 11.0
box = scm.ParameterBox([(first, last)])
with warnings.catch_warnings():
    warnings.simplefilter("ignore", scm.SCMWarning)  # It would say what is printed below.
    bounds = scm.certify(op, box, tol=args.tol)

cells = np.sort(bounds.open_cells[:, 0], axis=0)
intervals = np.concatenate([[first], cells.ravel(), [last]]).reshape(-1, 2)
say(f"\nAll but {1 - bounds.coverage:.1e} of the range is certified. The stable intervals:")
for low, high in intervals[intervals[:, 0] < intervals[:, 1]]:
    say(f"  {low:12.9f} <= k <= {high:12.9f}")
exact = np.pi * np.sqrt([2, 5, 8, 10])
say(f"The continuous problem resonates at k = {np.round(exact, 4).tolist()}.")

# ## A check against the truth
#
# An eigensolver gives β itself at a few points, to eight digits.

say(f"\n{'lower':>11}{'truth':>11}{'upper':>11}   at a random mu")
for point in box.sample(4):
    (lower,), (upper,) = bounds.lower([point]), bounds.upper([point])
    truth = scm.inf_sup_constant(op, point)
    say(f"{lower:11.6f}{truth:11.6f}{upper:11.6f}   {np.round(point, 2).tolist()}")
    assert lower <= truth <= upper * (1 + 1e-8)
say("The bounds hold at every point.")

# ## The file and the figures
#
# Every rank holds the same bounds, so one is enough to save and to draw them.

if comm.rank == 0:
    bounds.save(args.out / "resonances.npz")
    plot.rounds(bounds).savefig(args.out / "resonances_rounds.png", dpi=110)
    plot.subdomains(bounds).savefig(args.out / "resonances_subdomains.png", dpi=110)
    plot.convergence(bounds).savefig(args.out / "resonances_convergence.png", dpi=110)
say(f"\nSaved {args.out / 'resonances'}.npz, and figures beside it.")
