"""The LP layer against SciPy's HiGHS."""

from fractions import Fraction

import numpy as np
import pytest
from scipy.optimize import linprog

from dolfinx_scm.linear_programs.envelope import Envelope, largest_minimum
from dolfinx_scm.linear_programs.simplex import Polytope, dual_bound


def random_lp(rng, size, count, degenerate=False):
    low, high = -rng.uniform(0, 2, size), rng.uniform(0, 2, size)
    rows = rng.normal(size=(count, size))
    inside = rng.uniform(low, high)
    rhs = rows @ inside - rng.uniform(0, 1, count)
    costs = rng.normal(size=(12, size))
    if degenerate:
        # Many planes through one point, a repeated row, an equality, a flat box, zero costs.
        rows, inside = np.round(rows), np.round(inside * 8) / 8
        low, high = np.minimum(low, inside), np.maximum(high, inside)
        low[0] = high[0] = inside[0]
        rows = np.vstack([rows, rows[:1], -rows[:1]])
        rhs = rows @ inside - np.append(rng.integers(0, 2, count) * (np.arange(count) > 0), [0, 0])
        costs = np.vstack([np.round(costs), rows[:3], np.zeros(size)])
    return low, high, rows, rhs, costs


def highs(low, high, rows, rhs, costs):
    box = list(zip(low, high, strict=True))
    results = [linprog(cost, A_ub=-rows, b_ub=-rhs, bounds=box) for cost in costs]
    assert all(result.success for result in results)
    return np.array([result.fun for result in results])


@pytest.mark.parametrize("degenerate", [False, True])
@pytest.mark.parametrize(("size", "count"), [(1, 2), (2, 5), (3, 8), (9, 40), (20, 100), (60, 15)])
@pytest.mark.parametrize("seed", range(4))
def test_matches_highs_at_any_scale(seed, size, count, degenerate):
    rng = np.random.default_rng(seed)
    low, high, rows, rhs, costs = lp = random_lp(rng, size, count, degenerate)
    exact = highs(*lp)
    found = Polytope(low, high, rows, rhs).minimum(costs)
    assert (found <= exact + 1e-12).all()
    np.testing.assert_allclose(found, exact, atol=1e-9)

    columns, weights = 10 ** rng.uniform(-12, 12, size), 10 ** rng.uniform(-12, 12, len(rhs))
    scaled = Polytope(
        low * columns, high * columns, weights[:, None] * rows / columns, weights * rhs
    )
    found = scaled.minimum(1e11 * costs / columns) / 1e11
    assert (found <= exact + 1e-12).all()
    np.testing.assert_allclose(found, exact, atol=1e-9)


def test_each_problem_can_have_its_own_constraints():
    rng = np.random.default_rng(0)
    low, high, rows, rhs, costs = random_lp(rng, 3, 10)
    enabled = rng.random((len(costs), len(rhs))) < 0.5
    exact = [
        highs(low, high, rows[on], rhs[on], [cost])[0]
        for on, cost in zip(enabled, costs, strict=True)
    ]
    found = Polytope(low, high, rows, rhs).minimum(costs, enabled)
    np.testing.assert_allclose(found, exact, atol=1e-9)


def test_any_basis_and_any_inverse_give_a_valid_bound():
    rng = np.random.default_rng(1)
    lp = random_lp(rng, 4, 12)
    patch, costs, exact = Polytope(*lp[:4]), lp[4], highs(*lp)
    for _ in range(200):
        basis = rng.integers(0, len(patch.rows), costs.shape)
        inverse = np.linalg.pinv(patch.rows[basis]) + 0.1 * rng.normal(size=(len(costs), 4, 4))
        found = dual_bound(costs, inverse, patch.rows[basis], patch.safe_rhs[basis], patch.reach)
        assert (found <= exact).all()


def test_rounding_never_lifts_the_bound_above_the_exact_optimum():
    rng = np.random.default_rng(2)
    for _ in range(300):
        (a, b), (c, d), h = rng.uniform(1, 2, 2), rng.uniform(1, 2, 2), rng.uniform(-0.1, 0.1)
        patch = Polytope(-np.ones(2), np.ones(2), np.array([[a, b]]), np.array([h]))
        costs = np.array([[c, d]])
        found = patch.minimum(costs)[0]
        found = max(found, Envelope([patch], costs).at(costs[0]) or found)
        a, b, c, d, h = map(Fraction, (a, b, c, d, h))
        ends = [(s, (h - a * s) / b) for s in (-1, 1)] + [((h - b * s) / a, s) for s in (-1, 1)]
        assert Fraction(found) <= min(c * x + d * y for x, y in ends if max(abs(x), abs(y)) <= 1)


@pytest.mark.parametrize("num_seeds", [1, 500])
def test_the_table_of_vertices_changes_no_value(num_seeds):
    rng = np.random.default_rng(3)
    lps = [random_lp(rng, 3, 30)[:4] for _ in range(5)]
    patches = [Polytope(*lp) for lp in lps]
    costs = rng.normal(size=(2000, 3))
    each = np.array([patch.minimum(costs) for patch in patches])
    np.testing.assert_allclose(each[:, :10], [highs(*lp, costs[:10]) for lp in lps], atol=1e-9)

    envelope = Envelope(patches, rng.normal(size=(num_seeds, 3)))
    for values, winners in (envelope(costs), largest_minimum(patches, costs)):
        np.testing.assert_allclose(values, each.max(axis=0), atol=1e-8)
        assert (winners == each.argmax(axis=0)).all()
    singly = [envelope.at(cost) for cost in costs[:200]]
    np.testing.assert_allclose(singly, np.maximum(each.max(axis=0)[:200], 0), atol=1e-8)
