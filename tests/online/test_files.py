"""Saving and loading: old files, damaged files, and machines without FEniCSx."""

import io
import json
import tracemalloc
import zipfile

import numpy as np
import pytest
import scipy.linalg
from frozen_values import DATA, unpickled
from helpers import modes, run

import dolfinx_scm as scm
from dolfinx_scm import rb

BOUNDS, MODEL = DATA / "bounds-v1.npz", DATA / "reduced-model-v1.npz"
# Both files are for A(μ) = diag(−1, 1, 2) + μ diag(1, 1, 0) on [−0.5, 4], which is singular at 1,
# and hold every kind of entry. The model has the load (1, 1, 1) and the output u₀ + u₁ + u₂.
MU = np.linspace(-0.5, 4, 11)
BETA = np.minimum(abs(abs(MU) - 1), 2)


def test_files_of_format_version_1():
    bounds = scm.load(BOUNDS)
    assert (bounds.lower(MU) >= 0.9 * BETA).all()
    assert (bounds.lower(MU) <= BETA).all()
    assert (bounds.upper(MU) >= BETA).all()
    assert (bounds.gap(MU) <= bounds.tol).all()
    assert (bounds.tol, bounds.proof, bounds.converged) == (0.1, "inertia", False)
    assert bounds.box == scm.ParameterBox([(-0.5, 4)])
    (((low, high),),) = bounds.open_cells
    assert low <= 1 <= high
    assert bounds.coverage == pytest.approx(1 - (high - low) / 4.5, abs=1e-15)
    assert bounds.history[-1].num_eigensolves == bounds.num_eigensolves == 27
    assert len(bounds.history[-1].control_points) == 8

    model = rb.load(MODEL)
    np.testing.assert_allclose(model.output(MU), 1 / (MU - 1) + 1 / (MU + 1) + 0.5, atol=1e-12)
    assert model.size == 3
    assert model.output_error_bound(MU).max() < 1e-10


def chain():
    steps = np.diff(np.eye(6), axis=0)
    terms = [steps.T @ steps, np.diag(np.arange(6.0))]
    return scm.AffineOperator(terms, ["1", "mu[0]"], constrained_dofs=[0])


def test_files_and_pickles_of_format_version_2():
    """The bounds are for a thermal block, and the model for `chain` with u₀ = μ and unit loads."""
    files = scm.load(DATA / "bounds-v2.npz"), rb.load(DATA / "reduced-model-v2.npz", op=chain())
    pickled = unpickled(DATA / "all-v2.pickle")
    points, steps = pickled[3].sample(100), np.diff(np.eye(6), axis=0)
    matrix = steps.T @ steps + 0.7 * np.diag(np.arange(6.0))
    u = np.append(0.7, np.linalg.solve(matrix[1:, 1:], 1 - 0.7 * matrix[1:, 0]))
    for bounds, model in (files, pickled[:2]):
        assert (bounds.confidence, bounds.converged) == (0.999, True)
        np.testing.assert_allclose(bounds.lower(points), points.min(axis=1), rtol=1e-9)
        errors, limits = abs(model.output(0.7) - [u[2], 0.7 * u[3]]), model.output_error_bound(0.7)
        assert (errors <= limits).all()
        assert limits.max() < 1e-4
    assert np.linalg.norm(files[1].reconstruct(0.7).array - u) <= files[1].error_bound(0.7) < 0.01


