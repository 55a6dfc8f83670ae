"""Two spaces, or two norms, against the SVD of L_Y⁻¹ A L_X⁻ᴴ."""

from mpi4py import MPI

import numpy as np
import problems
import pytest
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from helpers import COMM, IS_COMPLEX, constant
from ufl import dx, grad, inner

import dolfinx_scm as scm
from dolfinx_scm import rb

pytestmark = pytest.mark.complex


def singular_values(a, x, y):
    left, right = np.linalg.cholesky(y), np.linalg.cholesky(x)
    return scipy.linalg.svdvals(np.linalg.solve(left, a) @ np.linalg.inv(right).conj().T)


def fixed(space, where, value=0.0):
    dofs = fem.locate_dofs_geometrical(space, where)
    return fem.dirichletbc(constant(space, value), dofs, space)


def transport(comm):
    domain = mesh.create_unit_interval(comm, 20)
    trial, test = (fem.functionspace(domain, x) for x in (("Lagrange", 1), ("DG", 0)))
    u, w = ufl.TrialFunction(trial), ufl.TestFunction(test)
    x, y = problems.h1(u, ufl.TestFunction(trial)), inner(ufl.TrialFunction(test), w) * dx
    return [inner(u.dx(0), w) * dx, inner(u, w) * dx], x, y, [fixed(trial, lambda x: x[0] == 0, 1)]


def two_copies(comm):
    trial, u, v = problems.square(4, comm=comm)
    test = trial.clone()
    w = ufl.TestFunction(test)
    forms = [(inner(grad(u), grad(w)) + 9 * inner(u.dx(0), w)) * dx, inner(u, w) * dx]
    bcs = [
        fixed(trial, lambda x: np.isclose(x[0], -1), 1),
        fixed(test, lambda x: np.isclose(x[0], 1)),
    ]
    return forms, problems.h1(u, v), 1e6 * problems.h1(ufl.TrialFunction(test), w), bcs


def one_space(comm):
    space, u, v = problems.square(5, comm=comm)
    forms = [(inner(grad(u), grad(v)) + inner(u.dx(0), v)) * dx, -inner(u, v) * dx]
    return (
        forms,
        problems.h1(u, v),
        inner(u, v) * dx,
        [fixed(space, lambda x: np.isclose(x[0], -1), 1)],
    )


class Case:
    THETA = ("1", "(1 + 0.3j)*mu[0]" if IS_COMPLEX else "mu[0]")

    def __init__(self, build):
        forms, x, y, bcs = build(COMM)
        self.op = scm.assemble_operator(
            forms, self.THETA, inner_product=x, test_inner_product=y, bcs=bcs
        )
        self.load, self.output = self.functionals(x, y)
        forms, x, y, bcs = build(MPI.COMM_SELF)
        *self.terms, self.x, self.y = (
            fem.assemble_matrix(fem.form(f)).to_dense() for f in (*forms, x, y)
        )
        self.f, self.ell = (fem.assemble_vector(fem.form(f)).array for f in self.functionals(x, y))
        self.columns, self.rows = np.ones(len(self.x), bool), np.ones(len(self.y), bool)
        self.columns[bcs[0].dof_indices()[0]] = False
        if build is not transport:
            self.rows[bcs[-1].dof_indices()[0]] = False

    def functionals(self, x, y):
        tests = y.arguments()[0], x.arguments()[0]
        return [inner(1 + ufl.SpatialCoordinate(x.ufl_domain())[0], v) * dx for v in tests]

    def matrix(self, mu):
        return np.tensordot(self.op._operator.theta(np.array([mu])), self.terms, 1)[self.rows]

    def sigma(self, mu):
        x, y = self.x[self.columns][:, self.columns], self.y[self.rows][:, self.rows]
        return singular_values(self.matrix(mu)[:, self.columns], x, y)

    def truth(self, mu):
        a, u = self.matrix(mu), np.ones(len(self.x), self.f.dtype)
        load = self.f[self.rows] - a[:, ~self.columns].sum(axis=1)
        u[self.columns] = np.linalg.solve(a[:, self.columns], load)
        return self.ell @ u


