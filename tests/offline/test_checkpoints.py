"""Long runs: stopping, killing and continuing them."""

import contextlib
import os
import signal
import time

import numpy as np
import problems
import pytest
from helpers import Dense, run, start
from ufl import dx, grad, inner

import dolfinx_scm as scm


def eigenproblems(bounds):
    return [(e.kind, e.index, *e.mu) for e in bounds._result.ledger.entries]


def assert_continues(earlier, later):
    """The earlier results are kept as they were, and nothing is solved twice."""
    values = [[e.value for e in bounds._result.ledger.entries] for bounds in (earlier, later)]
    assert values[1][: len(values[0])] == values[0]
    assert len(set(eigenproblems(later))) == later.num_eigensolves


@pytest.mark.parametrize(
    "method", [scm.certify, scm.cnnscm, scm.coercive_scm, scm.nnscm, scm.squared_scm]
)
def test_a_run_can_stop_after_any_eigenproblem(method, tmp_path):
    problem, path = problems.diffusion(5), tmp_path / "run.npz"
    train = 0.9 * problem.box.grid(9)
    direct = method(problem.op, train)
    earlier = method(problem.op, train, max_eigensolves=1, checkpoint=path)
    while not earlier.converged:
        budget = earlier.num_eigensolves + 1
        later = method(problem.op, train, max_eigensolves=budget, checkpoint=path)
        assert later.num_eigensolves == budget
        assert_continues(earlier, later)
        earlier = later
    assert earlier.num_eigensolves <= 1.3 * direct.num_eigensolves
    again = method(problem.op, train, checkpoint=path)
    assert eigenproblems(again) == eigenproblems(earlier)
    assert (scm.load(path).lower(train) == again.lower(train)).all()


@pytest.mark.parametrize("method", [scm.certify, scm.cnnscm])
@pytest.mark.parametrize("tol", [0.3, 0.01])
def test_a_tighter_tolerance_continues(method, tol, tmp_path):
    problem, path = problems.diffusion(5), tmp_path / "run.npz"
    train = problem.box.grid(4)
    loose = method(problem.op, train, tol=0.8, checkpoint=path)
    tight = method(problem.op, train, tol=tol, checkpoint=path)
    assert tight.converged
    assert tight.gap(train).max() <= tol
    assert eigenproblems(tight)[: loose.num_eigensolves] == eigenproblems(loose)
    if tol > 0.1:  # Otherwise the old margins are too wide, and some points are solved again.
        assert_continues(loose, tight)


def test_the_weakest_proof_is_remembered(wave, tmp_path):
    keywords = {"checkpoint": tmp_path / "run.npz"}
    scm.certify(wave.op, wave.train, proof=False, max_eigensolves=2, **keywords)
    assert scm.certify(wave.op, wave.train, **keywords).proof == "residual"


@pytest.mark.parametrize(("where", "ranks"), [("problem.train", (2, 1)), ("problem.box", (1, 2))])
@pytest.mark.mpiexec
def test_a_killed_run_continues_on_another_number_of_ranks(where, ranks, tmp_path):
    path = tmp_path / "run.npz"
    script = f"""
import os, pathlib, problems, dolfinx_scm as scm
pathlib.Path({str(tmp_path)!r}, f"{{os.getpid()}}.pid").touch()
problem = problems.diffusion(12)
bounds = scm.certify(problem.op, {where}, tol=0.1, checkpoint={str(path)!r})
print("lower", repr(bounds.lower((0.3, 0.4))), flush=True)
"""
    process, deadline = start(ranks[0], "-c", script), time.monotonic() + 120
    try:
        while not (path.exists() and scm.load(path).num_eigensolves >= 10):
            assert process.poll() is None, process.communicate()[0]
            assert time.monotonic() < deadline
            time.sleep(0.002)
    finally:
        for rank in tmp_path.glob("*.pid"):
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(rank.stem), signal.SIGKILL)
        process.communicate(timeout=60)
    killed = scm.load(path)
    assert not killed.converged

    output = run(ranks[1], "-c", script)
    finished = scm.load(path)
    assert finished.converged
    assert_continues(killed, finished)
    assert output.count(repr(finished.lower((0.3, 0.4)))) == ranks[1]
    problem = problems.diffusion(12)
    for bounds in (killed, finished):
        Dense.of(problem.op).assert_enclosed(bounds, problem.box.sample(10))


def inclusion(centre, n=12, theta=("1", "mu[0]"), weight=1.0):
    space, u, v = problems.square(n)
    block = problems.tagged(space.mesh, lambda x: np.maximum(abs(x[0] - centre), abs(x[1])) < 0.17)
    forms = [inner(grad(u), grad(v)) * dx, inner(u, v) * block(1)]
    gram = inner(grad(u), grad(v)) * dx + weight * inner(u, v) * dx
    return scm.assemble_operator(forms, theta, inner_product=gram, bcs=[problems.clamped(space)])


@pytest.mark.parallel
@pytest.mark.complex
@pytest.mark.three_ranks
def test_a_checkpoint_of_something_else_is_refused_and_left_untouched(folder):
    path, train = folder / "run.npz", [-1.0, 1.0]
    scm.certify(op := inclusion(0), train, checkpoint=path, max_eigensolves=1)
    before = path.read_bytes()
    for method, other, message in [
        (scm.certify, inclusion(1 / 6), "another operator"),
        (scm.certify, inclusion(0, n=13), "another operator"),
        (scm.certify, inclusion(0, weight=1.000001), "another operator"),
        (scm.certify, inclusion(0, theta=["1", "2*mu[0]"]), "theta differs"),
        (scm.certify, inclusion(0, theta=lambda mu: [1, -mu[0]]), "theta differs"),
        (scm.coercive_scm, op, "another method"),
    ]:
        with pytest.raises(scm.InputError, match=f"{message}.*left as it is"):
            method(other, train, checkpoint=path)
    assert path.read_bytes() == before


@pytest.mark.parametrize("change", [np.transpose, np.abs, np.flip, np.negative])
def test_matrices_with_the_same_entries_are_told_apart(change, tmp_path):
    matrix = np.random.default_rng(0).normal(size=(5, 5))
    path = tmp_path / "run.npz"
    scm.certify(scm.AffineOperator([matrix], ["1"]), [1.0], checkpoint=path)
    with pytest.raises(scm.InputError, match="another operator"):
        scm.certify(scm.AffineOperator([change(matrix)], ["1"]), [1.0], checkpoint=path)


@pytest.mark.parallel
@pytest.mark.complex
@pytest.mark.three_ranks
def test_a_foreign_file_or_a_missing_folder_fails_on_every_rank(folder):
    op = scm.AffineOperator([np.eye(2)], ["1"])
    if op.comm.rank == 0:
        (folder / "notes").write_text("mine")
    with pytest.raises(scm.FileFormatError, match="foreign"):
        scm.certify(op, [1.0], checkpoint=folder / "notes")
    assert (folder / "notes").read_text() == "mine"
    with pytest.raises(scm.InputError, match="does not exist"):
        scm.certify(op, [1.0], checkpoint=folder / "missing" / "run.npz")