def saddle():
    """The matrices of a saddle point with one weak multiplier, and its operator."""
    k, b = np.diag(np.linspace(1, 2, 12)), np.diag([0.1, *np.linspace(0.8, 1, 11)])[:6]
    change, zero = 0.05 * np.eye(6, 12, 1), np.zeros((6, 6))
    terms = [np.block([[x, y.T], [y, zero]]) for x, y in [(k, b), (k[::-1, ::-1] / 4, change)]]
    return terms, scm.AffineOperator(terms, ["1", "mu[0]"], fields=np.arange(18) // 12)


def test_files_of_format_version_3():
    """The bounds are for `saddle` on the box [0, 3], and the model for that with unit loads."""
    (terms, op), bounds = saddle(), scm.load(DATA / "bounds-v3.npz")
    model = rb.load(DATA / "reduced-model-v3.npz", op=op)
    assert bounds.converged
    assert bounds.gap(np.linspace(0, 3, 50)).max() <= 0.5
    for mu in MU:
        matrix = terms[0] + mu * terms[1]
        assert bounds.lower(mu) <= np.linalg.norm(matrix, -2) <= bounds.upper(mu)
        error = model.reconstruct(mu).array - np.linalg.solve(matrix, np.ones(18))
        assert np.linalg.norm(error[:12]) <= model.error_bound(mu, field=0) <= model.error_bound(mu)
    assert model.error_bound(1.0, field=0) < model.error_bound(1.0) / 2


def test_files_of_format_version_4():
    """They are made as those of version 3, but with a test norm that weights the two fields."""
    terms, _ = saddle()
    weights = np.repeat([4.0, 5.0], [12, 6])
    op = scm.AffineOperator(
        terms, ["1", "mu[0]"], fields=np.arange(18) // 12, test_inner_product=np.diag(weights)
    )
    bounds = scm.load(DATA / "bounds-v4.npz")
    model = rb.load(DATA / "reduced-model-v4.npz", op=op)
    assert bounds.converged
    assert bounds.gap(np.linspace(0, 3, 50)).max() <= 0.5
    for mu in MU:
        matrix = terms[0] + mu * terms[1]
        beta = np.linalg.norm(matrix / np.sqrt(weights)[:, None], -2)
        assert bounds.lower(mu) <= beta <= bounds.upper(mu)
        error = model.reconstruct(mu).array - np.linalg.solve(matrix, np.ones(18))
        assert np.linalg.norm(error[:12]) <= model.error_bound(mu, field=0) <= model.error_bound(mu)
    assert model.error_bound(1.0, field=0) < model.error_bound(1.0) / 2


def test_a_file_of_format_version_4_with_cells_around_a_resonance():
    """It is for `modes(40)` on the box [1.2, 2.8]."""
    _, beta = modes(40)
    bounds = scm.load(DATA / "subspace-v4.npz")
    k = np.linspace(1.2, 2.8, 200)
    assert bounds.coverage > 0.999999
    assert (bounds.lower(k) <= beta(k)).all()
    assert (beta(k) <= bounds.upper(k)).all()
    assert bounds.gap(k).max() <= 0.5


def test_files_of_format_version_3_with_remainders():
    """They are for (u′, v′) + (u / (1 + μx), v) on 8 cells, in H¹, with μ in [0, 3].

    The load is |x − μ/3|, whose remainder is evaluated at each point, and the output exp(−μx).
    """
    bounds, model = (
        scm.load(DATA / "interpolated-v3.npz"),
        rb.load(DATA / "interpolated-model-v3.npz"),
    )
    x = ((np.arange(8)[:, None] + 0.5 + np.array([-1, 1]) / 12**0.5) / 8).ravel()
    hats = np.maximum(1 - abs(8 * x[:, None] - np.arange(9)), 0)
    slopes = np.diff(np.eye(9), axis=0)
    stiffness = 8 * slopes.T @ slopes
    for mu in np.linspace(0.1, 2.9, 5):
        matrix = stiffness + (hats.T / (1 + mu * x)) @ hats / 16
        beta = scipy.linalg.eigvalsh(matrix, stiffness + hats.T @ hats / 16)[0]
        assert 0.5 * beta <= bounds.lower(mu) <= beta <= bounds.upper(mu)
        exact = np.exp(-mu * x) @ hats @ np.linalg.solve(matrix, abs(x - mu / 3) @ hats) / 16**2
        assert abs(model.output(mu) - exact) <= model.output_error_bound(mu) < 0.3
    assert bounds.lower(3.1) == 0


@pytest.mark.parametrize("method", [scm.certify, scm.nnscm, scm.coercive_scm, scm.squared_scm])
def test_a_round_trip_changes_nothing(wave, method, tmp_path):
    bounds = method(wave.op, wave.box.grid(9))
    bounds.save(tmp_path / "no_suffix")
    assert [path.name for path in tmp_path.iterdir()] == ["no_suffix"]
    loaded, points = scm.load(tmp_path / "no_suffix"), wave.box.sample(300)
    assert (loaded.lower(points) == bounds.lower(points)).all()
    assert (loaded.upper(points) == bounds.upper(points)).all()
    assert (repr(loaded), loaded.history) == (repr(bounds), bounds.history)
    with np.load(tmp_path / "no_suffix", allow_pickle=False) as file:
        assert max(file[name].size for name in file) < wave.op.size * 1.5


def test_a_callable_is_passed_again_and_checked(tmp_path):
    def theta(mu):
        return [1, np.cos(mu[0])]

    bounds = scm.certify(scm.AffineOperator([2 * np.eye(2), np.eye(2)], theta), MU)
    bounds.save(path := tmp_path / "bounds.npz")
    assert scm.load(path, theta=theta).lower(0.2) == bounds.lower(0.2)
    assert scm.load(path, theta=["1", "cos(mu[0])"]).lower(0.2) == bounds.lower(0.2)
    with pytest.raises(scm.InputError, match="pass it again as theta="):
        scm.load(path)
    with pytest.raises(scm.InputError, match="theta differs"):
        scm.load(path, theta=lambda mu: [1, np.cos(mu[0]) + 1e-9])


def test_a_failed_save_leaves_the_old_file(tmp_path):
    script = f"""
import resource, signal, dolfinx_scm as scm
bounds = scm.load({str(BOUNDS)!r})
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))
try:
    bounds.save("bounds.npz")
except OSError:
    print("disk full")
"""
    (tmp_path / "bounds.npz").write_text("old")
    assert "disk full" in run(1, "-c", script, cwd=tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_loading_needs_no_fenicsx_and_offline_names_say_how_to_get_it():
    script = f"""
import sys
for name in "dolfinx ufl basix petsc4py slepc4py mpi4py matplotlib pymor".split():
    sys.modules[name] = None
import dolfinx_scm as scm
print(scm.load({str(BOUNDS)!r}).lower(0.25), scm.rb.load({str(MODEL)!r}).error_bound(0.25))
for name in "certify separate AffineOperator rb.greedy plot interop.pymor".split():
    try:
        eval("scm." + name)
    except scm.MissingDependencyError as error:
        print(error)
"""
    values, *errors = run(1, "-c", script).splitlines()
    assert values == f"{scm.load(BOUNDS).lower(0.25)} {rb.load(MODEL).error_bound(0.25)}"
    assert ["conda-forge" in line for line in errors] == [True] * 4 + [False] * 2
    assert all("pip install" in line for line in errors)


def altered(source, target, header=(), **arrays):
    with np.load(source) as file:
        fields = json.loads(file["header"].tobytes()) | dict(header)
        text = np.frombuffer(json.dumps(fields).encode(), np.uint8)
        np.savez(target, **{**file, "header": text, **arrays})
    return target


def test_truncated_foreign_and_newer_files_are_told_apart(tmp_path):
    path, data = tmp_path / "file.npz", BOUNDS.read_bytes()
    for length in (0, 3, 100, len(data) // 2, len(data) - 1):
        path.write_bytes(data[:length])
        with pytest.raises(scm.FileFormatError, match="is truncated"):
            scm.load(path)
    for write in (
        lambda: path.write_text("mu,beta"),
        lambda: np.savez(path, beta=np.ones(3)),
        lambda: np.savez(path, header=np.array(["a"])),
        lambda: altered(BOUNDS, path, {"format": "other"}),
    ):
        write()
        with pytest.raises(scm.FileFormatError, match="is a foreign file"):
            scm.load(path)
    with pytest.raises(scm.FileFormatError, match=r"version 5, newer.*upgrade"):
        scm.load(altered(BOUNDS, path, {"version": 5}))
    with pytest.raises(scm.FileFormatError, match=r"open it with dolfinx_scm\.rb\.load"):
        scm.load(MODEL)


def test_loading_runs_no_code(tmp_path):
    class Marker:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    path = tmp_path / "file.npz"
    with pytest.raises(scm.FileFormatError, match="type of noise"):
        scm.load(altered(BOUNDS, path, noise=np.array([Marker()])))
    with pytest.raises(scm.FileFormatError, match="not valid"):
        scm.load(altered(BOUNDS, path, {"theta": ["1", f"open({str(tmp_path / 'ran')!r}, 'w')"]}))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize(
    ("shape", "length"), [((10**11,), 8), ((10**11, 0), 0), ((10**7,), 8 * 10**7)]
)
def test_sizes_are_checked_before_memory_is_taken(tmp_path, shape, length):
    member = io.BytesIO()
    np.lib.format.write_array_header_1_0(
        member, {"descr": "<f8", "fortran_order": False, "shape": shape}
    )
    (path := tmp_path / "file.npz").write_bytes(BOUNDS.read_bytes())
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as file:
        file.writestr("extra.npy", member.getvalue() + bytes(length))
    tracemalloc.start()
    with pytest.raises(scm.FileFormatError, match="claims"):
        scm.load(path)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 5e6


def values_of(path, source):
    if "model" in source.name:
        model = rb.load(path)
        return model.output_error_bound(MU).reshape(len(MU), -1).sum(axis=1) + model.error_bound(MU)
    return scm.load(path).lower(np.outer(MU, np.ones(6)) if source.name == "bounds-v2.npz" else MU)


@pytest.mark.parametrize("source", [BOUNDS, MODEL], ids=["bounds", "model"])
def test_damaged_bytes_are_refused_or_harmless(tmp_path, source):
    rng, data, path = np.random.default_rng(0), source.read_bytes(), tmp_path / "file.npz"
    expected, refused = values_of(source, source), 0
    for _ in range(400):
        damaged = np.frombuffer(data, np.uint8).copy()
        # Half of the damage goes to the table of contents at the end.
        places = rng.integers(rng.choice([0, len(data) - 1500]), len(data), rng.integers(1, 4))
        damaged[places] = rng.integers(256, size=len(places))
        path.write_bytes(damaged.tobytes())
        try:
            assert (values_of(path, source) == expected).all()
        except scm.FileFormatError:
            refused += 1
    assert refused > 200


@pytest.mark.parametrize(
    "name",
    [
        "bounds-v1",
        "bounds-v2",
        "bounds-v3",
        "bounds-v4",
        "subspace-v4",
        "interpolated-v3",
        "interpolated-model-v3",
        "checkpoint-v2",
        "reduced-model-v1",
        "reduced-model-v2",
    ],
)
@pytest.mark.filterwarnings("ignore::dolfinx_scm.SCMWarning")  # Wrong numbers are refuted.
def test_well_formed_files_with_wrong_contents_raise_only_our_errors(tmp_path, name):
    rng, refused, source = np.random.default_rng(1), 0, DATA / f"{name}.npz"
    with np.load(source) as file:
        arrays = dict(file)
    fields = list(json.loads(arrays.pop("header").tobytes()))
    oddities = [None, -1, 1e300, "x", [], ["mu[5]"] * 2, [1, 2], {}, True, "squared_scm"]
    tries = 120 if name == "bounds-v3" or "v4" in name else 400  # These take far longer to load.
    for _ in range(tries):
        name = rng.choice(list(arrays))
        array = arrays[name]
        variants = [array[None], array.T, -array, 0 * array, array + 7]
        variants += [array[:0], array[1:], array[..., 1:]] if array.ndim else []
        variants += [array.astype(complex), array * np.nan, np.ones(())]
        changes = {name: variants[rng.integers(len(variants))]}
        if rng.random() < 0.3:
            changes = {"header": {rng.choice(fields): oddities[rng.integers(len(oddities))]}}
        try:
            with np.errstate(all="ignore"):
                values = values_of(altered(source, tmp_path / "file.npz", **changes), source)
            assert values.shape == MU.shape
        except scm.SCMError:
            refused += 1
    assert refused > 3 / 8 * tries
