"""The area that rows cover, over which the default targets are spread."""

import numpy as np
import pytest
from scipy.spatial import KDTree

from dask_whiten._engine.tile.embedding import earth_centred
from dask_whiten._io.roles.chart import to_degrees
from dask_whiten.model_selection._area import spread_over_area
from tests.model_selection.layouts import clusters, scattered, stations, tracks

SHAPES = {
    "square": lambda x, y: x >= 0,
    "diagonal": lambda x, y: abs(x - y) < 0.1,
    "thin L": lambda x, y: np.minimum(x, y) < 0.15,
    "ring": lambda x, y: abs(np.hypot(x - 0.5, y - 0.5) - 0.43) < 0.07,
    "two islands": lambda x, y: (np.maximum(x, y) < 0.25) | (np.minimum(x, y) > 0.8),
    "bay": lambda x, y: np.hypot(x - 0.5, y) > 0.35,
}


def mean_distance(places, points):
    return KDTree(points).query(places)[0].mean()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("on_tracks", [False, True])
def test_the_targets_fill_a_region_and_keep_to_it(shape, on_tracks):
    points = tracks(8000, 40) if on_tracks else scattered(8000)
    points = points[SHAPES[shape](*points.T)]
    region = scattered(40_000, seed=1)
    region = region[SHAPES[shape](*region.T)]
    places = spread_over_area(points, False)
    assert SHAPES[shape](*places.T).mean() > 0.95
    assert mean_distance(places, points) == pytest.approx(mean_distance(region, points), rel=0.15)


@pytest.mark.parametrize(
    "points", [tracks(900, 2), tracks(900, 5), clusters(900, 50), stations(900, 200)]
)
def test_the_gaps_of_a_sampling_design_belong_to_the_area(points):
    expected = mean_distance(scattered(10_000, seed=1), points)
    assert mean_distance(spread_over_area(points, False), points) == pytest.approx(
        expected, rel=0.2
    )


def test_a_sparse_part_and_a_small_hole_belong_to_the_area():
    points = scattered(10_000)
    is_sparse = (points[:, 0] > 0.6) & (np.arange(10_000) % 50 > 0)
    is_hidden = np.hypot(*(points - 0.3).T) < 0.05
    places = spread_over_area(points[~is_sparse & ~is_hidden], False)
    assert (places[:, 0] > 0.6).mean() == pytest.approx(0.4, abs=0.06)
    assert (np.hypot(*(places - 0.3).T) < 0.05).mean() == pytest.approx(np.pi / 400, rel=0.3)


def test_a_stray_row_adds_no_area():
    assert spread_over_area(np.vstack([tracks(2000), [[40, 25]]]), False).max() <= 1 + 1e-9


@pytest.mark.parametrize("seed", range(3))
def test_units_and_direction_do_not_matter(seed):
    points = clusters(600, seed=seed)
    turn = np.linalg.qr(np.random.default_rng(seed).normal(size=(2, 2)))[0]
    moved = 1000 * points @ turn + 5e6
    expected = 1000 * mean_distance(spread_over_area(points, False), points)
    assert mean_distance(spread_over_area(moved, False), moved) == pytest.approx(expected, rel=0.03)


@pytest.mark.parametrize(
    ("west", "east", "south", "north"),
    [
        (170, 190, -10, 10),
        (0, 360, 70, 90),
        (0, 360, -90, 90),
        (0, 360, -40, 40),
        (5, 5.001, 50, 50.001),
    ],
)
def test_regions_of_the_sphere_are_filled_evenly(west, east, south, north):
    x, y = scattered(3000).T
    low, high = np.sin(np.radians([south, north]))
    degrees = np.column_stack(
        [west + (east - west) * x, np.degrees(np.arcsin(low + (high - low) * y))]
    )
    lon, lat = to_degrees(spread_over_area(earth_centred(degrees), True)).T
    for share in (
        (lon - west) % 360 / (east - west),
        (np.sin(np.radians(lat)) - low) / (high - low),
    ):
        counts, _ = np.histogram(share, bins=4, range=(0, 1))
        np.testing.assert_allclose(counts, 2500, rtol=0.1)  # the hull falls short of a rim


@pytest.mark.parametrize("n", [1, 2, 3, 50])
def test_rows_in_one_line(n):
    along = np.arange(n) ** 2.0
    places = spread_over_area(np.column_stack([along, 2 * along]), False)
    np.testing.assert_allclose(places[:, 1], 2 * places[:, 0])
    assert places[:, 0].mean() == pytest.approx(along[-1] / 2, rel=0.03)
