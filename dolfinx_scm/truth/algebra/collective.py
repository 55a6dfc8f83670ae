"""Errors and warnings that every rank agrees on, so that a job always ends.

Ranks compare notes in `agree`, on a communicator that carries nothing else. A rank that fails
anywhere goes there, and meets the others at their next call. If they wait inside PETSc or MPI
instead, they never come, and it aborts the job.
"""

import builtins
import hashlib
import io
import signal
import sys
import threading
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, suppress
from typing import Any, NoReturn

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ...support.errors import InputError, SCMError, SCMWarning
from .formats import own_formats

#: The seconds for which a rank that has failed waits for the others.
_PATIENCE = 10.0

#: The communicators that `channel` has made.
_channels: list[MPI.Intracomm] = []
#: PETSc's duplicate of each channel, which operators show as theirs. It must outlive them.
_duplicates: dict[int, PETSc.Comm] = {}
#: A Ctrl-C that waits for the next `agree`.
_interrupts: list[KeyboardInterrupt] = []


@contextmanager
def collective(comm: MPI.Intracomm) -> Iterator[None]:
    """The body of a public collective function: it returns on all ranks, or on none."""
    with _deferred_interrupts(), watched(comm), own_formats():
        agree(comm)
        _free_dropped(channel(comm))
        yield
        agree(comm)


@contextmanager
def watched(comm: MPI.Intracomm) -> Iterator[None]:
    """Let no error leave the block on one rank only. Clean-up that communicates goes outside."""
    try:
        yield
    except BaseException as error:
        settle(comm, error)


@contextmanager
def together(comm: MPI.Intracomm) -> Iterator[None]:
    """If the block fails on any rank, raise on all. The block itself must not communicate."""
    error: BaseException | None = None
    try:
        yield
    except BaseException as caught:
        error = caught
        if isinstance(caught, Exception) and not isinstance(caught, SCMError):
            error = SCMError(f"{type(caught).__name__}: {caught}")
            error.__cause__ = caught
    agree(comm, error)


def settle(comm: MPI.Intracomm | None, error: BaseException) -> NoReturn:
    """Raise on all ranks an error that perhaps only this one has; failing that, end the job.

    Without a communicator, the others are sought on the widest one that was ever used.
    """
    if not getattr(error, "is_agreed", False):
        widest = max(_channels, key=MPI.Comm.Get_size, default=MPI.COMM_SELF)
        agree(comm or widest, error, _PATIENCE)
    raise error


def agree(comm: MPI.Intracomm, error: BaseException | None = None, wait: float = np.inf) -> None:
    """Raise the error, or the Ctrl-C, of the first rank that has one."""
    if _interrupts:
        error = error or _interrupts[0]
        _interrupts.clear()
    if comm.size > 1:
        deadline = time.monotonic() + wait
        our_comm = channel(comm, error, deadline)
        failed = np.array([error is not None], np.intc)
        _finish(our_comm.Iallreduce(MPI.IN_PLACE, failed, MPI.MAX), error, deadline)
        if failed[0]:
            reports = our_comm.allgather(None if error is None else _portable(error))
            rank = next(rank for rank, report in enumerate(reports) if report)
            if rank != comm.rank:
                kind, arguments = reports[rank]
                error = kind(*arguments)
    if error is not None:
        vars(error)["is_agreed"] = True
        raise error


def channel(
    comm: MPI.Intracomm, error: BaseException | None = None, deadline: float = np.inf
) -> MPI.Intracomm:
    """Our own communicator for the ranks of `comm`. There is one for each group, never freed."""
    alike = (MPI.IDENT, MPI.CONGRUENT)
    for existing in (MPI.COMM_SELF, *_channels):
        if MPI.Comm.Compare(existing, comm) in alike:
            return existing
    # A rank that failed too early to know `comm` tries the world.
    is_world = MPI.Comm.Compare(MPI.COMM_WORLD, comm) in alike
    duplicate, request = (MPI.COMM_WORLD if is_world else comm).Idup()
    _finish(request, error, deadline)
    _channels.append(duplicate)
    return duplicate


def require_same(comm: MPI.Intracomm, **values: Any) -> None:
    """Raise on every rank unless all hold the same values."""
    digests = comm.allgather([_digest(value) for value in values.values()])
    for name, of_ranks in zip(values, zip(*digests, strict=True), strict=True):
        if len(set(of_ranks)) > 1:
            raise InputError(
                f"the ranks disagree on {name.replace('_', ' ')}; every rank must pass the same "
                "(for random points use ParameterBox.sample, which is seeded)"
            )


def warn(comm: MPI.Intracomm, message: str) -> None:
    """Warn on every rank, so that filters act alike on all, but show the text on rank 0 only."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("dolfinx_scm."):
        frame = frame.f_back
        level += 1
    with redirect_stderr(sys.stderr if comm.rank == 0 else io.StringIO()):
        warnings.warn(message, SCMWarning, stacklevel=level)


def _free_dropped(our_comm: MPI.Intracomm) -> None:
    """Free the PETSc objects that Python has collected on every rank. The others wait their turn.

    Freeing takes all ranks, so on several of them petsc4py only sets such objects aside.
    """
    if id(our_comm) not in _duplicates:
        _duplicates[id(our_comm)] = PETSc.Comm(our_comm).duplicate()
    if our_comm.size > 1:
        PETSc.garbage_cleanup(our_comm)


def _digest(value: Any) -> bytes:
    """A short hash of a value, by which ranks compare it."""
    if isinstance(value, np.ndarray):
        return hashlib.sha256(repr(value.shape).encode() + value.tobytes()).digest()
    return hashlib.sha256(repr(value).encode()).digest()


def _finish(request: MPI.Request, error: BaseException | None, deadline: float) -> None:
    """Wait for a request. A rank with an error ends the job if the deadline passes first."""
    while deadline < np.inf and not request.Test():
        if error is not None and time.monotonic() > deadline:
            with suppress(Exception):
                traceback.print_exception(error)
                sys.stderr.write("dolfinx_scm: the other ranks did not follow; ending the job\n")
                sys.stderr.flush()
                time.sleep(0.2)  # The launcher has yet to pass that on.
            MPI.COMM_WORLD.Abort(1)
        time.sleep(1e-3)
    request.Wait()


def _portable(error: BaseException) -> tuple[type[BaseException], tuple[Any, ...]]:
    """A class and arguments from which any rank can make the like of `error`."""
    if isinstance(error, SystemExit):
        return SystemExit, (error.code if isinstance(error.code, int | None) else str(error.code),)
    if isinstance(error, SCMError):
        return type(error), (str(error),)
    for kind in type(error).__mro__:
        if getattr(builtins, kind.__name__, None) is kind:
            with suppress(TypeError):
                return kind, kind(str(error)).args
    return SCMError, (repr(error),)


@contextmanager
def _deferred_interrupts() -> Iterator[None]:
    """Keep Ctrl-C for the next `agree`, where it is safe. A second one takes effect at once."""

    def note(*_: object) -> None:
        if _interrupts:
            raise _interrupts.pop()
        _interrupts.append(KeyboardInterrupt())

    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    signal.signal(signal.SIGINT, note)
    try:
        yield
    finally:
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if _interrupts:
            raise _interrupts.pop()
