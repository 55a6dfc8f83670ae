"""Imports point down the layers only (docs/architecture.md)."""

import ast
import re
import sys

import pytest
from helpers import ROOT

#: Each layer, from the bottom, with the packages that it is the first to use.
LAYERS = {
    "support": {"numpy", "scipy"},
    "parameters": set(),
    "separation": {"ufl"},
    "linear_programs": set(),
    "integrands": set(),
    "certificates": set(),
    "online": set(),
    "truth": {"mpi4py", "petsc4py", "slepc4py"},
    "fem": {"dolfinx", "basix"},
    "offline": set(),
    "methods": set(),
    "rb": set(),
    "verification": set(),
    "plot": {"matplotlib"},
    "interop": {"pymor"},
}
#: What other libraries offer under no other name.
FOREIGN = {"_cache", "_cpp_object", "_getframe", "_ufl_expr_reconstruct_"}
PACKAGE = ROOT / "dolfinx_scm"
#: The parts of two layers, from the bottom.
PARTS = {
    "truth": [
        "algebra",
        "solvers",
        "operator",
        "spectra",
        "deflation",
        "workspace",
        "groups",
        "constants",
        "fields",
    ],
    "offline": ["run", "greedy", "box", "driver"],
}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports(layer):
    paths = [*PACKAGE.glob(f"{layer}/**/*.py"), *PACKAGE.glob(f"{layer}.py")]
    assert paths
    for path in paths:
        # A certificate's prover lives beside it, but belongs to the layer above `offline`.
        highest = "offline" if "prove" in path.parts else layer
        below = list(LAYERS)[: list(LAYERS).index(highest) + 1]
        allowed = set(below).union(*(LAYERS[name] for name in below), sys.stdlib_module_names)
        depth = len(path.relative_to(PACKAGE).parts)
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                assert {alias.name.split(".")[0] for alias in node.names} <= allowed, path
            elif isinstance(node, ast.ImportFrom) and node.level in (0, depth):
                # The public name `rb.verify` belongs to the layer above, and loads on first use.
                is_export = (path, node.module) == (
                    PACKAGE / "rb/__init__.py",
                    "verification.models",
                )
                assert is_export or node.module.split(".")[0] in allowed, path


@pytest.mark.parametrize("layer", PARTS)
def test_imports_within_a_layer(layer):
    for path in (PACKAGE / layer).rglob("[!_]*.py"):
        inside = path.relative_to(PACKAGE / layer).with_suffix("").parts
        below = PARTS[layer][: PARTS[layer].index(inside[0])]
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == len(inside):
                assert node.module.split(".")[0] in below, path


def test_only_provers_and_methods_import_provers():
    for path in PACKAGE.rglob("*.py"):
        if not {"prove", "methods"} & set(path.relative_to(PACKAGE).parts):
            assert not re.search(r"^\s*from \S*\bprove\b", path.read_text(), re.MULTILINE), path


@pytest.mark.parametrize("kind", ["saddle", "subspace"])
def test_a_kind_of_certificate_is_named_only_in_its_folder_and_the_registry(kind):
    folder = PACKAGE / "certificates" / kind
    naming = {path for path in PACKAGE.rglob("*.py") if kind in path.read_text().lower()}
    outside = {path for path in naming if folder not in path.parents}
    assert outside == {PACKAGE / "certificates/registry.py"}


def test_each_folder_says_what_it_is_for():
    for path in PACKAGE.rglob("__init__.py"):
        docstring = ast.get_docstring(ast.parse(path.read_text()))
        assert len(re.findall(r"\.(\s|$)", docstring)) >= 2, path


def test_no_file_reaches_into_the_private_members_of_another():
    for path in PACKAGE.rglob("*.py"):
        used = [x for x in ast.walk(ast.parse(path.read_text())) if isinstance(x, ast.Attribute)]
        own = {x.attr for x in used if getattr(x.value, "id", "") == "self"}
        private = {x.attr for x in used if re.fullmatch(r"_[a-z]\w*", x.attr)}
        assert private - own <= FOREIGN, path
