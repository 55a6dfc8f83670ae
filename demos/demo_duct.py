"""Flow through a duct whose upper wall has a dent of depth μ₀ at the place μ₁.

The flow is a potential flow with unit speed at the inlet, and the output is the potential there,
which measures the duct's resistance. Because the dent moves, the form is not affine.

Run it with: mpiexec -n 2 python demo_duct.py
"""

import argparse
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc
from ufl import dot, ds, dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import rb

# ## Options

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=12, help="cells across the duct (12)")
parser.add_argument("--tol", type=float, default=0.5, help="the gap to reach (0.5)")
parser.add_argument("--out", type=Path, default="results", help="output folder (results)")
args, rest = parser.parse_known_args()  # PETSc reads its own options, such as -scm_eps_view.
if any(word.startswith("--") for word in rest):
    parser.error(f"unrecognized arguments: {' '.join(rest)}")
args.out.mkdir(parents=True, exist_ok=True)
comm, say = MPI.COMM_WORLD, PETSc.Sys.Print  # That prints on the first rank only.

# ## One form
#
# The duct is the image of a rectangle, whose mesh stays fixed. UFL differentiates the map, and the
# form holds its Jacobian F. UFL would choose a very high quadrature degree for that, so we set one.

domain = mesh.create_rectangle(comm, [[0.0, 0.0], [3.0, 1.0]], [3 * args.cells, args.cells])
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, y = ufl.SpatialCoordinate(domain)
outlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 3))
bc = fem.dirichletbc(default_scalar_type(0), outlet, V)
left = np.sort(mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[0], 0)))
inlet = ds(1, subdomain_data=mesh.meshtags(domain, 1, left, np.ones(len(left), np.int32)))

mu = fem.Constant(domain, np.zeros(2, default_scalar_type))
height = 1 - mu[0] * ufl.exp(-4 * (x - mu[1]) ** 2)
F = grad(ufl.as_vector([x, y * height]))
a = inner(dot(grad(u), ufl.inv(F)), dot(grad(v), ufl.inv(F))) * ufl.det(F) * dx(degree=3)
inflow = inner(height, v) * inlet(degree=1)

# ## The operator and the load
#
# `interpolate_operator` approximates the form by a short sum of terms without parameters, and
# proves a bound on the rest. All bounds below allow for that remainder.

box = scm.ParameterBox([(0.0, 0.4), (1.1, 1.9)])
norm = inner(grad(u), grad(v)) * dx
op = scm.interpolate_operator(a, mu, box, inner_product=norm, bcs=[bc], tol=1e-5)
load = rb.interpolate_functional(op, inflow, mu)
say(f"{len(op.matrices)} terms, with a remainder of at most {op.remainder([0.4, 1.5]):.1e}")

# ## The bounds, and a reduced model
#
# The potential at the inlet is the same integral as the load.

train = box.sample(300)
bounds = scm.certify(op, train, tol=args.tol)
model = rb.greedy(op, load, bounds, train, tol=0.02, output=load, dual=True)

# ## A check against the truth
#
# Plain DOLFINx solves the form as it was written, with no interpolation.

matrix_form, load_form = fem.form(a), fem.form(inflow)
solver = PETSc.KSP().create(comm)
solver.setType("preonly")
solver.getPC().setType("lu")
solver.getPC().setFactorSolverType("mumps")


def truth(point):
    mu.value = point
    matrix, vector = assemble_matrix(matrix_form, [bc]), assemble_vector(load_form)
    matrix.assemble()
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    solver.setOperators(matrix)
    solver.solve(vector, potential := vector.copy())
    result = vector.tDot(potential).real
    matrix.destroy(), vector.destroy(), potential.destroy()
    return result


few, many = (scm.ParameterBox([(0.0, 0.4), (1.3, 1.3)]).grid(count, 1) for count in (6, 100))
exact = np.array([truth(point) for point in few])
errors, limits = abs(exact - model.output(few)), model.output_error_bound(few)
say(f"\n{'depth':>7}{'output':>10}{'error':>11}{'bound':>11}")
for row in zip(few[:, 0], exact, errors, limits, strict=True):
    say("{:7.2f}{:10.6f}{:11.2e}{:11.2e}".format(*row))
assert (errors <= limits).all()

# ## The file and the figure
#
# The solution is drawn on the duct itself, by moving the vertices of the mesh.

model.save(args.out / "duct.npz")
depth, place = 0.4, 1.3
potential = model.reconstruct([depth, place]).x.array.real
pieces = comm.gather((V.tabulate_dof_coordinates()[:, :2], potential, V.dofmap.list))
if comm.rank == 0:
    figure, panels = plt.subplot_mosaic("AA;BC", figsize=(8, 5.5), layout="constrained")
    levels = np.linspace(0, 1.01 * max(values.max() for _, values, _ in pieces), 25)
    for places, values, triangles in pieces:
        along, across = places.T
        across = across * (1 - depth * np.exp(-4 * (along - place) ** 2))
        panels["A"].tricontourf(along, across, triangles, np.maximum(values, 0), levels)
    panels["A"].set(aspect="equal", title=f"The potential, from {model.size} basis functions")
    panels["B"].plot(many[:, 0], model.output(many).real, label="reduced model")
    panels["B"].plot(few[:, 0], exact, "ko", label="truth")
    panels["B"].set(xlabel="depth of the dent", ylabel="output")
    panels["C"].semilogy(many[:, 0], model.output_error_bound(many), label="certified bound")
    panels["C"].semilogy(few[:, 0], errors, "ko", label="true error")
    panels["C"].set(xlabel="depth of the dent", ylabel="error")
    panels["B"].legend(), panels["C"].legend()
    figure.savefig(args.out / "duct.png", dpi=110)
say(f"Saved the model and its figure as {args.out / 'duct'}.*")
