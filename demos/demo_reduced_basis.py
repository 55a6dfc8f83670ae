"""A frequency sweep with certified error bars.

A piston in a wall radiates sound past a lens, and the other three sides absorb it. The output is
the pressure at a microphone. A real build cannot hold waves that leave, so there the piston moves
as exp(kt), and not as exp(−ikt). That gives the Laplace transform of the same response.

Run it with: mpiexec -n 2 python demo_reduced_basis.py
"""

import argparse
import time
from pathlib import Path

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, io, mesh
from dolfinx.fem.petsc import assemble_matrix, assemble_vector
from petsc4py import PETSc
from ufl import dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import plot, rb

# ## Options

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=224, help="cells along a side (224)")
parser.add_argument("--tol", type=float, default=0.5, help="the gap to reach (0.5)")
parser.add_argument("--out", type=Path, default="results", help="output folder (results)")
args, rest = parser.parse_known_args()  # PETSc reads its own options, such as -scm_eps_view.
if any(word.startswith("--") for word in rest):
    parser.error(f"unrecognized arguments: {' '.join(rest)}")
args.out.mkdir(parents=True, exist_ok=True)
comm, say = MPI.COMM_WORLD, PETSc.Sys.Print  # That prints on the first rank only.

# ## The forms

corners = [[0.0, 0.0], [1.0, 1.0]]
domain = mesh.create_rectangle(comm, corners, [args.cells] * 2, mesh.CellType.quadrilateral)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
x, y = ufl.SpatialCoordinate(domain)
facets = np.sort(mesh.locate_entities_boundary(domain, 1, lambda x: np.full(x.shape[1], True)))
is_open = mesh.compute_midpoints(domain, 1, facets)[:, 0] > 1e-9
sides = ufl.ds(subdomain_data=mesh.meshtags(domain, 1, facets, is_open.astype(np.int32)))
wall, opening = sides(0), sides(1)


def bump(x0, y0, radius):
    return ufl.exp(-((x - x0) ** 2 + (y - y0) ** 2) / radius**2)


k = fem.Constant(domain, default_scalar_type(1))
slowness = 1 + 5 * bump(0.45, 0.55, 0.2)
is_complex = default_scalar_type == np.complex128
rate = -1j * k if is_complex else k
a = (inner(grad(u), grad(v)) + rate**2 * slowness * inner(u, v)) * dx + rate * inner(u, v) * opening
piston = inner(-rate * bump(0, 0.4, 0.1), v) * wall
microphone = inner(bump(0.8, 0.7, 0.05) / (np.pi * 0.05**2), v) * dx
h1 = (inner(grad(u), grad(v)) + inner(u, v)) * dx


def timed(call):
    start = time.perf_counter()
    return call(), time.perf_counter() - start


# ## Offline
#
# The expensive work is done once: the bounds on β for the whole band, then a small basis for the
# pressure, and with `dual=True` a second one that makes the output far more accurate.

op = scm.assemble_operator(*scm.separate(a, k), inner_product=h1)
rhs = rb.assemble_functional(op, *scm.separate(piston, k))
output = rb.assemble_functional(op, [microphone], ["1"])
band = scm.ParameterBox([(1.0, 10.0)])
bounds, certify_time = timed(lambda: scm.certify(op, band, tol=args.tol))
model, greedy_time = timed(
    lambda: rb.greedy(
        op, rhs, bounds, band, tol=0.01, output=output, dual=True, projection="minres"
    )
)

# ## The truth
#
# Plain DOLFINx and MUMPS solve the full problem at a few wave numbers.

matrix_form, load_form = fem.form(a), fem.form(piston)
weights = assemble_vector(fem.form(microphone))
weights.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
solver = PETSc.KSP().create(comm)
solver.setType("preonly")
solver.getPC().setType("lu")
solver.getPC().setFactorSolverType("mumps")


def truth(value):
    k.value = value
    load, pressure = assemble_vector(load_form), weights.copy()
    load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    matrix = assemble_matrix(matrix_form)
    matrix.assemble()
    solver.setOperators(matrix)
    solver.solve(load, pressure)
    result = weights.tDot(pressure)
    matrix.destroy(), load.destroy(), pressure.destroy()
    return result


few, many = band.sample(6).ravel(), band.grid(400).ravel()
exact, truth_time = timed(lambda: np.array([truth(value) for value in few]))
errors, limits = abs(exact - model.output(few)), model.output_error_bound(few)
say(f"\n{'k':>7}{'|p|':>10}{'error':>11}{'bound':>11}")
for row in zip(few, abs(exact), errors, limits, strict=True):
    say("{:7.2f}{:10.6f}{:11.2e}{:11.2e}".format(*row))
assert (errors <= limits).all()

# ## Online
#
# The model answers for one frequency at a time, as an optimiser or a user interface would ask.

answers, online_time = timed(lambda: [(model.output(k), model.output_error_bound(k)) for k in many])
response, bars = abs(np.array(answers)).T
truth_time, online_time = truth_time / len(few), online_time / len(many)
say(f"\n{op.size} dofs, {model.size} + {model.dual_sizes[0]} basis functions")
for name, seconds in {
    f"certify, {bounds.num_eigensolves} eigenproblems": certify_time,
    "rb.greedy": greedy_time,
    "one truth solve": truth_time,
    "one online answer with its bound": online_time,
}.items():
    say(f"{name:34}{seconds:9.3g} s{seconds / truth_time:10.3g} truth solves")
say(f"The online answer is {truth_time / online_time:.0f} times faster than the truth.")

# ## The files and the figures

pressure = model.reconstruct(few[0])
pressure.name = "p"
with io.XDMFFile(domain.comm, args.out / "reduced_basis.xdmf", "w") as file:
    file.write_mesh(domain)
    file.write_function(pressure)
model.save(args.out / "reduced_basis.npz", basis=True)
if domain.comm.rank == 0:
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 6), layout="constrained")
    top.plot(many, response, label="reduced model")
    top.errorbar(many[::12], response[::12], bars[::12], fmt="none", capsize=3, label="error bars")
    top.plot(few, abs(exact), "ko", label="truth")
    top.set(ylabel="|p| at the microphone")
    bottom.semilogy(many, bars, label="certified bound: the size of the bars")
    bottom.semilogy(few, errors, "ko", label="true error")
    bottom.set(xlabel="wave number" if is_complex else "rate of growth", ylabel="error")
    top.legend(), bottom.legend()
    figure.savefig(args.out / "reduced_basis_response.png", dpi=110)
    plot.convergence(model).savefig(args.out / "reduced_basis_convergence.png", dpi=110)
say(f"Saved the model, its figures and a field for ParaView in {args.out}")
