"""The greedy skips most points, and yet says what a look at all of them would say."""

import numpy as np
import pytest
from helpers import COMM, IS_COMPLEX

import dolfinx_scm as scm
from dolfinx_scm import rb
from dolfinx_scm.rb.solver.reduced_system import ReducedSystem

BOX = scm.ParameterBox([(-1.0, 1.0)] * 3)
THETA = ["1", "mu[0]", "mu[1]", "1j*mu[2]" if IS_COMPLEX else "mu[2]"]


def indefinite(size=60, fields=None):
    """An operator whose β is above 0.1, its load, and its dense terms and load."""
    random = np.random.default_rng(0)
    turns = np.linalg.qr(random.normal(size=(3, size, size)))[0]
    terms = np.array([np.diag(np.resize([1.0, -1.0], size)), *0.29 * turns])
    op = scm.AffineOperator(list(terms), THETA, fields=fields)
    load = np.ones(size)
    return op, rb.assemble_functional(op, [load], ["1"]), terms, load


def lower(mu):
    return 0.99 - 0.29 * abs(mu).sum()


def built(op, rhs, train, **keywords):
    with pytest.warns(scm.SCMWarning, match="max_size"):
        return rb.greedy(op, rhs, lower, train, tol=1e-9, **keywords)


@pytest.mark.parallel
@pytest.mark.parametrize("relative", [False, True])
def test_the_history_is_that_of_all_points_though_few_are_solved(relative, monkeypatch):
    (op, rhs, terms, load) = indefinite()
    train = BOX.sample(300)
    solved = []

    solve = ReducedSystem.solve

    def counted(system, theta, weights):
        if system.size:
            solved.append(len(theta))
        return solve(system, theta, weights)

    monkeypatch.setattr(ReducedSystem, "solve", counted)
    model = built(op, rhs, train, max_size=20, relative=relative, projection="minres")
    assert 0 < sum(solved) <= 30  # On each rank, of 6000 pairs of a size and a point in all.

    basis = np.hstack(COMM.allgather(model._basis.rows[1:])).T
    images = np.tensordot(op._operator.theta(train), terms @ basis, 1)
    for size in range(1, 21):
        solutions = np.linalg.pinv(images[..., :size]) @ load
        residuals = load - (images[..., :size] @ solutions[..., None])[..., 0]
        errors = np.linalg.norm(residuals, axis=1) / [*map(lower, train)]
        errors /= np.linalg.norm(solutions, axis=1) if relative else 1
        assert model.history[size] == pytest.approx(errors.max(), rel=1e-9)


@pytest.mark.parallel
@pytest.mark.parametrize(("fields", "projection"), [(None, "galerkin"), ([0, 1] * 30, "minres")])
def test_an_unstable_galerkin_projection_is_given_up_for_several_fields(fields, projection):
    (op, rhs, *_) = indefinite(fields=fields)
    train = BOX.sample(100)
    model = built(op, rhs, train, max_size=12)
    assert projection in repr(model)
    assert model.error_bound(train).max() == pytest.approx(model.history[-1], rel=1e-9)
