"""`KNNDM`, against the paper's definition by dense distance matrices."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist
from scipy.stats import ks_2samp, wasserstein_distance
from sklearn.decomposition import PCA
from sklearn.metrics.pairwise import haversine_distances
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.neighbors import KNeighborsRegressor

from dask_whiten.model_selection import KNNDM, _matching
from tests.model_selection.layouts import clusters, scattered, stations, tracks
from tests.model_selection.test_model_selection import folds

XY = {"coords": (0, 1)}


def across(matrix, fold):
    """Return each row's distance to the nearest row of another fold."""
    return np.where(fold[:, None] == fold, np.inf, matrix).min(axis=1)


def random_folds(n, n_splits=5, seed=0):
    return folds(KFold(n_splits, shuffle=True, random_state=seed), np.zeros(n))


def candidates(points, n_splits):
    """Yield the number of groups and the folds of each candidate, by plain loops."""
    matrix = cdist(points, points)
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    order = [cdist([centre], points).argmin()]
    while len(order) < len(points):
        order.append(matrix[order].min(axis=0).argmax())
    along = PCA(1).fit_transform(points)[:, 0]
    for n_groups in np.unique(np.geomspace(n_splits, len(points), 100).round()).astype(int):
        group = np.empty(len(points), int)
        for k, row in enumerate(order):
            group[row] = k if k < n_groups else group[order[matrix[row, order[:k]].argmin()]]
        in_line = sorted(range(n_groups), key=lambda k: along[group == k].mean())
        large = [k for k in in_line if (group == k).sum() >= len(points) / n_splits]
        fold_of = {k: number for number, k in enumerate(large)}
        for turn, k in enumerate(k for k in in_line if k not in large):
            fold_of[k] = len(large) + turn % (n_splits - len(large))
        yield n_groups, np.array([fold_of[k] for k in group])


@pytest.mark.parametrize(("n_clusters", "n_splits"), [(4, 5), (12, 3), (25, 5)])
def test_the_folds_have_the_least_w_of_all_candidates(n_clusters, n_splits):
    points, targets = clusters(150, n_clusters), scattered(400, seed=1)
    matrix, wanted = cdist(points, points), cdist(targets, points).min(axis=1)
    scored = [
        (wasserstein_distance(across(matrix, fold), wanted), fold)
        for _, fold in candidates(points, n_splits)
        if np.bincount(fold).max() <= 75
        and np.quantile(across(matrix, fold), 0.25) >= np.quantile(wanted, 0.25) / 4
    ]
    least, expected = min(scored, key=lambda pair: pair[0])
    splitter = KNNDM(n_splits, targets=targets, **XY)
    found = folds(splitter, points)
    assert splitter.wasserstein_ == pytest.approx(least)
    np.testing.assert_array_equal(found[:, None] == found, expected[:, None] == expected)


@pytest.mark.parametrize("layout", [scattered, tracks, clusters, stations])
@pytest.mark.parametrize("seed", range(3))
def test_the_attributes_and_the_test_for_clusters_are_as_defined(layout, seed):
    n_splits = 2 + 2 * seed
    points, targets = layout(400, seed=seed), scattered(300, seed + 10)
    splitter = KNNDM(n_splits, targets=targets, random_state=seed, **XY)
    fold = folds(splitter, points)
    matrix, wanted = cdist(points, points), cdist(targets, points).min(axis=1)
    np.testing.assert_allclose(splitter.target_distances_, wanted)
    np.testing.assert_allclose(splitter.fold_distances_, across(matrix, fold))
    assert splitter.wasserstein_ == pytest.approx(
        wasserstein_distance(across(matrix, fold), wanted)
    )
    sizes = np.bincount(fold, minlength=n_splits)
    assert sizes.min() > 0 and sizes.max() <= (300 if n_splits == 2 else 200)

    at_random = random_folds(400, n_splits, seed)
    alone = across(matrix, np.arange(400))
    if ks_2samp(alone, wanted, alternative="greater").pvalue >= 0.05:
        assert layout is scattered
        np.testing.assert_array_equal(fold, at_random)
    elif layout is not scattered:
        assert splitter.wasserstein_ < wasserstein_distance(across(matrix, at_random), wanted)


