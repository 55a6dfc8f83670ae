"""Sharp and several outputs, boxes, boundary values, own bounds and saved bases.

The truth comes from SciPy's sparse direct solver, on one rank.
"""

import pickle
import tracemalloc

from mpi4py import MPI

import numpy as np
import problems
import pytest
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from helpers import COMM, IS_COMPLEX, ROOT, constant, run, unit_square
from ufl import ds, dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import rb

UNIT = 1 + 2j if IS_COMPLEX else 1
BOX = scm.ParameterBox([(0.3, 1.0), (1.0, 3.0)])


class Duct:
    """Not symmetric, with two outputs, and an inflow μ₀ + μ₁²y that the bcs know nothing of."""

    def __init__(self, comm=COMM, n=7, symmetric=False, value=0.0):
        self.space, u, v = unit_square(n, comm=comm)
        self.mu = mu = constant(self.space, [1.0, 1.0])
        x = ufl.SpatialCoordinate(self.space.mesh)
        self.gram = problems.h1(u, v)
        self.a = mu[0] * inner(grad(u), grad(v)) * dx + mu[1] * x[0] * inner(u, v) * dx
        if not symmetric:
            self.a += mu[1] * UNIT * inner(u.dx(0), v) * dx + UNIT * inner(u, v) * ds
        self.f = inner(x[1] + (1 if symmetric else UNIT) * mu[1] * x[0] ** 2, v) * dx
        self.ells = [inner(UNIT * x[0], v) * ds, inner(mu[0] + UNIT * mu[1] * x[1], v) * dx]
        self.dofs = fem.locate_dofs_geometrical(self.space, lambda x: x[0] < 1e-9)
        bc = fem.dirichletbc(constant(self.space, value), self.dofs, self.space)
        self.op = scm.assemble_operator(
            *scm.separate(self.a, mu), inner_product=self.gram, bcs=[bc]
        )
        self.rhs, *self.outputs = (
            rb.assemble_functional(self.op, *scm.separate(form, mu))
            for form in (self.f, *self.ells)
        )
        self.shapes = [fem.Function(self.space) for _ in range(2)]
        self.shapes[0].interpolate(lambda x: 1 + 0 * x[0])
        self.shapes[1].interpolate(lambda x: UNIT * x[1])
        self.inflow = self.shapes, ["mu[0]", "mu[1]**2"]

    def truth(self, mu, inflow=True):
        self.mu.value[:] = mu
        matrix = fem.assemble_matrix(fem.form(self.a)).to_scipy()
        load = self.vector(self.f)
        u = 0 * load
        free = np.setdiff1d(range(len(load)), self.dofs)
        u[self.dofs] = (
            inflow
            * (mu[0] * self.shapes[0].x.array + mu[1] ** 2 * self.shapes[1].x.array)[self.dofs]
        )
        u[free] = scipy.sparse.linalg.spsolve(
            matrix[free][:, free].tocsc(), (load - matrix @ u)[free]
        )
        return u, np.array([self.vector(form) @ u for form in self.ells])

    def vector(self, form):
        return fem.assemble_vector(fem.form(form)).array

    def norm(self, values):
        gram = fem.assemble_matrix(fem.form(self.gram)).to_scipy()
        return abs(np.vdot(values, gram @ values)) ** 0.5

    def error(self, function, mu):
        """That of a Function on any number of ranks."""
        space = function.function_space
        count = space.dofmap.index_map.size_local
        parts = space.mesh.comm.allgather(
            (space.tabulate_dof_coordinates()[:count], function.x.array[:count])
        )
        places, values = map(np.concatenate, zip(*parts, strict=True))
        coordinates = self.space.tabulate_dof_coordinates()
        order = np.linalg.norm(coordinates[:, None] - places, axis=2).argmin(axis=1)
        return self.norm(self.truth(mu)[0] - values[order])


@pytest.fixture(scope="module")
def duct():
    case = Duct()
    case.bounds = scm.certify(case.op, BOX)
    case.alone = Duct(MPI.COMM_SELF)
    return case


def greedy(case, train=None, **keywords):
    train = BOX.grid(8) if train is None else train
    keywords = {"output": case.outputs, "boundary_values": case.inflow, "tol": 1e-4} | keywords
    return rb.greedy(case.op, case.rhs, keywords.pop("bounds", case.bounds), train, **keywords)


