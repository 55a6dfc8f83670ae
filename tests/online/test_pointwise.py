"""The floor from the integrands, on mapped domains and on forms that are built to fool it."""

import numpy as np
import problems
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, IS_COMPLEX, ROOT, Dense, certificate_of, constant, run, unit_square
from ufl import dS, ds, dx, grad, inner

import dolfinx_scm as scm


@pytest.fixture
def from_the_start(monkeypatch):
    monkeypatch.setattr("dolfinx_scm.certificates.pointwise.prove.prover._LP_CONSTRAINTS", 0)


@pytest.mark.parametrize(
    ("name", "most"), [pytest.param("hole", 27, marks=pytest.mark.parallel), ("brick", 75)]
)
def test_mapped_domains(name, most):
    problem = getattr(problems, name)()
    bounds = scm.certify(problem.op, problem.train)
    fresh = problem.box.sample(2000, seed=1)
    assert bounds.converged
    assert bounds.num_eigensolves <= most
    assert np.mean(bounds.gap(fresh) <= 0.5) >= 0.99
    Dense.of(problem.op).assert_enclosed(bounds, np.vstack([fresh[:50], 1.3 * fresh[:20] - 0.1]))
    assert [bounds.lower(mu) for mu in fresh[:50]] == pytest.approx(bounds.lower(fresh[:50]))


def test_a_whole_mapped_box_is_saved_and_needs_no_fenicsx(tmp_path):
    problem = problems.hole(1)
    bounds = scm.coercive_scm(problem.op, problem.box)
    assert bounds.converged
    assert bounds.gap(np.vstack([problem.box.sample(20_000, 2), problem.box.grid(9)])).max() <= 0.5
    Dense.of(problem.op).assert_enclosed(bounds, problem.box.grid(3), "alpha")
    bounds.save(tmp_path / "hole.npz")
    script = """
import sys
sys.modules.update(dict.fromkeys("dolfinx ufl basix petsc4py mpi4py".split()))
import dolfinx_scm
print(dolfinx_scm.load("hole.npz").lower([1.2, 0.7, 0.3]))
"""
    assert float(run(1, "-c", script, cwd=tmp_path)) == bounds.lower([1.2, 0.7, 0.3])


def floor_is_below_alpha(op, ranges, read):
    """Also where some θ are negative or zero."""
    box = scm.ParameterBox(ranges)
    bounds = scm.coercive_scm(op, box.sample(60), tol=0.3)
    assert op._operator.integrands.read.tolist() == [bool(x) for x in read]
    result, dense = bounds._result, Dense.of(op)
    points = np.vstack([box.sample(30, 1), 3 * box.sample(30, 2) - 2 * box.ranges.mean(axis=1)])
    points = np.vstack([points, box.sample(10, 3) * (box.sample(10, 4) > box.ranges.mean(axis=1))])
    floor, theta = certificate_of(bounds, "pointwise").floor, result.coordinates(points)
    alphas = np.array([dense.alpha(mu) for mu in points])
    assert (floor.at(theta) <= alphas).all()
    assert (floor.at(theta[:30]) > 0).any()

    # A polytope of one vertex, with slack that reaches the first point.
    slack = abs(theta - theta[0])
    assert (floor.over(theta[:, None], slack) <= alphas[0]).all()


