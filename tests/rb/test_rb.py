"""Reduced models against truth solves by SciPy on DOLFINx's own matrices."""

import pickle

from mpi4py import MPI

import basix.ufl
import numpy as np
import problems
import pytest
import ufl
from dolfinx import default_scalar_type, fem, mesh
from helpers import COMM, IS_COMPLEX, ROOT, complex_only, real_only, run
from ufl import div, ds, dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import rb


class Case:
    """A whole problem with a Constant in it, non-zero Dirichlet values and an output."""

    def __init__(self, kind, comm=COMM, n=6):
        domain = mesh.create_unit_square(comm, *[3 if kind == "stokes" else n] * 2)
        self.mu = mu = fem.Constant(domain, np.ones(2, default_scalar_type))
        self.box = scm.ParameterBox([(1.0, 1.5), (1.0, 1.3)])
        x, facets = (
            ufl.SpatialCoordinate(domain),
            problems.boundary_facets(domain, lambda x: x[0] < 1e-9),
        )
        if kind == "stokes":
            velocity = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
            pressure = basix.ufl.element("Lagrange", "triangle", 1)
            self.space = fem.functionspace(domain, basix.ufl.mixed_element([velocity, pressure]))
            (u, p) = ufl.TrialFunctions(self.space)
            (v, q) = ufl.TestFunctions(self.space)
            a = (mu[0] * inner(grad(u), grad(v)) + mu[1] * inner(u, v)) * dx
            a -= (inner(p, div(v)) + inner(div(u), q)) * dx
            load = mu[0] * inner(x[1] ** 2, v[0]) * dx
            output = inner(mu[1], q) * dx
            gram = problems.h1(u, v) + inner(p, q) * dx
            part, _ = self.space.sub(0).collapse()
            g = fem.Function(part)
            g.interpolate(lambda x: np.array([x[1] * (1 - x[1]), 0 * x[1]]))
            dofs = fem.locate_dofs_topological((self.space.sub(0), part), *facets)
            self.bc = fem.dirichletbc(g, dofs, self.space.sub(0))
        else:
            self.space = fem.functionspace(domain, ("Lagrange", 1))
            u = ufl.TrialFunction(self.space)
            v = ufl.TestFunction(self.space)
            a = (inner(u.dx(0), v.dx(0)) + mu[0] * inner(u.dx(1), v.dx(1))) * dx
            unit = 1 + 2j if kind == "complex" else 1
            a += {
                "coercive": mu[1] * inner(u.dx(0), v) * dx,
                "indefinite": -6 * mu[1] * inner(u, v) * dx,
                "complex": -9 * inner(u, v) * dx - 3j * mu[1] * inner(u, v) * ds,
            }[kind]
            load = inner(unit * x[0] + mu[0] ** 2 * x[1], v) * dx
            output = inner(unit * mu[1] + x[1], v) * dx
            gram = problems.h1(u, v)
            g = fem.Function(self.space)
            g.interpolate(lambda x: 1 + unit * x[1])
            self.bc = fem.dirichletbc(g, fem.locate_dofs_topological(self.space, *facets))
        self.forms = a, gram, load, output
        self.op = scm.assemble_operator(*scm.separate(a, mu), inner_product=gram, bcs=[self.bc])
        self.rhs, self.output = (
            rb.assemble_functional(self.op, *scm.separate(form, mu)) for form in (load, output)
        )

    def arrays(self, mu):
        """A, X, f and ℓ on all dofs. One rank only."""
        self.mu.value[:] = mu
        matrices = [fem.assemble_matrix(fem.form(form)).to_dense() for form in self.forms[:2]]
        return *matrices, *(fem.assemble_vector(fem.form(form)).array for form in self.forms[2:])

    def truth(self, mu):
        """The solution and its output. One rank only."""
        matrix, _, load, output = self.arrays(mu)
        fixed = self.bc.dof_indices()[0]
        matrix[fixed] = np.eye(len(load))[fixed]
        self.bc.set(load)
        solution = fem.Function(self.space)
        solution.x.array[:] = np.linalg.solve(matrix, load)
        return solution, output @ solution.x.array

    def norm(self, values):
        gram = self.arrays((1, 1))[1]
        return abs(np.vdot(values, gram @ values)) ** 0.5


