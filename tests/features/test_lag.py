import gc
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist
from sklearn.inspection import permutation_importance
from sklearn.linear_model import LinearRegression
from sklearn.metrics.pairwise import haversine_distances
from sklearn.pipeline import make_pipeline
from sklearn.utils import estimator_checks

from dask_whiten.features import SpatialLag

COORDS = ["lon", "lat"]


def table(n=200, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.random((n, 3)), columns=["lon", "a", "lat"])
    return frame, pd.Series(rng.standard_normal(n))


def oracle(train, y, sizes, new=None):
    distance = cdist((train if new is None else new)[COORDS], train[COORDS])
    if new is None:
        np.fill_diagonal(distance, np.inf)
    ranked = y.to_numpy()[np.argsort(distance, axis=1)]
    return np.column_stack([ranked[:, :k].mean(axis=1) for k in sizes])


@pytest.mark.parametrize("tile_size", [1000, 25])
def test_lags_match_brute_force(tile_size):
    (X, y), (new, _) = table(), table(70, seed=1)
    new = pd.concat(
        [new * 3 - 1, X.iloc[:5].assign(a=2.0)]
    )  # far outside, and on training locations
    lag = SpatialLag(k=(7, 1, 30), metric="euclidean", tile_size=tile_size)
    own = lag.fit_transform(X, y)
    assert list(own) == ["a", "lag_k7", "lag_k1", "lag_k30"]
    np.testing.assert_allclose(own, np.c_[X.a, oracle(X, y, lag.k)], atol=1e-14)
    found = lag.transform(new)
    assert found.index.equals(new.index)
    np.testing.assert_allclose(found.iloc[:, 1:], oracle(X, y, lag.k, new), atol=1e-14)


