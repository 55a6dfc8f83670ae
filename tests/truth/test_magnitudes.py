"""Coefficients whose squares do not fit a float get right bounds, or a clear refusal."""

import numpy as np
import pytest
from helpers import COMM

import dolfinx_scm as scm
from dolfinx_scm import rb

pytestmark = [pytest.mark.parallel, pytest.mark.complex]

SQUARES = np.arange(1.0, 9) ** 2
TRAIN = np.array([6.0, 6.5, 7.0])
METHODS = [scm.certify, scm.cnnscm, scm.nnscm, scm.squared_scm, scm.coercive_scm]
CONSTANTS = [
    scm.inf_sup_constant,
    scm.coercivity_constant,
    scm.continuity_constant,
    scm.weakest_mode,
]


def wave(of_theta, of_terms=1.0):
    """diag(i²) − μ in the norm diag(i²), with a factor in θ and one in the terms."""
    terms = [of_terms * np.diag(SQUARES), of_terms * np.eye(8)]
    theta = [f"{of_theta}", f"-{of_theta} * mu[0]"]
    return scm.AffineOperator(terms, theta, inner_product=np.diag(SQUARES))


@pytest.mark.parametrize(
    "factors", [(1e-170, 1), (1e160, 1), (1, 1e-170), (1, 1e160), (1e160, 1e-160), (1e-170, 1e170)]
)
def test_every_method_and_constant_refuses(factors):
    op = wave(*factors)
    for method in METHODS:
        with pytest.raises(scm.InputError, match="Rescale"):
            method(op, TRAIN)
    for constant in CONSTANTS:
        with pytest.raises(scm.InputError, match="Rescale"):
            constant(op, 6.0)


def test_a_fourth_power_that_the_eigensolver_cannot_hold_is_named():
    with pytest.raises(scm.InputError, match="Rescale"):
        scm.inf_sup_constant(wave(1e100), 6.0)


@pytest.mark.parametrize("factor", [1e-130, 1e70])
def test_bounds_are_right_where_only_cubes_do_not_fit(factor):
    bounds = scm.cnnscm(wave(factor), TRAIN)
    beta = factor * abs(1 - TRAIN[:, None] / SQUARES).min(axis=1)
    assert bounds.converged
    assert (bounds.lower(TRAIN) <= beta).all()
    assert (beta <= bounds.upper(TRAIN)).all()


@pytest.mark.parametrize("mu", [1e-170, 1e160])
def test_bounds_refuse_a_point(mu):
    """β is μ. The second term is zero, so its ordinary coefficient must hide nothing."""
    op = scm.AffineOperator([np.diag(SQUARES), np.zeros((8, 8))], ["mu[0]", "1"])
    bounds = scm.certify(op, [1.0, 2.0])
    assert bounds.lower(0.0) == bounds.upper(0.0) == 0
    for bound in (bounds.lower, bounds.upper):
        for points in (mu, [1.0, mu]):
            with pytest.raises(scm.InputError, match="Rescale"):
                bound(points)


@pytest.mark.parametrize("extreme", [1e-170, 1e160])
@pytest.mark.parametrize("place", range(3), ids=["operator", "load", "output"])
def test_the_bounds_of_a_model_scale_with_each_theta(place, extreme):
    op = scm.AffineOperator([np.diag(SQUARES)], ["mu[0]"])
    rhs = rb.assemble_functional(op, [np.ones(8)], ["mu[1]"])
    output = rb.assemble_functional(op, [np.arange(8.0)], ["mu[2]"])
    model = rb.greedy(op, rhs, lambda mu: mu[0], np.ones((1, 3)), output=output, tol=1e-6)
    crude = rb.greedy(op, rhs, lambda mu: mu[0], np.ones((1, 3)), output=output, tol=1e3)
    assert (model.size, crude.size) == (1, 0)
    mu = np.ones(3)
    mu[place] = extreme
    solution_size = mu[1] / mu[0]
    exact_output = np.arange(8.0) @ (1 / SQUARES)
    assert model.output(mu) / (solution_size * mu[2]) == pytest.approx(exact_output)
    # The crude model's solution is zero, so its errors are the solution and the output themselves.
    assert np.linalg.norm(1 / SQUARES) <= crude.error_bound(mu) / solution_size < 3
    assert exact_output <= crude.output_error_bound(mu) / (solution_size * mu[2]) < 40


@pytest.mark.parametrize("factor", [1e-170, 1e160])
def test_a_model_is_trained_for_a_tiny_or_a_huge_load(factor):
    op = wave(1.0)
    rhs = rb.assemble_functional(op, [np.ones(8)], [f"{factor}"])
    model = rb.greedy(op, rhs, scm.certify(op, TRAIN), TRAIN, tol=1e-6 * factor, relative=False)
    assert model.converged
    solution = np.concatenate(COMM.allgather(model.reconstruct(6.2).array)) / factor
    error = np.linalg.norm((solution - 1 / (SQUARES - 6.2)) * SQUARES**0.5)
    assert error <= model.error_bound(6.2) / factor < 0.1
