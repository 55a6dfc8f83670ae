"""No bound on the wrong side: with a failing eigensolver, and on random operators."""

import logging
from collections import Counter

import numpy as np
import problems
import pytest
import random_operators
from helpers import Dense

import dolfinx_scm as scm
from dolfinx_scm.truth.solvers.krylov import Effort
from dolfinx_scm.truth.spectra.eigenproblems import Coercivity
from dolfinx_scm.truth.spectra.safe_side import Accuracy, EigenvalueSearch
from dolfinx_scm.truth.workspace import Workspace

pytestmark = pytest.mark.complex

#: With these SLEPc takes two Krylov steps, and reports whatever it has as converged.
CRIPPLED = {"eps_ncv": 2, "eps_tol": 1e3, "eps_max_it": 1}


@pytest.mark.parametrize(
    "method", [pytest.param(scm.certify, marks=pytest.mark.parallel), scm.cnnscm, scm.squared_scm]
)
def test_bounds_hold_when_the_eigensolver_is_wrong(method, caplog):
    problem = problems.diffusion(6)
    train = problem.box.grid(3) / 2
    with caplog.at_level(logging.DEBUG, "dolfinx_scm"):
        bounds = method(problem.op, train, tol=0.5, petsc_options=CRIPPLED, max_eigensolves=12)
    refuted = [record.args for record in caplog.records if "refutes" in record.msg]
    # A value well below the eigensolver's was still above the truth.
    assert any(shift < estimate - 0.02 * abs(estimate) for shift, estimate in refuted)
    assert bounds.proof == "inertia"
    assert bounds.lower(train).max() > 0
    Dense.of(problem.op).assert_enclosed(bounds, problem.box.grid(7))


@pytest.mark.parametrize("proof", [True, False])
def test_each_kind_of_safe_value_survives_a_crippled_eigensolver(diffusion, proof):
    dense, accuracy = Dense.of(diffusion.op), Accuracy(0.01)
    control = np.array([1, 0.5, 0.5])
    with Workspace(diffusion.op._operator, proof, CRIPPLED, None) as workspace:
        for mu in diffusion.box.sample(4):
            theta = np.array([1, *mu])
            ratio = dense.matrix(mu) @ np.linalg.inv(dense.matrix(control[1:]))
            natural = np.linalg.eigvalsh(ratio + ratio.conj().T)[0] / 2
            for safe, exact in [
                (workspace.inf_sup(theta, accuracy).safe, dense.beta(mu)),
                (workspace.coercivity(theta, accuracy).safe, dense.alpha(mu)),
                (-workspace.continuity(theta, accuracy).safe, -dense.gamma(mu)),
                (workspace.natural(theta, control, 0.5, Accuracy(0.01, 0.01)).safe, natural),
            ]:
                assert exact - 0.011 * abs(exact) <= safe <= exact


def test_without_the_proof_a_shift_inside_the_spectrum_is_noticed():
    values = np.linspace(1, 2, 40)
    op = scm.AffineOperator([np.diag(values)], ["1"])
    with Workspace(op._operator, False, None, None) as workspace:
        pencil = workspace.pencil(Coercivity(*workspace.pose(workspace._combine(np.ones(1)))))
        search = EigenvalueSearch(pencil, Accuracy(0.01), workspace._options, workspace._random)
        pencil.factor(1.5)
        # The iteration converges to the eigenvalue just above the shift, which is not the smallest.
        error = search._iterate(pencil.stage(), Effort(0.1, 32, 20))
    assert search._estimate == pytest.approx(values[20])
    assert error > 0.01 * values[20]


def test_random_operators():
    ends = [random_operators.check(seed) for seed in range(90)]
    outcomes = Counter(end.split()[0] for end in ends)
    assert sum("subspace" in end for end in ends) >= 12
    assert outcomes["converged"] >= 25
    assert outcomes["converged"] + outcomes["partial"] >= 75


def test_a_floor_that_rounding_hides_beside_a_resonance_does_not_end_the_run():
    assert random_operators.check(1857).endswith("with a subspace")


@pytest.mark.parallel
@pytest.mark.parametrize("seed", [1, 7, 8])
def test_random_operators_on_every_number_of_ranks(seed):
    assert random_operators.check(seed).split()[0] in ("converged", "partial")
