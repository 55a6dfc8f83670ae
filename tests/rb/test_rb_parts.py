"""The space, the estimator and the greedy do not depend on the stationary problem."""

import ast

import pytest
from helpers import ROOT

#: What each part may import from the rest of `rb`.
MAY_IMPORT = {
    "estimator": set(),
    "solver": {"estimator"},
    "space": {"estimator"},
    "training": set(),
}


@pytest.mark.parametrize("part", MAY_IMPORT)
def test_a_part_imports_only_what_it_may(part):
    paths = list((ROOT / "dolfinx_scm" / "rb" / part).glob("*.py"))
    assert paths
    for path in paths:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                assert node.module.split(".")[0] in MAY_IMPORT[part], path
