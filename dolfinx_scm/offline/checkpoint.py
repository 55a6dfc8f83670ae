"""A run's checkpoint, which rank 0 reads and writes: a file of bounds, and the vectors of W."""

import os
from dataclasses import replace

from ..online.record import FORMAT, Record
from ..parameters.theta import Theta
from ..support import archive
from ..support.arrays import Array
from ..support.errors import InputError
from ..truth.collective import together, warn
from ..truth.operator import Operator
from ..truth.span import Span

_VECTORS = f"{archive.LARGE}subspace"


def read_checkpoint(
    path: archive.PathLike, op: Operator, fresh: Record, span: Span
) -> Record | None:
    """The saved run, if there is one, with its W put into `span`. Collective.

    Raises unless `fresh` can continue it.
    """
    saved = vectors = None
    try:
        with together(op.comm):
            if op.comm.rank == 0 and os.path.exists(path):
                with archive.reading(path, FORMAT, large=True) as file:
                    saved = Record.unpack(file)
                    if (projection := saved.ledger.projection) and _VECTORS in file.arrays:
                        vectors = file.array(_VECTORS, "fc", projection.width, None)
                _check_same_run(saved, fresh, op)
        if (saved := op.comm.bcast(saved)) is None or saved.ledger.projection is None:
            return saved
        if op.comm.bcast(vectors is None):
            return _without_subspace(saved, op)
        if not span.restore(op.portable.scatter(vectors), saved.ledger.projection):
            raise InputError(
                "the checkpoint's vectors do not fit the unknowns as they are numbered now; "
                "continue it on the number of ranks that wrote it"
            )
    except InputError as error:
        raise InputError(
            f"{error}. The file {path} is left as it is; delete it or choose another path"
        ) from None
    saved.ledger.projection = span.projection
    return saved


def write_checkpoint(path: archive.PathLike, op: Operator, record: Record, span: Span) -> None:
    """Replace the file atomically. Collective."""
    large: dict[str, Array] = {}
    if record.ledger.projection is not None:
        large[_VECTORS] = op.portable.gather(span.vectors())
    with together(op.comm):
        if op.comm.rank == 0:
            packed = record.pack()
            try:
                archive.write(path, FORMAT, replace(packed, arrays={**packed.arrays, **large}))
            except OSError as error:
                raise InputError(f"the checkpoint cannot be written: {error}") from error


def _without_subspace(saved: Record, op: Operator) -> Record:
    count = next(i for i, entry in enumerate(saved.ledger.entries) if entry.depth)
    warn(
        op.comm,
        "The checkpoint is a file from Bounds.save, which holds no vectors of the mesh's size. "
        f"So only its first {count} eigenproblems can be continued.",
    )
    rounds = saved.rounds[saved.rounds[:, 0] <= count]
    return replace(saved, ledger=saved.ledger.prefix(count), rounds=rounds)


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
