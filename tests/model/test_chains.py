"""Kriging in turn, and the levels of dates, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.spatial.distance import cdist

from dask_whiten._compute.order import textbook_levels
from dask_whiten._engine.cube.mosaic import faded
from dask_whiten._engine.cube.plan import Plan, overlap
from dask_whiten._model.layers.chains import Points, weighed
from dask_whiten._model.layers.in_time import guessed_levels


@pytest.mark.parametrize("way", ["gaps", "surrounded"])
def test_with_every_neighbour_the_chain_is_simple_kriging(way):
    random = np.random.default_rng(0)
    points, values, is_known = (
        random.random((25, 2)),
        random.normal(size=25),
        random.random(25) < 0.5,
    )
    places = Points(points, textbook_levels(points, np.arange(25)), 24, 0.1)
    kernel = np.array([[0.1, 1.0, 0, 0, 3, 0, 0, 3]])
    filled = np.where(is_known, values, 0.0)
    weighed(getattr(places, way)(is_known, ~is_known), points, kernel, False).follow(filled)
    covariance = np.exp(-3 * cdist(points, points[is_known]))
    pull = np.linalg.solve(covariance[is_known] + 0.1 * np.eye(is_known.sum()), values[is_known])
    assert_allclose(filled[~is_known], covariance[~is_known] @ pull, atol=1e-5)


def test_guessed_levels_have_about_the_variance_that_they_state():
    random, times, squares = np.random.default_rng(0), np.arange(40.0), []
    root = np.linalg.cholesky(np.exp(-abs(times[:, None] - times) / 4) + 0.05 * np.eye(40))
    for _ in range(60):
        levels, is_sure = root @ random.normal(size=40), random.random(40) < 0.6
        guess, variance = guessed_levels(times, levels, is_sure, np.empty((40, 0)))
        squares.append(np.mean(((guess - levels) ** 2 / variance)[~is_sure]))
    assert np.mean(squares) == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("seed", range(8))
def test_the_windows_weights_sum_to_one_and_change_slowly(seed):
    random = np.random.default_rng(seed)
    plan = Plan.of(512, 12, tuple(random.integers(1, 200, 2).tolist()))
    own, found = random.random(plan.n_regions), np.full(plan.shape, np.nan)
    for region in range(plan.n_regions):
        core = plan.core(region)
        regions = sorted(plan.regions_under(plan.box(region)), key=lambda k: k != region)
        sizes = [np.ptp(overlap(core, plan.box(k)), axis=0) for k in regions]
        pieces = [np.full(size, own[k]) for k, size in zip(regions, sizes, strict=True)]
        found[tuple(map(slice, *core))] = faded(plan, tuple(regions), pieces)
    assert own.min() - 1e-12 <= found.min() and found.max() <= own.max() + 1e-12
    assert all(abs(np.diff(found, axis=axis)).max(initial=0) < 0.07 for axis in (0, 1))
