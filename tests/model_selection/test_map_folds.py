"""The default folds of `compare`, whose scores are those of a map of all rows."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from scipy.spatial import KDTree
from sklearn.base import BaseEstimator
from sklearn.model_selection import cross_val_predict
from sklearn.neighbors import KNeighborsRegressor

import dask_whiten as dw
from tests.model_selection.layouts import clusters, scattered, stations, tracks

pytestmark = pytest.mark.usefixtures("one_thread")
NEAREST = {"coords": ("x", "y"), "target": "z", "methods": [("nearest", KNeighborsRegressor(1))]}


def surface(points):
    """Return a table whose target changes at about the same rate everywhere."""
    x, y = points.T
    return pd.DataFrame({"x": x, "y": y, "z": np.sin(9 * x + 4 * y) + np.cos(4 * x - 9 * y)})


def true_rmse(rows):
    cells = surface(scattered(5000, seed=9))
    nearest = KDTree(rows[["x", "y"]]).query(cells[["x", "y"]])[1]
    return np.sqrt(np.mean((cells["z"] - rows["z"].to_numpy()[nearest]) ** 2))


def test_the_default_folds_are_those_of_knndm():
    rows = surface(clusters(600, 40))
    splitter = dw.model_selection.KNNDM(coords=("x", "y"))
    predictions = cross_val_predict(
        KNeighborsRegressor(1), rows[["x", "y"]], rows["z"], cv=splitter
    )
    found = dw.compare(rows, **NEAREST).iloc[0]
    assert found["rmse"] == pytest.approx(np.sqrt(np.mean((predictions - rows["z"]) ** 2)))
    assert found["fold_distance"] == pytest.approx(np.median(splitter.fold_distances_))
    assert found["map_distance"] == pytest.approx(np.median(splitter.target_distances_))


def test_on_tracks_the_table_shows_that_random_folds_flatter():
    rows = surface(tracks(3000, 15))
    by_map = dw.compare(rows, **NEAREST).iloc[0]
    at_random = dw.compare(rows, folds="random", **NEAREST).iloc[0]
    assert by_map["rmse"] == pytest.approx(true_rmse(rows), rel=0.2)
    assert by_map["map_distance"] == pytest.approx(1 / 56, rel=0.05)
    assert by_map["fold_distance"] == pytest.approx(1 / 56, rel=0.25)
    assert at_random["rmse"] < 0.3 * true_rmse(rows)
    assert at_random["map_distance"] == by_map["map_distance"]
    assert at_random["fold_distance"] < 0.2 / 56


def test_on_scattered_rows_they_are_the_random_folds():
    rows = surface(scattered(500))
    at_random = dw.compare(rows, folds="random", **NEAREST)
    assert dw.compare(rows, **NEAREST)["rmse"].item() == at_random["rmse"].item()


@pytest.mark.parametrize(
    "points", [scattered(100_000), tracks(100_000, 100), clusters(100_000, 100)]
)
def test_a_sample_of_a_large_table_scores_the_map_of_all_rows(points):
    rows = surface(points)
    with pytest.warns(UserWarning, match=r"uses 1?\d,\d+ of the 100,000 rows, in patches"):
        found = dw.compare(rows, max_rows=10_000, **NEAREST).iloc[0]
    assert 0.8 < found["rmse"] / true_rmse(rows) < 1.3


@pytest.mark.filterwarnings("ignore:The comparison uses")
def test_the_sample_does_not_depend_on_partitions_or_tiles(monkeypatch):
    rows = surface(scattered(20_000))
    columns = ["rmse", "fold_distance", "map_distance"]
    expected = dw.compare(rows, max_rows=1000, **NEAREST)[columns]
    small_tiles = dw.model_selection._sample.Settings(tile_size=3000)
    monkeypatch.setattr(dw.model_selection._sample, "Settings", lambda: small_tiles)
    found = dw.compare(dd.from_pandas(rows, 7), max_rows=1000, **NEAREST)[columns]
    pd.testing.assert_frame_equal(found, expected, check_exact=True)


class SameDay(BaseEstimator):
    """Predict 0, having checked that each day has all its stations, and the test rows none."""

    def fit(self, X, y):
        assert X.groupby("day").size().nunique() == 1
        self.seen_ = set(X["x"])
        return self

    def predict(self, X):
        assert not self.seen_ & set(X["x"])
        return np.zeros(len(X))


def test_a_sample_of_stations_keeps_whole_days():
    rows = surface(stations(40_000)).assign(day=np.arange(40_000) // 40)
    options = {"target": "z", "time": "day", "methods": [("zero", SameDay())]}
    with pytest.warns(UserWarning, match="in patches"):
        dw.compare(rows, ("x", "y"), max_rows=4000, **options)
