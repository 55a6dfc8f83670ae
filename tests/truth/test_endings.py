"""A job ends, whatever one rank raises, under plain `mpiexec python`."""

import os
import signal
import time

import pytest
from helpers import finished, start

import dolfinx_scm as scm

SETUP = """
import os, sys, pathlib, resource, time
from mpi4py import MPI
import numpy as np, dolfinx_scm as scm
last = MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1
matrices, train = [np.diag(np.arange(1.0, 41)), np.eye(40)], np.linspace(1, 2, 9)
op = scm.AffineOperator(matrices, ["1", "mu[0]"])

def failing(owner, name, error, calls=0):
    # From some call on, a function fails on the last rank.
    original, count = getattr(owner, name), iter(range(10**6))
    def replacement(*arguments):
        if last and next(count) >= calls:
            raise error
        return original(*arguments)
    setattr(owner, name, replacement)
"""
FAULTS = {
    "theta exits": (
        "scm.certify(scm.AffineOperator(matrices, lambda mu: [1, last and sys.exit(3)]), train)",
        "",
    ),
    "no memory in a sweep": (
        """
train = np.linspace(1, 2, 4_000_000)
from dolfinx_scm.offline.greedy.sweep import Sweep
refresh = Sweep.refresh
def short_of_memory(self, *arguments):
    if last:
        used = 4096 * int(open("/proc/self/statm").read().split()[0])
        resource.setrlimit(resource.RLIMIT_AS, (used, resource.RLIM_INFINITY))
    refresh(self, *arguments)
Sweep.refresh = short_of_memory
scm.certify(op, train)
""",
        "MemoryError",
    ),
    "no operator": ("scm.certify(None if last else op, train)", "expected an AffineOperator"),
    "no matrices": ("scm.AffineOperator([] if last else matrices, ['1', '1'])", "at least one"),
    "no forms": (
        "import problems; _, u, v = problems.square(2); a = None if last else problems.h1(u, v)\n"
        "scm.assemble_operator([a], ['1'], inner_product=a)",
        "must be a UFL form",
    ),
    "inside a callback, while the others wait in MUMPS": (
        "from dolfinx_scm.truth.solvers.inner_product import InnerProduct\n"
        "failing(InnerProduct, 'solve', LookupError('my own'), 8); scm.certify(op, train)",
        "LookupError: my own",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.mpiexec
def test_a_fault_on_one_rank_ends_the_job(fault):
    script, message = FAULTS[fault]
    process = start(2, "-c", SETUP + script)
    assert message in finished(process, 60)
    assert process.returncode != 0


def test_an_error_inside_a_callback_comes_out_as_itself():
    process = start(1, "-c", SETUP + FAULTS[list(FAULTS)[-1]][0])
    assert finished(process, 60).splitlines()[-1] == "LookupError: my own"


@pytest.mark.mpiexec
def test_a_full_disk_loses_only_the_progress():
    script = "sys.stderr = open('/dev/full', 'w'); print(scm.certify(op, train).converged)"
    assert finished(start(2, "-c", SETUP + script), 60).count("True") == 2


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.mpiexec)])
def test_ctrl_c_leaves_a_checkpoint(ranks, tmp_path):
    script = """
import problems
problem = problems.diffusion(40)
if last:
    pathlib.Path("pid").write_text(str(os.getpid()))
try:
    scm.certify(problem.op, problem.train, tol=0.01, checkpoint="run.npz")
except KeyboardInterrupt:
    print("interrupted", scm.inf_sup_constant(op, 1.0))
"""
    process, path = start(ranks, "-c", SETUP + script, cwd=tmp_path), tmp_path / "run.npz"
    deadline = time.monotonic() + 120
    while not (path.exists() and scm.load(path).num_eigensolves >= 3):
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.01)
    os.kill(int((tmp_path / "pid").read_text()), signal.SIGINT)
    assert finished(process, 60).count("interrupted") == ranks
    assert process.returncode == 0
    assert not scm.load(path).converged
