"""The manual's code and the demos run as printed."""

import doctest
import inspect
import re
import shutil

import numpy as np
import pytest
from helpers import ROOT, complex_only, real_only, run

import dolfinx_scm as scm

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL, API = ROOT / "docs/tutorial/index.md", ROOT / "docs/reference/api.md"


def code(page):
    return re.findall(r"(?<!not run -->\n)```python\n(.*?)```", page.read_text(), re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpiexec)])
def test_the_first_example(ranks, tmp_path):
    (script,) = code(PAGES[0])
    assert len(script.splitlines()) <= 30
    (tmp_path / "example.py").write_text(script)
    lower, upper = map(float, run(ranks, "example.py", cwd=tmp_path).splitlines()[-1].split())
    assert 0.9 * upper <= lower <= 0.8531317684 <= upper  # By a dense SVD.
    bounds = scm.load(tmp_path / "beta.npz")
    assert bounds.lower([1.0, 0.5]) == lower
    assert bounds.gap(bounds.box.sample(10_000)).max() <= 0.1


@pytest.mark.parametrize(
    "page", [x for x in PAGES[1:] if code(x) and x not in (TUTORIAL, API)], ids=lambda x: x.name
)
def test_code_in_the_manual(page, tmp_path):
    script = "\n".join([*code(page), "print('reached the end')"])
    assert "reached the end" in run(1, "-c", script, cwd=tmp_path)


def test_the_tutorial_draws_its_figures_and_ends_without_fenicsx(tmp_path):
    *steps, last = code(TUTORIAL)
    assert "['1', 'mu[1]', 'mu[0]**2']" in run(1, "-c", "\n".join(steps), cwd=tmp_path)
    hide = "import sys; sys.modules.update(dict.fromkeys(['dolfinx', 'ufl', 'petsc4py', 'mpi4py']))"
    assert " +- " in run(1, "-c", f"{hide}\n{last}", cwd=tmp_path)
    drawn, shown = (
        {x.name for x in folder.glob("*.png")} for folder in (tmp_path, TUTORIAL.parent)
    )
    assert drawn == shown


def test_links_lead_somewhere_in_the_repository_too():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            assert (target := page.parent / name if name else page).exists(), f"{page}: {name}"
            assert not anchor or anchor in anchors(target), f"{page}: {name}#{anchor}"


def public_objects():
    """Each public function, class and method, with the name under which it is imported."""
    pytest.importorskip("pymor")
    for module in scm, scm.rb, scm.plot, scm.interop.pymor:
        for name in module.__all__:
            yield f"{module.__name__}.{name}", (own := getattr(module, name))
            for key, member in vars(own).items() if inspect.isclass(own) else ():
                if inspect.isfunction(member) and not key.startswith("_"):
                    yield f"{module.__name__}.{name}.{key}", member


@real_only
def test_the_reference_is_complete_and_its_examples_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(code(API)[0], setting := {})
    runner, listed = doctest.DocTestRunner(), re.findall(r":: ([\w.]+)", API.read_text())
    for name, own in public_objects():
        assert name in listed or name.rpartition(".")[0] in listed
        if inspect.isclass(own) and issubclass(own, Exception):
            continue
        text = inspect.getdoc(own)
        if inspect.isfunction(own) and (given := {*inspect.signature(own).parameters} - {"self"}):
            assert given <= set(re.findall(r"\w+", text.partition("Args:")[2])), name
            assert "Raises:" in text, name
            assert "Returns:" in text or name.endswith("save"), name
        examples = doctest.DocTestParser().get_doctest(text, dict(setting), name, None, None)
        assert runner.run(examples) == (0, len(examples.examples) or -1), name


def demo(name, ranks, folder, *options):
    """Run a copy of a demo, away from the checkout's other files."""
    copy = shutil.copy(ROOT / "demos" / f"demo_{name}.py", folder)
    return run(ranks, copy, "--out", folder, *options, cwd=folder)


def test_each_demo_has_a_page_with_its_picture():
    for path in (ROOT / "demos").glob("*.py"):
        page = ROOT / "docs/gallery" / f"{path.stem.removeprefix('demo_')}.md"
        assert f"({page.stem}.png)" in page.read_text()


@pytest.mark.parametrize(
    ("name", "ranks", "options"),
    [
        pytest.param("wave", 2, [], marks=[real_only, pytest.mark.mpiexec]),
        pytest.param("diffusion", 1, [], marks=real_only),
        pytest.param("mapped", 1, ["--cells", 4, "--tol", 0.6], marks=real_only),
        pytest.param("thermal_block", 1, ["--cells", 9], marks=real_only),
        pytest.param("resonances", 1, ["--cells", 8], marks=real_only),
        pytest.param("impedance", 1, ["--cells", 4, "--tol", 0.9], marks=complex_only),
    ],
)
def test_demos(name, ranks, options, tmp_path):
    output = demo(name, ranks, tmp_path, *options)
    assert output.count("The bounds hold at every point") == 1
    assert scm.load(tmp_path / f"{name}.npz").coverage > 0.999
    assert len(list(tmp_path.glob(f"{name}_*.png"))) == 3


@complex_only
@pytest.mark.mpiexec
def test_the_reduced_basis_demo(tmp_path):
    output = demo("reduced_basis", 2, tmp_path, "--cells", 12)
    table = np.array(re.findall(r"^ +[\d.]+ +[\d.]+ +(\S+) +(\S+)$", output, re.M), float)
    assert table.shape == (6, 2)
    assert (table[:, 0] <= table[:, 1]).all()
    assert (tmp_path / "reduced_basis_response.png").exists()
    assert scm.rb.load(tmp_path / "reduced_basis.npz").converged
    assert 'Name="' in (tmp_path / "reduced_basis.xdmf").read_text()


@real_only
@pytest.mark.mpiexec
def test_the_stokes_demo(tmp_path):
    output = demo("stokes", 2, tmp_path, "--cells", 3, "--tol", 0.7)
    assert output.count("The bounds hold at every point") == 1
    assert scm.load(tmp_path / "stokes.npz").coverage > 0.999
    assert len(list(tmp_path.glob("stokes_*.png"))) == 3
    rows = re.findall(r"^(?:velocity|pressure) +(\S+) +(\S+)$", output, re.M)
    (errors, limits), model = np.array(rows, float).T, scm.rb.load(tmp_path / "reduced_stokes.npz")
    assert (errors <= limits).tolist() == [True, True]
    assert model.error_bound([1.4, 1.0], field=0) < model.error_bound([1.4, 1.0]) / 2
    assert (tmp_path / "reduced_stokes_errors.png").exists()


@real_only
def test_the_duct_demo(tmp_path):
    output = demo("duct", 1, tmp_path, "--cells", 2)
    table = np.array(re.findall(r"^ +[\d.]+ +([\d.]+) +(\S+) +(\S+)$", output, re.M), float)
    assert table[0, 0] == pytest.approx(3, abs=1e-3)  # A straight duct's resistance is its length.
    assert (table[:, 1] <= table[:, 2]).all()
    assert table[:, 2].max() < 1e-2
    assert (tmp_path / "duct.png").exists()


@real_only
def test_a_demos_help_and_command_line(tmp_path):
    assert "--tol" in demo("wave", 1, tmp_path, "--help")
    assert "for scm_ solve" in demo("wave", 1, tmp_path, "--cells", 4, "-scm_eps_monitor")
