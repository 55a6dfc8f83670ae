"""Every method on the reference problems, against dense LAPACK."""

import pickle

from mpi4py import MPI

import numpy as np
import problems
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, Dense, complex_only

import dolfinx_scm as scm
from dolfinx_scm.certificates.ledger import Kind

METHODS = [scm.certify, scm.cnnscm, scm.coercive_scm, scm.nnscm, scm.squared_scm]


def check(problem, bounds, constant="beta", count=15):
    """Valid on and off the training set, even outside the box, and as tight as promised."""
    on = problem.train[:: len(problem.train) // count]
    off = problem.box.sample(count, seed=1)
    outside = 3 * off[:5] - 2 * off[5:10]
    Dense.of(problem.op).assert_enclosed(bounds, np.vstack([on, off, outside]), constant)
    assert bounds.converged
    assert bounds.coverage == 1
    assert bounds.proof == "inertia"
    if bounds.tol is not None:
        assert bounds.gap(problem.train).max() <= bounds.tol


@pytest.mark.parametrize(("name", "most"), [("wave", 15), ("diffusion", 33)])
def test_the_papers_two_algorithms(request, name, most):
    problem = request.getfixturevalue(name)
    # An operator's first call checks X, and so draws other random vectors than later ones do.
    scm.inf_sup_constant(problem.op, problem.train[0], tol=0.1)
    first, certified = scm.nnscm(problem.op, problem.train), scm.cnnscm(problem.op, problem.train)
    check(problem, first)
    check(problem, certified)
    assert first.lower(problem.train).min() > 0
    assert first.gap(problem.train).max() > 0.8
    assert certified.num_eigensolves <= most

    # Algorithm 1 is the first round of Algorithm 2, and each round's bounds can be had again.
    rounds = certified.history
    np.testing.assert_allclose(rounds[0].bounds.lower(problem.train), first.lower(problem.train))
    assert (rounds[0].control_points[0] == problem.train[0]).all()
    assert rounds[-1].bounds is certified
    for state in rounds:
        assert state.worst_gap == pytest.approx(state.bounds.gap(problem.train).max())
        assert len(state.control_points) + len(state.samples) + 3 == state.num_eigensolves


def test_the_start_matters(wave):
    centred = scm.nnscm(wave.op, wave.train, start=(2.05, 1.0))
    assert centred.history[0].worst_gap == pytest.approx(0.59, abs=0.03)


@pytest.mark.parametrize("threshold", [0.6, lambda mu, control: 0.6])
def test_a_threshold_gives_more_subdomains(diffusion, threshold):
    train = diffusion.box.grid(7)
    plain = scm.nnscm(diffusion.op, train, start=(0, 0))
    strict = scm.nnscm(diffusion.op, train, start=(0, 0), threshold=threshold, neighbors=2)
    assert len(strict.history[0].control_points) > len(plain.history[0].control_points)
    controls = [scm.inf_sup_constant(diffusion.op, mu) for mu in strict.history[0].control_points]
    assert strict.lower(train).min() > 0.6 * 0.97 * min(controls)


@pytest.mark.parametrize(("name", "most"), [("wave", 21), ("diffusion", 110), ("convection", 115)])
def test_certify_reaches_a_tenth_within_its_target(request, name, most):
    problem = request.getfixturevalue(name)
    bounds = scm.certify(problem.op, problem.train, tol=0.1)
    check(problem, bounds)
    assert bounds.num_eigensolves <= most


def test_a_slender_elastic_body_needs_only_the_coercive_patch():
    domain = mesh.create_rectangle(COMM, [[0, 0], [8, 1]], [16, 2])
    space = fem.functionspace(domain, ("Lagrange", 1, (2,)))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    half = problems.tagged(domain, lambda x: x[0] > 4)
    shear = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v))
    forms = [shear * half(0), shear * half(1), ufl.inner(ufl.div(u), ufl.div(v)) * half]
    bcs = [problems.clamped(space, lambda x: x[0] < 1e-9)]
    op = scm.assemble_operator(
        forms, ["1", "mu[0]", "mu[1]"], inner_product=problems.h1(u, v), bcs=bcs
    )
    box = scm.ParameterBox([(0.2, 5), (0.5, 5)])
    bounds = scm.certify(op, box, tol=0.1)
    check(problems.Problem(op, box, box.sample(20_000)), bounds)
    assert bounds.num_eigensolves <= 1.2 * scm.coercive_scm(op, box, tol=0.1).num_eigensolves


