"""Runs the tests marked `parallel` on several ranks, and holds those that only matter there."""

import gc

import numpy as np
import problems
import pytest
from helpers import COMM, IS_COMPLEX, run, skip_unless_cores_can_be_shared

import dolfinx_scm as scm
from dolfinx_scm.truth.algebra.sparse import totals_by

pytestmark = [pytest.mark.complex, pytest.mark.three_ranks]

several_ranks = pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.mpiexec
def test_on_several_ranks(ranks):
    """Three ranks are slow on two cores, so they get only the tests of how unknowns are split."""
    skip_unless_cores_can_be_shared(ranks)
    markers = ["parallel"]
    if IS_COMPLEX:
        markers.append("complex")
    if ranks == 3:
        markers.append("three_ranks")
    output = run(ranks, "-m", "pytest", "-q", "-s", "-m", " and ".join(markers), timeout=600)
    assert output.count(" passed") == ranks


@several_ranks
@pytest.mark.parallel
@pytest.mark.parametrize("method", [scm.certify, scm.cnnscm])
def test_a_fault_on_one_rank_is_the_same_error_on_all(method):
    def operator(theta):
        return scm.AffineOperator([np.eye(4)], theta)

    is_last = COMM.rank == COMM.size - 1
    train, good = np.linspace(1, 2, 7), operator(["mu[0]"])
    for call, message in [
        (lambda: method(operator(lambda mu: [1 / (not is_last)]), train), "ZeroDivisionError"),
        (lambda: method(operator(lambda mu: [1 + is_last]), train), "disagree on the values"),
        (lambda: method(good, train + is_last), "disagree on the training set"),
        (lambda: method(good, [] if is_last else train), "empty"),
        (lambda: method(good, train, tol=0.2 + 0.1 * is_last), "disagree on the tolerances"),
        (lambda: scm.inf_sup_constant(good, 1.0 + is_last), "disagree on mu"),
        (lambda: scm.AffineOperator([np.eye(4) * (1 + is_last)], ["1"]), "disagree on matrices"),
    ]:
        with pytest.raises(scm.InputError, match=message) as caught:
            call()
        assert len(set(COMM.allgather(str(caught.value)))) == 1


@pytest.mark.parallel
def test_fewer_training_points_than_ranks():
    op = scm.AffineOperator([np.diag([1.0, 2.0])], ["mu[0]"])
    for method in (scm.certify, scm.cnnscm):
        assert 2.8 < method(op, [3.0]).lower(3.0) <= 3


@pytest.mark.skipif(COMM.size > 2, reason="slow with more ranks than cores")
@pytest.mark.parallel
def test_hundreds_of_eigenproblems_leave_no_petsc_object_behind():
    op = problems.diffusion(4).op
    scm.inf_sup_constant(op, (0, 0))
    gc.collect()
    # An eigensolver that outlived its call would still hold a reference to X.
    before = resident_bytes(), op._operator.x._product[1].matrix.mat.getRefCount()
    for number, mu in enumerate(scm.ParameterBox([(-0.9, 0.9)] * 2).sample(300)):
        scm.inf_sup_constant(op, mu, tol=0.1)
        if number % 37 == COMM.rank:  # Each rank collects at its own times.
            gc.collect()
    assert op._operator.x._product[1].matrix.mat.getRefCount() == before[1]
    assert resident_bytes() - before[0] < 5e6


@pytest.mark.parallel
def test_dropped_operators_are_freed():
    """Without that, memory grows, and MUMPS runs out of communicators after some 400."""
    held, factorised = [], []
    for number in range(12):
        held.append(scm.AffineOperator([np.diag([1.0, 2.0])], ["mu[0]"]))
        assert scm.coercivity_constant(held[-1], 2.0, proof=False) == pytest.approx(2)
        factorised.append(held[-1]._operator.x._product[1].solver.ksp.getOperators()[0])
        # Each rank lets go at its own times, and the operators wait for the collector in a cycle.
        if number % 5 == COMM.rank:
            held.append(held)
            held = []
        if number % 7 == COMM.rank:
            gc.collect()
    del held
    gc.collect()
    scm.AffineOperator([np.eye(2)], ["1"])
    # A solver that is still alive holds a reference to its matrix.
    assert [mat.getRefCount() for mat in factorised] == [1] * 12


def resident_bytes():
    with open("/proc/self/statm") as file:
        return 4096 * int(file.read().split()[1])


@several_ranks
@pytest.mark.parallel
def test_sums_by_label_reach_a_rank_without_entries():
    labels = np.array([0, 2, 2] if COMM.rank else [], int)
    sums = totals_by(COMM, labels, np.full(len(labels), 0.5), 3) / (COMM.size - 1)
    assert COMM.allgather(sums.tolist()) == [[0.5, 0.0, 1.0]] * COMM.size
