"""The thermal block: 3 × 3 blocks, each with its own conductivity. In this norm β(μ) = min μ.

Run it with: mpiexec -n 2 python demo_thermal_block.py
"""

import argparse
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
parser.add_argument("--cells", type=int, default=18, help="cells along a side (18)")
parser.add_argument("--tol", type=float, default=0.5, help="the gap to reach (0.5)")
parser.add_argument("--out", type=Path, default="results", help="output folder (results)")
args, rest = parser.parse_known_args()  # PETSc reads its own options, such as -scm_eps_view.
if any(word.startswith("--") for word in rest):
    parser.error(f"unrecognized arguments: {' '.join(rest)}")
args.out.mkdir(parents=True, exist_ok=True)
comm, say = MPI.COMM_WORLD, PETSc.Sys.Print  # That prints on the first rank only.

# ## The operator
#
# Each block has an indicator function. The forms differ only in that, so they compile once.

corners = [[0.0, 0.0], [1.0, 1.0]]
domain = mesh.create_rectangle(comm, corners, [args.cells] * 2, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_topological(V, 1, boundary), V)

cells, forms = fem.functionspace(domain, ("DG", 0)), []
for block in range(9):
    inside = fem.Function(cells)
    inside.interpolate(lambda x, block=block: np.floor(3 * x[0]) + 3 * np.floor(3 * x[1]) == block)
    forms.append(inside * inner(grad(u), grad(v)) * dx)
theta = [f"mu[{block}]" for block in range(9)]
op = scm.assemble_operator(forms, theta, inner_product=inner(grad(u), grad(v)) * dx, bcs=[bc])

# ## The bounds
#
# Nine parameters are too many to prove the gap on the whole box. With `coverage`, random samples
# show that it holds on 99.9% of it. The bounds themselves are valid everywhere.

box = scm.ParameterBox([(0.1, 1.0)] * 9)
bounds = scm.certify(op, box, tol=args.tol, coverage=0.999)

fresh = box.sample(100_000, seed=1)
ratios = bounds.lower(fresh) / fresh.min(axis=1)
say(f"At 100,000 new points, lower / min(mu) is from {ratios.min():.3f} to {ratios.max():.3f}")

# ## A check against the truth
#
# An eigensolver gives β itself at a few points, to eight digits.

say(f"\n{'lower':>11}{'truth':>11}{'upper':>11}   at a random mu")
for point in fresh[:4]:
    (lower,), (upper,) = bounds.lower([point]), bounds.upper([point])
    truth = scm.inf_sup_constant(op, point)
    say(f"{lower:11.6f}{truth:11.6f}{upper:11.6f}   {np.round(point, 2).tolist()}")
    assert lower <= truth <= upper * (1 + 1e-8)
say("The bounds hold at every point.")

# ## The file and the figures
#
# Every rank holds the same bounds, so one is enough to save and to draw them.

if comm.rank == 0:
    bounds.save(args.out / "thermal_block.npz")
    plot.rounds(bounds).savefig(args.out / "thermal_block_rounds.png", dpi=110)
    plot.subdomains(bounds).savefig(args.out / "thermal_block_subdomains.png", dpi=110)
    plot.convergence(bounds).savefig(args.out / "thermal_block_convergence.png", dpi=110)
say(f"\nSaved {args.out / 'thermal_block'}.npz, and figures beside it.")
