"""Small linear programs, solved in batches, with a bound that holds however the solver ended.

General LP solvers spend about a millisecond on setting up each problem (docs/benchmarks.md), and
a sweep has thousands that differ only in their cost vector. So this is a dual simplex method
that NumPy runs on all of them at once.
"""

import numpy as np

from ..support.arrays import EPS, Array, chunks
from ..support.rounding import dot_product_rounding

#: A violated constraint or a pivot below this share of its terms is put down to rounding.
_FEASIBLE = 64 * EPS
#: From this dimension on, long steps save more than they cost.
_LONG_STEPS = 12


class Polytope:
    """The set of y with `low <= y <= high` and `rows @ y >= rhs`.

    The sides of the box are kept as the first 2D rows. Rows are scaled by powers of two, which
    is exact.

    Attributes:
        size: The dimension D.
        reach: The largest modulus of each coordinate in the box.
        safe_rhs: `rhs` less its allowance for rounding, as `dual_bound` needs it.
    """

    def __init__(self, low: Array, high: Array, rows: Array, rhs: Array) -> None:
        self.size = len(low)
        self.reach = np.maximum(abs(low), abs(high))
        self._unit = _power_of_two(np.maximum(self.reach, 2.0**-200 * self.reach.max()))
        identity = np.eye(self.size)
        rows = np.vstack([identity, -identity, rows])
        scale = _power_of_two(abs(rows * self._unit).max(axis=1))
        self.rows = rows / scale[:, None]
        self.rhs = np.concatenate([low, -high, rhs]) / scale
        # What rounding can cost in `dual_bound`, for each unit of a row's multiplier.
        row_sizes = abs(self.rhs) + abs(self.rows) @ self.reach
        self.safe_rhs = self.rhs - dot_product_rounding(self.size) * row_sizes

    def minimum(self, costs: Array, enabled: Array | None = None) -> Array:
        """Lower bounds on the minimum of cost·y, for `(n, D)` costs.

        Args:
            costs: One cost vector a row.
            enabled: `(n, m)` flags; a problem ignores the constraints that are false in its row.
        """
        values = np.empty(len(costs))
        for part in chunks(len(costs), self.size**2 + len(self.rows), 2**16):
            basis, inverse = self.solve(costs[part], None if enabled is None else enabled[part])
            values[part] = dual_bound(
                costs[part], inverse, self.rows[basis], self.safe_rhs[basis], self.reach
            )
        return values

    def solve(self, costs: Array, enabled: Array | None = None) -> tuple[Array, Array]:
        """For each cost, the D rows that meet at the optimum, and the inverse of their matrix."""
        size = self.size
        rows = self.rows * self._unit
        cost = costs * self._unit
        cost /= _power_of_two(abs(cost).max(axis=1))[:, None]
        # The box's best corner is dual feasible, so no first phase is needed.
        basis = np.arange(size) + size * (cost < 0)
        inverse = np.eye(size) / rows[basis, np.arange(size)][:, None, :]
        final_bases = basis.copy()
        final_inverses = inverse.copy()
        active = np.arange(len(cost))  # The problems that are not yet solved.

        for _ in range(50 + 20 * size + len(rows)):
            # The most violated constraint enters the basis.
            each = np.arange(len(active))
            vertex = np.einsum("nij,nj->ni", inverse, self.rhs[basis])
            violation = self.rhs - vertex @ rows.T - _FEASIBLE * (abs(vertex) @ abs(rows).T)
            violation[each[:, None], basis] = 0.0
            if enabled is not None:
                violation[:, 2 * size :] *= enabled[active]
            entering = violation.argmax(axis=1)
            shortfall = violation[each, entering]
            step = np.einsum("ni,nij->nj", rows[entering], inverse)
            is_usable = step > _FEASIBLE * abs(step).max(axis=1, keepdims=True)

            # A problem without a violation, or without a pivot, is finished.
            goes_on = (shortfall > 0) & is_usable.any(axis=1)
            if not goes_on.all():
                final_bases[active[~goes_on]] = basis[~goes_on]
                final_inverses[active[~goes_on]] = inverse[~goes_on]
                state = active, cost, basis, inverse, entering, shortfall, step, is_usable
                active, cost, basis, inverse, entering, shortfall, step, is_usable = (
                    array[goes_on] for array in state
                )
                if len(active) == 0:
                    break

            # The row whose multiplier reaches zero first leaves the basis. The small offset breaks
            # ties in favour of the largest pivot.
            multipliers = np.maximum(np.einsum("ni,nij->nj", cost, inverse), 0.0) + 4 * EPS
            ratios = np.divide(multipliers, step, out=np.full_like(step, np.inf), where=is_usable)
            if size < _LONG_STEPS:
                leaving = ratios.argmin(axis=1)
            else:
                leaving = self._long_step(ratios, step, shortfall, basis, inverse)
            _pivot(basis, inverse, step, entering, leaving)

        final_bases[active] = basis
        final_inverses[active] = inverse
        return final_bases, self._unit[:, None] * final_inverses

    def _long_step(
        self, ratios: Array, step: Array, shortfall: Array, basis: Array, inverse: Array
    ) -> Array:
        """The place of the row that leaves. Sides of the box before it flip to their opposites.

        One pivot then does the work of many, and a solve takes about as many as it has active
        constraints, however large D is. The flips change `step`, `basis` and `inverse` in place.
        """
        size = self.size
        order = ratios.argsort(axis=1)
        opposite = (basis + size) % (2 * size)
        widths = -(self.rhs[basis] + self.rhs[opposite])
        gains = np.where((basis < 2 * size) & np.isfinite(ratios), step * widths, np.inf)
        enough = np.take_along_axis(gains, order, axis=1).cumsum(axis=1) >= shortfall[:, None]
        enough |= np.arange(1, size + 1) >= np.isfinite(ratios).sum(axis=1, keepdims=True)
        last = enough.argmax(axis=1)
        flips = order.argsort(axis=1) < last[:, None]
        signs = np.where(flips, -1.0, 1.0)
        basis[flips] = opposite[flips]
        step *= signs
        inverse *= signs[:, None]
        return np.asarray(order[np.arange(len(last)), last])


