"""Several eigenproblems at once, each on a group of ranks with its own copy of the operator."""

import logging
import os

import numpy as np
import problems
import pytest
import saddles
import scipy.linalg
import scipy.sparse
from helpers import COMM, Dense, modes, run, skip_unless_cores_can_be_shared

import dolfinx_scm as scm
from dolfinx_scm.certificates.saddle.prove.block_tasks import BlockTask
from dolfinx_scm.support.memory import free_bytes
from dolfinx_scm.truth.groups import Groups
from dolfinx_scm.truth.workspace import Workspace

several_ranks = pytest.mark.skipif(COMM.size == 1, reason="needs several ranks")
#: With four ranks, two in each group; otherwise one.
GROUPS = 2 if COMM.size == 4 else COMM.size


def in_groups(method, op, where, **keywords):
    """The bounds, after checking that all ranks have the same."""
    bounds = method(op, where, groups=GROUPS, progress=False, **keywords)
    points = where.sample(20) if isinstance(where, scm.ParameterBox) else where
    own = bounds.lower(points).tobytes() + bounds.upper(points).tobytes()
    assert len(set(COMM.allgather(own))) == 1
    return bounds


@several_ranks
@pytest.mark.parallel
@pytest.mark.complex
@pytest.mark.parametrize("method", [scm.certify, scm.coercive_scm])
def test_the_next_points_are_foreseen(method):
    problem = problems.diffusion(6)
    train = problem.box.grid(9)
    bounds = in_groups(method, problem.op, train)
    assert bounds.converged
    constant = "beta" if method is scm.certify else "alpha"
    Dense.of(problem.op).assert_enclosed(bounds, problem.box.sample(40), constant)
    in_turn = method(problem.op, train, groups=1, progress=False)
    assert bounds.num_eigensolves <= 1.3 * in_turn.num_eigensolves


@several_ranks
@pytest.mark.parallel
@pytest.mark.complex
def test_weak_modes_beside_the_box_and_a_checkpoint(folder):
    (op, beta), train = modes(), np.linspace(1.3, 3.6, 40)
    first = in_groups(scm.certify, op, train, max_eigensolves=2, checkpoint=folder / "a.npz")
    assert first.num_eigensolves == 2
    assert first._result.ledger.depth
    final = scm.certify(op, train, groups=1, checkpoint=folder / "a.npz", progress=False)
    assert final.converged
    assert (final.lower(train) <= beta(train)).all()
    assert (beta(train) <= final.upper(train)).all()


@several_ranks
@pytest.mark.parallel
@pytest.mark.complex
@pytest.mark.parametrize(("rows", "nullity"), [(14, 1), (17, 0), (11, 0)])
def test_natural_patches_with_a_null_space_or_between_two_spaces(rows, nullity):
    random, columns = np.random.default_rng(rows), 14
    terms = random.normal(size=(3, rows, columns)) * [[[1.0]], [[0.1]], [[0.1]]]
    keywords = {"test_inner_product": np.eye(rows)}
    if nullity:
        terms -= terms.mean(axis=1, keepdims=True)
        terms -= terms.mean(axis=2, keepdims=True)
        keywords = {"nullspace": [np.ones(columns)]}
    op = scm.AffineOperator(list(terms), ["1", "mu[0]", "mu[1]"], **keywords)
    train = scm.ParameterBox([(-0.3, 0.3)] * 2).sample(12)
    bounds = in_groups(scm.certify, op, train)
    truth = [scipy.linalg.svdvals(np.tensordot([1, *mu], terms, 1))[-1 - nullity] for mu in train]
    assert bounds.converged
    assert (bounds.lower(train) <= truth).all()
    assert (truth <= bounds.upper(train)).all()


@several_ranks
@pytest.mark.parallel
@pytest.mark.complex
def test_the_boxes_of_a_saddle_point_are_solved_side_by_side(monkeypatch):
    channel = saddles.channel()
    shared = []
    for_groups = BlockTask.for_groups

    def noted(task, groups):
        shared.append(task.kind)
        return for_groups(task, groups)

    monkeypatch.setattr(BlockTask, "for_groups", noted)
    bounds = in_groups(scm.certify, channel.op, channel.train[:50])
    assert bounds.converged
    assert len(shared) >= 4
    Dense.of(channel.op).assert_enclosed(bounds, channel.train[:20])


@several_ranks
@pytest.mark.parallel
@pytest.mark.complex
def test_an_error_in_one_group_ends_all():
    op = scm.AffineOperator([np.eye(8)], ["1"])._operator

    def fails(_):
        raise scm.SolverError("in the last group")

    jobs = [lambda _: (0, np.empty((0, 8)))] * (GROUPS - 1) + [fails]
    with (
        pytest.raises(scm.SolverError, match="in the last group"),
        Workspace(op, True, None, None) as workspace,
        Groups(op, workspace, GROUPS) as groups,
    ):
        groups.each(jobs, [1] * GROUPS)


@several_ranks
@pytest.mark.parallel
@pytest.mark.complex
def test_large_problems_get_groups_by_themselves(caplog):
    terms = [scipy.sparse.diags(x) for x in (np.ones(2000), np.linspace(1, 2, 2000))]
    with caplog.at_level(logging.INFO, "dolfinx_scm.truth.groups"):
        bounds = scm.certify(scm.AffineOperator(terms, ["1", "mu[0]"]), [1, 9], progress=False)
    assert f"using {COMM.size} group" in caplog.text
    assert 1 <= bounds.lower(1) <= 2 <= bounds.upper(1)


@pytest.mark.parallel
@pytest.mark.complex
def test_the_keyword_is_checked():
    op = scm.AffineOperator([np.eye(4)], ["mu[0]"])
    for groups in (0, 1.5, True, "2"):
        with pytest.raises(scm.InputError, match="groups must be a positive integer"):
            scm.certify(op, [1.0], groups=groups)
    if COMM.size > 2:
        with pytest.raises(scm.InputError, match="groups of equal size"):
            scm.certify(op, [1.0], groups=COMM.size - 1)
    assert scm.certify(op, [1.0], groups=64).converged  # A script for a cluster runs anywhere.


def test_the_free_memory_is_within_the_machines():
    assert 1e6 < free_bytes() <= os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")


@pytest.mark.mpiexec
def test_groups_of_several_ranks():
    skip_unless_cores_can_be_shared(4)
    chosen = "weak_modes or an_error or checked or (natural_patches and 17)"
    output = run(4, "-m", "pytest", "-q", "-s", "-m", "parallel", "-k", chosen, __file__)
    assert output.count(" passed") == 4