@pytest.mark.parametrize("pile", [1, 3, 40])
def test_a_training_row_never_sees_its_own_target(pile):
    X = table(40)[0].iloc[np.arange(40) // pile]
    y = 2.0 ** np.arange(40)  # the bits of a sum say which rows it holds
    lag = SpatialLag(k=4, tile_size=15)
    own = lag.fit_transform(X, y)
    pd.testing.assert_frame_equal(lag.transform(X.copy()), own)
    for row, total in enumerate((own.lag_k4 * 4).astype("int64").tolist()):
        assert total.bit_count() == 4
        assert not total >> row & 1


def without(own, train, y, rows, k=6):
    """Brute force, where ``own`` marks for each row the training rows that it must not see."""
    distance = np.where(own, np.inf, cdist(rows[COORDS], train[COORDS]))
    return np.asarray(y)[np.argsort(distance, axis=1)[:, :k]].mean(axis=1)


def stations(n_stations=50, n_readings=3):
    """Three readings a station, so that no tie decides a lag of 6, or of 5 without the row."""
    X = table(n_stations)[0].iloc[np.arange(n_stations * n_readings) % n_stations]
    random = np.random.default_rng(1)
    X = X.reset_index(drop=True).assign(a=random.random(len(X)), b=random.random(len(X)))
    return X, random.normal(size=len(X))


CONTAINERS = {
    "pandas": lambda X: X,
    "numpy": lambda X: X.to_numpy(),
    "dask frame": lambda X: dd.from_pandas(X.reset_index(drop=True), npartitions=3),
    "dask array": lambda X: da.from_array(X.to_numpy(), (40, 2)),
}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("container", CONTAINERS)
def test_training_rows_in_any_table_are_left_out_and_new_readings_are_not(container):
    (X, y), wrap = stations(), CONTAINERS[container]
    lag = SpatialLag((0, 2), k=(5, 6), metric="euclidean", tile_size=60).fit(wrap(X), y)
    new = pd.concat([X[:20].assign(b=2.0), table(20, seed=2)[0].assign(b=0.5)])
    new.index += 1000
    mixed = pd.concat([X[40:90], new]).sample(frac=1, random_state=0)
    for rows in (
        X[:70],
        X[7:8],
        X[::-1],
        X.iloc[[3, 3, 9]],
        mixed,
        X.assign(b=X["b"] + 1).set_axis(X.index + 1000),
    ):
        own = rows.index.to_numpy()[:, None] == X.index.to_numpy()
        found = np.asarray(lag.transform(wrap(rows)))[:, -2:]
        expected = np.where(own.any(axis=1), without(own, X, y, rows, 5), without(own, X, y, rows))
        np.testing.assert_allclose(np.where(own.any(axis=1), *found.T), expected, atol=1e-14)


@pytest.mark.parametrize("container", ["numpy", "dask frame"])
@pytest.mark.parametrize("n_readings", [1, 30])
def test_a_permuted_feature_changes_no_lag(container, n_readings):
    (X, y), wrap = stations(150 // n_readings, n_readings), CONTAINERS[container]
    lag = SpatialLag((0, 2), k=3, tile_size=60).fit(wrap(X), y)
    expected, random = np.asarray(lag.transform(wrap(X)))[:, -1], np.random.default_rng(0)
    for rows in (X, X.sample(60, random_state=0)):
        permuted = rows.assign(b=random.permutation(rows["b"]))
        found = np.asarray(lag.transform(wrap(permuted)))[:, -1]
        np.testing.assert_array_equal(found, expected[rows.index])


@pytest.mark.slow
def test_training_rows_are_known_on_a_cluster(client):
    X, y = stations()
    lag = SpatialLag(k=3, tile_size=60)
    expected = lag.fit_transform(dd.from_pandas(X, npartitions=3), y).compute()["lag_k3"][:70]
    permuted = X[:70].assign(a=np.random.default_rng(0).permutation(X["a"][:70]))
    for rows in (X[:70], dd.from_pandas(permuted, npartitions=2)):
        np.testing.assert_array_equal(np.asarray(lag.transform(rows)["lag_k3"]), expected)


def test_a_permuted_coordinate_moves_a_row_but_not_onto_its_own_target():
    X, y = table(30)
    moved = X.assign(lon=np.random.default_rng(0).permutation(X["lon"]))
    found = SpatialLag(k=6, metric="euclidean").fit(X, y).transform(moved)["lag_k6"]
    np.testing.assert_allclose(found, without(np.eye(30, dtype=bool), X, y, moved), atol=1e-14)


def test_permutation_importance_finds_nothing_in_an_unused_feature():
    X, _ = table(300)
    y = np.sin(6 * X["lon"]) + np.random.default_rng(1).normal(0, 0.5, 300)
    model = make_pipeline(SpatialLag(k=3), LinearRegression()).fit(X, y)
    found = permutation_importance(model, X, y, n_repeats=1, random_state=0).importances_mean
    assert abs(found[1]) < 0.01 < found[0]


@pytest.mark.parametrize("pile", [2, 40])
def test_identical_rows_see_none_of_each_other_outside_the_whole_table(pile):
    X = table(30)[0].iloc[[0] * (pile - 1) + list(range(30))].reset_index(drop=True)
    y = np.random.default_rng(0).normal(size=len(X))
    lag = SpatialLag(k=6, metric="euclidean", tile_size=25).fit(X, y)
    expected = without(X.index < pile, X, y, X[:1]).item()
    swapped = X.iloc[[1, 0, *range(2, len(X))]]
    for rows in (X[:2], swapped):
        np.testing.assert_allclose(lag.transform(rows)["lag_k6"].iloc[:2], expected)


def test_too_few_other_rows_are_refused():
    X = table(3)[0].iloc[[0] * 20 + [1, 2]]
    with pytest.raises(ValueError, match="tells the rows at one place apart"):
        SpatialLag(k=3).fit(X, np.arange(22.0)).transform(X[:1])


def test_a_row_is_known_whatever_the_types_and_the_other_values_of_its_columns():
    X, y = table(40)
    X["when"] = pd.date_range("2024-01-01", periods=40, freq="12h", tz="Europe/Paris")
    X["label"] = pd.Series([7, "clay", None, "sand"] * 10, dtype=object)
    X["count"] = np.arange(40)
    lag = SpatialLag(k=3)
    expected = lag.fit_transform(X, y)["lag_k3"]
    recast = X.astype({"label": "category", "count": float})[1:]
    for rows in (X[::4], recast, dd.from_pandas(X[::2], npartitions=2)):
        found = np.asarray(lag.transform(rows)["lag_k3"])
        np.testing.assert_array_equal(found, expected[np.asarray(rows.index)])


def test_dated_readings_are_pooled_and_a_fill_value_can_be_named():
    X, y = stations()
    X["date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(X.index // 50, "D")
    filled = np.where(X.index % 10, y, -9999)
    with pytest.raises(ValueError, match="na_values"):
        SpatialLag().fit(X, filled)
    assert SpatialLag().fit_transform(X, filled, na_values=[])["lag_k5"].min() < -1000
    with pytest.warns(UserWarning, match="Dropped 15 of 150"):
        assert SpatialLag().fit_transform(X, filled, na_values=-9999)["lag_k5"].min() > -5


def test_a_pipeline_learns_nothing_from_noise():
    X, y = table(500)
    model = make_pipeline(SpatialLag(k=(1, 2)), LinearRegression()).fit(X, y)
    assert model.score(X, y) < 0.03


def test_dask_input_gives_the_same_bits_in_its_own_container():
    X, y = table()
    lag = SpatialLag(tile_size=60)
    expected = lag.fit_transform(X, y)
    padded = pd.concat([X.assign(y=y), pd.DataFrame({"a": 9.0}, index=range(200, 300))])
    frame = dd.from_pandas(padded, npartitions=7).query("a < 9")  # ends in empty partitions
    found = SpatialLag(tile_size=60).fit_transform(frame, "y")
    assert found.divisions == frame.divisions
    pd.testing.assert_frame_equal(found.compute(), expected, check_exact=True)
    pd.testing.assert_frame_equal(lag.transform(frame[list(X)]).compute(), expected)
    array = SpatialLag((0, 2), metric="sphere", tile_size=60).fit_transform(
        da.from_array(X.to_numpy(), (70, 2)), y
    )
    assert array.chunks == ((70, 70, 60), (4,))
    np.testing.assert_array_equal(array.compute(), expected)
    assert lag.transform(X.iloc[:0]).shape == (0, 4)


def test_rows_with_gaps_keep_their_place_and_are_nobodys_neighbour():
    X, y = table()
    X.loc[3, "lon"], y[8], X["label"] = np.nan, np.nan, "text"
    with pytest.warns(UserWarning, match="Dropped 2 of 200"):
        found = SpatialLag(k=5, metric="euclidean").fit_transform(X, y).lag_k5
    train, known = X.drop([3, 8]), y.drop([3, 8])
    assert np.isnan(found[3])
    assert found[8] == pytest.approx(oracle(train, known, [5], X.loc[[8]]).item())
    np.testing.assert_allclose(found.drop([3, 8]), oracle(train, known, [5])[:, 0], atol=1e-14)


@pytest.mark.parametrize("coords", [("lon", "lat"), ("lat", "lon")])
def test_longitude_and_latitude_are_on_the_sphere(coords):
    X, y = table()
    X = X.assign(lon=360 * X["lon"] - 180, lat=90 - 30 * X["lat"])
    distance = haversine_distances(np.radians(X[["lat", "lon"]]))
    expected = y.to_numpy()[np.argsort(distance, axis=1)[:, 1:5]].mean(axis=1)
    np.testing.assert_allclose(SpatialLag(coords, k=4).fit_transform(X, y).lag_k4, expected)


def test_a_pickle_outlives_the_scratch_folder(tmp_path):
    (X, y), (new, _) = table(), table(20, seed=1)
    lag = SpatialLag(tile_size=60, scratch=tmp_path).fit(X, y)
    expected, saved = lag.transform(new), pickle.dumps(lag)
    del lag
    gc.collect()
    assert not list(tmp_path.iterdir())
    pd.testing.assert_frame_equal(pickle.loads(saved).transform(new), expected)


@pytest.mark.parametrize(
    ("k", "message"),
    [(0, "whole number"), ((), "one or more"), ((2, 2), "different"), (9, "Lower k")],
)
def test_bad_k_is_named(k, message):
    with pytest.raises(ValueError, match=message):
        SpatialLag(k=k).fit(*table(9))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_estimator_checks():
    lag = SpatialLag(0, k=(1, 2))
    estimator_checks.check_estimator(lag, on_skip=None)
    estimator_checks.check_dataframe_column_names_consistency("SpatialLag", lag)
    estimator_checks.check_transformer_get_feature_names_out_pandas("SpatialLag", lag)
    estimator_checks.check_set_output_transform_pandas("SpatialLag", lag)
