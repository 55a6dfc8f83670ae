"""A cooling fin of length μ₀, sheared by μ₁, with the Biot number μ₂ on its upper side.

Run it with: mpiexec -n 2 python demo_mapped.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from petsc4py import PETSc
from ufl import dot, ds, dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import plot

# ## Options

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=24, help="cells along a side (24)")
parser.add_argument("--tol", type=float, default=0.3, help="the gap to reach (0.3)")
parser.add_argument("--out", type=Path, default="results", help="output folder (results)")
args, rest = parser.parse_known_args()  # PETSc reads its own options, such as -scm_eps_view.
if any(word.startswith("--") for word in rest):
    parser.error(f"unrecognized arguments: {' '.join(rest)}")
args.out.mkdir(parents=True, exist_ok=True)
comm, say = MPI.COMM_WORLD, PETSc.Sys.Print  # That prints on the first rank only.

# ## The form
#
# The mesh must not depend on the parameters. So the fin is the image of the unit square under a map
# with the Jacobian F, and its gradients, areas and lengths are written on that square.

domain = mesh.create_unit_square(comm, args.cells, args.cells)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
top = np.sort(mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 1)))
cooled = ds(1, subdomain_data=mesh.meshtags(domain, 1, top, np.ones(len(top), np.int32)))
root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
bc = fem.dirichletbc(default_scalar_type(0), root, V)

mu = fem.Constant(domain, np.ones(3, default_scalar_type))
F = ufl.as_matrix([[mu[0], 0], [mu[1], 1]])
du, dv, normal = (dot(w, ufl.inv(F)) for w in (grad(u), grad(v), ufl.FacetNormal(domain)))
stretch = ufl.det(F) * ufl.sqrt(dot(normal, normal))
a = inner(du, dv) * ufl.det(F) * dx + mu[2] * inner(u, v) * stretch * cooled

# ## The bounds
#
# `separate` multiplies the form out into terms without parameters, and their coefficients θ.
# Given a box, `certify` proves the gap at every point of it.

forms, theta = scm.separate(a, mu)
say(f"theta = {theta}")
h1 = (inner(grad(u), grad(v)) + inner(u, v)) * dx
op = scm.assemble_operator(forms, theta, inner_product=h1, bcs=[bc])

box = scm.ParameterBox([(0.5, 3.0), (-1.0, 1.0), (0.01, 1.0)])
bounds = scm.certify(op, box, tol=args.tol)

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
    bounds.save(args.out / "mapped.npz")
    plot.rounds(bounds).savefig(args.out / "mapped_rounds.png", dpi=110)
    plot.subdomains(bounds).savefig(args.out / "mapped_subdomains.png", dpi=110)
    plot.convergence(bounds).savefig(args.out / "mapped_convergence.png", dpi=110)
say(f"\nSaved {args.out / 'mapped'}.npz, and figures beside it.")
