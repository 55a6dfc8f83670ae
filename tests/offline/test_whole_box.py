"""The gap on a whole box, between the points that the greedy saw."""

import re

import numpy as np
import problems
import pytest
import scipy.linalg
from helpers import Dense, complex_only, gathered

import dolfinx_scm as scm


def check(op, bounds, count=100_000, constant="beta"):
    assert (bounds.converged, bounds.coverage, len(bounds.open_cells)) == (True, 1, 0)
    points = bounds.box.sample(count, seed=7)
    low, high = bounds.box.ranges.T
    side = np.random.default_rng(0).integers(3, size=points.shape)
    on_edges = np.choose(side, [low, high, points])
    assert bounds.gap(np.vstack([points, on_edges])).max() <= bounds.tol
    Dense.of(op).assert_enclosed(bounds, np.vstack([on_edges[:10], 2 * points[:5]]), constant)


@pytest.mark.parametrize(
    ("name", "tol", "most"),
    [
        ("wave", 0.1, 24),
        ("diffusion", 0.1, 150),
        ("convection", 0.5, 12),
        ("convection", 0.1, 150),
    ],
)
def test_reference_problems(request, name, tol, most):
    problem = request.getfixturevalue(name)
    bounds = scm.certify(problem.op, problem.box, tol=tol)
    check(problem.op, bounds)
    assert bounds.num_eigensolves <= most


@pytest.mark.parallel
def test_coercive_scm_and_a_fixed_parameter():
    op = problems.two_blocks(4).op
    box = scm.ParameterBox([(0.1, 1), (0.1, 1), (0.05, 0.05)])
    check(op, scm.coercive_scm(op, box, tol=0.3), 5000, "alpha")


@pytest.mark.parametrize(
    "theta",
    [
        ["1/mu[0]", "mu[0]**2", "-cos(9*mu[1])"],
        ["2 + cos(20*(mu[0] + mu[1]))", "1/(1 + 30*(mu[1] - 0.5)**2)", "1"],
        ["1 + step(mu[0] - 1)/20", "sqrt(mu[1]) + 0.1", "abs(mu[0] - 1)/2"],
        pytest.param(["exp(1j*mu[0])", "1", "2j*mu[0]*mu[1]"], marks=complex_only),
    ],
)
def test_theta_that_is_not_affine(theta):
    source = problems.wave(4).op
    op = scm.AffineOperator(source.matrices, theta, inner_product=source.inner_product)
    check(op, scm.certify(op, scm.ParameterBox([(0.5, 1.5), (0, 1)]), tol=0.3), 20_000)


def test_a_dip_that_no_sample_would_find():
    theta = ["1 - 0.99*exp(-(1e5*(mu[0] - 0.3137))**2)", "1"]
    op = scm.AffineOperator([np.diag([1, 0.0]), np.diag([0, 0.5])], theta)
    sampled = scm.certify(op, np.linspace(0, 1, 1000), tol=0.1)
    whole = scm.certify(op, scm.ParameterBox([(0, 1)]), tol=0.1)
    near = 0.3137 + np.linspace(-3e-5, 3e-5, 1001)
    assert whole.gap(near).max() <= 0.1 < sampled.gap(near).max()


def test_six_parameters():
    problem = problems.thermal_block(6, blocks=(3, 2))
    box = scm.ParameterBox([(0.3, 1)] * 6)
    check(problem.op, scm.certify(problem.op, box), 20_000)


