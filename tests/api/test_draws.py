"""``sample`` and ``predict_average``, against dense algebra and against each other."""

import warnings

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.spatial.distance import cdist
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import Ridge

import dask_whiten as dw
from dask_whiten._model.predict.draws import joint
from tests.fields import field, kriging_covariance, patchy
from tests.oracles import correlation, on_sphere, rho, with_intercept

KERNEL = dw.Exponential(0.2, 0.15, variance=4)
COLUMNS = ["lon", "lat", "a"]


@pytest.fixture(autouse=True)
def _several_tiles(monkeypatch):
    monkeypatch.setattr(joint, "TILE_ROWS", 90)


@pytest.fixture(scope="module")
def case():
    """New rows in a hole and at random, among training rows in three tiles."""
    rows = field(700)
    is_new = (np.hypot(rows["lon"] - 0.5, rows["lat"] - 0.5) < 0.2) | (rows.index % 4 == 0)
    model = dw.SpatialRegressor(kernel=KERNEL, tile_size=200)
    return model.fit(rows[~is_new], "z"), rows, is_new.to_numpy()


@pytest.fixture(scope="module")
def few(case):
    """Rows that fit in one tile."""
    model, rows, is_new = case
    return model, rows.loc[is_new, COLUMNS][:80].reset_index(drop=True)


def assert_alike(draws, covariance):
    spread = np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(draws.std(axis=1), spread, rtol=0.07)
    np.testing.assert_allclose(np.corrcoef(draws), covariance / np.outer(spread, spread), atol=0.1)
    assert draws.mean(axis=0).std() == pytest.approx(np.sqrt(covariance.mean()), rel=0.06)


def test_draws_and_averages_match_dense_algebra(case):
    model, rows, is_new = case
    matrix = 4 * correlation(rows[["lon", "lat"]].to_numpy(), 0.2, 0.15)
    covariance = kriging_covariance(matrix, with_intercept(rows, "a"), is_new)
    new = rows.loc[is_new, COLUMNS]
    draws, (prediction, std) = model.sample(new, 5000), model.predict(new, return_std=True)
    assert_alike(draws, covariance)
    assert np.abs((draws.mean(axis=1) - prediction) / std).max() < 0.07

    strip = (3 * new["lon"]).astype(int).to_numpy()
    found = model.predict_average(new.assign(strip=strip), by="strip")
    expected = [np.sqrt(covariance[np.ix_(strip == k, strip == k)].mean()) for k in range(3)]
    assert list(found) == ["mean", "std", "total", "total_std"] and found.index.name == "strip"
    np.testing.assert_allclose(found["std"], expected, rtol=0.05)
    np.testing.assert_allclose(found["mean"], pd.Series(prediction).groupby(strip).mean())


def test_the_trend_is_uncertain_for_all_rows_together(case):
    model, rows, is_new = case
    rows = rows.assign(a=rows["a"] + 50 * is_new)
    matrix = 4 * correlation(rows[["lon", "lat"]].to_numpy(), 0.2, 0.15)
    expected = np.sqrt(kriging_covariance(matrix, with_intercept(rows, "a"), is_new).mean())
    found = model.predict_average(rows.loc[is_new, COLUMNS])
    assert expected > 1 and found.loc["all", "std"] == pytest.approx(expected, rel=0.05)


def test_on_the_sphere_with_time_and_noise():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.random((360, 4)), columns=["lon", "lat", "day", "noise"])
    rows["lon"], rows["lat"] = 360 * rows["lon"], 70 + 20 * rows["lat"]
    rows["z"], is_new = random.normal(size=360), (rows["day"] > 0.6).to_numpy()
    space = dw.Matern(smoothness=1.2, range=700, nugget=0.1, variance=3)
    kernel = dw.Separable(space, dw.Spherical(1.5))
    model = dw.SpatialRegressor(kernel=kernel, metric="sphere", time="day", noise="noise")
    model.fit(rows[~is_new], "z")
    points, days = on_sphere(rows), rows[["day"]].to_numpy()
    matrix = 2.7 * rho(cdist(points, points) / 700, 1.2) * rho(cdist(days, days) / 1.5, None)
    matrix += np.diag(0.3 + rows["noise"])
    assert_alike(
        model.sample(rows[is_new], 5000), kriging_covariance(matrix, np.ones((360, 1)), is_new)
    )


