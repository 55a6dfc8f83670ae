"""The greedy of empirical interpolation (Barrault, Maday, Nguyen and Patera, 2004).

It takes the largest error on a sample of parameters and places as its next basis function, and
from then on interpolates at the place of that error. Nothing here needs a proof.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_blas_funcs, solve_triangular

from ...parameters.formulas import Formulas
from ...support.arrays import Array, chunks

#: Each term is a matrix of the mesh's size.
MOST_TERMS = 256
#: Unless the formulas are known to be smooth, so many more terms must cut the error by this factor.
_PATIENCE = 32
_PROGRESS = 0.7


@dataclass(frozen=True)
class Choice:
    """M basis functions q_m, each of which is 1 at its own site and 0 at the sites before it.

    Attributes:
        mu: `(M, P)`, the parameters whose coefficients span them.
        sites: `(M, k)`, the data at the points of interpolation.
        entries: `(M,)`, the formula that is interpolated at each.
        snapshots: Lower triangular; row m expands the coefficient at `mu`[m] in the q.
        triangle: Lower triangular; row m holds the values of the q at site m.
        has_stalled: Whether more terms would not have reached the target.
    """

    mu: Array
    sites: Array
    entries: Array
    snapshots: Array
    triangle: Array
    has_stalled: bool

    def basis(self, formulas: Formulas, data: Array) -> Array:
        """The `(M, E, r)` values of the q."""
        values = formulas(self.mu, data)
        flat = values.reshape(len(values), values[0].size)
        for part in chunks(flat.shape[1], len(flat)):
            flat[:, part] = solve_triangular(
                self.snapshots, flat[:, part], lower=True, check_finite=False
            )
        return values

    def coefficients(self, formulas: Formulas, points: Array) -> Array:
        """The `(n, M)` weights of the q in the interpolant."""
        theta = formulas.at_sites(points, self.sites, self.entries)
        found = solve_triangular(self.triangle, theta.T, lower=True, check_finite=False)
        return np.ascontiguousarray(found.T)


def choose(
    values: Array, mu: Array, data: Array, weights: Array, target: float, is_smooth: bool
) -> Choice:
    """Interpolate `(n, E, r)` values until no error, times its weight, exceeds `target`."""
    rest = (values * weights[:, None]).reshape(len(mu), -1)
    (update,) = get_blas_funcs(["geru" if np.iscomplexobj(rest) else "ger"], [rest])
    rows: list[int] = []
    columns = []
    functions = []
    amounts = []
    errors = []
    while True:
        row, column = divmod(int(abs(rest).argmax()), rest.shape[1])
        pivot = rest[row, column]
        errors.append(abs(pivot))
        is_slow = len(rows) >= _PATIENCE and errors[-1] > _PROGRESS * min(errors[:-_PATIENCE])
        if rows and (errors[-1] <= target or len(rows) == MOST_TERMS or is_slow > is_smooth):
            break
        rows.append(row)
        columns.append(column)
        functions.append(rest[row] / (pivot or 1.0))
        amounts.append(rest[:, column].copy())
        rest = update(-1.0, functions[-1], amounts[-1], a=rest.T, overwrite_a=True).T

    count = len(rows)
    has_stalled = errors[-1] > target
    if has_stalled:  # The terms that did not help would only cost.
        count = 1 + int(np.argmax(errors[1:] <= 1.5 * np.min(errors[1:])))
    entries, places = np.divmod(columns[:count], len(data))
    own = weights[entries]
    snapshots = np.tril(np.transpose(amounts[:count])[rows[:count]]) / own
    triangle = np.tril(np.array(functions[:count])[:, columns[:count]].T) * own / own[:, None]
    np.fill_diagonal(triangle, 1.0)
    np.fill_diagonal(snapshots, np.where(snapshots.diagonal(), snapshots.diagonal(), 1.0))
    return Choice(mu[rows[:count]], data[places], entries, snapshots, triangle, bool(has_stalled))
