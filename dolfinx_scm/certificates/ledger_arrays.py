"""A ledger as the arrays of a file (docs/reference/file-format.md)."""

from dataclasses import replace

import numpy as np

from ..support.archive import Archive, require
from ..support.arrays import Array
from .ledger import GLOBAL, Entry, Kind, Ledger


def pack_ledger(ledger: Ledger, num_parameters: int) -> dict[str, Array]:
    """The arrays of a ledger's coordinates and entries."""
    arrays = {
        "split": ledger.split.astype(np.int64),
        "noise": ledger.noise,
        "skew": ledger.skew.astype(np.int64),
    }
    for name, (kind, shape) in _layout(num_parameters, ledger.size).items():
        column = [getattr(entry, name) for entry in ledger.entries]
        arrays[name] = np.array(column, dtype=f"{kind}8").reshape(len(column), *shape)
    made_up = [position for position, entry in enumerate(ledger.entries) if entry.is_made_up]
    if made_up:
        arrays["made_up"] = np.array(made_up, np.int64)
    return arrays


def _layout(num_parameters: int, size: int) -> dict[str, tuple[str, tuple[int, ...]]]:
    """The dtype kind and the shape of each field of an entry, in the order that `Entry` takes."""
    return {
        "kind": ("i", ()),
        "index": ("i", ()),
        "mu": ("f", (num_parameters,)),
        "theta": ("f", (size,)),
        "value": ("f", ()),
        "margin": ("f", ()),
        "factor": ("f", (size, size)),
        "rayleigh": ("f", (size,)),
        "depth": ("i", ()),
    }


def unpack_ledger(file: Archive, num_parameters: int, hermitian: bool) -> Ledger:
    """Read and check what `pack_ledger` wrote."""
    noise = file.array("noise", "f", None)
    split = file.array("split", "i", None)
    require(len(noise) > len(split) and (noise >= 0).all(), "array noise")
    ledger = Ledger(split, noise, hermitian)
    require(np.array_equal(split, np.intersect1d(split, range(ledger.num_terms))), "array split")

    ledger.skew = file.array("skew", "i", None)
    require(np.isin(ledger.skew, range(ledger.size)).all(), "array skew")
    _add_entries(file, ledger, num_parameters)
    return ledger


def _add_entries(file: Archive, ledger: Ledger, num_parameters: int) -> None:
    """Read and check a file's entries, and add them to an empty ledger."""
    count = len(file.array("kind", "i", None))
    columns = [
        file.array(name, kind, count, *shape)
        for name, (kind, shape) in _layout(num_parameters, ledger.size).items()
    ]
    made_up = file.array("made_up", "i", None) if "made_up" in file.arrays else ()
    controls: set[int] = set()
    for position, (kind, index, *rest) in enumerate(zip(*columns, strict=True)):
        allowed_indices = {
            Kind.NORM: range(GLOBAL, ledger.size),
            Kind.BOX_LOW: range(ledger.size),
            Kind.BOX_HIGH: range(ledger.size),
            Kind.COERCIVE: [GLOBAL],
            Kind.INF_SUP: [GLOBAL],
            Kind.NATURAL: controls,
        }
        require(int(index) in allowed_indices.get(kind, ()), f"entry {position}")
        entry = replace(Entry(Kind(kind), int(index), *rest), is_made_up=position in made_up)
        may_be_deflated = kind >= Kind.COERCIVE and entry.depth >= ledger.depth
        require(entry.depth == 0 or may_be_deflated, f"the depth of entry {position}")
        ledger.add(entry)
        if kind == Kind.INF_SUP:
            controls.add(position)
