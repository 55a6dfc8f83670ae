"""The bounds of velocity and pressure with two norms and with interpolated forms.

The true errors come from dense solves of the whole forms, as DOLFINx assembles them.
"""

import pickle

import numpy as np
import pytest
import saddles
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_vector
from helpers import COMM
from petsc4py import PETSc
from ufl import dx, grad, inner
from whole_forms import dense

import dolfinx_scm as scm
from dolfinx_scm import rb
from dolfinx_scm.certificates.saddle.bound import SaddlePoint
from dolfinx_scm.online.bounds import result_of

BOX = scm.ParameterBox([(0.5, 1.5)])
TRAIN = np.linspace(0.5, 1.5, 9)
POINTS = np.array([0.53, 0.9, 1.21, 1.5])


def whole(owned):
    """All ranks' entries of an array, in the order of the gathered matrices."""
    return np.concatenate(COMM.allgather(np.array(owned)))


class Channel:
    """Stokes flow in a channel. A small source of mass gives the residual a part in each field."""

    def __init__(self, *, affine_viscosity=True, affine_force=True, test_norm=None):
        self.space = saddles.taylor_hood(mesh.create_unit_square(COMM, 3, 3))
        self.mu = saddles.parameters(self.space, 1)
        self.bc = saddles.fixed_except(self.space, lambda x: np.isclose(x[0], 1))
        u, p = ufl.TrialFunctions(self.space)
        v, q = ufl.TestFunctions(self.space)
        x, y = ufl.SpatialCoordinate(self.space.mesh)
        mu = self.mu[0]
        viscosity = 1 + mu * x if affine_viscosity else ufl.exp(mu * x)
        force = mu * y if affine_force else ufl.sin(2 * mu * y)
        self.form = viscosity * inner(grad(u), grad(v)) * dx
        self.form -= (inner(p, ufl.div(v)) + inner(ufl.div(u), q)) * dx
        self.load = (inner(force, v[0]) + inner(x * y, v[1]) + inner(mu**2 * x / 100, q)) * dx
        self.norm = (inner(grad(u), grad(v)) + inner(p, q)) * dx

        keywords = {"inner_product": self.norm, "bcs": [self.bc]}
        if test_norm is not None:
            keywords["test_inner_product"] = test_norm(u, p, v, q) * dx
        if affine_viscosity:
            self.op = scm.assemble_operator(*scm.separate(self.form, self.mu), **keywords)
        else:
            self.op = scm.interpolate_operator(self.form, self.mu, BOX, tol=1e-3, **keywords)
        self.rhs = rb.interpolate_functional(self.op, self.load, self.mu, box=BOX, tol=1e-3)
        self.bounds = scm.certify(self.op, TRAIN, progress=False)

    def saddle_floor(self):
        """The saddle point's own lower bound at `POINTS`, before any remainder is taken off."""
        result = result_of(self.bounds)
        saddle = result.record.certificates.get(SaddlePoint)
        return saddle.best().at(result.coordinates(POINTS[:, None]))

    def true_errors(self, model):
        """The error of each field in its block of X, with one row for each of `POINTS`."""
        count = self.space.dofmap.index_map.size_local
        dofs = np.arange(count)
        is_free = whole(~np.isin(dofs, self.bc.dof_indices()[0]))
        is_velocity = whole(np.isin(dofs, self.space.sub(0).dofmap.list))
        gram = dense(self.norm)
        rows = []
        for point in POINTS:
            self.mu.value[...] = point
            matrix = dense(self.form)[is_free][:, is_free]
            load = assemble_vector(fem.form(self.load))
            load.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            error = -whole(model.reconstruct(point).x.array[:count])
            error[is_free] += np.linalg.solve(matrix, whole(load.array_r)[is_free])
            parts = (error * is_velocity, error * ~is_velocity)
            rows.append([abs(np.vdot(part, gram @ part)) ** 0.5 for part in parts])
        return np.array(rows)

    def checked_shares(self, model):
        """Each field's bound as a share of the plain one. It must be above the true error."""
        limits = np.column_stack([model.error_bound(POINTS, field) for field in (0, 1)])
        assert (self.true_errors(model) <= limits).all()
        return limits / model.error_bound(POINTS)[:, None]

    def model(self, max_size):
        with pytest.warns(scm.SCMWarning, match="stopped short"):
            return rb.greedy(self.op, self.rhs, self.bounds, TRAIN, tol=1e-30, max_size=max_size)


def weighted_norm(u, p, v, q):
    """A test norm whose fields have other units than those of X, and are not coupled."""
    return 3 * (inner(grad(u), grad(v)) + inner(u, v)) + 20 * inner(p, q)


def coupling_norm(u, p, v, q):
    return inner(grad(u), grad(v)) + inner(p + u[0], q + v[0])


@pytest.mark.parametrize(
    "keywords",
    [
        {"affine_force": False},
        {"test_norm": weighted_norm},
        {"affine_viscosity": False},
        pytest.param(
            {"affine_viscosity": False, "affine_force": False, "test_norm": weighted_norm},
            marks=pytest.mark.parallel,
        ),
    ],
    ids=["interpolated-force", "two-norms", "interpolated-viscosity", "all"],
)
def test_the_saddle_floor_is_used_and_sharpens_the_velocitys_bound(keywords):
    channel = Channel(**keywords)
    assert channel.bounds.converged
    assert (channel.saddle_floor() >= channel.bounds.lower(POINTS) * (1 - 1e-9)).all()
    assert (channel.bounds.lower(POINTS) > 0).all()

    model = channel.model(max_size=2)
    shares = channel.checked_shares(model)
    assert shares.max() <= 1
    assert shares[:, 0].max() < 0.5
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_allclose(copy.error_bound(POINTS, 0), model.error_bound(POINTS, 0), 1e-9)

    # On a full basis, what is left of the error comes from interpolation or from rounding.
    channel.checked_shares(channel.model(max_size=9))


def test_a_test_norm_that_couples_the_fields_leaves_the_plain_bound():
    channel = Channel(test_norm=coupling_norm)
    assert (channel.checked_shares(channel.model(max_size=2)) == 1).all()
