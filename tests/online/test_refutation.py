"""False floors of any kind are struck out: in a run, on loading, and when bounds cross."""

import dataclasses
import pickle

import numpy as np
import pytest
from helpers import COMM, modes

import dolfinx_scm as scm
from dolfinx_scm.certificates.ledger import Kind
from dolfinx_scm.certificates.patches.coercive import CoerciveFloor
from dolfinx_scm.certificates.patches.natural import NaturalFloor
from dolfinx_scm.integrands.term_integrands import TermIntegrands

BOX = scm.ParameterBox([(1, 2)] * 6)
TRAIN = BOX.sample(20)


def diagonal(claimed):
    """A(μ) = diag(μ), whose β is the least μ_q, with integrands that claim other rows."""
    op = scm.AffineOperator([*map(np.diag, np.eye(6))], [f"mu[{q}]" for q in range(6)])
    blocks = np.column_stack([claimed, np.ones(len(claimed))])[..., None, None]
    op._operator.reader = lambda _: TermIntegrands([blocks], np.ones(7, bool), np.zeros(7))
    return op


def assert_valid(bounds, points):
    assert (bounds.lower(points) <= points.min(axis=1)).all()
    assert (bounds.upper(points) >= points.min(axis=1)).all()


@pytest.mark.parallel
@pytest.mark.parametrize("method", [scm.certify, scm.coercive_scm])
def test_a_run_goes_on_without_a_false_floor(method, folder):
    with pytest.warns(scm.SCMWarning, match="refutes the pointwise floor"):
        bounds = method(diagonal(3 * np.eye(6)), TRAIN, tol=0.1, checkpoint=folder / "run.npz")
    COMM.barrier()
    for each in (bounds, scm.load(folder / "run.npz")):
        assert each.converged
        assert each.gap(TRAIN).max() <= 0.1
        assert_valid(each, BOX.sample(100, 1))


@pytest.mark.parallel
def test_the_promise_on_a_box_goes_with_a_floor_that_is_refuted_late():
    """The integrands lack the first row, which the first vector does not show."""
    box = scm.ParameterBox([(1, 3), (1, 1.5)] + [(4, 4)] * 4)
    claimed = np.vstack([np.eye(6)[1:], [0.9, 0, 0, 0.1, 0, 0], [0, 0.8, 0, 0, 0, 0]])
    with pytest.warns(scm.SCMWarning) as caught:
        bounds = scm.certify(diagonal(claimed), box, tol=0.02)
    assert "refutes the pointwise floor" in str(caught[0].message)
    assert_valid(bounds, box.sample(200))
    assert (bounds.converged, bounds.coverage) == (False, 0)
    assert (bounds.open_cells == box.ranges).all()


@pytest.mark.filterwarnings("ignore:A stored vector refutes")
def test_a_checkpoint_closes_what_a_floor_that_was_refuted_late_left_open(tmp_path):
    op, path = diagonal(np.diag([9, 1, 0.8, 1, 1, 1])), tmp_path / "run.npz"
    train = scm.ParameterBox([(1, 3), (1, 2), (1, 2)] + [(4, 4)] * 3).sample(60)
    with pytest.warns(scm.SCMWarning) as caught:
        first = scm.certify(op, train, tol=0.02, checkpoint=path)
    assert "refutes the pointwise floor" in str(caught[0].message)
    second = scm.certify(op, train, tol=0.02, checkpoint=path)
    assert second.converged
    for bounds in (first, second):
        assert bounds.coverage <= np.mean(bounds.gap(train) <= 0.02)
        assert_valid(bounds, train)


@pytest.mark.parametrize("call", ["one", "many", "gap"])
def test_a_floor_that_is_false_only_far_away_is_struck_there(call):
    """The integrands overstate the first row by 5%, and that row is the least only outside."""
    claimed, far = np.diag([1.05, 1, 1, 1, 1, 1]), np.array([0.1, 1, 1, 1, 1, 1])
    op, train = diagonal(claimed), TRAIN + 9 * np.eye(6)[0]
    bounds = scm.certify(op, train, tol=0.1)
    ledger = bounds._result.ledger
    first = dataclasses.replace(
        ledger.entries[0], factor=np.diag(np.eye(6)[0]), rayleigh=np.eye(6)[0]
    )
    ledger.add(first)
    bounds = pickle.loads(pickle.dumps(bounds))
    assert bounds.converged
    with pytest.warns(scm.SCMWarning, match="refutes the pointwise floor"):
        {"one": bounds.lower, "many": lambda x: bounds.lower([x, x]), "gap": bounds.gap}[call](far)
    assert bounds.lower(far) <= 0.1 <= bounds.upper(far)
    assert not bounds.converged


@pytest.mark.parametrize("away", [False, True])
def test_any_kind_of_floor_is_tried_on_loading(away, monkeypatch):
    (op, beta), k = modes(40), np.linspace(0.55, 4.55 if away else 0.9, 21)
    data = pickle.dumps((scm.certify if away else scm.cnnscm)(op, k))
    kind = CoerciveFloor if away else NaturalFloor
    right = kind.at

    def too_high(floor, theta):
        is_away = any(entry.depth for entry in floor.ledger.select(Kind.COERCIVE))
        return right(floor, theta) + 2 * (is_away == away)

    monkeypatch.setattr(kind, "at", too_high)
    with pytest.warns(scm.SCMWarning, match="refutes .* patch"):
        bounds = pickle.loads(data)
    monkeypatch.undo()
    for each in (bounds, pickle.loads(pickle.dumps(bounds))):
        assert not each.converged
        assert each.gap(k).max() == 1
        assert (each.lower(k) <= beta(k)).all()


def test_a_false_value_is_struck_though_it_was_proved():
    bounds = scm.coercive_scm(
        scm.AffineOperator([np.eye(2), np.diag([0.0, 1])], ["1", "mu[0]"]), [1]
    )
    entries = bounds._result.ledger.entries
    entries[0] = dataclasses.replace(entries[0], value=3.0)
    with pytest.warns(scm.SCMWarning, match="refutes an eigenvalue"):
        loaded = pickle.loads(pickle.dumps(bounds))
    assert (loaded.proof, loaded.converged) == ("inertia", False)
    assert loaded.lower(1.0) <= 1
