"""A new kind of certificate needs no edit to the package."""

import pickle

import numpy as np
import pytest
from helpers import Dense, certificate_of
from toy_certificate import Balls, BallsProver

import dolfinx_scm as scm
from dolfinx_scm.certificates import registry

pytestmark = pytest.mark.parallel
BOX = scm.ParameterBox([(0.0, 1.0), (0.5, 1.5)])


@pytest.fixture(autouse=True)
def toy():
    with registry.registered(Balls, BallsProver):
        yield


@pytest.fixture(scope="module")
def op():
    random = np.random.default_rng(0).normal(size=(2, 12, 12)) / 12
    return scm.AffineOperator([np.eye(12), *random], ["1", "mu[0]", "sin(mu[1])"])


def assert_rests_on_the_toy(bounds):
    assert bounds.num_eigensolves == len(certificate_of(bounds, "balls").table) > 2
    assert not bounds._result.ledger.entries


def test_the_greedy_and_the_history(op):
    train = BOX.sample(60)
    bounds = scm.certify(op, train, tol=0.3)
    assert_rests_on_the_toy(bounds)
    assert bounds.converged
    assert bounds.gap(train).max() <= 0.3
    points = BOX.sample(20, seed=1)
    before = np.zeros(len(points))
    for state in bounds.history:
        Dense.of(op).assert_enclosed(state.bounds, points)
        assert state.bounds.num_eigensolves == state.num_eigensolves
        assert (state.bounds.lower(points) >= before).all()
        before = state.bounds.lower(points)
    assert (bounds.history[0].bounds.lower(points) < before).any()


def test_the_whole_box(op):
    bounds = scm.certify(op, BOX, tol=0.3)
    assert_rests_on_the_toy(bounds)
    assert bounds.converged
    assert bounds.gap(BOX.grid(40)).max() <= 0.3
    Dense.of(op).assert_enclosed(bounds, BOX.grid(5))


def test_files_and_pickles(op, folder):
    bounds = scm.certify(op, BOX.sample(60), tol=0.3)
    bounds.save(folder / "bounds.npz")
    op.comm.Barrier()
    points = BOX.sample(20, seed=1)
    for copy in (scm.load(folder / "bounds.npz"), pickle.loads(pickle.dumps(bounds))):
        assert_rests_on_the_toy(copy)
        assert (copy.lower(points) == bounds.lower(points)).all()
        assert (copy.upper(points) == bounds.upper(points)).all()


def test_a_checkpoint_continues(op, folder):
    train = BOX.sample(60)
    path = folder / "run.npz"
    first = scm.certify(op, train, tol=0.3, checkpoint=path, max_eigensolves=2)
    assert not first.converged
    bounds = scm.certify(op, train, tol=0.3, checkpoint=path)
    assert bounds.converged
    assert_rests_on_the_toy(bounds)
    assert (certificate_of(bounds, "balls").table[:2] == certificate_of(first, "balls").table).all()


def test_a_file_with_an_unknown_kind_is_refused(op, monkeypatch):
    data = pickle.dumps(scm.certify(op, BOX.sample(10)))
    monkeypatch.setattr(Balls, "unpack", lambda *_: None)
    with pytest.raises(scm.SCMError, match="balls"):
        pickle.loads(data)
