"""What a run leaves behind, and its form in a file (docs/reference/file-format.md)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..certificates.cells.bound import ProvedCells
from ..certificates.collection import Inference
from ..certificates.false_values import refuted
from ..certificates.ledger import Kind, Ledger
from ..certificates.ledger_arrays import pack_ledger, unpack_ledger
from ..certificates.method import CERTIFY, METHODS, Method
from ..certificates.saddle.arrays import pack_saddle, unpack_saddle
from ..certificates.witnesses import refuted_floors, struck_out
from ..support.archive import Archive, require
from ..support.arrays import Array, chunks, thinned
from ..support.errors import SCMWarning
from .pairing import Pairing
from .remainder import AIM, Remainder

FORMAT = "dolfinx_scm.bounds"
_HEADER = ("tol", "proof", "converged", "coverage", "whole_box", "struck", "confidence")
_ARRAYS = ("ranges", "open_cells", "singular_points", "rounds", "fingerprint")
_RUN = 6
#: How many columns a fingerprint has in files of versions 1 and 2, and in those of version 3.
_OLD_WIDTHS = (6, 15)


@dataclass(frozen=True)
class Record:
    """A ledger, with what the run was asked for and what it reached.

    Attributes:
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

    method: Method
    ledger: Ledger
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
    def aim(self) -> float | None:
        """The gap that the ledger's own bounds are to reach, which leaves room for a remainder."""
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

    def is_certified(self, points: Array) -> Array:
        """Whether each point lies in a cell on which the gap is proved."""

        def within(cells: Array, points: Array) -> Array:
            inside = (cells[..., 0] <= points[:, None]) & (points[:, None] <= cells[..., 1])
            return inside.all(axis=2).any(axis=1)

        certified = within(self.ranges[None], points) & self.whole_box
        rows = np.flatnonzero(certified)
        for part in chunks(len(rows), self.open_cells.size):
            certified[rows[part]] = ~within(self.open_cells, points[rows[part]])
        return certified

    def pack(self) -> Archive:
        """The header and arrays of a file."""
        ledger = self.ledger
        header = {name: getattr(self, name) for name in _HEADER}
        header |= {
            "method": self.method.name,
            "hermitian": ledger.hermitian,
            "theta": self.expressions,
        }
        arrays = {name: getattr(self, name) for name in (*_ARRAYS, "probe_mu", "probe_theta")}
        arrays |= pack_ledger(ledger, len(self.ranges))
        arrays |= pack_saddle(ledger.saddle, len(self.ranges)) if ledger.saddle else {}
        arrays |= self.pairing.pack() if self.pairing else {}
        arrays |= ledger.cells.pack() if ledger.cells else {}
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
        require(file.field("method", str) in METHODS, "field method")
        method = METHODS[file.field("method", str)]
        ledger = unpack_ledger(file, len(ranges), file.field("hermitian", bool))
        ledger.saddle = unpack_saddle(file, ledger, len(ranges))
        ledger.cells = ProvedCells.unpack(file, len(ranges))
        require(not (ledger.projection or ledger.saddle) or method is CERTIFY, "field method")
        require(ledger.integrands is None or method.shared is CERTIFY.shared, "field method")
        require("pairing" not in file.arrays or method is CERTIFY, "field method")
        require(0 < (file.field("tol", float, type(None)) or 0.5) < 1, "field tol")
        require(ledger.size <= (method.most_terms or ledger.size), "too many terms")
        probe_mu = file.array("probe_mu", "f", None, len(ranges))
        require(len(probe_mu), "array probe_mu is empty")
        rounds = file.array("rounds", "f", None, 3)
        require(np.isin(rounds[:, 0], np.arange(ledger.count + 1)).all(), "array rounds")
        require(file.field("proof", str) in ("inertia", "residual"), "field proof")
        remainder = Remainder.unpack(file)
        require(remainder is None or len(remainder.ranges) <= len(ranges), "its remainder")
        record = Record(
            method=method,
            ledger=ledger,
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
            probe_theta=file.array("probe_theta", "f", len(probe_mu), ledger.size),
        )
        return record.without_contradictions()

    def without_contradictions(self, typical: Array | None = None) -> "Record":
        """Strike the constraints and floors that are refuted, and with them the promise on the gap.

        Floors are tried at the `typical` coordinates, which by default are the record's own.
        """
        for ledger in self.ledger.with_quotients():
            ledger.strike(refuted(ledger))
        struck = self.ledger.num_refuted
        typical = self.probe_theta if typical is None else typical
        keys = refuted_floors(Inference(self.method, self.ledger), typical)
        self.ledger.strike_floors(keys)
        # That the residual check can fail is known to whoever chose it.
        if keys or (struck > self.struck and self.proof == "inertia"):
            warnings.warn(struck_out(keys), SCMWarning, stacklevel=2)
        if not keys and struck <= self.struck:
            return self
        self.ledger.cells = None
        rounds = self.rounds * [1, 0, 0] + [0, 1, 0]
        return replace(self, rounds=rounds, struck=struck, **self.no_promise())

    def no_promise(self) -> dict[str, Any]:
        """The fields of a record that says nothing of the gap."""
        cells = self.ranges[None] if self.whole_box else self.open_cells
        return {"converged": False, "coverage": 0.0, "confidence": None, "open_cells": cells}


def is_coarse(fingerprint: Array) -> bool:
    """Whether a fingerprint is from before version 4, and so cannot tell like fields apart."""
    return fingerprint.shape[1] in _OLD_WIDTHS


def are_alike(own: Array, other: Array) -> bool:
    """Whether two fingerprints are those of one operator.

    Each run of six columns is led by its scale. Older files have only the first columns.
    """
    if is_coarse(own) or is_coarse(other):
        width = min(own.shape[1], other.shape[1])
        own = own[:, :width]
        other = other[:, :width]
    scales = abs(own[:, np.arange(own.shape[1]) // _RUN * _RUN])
    return own.shape == other.shape and bool((abs(own - other) <= 1e-11 * scales).all())


def _migrated(file: Archive) -> Archive:
    """A file of any version, with what the newest has."""
    version = file.field("version", int)
    header = dict(file.header)
    arrays = dict(file.arrays)
    if version < 2:
        header |= {"struck": 0, "confidence": None}
        arrays |= {"depth": np.zeros_like(file.array("kind", "i", None)), "skew": np.zeros(0, int)}
    return Archive(header, {"struck_floors": np.zeros(0, int), **arrays})