def test_the_default_kernel_draws_its_calibrated_spread_and_loads(tmp_path):
    rows = patchy(1200)
    is_new = np.hypot(rows["lon"] - 0.6, rows["lat"] - 0.5) < 0.2
    model, new = dw.SpatialRegressor().fit(rows[~is_new], "z"), rows.loc[is_new, COLUMNS]
    assert model.kernel_.at(new)["std"].std() > 0
    draws, (_, std) = model.sample(new, 4000), model.predict(new, return_std=True)
    np.testing.assert_allclose(draws.std(axis=1), std, rtol=0.08)
    spread = model.predict_average(new)["std"].item()
    assert spread == pytest.approx(draws.mean(axis=0).std(), rel=0.07)
    assert 2 * np.sqrt((std**2).sum()) / len(new) < spread < std.mean()
    model.save(tmp_path / "model.zarr")
    np.testing.assert_allclose(dw.load(tmp_path / "model.zarr").sample(new, 3), draws[:, :3])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["whiten", "backfit"])
def test_a_linear_learner_has_the_averages_of_universal_kriging(case, method):
    model, rows, is_new = case
    learner = dw.SpatialRegressor(Ridge(1e-6), method=method, kernel=KERNEL).fit(rows[~is_new], "z")
    near = rows.loc[is_new, COLUMNS]
    for new in (near, near.assign(lon=1.5 + 5 * near["lon"], lat=5 * near["lat"])):
        with warnings.catch_warnings(action="ignore"):  # far away, the level is what is unknown
            found, expected = (each.predict_average(new) for each in (learner, model))
        pd.testing.assert_frame_equal(found, expected, rtol=0.1)


@pytest.mark.slow
def test_a_learner_under_a_kernel_with_no_variance(case):
    model, rows, is_new = case
    learner = dw.SpatialRegressor(Ridge(1e-6), kernel=dw.Exponential(0.2, 0.15))
    new = rows.loc[is_new, COLUMNS]
    found = learner.fit(rows[~is_new], "z").predict_average(new)
    pd.testing.assert_frame_equal(found, model.predict_average(new), rtol=0.15)


@pytest.mark.parametrize("family", ["count", "positive"])
@pytest.mark.slow
def test_families_are_drawn_on_the_scale_of_the_target(family):
    rows, random = field(500, nugget=0.01), np.random.default_rng(0)
    signal, options = (rows["z"] - 5 - 2 * rows["a"]) / 2, {}
    if family == "count":
        rows["hours"], options = random.uniform(1, 4, 500), {"exposure": "hours"}
        rows["z"] = random.poisson(rows["hours"] * np.exp(0.7 * signal))
    else:
        rows["z"] = (signal + 0.5).clip(0) ** 1.5
    is_new = rows["lon"].between(0.4, 0.6)
    model = dw.SpatialRegressor(family=family, **options).fit(rows[~is_new], "z")
    new = rows[is_new]
    draws, (mean, std) = model.sample(new, 2000), model.predict(new, return_std=True)
    assert draws.min() == 0 and (draws == draws.round()).all() == (family == "count")
    assert np.abs((draws.mean(axis=1) - mean) / std).max() < 0.1
    found = model.predict_average(new).loc["all"]
    assert found["mean"] == pytest.approx(mean.mean())
    assert found["std"] == pytest.approx(draws.mean(axis=0).std(), rel=0.08)
    assert found["std"] > 1.4 * np.sqrt((std**2).sum()) / len(new)
    if family == "count":
        with pytest.raises(ValueError, match="exposure 'hours' is negative"):
            model.sample(new.assign(hours=-1.0))


