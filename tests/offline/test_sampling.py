"""`coverage=`: a statistical promise on the gap, in any number of parameters."""

import numpy as np
import problems
import pytest
from helpers import Dense

import dolfinx_scm as scm


@pytest.mark.parallel
def test_nine_parameters(folder):
    problem = problems.thermal_block(6)
    first, again = (scm.certify(problem.op, problem.box, coverage=0.999) for _ in range(2))
    first.save(folder / "bounds.npz")
    bounds, points = scm.load(folder / "bounds.npz"), problem.box.sample(100_000, seed=3)
    assert (bounds.converged, bounds.confidence, bounds.box) == (True, 0.999, problem.box)
    assert 0.999 <= bounds.coverage <= np.mean(bounds.gap(points) <= 0.5)
    assert "statistical" in repr(bounds)
    assert (bounds.lower(points) <= points.min(axis=1)).all()
    assert (again.lower(points) == bounds.lower(points)).all()


@pytest.mark.parametrize("method", [scm.certify, scm.coercive_scm])
def test_a_callable_and_a_spot_that_the_first_sample_misses(method):
    box = scm.ParameterBox([(0, 1)] * 8)
    seen = np.sort(box.sample(2048)[:, 0])
    low, high = seen[np.diff(seen).argmax() :][:2]

    def theta(mu):
        return [1, 1 - 0.9 * (low < mu[0] < high)]

    op = scm.AffineOperator([np.diag([1, 0.0]), np.diag([0, 3.0])], theta)
    bounds = method(op, box, tol=0.2, coverage=0.999)
    assert bounds.converged
    assert high - low > 0.002
    assert bounds.gap([(low + high) / 2] * 8) <= 0.2


def test_a_budget_leaves_a_share_that_is_true(diffusion, tmp_path):
    keywords = {"tol": 0.1, "coverage": 0.99, "checkpoint": tmp_path / "run.npz"}
    with pytest.warns(scm.SCMWarning, match="max_eigensolves"):
        bounds = scm.certify(diffusion.op, diffusion.box, max_eigensolves=20, **keywords)
    met = np.mean(bounds.gap(diffusion.box.sample(50_000)) <= 0.1)
    assert not bounds.converged
    assert met - 0.15 < bounds.coverage < met
    assert scm.certify(diffusion.op, diffusion.box, **keywords).converged


def test_waves():
    problem = problems.cavity(8)
    bounds = scm.certify(problem.op, problem.box, tol=0.2, coverage=0.99)
    assert bounds.converged
    Dense.of(problem.op).assert_enclosed(bounds, problem.train[:30])


@pytest.mark.parallel
def test_refusals(wave):
    assert scm.certify(wave.op, wave.box).confidence is None
    for where, coverage, message in [
        (wave.train, 0.99, "ParameterBox"),
        (wave.box, 1, "between 0 and 1"),
        (wave.box, 1 - 1e-9, "at most 0.99999"),
    ]:
        with pytest.raises(scm.InputError, match=message):
            scm.certify(wave.op, where, coverage=coverage)
