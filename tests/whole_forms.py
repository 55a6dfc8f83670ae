"""The dense truth of a whole UFL form, as DOLFINx assembles it on any number of ranks."""

import numpy as np
import scipy.linalg
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from helpers import gathered


def dense(form, **settings):
    """The matrix of a form, or of a nested list of blocks."""
    if isinstance(form, list):
        return np.block([[dense(block, **settings) for block in row] for row in form])
    matrix = assemble_matrix(fem.form(form, **settings), bcs=[])
    matrix.assemble()
    return gathered(matrix)


def beta(form, gram, mu, point, **settings):
    """β of the form while the Constant `mu` holds the point."""
    before = mu.value.copy()
    mu.value[...] = point
    matrix = dense(form, **settings)
    mu.value[...] = before
    gram = dense(gram, **settings)
    scales = np.diag(gram).real ** -0.5
    inverse = np.linalg.inv(np.linalg.cholesky(scales[:, None] * gram * scales)) * scales
    return scipy.linalg.svdvals(inverse @ matrix @ inverse.conj().T)[-1]


def assert_bounds(bounds, form, gram, mu, points, **settings):
    """The bounds enclose β at each point, and are as close as their `tol` says."""
    for point in points:
        truth = beta(form, gram, mu, point, **settings)
        lower, upper = bounds.lower(point), bounds.upper(point)
        assert lower <= truth * (1 + 1e-10), point
        assert truth <= upper * (1 + 1e-10), point
        assert lower >= (1 - bounds.tol) * upper, point
