"""A run's checkpoint: an ordinary file of bounds, which rank 0 reads and writes."""

import os

from ..online import archive
from ..online.bounds import FORMAT
from ..online.errors import InputError
from ..online.record import Record
from ..online.theta import Theta
from ..truth.collective import together
from ..truth.operator import AffineOperator


def read_checkpoint(path: archive.PathLike, op: AffineOperator, fresh: Record) -> Record | None:
    """The saved run, if there is one. Raises unless `fresh` can continue it. Collective."""
    saved = None
    with together(op.comm):
        if op.comm.rank == 0 and os.path.exists(path):
            with archive.reading(path, FORMAT) as file:
                saved = Record.unpack(file)
            try:
                _check_same_run(saved, fresh, op)
            except InputError as error:
                raise InputError(
                    f"{error}. The file {path} is left as it is; delete it or choose another path"
                ) from None
    return op.comm.bcast(saved)


def write_checkpoint(path: archive.PathLike, op: AffineOperator, record: Record) -> None:
    """Replace the file atomically. Collective."""
    with together(op.comm):
        if op.comm.rank == 0:
            try:
                archive.write(path, FORMAT, record.pack())
            except OSError as error:
                raise InputError(f"the checkpoint cannot be written: {error}") from error


def _check_same_run(saved: Record, fresh: Record, op: AffineOperator) -> None:
    if saved.ledger.method != fresh.ledger.method:
        raise InputError(f"the checkpoint was made by another method, {saved.ledger.method}")
    if len(saved.ranges) != len(fresh.ranges):
        raise InputError(f"the checkpoint was made for {len(saved.ranges)} parameter(s)")
    saved.check_belongs_to(fresh.fingerprint, op._theta, "the checkpoint")
    fresh_values = fresh.ledger.coefficients(fresh.probe_theta)
    if saved.expressions is not None:
        saved_theta = Theta(saved.expressions, saved.ledger.num_terms)
        saved_theta.check_against(fresh.probe_mu, fresh_values, "this run, in the checkpoint")
    if not set(fresh.ledger.split) <= set(saved.ledger.split):
        raise InputError("theta is complex in terms where that of the checkpoint was real")