@pytest.mark.parallel
def test_the_transport_problem():
    forms, x, y, bcs = transport(COMM)
    op = scm.assemble_operator(
        forms, ["1", "mu[0]"], inner_product=x, test_inner_product=y, bcs=bcs
    )
    assert scm.inf_sup_constant(op, 2) == pytest.approx(0.99990165)
    wide = scm.assemble_operator(forms, ["1", "1"], inner_product=x, test_inner_product=y)
    load = rb.assemble_functional(wide, [inner(1, y.arguments()[0]) * dx], ["1"])
    with pytest.raises(scm.InputError, match="21 free dofs and the test space 20"):
        rb.greedy(wide, load, lambda mu: 1.0, [1.0], tol=1)
    with pytest.raises(scm.InputError, match="test_inner_product="):
        scm.assemble_operator(forms, ["1", "1"], inner_product=x, bcs=bcs)
    for call in (scm.coercivity_constant, scm.coercive_scm):
        with pytest.raises(scm.InputError, match="no meaning between two spaces"):
            call(op, [1.0])


@pytest.mark.parametrize(
    "build", [transport, pytest.param(two_copies, marks=pytest.mark.parallel), one_space]
)
def test_constants_checkpoints_and_models(build, folder):
    case, train = Case(build), np.linspace(1, 2, 8)
    op, sigma = case.op, case.sigma(1.3)
    assert scm.inf_sup_constant(op, 1.3, tol=1e-7) == pytest.approx(sigma[-1], rel=1e-6)
    assert scm.continuity_constant(op, 1.3, tol=1e-7) == pytest.approx(sigma[0], rel=1e-6)
    scm.certify(op, train, tol=0.2, checkpoint=folder / "run.npz", max_eigensolves=2)
    bounds = scm.certify(op, train, tol=0.2, checkpoint=folder / "run.npz")
    assert (bounds.converged, bounds.proof) == (True, "inertia")
    points = np.linspace(0.2, 3, 15)
    betas = np.array([case.sigma(mu)[-1] for mu in points])
    for each in [bounds, *(m(op, train[::3]) for m in (scm.cnnscm, scm.nnscm, scm.squared_scm))]:
        assert (each.lower(points) <= betas).all()
        assert (betas <= each.upper(points)).all()

    rhs, output = (rb.assemble_functional(op, [form], ["1"]) for form in (case.load, case.output))
    for dual in (False, True):
        model = rb.greedy(op, rhs, bounds, train, tol=1e-4, output=output, dual=dual)
        assert abs(model.output(1.37) - case.truth(1.37)) <= model.output_error_bound(1.37) < 1e-3
    if build is not one_space:
        with pytest.raises(scm.InputError, match="test function of the test space"):
            rb.greedy(op, output, bounds, train, tol=1)


@pytest.mark.parallel
def test_matrices_with_two_norms_and_a_null_space(folder):
    rng, n = np.random.default_rng(0), 12
    away = np.eye(n) - 1 / n
    terms = [away @ rng.normal(size=(n, n)) @ away for _ in range(2)]
    x, y = (m @ m.T + np.eye(n) for m in (rng.normal(size=(n, n)), 40 * rng.normal(size=(n, n))))
    op = scm.AffineOperator(
        terms, ["1", "mu[0]"], inner_product=x, test_inner_product=y, nullspace=np.ones(n)
    )
    points = np.linspace(0, 0.05, 6)
    betas = [singular_values(terms[0] + mu * terms[1], x, y)[-2] for mu in points]
    bounds = scm.certify(op, points, tol=0.1, checkpoint=folder / "run.npz")
    assert (0.9 * np.array(betas) <= bounds.lower(points)).all()
    assert (bounds.lower(points) <= betas).all()
    other = scm.AffineOperator(
        terms, ["1", "mu[0]"], inner_product=x, test_inner_product=2 * y, nullspace=np.ones(n)
    )
    with pytest.raises(scm.InputError, match="another operator"):
        scm.certify(other, points, checkpoint=folder / "run.npz")


@pytest.mark.parallel
def test_a_shuffled_test_space_is_brought_back_beside_the_trial_space():
    op = problems.convection(40, MPI.COMM_SELF).op
    *terms, x = (
        scipy.sparse.csr_matrix(m.getValuesCSR()[::-1], m.size)
        for m in (*op.matrices, op.inner_product)
    )
    order, theta = np.random.default_rng(0).permutation(op.size), ["0.1", "1", "0.5"]
    plain = scm.AffineOperator(terms, theta, inner_product=x)
    shuffled = scm.AffineOperator(
        [a[order] for a in terms], theta, inner_product=x, test_inner_product=x[order][:, order]
    )
    assert scm.inf_sup_constant(shuffled, 0.0) == pytest.approx(scm.inf_sup_constant(plain, 0.0))
    assert shuffled._operator.pattern.rows.nnz <= 2.4 * plain._operator.pattern.rows.nnz