@pytest.mark.parametrize(
    "ranges",
    [
        pytest.param([(1, 1), (0, 6)], marks=pytest.mark.parallel),
        [(1, 1), (0, 20)],
        [(0.8, 1.2), (0, 7)],
    ],
)
def test_resonances_stay_open_and_the_rest_is_certified(ranges, folder):
    op, box = problems.wave(4).op, scm.ParameterBox(ranges)
    with pytest.warns(scm.SCMWarning, match="cells are still open") as caught:
        scm.certify(op, box).save(folder / "open.npz")
    bounds = scm.load(folder / "open.npz")
    assert len(caught) == 1
    assert bounds.box == box
    assert not bounds.converged
    assert 0.99 < bounds.coverage < 1

    def is_open(points):
        low, high = np.moveaxis(bounds.open_cells, -1, 0)
        return np.array([((low <= mu) & (mu <= high)).all(axis=1).any() for mu in points])

    first, second, mass = map(gathered, op.matrices)
    values = scipy.linalg.eigvalsh(first + second, mass)
    resonances = np.array([(1, x) for x in values if x < ranges[1][1]])
    assert len(resonances) > 0
    assert is_open(resonances).all()
    assert (bounds.lower(resonances) == 0).all()
    points = np.vstack([box.sample(2000), resonances + np.array([0, 1e-3])])
    assert (is_open(points) | (bounds.gap(points) <= 0.5)).all()


def test_a_budget_leaves_an_honest_coverage(diffusion):
    with pytest.warns(scm.SCMWarning, match="max_eigensolves"):
        bounds = scm.certify(diffusion.op, diffusion.box, tol=0.1, max_eigensolves=20)
    met = np.mean(bounds.gap(diffusion.box.sample(50_000)) <= 0.1)
    assert bounds.num_eigensolves == 20
    assert met - 0.15 < bounds.coverage <= met + 0.01 < 1


def test_a_box_that_is_one_point(wave):
    bounds = scm.certify(wave.op, scm.ParameterBox([(1, 1), (1, 1)]), tol=0.01)
    assert bounds.converged
    assert bounds.lower((1, 1)) == pytest.approx(0.6639037787, rel=0.01)


def test_parameters_that_theta_does_not_use_cost_nothing(diffusion):
    small = scm.certify(diffusion.op, diffusion.box)
    box = scm.ParameterBox([*diffusion.box.ranges, *[(0, 1)] * 12])
    large = scm.certify(diffusion.op, box)
    check(diffusion.op, large, 2000)
    assert large.num_eigensolves == small.num_eigensolves


def test_progress_names_the_stage_and_shows_only_what_is_proved(diffusion, capsys, monkeypatch):
    monkeypatch.setattr("dolfinx_scm.support.progress._LOG_INTERVAL", 0.0)
    scm.certify(diffusion.op, diffusion.box)
    lines = re.findall(r", ([a-z ]+): ([\d.]+)% proved, (\d+) open cells", capsys.readouterr().err)
    stages, shares, _ = zip(*lines, strict=True)
    assert {"closing samples", "testing cells", "closing corners"} <= set(stages)
    assert sorted(shares, key=float) == list(shares)
    assert lines[-1] == ("done", "100.0", "0")


def test_a_box_that_takes_too_much_work_ends_with_advice(monkeypatch):
    monkeypatch.setattr("dolfinx_scm.offline.box.whole_box._MAX_WORK", 2000)
    problem = problems.hole(0)
    with pytest.warns(scm.SCMWarning, match="coverage=0.999"):
        bounds = scm.certify(problem.op, problem.box)
    assert not bounds.converged
    Dense.of(problem.op).assert_enclosed(bounds, problem.train[:20])


@pytest.mark.parallel
def test_refusals():
    line = scm.ParameterBox([(1, 2)])
    with pytest.raises(scm.InputError, match=r"callable.*expressions.*points"):
        scm.certify(scm.AffineOperator([np.eye(2)], lambda mu: mu), line)
    op = scm.AffineOperator([np.eye(2)], [" + ".join(f"mu[{i}]" for i in range(7))])
    with pytest.raises(scm.InputError, match=r"at most 6 parameters.*coverage=.*training set"):
        scm.coercive_scm(op, scm.ParameterBox([(1, 2)] * 40))
    for method in (scm.nnscm, scm.cnnscm, scm.squared_scm):
        with pytest.raises(scm.InputError, match="needs training points"):
            method(op, line)
