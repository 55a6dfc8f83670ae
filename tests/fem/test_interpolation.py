"""Forms that are not affine: every bound is compared with what DOLFINx assembles from the form."""

import pickle

import basix.ufl
import curved
import numpy as np
import problems
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, la, mesh
from helpers import COMM, Dense, certificate_of, complex_only, constant, gathered, unit_square
from ufl import conditional, dx, exp, grad, inner, real

import dolfinx_scm as scm
from dolfinx_scm import rb
from dolfinx_scm.truth.operator.affine import face_of
from dolfinx_scm.truth.operator.approximations import truncated

parallel = pytest.mark.parallel


class Truth:
    """The form's own matrix by DOLFINx, in coordinates that make the norms Euclidean."""

    def __init__(self, given, op):
        self.given, self.op, self.form = given, op, fem.form(given.form)
        own = op._operator
        self.free = [np.concatenate(COMM.allgather(x.free)) for x in (own.test_space, own.space)]
        norms = given.settings["inner_product"], given.settings.get("test_inner_product")
        grams = self.whole(norms[1] or norms[0]), self.whole(norms[0])
        self.gram = grams[1]
        pairs = zip(grams, self.free, strict=True)
        self.turns = [np.linalg.inv(np.linalg.cholesky(x[np.ix_(f, f)])) for x, f in pairs]

    @staticmethod
    def whole(form):
        matrix = fem.petsc.assemble_matrix(fem.form(form))
        matrix.assemble()
        dense = gathered(matrix)
        matrix.destroy()
        return dense

    def at(self, mu, form=None):
        self.given.mu.value = np.reshape(mu, self.given.mu.value.shape)
        if form is None:
            return self.whole(self.form)
        vector = fem.assemble_vector(fem.form(form))
        vector.scatter_reverse(la.InsertMode.add)
        count = vector.index_map.size_local * vector.block_size
        return np.concatenate(COMM.allgather(vector.array[:count]))

    def turned(self, free):
        return self.turns[0] @ free @ self.turns[1].conj().T

    def beta(self, mu):
        return scipy.linalg.svdvals(self.turned(self.at(mu)[np.ix_(*self.free)]))[-1]

    def left_out(self, points):
        """The norm of the form less its terms, and that of the form, at each point."""
        terms, rows = np.array([gathered(x) for x in self.op.matrices]), []
        for mu, theta in zip(points, self.op._operator.theta(points), strict=True):
            whole = self.at(mu)[np.ix_(*self.free)]
            pair = whole - np.tensordot(theta, terms, 1), whole
            rows.append([np.linalg.norm(self.turned(x), 2) for x in pair])
        return np.transpose(rows)

    def assert_remainder_holds(self, points):
        missed, sizes = self.left_out(points)
        assert (missed <= self.op.remainder(points) + 1e-13 * sizes).all()
        return missed, sizes

    def assert_enclosed(self, bounds, points):
        beta = np.array([*map(self.beta, points)])
        assert (bounds.lower(points) <= beta * (1 + 1e-11)).all()
        assert (beta <= bounds.upper(points) * (1 + 1e-11)).all()

    def solution(self, mu, load, values=0.0):
        matrix, (rows, free) = self.at(mu), self.free
        u = np.where(free, 0.0, values).astype(matrix.dtype)
        u[free] = np.linalg.solve(
            matrix[np.ix_(rows, free)], (self.at(mu, load) - matrix @ u)[rows]
        )
        return u

    def error(self, model, mu, u):
        function = model.reconstruct(mu)
        dofs = function.function_space.dofmap
        own = function.x.array[: dofs.index_map.size_local * dofs.index_map_bs]
        e = u - np.concatenate(COMM.allgather(own))
        return np.sqrt(abs(e.conj() @ self.gram @ e))


def made(given, tol):
    op = given.interpolated(tol).op
    return op, Truth(given, op)


def diffusion(coefficient, ranges, n=6):
    """(k∇u, ∇v), for k as a function of x and μ."""
    u, v, x, mu, settings = curved.triangles(n, COMM, len(ranges))
    k = coefficient(x, mu)
    form = inner(k * grad(u), grad(v)) * dx(degree=2)
    return curved.Form(form, mu, scm.ParameterBox(ranges), settings, inner(k, v) * dx(degree=2))


@pytest.fixture(scope="module")
def spot():
    given = curved.spot_form(8)
    return given, *made(given, 1e-6)


@pytest.fixture(scope="module")
def coarse_spot():
    given = curved.spot_form(8)
    return given, *made(given, 0.1)


