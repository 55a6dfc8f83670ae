"""The checkpoints and bases of release 0.3.0 still fit their operators."""

import shutil

import pytest
from frozen_release import MODELS, RUNS, norm_of_reconstruction
from frozen_values import DATA, assert_same_values, stored
from helpers import COMM, complex_only

import dolfinx_scm as scm
from dolfinx_scm import rb

# These files cannot tell like fields apart, and a warning says so.
pytestmark = pytest.mark.filterwarnings("ignore:An earlier release made")

FOLDER = DATA / "0.3.0"
#: How these are recognised depends on how the unknowns are numbered.
FROM_FORMS = ("like-fields", "vector", "taylor-hood")
#: Points that the stored runs have left open.
FURTHER_POINTS = {
    "patches": [-1.3, -3],
    "subspace": [5.3, 6.6],
    "saddle": [-2, 9],
    "complex": [3.1, 4.2],
    "like-fields": [(0.02, 2), (4, 3)],
    "vector": [3.7, 4.2],
    "taylor-hood": [(3, 0.1), (0.3, 2)],
}


def marks_of(name):
    if name.startswith("complex"):
        return [complex_only]
    return [pytest.mark.parallel] if name.startswith(FROM_FORMS) else []


def cases(names):
    return [pytest.param(name, marks=marks_of(name)) for name in names]


def resume(name, folder, **keywords):
    """Continue a copy of a stored checkpoint."""
    path = folder / "run.npz"
    if COMM.rank == 0:
        shutil.copy(FOLDER / f"{name}-checkpoint.npz", path)
    COMM.barrier()
    return RUNS[name](checkpoint=path, **keywords)


@pytest.mark.filterwarnings("ignore:The bounds are valid, but their coverage is 99.99")
@pytest.mark.parametrize("name", cases(RUNS))
def test_a_finished_checkpoint_solves_nothing_again(name, folder):
    expected = stored(FOLDER, name)
    keys = ["num_eigensolves", "converged", "lower", "upper", "control points", "samples"]
    assert_same_values(resume(name, folder), expected, keys)
    # A run that began anew could come to the same end, but not from one training point.
    run = RUNS[name]
    no_coverage = {"coverage": None} if "coverage" in run.keywords else {}
    on_one_point = resume(name, folder, where=run.training_set[:1], **no_coverage)
    assert_same_values(on_one_point, expected, ["num_eigensolves", "control points", "samples"])


@pytest.mark.parametrize("name", cases(FURTHER_POINTS))
def test_a_checkpoint_continues_to_further_points(name, folder):
    run = RUNS[name]
    points = FURTHER_POINTS[name]
    bounds = resume(name, folder, where=points)
    assert bounds.converged
    assert bounds.num_eigensolves > stored(FOLDER, name)["values"]["num_eigensolves"]
    for mu in [*points, *run.training_set[::5]]:
        beta = scm.inf_sup_constant(run.operator(), mu)
        assert bounds.lower(mu) <= beta * (1 + 1e-6)
        assert bounds.upper(mu) >= beta * (1 - 1e-6)


@pytest.mark.parametrize("name", cases(MODELS))
def test_a_saved_basis_reconstructs(name):
    run = RUNS[MODELS[name][0]]
    expected = stored(FOLDER, name)
    model = rb.load(FOLDER / f"{name}.npz", op=run.operator())
    assert_same_values(model, expected)
    norm = norm_of_reconstruction(model, run.training_set[5])
    assert norm == pytest.approx(expected["norm_of_reconstruction"], rel=1e-9)


@pytest.mark.parametrize("name", cases(MODELS))
def test_saved_bounds_serve_a_new_model(name):
    run_name, keywords = MODELS[name]
    run = RUNS[run_name]
    op = run.operator()
    bounds = scm.load(FOLDER / f"{run_name}.npz")
    model = rb.greedy(op, bounds=bounds, train=run.training_set, progress=False, **keywords(op))
    assert (model.converged, model.stability) == (True, "certified")
