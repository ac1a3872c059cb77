"""This also runs with the compiler off."""

import numpy as np
import pytest

from dask_whiten._compute.weighted import add_piecewise


@pytest.mark.parametrize("seed", range(3))
def test_sums_are_those_of_interpolation(seed):
    random, columns = np.random.default_rng(seed), np.array([3, 0, 1])
    values, centres = random.normal(0, 2, (60, 4)), random.normal(size=3)
    values[random.random(values.shape) < 0.1] = np.nan
    knots, heights = np.sort(random.normal(size=(3, 6))), random.normal(size=(3, 7, 2))
    knots[1, 3], heights[1, 3] = knots[1, 2], heights[1, 2]  # as a feature with many ties has
    values[:6, 0] = knots[1]
    add_piecewise(values, columns, centres, knots, heights, out := np.empty((60, 5)))
    np.testing.assert_array_equal(out[:, :3], np.nan_to_num(values[:, columns] - centres))
    for t in range(2):
        parts = [
            np.where(np.isnan(x), own[-1], np.interp(x, at, own[:-1]))
            for x, at, own in zip(values[:, columns].T, knots, heights[..., t], strict=True)
        ]
        np.testing.assert_allclose(out[:, 3 + t], sum(parts), atol=1e-12)
