"""The part of a run's bookkeeping that belongs to a saddle point. All of it is collective."""

from dataclasses import replace

import numpy as np

from ....integrands.integrands import Integrands
from ....online.run_record import Record
from ....support.arrays import Array
from ....truth.operator.operator import Operator
from ....truth.workspace import Workspace
from ...ledger import Ledger
from ..structure import Saddle
from .mode_vectors import ModeVectors
from .partition import Partition, guess_partition
from .saddle_solver import SaddleSolver


class SaddleWork:
    """A saddle point's ledgers, with all that belongs to them at the size of the mesh.

    Attributes:
        known: The ledgers.
        units: `(D, Q)`, the θ of each coordinate.
    """

    def __init__(
        self, workspace: Workspace, partition: Partition, known: Saddle, units: Array
    ) -> None:
        self.known = known
        self.partition = partition
        self.units = units
        self.solver = SaddleSolver(workspace, partition)
        self.vectors = ModeVectors(partition, workspace.x, known.roles, units, known.modes)


def find_saddle(op: Operator, workspace: Workspace, record: Record) -> SaddleWork | None:
    """Look for the structure, and give the ledger its parts if it is there."""
    if not _applies(op, record):
        return None
    typical = record.probe_theta
    centre = op.comm.bcast(np.where(np.ptp(typical, axis=0), typical.mean(axis=0), typical[0]))
    work = _verified(op, workspace, record.ledger, centre)
    if work is not None:
        work.known.primal.integrands = _primal_integrands(op, workspace, work)
        record.ledger.saddle = work.known
    return work


def resume_saddle(
    op: Operator, workspace: Workspace, ledger: Ledger, vectors: Array
) -> SaddleWork | None:
    """Take up a checkpoint's saddle with this rank's part of W; `None` if they do not fit."""
    saved = ledger.saddle
    assert saved is not None
    work = _verified(op, workspace, ledger, saved.centre)
    if work is None:
        return None
    pairs = zip(vars(work.known.roles).values(), vars(saved.roles).values(), strict=True)
    is_alike = all(np.array_equal(*pair) for pair in pairs)
    is_alike &= np.allclose(work.known.signature, saved.signature, 0.0, 1e-10 * saved.signature[0])
    if not (op.comm.bcast(is_alike) and work.vectors.restore(vectors, saved.modes)):
        work.solver.destroy()
        return None
    work.known = saved
    saved.modes = work.vectors.modes
    return work


def _applies(op: Operator, record: Record) -> bool:
    return not op.has_two_norms and record.ledger.projection is None and record.pairing is None


def _verified(
    op: Operator, workspace: Workspace, ledger: Ledger, centre: Array
) -> SaddleWork | None:
    units = ledger.coefficients(np.eye(ledger.size))
    partition = guess_partition(op, ledger.coefficients(centre), workspace.noise)
    if partition is None or (roles := partition.verify(units, workspace.x)) is None:
        return None
    if not centre[roles.constraint].any():
        return None
    signature, unit = op.comm.bcast((partition.signature(), workspace.rounding))
    known = Saddle.begin(roles, centre, signature, ledger, unit)
    known.fields = partition.multiplier_fields()
    return SaddleWork(workspace, partition, known, units)


def _primal_integrands(op: Operator, workspace: Workspace, work: SaddleWork) -> Integrands | None:
    primal = work.known.primal
    fields = np.flatnonzero(~work.known.fields)
    # The Hermitian part of a convection term's integrand is indefinite, and would only do harm.
    terms = ~work.known.roles.skew[: primal.num_terms]
    if not len(fields) or (found := op.field_integrands(fields, terms)) is None:
        return None
    signs = np.append(np.full(primal.num_terms, work.partition.primal_sign), 1.0)[:, None, None]
    found = replace(found, blocks=[signs * x + 0.0 for x in found.blocks])
    return found.in_coordinates(primal.split, op.comm.bcast(workspace.x.condition))
