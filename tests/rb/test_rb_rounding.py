"""Reduced models where rounding matters: singular projections, high contrast, and any units.

The truth is refined with exact rational residuals, so it has no rounding of its own to speak of.
"""

import pickle
from fractions import Fraction
from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from helpers import ROOT, constant, gathered
from ufl import div, dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import rb

exact = np.vectorize(Fraction, otypes=[object])


class Truth:
    """A problem on one rank with real data, its model's arguments, and the model's true errors."""

    def __init__(self, op, load, output=None):
        self.op = op
        operator = op._operator
        self.rhs = rb.assemble_functional(op, [load], ["1"])
        self.output = self.rhs if output is None else rb.assemble_functional(op, [output], ["1"])
        self.free = operator.space.free
        self.theta = operator.theta
        self.terms = [gathered(term).real for term in op.matrices]
        self.gram = gathered(op.inner_product).real
        self.load, self.ell = (
            x._functional.on_test[0, self.free].real for x in (self.rhs, self.output)
        )
        self.entries = [(*np.nonzero(term), exact(term[term != 0])) for term in self.terms]

    def solution(self, mu):
        theta = self.theta(np.atleast_1d(mu)).real
        scales = np.diag(self.gram) ** -0.5
        lu = scipy.linalg.lu_factor(scales[:, None] * np.tensordot(theta, self.terms, 1) * scales)
        u = exact(0 * self.load)
        for _ in range(4):
            residual = exact(self.load)
            for weight, (rows, columns, values) in zip(exact(theta), self.entries, strict=True):
                np.subtract.at(residual, rows, weight * values * u[columns])
            step = scales * scipy.linalg.lu_solve(lu, scales * residual.astype(float))
            u += exact(step)
        assert self.norm(step) < 1e-17 * self.norm(u.astype(float))
        return u

    def norm(self, values):
        return abs(values @ self.gram @ values) ** 0.5

    def error(self, model, mu, u):
        found = model.reconstruct(mu).x.array[self.free].real
        return self.norm((u - exact(found)).astype(float))

    def output_error(self, value, u):
        return float(abs(exact(self.ell) @ u - Fraction(value.real)))

    def check(self, model, points):
        """The bounds from a batch and from single points hold for the answers of either."""
        batch = model.error_bound(points), model.output_error_bound(points), model.output(points)
        for mu, bound, output_bound, output in zip(points, *batch, strict=True):
            u = self.solution(mu)
            assert self.error(model, mu, u) <= min(bound, model.error_bound(mu))
            error = max(self.output_error(x, u) for x in (output, model.output(mu)))
            assert error <= min(output_bound, model.output_error_bound(mu))


def clamped(space, where):
    facets = mesh.locate_entities_boundary(space.mesh, 1, where)
    part, _ = space.collapse() if space.component() else (space, None)
    if part is space:
        return fem.dirichletbc(fem.Function(space), fem.locate_dofs_topological(space, 1, facets))
    dofs = fem.locate_dofs_topological((space, part), 1, facets)
    return fem.dirichletbc(fem.Function(part), dofs, space)


@cache
def flow_forms(n):
    """Taylor–Hood with no slip at x = 0. Constants hold the units, so each form compiles once."""
    domain = mesh.create_unit_square(MPI.COMM_SELF, n, n)
    velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    pressure = basix.ufl.element("Lagrange", "triangle", 1)
    space = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
    return space, clamped(space.sub(0), lambda x: x[0] < 1e-9), domain.geometry.x.copy()


def flow(n, length=1.0, speed=1.0, stress=1.0, terms=(1.0, 1.0, 1.0), force=1.0):
    """The viscosity is μ₀x + μ₁(1 − x). In any units this is the same problem."""
    space, bc, corners = flow_forms(n)
    space.mesh.geometry.x[:] = length * corners
    (u, p) = ufl.TrialFunctions(space)
    (v, q) = ufl.TestFunctions(space)
    x, y = ufl.SpatialCoordinate(space.mesh) * constant(space, 1 / length)
    viscous = speed**2
    coupling = speed * stress / length
    a, b, c = (constant(space, w) for w in np.multiply([viscous, viscous, coupling], terms))
    forms = [w * inner(grad(u), grad(v)) * dx for w in (a * x, b * (1 - x))]
    forms.append(-c * (inner(p, div(v)) + inner(div(u), q)) * dx)
    gram = constant(space, viscous) * inner(grad(u), grad(v)) * dx
    gram += constant(space, (stress / length) ** 2) * inner(p, q) * dx
    theta = [f"{name}/{w}" for name, w in zip(["mu[0]", "mu[1]", "1"], terms, strict=True)]
    op = scm.assemble_operator(forms, theta, inner_product=gram, bcs=[bc])
    push = inner(constant(space, force * speed / length**2) * ufl.as_vector([y, 1]), v) * dx
    return Truth(op, push, push + inner(constant(space, force * stress / length**2), q) * dx)


