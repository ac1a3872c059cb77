import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import dask_whiten as dw
from dask_whiten._api.estimators.base import Estimator


class Reader(Estimator):
    def fit(self, X, y=None, coords=(0, 1), **options):
        data = self._fit_input(X, y, coords, **options)
        self._fitted = True
        return data

    def read(self, X):
        return self._new_input(X)


VALUES = np.random.default_rng(0).normal(size=(23, 4))
TABLE = pd.DataFrame(VALUES, columns=["lon", "lat", "target", "z"])
X, Y = TABLE.drop(columns="z"), TABLE["z"]
XS = {
    "pandas": X,
    "numpy": VALUES[:, :3],
    "dask frame": dd.from_pandas(X, npartitions=3),
    "dask array": da.from_array(VALUES[:, :3], chunks=((0, 9, 0, 14, 0), 2)),
    "unknown chunks": dd.from_pandas(X, npartitions=3).to_dask_array(),
}
YS = {
    "series": Y,
    "list": list(Y),
    "dask series": dd.from_pandas(Y, npartitions=5),
    "dask array": da.from_array(VALUES[:, 3], chunks=((0, 2, 7, 0, 14),)),
    "dask column": da.from_array(VALUES[:, 3:], chunks=6),
}


@pytest.mark.parametrize("y", YS)
@pytest.mark.parametrize("x", XS)
def test_any_x_is_matched_with_any_y_by_position(x, y):
    reader = Reader()
    data = reader.fit(XS[x], YS[y], coords=(1, 0))
    frame = data.frame.compute() if data.is_dask else data.frame
    found = frame[[*data.coords, *data.features, data.target]]
    np.testing.assert_array_equal(found, VALUES[:, [1, 0, 2, 3]])
    assert reader.n_features_in_ == 3
    assert hasattr(reader, "feature_names_in_") != data.is_array


def test_a_named_target_is_never_a_feature():
    reader = Reader()
    data = reader.fit(TABLE, "z", coords=("lon", "lat"))
    assert (data.features, data.target) == (("target",), "z")
    assert list(reader.feature_names_in_) == list(X)
    assert list(reader.read(TABLE).frame) == list(X)
    assert list(reader.read(X).frame) == list(X)
    assert list(reader.fit(TABLE, "z", needs_y=False).frame) == list(X)


def test_new_columns_are_checked_against_the_fitted_ones():
    reader = Reader()
    reader.fit(X, Y)
    with pytest.raises(ValueError, match="same order"):
        reader.read(XS["dask frame"][["lat", "lon", "target"]])
    with pytest.warns(UserWarning, match="feature names"):
        assert list(reader.read(XS["dask array"]).frame.columns) == list(X)


def test_a_target_that_dask_did_not_sort_is_refused():
    data = Reader().fit(dd.from_pandas(X[::-1], npartitions=2), Y[::-1])
    with pytest.raises(ValueError, match="another order"):
        data.frame.compute()


@pytest.mark.parametrize(
    ("x", "y", "coords", "message"),
    [
        (X, Y, ("lonn", "lat"), "Did you mean 'lon'"),
        (X, "zz", (0, 1), "no column 'zz'"),
        (X, "lat", ("lon", "lat"), "is the target"),
        (VALUES, Y, ("lon", "lat"), "column numbers"),
        (X, Y, (0, 3), "column number 3"),
        (X, Y, (0, "lon"), "repeats"),
        (X, Y, (), "empty"),
        (X, None, (0, 1), "requires y"),
        (X, Y[:5], (0, 1), "23 rows but y has 5"),
        (XS["dask frame"], Y[:5], (0, 1), "23 rows but y has 5"),
        (X[["lon", "lon"]], Y, (0, 1), "more than one column"),
    ],
)
def test_mistakes_are_named(x, y, coords, message):
    with pytest.raises(ValueError, match=message):
        Reader().fit(x, y, coords=coords)


def test_score_names_the_nearest_column():
    model = dw.SpatialRegressor(kernel=dw.Exponential(1, 0)).fit(TABLE, "z")
    assert model.score(TABLE, "z") == pytest.approx(1)
    with pytest.raises(ValueError, match="Did you mean 'z'"):
        model.score(TABLE, "zz")
