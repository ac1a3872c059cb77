import dask.array as da
import dask.dataframe as dd
import dask_ml.model_selection
import numpy as np
import pandas as pd
import pytest
import sklearn.model_selection
from scipy.spatial.distance import cdist
from sklearn.metrics.pairwise import haversine_distances
from sklearn.neighbors import KNeighborsRegressor

from dask_whiten.model_selection import BlockKFold, LocationKFold


@pytest.fixture
def globe():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(-180, 180, 800), np.degrees(np.arcsin(rng.uniform(-1, 1, 800)))
    columns = {"value": rng.normal(size=800), "lon": lon.round(2), "lat": lat.round(2)}
    return pd.DataFrame(columns, index=rng.integers(0, 100, 800))


def folds(splitter, X):
    """Return each row's fold, having checked that the folds partition the rows."""
    splits = list(splitter.split(X))
    assert len(splits) == splitter.get_n_splits()
    rows = np.concatenate([test for _, test in splits])
    np.testing.assert_array_equal(np.sort(rows), np.arange(len(X)))
    labels = np.empty(len(X), dtype=int)
    for fold, (train, test) in enumerate(splits):
        np.testing.assert_array_equal(train, np.setdiff1d(rows, test))
        labels[test] = fold
    return labels


def distances(data, metric):
    if metric == "sphere":
        return 6371.0 * haversine_distances(np.radians(data[["lat", "lon"]]))
    return cdist(data[["lon", "lat"]], data[["lon", "lat"]])


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_blocks_stay_whole_and_folds_are_balanced(dimensions):
    points = np.random.default_rng(1).random((600, dimensions)) ** 2 + 4e6
    labels = folds(BlockKFold(3, coords=range(dimensions), block_size=0.15), points)
    cells = (points - points.min(axis=0)) // 0.15
    same_block = (cells[:, None] == cells).all(axis=2)
    assert (labels[:, None] == labels)[same_block].all()
    assert np.ptp(np.bincount(labels)) <= same_block.sum(axis=1).max()


def test_default_blocks_are_a_tenth_of_the_longest_side():
    grid = np.mgrid[:30, :12].reshape(2, -1).T
    blocks = folds(BlockKFold(coords=(0, 1)), grid).reshape(10, 3, 4, 3)
    assert (blocks == blocks[:, :1, :, :1]).all()
    assert np.bincount(blocks.ravel()).tolist() == [72] * 5


def test_blocks_on_the_sphere_have_about_the_size_asked_for(globe):
    # With as many folds as blocks, each fold is one block: 6 bands of 3, 8, 12, 12, 8 and 3.
    labels = folds(BlockKFold(46, block_size=3300, metric="sphere"), globe)
    assert distances(globe, "sphere")[labels[:, None] == labels].max() < 1.8 * 3300
    with pytest.raises(ValueError, match="46 blocks"):
        folds(BlockKFold(47, block_size=3300, metric="sphere"), globe)


@pytest.mark.parametrize(("metric", "buffer"), [("euclidean", 12), ("sphere", 1500)])
def test_buffer_equals_brute_force(globe, metric, buffer):
    distance = distances(globe, metric)
    labels = folds(BlockKFold(metric=metric), globe)
    for fold, (train, test) in enumerate(BlockKFold(metric=metric, buffer=buffer).split(globe)):
        np.testing.assert_array_equal(test, np.flatnonzero(labels == fold))
        np.testing.assert_array_equal(train, np.flatnonzero(distance[test].min(axis=0) >= buffer))
        assert len(train) + len(test) < len(globe)


def test_a_row_at_exactly_the_buffer_is_kept():
    splits = BlockKFold(2, coords=0, block_size=5, buffer=2).split(np.arange(10)[:, None])
    assert sorted(train.tolist() for train, _ in splits) == [[0, 1, 2, 3], [6, 7, 8, 9]]


def test_locations_stay_whole_and_folds_are_balanced(globe):
    data = globe[:60].sample(400, replace=True, random_state=0)
    labels = folds(LocationKFold(), data)
    together = distances(data, "euclidean") == 0
    assert (labels[:, None] == labels)[together].all()
    assert np.ptp(np.bincount(labels)) <= together.sum(axis=1).max()


@pytest.mark.parametrize("splitter", [BlockKFold, LocationKFold])
def test_one_place_written_in_two_ways_has_one_fold(globe, splitter):
    globe.iloc[:20, 2] = 90
    labels = folds(splitter(metric="sphere"), pd.concat([globe, globe.assign(lon=globe.lon + 360)]))
    np.testing.assert_array_equal(labels[:800], labels[800:])
    assert len(set(labels[:20])) == 1