@pytest.mark.slow
def test_the_same_bits_for_any_partitioning(case, client, tmp_path):
    model, rows, is_new = case
    new = rows.loc[is_new, COLUMNS].assign(side=lambda f: np.where(f["lat"] > 0.5, "N", "S"))
    new.iloc[[0, 100], 2] = np.nan
    new.to_parquet(tmp_path / "new.parquet")
    lazy = model.sample(dd.from_pandas(new[COLUMNS], npartitions=3), 10, 7).compute()
    from_file = model.sample(tmp_path / "new.parquet", 10, 7, scratch=tmp_path).compute()
    with dask.config.set(scheduler="synchronous"):
        expected = model.sample(new[COLUMNS], 30, 7)[:, :10]
        other = model.sample(new[COLUMNS], 10, 8)
    assert np.flatnonzero(np.isnan(expected).any(axis=1)).tolist() == [0, 100]
    np.testing.assert_array_equal(lazy, expected)
    np.testing.assert_array_equal(from_file, expected)
    assert not np.allclose(other[1], expected[1])


def test_separate_calls_share_no_random_numbers():
    frame, kernel = field(260), dw.Exponential(0.01, 0.5)
    model = dw.SpatialRegressor(kernel=kernel, features=[]).fit(frame[:200], "z")
    first, second = (model.sample(rows, 400) for rows in (frame[200:230], frame[230:]))
    assert abs(np.corrcoef(first, second).diagonal(30).mean()) < 0.04
    np.testing.assert_allclose(model.sample(frame[200:230][::-1], 400)[::-1], first, atol=0.3)


def test_as_many_neighbours_as_a_prediction_may_have():
    frame, kernel = field(510), dw.Exponential(0.2, 0.15)
    model = dw.SpatialRegressor(kernel=kernel, n_predict_neighbors=500).fit(frame[:506], "z")
    mean, std = model.predict(frame[506:], return_std=True)
    draws = model.sample(frame[506:], 2000)
    np.testing.assert_allclose([draws.mean(axis=1), draws.std(axis=1)], [mean, std], atol=0.1)


def test_many_draws_come_in_batches(few, monkeypatch):
    model, new = few
    expected = model.sample(new, 21), model.predict_average(new)
    monkeypatch.setattr("dask_whiten._model.predict.draws.results._CHUNK_VALUES", 21 * 30)
    monkeypatch.setattr("dask_whiten._model.predict.draws.sweeping._BATCH_VALUES", 8 * 80)
    lazy = model.sample(dd.from_pandas(new, npartitions=2), 21)
    assert lazy.chunks == ((30, 30, 20), (8, 8, 5))
    np.testing.assert_array_equal(lazy.compute(), expected[0])
    monkeypatch.setattr("dask_whiten._model.predict.draws.sweeping._BATCH_VALUES", 1500 * 80)
    pd.testing.assert_frame_equal(model.predict_average(new), expected[1], rtol=1e-12)


def test_without_a_nugget_draws_pass_through_the_data_and_repeat():
    rows = field(100, nugget=0)
    model = dw.SpatialRegressor(kernel=dw.Exponential(0.2, 0)).fit(rows[:70], "z")
    draws = model.sample(pd.concat([rows[60:], rows[90:]])[COLUMNS], 20)
    np.testing.assert_allclose(draws[:10], np.tile(rows[["z"]][60:70], 20))
    np.testing.assert_allclose(draws[30:40], draws[40:], atol=1e-3)
    assert draws[30:40].std(axis=1).min() > 0.1


def test_a_group_of_one_row_has_its_prediction(few):
    model, new = few
    found = model.predict_average(new, by=np.arange(80))
    np.testing.assert_allclose(found.T, np.tile(model.predict(new, return_std=True), (2, 1)))


@pytest.mark.slow
def test_groups_keep_their_type_and_rows_without_one_are_left_out(few, tmp_path):
    model, new = few
    code = (new["lon"] > 0.5) * 8 + 2.0
    code[:5] = np.nan
    expected = model.predict_average(new[5:], by=code[5:])
    assert expected.index.tolist() == [2, 10]
    days = pd.to_datetime(code, unit="D")
    for labels in (days, pd.cut(code, [0, 5, 10]), code.map({2: "02", 10: "10"})):
        found = model.predict_average(new.assign(k=labels), by="k")
        assert found.index.tolist() == sorted(labels.dropna().unique())
        np.testing.assert_allclose(found, expected)
    new.assign(k=code).to_csv(tmp_path / "new.csv", index=False)
    lazy = dd.from_pandas(new.assign(k=code), npartitions=3)
    for X in (tmp_path / "new.csv", lazy, new.assign(k=code).set_index("k")):
        found = model.predict_average(X, by="k")
        assert found.index.tolist() == [2, 10]
        np.testing.assert_allclose(found, expected)
    shuffled = model.predict_average(lazy.shuffle("a"), by="k")
    np.testing.assert_allclose(shuffled, expected, rtol=0.06)


