"""From one form to a certified reduced model of −u_xx − μ₀ u_yy − μ₁ u = f.

The boundary values are not zero, and μ₁ lies between the first two resonances, so the problem has
no coercivity constant. `--tol` is the gap of the inf-sup bounds.

Run it with: mpiexec -n 2 python demos/demo_reduced_basis.py
"""

import time

import common
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, io, mesh
from dolfinx.fem.petsc import apply_lifting, assemble_matrix, assemble_vector, set_bc
from petsc4py import PETSc
from ufl import dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import plot, rb

args = common.options(__doc__, cells=48, tol=0.2)
domain = common.square(args.cells, low=-1.0)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, y = ufl.SpatialCoordinate(domain)
mu = fem.Constant(domain, np.ones(2, default_scalar_type))

a = (inner(u.dx(0), v.dx(0)) + mu[0] * inner(u.dx(1), v.dx(1)) - mu[1] * inner(u, v)) * dx
load = inner(10 * ufl.exp(-20 * ((x - 0.3) ** 2 + (y - 0.2) ** 2)), v) * dx
g = fem.Function(V)
g.interpolate(lambda x: 0.1 * (1 + x[0]))
facets = mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True))
bc = fem.dirichletbc(g, fem.locate_dofs_topological(V, 1, facets))


def h1(u, v):
    return (inner(grad(u), grad(v)) + inner(u, v)) * dx


# Offline: the inf-sup bounds, then the basis. The output is the mean of u.
op = scm.assemble_operator(*scm.separate(a, mu), inner_product=h1(u, v), bcs=[bc])
rhs = rb.assemble_functional(op, *scm.separate(load, mu))
mean = rb.assemble_functional(op, [inner(0.25, v) * dx], ["1"])
box = scm.ParameterBox([(0.8, 1.6), (6.45, 10.3)])
train = box.grid(33, 33)
settings = {"tol": 1e-5, "output": mean, "projection": "minres"}
model = rb.greedy(op, rhs, scm.certify(op, box, tol=args.tol), train, **settings)
# nnscm promises no gap, and what it gives depends on its start. This one is near a resonance.
loose = rb.greedy(op, rhs, scm.nnscm(op, train, start=(1.6, 6.45)), train, **settings)
common.say(f"\nBasis size for an error of 1e-5: {model.size} with certify, {loose.size} with nnscm")

# The truth, by plain DOLFINx and MUMPS.
compiled, compiled_load = fem.form(a), fem.form(load)
truth, error = fem.Function(V), fem.Function(V)
error_squared, truth_mean = fem.form(h1(error, error)), fem.form(0.25 * truth * dx)


def solve_truth(point):
    mu.value[:] = point
    matrix, vector = assemble_matrix(compiled, bcs=[bc]), assemble_vector(compiled_load)
    matrix.assemble()
    apply_lifting(vector, [compiled], [[bc]])
    vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    set_bc(vector, [bc])
    solver = PETSc.KSP().create(domain.comm)
    solver.setOperators(matrix)
    solver.setType("preonly")
    solver.getPC().setType("lu")
    solver.getPC().setFactorSolverType("mumps")
    solver.solve(vector, truth.x.petsc_vec)
    truth.x.scatter_forward()
    for thing in (solver, matrix, vector):
        thing.destroy()


def integral(form):
    return domain.comm.allreduce(fem.assemble_scalar(form))


common.say("\n true error      bound  effectivity | output error      bound")
points, truth_time = box.sample(6), 0.0
for point in points:
    start = time.perf_counter()
    solve_truth(point)
    truth_time += (time.perf_counter() - start) / len(points)
    error.x.array[:] = truth.x.array - model.reconstruct(point).x.array
    field, field_bound = abs(integral(error_squared)) ** 0.5, model.error_bound(point)
    output = abs(integral(truth_mean) - model.output(point))
    output_bound = model.output_error_bound(point)
    row = f"{field:11.2e}{field_bound:11.2e}{field_bound / field:13.1f}"
    common.say(f"{row} |{output:13.2e}{output_bound:11.2e}")
    if field > field_bound or output > output_bound:
        raise SystemExit("An error is above its bound.")

many = box.sample(2000)
start = time.perf_counter()
model.output(many), model.output_error_bound(many)
online_time = (time.perf_counter() - start) / len(many)
common.say(
    f"\nAn output with its bound takes {1e6 * online_time:.0f} µs in a batch, and a truth solve "
    f"{1e3 * truth_time:.1f} ms: {truth_time / online_time:.0f} times as long."
)

solution = model.reconstruct(points[0])
solution.name = "u"
with io.XDMFFile(domain.comm, args.out / "reduced_basis.xdmf", "w") as file:
    file.write_mesh(domain)
    file.write_function(solution)
if domain.comm.rank == 0:
    model.save(args.out / "reduced_basis.npz")
    plot.convergence(model).savefig(args.out / "reduced_basis_convergence.png", dpi=110)
common.say(f"Saved the model, its convergence, and {args.out / 'reduced_basis.xdmf'} for ParaView")