@complex_only
def test_impedance():
    problem = problems.impedance()
    bounds = scm.certify(problem.op, problem.train)
    check(problem, bounds)
    assert bounds.num_eigensolves <= 12


@pytest.mark.parametrize("method", [scm.certify, scm.coercive_scm])
def test_thermal_block_against_its_closed_form(method):
    problem = problems.thermal_block()
    bounds = method(problem.op, problem.train)
    points = problem.box.sample(5000, seed=2)
    assert (bounds.lower(points) <= points.min(axis=1)).all()
    assert (bounds.upper(points) >= points.min(axis=1)).all()
    assert bounds.gap(problem.train).max() <= 0.5
    assert bounds.num_eigensolves <= 13


@pytest.mark.parallel
@pytest.mark.parametrize("method", METHODS)
def test_every_rank_holds_the_same_valid_bounds(method):
    problem = problems.diffusion(4)
    problem.train = problem.box.grid(7) / 2
    bounds = method(problem.op, problem.train)
    check(problem, bounds, "alpha" if method is scm.coercive_scm else "beta")
    values = COMM.allgather((bounds.lower(problem.train), bounds.upper(problem.train)))
    assert all(np.array_equal(each, values[0]) for each in values)


@pytest.mark.parallel
def test_ranks_give_the_serial_bounds_within_the_margins():
    results = []
    for comm in (COMM, MPI.COMM_SELF):
        problem = problems.wave(4, comm)
        results.append(scm.nnscm(problem.op, problem.box.grid(9)).lower(problem.box.grid(9)))
    np.testing.assert_allclose(*results, rtol=0.05)


@pytest.mark.parallel
def test_iterative_solvers_without_the_proof():
    problem = problems.convection(4)
    problem.train = np.array([[0.3, 0.0], [0.4, 0.3], [0.5, 0.5]])
    options = {"ksp_type": "gmres", "pc_type": "bjacobi"}
    bounds = scm.certify(problem.op, problem.train, tol=0.2, proof=False, petsc_options=options)
    assert (bounds.proof, bounds.converged) == ("residual", True)
    Dense.of(problem.op).assert_enclosed(bounds, problem.box.grid(5))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("budget", [1, 3, 5])
def test_a_budget_gives_valid_unconverged_bounds(diffusion, method, budget):
    bounds = method(diffusion.op, diffusion.train, max_eigensolves=budget)
    assert (bounds.num_eigensolves, bounds.converged) == (budget, False)
    gaps = bounds.gap(diffusion.train)
    assert bounds.coverage == np.mean(gaps <= bounds.tol if bounds.tol else gaps < 1) < 1
    constant = "alpha" if method is scm.coercive_scm else "beta"
    Dense.of(diffusion.op).assert_enclosed(bounds, diffusion.box.grid(3), constant)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("scales", [(1e-10, 1, 1e11), (1e11, 1e11, 1e11)])
def test_the_scale_of_a_term_does_not_matter(method, scales):
    problem = problems.diffusion(6)
    op, train = problem.op, problem.box.grid(9) / 2
    matrices = [m / scale for m, scale in zip(op.matrices, scales, strict=True)]
    theta = [f"{s} * {t} * 1e-7" for s, t in zip(scales, ["1", "mu[0]", "mu[1]"], strict=True)]
    scaled = scm.AffineOperator(matrices, theta, inner_product=op.inner_product)
    np.testing.assert_allclose(
        method(scaled, train).lower(train), 1e-7 * method(op, train).lower(train), rtol=1e-5
    )


@pytest.mark.parametrize("method", [scm.certify, scm.coercive_scm, scm.cnnscm])
def test_a_contrast_of_ten_orders_of_magnitude(method):
    op = problems.thermal_block(6, blocks=(2, 1)).op
    train = scm.ParameterBox([(1e-10, 1e-9), (1, 1)]).grid(5, 1)
    bounds = method(op, train, tol=0.3)
    assert (bounds.lower(train) / train[:, 0] * 1e-10 >= 0.7e-10).all()
    assert (bounds.lower(train) <= train[:, 0]).all()


