"""A saddle point's ledgers and subspace as the arrays of a file (docs/reference/file-format.md)."""

import numpy as np

from ...support.archive import Archive, require
from ...support.arrays import Array, adjoint
from ..ledger import Ledger
from ..ledger_arrays import pack_ledger, unpack_ledger
from .modes import MAX_WIDTH, PRIMAL, WEAK, Images, Modes
from .structure import FIRST_PATCH, Control, Roles, Saddle

_PREFIX = "saddle_"


def pack_saddle(saddle: Saddle, num_parameters: int) -> dict[str, Array]:
    """The arrays of a file."""
    modes = saddle.modes
    controls = [[*x.theta, x.weight, x.shift] for x in saddle.controls]
    arrays = {
        "roles": np.array([*vars(saddle.roles).values()], np.int64),
        "fields": saddle.fields.astype(np.int64),
        "centre": saddle.centre,
        "signature": saddle.signature,
        "controls": np.reshape(controls, (-1, len(saddle.centre) + 2)),
        "order": np.array(saddle.order, np.int64).reshape(-1, 2),
        "kinds": modes.kinds.astype(np.int64),
        "stamps": modes.stamps.astype(np.int64),
        "galerkin": modes.galerkin,
        "unit": np.array(modes.unit),
    }
    for i, images in enumerate(modes.images):
        arrays |= {f"places_{i}": images.places.astype(np.int64), f"gram_{i}": images.gram}
    for i, part in enumerate(saddle.parts):
        arrays |= {f"{i}_{name}": x for name, x in pack_ledger(part, num_parameters).items()}
    return {_PREFIX + name: x for name, x in arrays.items()}


def unpack_saddle(whole_file: Archive, whole: Ledger, num_parameters: int) -> Saddle | None:
    """Read and check what `pack_saddle` wrote, if the file has it."""
    file = _within(whole_file, _PREFIX)
    if not file.arrays:
        return None
    roles = Roles(*(file.array("roles", "i", 4, whole.size) != 0))
    controls = file.array("controls", "f", None, whole.size + 2)
    has_constraint = controls[:, :-2][:, roles.constraint].any(axis=1).all()
    require(has_constraint and (controls[:, -2:] >= 0).all(), "its Schur patches")
    sizes = [whole.size] * FIRST_PATCH + [roles.constraint.sum() + roles.penalty.sum()] * len(
        controls
    )
    parts = [
        unpack_ledger(_within(file, f"{i}_"), num_parameters, False) for i in range(len(sizes))
    ]
    require([x.size for x in parts] == sizes, "the ledgers of its blocks")
    require(all(x.noise.any() and not x.depth for x in parts), "the ledgers of its blocks")
    order = file.array("order", "i", sum(len(x.entries) for x in parts), 2)
    fits = sorted(order[:, 1]) == [i for i, x in enumerate(parts) for _ in x.entries]
    require(fits and (np.diff(order[:, 0], prepend=-1) > 0).all(), "array saddle_order")
    require(order[:, 0].max(initial=0) < len(order) + len(whole.entries), "array saddle_order")
    return Saddle(
        roles,
        file.array("centre", "f", whole.size),
        file.array("signature", "f", 3),
        parts,
        _unpack_modes(file, whole.size),
        file.array("fields", "i", None) != 0,
        [Control(x[:-2], *x[-2:]) for x in controls],
        [(before, part) for before, part in order.tolist()],
    )


def _unpack_modes(file: Archive, size: int) -> Modes:
    kinds = file.array("kinds", "i", None)
    width = len(kinds)
    stamps = file.array("stamps", "i", width)
    unit = float(file.array("unit", "f"))
    is_known = ((kinds >= WEAK) & (kinds <= PRIMAL)).all() and width <= MAX_WIDTH
    require(is_known and (np.diff(stamps) >= 0).all() and 0 <= unit < 1, "its saddle's subspace")
    images = []
    for i in range(3):
        places = file.array(f"places_{i}", "i", None, 2)
        gram = file.array(f"gram_{i}", "fc", len(places), len(places))
        fits = ((places >= 0) & (places < [size, width])).all() and (
            np.diff(places[:, 1]) >= 0
        ).all()
        require(fits and np.array_equal(gram, adjoint(gram)), f"array saddle_gram_{i}")
        images.append(Images(places, gram))
    galerkin = file.array("galerkin", "fc", size, width, width)
    return Modes(kinds, stamps, galerkin, tuple(images), unit)


def _within(file: Archive, prefix: str) -> Archive:
    own = {name[len(prefix) :]: x for name, x in file.arrays.items() if name.startswith(prefix)}
    return Archive(file.header, own)