@pytest.mark.parametrize("splitter", [BlockKFold, LocationKFold])
def test_names_and_values_choose_the_metric(globe, splitter):
    expected = folds(splitter(metric="sphere"), globe)
    for coords in (("lon", "lat"), ("lat", "lon"), (2, 1)):
        np.testing.assert_array_equal(folds(splitter(coords=coords), globe), expected)
    metres = globe * 1000
    expected = folds(splitter(metric="euclidean"), metres)
    np.testing.assert_array_equal(folds(splitter(), metres), expected)


def test_a_block_size_is_in_degrees_where_a_plane_is_sound(globe):
    expected = folds(BlockKFold(block_size=2, metric="euclidean"), globe / 20)
    np.testing.assert_array_equal(folds(BlockKFold(block_size=2), globe / 20), expected)


@pytest.mark.parametrize("splitter", [BlockKFold, LocationKFold])
def test_folds_depend_on_the_seed_and_not_on_the_container_or_row_order(globe, splitter):
    expected = folds(splitter(), globe)
    lazy = dd.from_pandas(globe.reset_index(drop=True), npartitions=3)
    for X in (globe, globe.to_numpy(), da.from_array(globe.to_numpy(), chunks=300), lazy):
        np.testing.assert_array_equal(folds(splitter(coords=(1, -1), metric="sphere"), X), expected)
    for X in (lazy, globe.convert_dtypes().assign(value="text")):
        np.testing.assert_array_equal(folds(splitter(), X), expected)
    np.testing.assert_array_equal(folds(splitter(), globe[::-1])[::-1], expected)
    assert (folds(splitter(random_state=1), globe) != expected).any()


@pytest.mark.parametrize(
    "splitter", [BlockKFold(3, buffer=5, metric="euclidean"), LocationKFold(3)], ids=repr
)
@pytest.mark.parametrize("library", [sklearn.model_selection, dask_ml.model_selection])
def test_searches_use_the_folds(globe, splitter, library):
    X = globe[["lon", "lat"]].reset_index(drop=True)
    y = np.sin(X.lon / 20)
    expected = [
        KNeighborsRegressor(2).fit(X.iloc[train], y[train]).score(X.iloc[test], y[test])
        for train, test in splitter.split(X)
    ]
    if library is dask_ml.model_selection:
        X, y = dd.from_pandas(X, npartitions=2), dd.from_pandas(y, npartitions=2)
    search = library.GridSearchCV(KNeighborsRegressor(), {"n_neighbors": [2]}, cv=splitter)
    results = search.fit(X, y).cv_results_
    np.testing.assert_allclose([results[f"split{k}_test_score"][0] for k in range(3)], expected)


@pytest.mark.parametrize(
    ("options", "change", "message"),
    [
        ({"n_splits": 1}, None, "at least 2"),
        ({"metric": "haversine"}, None, "'euclidean', 'sphere'"),
        ({"block_size": 0}, None, "above 0"),
        ({"buffer": np.nan}, None, "0 or more"),
        ({"block_size": 1000, "metric": "euclidean"}, None, "1 block, too few for 5 folds"),
        ({"block_size": 10}, None, "metric='sphere'.*metric='euclidean'"),
        ({"buffer": 1}, None, "metric='sphere'.*metric='euclidean'"),
        ({"buffer": 40_000, "metric": "sphere"}, None, "no training rows"),
        ({"coords": ()}, None, "coords is empty"),
        ({"coords": ("Lon", "lat")}, None, "Did you mean 'lon'"),
        ({"coords": (0, 3)}, None, "X has 3 columns"),
        ({"coords": (2, 1), "metric": "sphere"}, pd.DataFrame.to_numpy, "swapped"),
        ({"coords": "lon", "metric": "sphere"}, None, "needs two coords"),
        ({}, pd.DataFrame.to_numpy, "Give column numbers"),
        ({}, lambda data: data.lon, "2-D array"),
        ({}, lambda data: data[:0], "no rows"),
        ({}, lambda data: data.assign(lon=1, lat=1), "1 block"),
        ({}, lambda data: data.assign(lat=np.nan), r"'lat' is missing.* 800 rows"),
        ({}, lambda data: data.assign(lat="north"), "not a number"),
        ({}, lambda data: data.assign(lat=pd.Timestamp("2020")), "holds times"),
    ],
)
def test_bad_input(globe, options, change, message):
    with pytest.raises(ValueError, match=message):
        list(BlockKFold(**options).split(change(globe) if change else globe))