def test_the_box_holds_the_extreme_eigenvalues_of_indefinite_and_semidefinite_terms():
    values = np.array([np.linspace(2, 3, 30), np.r_[-1.5, 0.01, np.ones(28)], np.arange(30) < 3])
    op = scm.AffineOperator([np.diag(row) for row in values], ["1", "mu[0]", "mu[1]"])
    train = scm.ParameterBox([(-1, 1), (-0.4, 1)]).grid(5)  # θ changes sign, and is zero.
    bounds = scm.coercive_scm(op, train, tol=0.1)
    for q, row in enumerate(values):
        (low,), (high,) = (
            bounds._result.ledger.select(k, q) for k in (Kind.BOX_LOW, Kind.BOX_HIGH)
        )
        assert row.min() - 0.02 <= low.value <= row.min() <= row.max() <= high.value
    Dense.of(op).assert_enclosed(bounds, train, "alpha")


@pytest.mark.parallel
@pytest.mark.parametrize("diagonal", [[1, 2, 3], [0, 0, 1]])
def test_coercive_scm_refuses_an_operator_that_is_not_coercive(diagonal):
    shift = np.eye(3) * (min(diagonal) > 0)
    op = scm.AffineOperator(
        [np.diag(diagonal) + np.eye(3, k=1) - np.eye(3, k=-1), shift], ["1", "-mu[0]"]
    )
    with pytest.raises(scm.InputError, match=r"not coercive at mu = \(.*\).*Use certify"):
        scm.coercive_scm(op, [0.0, 0.5, 1.5])


def test_shapes_of_points_and_values():
    op = scm.AffineOperator([np.diag([1.0, 2.0]), np.eye(2)], lambda mu: [1, mu[0]])
    bounds = scm.certify(op, np.linspace(0, 1, 5))
    for evaluate in (bounds.lower, bounds.upper, bounds.gap, bounds.evaluate):
        assert type(evaluate(0.5)) is float
        assert evaluate([0.5]).shape == (1,)
        assert evaluate([0.1, 0.5]) == pytest.approx(evaluate([[0.1], [0.5]]))
        assert evaluate([0.1, 0.5])[1] == pytest.approx(evaluate(0.5))
        assert evaluate(np.empty((0, 1))).shape == (0,)
    assert bounds.lower(-1.0) == 0
    assert bounds.gap(-1.0) == 1
    for bad, message in [([[1, 2]], "shape"), (np.nan, "finite"), (1j, "real"), ("a", "real")]:
        with pytest.raises(scm.InputError, match=message):
            bounds.lower(bad)


def test_bounds_can_be_pickled(wave):
    bounds = scm.certify(wave.op, wave.box.grid(5))
    assert pickle.loads(pickle.dumps(bounds)).lower((1, 1)) == bounds.lower((1, 1)) > 0


@pytest.mark.parallel
@pytest.mark.parametrize("method", METHODS)
def test_bad_arguments(method):
    def operator(theta):
        return scm.AffineOperator([np.eye(2), np.eye(2)], theta)

    op, train = operator(["1", "mu[1]"]), [[2.0, 1.0], [0.0, 1.0]]
    tolerance = "ratio_tol" if method is scm.nnscm else "tol"
    for arguments, keywords, message in [
        ((op, []), {}, "empty"),
        ((op, np.ones((2, 2, 2))), {}, "shape"),
        ((op, [[1.0, np.inf]]), {}, "finite"),
        ((op, [1.0, 2.0]), {}, r"uses mu\[1\]"),
        *(((op, train), {tolerance: x}, "between 0 and 1") for x in (0, 1, -1, np.nan, "a")),
        ((op, train), {"max_eigensolves": 0}, "positive integer"),
        ((op, train), {"checkpoint": True}, "must be a path"),
        ((op, train), {"proof": "no"}, "True or False"),
        ((operator(lambda mu: [1.0]), train), {}, "must return 2 numbers"),
        ((operator(["1", "1/mu[0]"]), train), {}, r"theta\[1\] is not finite at mu = \(0, 1\)"),
        ((np.eye(2), train), {}, "AffineOperator"),
    ]:
        with pytest.raises(scm.InputError, match=message):
            method(*arguments, **keywords)


def test_progress_is_whole_lines_in_a_log_and_can_be_turned_off(wave, capsys):
    bounds = scm.cnnscm(wave.op, wave.train)
    output = capsys.readouterr()
    assert output.out == ""
    assert "\r" not in output.err
    last = output.err.splitlines()[-1]
    assert f"{bounds.num_eigensolves} eigenproblems, 2 control points, worst gap 0." in last
    assert last.endswith("100.0% covered")
    scm.cnnscm(wave.op, wave.train, progress=False)
    assert capsys.readouterr() == ("", "")
