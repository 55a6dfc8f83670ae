"""`ParameterBox`."""

import numpy as np
import pytest

import dolfinx_scm as scm

BOX = scm.ParameterBox([(1, 100), (-1, 1)])


def test_a_grid_starts_at_the_lower_corner():
    expected = [[1, -1], [1, 1], [10, -1], [10, 1], [100, -1], [100, 1]]
    np.testing.assert_allclose(BOX.grid(3, 2, log=[True, False]), expected)
    assert BOX.grid(3).tolist()[4] == [50.5, 0]


def test_samples_are_seeded_and_fill_the_box():
    points = BOX.sample(4000, log=(True, False))
    assert np.array_equal(points, BOX.sample(4000, seed=0, log=(True, False)))
    assert not np.array_equal(BOX.sample(5), BOX.sample(5, seed=1))
    np.testing.assert_allclose(np.median(points, axis=0), [10, 0], rtol=0.1, atol=0.05)
    np.testing.assert_allclose([points.min(axis=0), points.max(axis=0)], BOX.ranges.T, rtol=0.01)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: scm.ParameterBox((0, 1)), "pair for each"),
        (lambda: scm.ParameterBox([(1, 0)]), "low <= high"),
        (lambda: scm.ParameterBox([(0, np.inf)]), "finite"),
        (lambda: scm.ParameterBox([(0, 1), (2,)]), "rectangular"),
        (lambda: BOX.grid(2, 2, 2), "2 counts"),
        (lambda: BOX.grid(2, 2.5), "positive integer"),
        (lambda: BOX.sample(0), "positive integer"),
        (lambda: BOX.sample(3, log=True), "positive range"),
        (lambda: BOX.sample(3, log=[True] * 3), "2 flags"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(scm.InputError, match=message):
        call()
