"""The second problem of Chen's paper, (1 + μ₀x) u_xx + (1 + μ₁y) u_yy = f, by its own method.

The operator is not symmetric, and nearly degenerate at the corners of the parameter box.

Run it with: mpiexec -n 2 python demo_diffusion.py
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
parser.add_argument("--cells", type=int, default=16, help="cells along a side (16)")
parser.add_argument("--tol", type=float, default=0.8, help="the gap to reach (0.8)")
parser.add_argument("--out", type=Path, default="results", help="output folder (results)")
args, rest = parser.parse_known_args()  # PETSc reads its own options, such as -scm_eps_view.
if any(word.startswith("--") for word in rest):
    parser.error(f"unrecognized arguments: {' '.join(rest)}")
args.out.mkdir(parents=True, exist_ok=True)
comm, say = MPI.COMM_WORLD, PETSc.Sys.Print  # That prints on the first rank only.

# ## The operator
#
# Integration by parts moves one derivative onto the test function and its coefficient.

corners = [[-1.0, -1.0], [1.0, 1.0]]
domain = mesh.create_rectangle(comm, corners, [args.cells] * 2, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, y = ufl.SpatialCoordinate(domain)
boundary = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(default_scalar_type(0), fem.locate_dofs_topological(V, 1, boundary), V)

laplace = inner(grad(u), grad(v)) * dx
forms = [laplace, inner(u.dx(0), (x * v).dx(0)) * dx, inner(u.dx(1), (y * v).dx(1)) * dx]
h1 = laplace + inner(u, v) * dx
op = scm.assemble_operator(forms, ["1", "mu[0]", "mu[1]"], inner_product=h1, bcs=[bc])

# ## The bounds
#
# `cnnscm` is the paper's Algorithm 2, here with the paper's grid and settings. Each of its rounds
# covers the grid once more, and so narrows the gap between the lower and the upper bound.

box = scm.ParameterBox([(-0.99, 0.99), (-0.99, 0.99)])
train = box.grid(65, 65)
bounds = scm.cnnscm(op, train, tol=args.tol, ratio_tol=0.8, neighbors=8)

# The paper uses collocation and states no norm, so only the behaviour can match its figures.
paper = {1: 0.99986, 4: 0.943, 6: 0.761}
say("\nround  eigenproblems  control points  worst gap")
for number, state in enumerate(bounds.history, 1):
    say(
        f"{number:5}{state.num_eigensolves:15}{len(state.control_points):16}{state.worst_gap:11.3f}"
    )
say(f"The paper's worst gaps, by round, are {paper}.")

# ## A check against the truth
#
# An eigensolver gives β itself at a few points, to eight digits.

say(f"\n{'lower':>11}{'truth':>11}{'upper':>11}   at a random mu")
for point in box.sample(6):
    (lower,), (upper,) = bounds.lower([point]), bounds.upper([point])
    truth = scm.inf_sup_constant(op, point)
    say(f"{lower:11.6f}{truth:11.6f}{upper:11.6f}   {np.round(point, 2).tolist()}")
    assert lower <= truth <= upper * (1 + 1e-8)
say("The bounds hold at every point.")

# ## The file and the figures
#
# Every rank holds the same bounds, so one is enough to save and to draw them.

if comm.rank == 0:
    bounds.save(args.out / "diffusion.npz")
    plot.rounds(bounds, train).savefig(args.out / "diffusion_rounds.png", dpi=110)
    plot.subdomains(bounds).savefig(args.out / "diffusion_subdomains.png", dpi=110)
    plot.convergence(bounds).savefig(args.out / "diffusion_convergence.png", dpi=110)
say(f"\nSaved {args.out / 'diffusion'}.npz, and figures beside it.")
