"""Stokes flow in a cavity of length μ₀ with viscosity μ₁, driven by its lid.

The demo certifies the inf-sup constant of this saddle point, builds a reduced model, and plots the
true errors of its velocity and its pressure under their bounds.

Run it with: mpiexec -n 2 python demo_stokes.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, set_bc
from petsc4py import PETSc
from ufl import dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import plot, rb

# ## Options

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=8, help="cells along a side (8)")
parser.add_argument("--tol", type=float, default=0.5, help="the gap to reach (0.5)")
parser.add_argument("--out", type=Path, default="results", help="output folder (results)")
args, rest = parser.parse_known_args()  # PETSc reads its own options, such as -scm_eps_view.
if any(word.startswith("--") for word in rest):
    parser.error(f"unrecognized arguments: {' '.join(rest)}")
args.out.mkdir(parents=True, exist_ok=True)
comm, say = MPI.COMM_WORLD, PETSc.Sys.Print  # That prints on the first rank only.

# ## The operator
#
# The cavity is mapped to the unit square, and `separate` finds the terms of that map.

domain = mesh.create_unit_square(comm, args.cells, args.cells)
velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
pressure = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)

mu = fem.Constant(domain, np.ones(2, default_scalar_type))
jacobian = ufl.as_matrix([[mu[0], 0], [0, 1]])
du, dv = grad(u) * ufl.inv(jacobian), grad(v) * ufl.inv(jacobian)
a = (mu[1] * inner(du, dv) - inner(p, ufl.tr(dv)) - inner(ufl.tr(du), q)) * ufl.det(jacobian) * dx
forms, theta = scm.separate(a, mu)
say(f"theta = {theta}")

# The lid at y = 1 slides, and the other walls rest.
V, _ = W.sub(0).collapse()
sliding = fem.Function(V)
sliding.interpolate(lambda x: np.array([4 * x[0] * (1 - x[0]) * np.isclose(x[1], 1), 0 * x[0]]))
walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(sliding, fem.locate_dofs_topological((W.sub(0), V), 1, walls), W.sub(0))

# With walls all round, a constant pressure does nothing. So it is declared as the null space.
constant_pressure = fem.Function(W)
constant_pressure.sub(1).interpolate(lambda x: np.ones(x.shape[1]))
norm = inner(grad(u), grad(v)) * dx + inner(p, q) * dx
op = scm.assemble_operator(
    forms, theta, inner_product=norm, bcs=[bc], nullspace=[constant_pressure]
)

# ## The bounds
#
# `certify` sees that the operator is a saddle point, and bounds it block by block.

box = scm.ParameterBox([(1.0, 2.0), (0.8, 1.25)])
bounds = scm.certify(op, box, tol=args.tol)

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
    bounds.save(args.out / "stokes.npz")
    plot.rounds(bounds).savefig(args.out / "stokes_rounds.png", dpi=110)
    plot.subdomains(bounds).savefig(args.out / "stokes_subdomains.png", dpi=110)
    plot.convergence(bounds).savefig(args.out / "stokes_convergence.png", dpi=110)
say(f"\nSaved {args.out / 'stokes'}.npz, and figures beside it.")

# ## The reduced model
#
# There is no force, and the model takes the lid's motion from the boundary condition. Minimising
# the residual is stable for a saddle point.

no_force = rb.assemble_functional(op, [], [])
model = rb.greedy(op, no_force, bounds, box, tol=1e-3, relative=True, projection="minres")
model.save(args.out / "reduced_stokes.npz", basis=True)

# ## Its true errors
#
# Plain DOLFINx solves the full problem. That needs the pressure to be fixed at one corner.

Q, _ = W.sub(1).collapse()
corner = fem.locate_dofs_geometrical((W.sub(1), Q), lambda x: np.isclose(x[0] + x[1], 0))
bcs, matrix_form = [bc, fem.dirichletbc(fem.Function(Q), corner, W.sub(1))], fem.form(a)
error = fem.Function(W)
e_u, e_p = ufl.split(error)
integrals = [fem.form(x * dx) for x in (inner(grad(e_u), grad(e_u)), inner(e_p, e_p), e_p)]
solver = PETSc.KSP().create(comm)
solver.setType("preonly")
solver.getPC().setType("lu")
solver.getPC().setFactorSolverType("mumps")


def integral(form):
    return comm.allreduce(fem.assemble_scalar(form)).real


def true_errors(point):
    """That of the velocity in the H¹ seminorm, and that of the pressure, less its mean, in L²."""
    mu.value[:] = point
    load = error.x.petsc_vec.duplicate()
    with load.localForm() as entries:
        entries.set(0)
    apply_lifting(load, [matrix_form], [bcs])
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    set_bc(load, bcs)
    matrix = assemble_matrix(matrix_form, bcs)
    matrix.assemble()
    solver.setOperators(matrix)
    solver.solve(load, error.x.petsc_vec)
    matrix.destroy(), load.destroy()
    error.x.scatter_forward()
    error.x.array[:] -= model.reconstruct(point).x.array
    error.x.array[:] -= integral(integrals[2]) * constant_pressure.x.array
    return [integral(form) ** 0.5 for form in integrals[:2]]


lengths = np.linspace(1.0, 2.0, 41)
points = np.column_stack([lengths, np.full(len(lengths), 1.0)])
errors = np.transpose([true_errors(point) for point in points])
limits = np.array([model.error_bound(points, field=field) for field in (0, 1)])
names = "velocity", "pressure"
say(f"\n{op.size} dofs, {model.size} basis functions\n{'largest':8}{'error':>11}{'bound':>11}")
for name, own, limit in zip(names, errors, limits, strict=True):
    say(f"{name}{own.max():11.2e}{limit.max():11.2e}")
assert (errors <= limits).all()

if comm.rank == 0:
    figure, panels = plt.subplots(1, 2, sharey=True, figsize=(9, 4), layout="constrained")
    for field, panel in enumerate(panels):
        panel.semilogy(lengths, model.error_bound(points), "--", c="grey", label="bound on both")
        panel.semilogy(lengths, limits[field], label="bound on this field")
        panel.semilogy(lengths, errors[field], "k.", label="true error")
        panel.set(title=names[field], xlabel="length of the cavity, at viscosity 1")
    panels[0].set(ylabel=f"error with {model.size} basis functions")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(args.out / "reduced_stokes_errors.png", dpi=110)
say(f"Saved the model and the figure of its errors as {args.out / 'reduced_stokes'}*")
