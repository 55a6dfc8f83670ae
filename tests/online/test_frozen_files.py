"""The files and pickles of release 0.3.0 open, and give the values that the release gave.

These tests need NumPy and SciPy alone. `tests/frozen_release.py` made the files.
"""

import pickle

import numpy as np
import pytest
from frozen_values import DATA, assert_same_values, stored, unpickled

import dolfinx_scm as scm
from dolfinx_scm import rb

FOLDER = DATA / "0.3.0"
NAMES = sorted(path.stem for path in FOLDER.glob("*.json"))
BOUNDS = [name for name in NAMES if not name.endswith("model")]


def load(name, path):
    if name.endswith("model"):
        return rb.load(path)
    return scm.load(path, theta=np.exp if name == "callable" else None)


def test_no_file_is_missing():
    assert (len(BOUNDS), len(NAMES)) == (23, 31)


@pytest.mark.parametrize("name", NAMES)
def test_a_file_opens_and_can_be_saved_again(name, tmp_path):
    opened = load(name, FOLDER / f"{name}.npz")
    assert_same_values(opened, stored(FOLDER, name))
    opened.save(tmp_path / "again.npz")
    assert_same_values(load(name, tmp_path / "again.npz"), stored(FOLDER, name))


@pytest.mark.parametrize("name", BOUNDS)
def test_a_checkpoint_opens_as_bounds(name):
    assert_same_values(load(name, FOLDER / f"{name}-checkpoint.npz"), stored(FOLDER, name))


@pytest.mark.parametrize("name", NAMES)
def test_a_pickle_opens_and_can_be_pickled_again(name):
    opened = unpickled(FOLDER / f"{name}.pickle")
    assert_same_values(opened, stored(FOLDER, name))
    assert_same_values(pickle.loads(pickle.dumps(opened)), stored(FOLDER, name))


@pytest.mark.parametrize("state", ["unused", "used"])
def test_a_pickle_of_each_public_class(state):
    objects = unpickled(FOLDER / f"objects-{state}.pickle")
    expected = stored(FOLDER, "patches")
    assert_same_values(objects["bounds"], expected)
    assert_same_values(objects["history"][-1].bounds, expected)
    assert_same_values(objects["model"], stored(FOLDER, "plain-model"))
    second = objects["round"]
    summary = [second.num_eigensolves, second.worst_gap, second.coverage]
    assert summary == expected["values"]["history"][1]
    assert second.bounds.num_eigensolves == second.num_eigensolves
    assert objects["box"] == scm.ParameterBox([(-0.5, 4.1)])
    assert len(objects["errors"]) == 6
    for error in objects["errors"]:
        assert type(error) is getattr(scm, type(error).__name__)
        assert str(error) == "a message"


@pytest.mark.parametrize("state", ["unused", "used"])
def test_a_pickled_pymor_functional(state):
    pytest.importorskip("pymor")
    estimator = unpickled(FOLDER / f"pymor-{state}.pickle")
    expected = stored(FOLDER, "patches")
    found = [estimator(estimator.parameters.parse(mu)) for mu in expected["points"]]
    assert found == pytest.approx(expected["values"]["lower"], rel=1e-8)
