"""Sorts the quadrature points of all ranks into a few bins of nearby points."""

from collections.abc import Iterable

from mpi4py import MPI

import numpy as np

from ..support.arrays import Array

#: Each grid that is tried is this much finer than the one before.
_FINER = 1.1


class Bins:
    """The cubes of the finest grid on which at most `most` hold a point. All of it is collective.

    The bins do not depend on how the points are dealt out to the ranks.

    Args:
        comm: The ranks.
        places: The `(r, d)` coordinates of this rank's points.
        labels: A number for each point. A cube makes one bin for each label in it.
        most: How many bins there may be, unless there are more labels.

    Attributes:
        members: For each of the K bins, this rank's points in it.
        labels: The label of each bin.
    """

    def __init__(self, comm: MPI.Intracomm, places: Array, labels: Array, most: int) -> None:
        self.comm = comm
        self._places = places
        low, high = _over_all_ranks(comm, _column_ranges(places)).T
        in_unit_cube = (places - low) / ((high - low).max() or 1.0) * (1 - 1e-9)
        columns = np.ascontiguousarray(in_unit_cube.T)

        per_side = 1
        keys, bin_keys = _keys(comm, columns, labels, per_side)
        while per_side < most:
            finer = int(per_side * _FINER) + 1
            finer_keys, finer_bin_keys = _keys(comm, columns, labels, finer)
            if len(finer_bin_keys) > most:
                break
            per_side = finer
            keys = finer_keys
            bin_keys = finer_bin_keys

        self.labels: Array = bin_keys // per_side ** places.shape[1]
        bin_of_point = np.searchsorted(bin_keys, keys)
        order = np.argsort(bin_of_point, kind="stable")
        starts = np.searchsorted(bin_of_point[order], np.arange(1, len(bin_keys)))
        self.members = np.split(order, starts)

    def ranges(self, values_by_bin: Iterable[Array]) -> Array:
        """The `(K, F, 2)` ranges of F columns, given by this rank's rows in each bin."""
        return _over_all_ranks(self.comm, np.array(list(map(_column_ranges, values_by_bin))))

    def local_coordinates(self) -> list[Array]:
        """The places of each bin's points in its bounding box, which reaches from −1 to 1."""
        boxes = self.ranges(self._places[rows] for rows in self.members)
        middles = boxes.mean(axis=2)
        halves = np.diff(boxes)[..., 0] / 2
        # A bin that is flat but for rounding has no slope across.
        is_flat = halves <= 1e-9 * halves.max(axis=1, keepdims=True)
        scales = np.divide(1.0, halves, out=np.zeros_like(halves), where=~is_flat)
        return [
            np.clip((self._places[rows] - middle) * scale, -1.0, 1.0)
            for rows, middle, scale in zip(self.members, middles, scales, strict=True)
        ]


def reduced(comm: MPI.Intracomm, local: Array, operation: MPI.Op) -> Array:
    """The maximum or the minimum over the ranks, entry by entry."""
    values = np.array(local, float, order="C")
    comm.Allreduce(MPI.IN_PLACE, values, operation)
    return values


def _keys(comm: MPI.Intracomm, columns: Array, labels: Array, per_side: int) -> tuple[Array, Array]:
    """A number for each point's label and cube, and the distinct such numbers of all ranks."""
    keys = labels.astype(np.int64)
    for column in columns:
        keys = keys * per_side + (column * per_side).astype(np.int64)
    starts = np.flatnonzero(np.diff(keys, prepend=-1))  # Neighbours mostly share their bin.
    return keys, np.unique(np.concatenate(comm.allgather(np.unique(keys[starts]))))


def _column_ranges(values: Array) -> Array:
    lows = values.min(axis=0, initial=np.inf)
    highs = values.max(axis=0, initial=-np.inf)
    return np.column_stack([lows, highs])


def _over_all_ranks(comm: MPI.Intracomm, ranges: Array) -> Array:
    """The ranges that hold those of all ranks. The last axis has the two ends."""
    return np.asarray(reduced(comm, ranges * [-1, 1], MPI.MAX) * [-1, 1])