@parallel
def test_the_remainder_is_above_what_is_left_out_and_not_far_above_tol(spot):
    given, op, truth = spot
    points = np.vstack([given.box.grid(2), given.box.sample(20, seed=3)])
    missed, sizes = truth.assert_remainder_holds(points)
    assert missed.max() > 1e-9
    assert (op.remainder(points) <= 1e-5 * sizes).all()
    assert op.remainder([0.2, 0.5]) == np.inf


def test_the_leading_terms_alone_have_a_remainder_too(spot):
    given, op, _ = spot
    for count in (1, 4, 20):
        fewer = face_of(truncated(op._operator, [count]))
        missed, _ = Truth(given, fewer).assert_remainder_holds(points := given.box.grid(4))
        assert fewer.remainder(points).max() < 50 * missed.max()


@parallel
def test_certify_keeps_the_leading_terms_and_bounds_the_form_itself(spot, folder):
    given, op, truth = spot
    bounds = scm.certify(op, given.box.sample(100), progress=False)
    assert bounds.converged
    assert bounds.num_eigensolves <= 7
    assert bounds._result.ledger.num_terms < len(op.matrices) / 2
    points = given.box.sample(10, seed=2)
    truth.assert_enclosed(bounds, points)
    assert (bounds.lower([0.2, 0.5]), bounds.upper([0.2, 0.5])) == (0, np.inf)
    assert bounds.gap([0.2, 0.5]) == 1
    bounds.save(folder / "spot.npz")
    for again in scm.load(folder / "spot.npz"), pickle.loads(pickle.dumps(bounds)):
        np.testing.assert_array_equal(again.lower(points), bounds.lower(points))
        assert again.lower([0.2, 0.5]) == 0


@parallel
def test_the_truth_constants_are_those_of_the_form_even_outside_the_box(coarse_spot):
    _, op, truth = coarse_spot
    for mu in [0.41, 0.63], [0.0, 1.0]:
        assert scm.inf_sup_constant(op, mu) == pytest.approx(truth.beta(mu), rel=1e-8)


def test_a_coarse_interpolant_gives_valid_bounds_and_says_why_they_are_wide(coarse_spot):
    given, op, truth = coarse_spot
    with pytest.warns(scm.SCMWarning, match="smaller tol to interpolate_operator"):
        bounds = scm.certify(op, given.box.sample(50), tol=0.1, progress=False)
    assert not bounds.converged
    truth.assert_remainder_holds(points := given.box.sample(30, seed=1))
    truth.assert_enclosed(bounds, points)
    # The terms alone would be refuted, so this test sees a remainder that is forgotten.
    alone = bounds._result.upper(bounds._result.coordinates(points))
    assert (alone < [*map(truth.beta, points)]).any()


@pytest.mark.parametrize("keywords", [{}, {"coverage": 0.99}])
def test_a_box(spot, keywords):
    given, op, truth = spot
    bounds = scm.certify(op, given.box, progress=False, **keywords)
    assert bounds.converged
    assert bounds.gap(given.box.sample(300, seed=4)).max() <= 0.5
    truth.assert_enclosed(bounds, given.box.grid(3))


@pytest.mark.parametrize("method", ["coercive_scm", "cnnscm"])
def test_the_other_methods(method):
    given = diffusion(lambda x, mu: 2 + ufl.sin(mu[0] * x[0]), [(0.0, 1.0)])
    op, truth = made(given, 1e-3)
    bounds = getattr(scm, method)(op, given.box.sample(20), progress=False)
    assert bounds.converged
    truth.assert_enclosed(bounds, given.box.grid(5))


def test_a_wave_under_a_moving_wall_gets_more_terms_near_its_resonance(folder):
    given = curved.bump_form(7)
    given.box = scm.ParameterBox([(-0.2, 0.2), (0.45, 0.55), (3.0, 6.0)])
    op, truth = made(given, 1e-6)
    train, path = given.box.sample(60), folder / "bump.npz"
    first = scm.certify(op, train, checkpoint=path, max_eigensolves=5, progress=False)
    assert first.num_eigensolves == 5
    bounds = scm.certify(op, train, checkpoint=path, progress=False)
    assert bounds.converged
    assert bounds._result.ledger.depth
    assert bounds._result.record.discarded
    assert bounds.history[-1].num_eigensolves == bounds.num_eigensolves
    truth.assert_remainder_holds(train[:10])
    for state in scm.load(path), bounds.history[-2].bounds:
        truth.assert_enclosed(state, np.vstack([train[:30], given.box.sample(30, seed=1)]))


