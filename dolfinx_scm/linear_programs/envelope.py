"""The largest of several patches' LP bounds, mostly without solving an LP."""

from collections.abc import Sequence

import numpy as np

from ..support.arrays import Array, chunks, thinned
from .simplex import Polytope, dual_bound, vertex_slack

_OPTIMAL = 1e-9


class Envelope:
    """max over the patches of min cost·y, through a table of the patches' vertices.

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
        tables = [_table(patch, seeds, max(16, 2048 // len(patches))) for patch in patches]
        columns = (np.concatenate(x) for x in zip(*tables, strict=True))
        self._vertices, self._slack, *self._bases = columns
        counts = [len(table[0]) for table in tables]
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
        if value >= enough and min(cost.dot(self._bases[0][vertex]).tolist()) >= 0:
            return float(value)
        # Several choices of rows may meet in one vertex, and only some of them suit this cost.
        tied = (abs(heights - height) <= _OPTIMAL * height).nonzero()[0]
        value = dual_bound(cost, *[x[tied] for x in self._bases]).max(initial=-np.inf)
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

    def _search(self, costs: Array) -> tuple[Array, Array]:
        ceilings = np.empty((len(costs), len(self._patches)))
        values = np.empty(len(costs))
        for part in chunks(len(costs), len(self._vertices) + costs.shape[1] ** 2):
            heights = costs[part] @ self._vertices.T
            ceilings[part] = np.minimum.reduceat(heights, self._starts, axis=1)
            heights[self._owner != ceilings[part].argmax(axis=1)[:, None]] = np.inf
            vertex = heights.argmin(axis=1)
            values[part] = dual_bound(costs[part], *[x[vertex] for x in self._bases])
        values[~np.isfinite(values)] = -np.inf
        winners = ceilings.argmax(axis=1)

        ceilings -= _OPTIMAL * abs(ceilings)
        unsure = np.arange(len(costs))
        while len(unsure := unsure[ceilings[unsure].max(axis=1) > values[unsure]]):
            hopefuls = ceilings[unsure].argmax(axis=1)
            ceilings[unsure, hopefuls] = -np.inf
            for patch in np.unique(hopefuls):
                rows = unsure[hopefuls == patch]
                found = self._patches[patch].minimum(costs[rows])
                better = found > values[rows]
                values[rows[better]] = found[better]
                winners[rows[better]] = patch
        return values, winners


def largest_minimum(patches: Sequence[Polytope], costs: Array) -> tuple[Array, Array]:
    """What `Envelope` returns, for costs that are needed only once."""
    if len(costs) > 1024:
        return Envelope(patches, thinned(costs, min(1024, len(costs) // 16)))(costs)
    values = np.array([patch.minimum(costs) for patch in patches])
    return values.max(axis=0), values.argmax(axis=0)


def _table(patch: Polytope, seeds: Array, most: int) -> tuple[Array, ...]:
    """The vertices that the seeds reach most often, their slack, and `dual_bound`'s arguments."""
    bases, inverses = patch.solve(seeds)
    names = np.sort(bases, axis=1)
    keys = names.view(f"V{names.itemsize * patch.size}").ravel()
    _, first, counts = np.unique(keys, return_index=True, return_counts=True)
    chosen = first[np.argsort(-counts, kind="stable")[:most]]
    bases = bases[chosen]
    inverses = inverses[chosen]
    vertices = np.einsum("nij,nj->ni", inverses, patch.rhs[bases])
    reach = np.broadcast_to(patch.reach, bases.shape)
    slack = vertex_slack(inverses, patch.rows[bases], patch.rhs[bases], patch.reach)
    return vertices, slack, inverses, patch.rows[bases], patch.safe_rhs[bases], reach
