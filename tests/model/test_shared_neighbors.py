"""Under the default kernel, new points share their neighbours in boxes. No prediction shows it."""

import numpy as np
import pandas as pd
import pytest

import dask_whiten as dw
from dask_whiten._compute import solve
from dask_whiten._compute.boxes import cover
from dask_whiten._engine import direct, tiled
from dask_whiten.kernels import fitted_adaptive, local_of
from tests import oracles
from tests.fields import patchy

pytestmark = pytest.mark.usefixtures("one_thread")


def rows_of(case):
    """Return training rows, their options, and new rows."""
    frame, random = patchy(2_600), np.random.default_rng(0)
    options = {"features": ["a"], "tile_size": 500, "metric": "euclidean"}
    if "sphere" in case:
        frame = frame.assign(lon=360 * frame["lon"] - 180, lat=170 * frame["lat"] - 85)
        options["metric"] = "sphere"
    if "time" in case:
        frame["day"] = random.integers(5, size=len(frame))
        options["time"] = "day"
    return frame[:2_000], options, frame[2_000:].drop(columns="z")


def with_own_neighbors(model, train):
    local = local_of(model.kernel_)._replace(has_boxes=False)
    kernel = fitted_adaptive(model.kernel_.get_params(), local)
    return dw.SpatialRegressor(**{**model.get_params(), "kernel": kernel}).fit(train, "z")


@pytest.mark.parametrize("case", ["plane", "sphere", "time", "sphere and time"])
def test_a_prediction_is_its_own_and_near_that_of_its_own_neighbours(case, monkeypatch):
    train, options, new = rows_of(case)
    model = dw.SpatialRegressor(**options).fit(train, "z")
    together = np.array(model.predict(new, return_std=True))
    for some in (slice(7, 8), slice(None, None, -13)):
        apart = model.predict(new[some], return_std=True)
        np.testing.assert_allclose(apart, together[:, some], rtol=1e-12, atol=1e-12)
    monkeypatch.setattr(tiled, "_SMALLEST_BATCH", 50)
    np.testing.assert_allclose(model.predict(new), together[0], rtol=1e-12, atol=1e-12)

    mean, std = with_own_neighbors(model, train).predict(new, return_std=True)
    assert 1e-4 < np.sqrt(np.mean(((together[0] - mean) / std) ** 2)) < 0.1
    assert np.abs(np.log(together[1] / std)).mean() < 0.08


@pytest.mark.parametrize("name", ["uniform", "clustered", "tracks", "ring"])
def test_each_tile_finds_the_boxes_that_all_the_rows_give(name):
    frame = oracles.table(1_500, name)
    model = dw.SpatialRegressor(features=[], tile_size=200, metric="euclidean")
    frame = frame[["lon", "lat"]].assign(z=np.sin(5 * frame["lon"]) + np.cos(np.arange(1_500)) / 9)
    training = model.fit(frame, "z")._fitted.training
    boxing, layout = training.scales(20).boxing, training.layout
    coords = np.random.default_rng(1).uniform(-1.2, 1.2, (400, 2))
    rows = direct.NewRows(coords, np.empty((400, 0)), np.arange(400))
    every = layout.embedding(frame[["lon", "lat"]].to_numpy(copy=True))
    for hood in training.neighborhoods_of(rows, 20):
        expected = cover(boxing.lattice, every, layout.embedding(hood.queries.read("coords")))
        np.testing.assert_allclose(layout.embedding(hood.sets.centres), expected.centres, atol=1e-9)
        np.testing.assert_array_equal(hood.sets.members, expected.members)


def test_a_map_has_the_values_of_its_rows_and_few_factorisations(monkeypatch):
    train = patchy(1_000)
    model = dw.SpatialRegressor(features=[], metric="euclidean").fit(train, "z")
    factored, solve_singles = [], solve.solve_singles

    def counting(*arguments):
        factored.append(len(arguments[-1]))
        return solve_singles(*arguments)

    monkeypatch.setattr(solve, "solve_singles", counting)
    cells = model.predict_grid(resolution=0.004).compute().to_dataframe().reset_index()
    assert 100 < sum(factored) < len(cells) / 20
    cells = cells.rename(columns={"x": "lon", "y": "lat"})[::97]
    rows = model.predict(cells[["lon", "lat"]], return_std=True)
    np.testing.assert_allclose(rows, cells[["prediction", "std"]].T, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("tile_size", [10_000, 300])
def test_a_line_across_a_gap_has_no_step(tile_size):
    train = patchy(2_500).query("(lon - 0.5) ** 2 + (lat - 0.5) ** 2 > 0.25**2")
    model = dw.SpatialRegressor(features=[], metric="euclidean", tile_size=tile_size).fit(
        train, "z"
    )
    along = np.linspace(0.35, 0.65, 6_000)
    line = pd.DataFrame({"lon": along, "lat": 0.3 + 0.4 * along})

    def steps(model):
        mean, std = model.predict(line, return_std=True)
        return np.abs(np.diff([mean, std], 2)).max() / std.mean()

    assert steps(model) < 1e-3 < 1e-2 < steps(with_own_neighbors(model, train))


@pytest.mark.parametrize("unit", [1e-40, 1e40])
def test_single_precision_is_not_bound_to_the_units(unit):
    train, options, new = rows_of("plane")

    def predict(place, size):
        moved = [
            rows.assign(lon=rows["lon"] * place, lat=rows["lat"] * place) for rows in (train, new)
        ]
        model = dw.SpatialRegressor(**options).fit(moved[0].assign(z=train["z"] * size), "z")
        return np.array(model.predict(moved[1], return_std=True)) / size

    expected = predict(1, 1)
    for found in (predict(unit, 1), predict(1, unit)):
        assert np.abs((found - expected) / expected[1]).mean() < 0.02


def test_a_field_too_smooth_for_single_precision_is_not_tried_in_it():
    frame = patchy(1_500)[["lon", "lat", "z"]]
    smooth = frame.assign(z=np.sin(9 * frame["lon"]) * np.cos(7 * frame["lat"]))
    kernels = (dw.whiten(rows, target="z", metric="euclidean").kernel for rows in (frame, smooth))
    assert [local_of(kernel).is_single for kernel in kernels] == [True, False]