@pytest.mark.parametrize("seed", range(4))
def test_scattered_rows_and_lattices_get_random_folds_by_default(seed):
    lattice = np.indices((20 + seed, 25)).reshape(2, -1).T
    for points in (scattered(100 * 3**seed, seed), lattice):
        np.testing.assert_array_equal(folds(KNNDM(**XY), points), random_folds(len(points)))


def test_stations_are_held_out_whole_unless_they_are_the_targets():
    points = stations(800)
    fold = folds(KNNDM(**XY), points)
    np.testing.assert_array_equal(fold, np.tile(fold[:40], 20))
    fold = folds(KNNDM(targets=points[:40], **XY), points)
    np.testing.assert_array_equal(fold, random_folds(800))


@pytest.mark.parametrize("scatter", [0, 0.003])
@pytest.mark.parametrize("most_rows", [0, 10**6])
def test_plots_on_a_regular_grid_are_not_tested_against_themselves(monkeypatch, scatter, most_rows):
    monkeypatch.setattr(_matching, "_MOST_ROWS_TO_TRY_ALL", most_rows)
    plots = np.indices((9, 9)).reshape(2, -1).T.repeat(8, axis=0)
    splitter = KNNDM(**XY)
    splitter.split(plots + np.random.default_rng(0).normal(0, scatter, plots.shape))
    assert (splitter.fold_distances_ > 0.9).mean() >= (0.75 if scatter else 1)


def test_many_rows_are_matched_about_as_well_by_bisection(monkeypatch):
    points = tracks(12_000, 25)
    thorough, quick = KNNDM(**XY), KNNDM(**XY)
    thorough.split(points)
    monkeypatch.setattr(_matching, "_MOST_ROWS_TO_TRY_ALL", 0)
    splits = list(quick.split(points))
    assert quick.wasserstein_ < thorough.wasserstein_ + 0.05 * quick.target_distances_.mean()
    every = [KDTree(points[train]).query(points[test])[0] for train, test in splits]
    assert len(quick.fold_distances_) == 10_000
    exact = wasserstein_distance(np.concatenate(every), quick.target_distances_)
    assert quick.wasserstein_ == pytest.approx(exact, rel=0.05)


def test_distances_on_the_sphere_are_great_circles_across_the_date_line():
    def placed(points):
        return pd.DataFrame(
            {"lat": 80 * points[:, 1], "lon": (120 * points[:, 0] - 60) % 360 - 180}
        )

    rows, targets = placed(clusters(300)), placed(scattered(200))
    splitter = KNNDM(targets=targets)
    fold = folds(splitter, rows)
    wanted = 6371 * haversine_distances(np.radians(targets), np.radians(rows)).min(axis=1)
    np.testing.assert_allclose(splitter.target_distances_, wanted, rtol=1e-6)
    matrix = 6371 * haversine_distances(np.radians(rows))
    np.testing.assert_allclose(splitter.fold_distances_, across(matrix, fold), rtol=1e-6)
    swapped = KNNDM(coords=("lat", "lon"), targets=targets.to_numpy())
    np.testing.assert_array_equal(folds(swapped, rows), fold)


def test_the_container_and_the_order_of_the_rows_do_not_matter():
    rows = pd.DataFrame(clusters(300), columns=["x", "y"]).assign(text="a")
    expected = folds(KNNDM(coords=("x", "y")), rows)
    np.testing.assert_array_equal(folds(KNNDM(**XY), dd.from_pandas(rows, 3)), expected)
    np.testing.assert_array_equal(folds(KNNDM(**XY), rows[::-1])[::-1], expected)


