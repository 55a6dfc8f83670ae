"""Dense oracles, and ways to start other processes."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_scm as scm

ROOT = Path(__file__).parents[1]
COMM = MPI.COMM_WORLD
IS_COMPLEX = np.dtype(PETSc.ScalarType).kind == "c"
real_only = pytest.mark.skipif(IS_COMPLEX, reason="needs a real build")
complex_only = pytest.mark.skipif(not IS_COMPLEX, reason="needs a complex build")


def unit_square(n, element=("Lagrange", 1), comm=COMM):
    """A space on triangles, and its trial and test functions."""
    space = fem.functionspace(mesh.create_unit_square(comm, n, n), element)
    return space, ufl.TrialFunction(space), ufl.TestFunction(space)


def constant(space, value):
    return fem.Constant(space.mesh, np.array(value, PETSc.ScalarType))


def modes(n=60):
    """diag(i²) − k², in the norm diag(i²), and its β."""
    squares = np.arange(1.0, n + 1) ** 2
    terms = [scipy.sparse.diags(x) for x in (squares, np.ones(n))]
    op = scm.AffineOperator(terms, ["1", "-mu[0]**2"], inner_product=terms[0])
    return op, lambda k: abs(1 - np.outer(np.square(k), 1 / squares)).min(axis=1)


def gathered(mat):
    """A distributed PETSc matrix as a dense array on every rank."""
    indptr, indices, values = mat.getValuesCSR()
    rows = scipy.sparse.csr_matrix((values, indices, indptr), (len(indptr) - 1, mat.getSize()[1]))
    return np.vstack(mat.getComm().tompi4py().allgather(rows.toarray()))


class Dense:
    """The truth by LAPACK, in coordinates in which the inner product is Euclidean."""

    def __init__(self, matrices, gram, theta):
        scale = np.diag(gram).real ** -0.5
        inverse = np.linalg.inv(np.linalg.cholesky(scale[:, None] * gram * scale)) * scale
        self.terms = np.array([inverse @ matrix @ inverse.conj().T for matrix in matrices])
        self.norms = np.linalg.norm(self.terms, 2, axis=(1, 2))
        self.theta = theta

    @classmethod
    def of(cls, op):
        return cls(
            [gathered(m) for m in op.matrices], gathered(op.inner_product), op._operator.theta
        )

    def matrix(self, mu):
        return np.tensordot(self.theta(np.atleast_1d(np.asarray(mu, float))), self.terms, 1)

    def beta(self, mu):
        return scipy.linalg.svdvals(self.matrix(mu))[-1]

    def gamma(self, mu):
        return scipy.linalg.svdvals(self.matrix(mu))[0]

    def alpha(self, mu):
        matrix = self.matrix(mu)
        return scipy.linalg.eigvalsh(matrix + matrix.conj().T)[0] / 2

    def assert_enclosed(self, bounds, points, constant="beta"):
        """lower <= truth <= upper, allowing only for the oracle's own rounding."""
        points = np.asarray(points, float).reshape(len(points), -1)
        truth = np.maximum([getattr(self, constant)(mu) for mu in points], 0.0)
        rounding = 4 * np.finfo(float).eps * abs(self.theta(points)) @ self.norms
        lower, upper = bounds.lower(points), bounds.upper(points)
        assert (lower >= 0).all()
        assert (lower <= truth + rounding).all(), (lower - truth).max()
        assert (truth <= upper + rounding).all(), (truth - upper).max()


def skip_unless_cores_can_be_shared(ranks):
    vendor, version = MPI.get_vendor()
    if ranks > os.cpu_count() and vendor == "MPICH" and version < (5,):
        pytest.skip("this MPICH cannot share a core, since its waiting ranks always spin")


def command(ranks, *arguments):
    """The command that runs this Python on some ranks, with its environment's own mpiexec."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    launcher = [shutil.which("mpiexec", path=path), "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)]


def start(ranks, *arguments, cwd=ROOT):
    environment = {
        **os.environ,
        "PYTHONPATH": os.pathsep.join(
            [str(ROOT), str(ROOT / "benchmarks"), *filter(None, [os.environ.get("PYTHONPATH")])]
        ),
        "MPLBACKEND": "agg",
    }
    if ranks > os.cpu_count():  # MPICH's waiting ranks would spin on the cores that others need.
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"
        environment["MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT"] = "20"
    return subprocess.Popen(
        command(ranks, *arguments),
        cwd=cwd,
        env=environment,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        start_new_session=True,
        # A shell's background jobs ignore Ctrl-C, and pass that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def finished(process, timeout):
    """What a process printed. A hang fails the test."""
    try:
        return process.communicate(timeout=timeout)[0]
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGTERM)
        pytest.fail(f"no end after {timeout} s:\n{process.communicate(timeout=30)[0]}")


def run(ranks, *arguments, cwd=ROOT, timeout=240):
    """Run Python to the end and return what it printed. A hang or a failure fails the test."""
    process = start(ranks, *arguments, cwd=cwd)
    output = finished(process, timeout)
    assert process.returncode == 0, output
    return output


def certificates_of(bounds):
    """The collection behind a `Bounds`."""
    return bounds._result.record.certificates


def certificate_of(bounds, name):
    """The certificate of that name, or `None`."""
    return next((each for each in certificates_of(bounds) if each.name == name), None)
