"""What a user gets from the sdist, from `help`, and from a type checker."""

import shutil
import tarfile

import numpy as np
import pytest
from helpers import ROOT, finished, real_only, run, start

import dolfinx_scm as scm


@real_only
def test_the_tests_in_the_sdist_have_all_that_they_need(tmp_path):
    pytest.importorskip("setuptools", minversion="77")
    products = ["*.egg-info", ".*_cache", "__pycache__", "build", "results"]
    unwanted = shutil.ignore_patterns(".venv*", ".git", *products)
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=unwanted)
    run(1, "-c", "from setuptools import build_meta; build_meta.build_sdist('..')", cwd=source)
    (archive,) = tmp_path.glob("*.tar.gz")
    with tarfile.open(archive) as file:
        names = {name.partition("/")[2] for name in file.getnames()}
    needed = [
        path
        for folder in ("tests", "benchmarks", "demos", "docs")
        for path in (source / folder).rglob("*.*")
    ]
    assert {str(x.relative_to(source)) for x in needed if x.suffix != ".pyc"} <= names


def test_help_without_fenicsx():
    script = """
import sys
sys.modules.update(dict.fromkeys("dolfinx ufl basix petsc4py slepc4py mpi4py matplotlib".split()))
import dolfinx_scm
help(dolfinx_scm)
help(dolfinx_scm.rb)
"""
    text = run(1, "-c", script)
    assert all(word in text for word in ("class Bounds", "certify", "class ReducedModel"))
    assert {"certify", "plot", "rb"} <= set(dir(scm))


@real_only
def test_what_a_type_checker_sees(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "user.py").write_text("""
import dolfinx_scm as scm
scm.certfy
scm.rb.gredy
scm.certify, scm.rb.greedy, scm.plot.rounds
reveal_type(scm.load("a").lower(1.0))
reveal_type(scm.load("a").upper([1.0, 2.0]))
""")
    arguments = "--follow-imports=silent", "--config-file=pyproject.toml", tmp_path / "user.py"
    lines = finished(start(1, "-m", "mypy", *arguments), 240).splitlines()
    assert [line.split(":")[1] for line in lines if "error:" in line] == ["3", "4"]
    one, many = (line.partition("type is ")[2] for line in lines if "Revealed" in line)
    assert one in ('"float"', '"builtins.float"')
    assert "float64" in many


def test_what_a_killed_run_left_beside_its_checkpoint_is_removed(tmp_path):
    left, other = (tmp_path / f".{name}.{'a' * 32}.tmp" for name in ("run.npz", "run.npz.old"))
    left.touch(), other.touch()
    scm.certify(scm.AffineOperator([np.eye(2)], ["1"]), [1.0], checkpoint=tmp_path / "run.npz")
    assert {path.name for path in tmp_path.iterdir()} == {"run.npz", other.name}
