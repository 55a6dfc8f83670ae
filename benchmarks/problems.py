"""The reference problems, shared by the benchmarks and the tests (docs/benchmarks.md)."""

from dataclasses import dataclass

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import default_scalar_type, fem, mesh
from ufl import dx, grad, inner

import dolfinx_scm as scm


@dataclass
class Problem:
    op: scm.AffineOperator
    box: scm.ParameterBox
    train: np.ndarray

    @property
    def space(self):
        return self.op._operator.space.spaces[0]


def square(n, low=-1.0, comm=MPI.COMM_WORLD):
    """Bilinear elements on (low, 1)²: the space, and its trial and test functions."""
    domain = mesh.create_rectangle(comm, [[low, low], [1, 1]], [n, n], mesh.CellType.quadrilateral)
    space = fem.functionspace(domain, ("Lagrange", 1))
    return space, ufl.TrialFunction(space), ufl.TestFunction(space)


def boundary_facets(domain, where=None):
    dim = domain.topology.dim - 1
    return dim, mesh.locate_entities_boundary(domain, dim, where or (lambda x: x[0] == x[0]))


def clamped(space, where=None):
    """Zero Dirichlet values on the boundary, or on the part of it that `where` marks."""
    dofs = fem.locate_dofs_topological(space, *boundary_facets(space.mesh, where))
    shape = space.ufl_element().reference_value_shape if space.dofmap.bs > 1 else ()
    return fem.dirichletbc(np.zeros(shape, default_scalar_type), dofs, space)


def tagged(domain, tag_of):
    """The measure dx, with each cell tagged by a function of its midpoint."""
    dim = domain.topology.dim
    cell_map = domain.topology.index_map(dim)
    cells = np.arange(cell_map.size_local + cell_map.num_ghosts, dtype=np.int32)
    domain.topology.create_connectivity(dim, dim)
    tags = tag_of(mesh.compute_midpoints(domain, dim, cells).T).astype(np.int32)
    return ufl.Measure("dx", domain, subdomain_data=mesh.meshtags(domain, dim, cells, tags))


def h1(u, v):
    return inner(grad(u), grad(v)) * dx + inner(u, v) * dx


def on_grid(op, ranges, *counts):
    box = scm.ParameterBox(ranges)
    return Problem(op, box, box.grid(*counts))


def wave(n=16, comm=MPI.COMM_WORLD):
    space, u, v = square(n, comm=comm)
    forms = [inner(u.dx(0), v.dx(0)) * dx, inner(u.dx(1), v.dx(1)) * dx, inner(u, v) * dx]
    theta = ["1", "mu[0]", "-mu[1]"]
    op = scm.assemble_operator(forms, theta, inner_product=h1(u, v), bcs=[clamped(space)])
    return on_grid(op, [(0.1, 4.0), (0.0, 2.0)], 129, 65)


def variable_diffusion(space):
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    x = ufl.SpatialCoordinate(space.mesh)
    forms = [inner(grad(u), grad(v)) * dx]
    forms += [inner(u.dx(i), (x[i] * v).dx(i)) * dx for i in range(2)]
    theta = ["1", "mu[0]", "mu[1]"]
    op = scm.assemble_operator(forms, theta, inner_product=h1(u, v), bcs=[clamped(space)])
    return on_grid(op, [(-0.99, 0.99)] * 2, 65, 65)


def diffusion(n=16, comm=MPI.COMM_WORLD):
    return variable_diffusion(square(n, comm=comm)[0])


def diffusion_3d(n, comm=MPI.COMM_WORLD):
    cube = mesh.create_box(comm, [[-1] * 3, [1] * 3], [n] * 3, mesh.CellType.hexahedron)
    return variable_diffusion(fem.functionspace(cube, ("Lagrange", 1)))


def convection(n=16, comm=MPI.COMM_WORLD):
    space, u, v = square(n, comm=comm)
    forms = [inner(grad(u), grad(v)) * dx, inner(u.dx(0), v) * dx, inner(u.dx(1), v) * dx]
    theta = ["mu[0]", "cos(mu[1])", "sin(mu[1])"]
    op = scm.assemble_operator(forms, theta, inner_product=h1(u, v), bcs=[clamped(space)])
    return on_grid(op, [(0.02, 1.0), (0.0, np.pi / 2)], 65, 33)


