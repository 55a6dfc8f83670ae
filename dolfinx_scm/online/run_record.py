"""What a run leaves behind, and its form in a file (docs/reference/file-format.md)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..certificates import registry
from ..certificates.collection import Collection
from ..certificates.ledger import Kind, Ledger
from ..certificates.ledger_arrays import pack_ledger, unpack_ledger
from ..certificates.method import CERTIFY, METHODS, Method
from ..certificates.witnesses import refuted_parts, struck_out
from ..support.archive import Archive, require
from ..support.arrays import Array, thinned
from ..support.errors import FileFormatError, SCMWarning
from .pairing import Pairing
from .remainder import AIM, Remainder

FORMAT = "dolfinx_scm.bounds"
_HEADER = ("tol", "proof", "converged", "coverage", "whole_box", "struck", "confidence")
_ARRAYS = ("ranges", "open_cells", "singular_points", "rounds", "fingerprint")
#: A fingerprint's columns come in runs of this many, each led by its scale.
_RUN = 6
#: How many columns a fingerprint has in files of versions 1 and 2, and in those of version 3.
_OLD_WIDTHS = (6, 15)


@dataclass(frozen=True)
class Record:
    """A run's certificates, with what it was asked for and what it reached.

    Attributes:
        certificates: The ledger, and the certificates that were made with it.
        ranges: The certified box if `whole_box`, and otherwise the training set's bounding box.
        rounds: One row a round: eigenproblems so far, worst gap, coverage.
        fingerprint: Identifies the matrices.
        probe_mu: Typical points.
        probe_theta: Their coordinates, which identify θ and seed the table of vertices.
        struck: How many constraints were known to be false when the gap was measured.
        confidence: That of `coverage`, if it comes from sampling the box.
        pairing: If the ledger is that of the operator with its test fields swapped or negated. The
            `fingerprint` is that of the user's own all the same.
        remainder: If the ledger is that of an interpolant: how far the form can be from it.
        discarded: How many eigenproblems were solved for interpolants that proved too coarse.
    """

    certificates: Collection
    expressions: Sequence[str] | None
    tol: float | None
    proof: str
    converged: bool
    coverage: float
    whole_box: bool
    ranges: Array
    open_cells: Array
    singular_points: Array
    rounds: Array
    fingerprint: Array
    probe_mu: Array
    probe_theta: Array
    struck: int = 0
    confidence: float | None = None
    pairing: Pairing | None = None
    remainder: Remainder | None = None
    discarded: int = 0

    @property
    def method(self) -> Method:
        """The method that made the run."""
        return self.certificates.method

    @property
    def ledger(self) -> Ledger:
        """The eigenproblems that were solved on the whole operator."""
        return self.certificates.ledger

    @property
    def aim(self) -> float | None:
        """The gap that the certificates are to reach, which leaves room for a remainder."""
        return self.tol and self.tol * (AIM if self.remainder else 1.0)

    def known_theta(self) -> tuple[Array, Array]:
        """Points, and the values that θ had there."""
        solved = [x for x in self.ledger.entries if x.kind >= Kind.COERCIVE and not x.is_made_up]
        probes = thinned(np.arange(len(self.probe_mu)), 64)
        points = np.vstack([self.probe_mu[probes], *(entry.mu for entry in solved)])
        values = np.vstack([self.probe_theta[probes], *(entry.theta for entry in solved)])
        return points, self.ledger.coefficients(values)

    def has_fingerprint(self, fingerprint: Array) -> bool:
        """Whether this record was made for these matrices."""
        return are_alike(self.fingerprint, fingerprint)

    def pack(self) -> Archive:
        """The header and arrays of a file."""
        header = {name: getattr(self, name) for name in _HEADER}
        header |= {
            "method": self.method.name,
            "hermitian": self.ledger.hermitian,
            "theta": self.expressions,
            "certificates": [certificate.name for certificate in self.certificates.with_struck()],
            "struck_parts": sorted(self.certificates.struck),
        }
        arrays = {name: getattr(self, name) for name in (*_ARRAYS, "probe_mu", "probe_theta")}
        arrays |= pack_ledger(self.ledger, len(self.ranges))
        for certificate in self.certificates.with_struck():
            arrays |= certificate.pack()
        if self.pairing is not None:
            arrays |= self.pairing.pack()
        if self.remainder is not None:
            packed = self.remainder.pack()
            header |= {**packed.header, "discarded": self.discarded}
            arrays |= packed.arrays
        return Archive(header, arrays)

    @staticmethod
    def unpack(file: Archive) -> "Record":
        """Read and check what `pack` wrote."""
        file = _migrated(file)
        ranges = file.array("ranges", "f", None, 2)
        require(len(ranges) and (ranges[:, 0] <= ranges[:, 1]).all(), "array ranges")
        certificates = _unpack_collection(file, len(ranges))
        require("pairing" not in file.arrays or certificates.method is CERTIFY, "field method")
        require(0 < (file.field("tol", float, type(None)) or 0.5) < 1, "field tol")
        probe_mu = file.array("probe_mu", "f", None, len(ranges))
        require(len(probe_mu), "array probe_mu is empty")
        rounds = file.array("rounds", "f", None, 3)
        require(np.isin(rounds[:, 0], np.arange(certificates.count + 1)).all(), "array rounds")
        require(file.field("proof", str) in ("inertia", "residual"), "field proof")
        remainder = Remainder.unpack(file)
        require(remainder is None or len(remainder.ranges) <= len(ranges), "its remainder")
        record = Record(
            certificates=certificates,
            expressions=file.expressions("theta"),
            tol=file.field("tol", float, type(None)),
            proof=file.field("proof", str),
            converged=file.field("converged", bool),
            coverage=file.field("coverage", float),
            whole_box=file.field("whole_box", bool),
            ranges=ranges,
            open_cells=file.array("open_cells", "f", None, len(ranges), 2),
            singular_points=file.array("singular_points", "f", None, len(ranges)),
            rounds=rounds,
            struck=file.field("struck", int),
            confidence=file.field("confidence", float, type(None)),
            fingerprint=file.array("fingerprint", "f", None, None),
            pairing=Pairing.unpack(file),
            remainder=remainder,
            discarded=file.field("discarded", int) if remainder else 0,
            probe_mu=probe_mu,
            probe_theta=file.array("probe_theta", "f", len(probe_mu), certificates.ledger.size),
        )
        return record.without_contradictions()

    def without_contradictions(self, typical: Array | None = None) -> "Record":
        """Strike the values and bounds that are refuted, and with them the promise on the gap.

        Bounds are tried at the `typical` coordinates, which by default are the record's own.
        """
        certificates = self.certificates
        for ledger, positions in certificates.false_values():
            ledger.strike(positions)
        has_false_values = certificates.num_refuted > self.struck
        parts = refuted_parts(certificates, self.probe_theta if typical is None else typical, True)
        certificates.struck.update(parts)
        # That the residual check can fail is known to whoever chose it.
        if parts or (has_false_values and self.proof == "inertia"):
            warnings.warn(struck_out(parts.values()), SCMWarning, stacklevel=2)
        if not parts and not has_false_values:
            return self
        certificates.forget_box()
        rounds = self.rounds * [1, 0, 0] + [0, 1, 0]
        return replace(self, rounds=rounds, struck=certificates.num_refuted, **self.no_promise())

    def no_promise(self) -> dict[str, Any]:
        """The fields of a record that says nothing of the gap."""
        cells = self.ranges[None] if self.whole_box else self.open_cells
        return {"converged": False, "coverage": 0.0, "confidence": None, "open_cells": cells}


def is_coarse(fingerprint: Array) -> bool:
    """Whether a fingerprint is from before version 4, and so cannot tell like fields apart."""
    return fingerprint.shape[1] in _OLD_WIDTHS


def are_alike(first: Array, second: Array) -> bool:
    """Whether two fingerprints are those of one operator. Older ones have fewer columns."""
    if is_coarse(first) or is_coarse(second):
        width = min(first.shape[1], second.shape[1])
        first = first[:, :width]
        second = second[:, :width]
    scales = abs(first[:, np.arange(first.shape[1]) // _RUN * _RUN])
    return first.shape == second.shape and bool((abs(first - second) <= 1e-11 * scales).all())


def _unpack_collection(file: Archive, num_parameters: int) -> Collection:
    require(file.field("method", str) in METHODS, "field method")
    method = METHODS[file.field("method", str)]
    ledger = unpack_ledger(file, num_parameters, file.field("hermitian", bool))
    require(ledger.size <= (method.most_terms or ledger.size), "too many terms")
    collection = Collection(method, ledger, _names(file, "struck_parts"))
    registry.unpack_certificates(file, collection)
    unread = {*_names(file, "certificates")} - {x.name for x in collection.with_struck()}
    if unread:
        raise FileFormatError(
            f"the file should hold a certificate of the kind {min(unread)[:40]!r}, which cannot be "
            "read. It is damaged, or was written by a program that adds a kind of its own"
        )
    return collection


def _names(file: Archive, field: str) -> list[str]:
    names: list[str] = file.field(field, list)
    require(all(isinstance(name, str) for name in names), f"field {field}")
    return names


def _migrated(file: Archive) -> Archive:
    """A file of any version, with what the newest has."""
    version = file.field("version", int)
    header = dict(file.header)
    arrays = dict(file.arrays)
    if version < 2:
        header |= {"struck": 0, "confidence": None}
        arrays |= {"depth": np.zeros_like(file.array("kind", "i", None)), "skew": np.zeros(0, int)}
    if version < 4:
        numbers = (
            file.array("struck_floors", "i", None).tolist() if "struck_floors" in arrays else []
        )
        header |= {"certificates": [], "struck_parts": [*map(registry.floor_name, numbers)]}
    return Archive(header, arrays)
