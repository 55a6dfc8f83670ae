"""The grids on which polynomials provably follow a formula."""

import numpy as np
import pytest
from scipy.interpolate import BarycentricInterpolator

from dolfinx_scm.parameters.chebyshev import proved_grid
from dolfinx_scm.parameters.expressions import parse

RANGES = np.array([[0.1, 2.0]])
#: One datum, `mu[1]`, which lies between 0 and 1.
DATA = np.array([[[0.0, 1.0]]])


@pytest.mark.parametrize("text", ["sqrt(mu[0] + mu[1])", "log(mu[0] + mu[1] + 0.3)"])
def test_a_grid_beside_a_branch_cut(text):
    node = parse(text)
    (nodes,) = proved_grid([node], np.ones(1), RANGES, DATA, 1e-9).nodes
    assert len(nodes) < 80
    mu = np.linspace(0.1, 2.0, 1000)
    polynomial = BarycentricInterpolator(nodes, node.evaluate([nodes, 0.0]))
    assert abs(polynomial(mu) - node.evaluate([mu, 0.0])).max() <= 1e-9


def test_no_grid_across_a_branch_point():
    assert proved_grid([parse("sqrt(mu[0] - mu[1] + 0j)")], np.ones(1), RANGES, DATA, 1e-9) is None
