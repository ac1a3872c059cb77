"""The errors' Vecchia model against dense algebra. This also runs with the compiler off."""

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from dask_whiten._compute import chain, correlation, solve
from tests import oracles

N_TRAINED, N_NEW = 6, 5
KERNEL = np.array([0.2, 2.0, 1, 0, 3, 1, 0, 0, 2, 0, 0, 0, 1, 0.5, 0, 0, *np.eye(3).ravel()])


@pytest.mark.parametrize("kind", ["separable", "local"])
def test_with_every_earlier_point_the_correlations_are_exact(kind):
    random, n = np.random.default_rng(0), N_TRAINED + N_NEW
    points, diagonal = random.random((n, 3)), random.random((n, 2))
    model = solve.Correlation(0.8, correlation.make_curve(1.5, 0.7), correlation.make_curve(0.5, 2))
    if kind == "local":
        numbers, matrix = KERNEL, oracles.local_covariance(KERNEL, points, False)
    else:
        space, time = (cdist(axes, axes) for axes in (points[:, :2], points[:, 2:]))
        matrix = 0.8 * oracles.rho(space / 0.7, 1.5) * np.exp(-time / 2) + 0.2 * np.eye(n)
        numbers = KERNEL[:1]
    matrix += np.diag(diagonal[:, 0] + 0.2 * (diagonal[:, 1] - 1))
    expected = np.linalg.inv(np.linalg.inv(matrix)[N_TRAINED:, N_TRAINED:])

    earlier = np.where(np.tri(N_NEW, N_NEW - 1, -1), np.arange(N_NEW - 1), -1)
    trained = np.tile([*range(N_TRAINED), -1], (N_NEW, 1))
    sets = np.column_stack([trained, earlier + N_TRAINED * (earlier >= 0), range(N_TRAINED, n)])
    kernels = np.tile(numbers, (N_NEW, 1))
    given = model, kernels, False, points, diagonal, sets.astype("i4")
    found = chain.chain(*given, N_NEW - 1, np.zeros(len(sets)))
    factor = found.innovation[:, None] * np.eye(N_NEW, 8)
    chain.sweep(factor, 0, earlier.clip(0).astype("i4"), found.weights.astype("f4"))
    factor *= np.sqrt(found.v)[:, None]
    np.testing.assert_allclose(factor @ factor.T, expected, atol=1e-6)
