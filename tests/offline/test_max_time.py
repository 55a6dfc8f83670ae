"""`max_time` ends a run with valid bounds. No test here depends on how fast the machine is."""

import numpy as np
import pytest
from helpers import COMM, modes

import dolfinx_scm as scm

pytestmark = pytest.mark.parallel
AT_ONCE = 1e-9
K = np.linspace(1.1, 1.9, 30)
BOX = scm.ParameterBox([(1.1, 1.9)])


def assert_valid(bounds, beta):
    assert (bounds.lower(K) <= beta(K)).all()
    assert (beta(K) <= bounds.upper(K)).all()


def test_a_run_ends_after_one_step_and_a_checkpoint_continues_it(folder):
    op, beta = modes()
    first = scm.certify(op, K, tol=0.1, max_time=AT_ONCE, checkpoint=folder / "run.npz")
    assert first.num_eigensolves == 1
    assert not first.converged
    assert_valid(first, beta)
    final = scm.certify(op, K, tol=0.1, max_time=1e6, checkpoint=folder / "run.npz")
    assert final.converged
    assert final.num_eigensolves == scm.certify(op, K, tol=0.1).num_eigensolves
    assert_valid(final, beta)


@pytest.mark.parametrize("coverage", [None, 0.99])
def test_a_box_promises_nothing_and_names_the_keyword(coverage):
    op, beta = modes()
    with pytest.warns(scm.SCMWarning, match="larger max_time"):
        bounds = scm.certify(op, BOX, tol=0.1, coverage=coverage, max_time=AT_ONCE)
    assert not bounds.converged
    assert bounds.coverage == 0
    assert_valid(bounds, beta)


def test_all_ranks_go_by_the_clock_of_the_first():
    op, _ = modes()
    bounds = scm.certify(op, K, tol=0.1, max_time=1e6 if COMM.rank == 0 else AT_ONCE)
    assert bounds.converged


@pytest.mark.parametrize("max_time", [0, -1.0, np.nan, "10", True, 1j])
def test_a_bad_time_is_refused(max_time):
    with pytest.raises(scm.InputError, match="max_time must be a positive number of seconds"):
        scm.certify(modes()[0], K, max_time=max_time)
