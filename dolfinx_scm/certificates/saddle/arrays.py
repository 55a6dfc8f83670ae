"""A saddle point's ledgers and W as the arrays of a file (docs/reference/file-format.md)."""

import numpy as np

from ...integrands.integrands import Integrands
from ...support.archive import Archive, require
from ...support.arrays import Array, adjoint
from ..ledger import Ledger
from ..ledger_arrays import pack_ledger, unpack_ledger
from .block_ledgers import FIRST_PATCH, BlockLedgers, Control, Roles
from .block_ledgers import PRIMAL as PRIMAL_PART
from .modes import MAX_WIDTH, PRIMAL, WEAK, Images, Modes

_PREFIX = "saddle_"


def pack_blocks(blocks: BlockLedgers, num_parameters: int) -> dict[str, Array]:
    """The arrays of a file."""
    modes = blocks.modes
    controls = [[*control.theta, control.weight, control.shift] for control in blocks.controls]
    arrays = {
        "roles": np.array([*vars(blocks.roles).values()], np.int64),
        "fields": blocks.fields.astype(np.int64),
        "centre": blocks.centre,
        "signature": blocks.signature,
        "controls": np.reshape(controls, (-1, len(blocks.centre) + 2)),
        "order": np.array(blocks.order, np.int64).reshape(-1, 2),
        "kinds": modes.kinds.astype(np.int64),
        "stamps": modes.stamps.astype(np.int64),
        "galerkin": modes.galerkin,
        "unit": np.array(modes.unit),
    }
    if blocks.norm_ratios is not None:
        arrays["norm_ratios"] = blocks.norm_ratios
    for number, images in enumerate(modes.images):
        arrays[f"places_{number}"] = images.places.astype(np.int64)
        arrays[f"gram_{number}"] = images.gram
    for number, part in enumerate(blocks.parts):
        of_part = pack_ledger(part, num_parameters)
        if number == PRIMAL_PART and blocks.integrands is not None:
            of_part |= blocks.integrands.pack()
        arrays |= {f"{number}_{name}": array for name, array in of_part.items()}
    return {_PREFIX + name: array for name, array in arrays.items()}


def unpack_blocks(whole_file: Archive, whole: Ledger, num_parameters: int) -> BlockLedgers | None:
    """Read and check what `pack_blocks` wrote, if the file has it."""
    file = _within(whole_file, _PREFIX)
    if not file.arrays:
        return None
    roles = Roles(*(file.array("roles", "i", 4, whole.size) != 0))
    controls = file.array("controls", "f", None, whole.size + 2)
    has_constraint = controls[:, :-2][:, roles.constraint].any(axis=1).all()
    require(has_constraint and (controls[:, -2:] >= 0).all(), "its Schur patches")

    schur_size = roles.constraint.sum() + roles.penalty.sum()
    sizes = [whole.size] * FIRST_PATCH + [schur_size] * len(controls)
    files = [_within(file, f"{number}_") for number in range(len(sizes))]
    parts = [unpack_ledger(of_part, num_parameters, False) for of_part in files]
    require([part.size for part in parts] == sizes, "the ledgers of its blocks")
    require(all(part.noise.any() and not part.depth for part in parts), "the ledgers of its blocks")

    owners = [number for number, part in enumerate(parts) for _ in part.entries]
    order = file.array("order", "i", len(owners), 2)
    is_rising = (np.diff(order[:, 0], prepend=-1) > 0).all()
    require(is_rising and sorted(order[:, 1]) == owners, "array saddle_order")
    require(order[:, 0].max(initial=0) < len(order) + len(whole.entries), "array saddle_order")

    ratios = file.array("norm_ratios", "f", 2, 2) if "norm_ratios" in file.arrays else None
    require(ratios is None or (np.diff(ratios, prepend=0.0) > 0).all(), "array saddle_norm_ratios")
    return BlockLedgers(
        roles=roles,
        centre=file.array("centre", "f", whole.size),
        signature=file.array("signature", "f", 3),
        parts=parts,
        modes=_unpack_modes(file, whole.size),
        fields=file.array("fields", "i", None) != 0,
        controls=[Control(row[:-2], *row[-2:]) for row in controls],
        order=[(before, part) for before, part in order.tolist()],
        integrands=Integrands.unpack(files[PRIMAL_PART], whole.size),
        norm_ratios=ratios,
    )


def _unpack_modes(file: Archive, size: int) -> Modes:
    kinds = file.array("kinds", "i", None)
    width = len(kinds)
    stamps = file.array("stamps", "i", width)
    unit = float(file.array("unit", "f"))
    is_known = ((kinds >= WEAK) & (kinds <= PRIMAL)).all() and width <= MAX_WIDTH
    require(is_known and (np.diff(stamps) >= 0).all() and 0 <= unit < 1, "its saddle's vectors")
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
    arrays = {name[len(prefix) :]: x for name, x in file.arrays.items() if name.startswith(prefix)}
    return Archive(file.header, arrays)