@pytest.mark.usefixtures("from_the_start")
class TestFormsBuiltToFoolIt:
    def operator(self, forms, gram, bcs=None, first="1"):
        theta = [first, *(f"mu[{q}]" for q in range(len(forms) - 1))]
        return scm.assemble_operator(forms, theta, inner_product=gram, bcs=bcs)

    def test_rules_that_differ_from_term_to_term(self):
        _, u, v = unit_square(3, ("Lagrange", 2))
        k, m = inner(grad(u), grad(v)), inner(u, v)
        lumped = m * dx(scheme="vertex", degree=1)
        op = self.operator([(k + m) * dx, m * dx, k * dx(degree=1), lumped], (k + m) * dx)
        floor_is_below_alpha(op, [(0, 5), (-0.3, 2), (0, 3)], [1, 1, 0, 0, 1])

    def test_an_inner_product_with_its_own_rule(self):
        _, u, v = unit_square(3)
        k, m = inner(grad(u), grad(v)), inner(u, v)
        op = self.operator(
            [k * dx, m * dx, m * ds], k * dx + 50 * m * dx(scheme="vertex", degree=1)
        )
        floor_is_below_alpha(op, [(1, 50), (0, 2)], [1, 1, 1, 0])

    def test_a_rule_with_a_negative_weight(self):
        space = fem.functionspace(mesh.create_unit_cube(COMM, 1, 1, 1), ("Lagrange", 2))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        k, m, rule = inner(grad(u), grad(v)), inner(u, v), dx(degree=3)
        op = self.operator([k * rule, m * rule, inner(u.dx(0), v.dx(0)) * rule], (k + m) * rule)
        floor_is_below_alpha(op, [(1, 10), (0, 2)], [1, 0, 1, 0])

    @pytest.mark.parallel
    def test_coefficients_in_space_and_on_cells(self):
        space, u, v = unit_square(4)
        x, k = ufl.SpatialCoordinate(space.mesh), inner(grad(u), grad(v))
        smooth, cellwise = (
            fem.Function(space),
            fem.Function(fem.functionspace(space.mesh, ("DG", 0))),
        )
        smooth.interpolate(lambda x: x[0] - 0.5)
        cellwise.interpolate(lambda x: np.round(3 * x[1]))
        forms = [k * dx, (1 + cellwise) ** 2 * k * dx, smooth * k * dx, ufl.sin(9 * x[0]) * k * dx]
        op = self.operator(forms, k * dx, [problems.clamped(space)])
        floor_is_below_alpha(op, [(0, 2), (-1, 1), (-0.3, 0.3)], [1, 1, 0, 0, 1])

    def test_data_that_changes_after_assembly(self):
        space, u, v = unit_square(3)
        c, k, m = constant(space, -0.5), inner(grad(u), grad(v)), inner(u, v)
        op = self.operator([(k + m) * dx, m * dx, c * k * dx], (k + m) * dx)
        c.value = 5.0
        floor_is_below_alpha(op, [(0, 2), (0, 1.5)], [1, 1, 0, 1])

    @pytest.mark.parallel
    def test_tagged_sides_that_meet_in_one_cell_and_a_negative_one(self):
        space, u, v = unit_square(3)
        dim, facets = problems.boundary_facets(space.mesh)
        facets = np.sort(facets)
        middles = mesh.compute_midpoints(space.mesh, dim, facets)
        tags = mesh.meshtags(space.mesh, dim, facets, 1 + (middles[:, 0] % 1 == 0).astype(np.int32))
        side, m = ds(subdomain_data=tags), inner(u, v)
        op = self.operator([problems.h1(u, v), m * side(1), m * side((1, 2))], problems.h1(u, v))
        floor_is_below_alpha(op, [(-0.2, 3), (0, 1)], [1, 1, 1, 1])

    def test_jumps_and_convection(self):
        _, u, v = unit_square(2, ("DG", 1))
        jumps = inner(ufl.jump(u), ufl.jump(v)) * dS
        forms = [problems.h1(u, v), inner(u.dx(0), v) * dx, jumps]
        op = self.operator(forms, problems.h1(u, v), first="1 + 0.5j" if IS_COMPLEX else "1")
        floor_is_below_alpha(op, [(-1, 1), (0, 2)], [1, 1, 0, 1])

    def test_elasticity_on_curved_cells(self):
        domain = problems.square(3)[0].mesh
        domain.geometry.x[:, 0] += (
            0.2 * np.sin(3 * domain.geometry.x[:, 1]) * domain.geometry.x[:, 0]
        )
        space = fem.functionspace(domain, ("Lagrange", 1, (2,)))
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        rule, strains = dx(degree=3), inner(ufl.sym(grad(u)), ufl.sym(grad(v)))
        volume = inner(ufl.div(u), ufl.div(v))
        gram = (inner(grad(u), grad(v)) + inner(u, v)) * rule
        forms = [strains * rule, volume * rule, volume * dx(degree=1)]
        op = self.operator(forms, gram, [problems.clamped(space)])
        floor_is_below_alpha(op, [(-0.2, 5), (0, 5)], [1, 1, 0, 1])


def sheared():
    space, u, v = unit_square(4)
    mu = constant(space, [1.0, 0.0])
    jacobian = ufl.as_matrix([[mu[0], mu[1]], [0, 1]])
    du, dv = (ufl.dot(grad(w), ufl.inv(jacobian)) for w in (u, v))
    terms = scm.separate(
        inner(du, dv) * ufl.det(jacobian) * dx - 0.3 * mu[1] * inner(u, v) * dx, mu
    )
    op = scm.assemble_operator(
        *terms, inner_product=problems.h1(u, v), bcs=[problems.clamped(space)]
    )
    return op, v, scm.ParameterBox([(0.5, 2), (-1, 1)]).grid(7)


@pytest.mark.parallel
def test_a_checkpoint_from_a_release_that_separated_into_other_terms(folder):
    (op, v, train), path = sheared(), folder / "run.npz"
    if COMM.rank == 0:
        path.write_bytes((ROOT / "tests" / "data" / "checkpoint-separated-v1.npz").read_bytes())
    COMM.barrier()
    old = scm.load(path)
    assert old._result.ledger.num_terms > len(op.matrices)
    bounds = scm.certify(op, train, checkpoint=path)
    assert bounds.converged
    assert bounds._result.ledger.entries[2].value == old._result.ledger.entries[2].value
    Dense.of(op).assert_enclosed(bounds, train)
    rhs = scm.rb.assemble_functional(op, [inner(1, v) * dx], ["1"])
    assert scm.rb.greedy(op, rhs, bounds, train, tol=1e-6).converged
