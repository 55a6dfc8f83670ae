"""A ledger as the arrays of a file (docs/reference/file-format.md)."""

from dataclasses import replace

import numpy as np

from ..integrands.integrands import Integrands
from ..support.archive import Archive, require
from ..support.arrays import Array
from .ledger import BREZZI, GLOBAL, MIN_THETA, POINTWISE, Entry, Kind, Ledger
from .subspace.projection import Projection

_COLUMNS = ("kind", "index", "mu", "theta", "value", "margin", "factor", "rayleigh", "depth")


def pack_ledger(ledger: Ledger, num_parameters: int) -> dict[str, Array]:
    """The arrays of its entries, its subspace and its integrands."""
    arrays = {"split": ledger.split.astype(np.int64), "noise": ledger.noise}
    arrays["skew"] = ledger.skew.astype(np.int64)
    arrays["struck_floors"] = np.array(sorted(ledger.struck_floors), np.int64)
    arrays |= ledger.projection.pack() if ledger.projection else {}
    arrays |= ledger.integrands.pack() if ledger.integrands else {}
    for name, (kind, shape) in _layout(num_parameters, ledger.size).items():
        column = [getattr(entry, name) for entry in ledger.entries]
        arrays[name] = np.array(column, dtype=f"{kind}8").reshape(len(column), *shape)
    made_up = [i for i, entry in enumerate(ledger.entries) if entry.is_made_up]
    if made_up:
        arrays["made_up"] = np.array(made_up, np.int64)
    return arrays


def _layout(num_parameters: int, size: int) -> dict[str, tuple[str, tuple[int, ...]]]:
    """The dtype kind and the shape of each field of an entry."""
    shapes = [(), (), (num_parameters,), (size,), (), (), (size, size), (size,), ()]
    return dict(zip(_COLUMNS, zip("iiffffffi", shapes, strict=True), strict=True))


def unpack_ledger(file: Archive, num_parameters: int, hermitian: bool) -> Ledger:
    """Read and check what `pack_ledger` wrote."""
    noise = file.array("noise", "f", None)
    split = file.array("split", "i", None)
    require(len(noise) > len(split) and (noise >= 0).all(), "array noise")
    ledger = Ledger(split, noise, hermitian)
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
    made_up = file.array("made_up", "i", None) if "made_up" in file.arrays else ()
    controls: set[int] = set()
    for position, (kind, index, *rest) in enumerate(zip(*columns, strict=True)):
        allowed = {
            Kind.NORM: range(GLOBAL, ledger.size),
            Kind.BOX_LOW: range(ledger.size),
            Kind.BOX_HIGH: range(ledger.size),
            Kind.COERCIVE: [GLOBAL],
            Kind.INF_SUP: [GLOBAL],
            Kind.NATURAL: controls,
        }
        require(int(index) in allowed.get(kind, ()), f"entry {position}")
        entry = replace(Entry(Kind(kind), int(index), *rest), is_made_up=position in made_up)
        ledger.add(entry)
        _check_depth(entry, position, ledger)
        if kind == Kind.INF_SUP:
            controls.add(position)
    struck = file.array("struck_floors", "i", None).tolist()
    require({*struck} <= {GLOBAL, POINTWISE, BREZZI, MIN_THETA, *controls}, "array struck_floors")
    ledger.strike_floors(struck)
    return ledger


def _check_depth(entry: Entry, position: int, ledger: Ledger) -> None:
    """The part of V that an entry needs must have been in W by then."""
    fits = 0 <= entry.depth <= (ledger.depth if entry.kind >= Kind.COERCIVE else 0)
    if fits and entry.depth and ledger.projection:
        later = ledger.projection.stamps > position + 1
        fits = np.allclose(ledger.projection.deflated[later, : entry.depth], 0.0)
    require(fits, f"the depth of entry {position}")