FLOWS = scm.ParameterBox([(0.5, 3), (1, 9)])


def test_the_default_greedy_on_stokes_flow():
    case = flow(4)
    points = FLOWS.sample(300, seed=1)
    # β is least at the largest viscosity. A constant below it is much quicker than `certify`.
    beta = scm.inf_sup_constant(case.op, (3, 9), tol=1e-3) / 1.01
    model = rb.greedy(
        case.op, case.rhs, lambda mu: beta, FLOWS, tol=1e-6, output=case.output, dual=True
    )
    assert model.converged
    assert model.size < 30
    limits = model.error_bound(points)
    assert limits.max() < 1e-5
    for mu, limit in zip(points, limits, strict=True):
        u = np.linalg.solve(np.tensordot([*mu, 1], case.terms, 1), case.load)
        assert case.norm(u - model.reconstruct(mu).x.array[case.free]) <= limit
    case.check(model, points[:3])


def test_a_bound_holds_on_both_sides_of_the_switch_to_the_least_residual():
    """On the first unit vector the Galerkin matrix is μ, and the solution 1/μ."""
    op = scm.AffineOperator([[[0, 1], [1, 0]], [[1, 0], [0, 0]]], ["1", "mu[0]"])
    rhs = rb.assemble_functional(op, [[1, 1]], ["1"])
    model = rb.project(op, rhs, scm.certify(op, [0.0, 0.1]), [[1, 0]])
    low = 0.0
    high = 0.1
    while low < (middle := (low + high) / 2) < high:
        low, high = (low, middle) if abs(model.solve(middle)) > 2 else (middle, high)
    assert abs(model.solve(high)) == pytest.approx(1 / high)
    assert abs(model.solve(low)) == pytest.approx(1, rel=0.1)
    errors = [np.linalg.norm(model.reconstruct(mu).array - [1, 1 - mu]) for mu in (low, high)]
    assert max(errors) <= model.error_bound([low, high]).min()
    assert model.error_bound([0.0, 1e-300, 1e-17, low / 2]).max() < 2


def inclusion():
    space = fem.functionspace(mesh.create_unit_square(MPI.COMM_SELF, 12, 12), ("Lagrange", 1))
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    inside, outside = (fem.Function(fem.functionspace(space.mesh, ("DG", 0))) for _ in range(2))
    inside.interpolate(lambda x: 1.0 * (abs(x[:2] - 0.5).max(axis=0) < 0.25))
    outside.x.array[:] = 1 - inside.x.array
    op = scm.assemble_operator(
        [w * inner(grad(u), grad(v)) * dx for w in (inside, outside)],
        ["mu[0]", "1"],
        inner_product=inner(grad(u), grad(v)) * dx,
        bcs=[clamped(space, lambda x: x[0] < 2)],
    )
    return Truth(op, inner(1, v) * dx), np.geomspace(1, 1e6, 25)


def cantilever():
    """Steel, 100 times as long as it is thick, whose outer half has μ times the stiffness."""
    corners = [[0, 0], [1, 0.01]]
    cell = mesh.CellType.quadrilateral
    domain = mesh.create_rectangle(MPI.COMM_SELF, corners, [40, 1], cell)
    space = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    energy = 1.6e11 * inner(ufl.sym(grad(u)), ufl.sym(grad(v))) + 1.2e11 * inner(div(u), div(v))
    outer, root = (fem.Function(fem.functionspace(domain, ("DG", 0))) for _ in range(2))
    outer.interpolate(lambda x: 1.0 * (x[0] > 0.5))
    root.x.array[:] = 1 - outer.x.array
    op = scm.assemble_operator(
        [w * energy * dx for w in (outer, root)],
        ["mu[0]", "1"],
        inner_product=energy * dx,
        bcs=[clamped(space, lambda x: x[0] < 1e-9)],
    )
    return Truth(op, inner(-7.7e4, v[1]) * dx), np.geomspace(0.1, 10, 25)


