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
        """The `(M, E, r)` values of the basis functions, for `(r, k)` data."""
        values = formulas(self.mu, data)
        flat = values.reshape(len(values), values[0].size)
        for part in chunks(flat.shape[1], len(flat)):
            flat[:, part] = solve_triangular(
                self.snapshots, flat[:, part], lower=True, check_finite=False
            )
        return values

    def coefficients(self, formulas: Formulas, points: Array) -> Array:
        """The `(n, M)` weights of the basis functions in the interpolant, at n points."""
        theta = formulas.at_sites(points, self.sites, self.entries)
        weights = solve_triangular(self.triangle, theta.T, lower=True, check_finite=False)
        return np.ascontiguousarray(weights.T)


def choose(
    values: Array, mu: Array, data: Array, weights: Array, target: float, is_smooth: bool
) -> Choice:
    """Choose basis functions and sites until no error, times its weight, exceeds `target`.

    Args:
        values: `(n, E, r)`, the E formulas on a sample of parameters and data.
        mu: The n parameters of that sample.
        data: Its r rows of data.
        weights: One for each formula.
        target: The error to reach.
        is_smooth: Whether the errors are known to fall, however slowly they do at first.
    """
    residual = (values * weights[:, None]).reshape(len(mu), -1)
    name = "geru" if np.iscomplexobj(residual) else "ger"
    (rank_one_update,) = get_blas_funcs([name], [residual])
    rows: list[int] = []
    columns = []
    functions = []
    amounts = []
    errors = []
    while True:
        row, column = divmod(int(abs(residual).argmax()), residual.shape[1])
        pivot = residual[row, column]
        errors.append(abs(pivot))
        if rows and _should_stop(errors, target, is_smooth):
            break
        rows.append(row)
        columns.append(column)
        functions.append(residual[row] / (pivot or 1.0))
        amounts.append(residual[:, column].copy())
        residual = rank_one_update(
            -1.0, functions[-1], amounts[-1], a=residual.T, overwrite_a=True
        ).T

    count = len(rows)
    has_stalled = bool(errors[-1] > target)
    if has_stalled:  # The terms that did not help would only cost.
        count = 1 + int(np.argmax(errors[1:] <= 1.5 * np.min(errors[1:])))
    entries, places = np.divmod(columns[:count], len(data))
    site_weights = weights[entries]
    snapshots = np.tril(np.transpose(amounts[:count])[rows[:count]]) / site_weights
    at_sites = np.tril(np.array(functions[:count])[:, columns[:count]].T)
    triangle = at_sites * site_weights / site_weights[:, None]
    np.fill_diagonal(triangle, 1.0)
    np.fill_diagonal(snapshots, np.where(snapshots.diagonal(), snapshots.diagonal(), 1.0))
    return Choice(mu[rows[:count]], data[places], entries, snapshots, triangle, has_stalled)


def _should_stop(errors: list[float], target: float, is_smooth: bool) -> bool:
    """Whether the greedy is done, given its largest errors with 0, 1, 2, … terms."""
    num_terms = len(errors) - 1
    if errors[-1] <= target or num_terms == MOST_TERMS:
        return True
    if is_smooth or num_terms < _PATIENCE:
        return False
    return errors[-1] > _PROGRESS * min(errors[:-_PATIENCE])
