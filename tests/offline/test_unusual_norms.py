"""Saddle points in norms for which the usual reasoning about their blocks does not hold."""

import basix.ufl
import numpy as np
import pytest
import scipy.linalg
import ufl
from dolfinx import fem, mesh
from helpers import COMM, Dense
from ufl import div, dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm.integrands.comparison import Comparison
from dolfinx_scm.integrands.term_integrands import TermIntegrands

pytestmark = [pytest.mark.parallel, pytest.mark.complex]


@pytest.mark.parametrize("coupling", [0.8, -0.8])
def test_multipliers_of_opposite_signs_that_the_norm_couples(coupling):
    constraint = 0.2 * np.array([[1.0, 1, 0, 0], [1, 0, 1, 0]])
    stiffness = np.diag([1.0, 2, 3, 4, 0, 0])
    constraints = np.zeros((6, 6))
    constraints[:4, 4:] = constraint.T
    constraints[4:, :4] = np.diag([1, -1]) @ constraint
    gram = scipy.linalg.block_diag(np.eye(4), [[1, coupling], [coupling, 1]])
    op = scm.AffineOperator(
        [stiffness, constraints], ["mu[0]", "1"], inner_product=gram, fields=[0, 0, 0, 0, 1, 2]
    )
    bounds = scm.certify(op, [1.0, 1.5, 2.0], tol=0.1)
    assert bounds.converged
    Dense.of(op).assert_enclosed(bounds, np.linspace(0.5, 3, 11))


def test_stokes_flow_in_a_definite_norm_whose_integrand_is_indefinite():
    """Between two walls the least eigenvalue of the Laplacian is π², which is above 9.5."""
    domain = mesh.create_unit_square(COMM, 4, 4)
    elements = [
        basix.ufl.element("P", "triangle", 2, shape=(2,)),
        basix.ufl.element("P", "triangle", 1),
    ]
    space = fem.functionspace(domain, basix.ufl.mixed_element(elements))
    u, p = ufl.TrialFunctions(space)
    v, q = ufl.TestFunctions(space)
    velocities = space.sub(0).collapse()[0]
    walls = mesh.locate_entities_boundary(domain, 1, lambda x: np.isclose(abs(x[1] - 0.5), 0.5))
    dofs = fem.locate_dofs_topological((space.sub(0), velocities), 1, walls)
    viscous = inner(grad(u), grad(v)) * dx
    op = scm.assemble_operator(
        [viscous, -(inner(p, div(v)) + inner(div(u), q)) * dx],
        ["mu[0]", "1"],
        inner_product=viscous - 9.5 * inner(u, v) * dx + inner(p, q) * dx,
        bcs=[fem.dirichletbc(fem.Function(velocities), dofs, space.sub(0))],
    )
    bounds = scm.certify(op, [1.0, 2.0, 4.0], tol=0.5)
    assert bounds.converged
    Dense.of(op).assert_enclosed(bounds, np.geomspace(0.05, 20, 15))


@pytest.mark.parametrize(
    ("gram", "is_semidefinite"),
    [
        ([[1.0, 1], [1, 1]], True),
        ([[0.0, 0], [0, 1]], True),
        ([[1.0, 2], [2, 1]], False),
        ([[0, 1e-20], [1e-20, 1]], False),
        ([[-1e-20, 0], [0, 1]], False),
    ],
)
def test_a_comparison_heeds_the_blocks_on_which_the_terms_vanish(gram, is_semidefinite):
    """The term is 3 times the norm on one block, and zero on another, where the norm is `gram`."""
    blocks = [np.array([[[3.0]], [[1.0]]]), np.array([np.zeros((2, 2)), gram])]
    integrands = TermIntegrands.of(blocks, np.ones(2, bool), np.zeros(2))
    integrands = integrands.in_coordinates(np.empty(0, int), 1.0)
    comparison = Comparison(integrands, np.ones(1, bool), np.array([[0.0, 1.0]]))
    _, largest_ratio = comparison(np.ones(1), np.zeros(1))
    assert largest_ratio[0] == pytest.approx(3 if is_semidefinite else np.inf)
