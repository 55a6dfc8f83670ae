"""The reference problems with a saddle point (docs/benchmarks.md)."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from problems import boundary_facets, sampled, tagged
from ufl import dx, grad, inner

import dolfinx_scm as scm


def mixed_space(domain, *elements):
    """Each element is a family, a degree and perhaps a shape."""
    cell = domain.basix_cell()
    parts = [
        basix.ufl.element(family, cell, degree, shape=shape[0] if shape else None)
        for family, degree, *shape in elements
    ]
    return fem.functionspace(domain, basix.ufl.mixed_element(parts))


def taylor_hood(domain):
    return mixed_space(domain, ("Lagrange", 2, (domain.geometry.dim,)), ("Lagrange", 1))


def fixed(space, field, where=None):
    """Zero Dirichlet values for one field of a mixed space."""
    own, _ = space.sub(field).collapse()
    dofs = fem.locate_dofs_topological((space.sub(field), own), *boundary_facets(space.mesh, where))
    return fem.dirichletbc(fem.Function(own), dofs, space.sub(field))


def fixed_except(space, is_open):
    """No slip on the facets whose midpoint `is_open` does not mark."""
    own, _ = space.sub(0).collapse()
    dim, facets = boundary_facets(space.mesh)
    walls = facets[~is_open(mesh.compute_midpoints(space.mesh, dim, facets).T)]
    dofs = fem.locate_dofs_topological((space.sub(0), own), dim, walls)
    return fem.dirichletbc(fem.Function(own), dofs, space.sub(0))


def parameters(space, count):
    return fem.Constant(space.mesh, np.ones(count, default_scalar_type))


def stokes_integrand(space, jacobian, viscosity=1, wind=None):
    """Stokes or Oseen flow on the image of the mesh under a map with this Jacobian."""
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    du, dv = (grad(w) * ufl.inv(jacobian) for w in (u, v))
    integrand = viscosity * inner(du, dv) - inner(p, ufl.tr(dv)) - inner(ufl.tr(du), q)
    if wind is not None:
        integrand += inner(du * wind, v)
    return integrand * ufl.det(jacobian)


def flow(space, form, mu, bc, ranges):
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    norm = (inner(grad(u), grad(v)) + inner(p, q)) * dx
    op = scm.assemble_operator(*scm.separate(form, mu), inner_product=norm, bcs=[bc])
    return sampled(op, ranges)


def squares(corners, n, comm):
    """Unit squares with these lower corners, each of n × n crossed cells."""
    cells = [
        [(x + i + a, y + j + b) for a, b in (first, second, (0.5, 0.5))]
        for x, y in n * np.array(corners)
        for i, j in np.ndindex(n, n)
        for first, second in [
            ((0, 0), (1, 0)),
            ((1, 0), (1, 1)),
            ((1, 1), (0, 1)),
            ((0, 1), (0, 0)),
        ]
    ]
    points, numbers = np.unique(np.reshape(cells, (-1, 2)) / n, axis=0, return_inverse=True)
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    own = slice(None) if comm.rank == 0 else slice(0)
    return mesh.create_mesh(comm, numbers.reshape(-1, 3)[own], x=points[own], e=element)


def channel(n=4, comm=MPI.COMM_WORLD):
    space = taylor_hood(mesh.create_unit_square(comm, n, n))
    mu = parameters(space, 2)
    form = stokes_integrand(space, ufl.diag(ufl.as_vector([mu[0], 1])), mu[1]) * dx
    bc = fixed_except(space, lambda x: np.isclose(x[0], 1))
    return flow(space, form, mu, bc, [(0.5, 3.0), (0.1, 2.0)])


def tee(n=2, comm=MPI.COMM_WORLD):
    space = taylor_hood(squares([(1, 0), (1, 1), (1, 2), (0, 1)], n, comm))
    mu = parameters(space, 6)
    piece = tagged(space.mesh, lambda x: np.where(x[0] < 1, 3, np.floor(x[1])))
    jacobians = [ufl.diag(ufl.as_vector([mu[1], mu[i]])) for i in (2, 0, 4)]
    jacobians.append(ufl.as_matrix([[mu[3], 0], [mu[3] * ufl.tan(mu[5]), mu[0]]]))
    form = sum(stokes_integrand(space, x) * piece(k) for k, x in enumerate(jacobians))
    bc = fixed_except(space, lambda x: np.isclose(x[1], 0))
    return flow(space, form, mu, bc, [(0.5, 1.5)] * 5 + [(0.0, np.pi / 6)])


def step(n=2, comm=MPI.COMM_WORLD):
    """Oseen flow over a step of height μ₀ in a channel of height 2, with the viscosity μ₁."""
    space = taylor_hood(squares([(0, 1), (1, 1), (2, 1), (1, 0), (2, 0)], n, comm))
    mu, piece = parameters(space, 2), tagged(space.mesh, lambda x: x[1] > 1)
    wind = ufl.as_vector([1, 0])
    form = sum(
        stokes_integrand(space, ufl.diag(ufl.as_vector([1, height])), mu[1], wind) * piece(k)
        for k, height in enumerate([mu[0], 2 - mu[0]])
    )
    bc = fixed_except(space, lambda x: np.isclose(x[0], 3))
    return flow(space, form, mu, bc, [(0.5, 1.5), (0.1, 1.0)])


def rubber(n=4, comm=MPI.COMM_WORLD):
    """A block of length μ₀, with the shear modulus μ₁ and the compressibility μ₂."""
    space = taylor_hood(mesh.create_unit_square(comm, n, n))
    (u, p), (v, q), mu = ufl.TrialFunctions(space), ufl.TestFunctions(space), parameters(space, 3)
    jacobian = ufl.diag(ufl.as_vector([mu[0], 1]))
    eu, ev = (ufl.sym(grad(w) * ufl.inv(jacobian)) for w in (u, v))
    integrand = 2 * mu[1] * inner(eu, ev) + inner(p, ufl.tr(ev)) + inner(ufl.tr(eu), q)
    form = (integrand - mu[2] * inner(p, q)) * ufl.det(jacobian) * dx
    bc = fixed(space, 0, lambda x: np.isclose(x[1], 0) | np.isclose(x[1], 1))
    return flow(space, form, mu, bc, [(0.5, 3.0), (0.5, 2.0), (1e-6, 1e-2)])


def duct(n=2, comm=MPI.COMM_WORLD):
    """Brinkman flow in a box with the sides μ₀, μ₁ and 1, and the resistance μ₂."""
    space = taylor_hood(mesh.create_unit_cube(comm, n, n, n))
    (u, _), (v, _), mu = ufl.TrialFunctions(space), ufl.TestFunctions(space), parameters(space, 3)
    jacobian = ufl.diag(ufl.as_vector([mu[0], mu[1], 1]))
    form = (stokes_integrand(space, jacobian) + mu[2] * inner(u, v) * ufl.det(jacobian)) * dx
    bc = fixed_except(space, lambda x: np.isclose(x[0], 1))
    return flow(space, form, mu, bc, [(1.0, 3.0), (0.5, 1.5), (0.0, 50.0)])


def darcy(n=6, comm=MPI.COMM_WORLD):
    space = mixed_space(mesh.create_unit_square(comm, n, n), ("RT", 1), ("DG", 0))
    (u, p), (v, q), mu = ufl.TrialFunctions(space), ufl.TestFunctions(space), parameters(space, 4)
    quarter = tagged(space.mesh, lambda x: (x[0] > 0.5) + 2 * (x[1] > 0.5))
    form = sum(inner(u, v) / mu[k] * quarter(k) for k in range(4))
    form -= (inner(p, ufl.div(v)) + inner(ufl.div(u), q)) * dx
    norm = (inner(u, v) + inner(ufl.div(u), ufl.div(v)) + inner(p, q)) * dx
    op = scm.assemble_operator(*scm.separate(form, mu), inner_product=norm)
    return sampled(op, [(0.1, 10.0)] * 4)


def control(n=6, comm=MPI.COMM_WORLD):
    space = mixed_space(mesh.create_unit_square(comm, n, n), *[("Lagrange", 1)] * 3)
    (y, c, p), (z, e, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    mu, half = parameters(space, 3), tagged(space.mesh, lambda x: x[0] > 0.5)
    jacobian = ufl.diag(ufl.as_vector([mu[2], 1]))
    dy, dp, dz, dq = (ufl.dot(grad(w), ufl.inv(jacobian)) for w in (y, p, z, q))
    diffusion = (inner(dy, dq) + inner(dp, dz)) * ufl.det(jacobian)
    rest = inner(y, z) + mu[1] * inner(c, e) - inner(c, q) - inner(p, e)
    form = rest * ufl.det(jacobian) * dx + mu[0] * diffusion * half(0) + diffusion * half(1)
    norm = (inner(grad(y), grad(z)) + inner(c, e) + inner(grad(p), grad(q))) * dx
    bcs = [fixed(space, 0), fixed(space, 2)]
    op = scm.assemble_operator(*scm.separate(form, mu), inner_product=norm, bcs=bcs)
    return sampled(op, [(0.2, 5.0), (0.01, 1.0), (1.0, 3.0)])