@pytest.mark.filterwarnings("ignore:The greedy stopped short")
@pytest.mark.parametrize("build", [inclusion, cantilever])
def test_the_allowance_for_rounding_at_high_contrast(build):
    case, train = build()
    bounds = scm.certify(case.op, train)
    for keywords in ({"dual": True}, {"projection": "minres"}):
        model = rb.greedy(
            case.op, case.rhs, bounds, train, tol=1e-15, output=case.rhs, max_size=14, **keywords
        )
        case.check(model, train[::4])
        assert (model.output_error_bound(train) < 1e-4 * abs(model.output(train))).all()


def test_points_that_are_down_to_rounding_do_not_stop_the_others():
    case, train = inclusion()
    with pytest.warns(scm.SCMWarning, match="below what rounding allows"):
        model = rb.greedy(case.op, case.rhs, lambda mu: 1.0, train, tol=1e-12)
    assert model.error_bound(train[:5]).max() <= 1e-12 < model.error_bound(train[-1])


def test_a_released_model_gets_the_allowance_too():
    """The file is for `inclusion`, with dual=True."""
    case, train = inclusion()
    model = rb.load(ROOT / "tests" / "data" / "contrast-model-v2.npz")
    for each in (model, pickle.loads(pickle.dumps(model))):
        for mu in train[-3:]:
            error = case.output_error(each.output(mu), case.solution(mu))
            assert error <= each.output_error_bound(mu) < 1e-7


@pytest.mark.parametrize("seed", range(4))
def test_any_units(seed):
    powers = 10.0 ** np.random.default_rng(seed).integers(-12, 13, 7)
    case = flow(2, *powers[:3], terms=powers[3:6], force=powers[6])
    train = FLOWS.grid(3)
    tol = [1e-3, 1e-9][seed % 2]
    keywords = {"output": case.output, "dual": True, "relative": True}
    keywords["projection"] = ["galerkin", "minres"][seed // 2 % 2]
    bounds = scm.certify(case.op, train, tol=0.9)
    model = rb.greedy(case.op, case.rhs, bounds, train, tol=tol, **keywords)
    assert model.converged
    assert (model.output_error_bound(train) < tol * abs(model.output(train))).all()
    case.check(model, np.vstack([train[::8], FLOWS.sample(2, seed=seed)]))


@pytest.mark.parallel
def test_a_field_in_small_units_does_not_hide_behind_another():
    scales = np.array([1e12, 1e12, 1e-12, 1e-12])
    matrix = scales[:, None] * np.kron(np.eye(2), [[2, -1], [-1, 2]]) * scales
    op = scm.AffineOperator([matrix], ["mu[0]"], inner_product=matrix)
    rhs, output = (rb.assemble_functional(op, [scales * [1, 0, x, 0]], ["1"]) for x in (1e-3, 1))
    model = rb.greedy(op, rhs, scm.certify(op, [1.0]), [1.0], tol=1e-9, output=output, dual=True)
    assert model.dual_sizes == (1,)  # The output is not the load.
    assert abs(model.output(1.0) - 2.002 / 3) <= model.output_error_bound(1.0) < 1e-12


def test_dirichlet_values_in_small_units_are_compared_too(tmp_path):
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 4)
    space = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u = ufl.TrialFunction(space)
    v = ufl.TestFunction(space)
    form = (1e-24 * inner(u[0].dx(0), v[0].dx(0)) + 1e24 * inner(u[1].dx(0), v[1].dx(0))) * dx
    dofs = fem.locate_dofs_geometrical(space, lambda x: x[0] == 0)
    bcs = [fem.dirichletbc(constant(space, [1e12, x]), dofs, space) for x in (1e-12, 2e-12)]
    op, other = (scm.assemble_operator([form], ["1"], inner_product=form, bcs=[x]) for x in bcs)
    model = rb.project(op, rb.assemble_functional(op, [], []), scm.certify(op, [1.0]), [])
    path = tmp_path / "model.npz"
    model.save(path, basis=True)
    assert rb.load(path, op=op).reconstruct(1.0).x.array.real.max() == 1e12
    with pytest.raises(scm.InputError, match="Dirichlet values differ"):
        rb.load(path, op=other)