@pytest.mark.slow
def test_arrays_grids_and_a_raster_of_zones():
    rows, axis = field(100), np.linspace(0.05, 0.95, 8)
    model = dw.SpatialRegressor(features=[], kernel=KERNEL).fit(rows, "z")
    zones = xr.DataArray([[3, 12], [np.nan, 3]], {"lat": [0.25, 0.75], "lon": [0.25, 0.75]})
    grid = xr.Dataset({"zone": zones.reindex(lat=axis, lon=axis, method="nearest")})
    cells = grid.to_dataframe().reset_index()
    expected = model.predict_average(cells, by="zone")
    assert expected.index.tolist() == [3, 12]
    for X, by in ((grid, "zone"), (grid, zones), (cells, zones)):
        np.testing.assert_allclose(model.predict_average(X, by=by), expected)
    np.testing.assert_array_equal(model.sample(grid, 2), model.sample(cells, 2))

    points = cells[["lon", "lat"]].to_numpy()
    plain = dw.SpatialRegressor(coords=(0, 1), kernel=KERNEL).fit(rows.to_numpy()[:, :2], rows["z"])
    for X in (points, da.from_array(points, (20, 2))):
        areas = np.cos(np.radians(points[:, 1]))
        found = plain.predict_average(X, by=cells["zone"].to_numpy(), weights=areas)
        np.testing.assert_allclose(found[["mean", "std"]], expected[["mean", "std"]], rtol=1e-5)
        np.testing.assert_allclose(plain.sample(X, 2), model.sample(cells, 2))


def test_rows_with_no_prediction(few):
    model, new = few
    assert model.sample(new[:0], 3).shape == (0, 3)
    assert np.isnan(model.sample(new.assign(a=np.nan), 3)).all()
    found = model.predict_average(new[:2].assign(a=[np.nan, 1.0]), by=["empty", "one"])
    assert found.isna().to_numpy().tolist() == [[True] * 4, [False] * 4]


def test_bad_arguments(few):
    model, new = few
    for call, message in [
        (lambda: model.sample(new, 0), "n_draws must be a whole number"),
        (lambda: model.sample(new, 2, -1), "random_state must be"),
        (lambda: model.predict_average(new, by="district"), "district"),
        (lambda: model.predict_average(new, by=["lon", "lat"]), "one label for each row"),
        (lambda: model.predict_average(new, by=np.full(80, np.nan)), "No row is in a group"),
        (lambda: model.predict_average("new.csv", by=[1, 2]), "must name a column"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    with pytest.raises(NotFittedError):
        dw.SpatialRegressor().sample(new)


def test_errors_beyond_a_features_range_add_up_in_a_total():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(random.random((900, 3)), columns=["x", "y", "a"])
    rows["z"] = np.sin(6 * rows["x"]) + 3 * rows["a"] + random.normal(0, 0.2, 900)
    model = dw.SpatialRegressor(coords=("x", "y"), features=["a"]).fit(rows[:600], "z")
    new = rows[600:].assign(a=np.repeat([2.0, -1.0, 0.5], 100))
    _, std = model.predict(new, return_std=True)
    draws = np.asarray(model.sample(new, 400, random_state=0))
    np.testing.assert_allclose(draws.std(axis=1), std, rtol=0.2)
    above, below, inside = draws.reshape(3, 100, -1).mean(axis=1)
    assert above.std() > 0.8 * std[:100].mean() and inside.std() < 0.3 * std[200:].mean()
    assert abs(np.corrcoef(above, below)[0, 1]) < 0.2
