"""Reference problems in three dimensions, whose factorisations dominate time and memory."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from problems import clamped, h1, sampled
from ufl import div, dx, grad, inner, sym

import dolfinx_scm as scm


def bar(n, length, comm):
    """(0, length) × (0, 1)², in cubes of side 1/n."""
    corners = [[0, 0, 0], [length, 1, 1]]
    return mesh.create_box(comm, corners, [length * n, n, n], mesh.CellType.hexahedron)


def beam(n=3, comm=MPI.COMM_WORLD, length=10):
    """An elastic cantilever at the frequency μ₀, with Lamé's constants 1 and μ₁.

    The range holds its first two pairs of bending modes. With n = 15 it has 115,200 dofs.
    """
    space = fem.functionspace(bar(n, length, comm), ("Lagrange", 1, (3,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    forms = [2 * inner(sym(grad(u)), sym(grad(v))), inner(div(u), div(v)), inner(u, v)]
    op = scm.assemble_operator(
        [form * dx for form in forms],
        ["1", "mu[1]", "-mu[0]**2"],
        inner_product=h1(u, v),
        bcs=[clamped(space, lambda x: np.isclose(x[0], 0))],
    )
    return sampled(op, [(0.0, 0.12), (1.0, 2.0)])


def sound_duct(n=4, comm=MPI.COMM_WORLD, length=8):
    """Sound of wave number μ₀ in a duct with hard walls and one open end.

    The far half holds a gas in which the wave number's square is μ₁ times as large. The range
    holds four or five resonances. With n = 23 it has 105,984 dofs.
    """
    space = fem.functionspace(bar(n, length, comm), ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    far = ufl.conditional(ufl.SpatialCoordinate(space.mesh)[0] > length / 2, 1.0, 0.0)
    op = scm.assemble_operator(
        [inner(grad(u), grad(v)) * dx, (1 - far) * inner(u, v) * dx, far * inner(u, v) * dx],
        ["1", "-mu[0]**2", "-mu[0]**2*mu[1]"],
        inner_product=h1(u, v),
        bcs=[clamped(space, lambda x: np.isclose(x[0], 0))],
    )
    return sampled(op, [(0.1, 1.6), (1.0, 1.5)])
