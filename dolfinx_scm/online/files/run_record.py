"""What a run leaves behind, and its form in a file (docs/file-format.md)."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...support.archive import Archive, require
from ...support.arrays import Array, chunks, thinned
from ...support.errors import SCMWarning
from ..checks.false_eigenvalues import refuted
from ..checks.false_floors import refuted_floors, struck_out
from ..implied_bounds import Inference
from ..integrands.integrands import Integrands
from ..methods import CERTIFY, METHODS, Method
from ..solved_eigenproblems import GLOBAL, POINTWISE, Entry, Kind, Ledger
from ..subspace.projection import Projection

FORMAT = "dolfinx_scm.bounds"
_HEADER = ("tol", "proof", "converged", "coverage", "whole_box", "struck", "confidence")
_ARRAYS = ("ranges", "open_cells", "singular_points", "rounds", "fingerprint")
_RUN = 6
_COLUMNS = ("kind", "index", "mu", "theta", "value", "margin", "factor", "rayleigh", "depth")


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

    def known_theta(self) -> tuple[Array, Array]:
        """Points, and the values that θ had there."""
        solved = [entry for entry in self.ledger.entries if entry.kind >= Kind.COERCIVE]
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
        arrays |= {"split": ledger.split.astype(np.int64), "noise": ledger.noise}
        arrays["skew"] = ledger.skew.astype(np.int64)
        arrays["struck_floors"] = np.array(sorted(ledger.struck_floors), np.int64)
        arrays |= ledger.projection.pack() if ledger.projection else {}
        arrays |= ledger.integrands.pack() if ledger.integrands else {}
        for name, (kind, shape) in _layout(len(self.ranges), ledger.size).items():
            column = [getattr(entry, name) for entry in ledger.entries]
            arrays[name] = np.array(column, dtype=f"{kind}8").reshape(len(column), *shape)
        return Archive(header, arrays)

    @staticmethod
    def unpack(file: Archive) -> "Record":
        """Read and check what `pack` wrote."""
        file = _migrated(file)
        ranges = file.array("ranges", "f", None, 2)
        require(len(ranges) and (ranges[:, 0] <= ranges[:, 1]).all(), "array ranges")
        require(file.field("method", str) in METHODS, "field method")
        method, ledger = METHODS[file.field("method", str)], _unpack_ledger(file, len(ranges))
        require(ledger.projection is None or method is CERTIFY, "field method")
        require(ledger.integrands is None or method.shared is CERTIFY.shared, "field method")
        require(0 < (file.field("tol", float, type(None)) or 0.5) < 1, "field tol")
        require(ledger.size <= (method.most_terms or ledger.size), "too many terms")
        probe_mu = file.array("probe_mu", "f", None, len(ranges))
        require(len(probe_mu), "array probe_mu is empty")
        rounds = file.array("rounds", "f", None, 3)
        require(np.isin(rounds[:, 0], np.arange(len(ledger.entries) + 1)).all(), "array rounds")
        require(file.field("proof", str) in ("inertia", "residual"), "field proof")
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
            probe_mu=probe_mu,
            probe_theta=file.array("probe_theta", "f", len(probe_mu), ledger.size),
        )
        return record.without_contradictions()

    def without_contradictions(self, typical: Array | None = None) -> "Record":
        """Strike the constraints and floors that are refuted, and with them the promise on the gap.

        Floors are tried at the `typical` coordinates, which by default are the record's own.
        """
        self.ledger.strike(false := refuted(self.ledger))
        typical = self.probe_theta if typical is None else typical
        keys = refuted_floors(Inference(self.method, self.ledger), typical)
        self.ledger.strike_floors(keys)
        # That the residual check can fail is known to whoever chose it.
        if keys or (len(false) > self.struck and self.proof == "inertia"):
            warnings.warn(struck_out(keys), SCMWarning, stacklevel=2)
        if not keys and len(false) <= self.struck:
            return self
        rounds = self.rounds * [1, 0, 0] + [0, 1, 0]
        return replace(self, rounds=rounds, struck=len(false), **self.no_promise())

    def no_promise(self) -> dict[str, Any]:
        """The fields of a record that says nothing of the gap."""
        cells = self.ranges[None] if self.whole_box else self.open_cells
        return {"converged": False, "coverage": 0.0, "confidence": None, "open_cells": cells}


def are_alike(own: Array, other: Array) -> bool:
    """Whether two fingerprints are those of one operator.

    Each run of six columns is led by its scale. Files before version 3 have only the first run.
    """
    if _RUN in (own.shape[1], other.shape[1]):
        own, other = own[:, :_RUN], other[:, :_RUN]
    scales = abs(own[:, np.arange(own.shape[1]) // _RUN * _RUN])
    return own.shape == other.shape and bool((abs(own - other) <= 1e-11 * scales).all())


def _migrated(file: Archive) -> Archive:
    """A file of any version, with what the newest has."""
    version, header, arrays = file.field("version", int), dict(file.header), dict(file.arrays)
    if version < 2:
        header |= {"struck": 0, "confidence": None}
        arrays |= {"depth": np.zeros_like(file.array("kind", "i", None)), "skew": np.zeros(0, int)}
    return Archive(header, {"struck_floors": np.zeros(0, int), **arrays})


def _layout(num_parameters: int, size: int) -> dict[str, tuple[str, tuple[int, ...]]]:
    """The dtype kind and the shape of each field of an entry."""
    shapes = [(), (), (num_parameters,), (size,), (), (), (size, size), (size,), ()]
    return dict(zip(_COLUMNS, zip("iiffffffi", shapes, strict=True), strict=True))


def _unpack_ledger(file: Archive, num_parameters: int) -> Ledger:
    noise, split = file.array("noise", "f", None), file.array("split", "i", None)
    require(len(noise) > len(split) and (noise >= 0).all(), "array noise")
    ledger = Ledger(split, noise, file.field("hermitian", bool))
    require(np.array_equal(split, np.intersect1d(split, range(ledger.num_terms))), "array split")

    ledger.skew = file.array("skew", "i", None)
    require(np.isin(ledger.skew, range(ledger.size)).all(), "array skew")
    ledger.integrands = Integrands.unpack(file, ledger.size)
    if file.array("depth", "i", None).any():
        ledger.projection = Projection.unpack(file, ledger.num_terms)

    count = len(file.array("kind", "i", None))
    columns = [
        file.array(name, kind, count, *shape)
        for name, (kind, shape) in _layout(num_parameters, ledger.size).items()
    ]
    controls: set[int] = set()
    for position, (kind, index, *rest) in enumerate(zip(*columns, strict=True)):
        allowed = {
            Kind.NORM: range(ledger.num_terms),
            Kind.BOX_LOW: range(ledger.size),
            Kind.BOX_HIGH: range(ledger.size),
            Kind.COERCIVE: [GLOBAL],
            Kind.INF_SUP: [GLOBAL],
            Kind.NATURAL: controls,
        }
        require(int(index) in allowed.get(kind, ()), f"entry {position}")
        ledger.add(entry := Entry(Kind(kind), int(index), *rest))
        _check_depth(entry, position, ledger)
        if kind == Kind.INF_SUP:
            controls.add(position)
    struck = file.array("struck_floors", "i", None).tolist()
    require({*struck} <= {GLOBAL, POINTWISE, *controls}, "array struck_floors")
    ledger.strike_floors(struck)
    return ledger


def _check_depth(entry: Entry, position: int, ledger: Ledger) -> None:
    """The part of V that an entry needs must have been in W by then."""
    fits = 0 <= entry.depth <= (ledger.depth if entry.kind >= Kind.COERCIVE else 0)
    if fits and entry.depth and ledger.projection:
        later = ledger.projection.stamps > position + 1
        fits = np.allclose(ledger.projection.deflated[later, : entry.depth], 0.0)
    require(fits, f"the depth of entry {position}")
