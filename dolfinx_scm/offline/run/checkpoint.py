"""A run's checkpoint, which rank 0 reads and writes: a file of bounds, and the provers' vectors."""

import os
from bisect import bisect_left
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from ...certificates.collection import Collection
from ...certificates.method import Method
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
from .prover import Prover


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint that has been read.

    Attributes:
        op: The user's operator, in the terms that the checkpoint was made with.
        vectors: On rank 0, those of the mesh's size, by the name of their certificate.
    """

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

    def restore(self, provers: Sequence[Prover]) -> None:
        """Let each prover take up where it stopped. Collective."""
        with_vectors = _vector_counts(self.record.certificates)
        for prover in provers:
            name = prover.certificate.name
            vectors = None
            if name in with_vectors:
                vectors = self.op.portable.scatter(self.vectors.get(name))
            with _left_alone(self.path):
                if not prover.restore(vectors):
                    raise InputError(
                        "the checkpoint's vectors do not fit the unknowns as they are numbered "
                        "now; continue it with the fields, and on the number of ranks, that "
                        "wrote it"
                    )


def read_checkpoint(
    path: archive.PathLike, op: Operator, method: Method, probes: Array
) -> Checkpoint | None:
    """The saved run, if there is one. Raises unless this one can continue it. Collective."""
    record = None
    vectors: dict[str, Array] = {}
    with _left_alone(path):
        with together(op.comm):
            if op.comm.rank == 0:
                archive.remove_leftovers(path)
                if os.path.exists(path):
                    record, vectors = _read(path)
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
    if op.comm.bcast(vectors.keys() != _vector_counts(record.certificates).keys()):
        record = _before_any_vectors(record, op)
    # Vectors are checked against the terms when they are restored, which settles any doubt.
    if not any(_vector_counts(record.certificates).values()):
        warn_if_unsure(op, record.fingerprint, "the checkpoint")
    return Checkpoint(path, record, op, vectors)


def write_checkpoint(
    path: archive.PathLike, op: Operator, record: Record, provers: Sequence[Prover]
) -> None:
    """Replace the file atomically. Collective."""
    with_vectors = _vector_counts(record.certificates)
    large = {
        archive.LARGE + prover.certificate.name: op.portable.gather(prover.mesh_vectors())
        for prover in provers
        if prover.certificate.name in with_vectors
    }
    with together(op.comm):
        if op.comm.rank == 0:
            packed = record.pack()
            try:
                archive.write(path, FORMAT, replace(packed, arrays={**packed.arrays, **large}))
            except OSError as error:
                raise InputError(f"the checkpoint cannot be written: {error}") from error


def _read(path: archive.PathLike) -> tuple[Record, dict[str, Array]]:
    with archive.reading(path, FORMAT, large=True) as file:
        record = Record.unpack(file)
        vectors = {
            name: file.array(archive.LARGE + name, "fc", count, None)
            for name, count in _vector_counts(record.certificates).items()
            if archive.LARGE + name in file.arrays
        }
    return record, vectors


def _vector_counts(certificates: Collection) -> dict[str, int]:
    """How many vectors of the mesh's size a checkpoint needs, for each certificate that has any."""
    counts = {certificate.name: certificate.num_mesh_vectors for certificate in certificates}
    return {name: count for name, count in counts.items() if count is not None}


def _before_any_vectors(record: Record, op: Operator) -> Record:
    """The longest beginning of a run that can be continued without vectors of the mesh's size."""
    certificates = record.certificates

    def needs_vectors(count: int) -> bool:
        return bool(_vector_counts(certificates.prefix(count)))

    count = bisect_left(range(1, certificates.count + 1), True, key=needs_vectors)
    warn(
        op.comm,
        "The checkpoint is a file from Bounds.save, which holds no vectors of the mesh's size. "
        f"So only its first {count} eigenproblems can be continued.",
    )
    rounds = record.rounds[record.rounds[:, 0] <= count]
    return replace(record, certificates=certificates.prefix(count), rounds=rounds)


def _check_theta(saved: Record, theta: Theta, probes: Array) -> None:
    values = theta(probes)
    if saved.expressions is not None:
        saved_theta = Theta(saved.expressions, theta.size)
        saved_theta.check_against(probes, values, "this run, in the checkpoint")
    if not set(np.flatnonzero(theta.complex_terms(values))) <= set(saved.ledger.split):
        raise InputError("theta is complex in terms where that of the checkpoint was real")


@contextmanager
def _left_alone(path: archive.PathLike) -> Iterator[None]:
    """Add to an error that the checkpoint has not been touched."""
    try:
        yield
    except InputError as error:
        error.args = (
            f"{error}. The file {path} is left as it is; delete it or choose another path",
        )
        raise
