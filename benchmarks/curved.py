"""Reference problems whose forms are not affine: linear triangles on the unit square."""

from dataclasses import dataclass
from operator import mul
from typing import Any

from mpi4py import MPI

import numpy as np
import scipy.sparse.linalg
import ufl
from dolfinx import default_scalar_type, fem, mesh
from problems import Problem, clamped, h1
from ufl import dx, exp, grad, inner

import dolfinx_scm as scm


@dataclass
class Form:
    """A form as its user wrote it, with all that `interpolate_operator` takes."""

    form: ufl.Form
    mu: fem.Constant
    box: scm.ParameterBox
    settings: dict[str, Any]
    load: ufl.Form | None = None

    def interpolated(self, tol=1e-6):
        op = scm.interpolate_operator(self.form, self.mu, self.box, tol=tol, **self.settings)
        return Problem(op, self.box, self.box.sample(2000))

    def assembled(self, points, free):
        """On one rank, the free rows and columns of what DOLFINx assembles at each point."""
        form = fem.form(self.form)
        for point in points:
            self.mu.value = point
            yield fem.assemble_matrix(form).to_scipy()[free][:, free]


def triangles(n, comm, count):
    space = fem.functionspace(mesh.create_unit_square(comm, n, n), ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    mu = fem.Constant(space.mesh, np.zeros(count, default_scalar_type))
    settings = {"inner_product": h1(u, v), "bcs": [clamped(space)]}
    return u, v, ufl.SpatialCoordinate(space.mesh), mu, settings


def spot_form(n=32, comm=MPI.COMM_WORLD):
    """A spot of high conductivity that moves, in a wind. The conductivity is the load too."""
    u, v, x, mu, settings = triangles(n, comm, 2)
    k = 1 + 4 * exp(-10 * ((x[0] - mu[0]) ** 2 + (x[1] - mu[1]) ** 2))
    form = inner(k * grad(u), grad(v)) * dx + 2 * inner(u.dx(0), v) * dx
    return Form(form, mu, scm.ParameterBox([(0.3, 0.7)] * 2), settings, inner(k, v) * dx)


def bump_form(n=32, comm=MPI.COMM_WORLD):
    """A wave of number μ₂ under a wall with a bump of height μ₀ at μ₁. It crosses a resonance."""
    u, v, x, mu, settings = triangles(n, comm, 3)
    turn = grad(ufl.as_vector([x[0], x[1] * (1 + mu[0] * exp(-20 * (x[0] - mu[1]) ** 2))]))
    back = ufl.inv(turn).T
    form = (
        (inner(back * grad(u), back * grad(v)) - mu[2] ** 2 * inner(u, v))
        * ufl.det(turn)
        * dx(degree=6)
    )
    return Form(form, mu, scm.ParameterBox([(-0.3, 0.3), (0.35, 0.65), (1.0, 6.0)]), settings)


def spot(n=32, comm=MPI.COMM_WORLD):
    return spot_form(n, comm).interpolated()


def bump(n=32, comm=MPI.COMM_WORLD):
    return bump_form(n, comm).interpolated()


def as_scipy(matrix):
    return scipy.sparse.csr_matrix(matrix.getValuesCSR()[::-1], matrix.size)


def remainders(given, op, count=200):
    """`remainder` beside the norm of what the terms leave out, and beside that of the form."""
    points, terms = given.box.sample(count, seed=2), [*map(as_scipy, op.matrices)]
    gram = as_scipy(op.inner_product).tocsc()
    solve = scipy.sparse.linalg.factorized(gram)
    inverse = scipy.sparse.linalg.LinearOperator(gram.shape, solve, dtype=float)

    def norm(matrix):
        square = inverse * scipy.sparse.linalg.aslinearoperator(matrix)
        square = scipy.sparse.linalg.aslinearoperator(matrix.T) * square
        return scipy.sparse.linalg.eigsh(square, 1, gram, Minv=inverse, tol=1e-4)[0][0] ** 0.5

    wholes, theta = given.assembled(points, op._operator.space.free), op._operator.theta(points)
    missed, sizes = np.transpose(
        [
            (norm(1e6 * sum(map(mul, terms, -own), whole)) / 1e6, norm(whole))
            for whole, own in zip(wholes, theta, strict=True)
        ]
    )
    bounds = op.remainder(points)
    return {"least ratio": (bounds / missed).min(), "largest share": (bounds / sizes).max()}


def effectivities(given, case, bounds, count=200):
    """A reduced model's `error_bound` over its error against the form's own solution."""
    op, points = case.op, given.box.sample(count, seed=2)
    rhs = scm.rb.interpolate_functional(op, given.load, given.mu)
    model = scm.rb.greedy(op, rhs, bounds, case.train[:300], tol=1e-3, progress=False)
    free, gram, load = op._operator.space.free, as_scipy(op.inner_product), fem.form(given.load)
    ratios = []
    for point, matrix in zip(points, given.assembled(points, free), strict=True):
        error = scipy.sparse.linalg.spsolve(matrix, fem.assemble_vector(load).array[free])
        error -= model.reconstruct(point).x.array[free]
        ratios.append(model.error_bound(point) / np.sqrt(error @ gram @ error))
    return {"basis": model.size, "effectivities": np.quantile(ratios, [0, 0.5, 1]).tolist()}