def test_targets_as_a_table_an_array_or_a_grid():
    rows = pd.DataFrame(tracks(200), columns=["x", "y"]).assign(a=0.0)[["a", "x", "y"]]
    axes = {"y": np.linspace(0, 1, 7), "x": np.linspace(0, 1, 9)}
    grid = xr.DataArray(np.ones((7, 9)), axes, name="a").where(lambda cells: cells.x < 0.6)
    every = grid.to_dataframe().reset_index()[["a", "x", "y"]]
    cells = every.dropna()

    def check(X, coords, targets, expected=cells):
        splitter = KNNDM(coords=coords, targets=targets)
        splitter.split(X)
        wanted = cdist(expected[["x", "y"]], rows[["x", "y"]]).min(axis=1)
        np.testing.assert_allclose(np.sort(splitter.target_distances_), np.sort(wanted))

    bare = cells[["x", "y"]].to_numpy()
    layered = grid.expand_dims(time=2).chunk(x=4)
    for targets in (cells[["y", "x"]], dd.from_pandas(cells, 2), bare, bare.tolist()):
        check(rows, ("x", "y"), targets)
    for targets in (grid, grid.T.notnull(), layered):
        check(rows, (1, 2), targets)
    check(rows, ("x", "y"), grid.to_dataset(), every)
    for targets in (bare, cells.to_numpy()):
        check(rows.to_numpy(), (1, 2), targets)


@pytest.mark.parametrize("n_axes", [1, 3, 5])
def test_other_numbers_of_coordinates(n_axes):
    random = np.random.default_rng(n_axes)
    points = random.random((15, n_axes)).repeat(20, axis=0) + random.normal(0, 1e-4, (300, n_axes))
    splitter = KNNDM(coords=range(n_axes))
    fold = folds(splitter, points)
    np.testing.assert_allclose(splitter.fold_distances_, across(cdist(points, points), fold))
    assert np.median(splitter.fold_distances_) > 0.01


def test_a_search_uses_the_folds():
    X = tracks(200)
    y = np.sin(5 * X[:, 1])
    search = GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [2]}, cv=KNNDM(3, **XY)).fit(X, y)
    train, test = next(KNNDM(3, **XY).split(X))
    expected = KNeighborsRegressor(2).fit(X[train], y[train]).score(X[test], y[test])
    assert search.cv_results_["split0_test_score"][0] == pytest.approx(expected)


ROWS = pd.DataFrame(tracks(50), columns=["x", "y"])


@pytest.mark.parametrize(
    ("X", "targets", "message"),
    [
        (ROWS[:4], None, "4 rows, too few for 5 folds"),
        (pd.concat([ROWS[:3]] * 20), None, "3 locations, too few.*--folds random"),
        (ROWS, "map.tif", "not a path"),
        (ROWS, ROWS[:0], "targets has no rows"),
        (ROWS, ROWS.assign(y=np.nan), "Each row of targets needs a location"),
        (ROWS, ROWS[["x"]], "targets has no column 'y'"),
        (ROWS, np.zeros((4, 3)), "targets is an array, so it has no column 'x'"),
        (ROWS, xr.DataArray([1.0], {"x": [0]}), "no coordinate 'y'"),
        (ROWS, xr.DataArray([[np.nan]], {"x": [0], "y": [0]}), "Every cell of targets"),
    ],
)
def test_bad_input(X, targets, message):
    with pytest.raises(ValueError, match=message):
        KNNDM(coords=("x", "y"), targets=targets).split(X)


def test_a_grid_of_targets_needs_rows_with_names():
    grid = xr.DataArray([[1.0]], {"x": [0], "y": [0]})
    with pytest.raises(ValueError, match="Pass X as a frame"):
        KNNDM(coords=(0, 1), targets=grid).split(ROWS.to_numpy())


def test_a_geometry_is_refused_with_the_way_to_its_coordinates():
    geopandas = pytest.importorskip("geopandas")
    points = geopandas.GeoDataFrame(geometry=geopandas.points_from_xy(ROWS["x"], ROWS["y"]))
    with pytest.raises(ValueError, match=r"'geometry' of X.*get_coordinates"):
        KNNDM(coords="geometry").split(points)
    with pytest.raises(ValueError, match=r"'geometry' of targets.*get_coordinates"):
        KNNDM(coords=("x", "y"), targets=points).split(ROWS)
    assert len(list(KNNDM(coords=("x", "y")).split(points.join(points.get_coordinates())))) == 5
