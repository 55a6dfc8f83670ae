"""Tries what a run has found against the vectors that it has kept. All of it is collective."""

from collections.abc import Callable, Iterable

from mpi4py import MPI

from ...certificates.collection import Collection
from ...certificates.ledger import Kind, Ledger
from ...certificates.witnesses import refuted_parts, struck_out
from ...parameters.points import format_points
from ...support.arrays import Array
from ...support.errors import SolverError
from ...truth.algebra.collective import together, warn


def strike_refuted(
    comm: MPI.Intracomm, certificates: Collection, typical: Array, is_thorough: bool = False
) -> bool:
    """Strike the bounds that a stored vector refutes, with a warning; false if there are none."""
    with together(comm):
        parts = refuted_parts(certificates, typical, is_thorough) if comm.rank == 0 else {}
    parts = comm.bcast(parts)
    if parts:
        certificates.struck.update(parts)
        warn(comm, struck_out(parts.values()))
    return bool(parts)


def require_consistent(
    comm: MPI.Intracomm, search: Callable[[], Iterable[tuple[Ledger, list[int]]]]
) -> None:
    """Raise if `search`, which rank 0 calls, finds a value in a ledger that is newly refuted."""
    claims = [
        (position, ledger.entries[position])
        for ledger, positions in (search() if comm.rank == 0 else ())
        for position in positions
        if position not in ledger.refuted
    ]
    for position, claim in comm.bcast(claims[:1]):
        where = f" at mu = {format_points(claim.mu)}" if claim.kind >= Kind.COERCIVE else ""
        raise SolverError(
            f"the bounds contradict themselves: a vector refutes the value {claim.value:.6g} "
            f"of eigenproblem {position + 1}{where}. The residual check can miss one; "
            "pass proof=True. A checkpoint can be continued, and leaves that value out"
        )
