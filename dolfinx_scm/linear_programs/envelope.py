"""The largest of several patches' LP bounds, mostly without solving an LP."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..support.arrays import Array, chunks, thinned
from .simplex import Polytope, dual_bound, vertex_slack

#: A lower bound within this share of a ceiling counts as the minimum.
_OPTIMAL = 1e-9


class _VertexTable(NamedTuple):
    """Vertices of polytopes, one a row, with what proves a lower bound at each.

    Attributes:
        vertices: The vertices.
        slack: What `vertex_slack` gives for them.
        inverses, rows, safe_rhs, reach: The arguments of `dual_bound` for them.
    """

    vertices: Array
    slack: Array
    inverses: Array
    rows: Array
    safe_rhs: Array
    reach: Array


class Envelope:
    """The maximum over the patches of min cost·y, through a table of the patches' vertices.

    A patch's best known vertex gives a ceiling on its minimum. Where the dual bound at the vertex
    with the highest ceiling meets that ceiling, it is the answer. Elsewhere the simplex method
    runs, on as few patches as their ceilings allow.

    Args:
        patches: At least one polytope, all of one dimension.
        seeds: Typical costs. Their optimal vertices fill the table.
    """

    def __init__(self, patches: Sequence[Polytope], seeds: Array) -> None:
        self._patches = patches
        size = patches[0].size
        seeds = thinned(seeds, max(8, min(2**17 // len(patches), 2**22 // size**2)))
        tables = [_vertex_table(patch, seeds, max(16, 2048 // len(patches))) for patch in patches]
        self._table = _VertexTable(*map(np.concatenate, zip(*tables, strict=True)))
        # `at` takes microseconds, so its arrays are kept one look-up away.
        self._vertices = self._table.vertices
        self._slack = self._table.slack
        self._inverses = self._table.inverses
        counts = [len(table.vertices) for table in tables]
        self._owner = np.repeat(np.arange(len(patches)), counts)
        self._ends = np.cumsum(counts)
        self._starts = self._ends - counts

    def at(self, cost: Array) -> float:
        """The bound for one cost, or zero if that is larger."""
        heights = self._vertices.dot(cost)  # On arrays this small, `dot` is quicker than `@`.
        if len(self._patches) == 1:
            vertex = heights.argmin()
        else:
            patch = np.minimum.reduceat(heights, self._starts).argmax()
            start = self._starts[patch]
            vertex = start + heights[start : self._ends[patch]].argmin()
        height = heights.item(vertex)
        if height <= 0:
            return 0.0
        value = height - float(self._slack[vertex].dot(abs(cost)))
        enough = height * (1 - _OPTIMAL)
        if value >= enough and min(cost.dot(self._inverses[vertex]).tolist()) >= 0:
            return float(value)
        # Several choices of rows may meet in one vertex, and only some of them suit this cost.
        tied = (abs(heights - height) <= _OPTIMAL * height).nonzero()[0]
        value = self._dual_bound(cost, tied).max(initial=-np.inf)
        if not value >= enough:
            value = self(cost[None])[0][0]
        return float(value) if value > 0 else 0.0

    def __call__(self, costs: Array) -> tuple[Array, Array]:
        """The bounds for `(n, D)` costs, and the patch that gives each."""
        values = np.empty(len(costs))
        winners = np.empty(len(costs), dtype=int)
        for part in chunks(len(costs), len(self._patches) + 16, 2**21):
            values[part], winners[part] = self._search(costs[part])
        return values, winners

    def _dual_bound(self, costs: Array, vertices: Array) -> Array:
        """Lower bounds on the costs, from the rows that meet at these vertices of the table."""
        table = self._table
        return dual_bound(
            costs,
            table.inverses[vertices],
            table.rows[vertices],
            table.safe_rhs[vertices],
            table.reach[vertices],
        )

    def _look_up(self, costs: Array) -> tuple[Array, Array]:
        """Each patch's ceiling for each cost, and the bound at the highest ceiling's vertex."""
        ceilings = np.empty((len(costs), len(self._patches)))
        values = np.empty(len(costs))
        for part in chunks(len(costs), len(self._vertices) + costs.shape[1] ** 2):
            heights = costs[part] @ self._vertices.T
            ceilings[part] = np.minimum.reduceat(heights, self._starts, axis=1)
            heights[self._owner != ceilings[part].argmax(axis=1)[:, None]] = np.inf
            values[part] = self._dual_bound(costs[part], heights.argmin(axis=1))
        values[~np.isfinite(values)] = -np.inf
        return ceilings, values

    def _search(self, costs: Array) -> tuple[Array, Array]:
        """Look the costs up, and then solve the LPs of the patches that might give more."""
        ceilings, values = self._look_up(costs)
        winners = ceilings.argmax(axis=1)
        ceilings -= _OPTIMAL * abs(ceilings)
        unsure = np.flatnonzero(ceilings.max(axis=1) > values)
        while len(unsure):
            hopefuls = ceilings[unsure].argmax(axis=1)
            ceilings[unsure, hopefuls] = -np.inf
            for patch in np.unique(hopefuls):
                rows = unsure[hopefuls == patch]
                minima = self._patches[patch].minimum(costs[rows])
                is_better = minima > values[rows]
                values[rows[is_better]] = minima[is_better]
                winners[rows[is_better]] = patch
            unsure = unsure[ceilings[unsure].max(axis=1) > values[unsure]]
        return values, winners


def largest_minimum(patches: Sequence[Polytope], costs: Array) -> tuple[Array, Array]:
    """What `Envelope` returns, for costs that are needed only once."""
    if len(costs) > 1024:
        return Envelope(patches, thinned(costs, min(1024, len(costs) // 16)))(costs)
    values = np.array([patch.minimum(costs) for patch in patches])
    return values.max(axis=0), values.argmax(axis=0)


def _vertex_table(patch: Polytope, seeds: Array, most: int) -> _VertexTable:
    """The table of at most `most` of a patch's vertices, which the seeds reach most often."""
    bases, inverses = patch.solve(seeds)
    # Seen as one string of bytes, a sorted basis is a key that `np.unique` compares quickly.
    sorted_bases = np.sort(bases, axis=1)
    keys = sorted_bases.view(f"V{sorted_bases.itemsize * patch.size}").ravel()
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    chosen = first[np.argsort(-counts, kind="stable")[:most]]
    bases = bases[chosen]
    inverses = inverses[chosen]
    vertices = np.einsum("nij,nj->ni", inverses, patch.rhs[bases])
    reach = np.broadcast_to(patch.reach, bases.shape)
    slack = vertex_slack(inverses, patch.rows[bases], patch.rhs[bases], patch.reach)
    return _VertexTable(vertices, slack, inverses, patch.rows[bases], patch.safe_rhs[bases], reach)
