"""The manual's code and the demos run as printed."""

import re

import numpy as np
import pytest
from helpers import ROOT, complex_only, real_only, run

import dolfinx_scm as scm

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return re.findall(r"(?<!not run -->\n)```python\n(.*?)```", page.read_text(), re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.M)
    return [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


@pytest.mark.parametrize("ranks", [1, 2])
@pytest.mark.mpiexec
def test_the_first_example(ranks, tmp_path):
    (script,) = code(PAGES[0])
    assert len(script.splitlines()) <= 30
    (tmp_path / "example.py").write_text(script)
    lower, upper = map(float, run(ranks, "example.py", cwd=tmp_path).splitlines()[-1].split())
    assert 0.9 * upper <= lower <= 0.8531317684 <= upper  # By a dense SVD.
    bounds = scm.load(tmp_path / "beta.npz")
    assert bounds.lower([1.0, 0.5]) == lower
    assert bounds.gap(bounds.box.sample(10_000)).max() <= 0.1


@pytest.mark.parametrize("page", list(filter(code, PAGES[1:])), ids=lambda page: page.name)
def test_code_in_the_manual(page, tmp_path):
    script = "\n".join([*code(page), "print('reached the end')"])
    assert "reached the end" in run(1, "-c", script, cwd=tmp_path)


def test_links_lead_somewhere_and_the_api_page_is_complete():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            assert (target := page.parent / name if name else page).exists(), f"{page}: {name}"
            assert not anchor or anchor in anchors(target), f"{page}: {name}#{anchor}"
    members = [*vars(scm.Bounds), *vars(scm.rb.ReducedModel), *vars(scm.AffineOperator)]
    names = {*scm.__all__, *scm.rb.__all__, *scm.plot.__all__, *members}
    documented = set(re.findall(r"`(\w+)", (ROOT / "docs" / "api.md").read_text()))
    assert {name for name in names if not name.startswith("_")} <= documented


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
    output = run(ranks, ROOT / "demos" / f"demo_{name}.py", "--out", tmp_path, *options)
    assert output.count("The bounds hold at every point") == 1
    assert scm.load(tmp_path / f"{name}.npz").coverage > 0.999
    assert len(list(tmp_path.glob(f"{name}_*.png"))) == 3


@complex_only
@pytest.mark.mpiexec
def test_the_reduced_basis_demo(tmp_path):
    output = run(2, ROOT / "demos" / "demo_reduced_basis.py", "--out", tmp_path, "--cells", 12)
    table = np.array(re.findall(r"^ +[\d.]+ +[\d.]+ +(\S+) +(\S+)$", output, re.M), float)
    assert table.shape == (6, 2)
    assert (table[:, 0] <= table[:, 1]).all()
    assert (tmp_path / "reduced_basis_response.png").exists()
    assert scm.rb.load(tmp_path / "reduced_basis.npz").converged
    assert 'Name="' in (tmp_path / "reduced_basis.xdmf").read_text()


@real_only
@pytest.mark.mpiexec
def test_the_stokes_demo(tmp_path):
    options = "--out", tmp_path, "--cells", 3, "--tol", 0.7
    output = run(2, ROOT / "demos" / "demo_stokes.py", *options)
    assert output.count("The bounds hold at every point") == 1
    assert scm.load(tmp_path / "stokes.npz").coverage > 0.999
    assert len(list(tmp_path.glob("stokes_*.png"))) == 3
    rows = re.findall(r"^(?:velocity|pressure) +(\S+) +(\S+)$", output, re.M)
    (errors, limits), model = np.array(rows, float).T, scm.rb.load(tmp_path / "reduced_stokes.npz")
    assert (errors <= limits).tolist() == [True, True]
    assert model.error_bound([1.4, 1.0], field=0) < model.error_bound([1.4, 1.0]) / 2
    assert (tmp_path / "reduced_stokes_errors.png").exists()


@real_only
def test_a_demos_help_and_command_line(tmp_path):
    demo = ROOT / "demos" / "demo_wave.py"
    assert "--tol" in run(1, demo, "--help")
    assert "for scm_ solve" in run(1, demo, "--cells", 4, "-scm_eps_monitor", cwd=tmp_path)