def sampled(op, ranges):
    box = scm.ParameterBox(ranges)
    return Problem(op, box, box.sample(2000))


def impedance(n=16, comm=MPI.COMM_WORLD, highest=10.0):
    _, u, v = square(n, 0.0, comm)
    forms = [inner(grad(u), grad(v)) * dx, inner(u, v) * dx, inner(u, v) * ufl.ds]
    theta = ["1", "-mu[0]**2", "-1j*mu[0]*mu[1]"]
    op = scm.assemble_operator(forms, theta, inner_product=h1(u, v))
    return sampled(op, [(1.0, highest), (0.5, 2.0)])


def cavity(n=20, comm=MPI.COMM_WORLD):
    space, u, v = square(n, 0.0, comm)
    forms = [inner(u.dx(0), v.dx(0)) * dx, inner(u.dx(1), v.dx(1)) * dx, inner(u, v) * dx]
    theta = ["1", "mu[1]", "-mu[0]**2"]
    op = scm.assemble_operator(forms, theta, inner_product=h1(u, v), bcs=[clamped(space)])
    return sampled(op, [(1.0, 10.0), (0.7, 1.4)])


def maxwell(n=6, comm=MPI.COMM_WORLD, dim=3):
    """A cavity with conducting walls, and a permittivity of μ₁ where x > ½."""
    domain = (mesh.create_unit_square, mesh.create_unit_cube)[dim - 2](comm, *[n] * dim)
    space = fem.functionspace(domain, ("N1curl", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    half, curls = tagged(domain, lambda x: x[0] > 0.5), inner(ufl.curl(u), ufl.curl(v)) * dx
    walls = fem.locate_dofs_topological(space, *boundary_facets(domain))
    op = scm.assemble_operator(
        [curls, inner(u, v) * half(0), inner(u, v) * half(1)],
        ["1", "-mu[0]**2", "-mu[0]**2*mu[1]"],
        inner_product=curls + inner(u, v) * dx,
        bcs=[fem.dirichletbc(fem.Function(space), walls)],
    )
    return sampled(op, [(1.0, 7.0), (1.0, 1.5)])


def two_blocks(n=25, comm=MPI.COMM_WORLD, symmetrised=False):
    space, u, v = square(n, 0.0, comm)
    block = tagged(space.mesh, lambda x: x[0] > 0.48)
    transport = inner(u, v.dx(0))
    if symmetrised:
        transport = (transport + inner(u.dx(0), v)) / 2
    forms = [*(inner(grad(u), grad(v)) * block(q) for q in range(2)), transport * dx]
    bcs = [clamped(space, lambda x: np.isclose(x[0], 0))]
    op = scm.assemble_operator(forms, ["mu[0]", "mu[1]", "-mu[2]"], inner_product=h1(u, v), bcs=bcs)
    box = scm.ParameterBox([(0.1, 1.0), (0.1, 1.0), (0.01, 0.1)])
    return Problem(op, box, box.sample(1000))


def thermal_block(n=18, comm=MPI.COMM_WORLD, blocks=(3, 3)):
    space, u, v = square(n, 0.0, comm)
    across, up = blocks
    block = tagged(space.mesh, lambda x: np.floor(across * x[0]) + across * np.floor(up * x[1]))
    stiffness = inner(grad(u), grad(v))
    forms = [stiffness * block(q) for q in range(across * up)]
    theta = [f"mu[{q}]" for q in range(len(forms))]
    op = scm.assemble_operator(forms, theta, inner_product=stiffness * dx, bcs=[clamped(space)])
    box = scm.ParameterBox([(0.1, 1.0)] * len(forms))
    return Problem(op, box, box.sample(2000))


def hole_form(refinements=2, comm=MPI.COMM_WORLD):
    """(−2, 2)² without (−1, 1)², whose inner corners move to (±μ₀, ±μ₁): the form, μ, the space."""
    inside = np.array([(1.0, 1), (-1, 1), (-1, -1), (1, -1)])
    points = np.vstack([inside, 2 * inside])
    sides = [(i, (i + 1) % 4) for i in range(4)]
    pieces = np.array([x for i, j in sides for x in ((i, i + 4, j + 4), (i, j + 4, j))])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    own = slice(None) if comm.rank == 0 else slice(0)
    domain = mesh.create_mesh(comm, pieces[own], x=points[own], e=element)
    for _ in range(refinements):
        domain.topology.create_entities(1)
        domain = mesh.refine(domain)[0]

    edges = (points[pieces[:, 1:]] - points[pieces[:, :1]]).transpose(0, 2, 1)

    def piece_of(x):
        local = np.linalg.inv(edges) @ (x[:2] - points[pieces[:, 0], :, None])
        return ((local > 0).all(axis=1) & (local.sum(axis=1) < 1)).argmax(axis=0)

    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mu, piece = fem.Constant(domain, np.ones(3, default_scalar_type)), tagged(domain, piece_of)
    moved = [ufl.as_vector([x * mu[0], y * mu[1]]) for x, y in inside.tolist()]
    moved += [ufl.as_vector(x) for x in points[4:].tolist()]
    dim, outer = boundary_facets(domain, lambda x: np.isclose(abs(x[:2]).max(axis=0), 2))
    tags = mesh.meshtags(domain, dim, np.sort(outer), np.ones(len(outer), np.int32))
    form = mu[2] * inner(u, v) * ufl.ds(1, subdomain_data=tags)
    for k, (first, *others) in enumerate(pieces):
        images = ufl.as_matrix([[(moved[i] - moved[first])[d] for i in others] for d in range(2)])
        jacobian = images * ufl.as_matrix(np.linalg.inv(edges[k]).tolist())
        du, dv = (ufl.dot(grad(w), ufl.inv(jacobian)) for w in (u, v))
        form += inner(du, dv) * ufl.det(jacobian) * piece(k)
    return form, mu, space


def hole(n=2, comm=MPI.COMM_WORLD):
    form, mu, space = hole_form(n, comm)
    gram = h1(ufl.TrialFunction(space), ufl.TestFunction(space))
    op = scm.assemble_operator(*scm.separate(form, mu), inner_product=gram)
    return sampled(op, [(0.5, 1.5), (0.5, 1.5), (0.01, 1.0)])


def brick(n=2, comm=MPI.COMM_WORLD):
    domain = mesh.create_unit_cube(comm, n, n, n, mesh.CellType.hexahedron)
    space = fem.functionspace(domain, ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mu = fem.Constant(domain, np.ones(4, default_scalar_type))
    jacobian = ufl.diag(ufl.as_vector([mu[0], mu[1], mu[2]]))
    eu, ev = (ufl.sym(grad(w) * ufl.inv(jacobian)) for w in (u, v))
    form = (2 * inner(eu, ev) + mu[3] * inner(ufl.tr(eu), ufl.tr(ev))) * ufl.det(jacobian) * dx
    bcs = [clamped(space, lambda x: np.isclose(x[0], 0))]
    op = scm.assemble_operator(*scm.separate(form, mu), inner_product=h1(u, v), bcs=bcs)
    return sampled(op, [(0.7, 1.5)] * 3 + [(0.5, 2.0)])


def random_field(n=40, comm=MPI.COMM_WORLD, count=20):
    """A conductivity of 1 plus `count` cosines that fall off as 1/(4i), each with its parameter."""
    space, u, v = square(n, 0.0, comm)
    stiffness, fields = inner(grad(u), grad(v)), [fem.Function(space) for _ in range(count)]
    x, y, _ = np.pi * space.tabulate_dof_coordinates().T
    for i, field in enumerate(fields):
        field.x.array[:] = np.cos((1 + i % 10) * x) * np.cos((1 + i // 10) * y) / (4 + 4 * i)
    forms = [stiffness * dx, *(field * stiffness * dx for field in fields)]
    theta = ["1", *(f"mu[{i}]" for i in range(count))]
    op = scm.assemble_operator(forms, theta, inner_product=forms[0], bcs=[clamped(space)])
    return sampled(op, [(-1.0, 1.0)] * count)
