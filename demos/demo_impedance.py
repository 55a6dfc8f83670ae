"""Helmholtz with wave number μ₀ and an impedance boundary of admittance μ₁. Needs a complex build.

Run it with: make demo-complex DEMO=impedance
"""

import common
import matplotlib.pyplot as plt
import ufl
from dolfinx import fem
from ufl import ds, dx, grad, inner

import dolfinx_scm as scm

args = common.options(__doc__, cells=16, tol=0.1)
V = fem.functionspace(common.square(args.cells, low=0.0), ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)

stiffness, mass = inner(grad(u), grad(v)) * dx, inner(u, v) * dx
theta = ["1", "-mu[0]**2", "-1j*mu[0]*mu[1]"]
op = scm.assemble_operator(
    [stiffness, mass, inner(u, v) * ds], theta, inner_product=stiffness + mass
)

box = scm.ParameterBox([(1.0, 10.0), (0.5, 2.0)])
bounds = scm.certify(op, box, tol=args.tol)
common.check(op, bounds, box.sample(6))
common.save(bounds, args.out, "impedance")

# Both bounds along a frequency sweep, with a few truth values between them.
sweep, few = (scm.ParameterBox([(1, 10), (0.5, 0.5)]).grid(count, 1) for count in (400, 19))
truth = [scm.inf_sup_constant(op, mu, tol=1e-4) for mu in few]
if common.COMM.rank == 0:
    figure, panel = plt.subplots(figsize=(8, 3.6), layout="constrained")
    panel.plot(sweep[:, 0], bounds.upper(sweep), color="tab:orange", label="upper")
    panel.plot(few[:, 0], truth, "k.", label="β by an eigensolver")
    panel.plot(sweep[:, 0], bounds.lower(sweep), color="tab:blue", label="lower")
    title = f"A gap of {args.tol} on a whole box from {bounds.num_eigensolves} eigenproblems"
    panel.set(xlabel="wave number, at an admittance of 0.5", ylim=0, title=title)
    panel.legend()
    figure.savefig(args.out / "sweep.png", dpi=100)