def test_a_spike_between_all_training_points_is_not_missed():
    def coefficient(x, mu):
        return 1 + x[0] * mu[0] - 0.9 * exp(-(((mu[0] - 0.31371 - 1e-7 * x[1]) / 1e-6) ** 2))

    given = diffusion(coefficient, [(0.0, 1.0)])
    op, truth = made(given, 1e-6)
    bounds = scm.certify(op, given.box.grid(21), progress=False)
    assert bounds.converged
    truth.assert_remainder_holds(points := np.array([[0.31371], [0.313711], [0.5]]))
    assert truth.beta(points[0]) < 0.3 * truth.beta(points[2])
    truth.assert_enclosed(bounds, points)
    with pytest.raises(scm.InputError, match="known only point by point"):
        scm.certify(op, given.box)


@parallel
def test_a_moving_jump_is_named():
    given = diffusion(
        lambda x, mu: conditional(x[0] + x[1] / 7 < real(mu[0]), 1.0, 9.0), [(0.2, 0.8)], 24
    )
    with pytest.raises(
        scm.InputError, match=r"cannot follow the term with .*mu\[0\].*map the domain"
    ):
        given.interpolated()


@parallel
def test_a_moving_kink_gives_valid_bounds_with_a_warning(folder):
    given = diffusion(lambda x, mu: 1 + abs(x[0] + x[1] / 7 - mu[0]), [(0.2, 0.8)], 12)
    with pytest.warns(scm.SCMWarning, match="map the domain"):
        op, truth = made(given, 1e-6)
    truth.assert_remainder_holds(points := given.box.sample(10, seed=9))
    scm.certify(op, given.box.grid(20), progress=False).save(folder / "kink.npz")
    truth.assert_enclosed(scm.load(folder / "kink.npz"), points)


def test_many_parameters_are_bounded_at_the_point():
    def coefficient(x, mu):
        return exp(sum(mu[i] * ufl.cos((i + 1) * x[i % 2]) / (i + 2) ** 2 for i in range(5)))

    given = diffusion(coefficient, [(-1.0, 1.0)] * 5)
    op, truth = made(given, 1e-2)
    missed, _ = truth.assert_remainder_holds(points := given.box.sample(10, seed=9))
    assert (op.remainder(points) < 10 * missed).all()


def test_an_affine_form_gives_the_terms_of_separate_whose_refusal_points_here():
    given = diffusion(lambda x, mu: 1 + mu[0] ** 2 * x[0], [(0.0, 1.0)])
    op = given.interpolated().op
    other = scm.assemble_operator(*scm.separate(given.form, given.mu), **given.settings)
    assert repr(op) == repr(other)
    np.testing.assert_array_equal(*([gathered(m) for m in x.matrices] for x in (op, other)))
    assert op.remainder(7.0) == other.remainder(0.5) == 0
    given = curved.spot_form(2)
    with pytest.raises(scm.InputError, match="interpolate_operator"):
        scm.separate(given.form, given.mu)


@parallel
def test_tags_sides_and_functions_in_si_units():
    """A steel plate of 2 cm, with a Function in its coefficient and a cooled patch that moves."""
    space, u, v = unit_square(6, ("Lagrange", 2))
    space.mesh.geometry.x[:] *= 0.02
    x, mu, data = (
        ufl.SpatialCoordinate(space.mesh),
        constant(space, [0.0, 0.0]),
        fem.Function(space),
    )
    data.interpolate(lambda x: 300 + 1e4 * x[0])
    cells = problems.tagged(space.mesh, lambda x: 1 + (x[0] > 0.01))
    dim, facets = problems.boundary_facets(space.mesh, lambda x: (x[1] > 0.0199) | (x[0] > 0.0199))
    tags = mesh.meshtags(space.mesh, dim, np.sort(facets), np.full(len(facets), 3, np.int32))
    sides = ufl.Measure("ds", space.mesh, subdomain_data=tags)
    form = 50 * inner(grad(u), grad(v)) * cells(1)
    form += 50 * exp(-mu[0] / data) * inner(grad(u), grad(v)) * cells(2, degree=3)
    form += 2e3 * exp(-(((x[0] - mu[1]) / 0.01) ** 2)) * inner(u, v) * sides(3, degree=4)
    bcs = [problems.clamped(space, lambda x: x[0] < 1e-9)]
    settings = {"inner_product": inner(grad(u), grad(v)) * dx, "bcs": bcs}
    given = curved.Form(form, mu, scm.ParameterBox([(10, 400), (0.0, 0.02)]), settings)
    op, truth = made(given, 1e-4)
    _, sizes = truth.assert_remainder_holds(points := given.box.sample(8, seed=1))
    assert (op.remainder(points) < 1e-3 * sizes).all()
    bounds = scm.certify(op, points, progress=False)
    assert bounds.converged
    truth.assert_enclosed(bounds, np.vstack([points, given.box.grid(2)]))


