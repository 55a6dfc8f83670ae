"""Tries what a run has found against the vectors that it has kept. All of it is collective."""

from collections.abc import Callable

from mpi4py import MPI

from ...certificates.collection import Inference
from ...certificates.ledger import Kind, Ledger
from ...certificates.witnesses import refuted_floors, struck_out
from ...parameters.points import format_points
from ...support.arrays import Array
from ...support.errors import SolverError
from ...truth.algebra.collective import together, warn


def strike_refuted_floors(
    comm: MPI.Intracomm, known: Inference, typical: Array, implied: bool = False
) -> bool:
    """Strike the floors that a stored vector refutes, with a warning; false if there are none."""
    with together(comm):
        keys = refuted_floors(known, typical, implied) if comm.rank == 0 else []
    keys = comm.bcast(keys)
    if keys:
        known.ledger.strike_floors(keys)
        warn(comm, struck_out(keys))
    return bool(keys)


def require_consistent(
    comm: MPI.Intracomm, ledger: Ledger, search: Callable[[Ledger], list[int]]
) -> None:
    """Raise if `search` finds an eigenvalue that a stored vector refutes."""
    found = search(ledger) if comm.rank == 0 else []
    false = comm.bcast([i for i in found if i not in ledger.refuted])
    if false:
        claim = ledger.entries[false[0]]
        where = f" at mu = {format_points(claim.mu)}" if claim.kind >= Kind.COERCIVE else ""
        raise SolverError(
            f"the bounds contradict themselves: a vector refutes the value {claim.value:.6g} "
            f"of eigenproblem {false[0] + 1}{where}. The residual check can miss one; "
            "pass proof=True. A checkpoint can be continued, and leaves that value out"
        )
