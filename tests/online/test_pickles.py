"""Pickles of public objects: those of released versions, and those made now."""

import pickle
import pickletools

import numpy as np
import pytest
from frozen_values import DATA, unpickled

import dolfinx_scm as scm
from dolfinx_scm.online.old_pickles import StandIn

# The files are for the operator of test_files.py, trained on these points.
MU = np.linspace(-0.5, 4, 11)
BETA = np.minimum(abs(abs(MU) - 1), 2)


def released(name):
    if name.startswith("pymor"):
        pytest.importorskip("pymor")
    return unpickled(DATA / f"{name}-v1.pickle")


def test_released_bounds(tmp_path):
    bounds = released("bounds")
    bounds.save(tmp_path / "bounds.npz")
    for each in (bounds, scm.load(tmp_path / "bounds.npz")):
        assert (each.lower(MU) >= 0.9 * BETA).all()
        assert (each.lower(MU) <= BETA).all()
        assert (each.upper(MU) >= BETA).all()
        assert (each.converged, each.num_eigensolves) == (True, 12)
        assert len(each.history[-1].control_points) == 4


def test_a_released_model():
    model = released("reduced-model")
    np.testing.assert_allclose(model.output(MU), 1 / (MU - 1) + 1 / (MU + 1) + 0.5, atol=1e-12)
    assert model.output_error_bound(MU).max() < 1e-10


def test_a_released_pymor_functional():
    functional = released("pymor-functional")
    assert 0.9 * BETA[0] <= functional(functional.parameters.parse(MU[0])) <= BETA[0]


def test_other_released_objects():
    box, state, error, with_callable = released("others")
    assert box == scm.ParameterBox([(-0.5, 4)])
    assert state.bounds.num_eigensolves == state.num_eigensolves < 12
    assert isinstance(error, scm.InputError)
    assert with_callable.lower(1.0) == pytest.approx(np.e, rel=0.03)


@pytest.mark.parametrize("name", ["bounds", "reduced-model", "pymor-functional", "others"])
def test_new_pickles_store_no_internal_name(name):
    given = released(name)
    if name == "pymor-functional":
        from dolfinx_scm.interop.pymor import parameter_functional

        given = parameter_functional(released("bounds"), given.parameters)
    data = pickle.dumps(given)
    words = [word for _, word, _ in pickletools.genops(data) if isinstance(word, str)]
    modules = {word for word in words if word.startswith("dolfinx_scm")}
    assert modules <= {"dolfinx_scm", "dolfinx_scm.rb", "dolfinx_scm.interop.pymor"}
    assert not any(word.startswith(("_lower", "_Lower", "_record")) for word in words)
    assert repr(pickle.loads(data)) == repr(given)


class NameRecorder(pickle.Unpickler):
    """Notes what a pickle's names of this package lead to."""

    def __init__(self, file):
        super().__init__(file)
        self.classes = set()

    def find_class(self, module, name):
        if module.startswith("numpy._core") and not hasattr(np, "_core"):
            module = module.replace("_core", "core")
        result = super().find_class(module, name)
        if module.startswith("dolfinx_scm"):
            self.classes.add(result)
        return result


@pytest.mark.parametrize("name", ["bounds", "reduced-model", "others"])
def test_released_pickles_need_no_internal_class(name):
    with open(DATA / f"{name}-v1.pickle", "rb") as file:
        recorder = NameRecorder(file)
        recorder.load()
    round_class = type(released("bounds").history[0])
    public = {scm.Bounds, round_class, scm.ParameterBox, scm.InputError, scm.rb.ReducedModel}
    assert recorder.classes - public == {StandIn, int}