@parallel
def test_stokes_flow_on_a_mixed_space():
    domain = mesh.create_unit_square(COMM, 3, 3)
    parts = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    space = fem.functionspace(domain, basix.ufl.mixed_element(parts))
    (u, p), (v, q) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    x, mu = ufl.SpatialCoordinate(domain), constant(space, 0.0)
    form = inner(grad(u), grad(v)) / (1 + mu * x[0]) - inner(p, ufl.div(v)) - inner(ufl.div(u), q)
    velocity = space.sub(0).collapse()[0]
    walls = problems.boundary_facets(domain, lambda x: x[0] < 0.99)
    dofs = fem.locate_dofs_topological((space.sub(0), velocity), *walls)
    bcs = [fem.dirichletbc(fem.Function(velocity), dofs, space.sub(0))]
    settings = {"inner_product": problems.h1(u, v) + inner(p, q) * dx, "bcs": bcs}
    given = curved.Form(form * dx(degree=4), mu, scm.ParameterBox([(0.0, 2.0)]), settings)
    op, truth = made(given, 1e-5)
    truth.assert_remainder_holds(points := given.box.sample(6, seed=1))
    bounds = scm.certify(op, given.box.grid(15), progress=False)
    assert bounds.converged
    truth.assert_enclosed(bounds, points)


def test_two_norms():
    given = diffusion(lambda x, mu: 1 / (1 + mu[0] * x[0]), [(0.0, 1.0)])
    v, u = given.form.arguments()
    given.settings["test_inner_product"] = 9 * inner(grad(u), grad(v)) * dx
    op, truth = made(given, 1e-6)
    truth.assert_remainder_holds(points := given.box.sample(6, seed=1))
    truth.assert_enclosed(scm.certify(op, points, progress=False), points)
    assert scm.inf_sup_constant(op, 0.3) == pytest.approx(truth.beta([0.3]), rel=1e-8)


@complex_only
@parallel
def test_an_absorbing_layer_and_an_incoming_wave():
    space, u, v = unit_square(7)
    x, mu = ufl.SpatialCoordinate(space.mesh), constant(space, [0.0, 0.0])
    stretch = 1 + 3j * conditional(x[0] > 0.6, (x[0] - 0.6) ** 2, 0.0) * 6 / mu[0]
    form = inner(u.dx(0) / stretch, v.dx(0)) + inner(stretch * u.dx(1), v.dx(1))
    form = (form - inner(mu[0] ** 2 * stretch * u, v)) * dx(degree=3)
    load = inner(exp(1j * mu[0] * ufl.sin(mu[1]) * x[1]), v) * ufl.ds(degree=4)
    box = scm.ParameterBox([(2.0, 4.0), (0.0, 1.0)])
    given = curved.Form(form, mu, box, {"inner_product": problems.h1(u, v)})
    op, truth = made(given, 1e-6)
    truth.assert_remainder_holds(points := box.sample(8, seed=1))
    bounds = scm.certify(op, train := box.sample(40), progress=False)
    assert bounds.converged
    truth.assert_enclosed(bounds, points)
    rhs = rb.interpolate_functional(op, load, mu, tol=1e-4)
    model = rb.greedy(op, rhs, bounds, train, tol=0.1, projection="minres", progress=False)
    for point in points:
        error = truth.error(model, point, truth.solution(point, load))
        assert error <= model.error_bound(point) < 1


