"""A run's checkpoint: an ordinary file of bounds, which rank 0 reads and writes."""

import os

from ..online.record import FORMAT, Record
from ..parameters.theta import Theta
from ..support import archive
from ..support.errors import InputError
from ..truth.collective import together
from ..truth.operator import Operator


def read_checkpoint(path: archive.PathLike, op: Operator, fresh: Record) -> Record | None:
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


def write_checkpoint(path: archive.PathLike, op: Operator, record: Record) -> None:
    """Replace the file atomically. Collective."""
    with together(op.comm):
        if op.comm.rank == 0:
            try:
                archive.write(path, FORMAT, record.pack())
            except OSError as error:
                raise InputError(f"the checkpoint cannot be written: {error}") from error


def _check_same_run(saved: Record, fresh: Record, op: Operator) -> None:
    if saved.method != fresh.method:
        raise InputError(f"the checkpoint was made by another method, {saved.method.name}")
    if len(saved.ranges) != len(fresh.ranges):
        raise InputError(f"the checkpoint was made for {len(saved.ranges)} parameter(s)")
    saved.check_belongs_to(fresh.fingerprint, op.theta, "the checkpoint")
    fresh_values = fresh.ledger.coefficients(fresh.probe_theta)
    if saved.expressions is not None:
        saved_theta = Theta(saved.expressions, saved.ledger.num_terms)
        saved_theta.check_against(fresh.probe_mu, fresh_values, "this run, in the checkpoint")
    if not set(fresh.ledger.split) <= set(saved.ledger.split):
        raise InputError("theta is complex in terms where that of the checkpoint was real")