def _pivot(basis: Array, inverse: Array, step: Array, entering: Array, leaving: Array) -> None:
    """Put the `entering` row at the place `leaving` of each basis, and update its inverse.

    Both change in place. `step` is the entering row times the old inverse.
    """
    each = np.arange(len(basis))
    column = inverse[each, :, leaving] / step[each, leaving, None]
    inverse -= column[:, :, None] * step[:, None, :]
    inverse[each, :, leaving] = column
    basis[each, leaving] = entering


def dual_bound(costs: Array, inverse: Array, rows: Array, safe_rhs: Array, reach: Array) -> Array:
    """λ·h − |c − Gᵀλ|·reach, less rounding: a lower bound on c·y for any λ ≥ 0.

    Here λ comes from `inverse`, the inverse of D chosen `rows`. A poor choice or an inexact
    inverse weakens the bound, and cannot break it. Leading axes are a batch.
    """
    cost = costs[..., None, :]
    multipliers = cost @ inverse
    multipliers += (cost - multipliers @ rows) @ inverse
    np.maximum(multipliers, 0.0, out=multipliers)
    unexplained = abs(cost - multipliers @ rows) + dot_product_rounding(costs.shape[-1]) * abs(cost)
    return (multipliers @ safe_rhs[..., None] - unexplained @ reach[..., None])[..., 0, 0]


def vertex_slack(inverse: Array, rows: Array, rhs: Array, reach: Array) -> Array:
    """Numbers e for which c·v − |c|·e is below c·y, whenever λ = c·`inverse` has no negative entry.

    Here v is the vertex `inverse`·`rhs`. This is `dual_bound`, with its rounding and what λ leaves
    unexplained bounded once for all costs c. The first axis is a batch.
    """
    unexplained = abs(np.eye(len(reach)) - inverse @ rows) @ reach
    moduli = np.einsum("nij,nj->ni", abs(inverse), abs(rhs) + abs(rows) @ reach) + reach
    return np.asarray(2 * unexplained + 4 * dot_product_rounding(len(reach)) * moduli)


def _power_of_two(sizes: Array) -> Array:
    """The powers of two just above `sizes`, and 1 for a zero."""
    return np.ldexp(1.0, np.frexp(sizes)[1])