@pytest.mark.parametrize(
    ("projection", "tol"),
    [
        pytest.param("galerkin", 1e-4, marks=pytest.mark.parallel),
        ("minres", 1e-2),
        ("minres", 1e-10),
    ],
)
def test_corrected_outputs_with_boundary_values(duct, projection, tol):
    plain, sharp = (greedy(duct, projection=projection, tol=tol, dual=x) for x in (False, True))
    points = np.vstack([BOX.sample(8), BOX.grid(2), [[3.0, 0.2]]])
    truth = np.array([duct.alone.truth(mu)[1] for mu in points])
    for model in (plain, sharp):
        assert model.converged
        assert model.output(points).shape == (len(points), 2)
        assert (abs(model.output(points) - truth) <= model.output_error_bound(points)).all()
        np.testing.assert_allclose(model.output(points[0]), model.output(points)[0])
    gains = np.median(plain.output_error_bound(points) / sharp.output_error_bound(points), axis=0)
    assert (gains > (100 if tol > 1e-6 else 0.5)).all()
    assert min(sharp.dual_sizes) > 0 == max(plain.dual_sizes)
    assert duct.alone.error(sharp.reconstruct(points[1]), points[1]) <= sharp.error_bound(points[1])


def test_one_output_has_no_axis_of_its_own(duct):
    single = greedy(duct, output=duct.outputs[1])
    listed = greedy(duct, output=duct.outputs[1:])
    assert [single.output((0.5, 2))] == listed.output((0.5, 2)).tolist()
    assert single.output_error_bound(BOX.grid(2)).shape == (4,)


@pytest.mark.parametrize("projection", ["galerkin", "minres"])
def test_a_compliant_output_needs_no_second_basis(projection):
    case = Duct(symmetric=True)
    case.bounds = scm.certify(case.op, BOX)
    points = BOX.sample(6)
    model = greedy(
        case, output=case.rhs, boundary_values=None, dual=True, tol=1e-3, projection=projection
    )
    assert model.dual_sizes == (0,)
    for mu in points:
        solution = case.truth(mu, inflow=False)[0]
        square = model.error_bound(mu) ** 2 * case.bounds.lower(mu)
        error = abs(case.vector(case.f) @ solution - model.output(mu))
        assert error <= model.output_error_bound(mu) <= square + 1e-11
    assert greedy(case, output=case.rhs, dual=True).dual_sizes > (0,)


@pytest.mark.parallel
def test_a_box_as_the_training_set(duct, monkeypatch):
    monkeypatch.setattr("dolfinx_scm.rb.building.build.FIRST_SAMPLE", 2)
    model = greedy(duct, BOX, tol=1e-5)
    assert model.converged
    assert len(model.history) == model.size + 1 > 3
    assert np.mean(model.error_bound(BOX.sample(5000, seed=9)) <= 1e-5) >= 0.998


def test_boundary_values_on_a_given_basis_and_for_matrices(duct):
    model = greedy(duct)
    mu = (0.4, 2.5)
    small = rb.project(
        duct.op, duct.rhs, duct.bounds, [model.reconstruct(mu)], boundary_values=duct.inflow
    )
    assert duct.alone.error(small.reconstruct(mu), mu) <= small.error_bound(mu) < 1e-3

    steps = np.diff(np.eye(5), axis=0)
    op = scm.AffineOperator([steps.T @ steps], ["1"], constrained_dofs=[0, 4])
    values = ([np.eye(5)[4]], ["mu[0]"])
    zero = rb.assemble_functional(op, [], [])
    model = rb.greedy(op, zero, scm.certify(op, [1.0]), [1.0], tol=1e-9, boundary_values=values)
    np.testing.assert_allclose(model.reconstruct(8.0).array, [0, 2, 4, 6, 8])


