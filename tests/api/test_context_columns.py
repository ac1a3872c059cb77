"""``whiten(context=True)``."""

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.ensemble import HistGradientBoostingRegressor
from sklearn.linear_model import LinearRegression, Ridge

import dask_whiten as dw
from dask_whiten.cli import main
from tests import fields, oracles

KERNEL = dw.Exponential(0.2, 0.15)
OPTIONS = {"target": "z", "features": ["a", "b"], "kernel": KERNEL, "context": True}
ADDED = ["trend", "trend_contrast", "kriged_residual", "kriged", "kriging_variance"]


def table_of(result):
    return pd.DataFrame(result.X.compute(), columns=result.feature_names)


def rmse_of(learner, w, test):
    new, fitted = w.transform(test), learner.fit(*dask.compute(w.X, w.y))
    errors = new.recorrelate(fitted.predict(new.X.compute())).compute() - test["z"]
    return np.sqrt(np.mean(errors**2))


@pytest.mark.parametrize("name", ["uniform", "tracks", "coincident"])
def test_columns_of_training_rows_and_of_new_rows_by_dense_algebra(name):
    frame, n, m = oracles.table(260, name), 200, 9
    w = dw.whiten(frame[:n], **OPTIONS, n_neighbors=m, tile_size=60)
    new = w.transform(frame[n:].drop(columns="z"))
    found = pd.concat([table_of(w), table_of(new)], ignore_index=True)
    assert list(found) == ["a", "b", "lon", "lat", "a_contrast", "b_contrast", *ADDED]
    assert_array_equal(found[["a", "b", "lon", "lat"]], frame[["a", "b", "lon", "lat"]])

    points, order = frame[["lon", "lat"]].to_numpy(), w.graph.order.compute()
    sets = [oracles.brute_neighbors(points[:n], order, m, own) for own in (None, points[n:])]
    matrix, B = oracles.correlation(points, 0.2, 0.15), np.zeros((len(frame), len(frame)))
    for i, own in enumerate(np.vstack(sets)):
        own = own[own >= 0]
        B[i, own] = np.linalg.solve(matrix[np.ix_(own, own)], matrix[own, i])
    v, trend = 1 - (B * matrix).sum(axis=1), found["trend"].to_numpy()
    residual = B @ (frame["z"] - trend)
    centred = frame[["a", "b"]] - frame[["a", "b"]][:n].median()
    centred["trend"] = trend - trend[:n].mean()
    for column, values in centred.items():
        assert_allclose(found[f"{column}_contrast"], values - B @ values, atol=1e-9)
    assert_allclose(found[ADDED[2:]].T, [residual, trend + residual, v], atol=1e-9)
    assert_allclose(w.y, ((frame["z"] - trend - residual) / np.sqrt(v))[:n], atol=1e-9)
    guess = np.linspace(-1, 1, len(frame) - n)
    assert_allclose(new.recorrelate(guess), (trend + residual)[n:] + np.sqrt(v[n:]) * guess)


def test_the_trend_of_a_line_is_near_generalised_least_squares():
    frame = fields.field(500)
    X = oracles.with_intercept(frame, "a")
    matrix = oracles.correlation(frame[["lon", "lat"]].to_numpy(), 0.2, 0.15)
    trend = table_of(dw.whiten(frame, **{**OPTIONS, "features": ["a"]}))["trend"]
    assert np.sqrt(np.mean((trend - X @ fields.gls(matrix, X, frame["z"])[0]) ** 2)) < 0.1


def test_the_trend_finds_bends_and_classes_and_withstands_a_wild_value():
    frame, random = fields.waves(3000), np.random.default_rng(0)
    frame["b"] = pd.Categorical(random.choice(list("pqr"), 3000))
    truth = 3 * frame["a"].abs() + 4 * (frame["b"] == "q")
    frame["z"] += truth - 2 * frame["a"]
    frame.loc[0, "a"] = 1e6
    found = table_of(dw.whiten(frame, **OPTIONS))
    assert list(found)[:4] == ["a", "b_p", "b_q", "b_r"]
    assert (found["trend"] - truth)[1:].std() < 0.25
    assert found["kriged"].abs().max() < 2 * frame["z"].abs().max()


def test_a_target_reaches_its_own_row_only_through_the_trend(one_trend):
    frame = oracles.table(600)
    w = dw.whiten(frame, **OPTIONS, tile_size=150)
    row = w.graph.order.compute()[300]
    changed = frame.assign(z=frame["z"] + 5.0 * (frame.index == row))
    held = dw.whiten(changed, **OPTIONS, tile_size=150)
    one_trend.undo()
    free = dw.whiten(changed, **OPTIONS, tile_size=150)
    moved = (table_of(held) != table_of(w)).any(axis=1)
    assert_array_equal(moved, (w.graph.neighbors.compute() == row).any(axis=1))
    assert moved.any()
    assert not moved[row]
    assert 0 < (table_of(free) - table_of(w)).iloc[row].abs().max() < 0.05 * 5


