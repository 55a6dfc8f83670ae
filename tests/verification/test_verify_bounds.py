"""`verify` finds the true constant of every kind of operator, and catches wrong bounds."""

import dataclasses
import pickle
import re

import numpy as np
import pytest
import scipy.sparse
import ufl
from helpers import COMM, IS_COMPLEX, ROOT, Dense, constant, modes, unit_square
from ufl import dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm.online.bounds import result_of
from dolfinx_scm.verification import eigensolver

pytestmark = pytest.mark.complex


@pytest.fixture(params=["dense", "sparse"])
def either_solver(request, monkeypatch):
    """Small problems, whose truth is known, also go to the solver for large ones."""
    if request.param == "sparse":
        monkeypatch.setattr(eigensolver, "DENSE_LIMIT", 0)


@pytest.fixture(scope="module")
def resonator():
    op, beta = modes()
    return op, scm.certify(op, scm.ParameterBox([(1.2, 1.8)]), tol=0.5, progress=False), beta


class Forged(scm.Bounds):
    """Bounds of which one has been replaced by a function of the points."""

    def __init__(self, bounds, **replacement):
        super().__init__(result_of(bounds))
        vars(self).update(replacement)


def random_matrix(random, *shape):
    values = random.standard_normal(shape)
    return values + 1j * random.standard_normal(shape) if IS_COMPLEX else values


def with_singular_values(values, height, width, seed):
    """A, X and Y for which these are the singular values, and the right singular vectors.

    Half of the unknowns are in units 1e20 times those of the others.
    """
    random = np.random.default_rng(seed)
    factors = []
    for size in (height, width):
        units = np.where(np.arange(size) % 2, 1e10, 1e-10)
        factors.append((np.eye(size) + 0.3 * random_matrix(random, size, size) / size**0.5) * units)
    left, right = factors
    count = len(values)
    matrix = (left[:count].conj().T * values) @ right[:count]
    return matrix, right.conj().T @ right, left.conj().T @ left, np.linalg.inv(right).T


def assert_truth(report, expected, accuracy=1e-7):
    """The report's truth is the expected one to within its stated accuracy, which is good."""
    assert report.passed, str(report)
    assert (abs(report.truth - expected) <= report.accuracy + 1e-15).all(), str(report)
    assert report.accuracy.max() <= accuracy, str(report)


def test_hard_points_and_a_closed_form(resonator, either_solver):
    op, bounds, beta = resonator
    report = scm.verify(bounds, op, 10)
    assert_truth(report, beta(report.points[:, 0]))
    assert len(np.unique(report.points)) == 10
    assert {1.2, 1.8} <= set(report.points[:, 0])
    assert {"corner", "wide gap", "narrow gap", "low bound", "random"} == set(report.reasons)
    assert bounds.gap(report.points).max() >= 0.95 * bounds.gap(bounds.box.grid(200)).max()


