"""Files and pickles of format version 2, as the code of commit 562e7db wrote them.

Its reduced model, with a dual and a basis, is in test_files.py.
"""

import pickle

import numpy as np
import plate
import problems
import pytest
from helpers import COMM, ROOT, Dense, modes

import dolfinx_scm as scm

DATA = ROOT / "tests" / "data"


@pytest.fixture(params=["npz", "pickle"])
def released(request):
    def opened(name):
        path = DATA / f"{name}-v2.{request.param}"
        return scm.load(path) if request.param == "npz" else pickle.loads(path.read_bytes())

    return opened


def copied(name, folder):
    if COMM.rank == 0:
        (folder / name).write_bytes((DATA / name).read_bytes())
    COMM.barrier()
    return folder / name


def values(bounds):
    return [entry.value for entry in bounds._result.ledger.entries]


@pytest.fixture(scope="module")
def cavity():
    return problems.cavity(6)


@pytest.fixture(scope="module")
def hole():
    return problems.hole(1)


def test_bounds_with_a_subspace(released, cavity):
    bounds = released("subspace")
    assert (bounds.converged, bounds.num_eigensolves, bounds._result.ledger.depth) == (True, 8, 5)
    assert bounds.gap(cavity.train[:40]).max() <= 0.5
    Dense.of(cavity.op).assert_enclosed(bounds, cavity.train[:80])


def test_bounds_with_a_pointwise_floor(released, hole):
    bounds = released("pointwise")
    assert (bounds.converged, bounds.num_eigensolves) == (True, 9)
    assert bounds.gap(hole.train[:40]).max() <= 0.5
    Dense.of(hole.op).assert_enclosed(bounds, hole.train[:80])


def test_bounds_with_proved_cells(released):
    bounds, beta, k = released("cells"), modes(40)[1], np.linspace(0.55, 4.55, 998)
    assert bounds.box == scm.ParameterBox([(0.55, 4.55)])
    assert 0.9999 < bounds.coverage < 1
    assert np.unique(bounds.open_cells.round(3)).tolist() == [1, 2, 3, 4]
    assert (bounds.lower(k) <= beta(k)).all()
    assert (beta(k) <= bounds.upper(k)).all()
    assert bounds.gap(k).max() <= 0.5


@pytest.fixture(scope="module")
def piezo():
    return plate.Plate().halves()


def test_a_wrong_pointwise_floor_is_struck_out(released, piezo, tmp_path):
    with pytest.warns(scm.SCMWarning, match="refutes the pointwise floor"):
        bounds = released("plate")
    bounds.save(tmp_path / "again.npz")
    for each in (bounds, scm.load(tmp_path / "again.npz"), bounds.history[1].bounds):
        assert (each.converged, each.coverage) == (False, 0)
        Dense.of(piezo).assert_enclosed(each, [plate.WEAK, *plate.BOX.sample(10)])


@pytest.mark.parallel
@pytest.mark.filterwarnings("ignore:A stored vector refutes the pointwise floor")
def test_a_checkpoint_with_a_wrong_floor_continues_with_a_right_one(piezo, folder):
    bounds = scm.certify(piezo, plate.BOX.sample(30), checkpoint=copied("plate-v2.npz", folder))
    assert bounds.converged
    assert 0.09 < bounds.lower(plate.WEAK) <= 0.1807


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["checkpoint-v2.npz", "checkpoint-forms-v2.npz"])
def test_checkpoints_with_a_subspace_continue(name, cavity, folder):
    op, train = cavity.op, cavity.train[:40]
    if "forms" not in name:
        op, train = modes(40)[0], np.linspace(0.55, 4.55, 41)
    old = scm.load(path := copied(name, folder))
    assert old._result.ledger.depth
    assert not old.converged
    COMM.barrier()
    bounds = scm.certify(op, train, tol=old.tol, checkpoint=path)
    assert bounds.converged
    assert values(bounds)[: old.num_eigensolves] == values(old)
    Dense.of(op).assert_enclosed(bounds, train)
    assert values(scm.certify(op, train, tol=old.tol, checkpoint=path)) == values(bounds)
