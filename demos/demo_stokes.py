"""Stokes flow in a cavity of length μ₀ with viscosity μ₁, driven by its lid: a saddle point.

The cavity is mapped to the unit square, and `separate` finds the affine terms of that map. The demo
certifies the inf-sup constant, builds a reduced model, and plots the true errors of its velocity
and its pressure under their bounds.

Run it with: mpiexec -n 2 python demos/demo_stokes.py
"""

import basix.ufl
import common
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, set_bc
from petsc4py import PETSc
from ufl import dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import rb

args = common.options(__doc__, cells=8, tol=0.5)
domain = mesh.create_unit_square(common.COMM, args.cells, args.cells)
velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
pressure = basix.ufl.element("Lagrange", "triangle", 1)
W = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
(u, p), (v, q) = ufl.TrialFunctions(W), ufl.TestFunctions(W)

mu = fem.Constant(domain, np.ones(2, default_scalar_type))
jacobian = ufl.as_matrix([[mu[0], 0], [0, 1]])
du, dv = grad(u) * ufl.inv(jacobian), grad(v) * ufl.inv(jacobian)
a = (mu[1] * inner(du, dv) - inner(p, ufl.tr(dv)) - inner(ufl.tr(du), q)) * ufl.det(jacobian) * dx
forms, theta = scm.separate(a, mu)
common.say(f"theta = {theta}")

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

# The inf-sup constant, for every length and viscosity in a box.
box = scm.ParameterBox([(1.0, 2.0), (0.8, 1.25)])
bounds = scm.certify(op, box, tol=args.tol)
common.check(op, bounds, box.sample(4))
common.save(bounds, args.out, "stokes")

# The reduced model. There is no force, and the lid's motion is lifted for us.
no_force = rb.assemble_functional(op, [], [])
model = rb.greedy(op, no_force, bounds, box, tol=1e-3, relative=True, projection="minres")
model.save(args.out / "reduced_stokes.npz", basis=True)

# Its true errors, by plain DOLFINx. That needs the pressure to be fixed at one corner.
Q, _ = W.sub(1).collapse()
corner = fem.locate_dofs_geometrical((W.sub(1), Q), lambda x: np.isclose(x[0] + x[1], 0))
bcs, matrix_form = [bc, fem.dirichletbc(fem.Function(Q), corner, W.sub(1))], fem.form(a)
error = fem.Function(W)
e_u, e_p = ufl.split(error)
integrals = [fem.form(x * dx) for x in (inner(grad(e_u), grad(e_u)), inner(e_p, e_p), e_p)]


def integral(form):
    return common.COMM.allreduce(fem.assemble_scalar(form)).real


def true_errors(point):
    """That of the velocity in the H¹ seminorm, and that of the pressure, less its mean, in L²."""
    mu.value[:] = point
    load = error.x.petsc_vec.duplicate()
    with load.localForm() as entries:
        entries.set(0)
    apply_lifting(load, [matrix_form], [bcs])
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    set_bc(load, bcs)
    common.solve(assemble_matrix(matrix_form, bcs), load, error.x.petsc_vec)
    error.x.scatter_forward()
    error.x.array[:] -= model.reconstruct(point).x.array
    error.x.array[:] -= integral(integrals[2]) * constant_pressure.x.array
    return [integral(form) ** 0.5 for form in integrals[:2]]


lengths = np.linspace(1.0, 2.0, 41)
points = np.column_stack([lengths, np.full(len(lengths), 1.0)])
errors = np.transpose([true_errors(point) for point in points])
limits = np.array([model.error_bound(points, field=field) for field in (0, 1)])
names = "velocity", "pressure"
common.say(
    f"\n{op.size} dofs, {model.size} basis functions\n{'largest':8}{'error':>11}{'bound':>11}"
)
for name, own, limit in zip(names, errors, limits, strict=True):
    common.say(f"{name}{own.max():11.2e}{limit.max():11.2e}")
if (errors > limits).any():
    raise SystemExit("An error is above its bound.")

if common.COMM.rank == 0:
    figure, panels = plt.subplots(1, 2, sharey=True, figsize=(9, 4), layout="constrained")
    for field, panel in enumerate(panels):
        panel.semilogy(lengths, model.error_bound(points), "--", c="grey", label="bound on both")
        panel.semilogy(lengths, limits[field], label="bound on this field")
        panel.semilogy(lengths, errors[field], "k.", label="true error")
        panel.set(title=names[field], xlabel="length of the cavity, at viscosity 1")
    panels[0].set(ylabel=f"error with {model.size} basis functions")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=3)
    figure.savefig(args.out / "reduced_stokes_errors.png", dpi=110)
common.say(f"Saved the model and the figure of its errors as {args.out / 'reduced_stokes'}*")