@pytest.mark.parallel
def test_a_lower_bound_of_the_users_own(folder):
    problem = problems.thermal_block(6, blocks=(2, 1))
    rhs = rb.assemble_functional(
        problem.op, [inner(1, ufl.TestFunction(problem.space)) * dx], ["1"]
    )
    model = rb.greedy(problem.op, rhs, min, problem.train[:100], tol=1e-6, output=rhs)
    certified = rb.greedy(
        problem.op,
        rhs,
        scm.certify(problem.op, problem.box),
        problem.train[:100],
        tol=1e-11,
        output=rhs,
    )
    assert (model.stability, certified.stability) == ("user", "certified")
    assert abs(model.output((0.2, 0.9)) - certified.output((0.2, 0.9))) <= model.output_error_bound(
        (0.2, 0.9)
    )
    path = folder / "own.npz"
    model.save(path)
    for copy in (rb.load(path, bounds=np.min), pickle.loads(pickle.dumps(model))):
        assert (copy.stability, copy.error_bound((0.2, 0.9))) == (
            "user",
            model.error_bound((0.2, 0.9)),
        )

    def train(function):
        return rb.greedy(problem.op, rhs, function, problem.box, tol=1e-3)

    for call, message in [
        (lambda: rb.load(path), "pass it again as bounds="),
        (lambda: rb.load(path, bounds=max), "differs"),
        (lambda: train(lambda mu: 1.01 * min(mu)), "no lower bound"),
        (lambda: train(lambda mu: min(mu) * (1 + (abs(mu[0] - 0.31) < 0.01))), "no lower bound"),
        (lambda: train(lambda mu: mu), "one finite real number"),
        (lambda: train(lambda mu: mu[5]), "IndexError"),
        (lambda: rb.project(problem.op, rhs, min, []), "no points"),
    ]:
        with pytest.raises(scm.InputError, match=message):
            call()


def test_callables_and_duals_are_saved(duct, tmp_path):
    def inflow(mu):
        return [mu[0], mu[1] ** 2]

    outputs = [duct.outputs[0], rb.assemble_functional(duct.op, duct.ells[:1], np.sum)]
    model = greedy(duct, dual=True, output=outputs, boundary_values=(duct.shapes, inflow))
    path = tmp_path / "model.npz"
    model.save(path)
    copy = rb.load(path, boundary_theta=inflow, output_theta=[None, np.sum])
    points = BOX.grid(3)
    assert (copy.output(points) == model.output(points)).all()
    assert (copy.output_error_bound(points) == model.output_error_bound(points)).all()
    with pytest.raises(scm.InputError, match="boundary_theta="):
        rb.load(path, output_theta=[None, np.sum])


@pytest.mark.mpiexec
def test_a_saved_basis_reconstructs_on_another_number_of_ranks(duct, tmp_path):
    script = f"""
import sys
sys.path[:0] = {[str(ROOT / "tests"), str(ROOT / "tests" / "rb")]!r}
from test_rb_outputs import *
case = Duct()
case.bounds = scm.certify(case.op, BOX)
greedy(case).save("model.npz", basis=True)
"""
    run(2, "-c", script, cwd=tmp_path)
    model = rb.load(tmp_path / "model.npz", op=duct.op)
    mu = (0.4, 2.5)
    assert duct.alone.error(model.reconstruct(mu), mu) <= model.error_bound(mu) < 1e-3


@pytest.mark.parallel
def test_a_wrong_operator_is_refused(duct, folder):
    model = greedy(duct, boundary_values=None)
    path = folder / "model.npz"
    model.save(path, basis=True)
    again = rb.load(path, op=duct.op)
    assert (again.reconstruct((1, 1)).x.array == model.reconstruct((1, 1)).x.array).all()
    for other in (Duct(n=6), Duct(symmetric=True), Duct(value=1.0)):
        with pytest.raises(scm.InputError, match="another operator"):
            rb.load(path, op=other.op)
    model.save(folder / "small.npz")
    COMM.barrier()
    with pytest.raises(scm.InputError, match="basis=True"):
        rb.load(folder / "small.npz", op=duct.op)
    with pytest.raises(FileNotFoundError):
        model.save(folder / "missing" / "model.npz", basis=True)


def test_without_an_operator_the_basis_is_not_read(tmp_path):
    op = scm.AffineOperator([scipy.sparse.eye(20_000)], ["mu[0]"])
    rhs = rb.assemble_functional(op, [np.ones(op.size)], ["1"])
    basis = np.random.default_rng(0).normal(size=(12, op.size))
    rb.project(op, rhs, scm.certify(op, [1.0]), basis).save(tmp_path / "m.npz", basis=True)
    tracemalloc.start()
    model = rb.load(tmp_path / "m.npz")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < basis.nbytes / 2
    with pytest.raises(scm.InputError, match="op="):
        model.reconstruct(1.0)


@pytest.mark.parallel
def test_arguments_that_make_no_sense(duct):
    for keywords, message in [
        ({"dual": True, "output": None}, "needs output="),
        ({"output": [duct.rhs, 3]}, "assemble_functional"),
        ({"boundary_values": duct.shapes}, "a pair"),
        ({"boundary_values": (duct.shapes, ["1"])}, "2 terms"),
        ({"boundary_values": ([1.0], ["1"])}, "does not fit"),
    ]:
        with pytest.raises(scm.InputError, match=message):
            greedy(duct, **keywords)
