"""A run's checkpoint, which rank 0 reads and writes: a file of bounds, and the vectors of W."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ...certificates.ledger import Ledger
from ...certificates.method import Method
from ...certificates.saddle.prove.blocks import SaddleWork, resume_saddle
from ...certificates.subspace.prove.span import Span
from ...online.pairing import Pairing
from ...online.run_record import FORMAT, Record, are_alike
from ...parameters.theta import Theta
from ...support import archive
from ...support.arrays import Array
from ...support.errors import InputError
from ...truth.algebra.collective import together, warn
from ...truth.fields.paired import paired
from ...truth.operator.operator import Operator
from ...truth.operator.saved_terms import in_saved_terms, warn_if_unsure
from ...truth.workspace import Workspace

_VECTORS = f"{archive.LARGE}subspace"
_SADDLE_VECTORS = f"{archive.LARGE}saddle"
_MISFIT = (
    "the checkpoint's vectors do not fit the unknowns as they are numbered now; continue it with "
    "the fields, and on the number of ranks, that wrote it"
)


@dataclass(frozen=True)
class Saved:
    """A checkpoint's record, the operator in its terms, and on rank 0 its vectors by name."""

    path: archive.PathLike
    record: Record
    op: Operator
    vectors: Mapping[str, Array]

    def paired_as_before(self) -> tuple[Operator, Pairing | None]:
        """The operator that the ledger is about, and its pairing. Collective."""
        pairing = self.record.pairing
        if pairing is None:
            return self.op, None
        other = paired(self.op, pairing.tests, pairing.signs)
        if other is not None:
            if other.comm.bcast(are_alike(pairing.fingerprint, other.fingerprint)):
                return other, pairing
            other.destroy()
        with _left_alone(self.path):
            raise InputError("the checkpoint was made with other fields; pass the same fields=")

    def restore(self, span: Span) -> None:
        """Put W into `span`, and into the ledger what the span makes of it. Collective."""
        ledger = self.record.ledger
        if ledger.projection is not None:
            with _left_alone(self.path):
                if not span.restore(self._own(_VECTORS), ledger.projection):
                    raise InputError(_MISFIT)
            ledger.projection = span.projection

    def restore_saddle(self, workspace: Workspace) -> SaddleWork | None:
        """Take up the blocks of a saddle point, if the run had found one. Collective."""
        if self.record.ledger.saddle is None:
            return None
        with _left_alone(self.path):
            work = resume_saddle(self.op, workspace, self.record.ledger, self._own(_SADDLE_VECTORS))
            if work is None:
                raise InputError(_MISFIT)
        return work

    def _own(self, name: str) -> Array:
        return self.op.portable.scatter(self.vectors.get(name))


def read_checkpoint(
    path: archive.PathLike, op: Operator, method: Method, probes: Array
) -> Saved | None:
    """The saved run, if there is one. Raises unless this one can continue it. Collective."""
    record = None
    vectors = dict[str, Array]()
    with _left_alone(path):
        with together(op.comm):
            if op.comm.rank == 0:
                archive.remove_leftovers(path)
            if op.comm.rank == 0 and os.path.exists(path):
                with archive.reading(path, FORMAT, large=True) as file:
                    record = Record.unpack(file)
                    for name, width in _widths(record.ledger).items():
                        if name in file.arrays:
                            vectors[name] = file.array(name, "fc", width, None)
        record = op.comm.bcast(record)
        if record is None:
            return None
        if record.method != method:
            raise InputError(f"the checkpoint was made by another method, {record.method.name}")
        if len(record.ranges) != probes.shape[1]:
            raise InputError(f"the checkpoint was made for {len(record.ranges)} parameter(s)")
        op = in_saved_terms(op, record, "the checkpoint")
        with together(op.comm):
            _check_theta(record, op.theta, probes)
    if op.comm.bcast(vectors.keys() != _widths(record.ledger).keys()):
        record = _without_subspace(record, op)
    # Vectors are checked against the terms when they are restored, which settles any doubt.
    if not any(_widths(record.ledger).values()):
        warn_if_unsure(op, record.fingerprint, "the checkpoint")
    return Saved(path, record, op, vectors)


def write_checkpoint(
    path: archive.PathLike, op: Operator, record: Record, span: Span, saddle: SaddleWork | None
) -> None:
    """Replace the file atomically. Collective."""
    large: dict[str, Array] = {}
    if record.ledger.projection is not None:
        large[_VECTORS] = op.portable.gather(span.vectors())
    if saddle is not None:
        large[_SADDLE_VECTORS] = op.portable.gather(
            saddle.vectors.vectors[: saddle.known.modes.width]
        )
    with together(op.comm):
        if op.comm.rank == 0:
            packed = record.pack()
            try:
                archive.write(path, FORMAT, replace(packed, arrays={**packed.arrays, **large}))
            except OSError as error:
                raise InputError(f"the checkpoint cannot be written: {error}") from error


def _widths(ledger: Ledger) -> dict[str, int]:
    """How many vectors of the mesh's size a checkpoint needs, by their name in the file."""
    widths = {_VECTORS: ledger.projection.width} if ledger.projection else {}
    return widths | ({_SADDLE_VECTORS: ledger.saddle.modes.width} if ledger.saddle else {})


def _without_subspace(saved: Record, op: Operator) -> Record:
    ledger = saved.ledger
    count = next((i for i, entry in enumerate(ledger.entries) if entry.depth), len(ledger.entries))
    if ledger.saddle is not None:
        count = min([count, *(before for before, _ in ledger.saddle.order[:1])])
        ledger.saddle = None
    warn(
        op.comm,
        "The checkpoint is a file from Bounds.save, which holds no vectors of the mesh's size. "
        f"So only its first {count} eigenproblems can be continued.",
    )
    rounds = saved.rounds[saved.rounds[:, 0] <= count]
    return replace(saved, ledger=saved.ledger.prefix(count), rounds=rounds)


def _check_theta(saved: Record, theta: Theta, probes: Array) -> None:
    values = theta(probes)
    if saved.expressions is not None:
        Theta(saved.expressions, theta.size).check_against(
            probes, values, "this run, in the checkpoint"
        )
    if not set(np.flatnonzero(theta.complex_terms(values))) <= set(saved.ledger.split):
        raise InputError("theta is complex in terms where that of the checkpoint was real")


@contextmanager
def _left_alone(path: archive.PathLike) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.args = (
            f"{error}. The file {path} is left as it is; delete it or choose another path",
        )
        raise
