"""Finds the blocks of a saddle point, and holds what belongs to them at the size of the mesh."""

from contextlib import ExitStack
from dataclasses import astuple, replace

import numpy as np

from ....integrands.integrands import Integrands
from ....offline.run.run import Run
from ....support.arrays import Array
from ....truth.workspace import Workspace
from ..block_ledgers import BlockLedgers
from ..bound import SaddlePoint
from .mode_vectors import ModeVectors
from .norm_ratios import norm_ratios
from .partition import Partition, guess_partition
from .saddle_solver import SaddleSolver


class SaddleWork:
    """All that the two floors of a saddle point are made with. Its methods are collective.

    Attributes:
        workspace: The run's; or with two norms, that of the operator in the norm X alone.
        blocks: What has been solved on the blocks.
        units: `(D, Q)`, the θ of each coordinate.
        certificate: The certificate that follows `blocks`.
    """

    def __init__(
        self, run: Run, workspace: Workspace, partition: Partition, blocks: BlockLedgers
    ) -> None:
        self.run = run
        self.workspace = workspace
        self.partition = partition
        self.blocks = blocks
        self.units = _units(run)
        self.solver = SaddleSolver(workspace, partition)
        self.vectors = ModeVectors(partition, workspace.x, blocks.roles, self.units, blocks.modes)
        self.certificate = SaddlePoint(run.certificates, blocks, run.points.shape[1])

    @property
    def shares_operator(self) -> bool:
        """Whether the blocks are those of the run's own operator, of which groups have copies."""
        return self.workspace is self.run.workspace

    @property
    def noise(self) -> Array:
        """How far rounding can move a constant in the norm X. Using groups may raise it."""
        return self.run.ledger.noise if self.shares_operator else self.blocks.primal.noise

    def publish(self) -> None:
        """Let the certificate know W as it is now."""
        self.blocks.modes = self.vectors.modes

    def take_up(self, saved: BlockLedgers, vectors: Array) -> bool:
        """Go on from a checkpoint's ledgers and this rank's part of W; false unless they fit."""
        fresh = self.blocks
        same_roles = map(np.array_equal, astuple(fresh.roles), astuple(saved.roles))
        same_signature = np.allclose(
            fresh.signature, saved.signature, 0, 1e-10 * saved.signature[0]
        )
        if not self.run.comm.bcast(all(same_roles) and same_signature):
            return False
        if not self.vectors.restore(vectors, saved.modes):
            return False
        saved.integrands = fresh.integrands  # Those of an old file may be wrong.
        self.blocks = saved
        self.certificate = SaddlePoint(self.run.certificates, saved, self.run.points.shape[1])
        self.publish()
        return True


def find_blocks(run: Run, centre: Array, resources: ExitStack) -> SaddleWork | None:
    """The work for a run's operator; `None` unless it is a saddle point around these coordinates.

    Whatever must be freed is put on `resources`. Collective.
    """
    with ExitStack() as unless_found:
        op = run.op
        workspace = run.workspace
        if op.has_two_norms:
            if op.test_space is not op.space or op.num_fields == 1:
                return None
            op = op.with_trial_norm()
            unless_found.callback(op.destroy)
            workspace = unless_found.enter_context(workspace.alike(op))

        partition = guess_partition(op, run.ledger.coefficients(centre), workspace.noise)
        if partition is None:
            return None
        roles = partition.verify(_units(run), workspace.x)
        if roles is None or not centre[roles.constraint].any():
            return None
        noise = (
            run.ledger.noise if op is run.op else run.comm.bcast(workspace.noise)[run.ledger.terms]
        )
        signature, unit = run.comm.bcast((partition.signature(), workspace.rounding))
        blocks = BlockLedgers.begin(roles, centre, signature, run.ledger.split, noise, unit)
        blocks.fields = partition.multiplier_fields()
        if run.op.has_two_norms:
            blocks.norm_ratios = norm_ratios(run, partition.multipliers)
            if blocks.norm_ratios is None:
                return None
        elif run.record.pairing is None:
            blocks.integrands = _primal_integrands(run, partition, blocks)

        work = SaddleWork(run, workspace, partition, blocks)
        unless_found.callback(work.solver.destroy)
        resources.enter_context(unless_found.pop_all())
    return work


def _units(run: Run) -> Array:
    return run.ledger.coefficients(np.eye(run.ledger.size))


def _primal_integrands(run: Run, partition: Partition, blocks: BlockLedgers) -> Integrands | None:
    """The integrands of K, if they can be read."""
    num_terms = run.ledger.num_terms
    fields = np.flatnonzero(~blocks.fields)
    # The Hermitian part of a convection term's integrand is indefinite, and would only do harm.
    terms = ~blocks.roles.skew[:num_terms]
    integrands = run.op.field_integrands(fields, terms) if len(fields) else None
    if integrands is None:
        return None
    signs = np.append(np.full(num_terms, partition.primal_sign), 1.0)[:, None, None]
    integrands = replace(integrands, blocks=[signs * block + 0.0 for block in integrands.blocks])
    return integrands.in_coordinates(run.ledger.split, run.comm.bcast(run.workspace.x.condition))