@pytest.fixture(scope="module")
def coercive():
    case = Case("coercive")
    case.bounds = scm.certify(case.op, case.box)
    return case


@pytest.mark.parametrize("tol", [1e-2, 1e-9])
@pytest.mark.parametrize(
    ("kind", "projection"),
    [
        ("coercive", "galerkin"),
        ("indefinite", "galerkin"),
        ("indefinite", "minres"),
        ("stokes", "minres"),
        pytest.param("complex", "galerkin", marks=complex_only),
        pytest.param("complex", "minres", marks=complex_only),
    ],
)
def test_the_bounds_are_never_below_the_true_errors(kind, projection, tol):
    case = Case(kind)
    bounds = scm.certify(case.op, case.box)
    train = case.box.grid(12)
    model = rb.greedy(
        case.op, case.rhs, bounds, train, tol=tol, output=case.output, projection=projection
    )
    assert model.converged
    assert model.error_bound(train).max() == pytest.approx(model.history[-1], rel=1e-3)
    assert model.history[-1] <= tol < model.history[-2]
    for mu in case.box.sample(20, seed=3):
        truth, output = case.truth(mu)
        error = case.norm(truth.x.array - model.reconstruct(mu).x.array)
        assert error <= model.error_bound(mu) < min(1000 * error, 10 * tol)
        assert abs(output - model.output(mu)) <= model.output_error_bound(mu)


def test_the_residual_norm_is_accurate_far_below_the_square_root_of_rounding(coercive):
    case = coercive
    mu = (1.234, 1.1)
    model = rb.greedy(
        case.op, case.rhs, case.bounds, case.box.grid(12), tol=1e-10, output=case.output
    )
    matrix, gram, load, output = case.arrays(mu)
    free = np.delete(np.arange(len(load)), case.bc.dof_indices()[0])
    factor = np.linalg.cholesky(gram[np.ix_(free, free)])
    residual, output = (
        np.linalg.norm(np.linalg.solve(factor, vector[free]))
        for vector in (load - matrix @ model.reconstruct(mu).x.array, output)
    )
    assert residual <= model.error_bound(mu) * case.bounds.lower(mu) <= residual + 1e-12 < 1e-9
    assert model.output_error_bound(mu) == pytest.approx(output * model.error_bound(mu), rel=1e-10)


@pytest.mark.parallel
@pytest.mark.complex
@pytest.mark.parametrize("kind", ["indefinite", pytest.param("complex", marks=complex_only)])
def test_on_any_number_of_ranks(kind):
    case = Case(kind, n=3)
    alone = Case(kind, MPI.COMM_SELF, n=3)
    mu = (1.2, 1.1)
    bounds = scm.certify(alone.op, alone.box)
    model = rb.greedy(case.op, case.rhs, bounds, case.box.grid(4), tol=1e-4, output=case.output)
    assert len(set(COMM.allgather(model.error_bound(mu)))) == 1
    assert abs(alone.truth(mu)[1] - model.output(mu)) <= model.output_error_bound(mu) < 1e-3
    solution = model.reconstruct(mu)
    case.mu.value[:] = mu
    conjugate = fem.Function(case.space)
    conjugate.x.array[:] = solution.x.array.conj()
    output = COMM.allreduce(fem.assemble_scalar(fem.form(ufl.action(case.forms[3], conjugate))))
    assert output == pytest.approx(model.output(mu), rel=1e-12)
    for basis in ([solution], [solution.x.petsc_vec]):
        single = rb.project(
            case.op, case.rhs, bounds, basis, output=case.output, projection="minres"
        )
        assert single.error_bound(mu) <= model.error_bound(mu) * (1 + 1e-6)


def test_a_relative_tolerance_counts_the_dirichlet_values(coercive):
    case = coercive
    train = coercive.box.grid(3)
    model = rb.greedy(case.op, case.rhs, case.bounds, train, tol=1e-3, relative=True)
    ratios = [model.error_bound(mu) / case.norm(model.reconstruct(mu).x.array) for mu in train]
    assert max(ratios) == pytest.approx(model.history[-1], rel=1e-8)
    assert max(ratios) <= 1e-3


