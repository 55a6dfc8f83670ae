"""Helmholtz's equation with the wave number μ₀, and walls of admittance μ₁ that absorb sound.

It needs a complex build of DOLFINx.

Run it with: mpiexec -n 2 python demo_impedance.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import ds, dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import plot

# ## Options

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=16, help="cells along a side (16)")
parser.add_argument("--tol", type=float, default=0.1, help="the gap to reach (0.1)")
parser.add_argument("--out", type=Path, default="results", help="output folder (results)")
args, rest = parser.parse_known_args()  # PETSc reads its own options, such as -scm_eps_view.
if any(word.startswith("--") for word in rest):
    parser.error(f"unrecognized arguments: {' '.join(rest)}")
args.out.mkdir(parents=True, exist_ok=True)
comm, say = MPI.COMM_WORLD, PETSc.Sys.Print  # That prints on the first rank only.

# ## The operator
#
# A coefficient θ may be complex, as that of the boundary term is.

corners = [[0.0, 0.0], [1.0, 1.0]]
domain = mesh.create_rectangle(comm, corners, [args.cells] * 2, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

stiffness, mass = inner(grad(u), grad(v)) * dx, inner(u, v) * dx
forms, theta = [stiffness, mass, inner(u, v) * ds], ["1", "-mu[0]**2", "-1j*mu[0]*mu[1]"]
op = scm.assemble_operator(forms, theta, inner_product=stiffness + mass)

# ## The bounds
#
# `certify` finds the few modes that nearly resonate, and treats them apart from the rest. So a
# narrow gap on the whole box takes only a few eigenproblems.

box = scm.ParameterBox([(1.0, 10.0), (0.5, 2.0)])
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
    bounds.save(args.out / "impedance.npz")
    plot.rounds(bounds).savefig(args.out / "impedance_rounds.png", dpi=110)
    plot.subdomains(bounds).savefig(args.out / "impedance_subdomains.png", dpi=110)
    plot.convergence(bounds).savefig(args.out / "impedance_convergence.png", dpi=110)
say(f"\nSaved {args.out / 'impedance'}.npz, and figures beside it.")

# Both bounds along a frequency sweep, with a few truth values between them.
sweep, few = (scm.ParameterBox([(1, 10), (0.5, 0.5)]).grid(count, 1) for count in (400, 19))
truth = [scm.inf_sup_constant(op, mu, tol=1e-4) for mu in few]
if comm.rank == 0:
    figure, panel = plt.subplots(figsize=(8, 3.6), layout="constrained")
    panel.plot(sweep[:, 0], bounds.upper(sweep), color="tab:orange", label="upper")
    panel.plot(few[:, 0], truth, "k.", label="β by an eigensolver")
    panel.plot(sweep[:, 0], bounds.lower(sweep), color="tab:blue", label="lower")
    title = f"A gap of {args.tol} on a whole box from {bounds.num_eigensolves} eigenproblems"
    panel.set(xlabel="wave number, at an admittance of 0.5", ylim=0, title=title)
    panel.legend()
    figure.savefig(args.out / "sweep.png", dpi=100)