def test_the_target_is_white():
    frame = fields.waves(2000)
    y = dw.whiten(frame, target="z", features=["a"], context=True).y.compute()
    near = oracles.squared_distances(*[frame[["lon", "lat"]].to_numpy()] * 2).argsort()[:, 1]
    assert np.corrcoef(frame["z"], frame["z"][near])[0, 1] > 0.2
    assert abs(np.corrcoef(y, y[near])[0, 1]) < 0.06


def test_several_targets_each_get_their_columns():
    frame = oracles.table(300).assign(u=lambda rows: 10 - 3 * rows["z"])
    both, one = (dw.whiten(frame, **{**OPTIONS, "target": name}) for name in (["z", "u"], "z"))
    found, alone, new = table_of(both), table_of(one), both.transform(frame[:9])
    assert_allclose(found[[f"{name}_z" for name in ADDED[:4]]], alone[ADDED[:4]], atol=1e-6)
    assert_allclose(found["kriged_u"], 10 - 3 * alone["kriged"], atol=1e-6)
    assert_allclose(both.y, np.outer(one.y.compute(), [1, -3]), atol=1e-5)
    assert_allclose(new.recorrelate(np.zeros((9, 2))), table_of(new)[["kriged_z", "kriged_u"]])


def test_the_sphere_with_time_and_a_name_that_is_taken():
    frame = oracles.table(200).rename(columns={"a": "trend"})
    frame = frame.assign(lon=179 + 2 * frame["lon"], day=np.arange(200.0) % 7)
    options = {"metric": "sphere", "time": "day", "context": True}
    found = table_of(dw.whiten(frame, target="z", features=["trend"], **options))
    assert found.columns.is_unique
    assert_array_equal(found[["trend", "day"]], frame[["trend", "day"]])
    assert_allclose(found[["lon", "lat"]] % 360, frame[["lon", "lat"]], atol=1e-9)


def test_the_same_bits_however_the_work_is_cut(client):
    frame = oracles.table(700, "grid").assign(b=np.array(list("wxyz"))[np.arange(700) * 4 // 700])

    def run(data):
        w = dw.whiten(data, **{**OPTIONS, "kernel": dw.Exponential(3, 0.1)}, tile_size=200)
        return np.column_stack(dask.compute(w.X, w.y, w.transform(data).X))

    with dask.config.set(scheduler="synchronous"):
        expected = run(frame)
    assert_array_equal(run(dd.from_pandas(frame, npartitions=5)), expected)
    with dask.config.set(scheduler="threads"):
        assert_array_equal(run(dd.from_pandas(frame, npartitions=11)), expected)


def test_a_store_keeps_the_context(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame, points = oracles.table(200), oracles.table(30, seed=5)
    frame.to_parquet("in.parquet")
    points.to_parquet("new.parquet")
    given = "--coords lon,lat --target z --features a,b --range 0.2 --nugget 0.15"
    assert main(f"run in.parquet c.zarr {given} --context".split()) == 0
    w, opened = dw.whiten(frame, **OPTIONS), dw.open_zarr("c.zarr")
    assert_array_equal(oracles.arrays(opened), oracles.arrays(w))
    assert_array_equal(table_of(opened.transform(points)), table_of(w.transform(points)))
    assert list(xr.open_zarr("c.zarr")["feature"].values) == w.feature_names

    assert main(f"run in.parquet w.zarr {given}".split()) == 0
    for name in "cw":  # kriging from a store is the same with context as without
        assert main(f"predict {name}.zarr new.parquet {name}.csv".split()) == 0
    assert_allclose(pd.read_csv("c.csv"), pd.read_csv("w.csv"))
    moran = dw.diagnostics.report(opened).moran.iloc[0]
    assert abs(moran["after"]) < moran["before"]


def test_boosting_learns_an_effect_that_changes_across_the_map():
    frame = fields.waves(4000)
    frame["z"] -= 4 * frame["a"] * (frame["lon"] > 0.5)
    options, learner = {**OPTIONS, "features": ["a"]}, HistGradientBoostingRegressor(max_iter=60)
    with_it, without = (
        rmse_of(learner, dw.whiten(frame[:3000], **{**options, "context": flag}), frame[3000:])
        for flag in (True, False)
    )
    assert with_it < 0.65 * without


def test_ridge_does_not_mind_where_zero_is():
    frame = fields.waves(1500).eval("a = 288 + 3 * a")
    w = dw.whiten(frame[:1000], **{**OPTIONS, "features": ["a"]})
    ridge, least = (rmse_of(kind(), w, frame[1000:]) for kind in (Ridge, LinearRegression))
    assert ridge < 1.01 * least < 1.2


def test_context_needs_a_target():
    with pytest.raises(ValueError, match="Pass target="):
        dw.whiten(oracles.table(20), features=["a"], kernel=KERNEL, context=True)
