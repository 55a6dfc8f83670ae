"""Errors and warnings that every rank agrees on."""

import hashlib
import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr
from typing import Any

from mpi4py import MPI

import numpy as np

from ..support.errors import InputError, SCMError, SCMWarning


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """If the block fails on any rank, raise on all. The block itself must not communicate."""
    error: Exception | None = None
    try:
        yield
    except SCMError as caught:
        error = caught
    except Exception as caught:
        error = SCMError(f"{type(caught).__name__}: {caught}")
        error.__cause__ = caught
    reports = comm.allgather(None if error is None else (type(error), str(error)))
    for rank, report in enumerate(reports):
        if report is not None:
            raise error if error and rank == comm.rank else report[0](report[1])


def require_same(comm: MPI.Intracomm, **values: Any) -> None:
    """Raise on every rank unless all hold the same values."""
    digests = comm.allgather([_digest(value) for value in values.values()])
    for name, each in zip(values, zip(*digests, strict=True), strict=True):
        if len(set(each)) > 1:
            raise InputError(
                f"the ranks disagree on {name.replace('_', ' ')}; every rank must pass the same "
                "(for random points use ParameterBox.sample, which is seeded)"
            )


def warn(comm: MPI.Intracomm, message: str) -> None:
    """Warn on every rank, so that filters act alike on all, but show the text on rank 0 only."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("dolfinx_scm."):
        frame, level = frame.f_back, level + 1
    with redirect_stderr(sys.stderr if comm.rank == 0 else io.StringIO()):
        warnings.warn(message, SCMWarning, stacklevel=level)


def _digest(value: Any) -> bytes:
    if isinstance(value, np.ndarray):
        return hashlib.sha256(repr(value.shape).encode() + value.tobytes()).digest()
    return hashlib.sha256(repr(value).encode()).digest()