def test_the_seed_decides_the_points(resonator):
    op, bounds, _ = resonator
    first, again, other = (scm.verify(bounds, op, 5, seed=seed).points for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


def test_singular_points(resonator, either_solver):
    op, bounds, beta = resonator
    points = np.array([2.0, 2 + 1e-11, 3 - 1e-6])
    assert_truth(scm.verify(bounds, op, points), beta(points), accuracy=1e-12)


@pytest.mark.parametrize(("side", "factor"), [("lower", 1 + 1e-6), ("upper", 1 - 1e-6)])
@pytest.mark.parallel
def test_a_bound_just_on_the_wrong_side(resonator, either_solver, side, factor):
    op, bounds, beta = resonator
    report = scm.verify(Forged(bounds, **{side: lambda mu: factor * beta(mu)}), op, [1.3, 1.7])
    assert not report
    assert not report.holds.any()
    assert str(report).count(" NO") == 2
    exact = Forged(bounds, **{side: beta})
    assert scm.verify(exact, op, [1.3, 1.7]).passed


def test_a_file_whose_eigensolver_missed_the_weakest_mode(folder, either_solver):
    """Its lower bound lies between β and its upper bound, so no stored vector refutes it."""
    operators = [
        scm.AffineOperator([np.diag([weakest, 1.0, 2.0, 3.0])], ["mu[0]"]) for weakest in (0.9, 1.5)
    ]
    for name, op in zip(("right", "missed"), operators, strict=True):
        scm.certify(op, [1.0, 2.0], tol=0.01, progress=False).save(folder / f"{name}.npz")
    COMM.barrier()
    right, missed = (result_of(scm.load(folder / f"{x}.npz")) for x in ("right", "missed"))
    record = dataclasses.replace(missed.record, fingerprint=right.record.fingerprint)
    scm.Bounds(type(missed)(record, missed.theta)).save(folder / "forged.npz")
    COMM.barrier()
    forged = scm.load(folder / "forged.npz")
    assert 0.9 < forged.lower(1.0) <= forged.upper(1.0)

    report = scm.verify(forged, operators[0], 4)
    assert not report.holds.any()
    assert not report.problems
    assert_truth(scm.verify(scm.load(folder / "right.npz"), operators[0], [1.0]), 0.9)


@pytest.mark.parallel
def test_bounds_of_another_operator_fail_even_where_they_hold(resonator):
    report = scm.verify(resonator[1], modes(59)[0], 3)
    assert report.holds.all()
    assert not report.passed
    assert "another operator" in report.problems[0]


@pytest.mark.parallel
def test_a_solve_that_fails_does_not_pass(resonator, monkeypatch):
    op, bounds, _ = resonator
    for name, value in {"DENSE_LIMIT": 0, "_MAX_STEPS": 1, "_MAX_SHIFTS": 1}.items():
        monkeypatch.setattr(eigensolver, name, value)
    report = scm.verify(bounds, op, [1.5])
    assert not report.passed
    assert np.isnan(report.truth[0])
    assert "UNKNOWN" in str(report)
    assert "did not converge" in report.problems[0]


@pytest.mark.parametrize(("height", "width"), [(12, 12), (15, 9), (9, 15)])
def test_two_norms_in_wild_units(height, width, either_solver):
    values = np.linspace(0.25, 3, min(height, width))
    matrix, trial_gram, test_gram, _ = with_singular_values(values, height, width, seed=1)
    norms = {"inner_product": trial_gram, "test_inner_product": test_gram}
    op = scm.AffineOperator([matrix], ["mu[0]"], **norms)
    bounds = scm.certify(op, [1.0], progress=False)
    assert_truth(scm.verify(bounds, op, [1.0, -2.0, 0.0]), [0.25, 0.5, 0.0])


@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parallel
def test_a_rectangle_with_null_vectors(is_wide, either_solver):
    values = np.array([0, 0, 0.5, 1, 2, 3])
    matrix, small_gram, large_gram, vectors = with_singular_values(values, 10, 6, seed=2)
    norms = {"inner_product": small_gram, "test_inner_product": large_gram}
    if is_wide:
        matrix = matrix.conj().T
        norms = {"inner_product": large_gram, "test_inner_product": small_gram}
    op = scm.AffineOperator([matrix], ["mu[0]"], nullspace=list(vectors[:2]), **norms)
    assert_truth(scm.verify(scm.certify(op, [1.0], progress=False), op, [2.0]), 1.0)


@pytest.mark.parametrize("method", [scm.certify, scm.coercive_scm])
@pytest.mark.parallel
def test_a_square_operator_with_a_null_space(method, either_solver):
    size = 30
    difference = np.diff(np.eye(size), axis=0)
    op = scm.AffineOperator([difference.T @ difference], ["mu[0]"], nullspace=[np.ones(size)])
    bounds = method(op, [1.0, 2.0], progress=False)
    assert_truth(scm.verify(bounds, op, [1.0]), 2 - 2 * np.cos(np.pi / size))


@pytest.mark.parametrize("method", [scm.certify, scm.coercive_scm])
def test_a_row_and_a_column_of_zeros(method, either_solver):
    stiffness = np.pad(2 * np.eye(7) - np.eye(7, k=1) - np.eye(7, k=-1), (0, 1))
    gram = np.eye(8) + 0.1
    op = scm.AffineOperator([stiffness, gram], ["1", "mu[0]"], inner_product=gram)
    assert_truth(scm.verify(method(op, [1.0], progress=False), op, [0.0, 1e-9]), [0, 1e-9], 1e-14)


def test_a_huge_row_hides_no_wrong_bound():
    op = scm.AffineOperator([np.diag([1.0, 2.0, 3.0]), np.diag([0, 0, 1.0])], ["1", "mu[0]"])
    bounds = scm.certify(op, [1.0], progress=False)
    assert_truth(scm.verify(bounds, op, [1e20]), 1.0)
    assert not scm.verify(Forged(bounds, lower=lambda mu: 1.01), op, [1e20]).passed


def test_coercivity_is_not_the_inf_sup_constant(either_solver):
    skew = 3 * (np.eye(20, k=1) - np.eye(20, k=-1))
    op = scm.AffineOperator([np.diag(np.arange(1.0, 21)) + skew, np.eye(20)], ["1", "mu[0]"])
    bounds = scm.coercive_scm(op, [0.0, 1.0], progress=False)
    report = scm.verify(bounds, op, [0.5, -1.0, -4.5])
    assert_truth(report, [1.5, 0, 0])
    assert "coercivity" in report.method


@pytest.mark.parametrize("method", [scm.certify, scm.coercive_scm])
def test_the_edge_of_a_dense_cluster_in_a_large_problem(method):
    diagonal = np.append(1 + np.linspace(0, 1, 2000) ** 2, 1 - 1e-5)
    op = scm.AffineOperator([scipy.sparse.diags(diagonal)], ["mu[0]"])
    report = scm.verify(method(op, [1.0], progress=False), op, [1.0])
    assert_truth(report, 1 - 1e-5)
    assert "Lanczos" in report.method


@pytest.mark.parallel
def test_the_truth_of_a_separated_or_interpolated_form_is_the_whole_forms(either_solver):
    space, u, v = unit_square(4)
    mu = constant(space, 1.0)
    x = ufl.SpatialCoordinate(space.mesh)
    h1 = inner(grad(u), grad(v)) * dx + inner(u, v) * dx
    form = inner(grad(u), grad(v)) * dx + ufl.exp(-mu * x[0]) * inner(u, v) * dx
    box = scm.ParameterBox([(0.5, 2.0)])
    op = scm.interpolate_operator(form, mu, box, inner_product=h1, tol=1e-2)
    report = scm.verify(scm.certify(op, box, progress=False), op, [1.7])
    assert mu.value == 1.0
    assert "whole form" in report.method
    mu.value = 1.7
    whole = Dense.of(scm.assemble_operator([form], ["1"], inner_product=h1)).beta(1.7)
    assert_truth(report, whole)
    assert abs(Dense.of(op).beta(1.7) - whole) > 100 * report.accuracy[0]


def test_points_at_which_theta_is_not_finite_are_not_picked():
    op = scm.AffineOperator([np.eye(2)], ["1 / (mu[0] + mu[1])"])
    bounds = scm.certify(op, [[0.0, 1.0], [1.0, 0.0]], progress=False)
    report = scm.verify(bounds, op, 12)
    assert_truth(report, 1 / report.points.sum(axis=1))


def test_the_report_is_fixed_and_prints(resonator):
    op, bounds, _ = resonator
    report = scm.verify(bounds, op, [1.5])
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.truth = None
    with pytest.raises(ValueError, match="read-only"):
        report.lower[0] = 0
    assert "4.375000e-01" in str(report)
    assert r"$4.375000 \cdot 10^{-1}$" in report.to_latex()
    assert str(pickle.loads(pickle.dumps(report))) == str(report)


@pytest.mark.parametrize("points", [0, True, [], [[1.0, 2.0]], [np.nan], "all"])
def test_bad_points(resonator, points):
    with pytest.raises(scm.InputError):
        scm.verify(resonator[1], resonator[0], points)


def test_swapped_arguments(resonator):
    with pytest.raises(scm.InputError, match="AffineOperator"):
        scm.verify(*resonator[:2])


def test_the_truth_shares_no_solver_with_certify():
    solvers = {"workspace", "spectra", "solvers", "deflation", "saddle", "constants"}
    paths = list((ROOT / "dolfinx_scm/verification").glob("*.py"))
    imported = {
        name for path in paths for name in re.findall(r"from \.\.truth\.(\w+)", path.read_text())
    }
    assert "operator" in imported
    assert not imported & solvers