def test_a_basis_from_elsewhere(coercive):
    case = coercive
    points = coercive.box.sample(4)
    snapshots = [case.truth(mu)[0] for mu in points]
    model = rb.project(case.op, case.rhs, case.bounds, iter([*snapshots, snapshots[0]]))
    assert model.size == 4

    def recycled():
        function = fem.Function(case.space)
        for snapshot in snapshots:
            function.x.array[:] = snapshot.x.array
            yield function

    assert rb.project(case.op, case.rhs, case.bounds, recycled()).size == 4
    assert model.error_bound(points).max() < 1e-11
    error = case.norm(case.truth((1, 1))[0].x.array - model.reconstruct((1, 1)).x.array)
    assert 1e-7 < error <= model.error_bound((1, 1))


def test_block_forms_with_dirichlet_values_as_the_only_load():
    domain = mesh.create_unit_interval(COMM, 8)
    spaces = [fem.functionspace(domain, ("Lagrange", degree)) for degree in (1, 2)]
    mixed = ufl.MixedFunctionSpace(*spaces)
    (u, p) = ufl.TrialFunctions(mixed)
    (v, q) = ufl.TestFunctions(mixed)
    dofs = fem.locate_dofs_geometrical(spaces[0], lambda x: x[0] == 0)
    bc = fem.dirichletbc(default_scalar_type(3), dofs, spaces[0])
    # The solution is u = 3 and p = 3μ.
    forms = [(inner(grad(u), grad(v)) + inner(p, q)) * dx, inner(u, q) * dx]
    gram = problems.h1(u, v) + inner(p, q) * dx
    op = scm.assemble_operator(forms, ["1", "-mu[0]"], inner_product=gram, bcs=[bc])
    bounds = scm.certify(op, [0.5, 1.0])
    zero = rb.assemble_functional(op, [], [])
    output = rb.assemble_functional(op, [[inner(1, v) * dx, None], inner(1, q) * dx], ["1", "10"])
    model = rb.greedy(op, zero, bounds, [0.5, 1.0], tol=1e-9, output=output)
    assert model.output(0.7) == pytest.approx(3 + 21)
    first, second = model.reconstruct(0.7)
    np.testing.assert_allclose(first.x.array, 3)
    np.testing.assert_allclose(second.x.array, 2.1)
    assert rb.project(op, zero, bounds, [[first, second]]).error_bound(0.7) < 1e-11


@real_only
def test_the_demo_in_a_real_build(tmp_path):
    """It fails by itself if an error is above its bound."""
    run(1, ROOT / "demos" / "demo_reduced_basis.py", "--out", tmp_path, "--cells", 8, "--tol", 0.2)
    assert rb.load(tmp_path / "reduced_basis.npz").converged
    assert (tmp_path / "reduced_basis.xdmf").exists()
    assert (tmp_path / "reduced_basis_convergence.png").exists()


def diagonal_problem(theta=("1", "-mu[0]")):
    op = scm.AffineOperator([np.diag(np.arange(1.0, 11)), np.eye(10)], theta)
    return op, rb.assemble_functional(op, [np.ones(10)], lambda mu: [1 + mu[0]])


@pytest.mark.parallel
@pytest.mark.complex
def test_points_without_a_lower_bound_are_reported():
    op, rhs = diagonal_problem()
    train = [0.0, 0.5, 1.0, 1.5]
    with pytest.warns(scm.SCMWarning):
        bounds = scm.certify(op, train)
    with pytest.warns(scm.SCMWarning, match=r"infinite, at mu = \(1\)"):
        model = rb.greedy(op, rhs, bounds, train, tol=1e-8, output=rhs)
    assert (model.size, model.converged, model.uncertified_points.tolist()) == (3, False, [[1]])
    assert model.error_bound(1.0) == model.output_error_bound(1.0) == np.inf
    with pytest.raises(scm.InputError, match="0 at every training point"):
        rb.greedy(op, rhs, bounds, [1.0], tol=1e-8)


