"""`rb.verify` finds a reduced model's true errors, and catches wrong bounds on them."""

import copy

import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import IS_COMPLEX, constant, unit_square
from ufl import dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import rb

pytestmark = pytest.mark.complex

SIZE = 24
BOX = scm.ParameterBox([(0.5, 4.0)])
POINTS = [0.6, 1.9, 3.7]


class Chain:
    """Two fields in units 1e20 apart, with a moving Dirichlet value and two outputs."""

    def __init__(self):
        random = np.random.default_rng(0)
        self.fields = np.arange(SIZE) % 2
        units = np.where(self.fields, 1e10, 1e-10)
        stiffness = 2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
        reaction = np.diag(random.uniform(0.1, 2, SIZE)) + 0.1 * np.eye(SIZE, k=1)
        phase = 1 + 0.5j if IS_COMPLEX else 1
        self.terms = [units[:, None] * x * units for x in (stiffness, phase * reaction)]
        self.weights = units**2
        self.force, *self.sensors = phase * random.standard_normal((3, SIZE)) * units
        self.lifting = np.eye(SIZE)[0] / units
        self.op = scm.AffineOperator(
            self.terms,
            ["1", "mu[0]"],
            inner_product=np.diag(self.weights),
            constrained_dofs=[0],
            fields=self.fields,
        )
        self.rhs = rb.assemble_functional(self.op, [self.force], ["1"])
        self.keywords = {
            "output": [rb.assemble_functional(self.op, [x], ["1"]) for x in self.sensors],
            "boundary_values": ([self.lifting], ["mu[0]"]),
        }
        self.bounds = scm.certify(self.op, BOX, progress=False)
        self.model = self.greedy(tol=1e-2, dual=True)

    def greedy(self, **settings):
        arguments = self.op, self.rhs, self.bounds, BOX.grid(20)
        return rb.greedy(*arguments, progress=False, **self.keywords, **settings)

    def verify(self, model, points=POINTS, **keywords):
        return rb.verify(model, self.op, self.rhs, points, **{**self.keywords, **keywords})

    def solution(self, mu):
        scales = self.weights[1:] ** -0.5
        matrix = self.terms[0] + mu * self.terms[1]
        load = (self.force - mu * matrix @ self.lifting)[1:]
        free = scales * np.linalg.solve(scales[:, None] * matrix[1:, 1:] * scales, scales * load)
        return np.append(mu * self.lifting[0], free)


@pytest.fixture(scope="module")
def chain():
    return Chain()


def whole(vector):
    return np.concatenate(vector.getComm().tompi4py().allgather(vector.array_r))


@pytest.mark.parallel
def test_errors_of_the_solution_its_fields_and_its_outputs(chain):
    model = chain.model
    report = chain.verify(model)
    assert report.passed, str(report)
    for row, mu in enumerate(POINTS):
        truth = chain.solution(mu)
        squares = chain.weights * abs(truth - whole(model.reconstruct(mu))) ** 2
        expected = [
            squares.sum() ** 0.5,
            *np.bincount(chain.fields, squares) ** 0.5,
            *abs(np.array(chain.sensors) @ truth - model.output(mu)),
        ]
        comparisons = [report.solution, *report.fields, *report.outputs]
        for comparison, error in zip(comparisons, expected, strict=True):
            assert abs(comparison.error[row] - error) <= comparison.accuracy[row] < 1e-11
    assert np.allclose(
        report.solution.effectivity, model.error_bound(POINTS) / report.solution.error
    )
    assert "Error of output 1" in str(report)


def test_each_size_is_the_model_that_the_greedy_had_then(chain):
    report = chain.verify(chain.model, sizes=range(chain.model.size + 1))
    assert report.passed, str(report)
    with pytest.warns(scm.SCMWarning, match="max_size"):
        smaller = chain.verify(chain.greedy(tol=1e-2, max_size=2))
    assert np.allclose(report.solution.error[2], smaller.solution.error)
    assert np.allclose(report.solution.bound[2], smaller.solution.bound)
    assert report.to_latex().count(r"\begin{table}") == 5


def test_no_false_alarm_where_the_error_is_rounding(chain):
    model = chain.greedy(tol=1e-11, dual=True)
    report = chain.verify(model, BOX.grid(20)[::3])
    assert report.passed, str(report)
    assert report.solution.error.max() < 1e-10


