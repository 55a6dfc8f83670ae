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
    """The arrays that a file holds of a saddle point, by their names."""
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
    """Read and check what `pack_blocks` wrote; `None` if the file has no saddle point.

    Args:
        whole_file: The file.
        whole: The ledger of the whole operator, which has been read already.
        num_parameters: The length of μ.
    """
    file = _within(whole_file, _PREFIX)
    if not file.arrays:
        return None
    roles = Roles(*(file.array("roles", "i", 4, whole.size) != 0))
    controls = _unpack_controls(file, roles, whole.size)
    schur_size = roles.constraint.sum() + roles.penalty.sum()
    sizes = [whole.size] * FIRST_PATCH + [schur_size] * len(controls)
    parts = _unpack_parts(file, sizes, num_parameters)
    order = _unpack_order(file, parts, whole)
    norm_ratios = _unpack_norm_ratios(file)
    return BlockLedgers(
        roles=roles,
        centre=file.array("centre", "f", whole.size),
        signature=file.array("signature", "f", 3),
        parts=parts,
        modes=_unpack_modes(file, whole.size),
        fields=file.array("fields", "i", None) != 0,
        controls=controls,
        order=order,
        integrands=Integrands.unpack(_within(file, f"{PRIMAL_PART}_"), whole.size),
        norm_ratios=norm_ratios,
    )


def _unpack_controls(file: Archive, roles: Roles, size: int) -> list[Control]:
    """The Schur patches' controls. A row of the array is θ, then the weight and the shift."""
    rows = file.array("controls", "f", None, size + 2)
    has_constraint = rows[:, :-2][:, roles.constraint].any(axis=1).all()
    require(has_constraint and (rows[:, -2:] >= 0).all(), "its Schur patches")
    return [Control(row[:-2], *row[-2:]) for row in rows]


def _unpack_parts(file: Archive, sizes: list[int], num_parameters: int) -> list[Ledger]:
    """The ledgers of the blocks, which must have these numbers of coordinates."""
    parts = [
        unpack_ledger(_within(file, f"{number}_"), num_parameters, False)
        for number in range(len(sizes))
    ]
    require([part.size for part in parts] == sizes, "the ledgers of its blocks")
    require(all(part.noise.any() and not part.depth for part in parts), "the ledgers of its blocks")
    return parts


def _unpack_order(file: Archive, parts: list[Ledger], whole: Ledger) -> list[tuple[int, int]]:
    """For each eigenproblem on a block, how many of any kind came before it, and its part."""
    owners = [number for number, part in enumerate(parts) for _ in part.entries]
    order = file.array("order", "i", len(owners), 2)
    is_rising = (np.diff(order[:, 0], prepend=-1) > 0).all()
    require(is_rising and sorted(order[:, 1]) == owners, "array saddle_order")
    require(order[:, 0].max(initial=0) < len(order) + len(whole.entries), "array saddle_order")
    return [(before, part) for before, part in order.tolist()]


def _unpack_norm_ratios(file: Archive) -> Array | None:
    """The rows (c, C) that compare Y with X, with 0 < c < C; `None` if there is one norm."""
    if "norm_ratios" not in file.arrays:
        return None
    ratios = file.array("norm_ratios", "f", 2, 2)
    require((np.diff(ratios, prepend=0.0) > 0).all(), "array saddle_norm_ratios")
    return ratios


def _unpack_modes(file: Archive, size: int) -> Modes:
    """What is kept of the small space W, for `size` coordinates."""
    kinds = file.array("kinds", "i", None)
    width = len(kinds)
    stamps = file.array("stamps", "i", width)
    unit = float(file.array("unit", "f"))
    has_valid_kinds = ((kinds >= WEAK) & (kinds <= PRIMAL)).all() and width <= MAX_WIDTH
    is_in_order = (np.diff(stamps) >= 0).all()
    require(has_valid_kinds and is_in_order and 0 <= unit < 1, "its saddle's vectors")
    images = tuple(_unpack_images(file, number, size, width) for number in range(3))
    galerkin = file.array("galerkin", "fc", size, width, width)
    return Modes(kinds, stamps, galerkin, images, unit)


def _unpack_images(file: Archive, number: int, size: int, width: int) -> Images:
    """One of the three sets of images, for `size` coordinates and `width` vectors."""
    places = file.array(f"places_{number}", "i", None, 2)
    gram = file.array(f"gram_{number}", "fc", len(places), len(places))
    is_in_range = ((places >= 0) & (places < [size, width])).all()
    is_sorted = (np.diff(places[:, 1]) >= 0).all()
    is_hermitian = np.array_equal(gram, adjoint(gram))
    require(is_in_range and is_sorted and is_hermitian, f"array saddle_gram_{number}")
    return Images(places, gram)


def _within(file: Archive, prefix: str) -> Archive:
    """The arrays whose names begin with a prefix, under their names without it."""
    arrays = {
        name[len(prefix) :]: array for name, array in file.arrays.items() if name.startswith(prefix)
    }
    return Archive(file.header, arrays)
