"""The integrands of blocks and of single fields, against the spectra of the matrices."""

import numpy as np
import problems
import pytest
import saddles
import ufl
from dolfinx import fem, mesh
from helpers import COMM
from ufl import dS, dx, grad, inner

import dolfinx_scm as scm


def pointwise_range(integrands, theta):
    """The least and the largest eigenvalue of C(θ) against D, where D is definite."""
    values = []
    for block in (x for each in integrands.blocks for x in each):
        whitening = np.linalg.inv(np.linalg.cholesky(block[-1]))
        values += [
            *np.linalg.eigvalsh(whitening @ np.tensordot(theta, block[:-1], 1) @ whitening.T)
        ]
    return min(values), max(values)


@pytest.mark.parallel
@pytest.mark.complex
@pytest.mark.three_ranks
@pytest.mark.parametrize("layout", ["mixed", "blocks"])
def test_only_the_chosen_block_needs_to_be_readable(layout):
    domain = mesh.create_unit_square(COMM, 3, 3)
    if layout == "mixed":
        space = saddles.mixed_space(domain, ("DG", 0), ("Lagrange", 1, (2,)))
    else:
        elements = ("DG", 0), ("Lagrange", 1, (2,))
        space = ufl.MixedFunctionSpace(*(fem.functionspace(domain, x) for x in elements))
    (p, u), (q, v) = ufl.TrialFunctions(space), ufl.TestFunctions(space)
    x, mass = ufl.SpatialCoordinate(domain), inner(u, v)
    forms = [
        (inner(u.dx(0), v.dx(0)) + x[0] * inner(p, ufl.div(v))) * dx
        + inner(ufl.jump(p), ufl.jump(q)) * dS,
        (inner(u.dx(1), v.dx(1)) + mass) * dx,
        x[1] * inner(p, q) * dx,
        x[1] * mass * dx,
    ]
    norm = (inner(grad(u), grad(v)) + mass + inner(p, q)) * dx
    op = scm.assemble_operator(forms, ["1"] * 4, inner_product=norm)._operator
    found = op.field_integrands(np.array([1]), np.ones(4, bool))
    assert found.read.tolist() == [True, True, True, False, True]
    assert pointwise_range(found, [2.0, 5.0, 7.0, 0.0]) == pytest.approx((2.0, 5.0))
    assert 0 < found.misfits.max() < 1e-12
    found = op.field_integrands(np.array([1]), np.arange(4) == 1)
    assert found.read.tolist() == [False, True, False, False, True]
    assert op.integrands is None


def test_a_block_on_another_mesh_is_unread():
    domain = mesh.create_unit_square(COMM, 3, 3)
    wall = mesh.create_submesh(domain, *problems.boundary_facets(domain))[0]
    spaces = [fem.functionspace(x, ("Lagrange", 1)) for x in (wall, domain)]
    (p, u), (q, v) = map(ufl.TrialFunction, spaces), map(ufl.TestFunction, spaces)
    on_wall, stiffness, mass = inner(p, q) * dx, inner(grad(u), grad(v)) * dx, inner(u, v) * dx
    forms = [[[None, None], [None, x]] for x in (stiffness, mass)] + [
        [[on_wall, None], [None, mass]]
    ]
    norm = [[on_wall, None], [None, stiffness + mass]]
    op = scm.assemble_operator(forms, ["1"] * 3, inner_product=norm)._operator
    assert op.integrands.read.tolist() == [True, True, False, False]
    found = op.field_integrands(np.array([1]), np.ones(3, bool))
    assert found.read.all()
    assert pointwise_range(found, [2.0, 1.0, 3.0]) == pytest.approx((2.0, 4.0))
