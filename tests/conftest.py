"""Settings for MPI, and the fixtures that several files use."""

import os

# Before MPI and BLAS start. The Open MPI settings allow three ranks on two cores, and containers.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT", "1")
os.environ.setdefault("OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "1")
os.environ.setdefault("PRTE_MCA_rmaps_default_mapping_policy", ":oversubscribe")
os.environ.setdefault("OMPI_MCA_rmaps_base_oversubscribe", "1")
os.environ.setdefault("OMPI_MCA_btl", "^tcp")  # All ranks are on this machine.
# The tests compile a thousand forms for tiny meshes, so DOLFINx is told not to optimise them.
# It is also told to be patient while another test process compiles the same form.
os.environ["XDG_CONFIG_HOME"] = os.path.join(os.path.dirname(__file__), "config")

import pytest

pytest.register_assert_rewrite("helpers")

import problems  # noqa: E402
from helpers import COMM, complex_only  # noqa: E402

# Importing pyMOR would send all ranks but the first into its event loop.
collect_ignore = ["interop/test_pymor.py"] if COMM.size > 1 else []


@pytest.fixture
def folder(tmp_path):
    """A scratch folder that all ranks share."""
    yield COMM.bcast(tmp_path)
    COMM.barrier()


@pytest.fixture(scope="session")
def wave():
    return problems.wave()


@pytest.fixture(scope="session")
def diffusion():
    return problems.diffusion()


@pytest.fixture(scope="session")
def convection():
    return problems.convection()


def pytest_collection_modifyitems(items):
    """A test that needs the complex build is also one that CI runs there."""
    for item in items:
        if complex_only.mark in item.iter_markers("skipif"):
            item.add_marker("complex")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """Under mpiexec, end all ranks when one fails: the others would wait for it."""
    report = yield
    if report.failed and COMM.size > 1:
        os.write(2, f"rank {COMM.rank}: {report.nodeid}\n{report.longreprtext}\n".encode())
        COMM.Abort(1)
    return report
