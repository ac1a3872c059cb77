"""Whatever must line up comes from one computation, also after a shuffle."""

import itertools

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.metrics import r2_score

import dask_whiten as dw
from dask_whiten._io.rows.shuffled import shuffles_in
from dask_whiten.features import LassoSelector, SpatialLag

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
KERNEL, COLUMNS = dw.Exponential(0.2, 0.2), ["lon", "lat", "x"]
_random = np.random.default_rng(0)
FRAME = pd.DataFrame(_random.random((600, 3)), columns=COLUMNS).assign(k=np.arange(600) % 7)
FRAME["y"] = 3 * FRAME["x"] + _random.normal(0, 0.01, 600)
KEYS = dd.from_pandas(pd.DataFrame({"k": range(7)}), 3)
SHUFFLES = {
    "shuffle": lambda d: d.shuffle("k"),
    "sort_values": lambda d: d.sort_values("k"),
    "set_index": lambda d: d.set_index("k"),
    "merge": lambda d: d.merge(KEYS, on="k", broadcast=False),
}
_turns = itertools.count()


def shuffled(how="shuffle"):
    return SHUFFLES[how](dd.from_pandas(FRAME, 5))


def restless(frame):
    """Each computation of a partition gives its rows in a new order."""
    return frame.map_partitions(
        lambda part: part.sample(frac=1, random_state=next(_turns)), meta=frame.head(0)
    )


def slope(d):
    return dw.SpatialRegressor(kernel=KERNEL).fit(d[COLUMNS], d["y"]).estimator_.coef_[0]


@pytest.fixture(scope="module")
def model():
    return dw.SpatialRegressor(kernel=KERNEL).fit(FRAME[COLUMNS][::2], FRAME["y"][::2])


@pytest.mark.parametrize("how", SHUFFLES)
def test_x_and_y_of_one_shuffled_frame(how):
    assert shuffles_in(shuffled(how))
    assert slope(shuffled(how)) == pytest.approx(3, abs=0.01)


def test_on_a_cluster(client, model):
    for how in ("sort_values", "merge"):
        d = shuffled(how)
        assert shuffles_in(d)
        assert slope(d) == pytest.approx(3, abs=0.01)
    assert model.score(d[COLUMNS], d["y"]) > 0.999
    assert not shuffles_in(d.persist())
    assert not shuffles_in(da.ones((9, 9), chunks=(1, 9)).rechunk((9, 1), method="p2p"))


def test_a_transformer_too():
    d = shuffled()
    assert LassoSelector().fit(d[COLUMNS], d["y"]).coef_[2] == pytest.approx(3, abs=0.05)


def test_arrays_that_cannot_be_tied_are_refused():
    d, model = restless(shuffled()), dw.SpatialRegressor(coords=(0, 1), kernel=KERNEL)
    with pytest.raises(ValueError, match="another order each time"):
        model.fit(d[COLUMNS].values, d["y"].values)
    with pytest.raises(ValueError, match="another order each time"):
        model.fit(d[COLUMNS], d["y"].compute().to_numpy())
    with pytest.raises(ValueError, match="another order each time"):
        SpatialLag().fit_transform(d[COLUMNS], d["y"])
    unique = dd.from_pandas(FRAME, 5).sort_values("x")
    with pytest.raises(ValueError, match=r"persist\(\)"):
        model.fit(unique[COLUMNS].values, unique["y"].values)
    unique = unique.persist()
    model.fit(unique[COLUMNS].values, unique["y"].values)
    assert model.estimator_.coef_[0] == pytest.approx(3, abs=0.01)


def test_scores_come_from_one_computation(model):
    d, weights = restless(shuffled()), FRAME["lon"]
    expected = r2_score(FRAME["y"], model.predict(FRAME[COLUMNS]), sample_weight=weights)
    assert model.score(d[COLUMNS], d["y"], d["lon"]) == pytest.approx(expected, abs=1e-12)
    named = dw.models.Treeging(n_estimators=2, random_state=0).fit(FRAME[[*COLUMNS, "y"]], "y")
    expected = named.score(FRAME[[*COLUMNS, "y"]], "y")
    assert named.score(d[[*COLUMNS, "y"]], "y") == pytest.approx(expected, abs=1e-12)
    found = dw.diagnostics.scores(d["y"], 3 * d["x"], d["lat"])
    assert found == pytest.approx(dw.diagnostics.scores(FRAME["y"], 3 * FRAME["x"], FRAME["lat"]))


def test_a_lazy_prediction_lines_up_or_is_refused(model):
    w = dw.whiten(FRAME, kernel=KERNEL)
    for call in (model.predict, model.predict_interval, model.sample, w.transform):
        with pytest.raises(ValueError, match=r"would not line up.*persist\(\)"):
            call(shuffled()[COLUMNS])
    expected = model.predict_average(FRAME[COLUMNS])["mean"]
    assert_allclose(model.predict_average(shuffled()[COLUMNS])["mean"], expected)
    kept = shuffled().persist()
    assert_allclose(*dask.compute(model.predict(kept[COLUMNS]), kept["y"].values), atol=0.1)


def test_to_dataframe_labels_each_row_with_its_own_index():
    options = {"target": "y", "kernel": dw.Exponential(0, 1)}  # which leaves y as it is
    out = dw.whiten(restless(shuffled()), **options).to_dataframe().compute()
    assert_array_equal(out["y"].sort_index(), FRAME["y"])
    with pytest.raises(ValueError, match="another order each time"):
        dw.whiten(restless(dd.from_pandas(FRAME, 2)), **options).to_dataframe().compute()


def test_lags_stay_with_their_rows():
    table, lag = FRAME[[*COLUMNS, "y"]], SpatialLag(k=3)
    d = restless(dd.from_pandas(table, 3))
    pd.testing.assert_frame_equal(
        lag.fit_transform(d, "y").compute().sort_index(), lag.fit_transform(table, "y")
    )
    lag.fit(table[:100], "y")
    pd.testing.assert_frame_equal(lag.transform(d).compute().sort_index(), lag.transform(table))


@pytest.mark.parametrize("wrap", [lambda a: a, lambda a: da.from_array(a, 250)])
def test_masked_entries_are_missing(wrap):
    hidden, X, y = np.arange(600) % 10 == 0, FRAME[COLUMNS].to_numpy(), FRAME["y"].to_numpy()
    clean = dw.SpatialRegressor(coords=(0, 1), kernel=KERNEL).fit(X[~hidden], y[~hidden])
    model = dw.SpatialRegressor(coords=(0, 1), kernel=KERNEL)
    with pytest.warns(UserWarning, match="Dropped 60 of 600"):
        model.fit(wrap(X), wrap(np.ma.array(np.where(hidden, -99.0, y), mask=hidden)))
    new = np.ma.array(X[:3], mask=[[0, 0, 1], [0, 0, 0], [0, 0, 0]])
    assert_array_equal(model.predict(wrap(new)), [np.nan, *clean.predict(X[1:3])])
