"""A cooling fin of length μ₀, sheared by μ₁, with the Biot number μ₂ on its upper side.

The fin is mapped to the unit square. One form goes in, and a certified box comes out.

Run it with: mpiexec -n 2 python demos/demo_mapped.py
"""

import common
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dot, dx, grad, inner

import dolfinx_scm as scm

args = common.options(__doc__, cells=24, tol=0.3)
domain = mesh.create_unit_square(common.COMM, args.cells, args.cells)
V = fem.functionspace(domain, ("Lagrange", 1))
u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
upper = np.sort(mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(x[1], 1)))
tags = mesh.meshtags(domain, 1, upper, np.ones(len(upper), np.int32))
root = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))

# Gradients, volumes and lengths on the fin, written on the square.
mu = fem.Constant(domain, np.ones(3, default_scalar_type))
F = ufl.as_matrix([[mu[0], 0], [mu[1], 1]])
du, dv, normal = (dot(w, ufl.inv(F)) for w in (grad(u), grad(v), ufl.FacetNormal(domain)))
a = inner(du, dv) * ufl.det(F) * dx
a += (
    mu[2]
    * inner(u, v)
    * ufl.det(F)
    * ufl.sqrt(dot(normal, normal))
    * ufl.ds(1, subdomain_data=tags)
)

forms, theta = scm.separate(a, mu)
common.say(f"theta = {theta}")
h1 = (inner(grad(u), grad(v)) + inner(u, v)) * dx
bc = fem.dirichletbc(default_scalar_type(0), root, V)
op = scm.assemble_operator(forms, theta, inner_product=h1, bcs=[bc])

box = scm.ParameterBox([(0.5, 3.0), (-1.0, 1.0), (0.01, 1.0)])
bounds = scm.certify(op, box, tol=args.tol)

common.check(op, bounds, box.sample(6))
common.save(bounds, args.out, "mapped")
