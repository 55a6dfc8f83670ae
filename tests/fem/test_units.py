"""No result depends on the units of a field, of a term, of the load or of the mesh."""

import numpy as np
import plate
import problems
import pytest
import ufl
from dolfinx import fem, mesh
from helpers import COMM, Dense, certificate_of, constant, gathered, unit_square
from plate import Plate
from ufl import dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import rb
from dolfinx_scm.integrands.splitting import split

TRAIN = plate.BOX.sample(30)


@pytest.mark.parallel
def test_a_piezoelectric_plate_in_si_units():
    op = Plate().halves()
    bounds, dense = scm.certify(op, TRAIN), Dense.of(op)
    assert bounds.converged
    assert dense.beta(plate.WEAK) == pytest.approx(0.1807, abs=1e-4)
    assert 0.09 < bounds.lower(plate.WEAK) <= 0.1807
    dense.assert_enclosed(bounds, np.vstack([plate.BOX.grid(2)[::3], TRAIN[:10]]))


@pytest.fixture(scope="module")
def in_si():
    op = Plate(4).halves()
    return scm.certify(op, TRAIN), Dense.of(op)


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.parallel), 1, 2, 3])
def test_powers_of_ten_change_nothing(seed, in_si):
    """X changes with the fields and the mesh, so β is that of the plate in SI units."""
    powers = 10.0 ** np.random.default_rng(seed).integers(-12, 13, 11)
    (reference, dense), body = in_si, Plate(4, powers[:3], powers[3])
    op = body.halves(powers[4:10])
    bounds = scm.certify(op, TRAIN)
    assert bounds.converged
    assert abs(bounds.num_eigensolves - reference.num_eigensolves) <= 2
    points = np.vstack([plate.WEAK, TRAIN[:5], 1.5 * plate.BOX.sample(10, seed + 1) - 0.1])
    dense.assert_enclosed(bounds, points)
    floor = certificate_of(bounds, "pointwise").floor.at(bounds._result.coordinates(points))
    assert (floor > 0).all()
    assert (floor <= [dense.alpha(mu) for mu in points]).all()

    load = body.load(powers[10])
    rhs = rb.assemble_functional(op, [load], ["1"])
    model = rb.greedy(op, rhs, bounds, TRAIN, tol=0.05, relative=True)
    assert model.converged
    if COMM.size == 1:
        free, gram = op._operator.space.free, gathered(op.inner_product)
        scale, theta = np.diag(gram).real ** -0.5, op._operator.theta(plate.WEAK)
        matrix = scale[:, None] * np.tensordot(theta, [*map(gathered, op.matrices)], 1) * scale
        vector = fem.assemble_vector(fem.form(load)).array[free]
        exact = scale * np.linalg.solve(matrix, scale * vector)
        error = model.reconstruct(plate.WEAK).x.array[free] - exact
        size = np.sqrt(np.vdot(error, gram @ error).real)
        assert size <= model.error_bound(plate.WEAK) <= 100 * size


@pytest.mark.parallel
def test_a_change_in_the_field_with_small_units_is_seen(folder):
    body, path, train = Plate(), folder / "run.npz", [0.0, 100.0]
    bounds = scm.certify(body.vibrating(), train, checkpoint=path)
    changed = body.vibrating(6e-10)
    assert Dense.of(changed).beta(100) == pytest.approx(0.350, abs=1e-3)
    for other in (changed, body.vibrating(6.00001e-9), Plate(units=(1, 1, 1.001)).vibrating()):
        with pytest.raises(scm.InputError, match="another operator"):
            scm.certify(other, train, checkpoint=path)
    with pytest.raises(scm.InputError, match="another operator"):
        rb.greedy(
            changed, rb.assemble_functional(changed, [body.load()], ["1"]), bounds, train, tol=1
        )
    assert scm.certify(Plate().vibrating(), train, checkpoint=path).converged


@pytest.mark.parametrize("two_norms", [False, True])
def test_a_change_in_a_field_that_the_norm_does_not_scale_is_seen(two_norms, tmp_path):
    def certify(small):
        norms = {"test_inner_product": 2 * np.eye(2)} if two_norms else {}
        op = scm.AffineOperator([np.diag([1e12, small])], ["1"], inner_product=np.eye(2), **norms)
        return scm.certify(op, [1.0], checkpoint=tmp_path / "run.npz", max_eigensolves=1)

    certify(1.0)
    with pytest.raises(scm.InputError, match="another operator"):
        certify(0.9)


def test_what_blocks_drop_is_counted():
    """In the basis (1, ±1), the term has the eigenvalue −2⁻⁵⁰, which is taken for zero."""
    off = 1 + 2.0**-50
    units = np.outer(*[[2.0**40, 2.0**-40]] * 2)
    blocks, errors = split(np.array([[[1, off], [off, 1]], np.eye(2)]) * units, np.ones(2))
    assert sorted(x[0, 0, 0] / x[1, 0, 0] for x in blocks) == [0, pytest.approx(2)]
    assert (errors[0] / np.diag(units) >= off - 1).all()
    assert (errors[0] / np.diag(units) < 1e-13).all()


def test_coefficients_in_units_far_apart_are_told_apart():
    space, u, v = unit_square(4)
    large, small = (fem.Function(fem.functionspace(space.mesh, ("DG", 0))) for _ in range(2))
    large.interpolate(lambda x: 1e12 * (1 + (x[0] > 0.5)))
    small.interpolate(lambda x: 1e-12 * (1 + (x[1] > 0.5)))
    forms = [x * inner(grad(u), grad(v)) * dx for x in (large, small, large)]
    op = scm.assemble_operator(
        forms[:2], ["1", "mu[0]"], inner_product=forms[2], bcs=[problems.clamped(space)]
    )
    assert op._operator.integrands.read.all()


@pytest.mark.parallel
def test_prism_cells():
    domain = mesh.create_unit_cube(COMM, 2, 2, 2, mesh.CellType.prism)
    space = fem.functionspace(domain, ("Lagrange", 1))
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)

    def form(weights):
        return inner(ufl.diag(constant(space, weights)) * grad(u), grad(v)) * dx + inner(u, v) * dx

    forms = [form(x) for x in np.vstack([np.eye(3), 1 - np.eye(3)])]
    op = scm.assemble_operator(forms, [f"mu[{q}]" for q in range(6)], inner_product=form([1] * 3))
    bounds = scm.certify(op, TRAIN)
    assert bounds.converged
    assert op._operator.integrands.read.all()
    Dense.of(op).assert_enclosed(bounds, TRAIN)


@pytest.mark.parallel
def test_a_floor_that_cannot_be_built_fails_no_call():
    def reader(_):
        if COMM.rank == COMM.size - 1:
            raise scm.SolverError("no such cells")

    op = scm.AffineOperator([*map(np.diag, np.eye(6))], [f"mu[{q}]" for q in range(6)])
    op._operator.reader = reader
    with pytest.warns(scm.SCMWarning, match="no such cells"):
        bounds = scm.certify(op, TRAIN)
    assert bounds.converged
    Dense.of(op).assert_enclosed(bounds, TRAIN)