@parallel
@pytest.mark.parametrize(("tol", "projection"), [(1e-6, "galerkin"), (1e-2, "minres")])
def test_a_reduced_model_bounds_the_error_from_the_forms_themselves(tol, projection, folder):
    given = diffusion(lambda x, mu: 1 + exp(-9 * (x[0] - mu[0]) ** 2), [(0.2, 0.8)], 8)
    v = given.load.arguments()[0]
    space, x = v.ufl_function_space(), ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    dofs = fem.locate_dofs_topological(space, *problems.boundary_facets(space.mesh))
    given.settings["bcs"] = [fem.dirichletbc(constant(space, 3.0), dofs, space)]
    sensor = inner(exp(-20 * (x[1] - given.mu[0]) ** 2), v) * dx(degree=2)
    op, truth = made(given, tol)
    bounds = scm.certify(op, train := given.box.grid(30), tol=0.8, progress=False)
    rhs, output = (
        rb.interpolate_functional(op, f, given.mu, tol=tol) for f in (given.load, sensor)
    )
    for dual in (False, True):
        keywords = {"output": output, "dual": dual, "projection": projection, "progress": False}
        with pytest.warns(scm.SCMWarning, match="cannot fall below the remainders"):
            model = rb.greedy(op, rhs, bounds, train, tol=1e-12, **keywords)
        model.save(folder / "model.npz", basis=True)
        model = rb.load(folder / "model.npz", op=op)
        for mu in given.box.sample(6, seed=1):
            u = truth.solution(mu, given.load, 3.0)
            assert 0 < truth.error(model, mu, u) <= model.error_bound(mu[0]) < 100 * tol
            error = abs(truth.at(mu, sensor) @ u - model.output(mu[0]))
            assert 0 < error <= model.output_error_bound(mu[0]) < 100 * tol
        assert model.error_bound(0.9) == model.output_error_bound(0.9) == np.inf


def test_a_moving_source_beside_an_affine_operator():
    given = diffusion(lambda x, mu: 1 + mu[0] * x[0], [(0.0, 1.0)])
    op = scm.assemble_operator(*scm.separate(given.form, given.mu), **given.settings)
    v = given.load.arguments()[0]
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    load = inner(exp(-30 * (x[0] - given.mu[0]) ** 2), v) * dx(degree=2)
    with pytest.raises(scm.InputError, match="box="):
        rb.interpolate_functional(op, load, given.mu)
    rhs = rb.interpolate_functional(op, load, given.mu, tol=0.1, box=given.box)
    bounds = scm.certify(op, np.linspace(0, 2, 21), progress=False)
    with pytest.warns(scm.SCMWarning, match="remainder unknown"):
        model = rb.greedy(op, rhs, bounds, np.linspace(0, 2, 21), tol=1e-9, progress=False)
    truth = Truth(given, op)
    for mu in given.box.sample(6, seed=1):
        assert 1e-6 < truth.error(model, mu, truth.solution(mu, load)) <= model.error_bound(mu[0])
    assert bounds.lower(1.5) > 0
    assert model.error_bound(1.5) == model.error_bound(1.5, field=0) == np.inf


@parallel
def test_mistakes(spot, coarse_spot):
    given, op, _ = spot
    for change, message in [
        ({"box": [(0, 1)] * 2}, "must be a ParameterBox"),
        ({"box": scm.ParameterBox([(0, 1)])}, "2 parameters"),
        ({"tol": 0}, "tol must be"),
        ({"form": given.load}, "must be bilinear"),
    ]:
        arguments = {"form": given.form, "parameters": given.mu, "box": given.box} | change
        with pytest.raises(scm.InputError, match=message):
            scm.interpolate_operator(**arguments, **given.settings)
    with pytest.raises(scm.InputError, match="outside the box"):
        scm.certify(op, [[0.5, 0.9]])
    bounds = scm.certify(op, [[0.5, 0.5]], progress=False)
    other = coarse_spot[1]
    with pytest.raises(scm.InputError, match="another"):
        rb.greedy(other, rb.assemble_functional(other, [], []), bounds, [[0.5, 0.5]], tol=1)
    with pytest.raises(scm.InputError, match="not finite"):
        diffusion(
            lambda x, mu: ufl.sqrt(x[0] - mu[0]) / (mu[0] * x[1]), [(0.0, 1.0)]
        ).interpolated()
    inside = diffusion(lambda x, mu: exp(mu[0] * x[0]), [(0.0, 1.0)])
    v, u = inside.form.arguments()
    x = ufl.SpatialCoordinate(v.ufl_function_space().mesh)
    inside.form += exp(inside.mu[0] * x[0])("+") * inner(ufl.jump(u), ufl.jump(v)) * ufl.dS
    with pytest.raises(scm.InputError, match="interior_facet"):
        inside.interpolated()


@parallel
def test_the_pointwise_floor_reads_a_random_field():
    problem = problems.random_field(10, count=12)
    bounds = scm.certify(problem.op, problem.train[:200], tol=0.2, progress=False)
    assert bounds.converged
    assert certificate_of(bounds, "pointwise").integrands.read.all()
    corners = np.random.default_rng(0).choice([-1.0, 1.0], (20, 12))
    Dense.of(problem.op).assert_enclosed(
        bounds, np.vstack([corners, 3 * corners, problem.train[:20]])
    )