@pytest.mark.parametrize("quantity", ["solution", "field", "output"])
def test_a_bound_just_below_the_error(chain, quantity):
    model = chain.model
    honest = chain.verify(model, [0.6])
    forged = copy.copy(model)
    vars(forged).update(vars(model))
    if quantity == "output":
        forged.output_error_bound = lambda mu: [np.inf, 0.99 * honest.outputs[1].error[0]]
    else:
        wrong, comparison = (
            (1, honest.fields[1]) if quantity == "field" else (None, honest.solution)
        )
        forged.error_bound = lambda mu, field=None: (
            0.99 * comparison.error[0] if field == wrong else np.inf
        )
    report = chain.verify(forged, [0.6])
    assert not report.passed
    assert str(report).count(" NO") == 1


def test_another_load_fails(chain):
    other = rb.assemble_functional(chain.op, [2 * chain.force], ["1"])
    assert not rb.verify(chain.model, chain.op, other, POINTS, **chain.keywords).passed


@pytest.mark.parallel
def test_what_is_left_out_or_does_not_fit(chain, folder):
    assert "outputs were not checked" in chain.verify(chain.model, output=None).method
    for keywords, message in [
        ({"boundary_values": None}, "other Dirichlet values"),
        ({"output": chain.rhs}, "2 output"),
        ({"sizes": [99]}, "sizes must"),
        ({"sizes": 2}, "sizes must"),
    ]:
        with pytest.raises(scm.InputError, match=message):
            chain.verify(chain.model, **keywords)
    with pytest.raises(scm.InputError, match="another operator"):
        rb.verify(chain.model, scm.AffineOperator([np.eye(SIZE)], ["1"]), chain.rhs)
    chain.model.save(folder / "model.npz", basis=True)
    with pytest.raises(scm.InputError, match="basis=True"):
        chain.verify(rb.load(folder / "model.npz"))
    assert chain.verify(rb.load(folder / "model.npz", op=chain.op)).passed


@pytest.mark.parallel
def test_a_null_space():
    difference = np.diff(np.eye(SIZE), axis=0)
    terms = [difference[part].T @ difference[part] for part in (slice(0, 9), slice(9, None))]
    weights = np.linspace(1, 3, SIZE)
    op = scm.AffineOperator(
        terms, ["1", "mu[0]"], inner_product=np.diag(weights), nullspace=[np.ones(SIZE)]
    )
    force = np.linspace(-1, 1, SIZE)
    rhs = rb.assemble_functional(op, [force], ["1"])
    model = rb.project(op, rhs, scm.certify(op, BOX, progress=False), [force**3])
    report = rb.verify(model, op, rhs, [2.0])
    truth = np.linalg.pinv(terms[0] + 2 * terms[1]) @ force
    error = truth - np.average(truth, weights=weights) - whole(model.reconstruct(2.0))
    assert report.passed
    assert report.solution.error[0] == pytest.approx((weights @ abs(error) ** 2) ** 0.5)


@pytest.mark.parallel
def test_a_singular_point_passes_only_with_an_infinite_bound():
    op = scm.AffineOperator([np.diag([1.0, 5.0, 6.0]), np.eye(3)], ["1", "-mu[0]"])
    rhs = rb.assemble_functional(op, [np.ones(3)], ["1"])
    model = rb.project(op, rhs, scm.certify(op, [2.0, 3.0], progress=False), [np.ones(3)])
    report = rb.verify(model, op, rhs, [1.0])
    assert report.passed
    assert np.isnan(report.solution.error[0])
    model.error_bound = lambda mu, field=None: 1.0
    report = rb.verify(model, op, rhs, [1.0])
    assert not report.passed
    assert "no truth at mu = (1)" in report.problems[0]


def test_dirichlet_values_and_an_interpolated_load():
    space, u, v = unit_square(4)
    mu = constant(space, 1.0)
    x = ufl.SpatialCoordinate(space.mesh)
    left = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
    bcs = [fem.dirichletbc(constant(space, 3.0), left, space)]
    h1 = inner(grad(u), grad(v)) * dx + inner(u, v) * dx
    form = inner(grad(u), grad(v)) * dx + mu * inner(u, v) * dx
    load = inner(ufl.exp(-mu * x[0]), v) * dx
    op = scm.assemble_operator(*scm.separate(form, mu), inner_product=h1, bcs=bcs)
    rhs = rb.interpolate_functional(op, load, mu, box=BOX, tol=1e-2)
    bounds = scm.certify(op, BOX, progress=False)
    model = rb.greedy(op, rhs, bounds, BOX.grid(9), tol=0.05, output=rhs, progress=False)
    report = rb.verify(model, op, rhs, [1.7], output=rhs)
    assert report.passed, str(report)

    mu.value = 1.7
    frozen = rb.assemble_functional(op, [load], ["1"])
    exact = rb.greedy(op, frozen, bounds, [1.7], tol=1e-10, output=frozen, progress=False)
    error = abs(exact.output(1.7) - model.output(1.7))
    assert report.outputs[0].error[0] == pytest.approx(error, rel=1e-6)