@pytest.mark.parametrize(("keywords", "cause"), [({"max_size": 2}, "max_size"), ({}, "rounding")])
def test_a_greedy_that_cannot_finish_says_why(keywords, cause):
    op, rhs = diagonal_problem()
    train = np.linspace(-1, 0.5, 30)
    with pytest.warns(scm.SCMWarning, match=cause):
        model = rb.greedy(op, rhs, scm.certify(op, train), train, tol=1e-30, **keywords)
    assert not model.converged


def test_a_singular_galerkin_system_falls_back_on_the_least_residual():
    op = scm.AffineOperator([[[0, 1], [1, 0]]], ["mu[0]"])
    rhs = rb.assemble_functional(op, [[0, 1]], ["1"])
    bounds = scm.certify(op, [1.0])
    for projection in ("galerkin", "minres"):
        model = rb.project(op, rhs, bounds, [[1, 0]], projection=projection)
        np.testing.assert_allclose(model.solve([1.0, 2.0]), [[1], [0.5]])
        assert model.error_bound(1.0) < 1e-14
        assert np.isfinite(model.solve(0.0)).all()
    assert 1 <= rb.project(op, rhs, bounds, []).error_bound(1.0) < 2


def test_saving_pickling_and_batches(coercive, tmp_path):
    case = coercive
    points = coercive.box.sample(5)
    model = rb.greedy(
        case.op, case.rhs, case.bounds, case.box.grid(5), tol=1e-5, output=case.output
    )
    model.save(tmp_path / "model.npz")
    for copy in (rb.load(tmp_path / "model.npz"), pickle.loads(pickle.dumps(model))):
        for name in ("solve", "error_bound", "output", "output_error_bound"):
            batch = getattr(model, name)(points)
            assert (getattr(copy, name)(points) == batch).all()
            np.testing.assert_allclose(getattr(copy, name)(points[2]), batch[2], rtol=1e-6)
        with pytest.raises(scm.InputError, match="holds no basis"):
            copy.reconstruct(points[0])
    assert model.solve(points).shape == (5, model.size)
    assert type(model.output(points[0])) is (complex if IS_COMPLEX else float)


def test_callables_are_passed_again(tmp_path):
    op, rhs = diagonal_problem()
    model = rb.greedy(op, rhs, scm.certify(op, [0.0, 0.5]), [0.0, 0.5], tol=1e-8)
    path = tmp_path / "model.npz"
    model.save(path)
    assert (rb.load(path, rhs_theta=lambda mu: 1 + mu).solve(0.2) == model.solve(0.2)).all()
    with pytest.raises(scm.InputError, match="pass it again as rhs_theta="):
        rb.load(path)
    with pytest.raises(scm.InputError, match="theta differs"):
        rb.load(path, rhs_theta=lambda mu: 1 - mu)
    with pytest.raises(scm.InputError, match="no output"):
        model.output(0.2)


@pytest.mark.parallel
@pytest.mark.complex
def test_parts_that_do_not_belong_together_are_refused():
    op, rhs = diagonal_problem()
    other, other_rhs = diagonal_problem(["1", "-2*mu[0]"])
    weighted = scm.AffineOperator(op.matrices, ["1", "-mu[0]"], inner_product=2 * np.eye(10))
    bounds = scm.certify(op, [0.1])
    for call, message in [
        (lambda: rb.greedy(op, rhs, scm.certify(weighted, [0.1]), [0.1], tol=1), "inner product"),
        (lambda: rb.project(other, other_rhs, bounds, []), "theta differs"),
        (lambda: rb.project(op, other_rhs, bounds, []), "with this operator"),
        (lambda: rb.project(op, rhs, 0.5, []), "expected Bounds"),
        (lambda: rb.project(op, rhs, bounds, [np.ones(3)]), "does not fit"),
        (lambda: rb.project(op, rhs, bounds, [], projection="petrov"), "projection must be"),
        (lambda: rb.greedy(op, rhs, bounds, [0.1], tol=0), "positive number"),
        (lambda: rb.greedy(op, rhs, bounds, [[0.1, 0.2]], tol=1), "shape"),
        (lambda: rb.assemble_functional(op, [np.ones(10)], ["1", "2"]), "2 entries"),
    ]:
        with pytest.raises(scm.InputError, match=message):
            call()
