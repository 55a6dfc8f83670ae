"""Imports point down the layers only (docs/architecture.md)."""

import ast
import sys

import pytest
from helpers import ROOT

#: Each layer, from the bottom, with the packages that it is the first to use.
LAYERS = {
    "online": {"numpy", "scipy"},
    "truth": {"mpi4py", "petsc4py", "slepc4py"},
    "offline": set(),
    "fem": {"dolfinx", "ufl"},
    "rb": set(),
    "plot": {"matplotlib"},
    "interop": {"pymor"},
}
PACKAGE = ROOT / "dolfinx_scm"


@pytest.mark.parametrize("layer", LAYERS)
def test_imports(layer):
    below = list(LAYERS)[: list(LAYERS).index(layer) + 1]
    allowed = set(below).union(*(LAYERS[name] for name in below), sys.stdlib_module_names)
    paths = [*PACKAGE.glob(f"{layer}/*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert paths
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                assert {alias.name.split(".")[0] for alias in node.names} <= allowed, path
            elif isinstance(node, ast.ImportFrom) and (node.level != 1 or path.parent == PACKAGE):
                assert node.module.split(".")[0] in allowed, path
