"""`predict_grid` against dense algebra, brute force, pyproj and rasterio."""

import dask
import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray  # noqa: F401  (an independent reader of a Dataset's CRS and transform)
import shapely
import xarray as xr
from rasterio import Affine
from scipy.spatial.distance import cdist
from sklearn.tree import DecisionTreeRegressor

import dask_whiten as dw
from dask_whiten._engine import tiled
from dask_whiten._engine.graph import scratch
from dask_whiten._engine.tile.bundle import MemoryBundle
from dask_whiten._model.predict import map_blocks
from tests.fields import gls
from tests.io.helpers import write_tiff
from tests.oracles import correlation, on_sphere, table

KERNEL = dw.Exponential(range=0.3, nugget=0.1)
GLOBAL = dw.Exponential(range=900, nugget=1e-4)


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    monkeypatch.setattr(map_blocks, "_LARGEST_SIDE", 16)


def fit(rows, coords=("x", "y"), kernel=KERNEL, options=None, **params):
    model = dw.SpatialRegressor(coords=coords, kernel=kernel, **{"features": [], **params})
    return model.fit(rows, "z", **options or {})


def points(n=200):
    return table(n).rename(columns={"lon": "x", "lat": "y"})


def cells_of(grid):
    return grid.to_dataframe().reset_index()


def smooth(frame):
    return on_sphere(frame) @ [1e-3, 2e-3, -1e-3]


def on_earth(lon, lat):
    rows = pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat})
    return fit(rows.assign(z=smooth(rows)), ("lon", "lat"), GLOBAL, metric="sphere", tile_size=150)


@pytest.fixture(scope="module")
def model():
    return fit(points(), tile_size=60, n_predict_neighbors=12)


@pytest.mark.parametrize("coords", [("x", "y"), ("y", "x")])
def test_a_map_is_ordinary_kriging_at_the_cell_centres(coords):
    rows = points(40)
    grid = fit(rows, coords, n_neighbors=39).predict_grid(0.125, (0, 0.25, 2.5, 1))
    np.testing.assert_allclose(grid["x"], np.arange(20) / 8 + 1 / 16)
    np.testing.assert_allclose(grid["y"], 1 - np.arange(6) / 8 - 1 / 16)
    cells, known = cells_of(grid), rows[["x", "y"]].to_numpy()
    matrix = correlation(known, 0.3, 0.1)
    (mean,), _ = gls(matrix, np.ones((40, 1)), rows["z"])
    cross = 0.9 * np.exp(-cdist(cells[["x", "y"]], known) / 0.3)
    expected = mean + cross @ np.linalg.solve(matrix, rows["z"] - mean)
    np.testing.assert_allclose(cells["prediction"], expected, atol=1e-9)


def test_blocks_are_lazy_and_equal_predict(model, monkeypatch):
    calls, block = [], map_blocks._block
    monkeypatch.setattr(map_blocks, "_block", lambda *given: calls.append(1) or block(*given))
    grid = model.predict_grid(1 / 32)
    assert not calls and grid.rio.bounds() == (0, 0, 1, 1) and grid.rio.crs is None
    grid.isel(x=0, y=0).compute()
    assert len(calls) == 1
    cells = cells_of(grid.compute())
    assert len(calls) == 5
    expected = model.predict(cells[["x", "y"]], return_std=True)
    np.testing.assert_allclose(cells[["prediction", "std"]].T, expected, rtol=1e-12)


def test_the_default_kernel_and_a_learner_map_as_they_predict():
    rows = points().eval("z = z - 2 * a + sin(9 * y)")
    learner = DecisionTreeRegressor(max_depth=2, random_state=0)
    model = fit(rows, kernel=None, estimator=learner, features=["x"], tile_size=120)
    cells = cells_of(model.predict_grid((1 / 20, 1 / 4)).compute())
    expected = model.predict(cells[["x", "y"]], return_std=True)
    np.testing.assert_allclose(cells[["prediction", "std"]].T, expected, rtol=1e-9)


def test_max_distance_ignores_anisotropy_and_far_blocks_search_nothing(monkeypatch):
    rows = points()
    model = fit(
        rows, kernel=dw.Exponential(range=0.3, nugget=0.1, anisotropy=(30, 5)), tile_size=60
    )
    grid, calls = model.predict_grid(1 / 16, (0, 0, 6, 1), max_distance=0.05), []
    read = map_blocks.CellReader.__call__
    monkeypatch.setattr(map_blocks.CellReader, "__call__", lambda *a: calls.append(1) or read(*a))
    cells = cells_of(grid.compute())
    is_near = cdist(cells[["x", "y"]], rows[["x", "y"]]).min(axis=1) <= 0.05
    assert 100 < is_near.sum() < 250 and 1 <= len(calls) <= 2
    np.testing.assert_array_equal(cells[["prediction", "std"]].notna().T, [is_near, is_near])


@pytest.mark.parametrize("n_predict_neighbors", [12, "scales"])
def test_a_block_runs_no_graph_and_has_the_bits_of_rows(monkeypatch, n_predict_neighbors):
    model = fit(points(), tile_size=60).set_params(n_predict_neighbors=n_predict_neighbors)
    grid = model.predict_grid(1 / 16)
    with monkeypatch.context() as patch:
        patch.setattr("dask_whiten._engine.graph.job.execute", None)
        patch.setattr("dask_whiten._io.roles.new_rows.open_table", None)
        cells = cells_of(grid.compute())
    expected = model.predict(cells[["x", "y"]], return_std=True)
    np.testing.assert_array_equal(cells[["prediction", "std"]].T, expected)


def test_across_the_date_line():
    random = np.random.default_rng(0)
    lon, lat = random.uniform(170.2, 194.8, 300), random.uniform(50.2, 59.8, 300)
    model = on_earth(lon, lat)
    grid = model.predict_grid(1, max_distance=45).compute()
    assert grid.rio.bounds() == (170, 50, 195, 60) and grid.rio.crs == "EPSG:4326"
    cells = cells_of(grid)
    pairs = np.broadcast_arrays(cells[["lon"]], cells[["lat"]], lon, lat)
    is_near = pyproj.Geod(a=6371e3, f=0).inv(*pairs)[2].min(axis=1) <= 45e3
    np.testing.assert_array_equal(cells["prediction"].notna(), is_near)
    assert 0.3 < is_near.mean() < 0.95
    assert abs(cells["prediction"] - smooth(cells)).max() < 0.1
    xr.testing.assert_equal(model.predict_grid(1, (170, 50, -165, 60), max_distance=45), grid)


@pytest.mark.slow
@pytest.mark.parametrize(("crs", "side"), [("EPSG:3413", 1), ("EPSG:6932", -1)])
def test_around_a_pole(crs, side):
    random = np.random.default_rng(0)
    lon, lat = random.uniform(-180, 180, 300), side * (90 - 10 * np.sqrt(random.random(300)))
    model = on_earth(lon, lat)
    left, _, right, _ = model.predict_grid(2).rio.bounds()
    assert (left, right) == (-180, 180)

    model = on_earth(np.append(lon, 0), np.append(lat, -side * 89))  # no part of this map
    grid = model.predict_grid(100_000, crs=crs, max_distance=80).compute()
    assert grid.rio.crs == crs and grid["x"].attrs["units"] == "m"
    project = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    x, y = np.divide(project(lon, lat), 1e5)
    ends = np.floor(x.min()), np.floor(y.min()), np.ceil(x.max()), np.ceil(y.max())
    np.testing.assert_allclose(grid.rio.bounds(), np.multiply(ends, 1e5))
    cells = cells_of(grid).dropna()
    cells["lon"], cells["lat"] = project(cells["x"], cells["y"], direction="INVERSE")
    assert len(cells) > 250
    np.testing.assert_allclose(cells["prediction"], model.predict(cells[["lon", "lat"]]))


def test_cells_off_the_earth_are_empty():
    random = np.random.default_rng(0)
    model = on_earth(random.uniform(-180, 180, 100), random.uniform(-80, 80, 100))
    crs = "+proj=sinu +R=6400000"
    cells = cells_of(model.predict_grid(25e5, (-2e7, -1e7, 2e7, 1e7), crs).compute())
    on_it = abs(cells["x"]) < 64e5 * np.pi * np.cos(cells["y"] / 64e5)
    np.testing.assert_array_equal(cells["prediction"].notna(), on_it)


def test_covariates_are_sampled_on_the_cells_of_like(tmp_path):
    random = np.random.default_rng(0)
    height = random.normal(size=(12, 20))
    height[0, 0] = np.nan
    transform = Affine(100, 0, 500_000, 0, -100, 4_001_200)
    path = write_tiff(tmp_path / "dem.tif", height, transform, "EPSG:32610")
    i, j = np.divmod(random.permutation(np.arange(1, 240))[:80], 20)
    rows = pd.DataFrame({"x": 500_050 + 100 * j, "y": 4_001_150 - 100 * i, "h": height[i, j]})
    rows["z"] = 7 - 3 * rows["h"] + random.normal(0, 1e-4, 80)
    kernel = dw.Exponential(range=300, nugget=0.5)
    options = {"crs": "EPSG:32610", "covariates": {"dem": path}}
    fit(rows, kernel=kernel, options=options).save(tmp_path / "model.zarr")
    grid = dw.load(tmp_path / "model.zarr").predict_grid(like=path)
    assert grid.rio.transform() == transform and grid.rio.crs == "EPSG:32610"
    np.testing.assert_allclose(grid["prediction"], 7 - 3 * height, atol=1e-3)

    model = fit(rows, kernel=kernel, features=["h"])
    with pytest.raises(ValueError, match=r"'h' came from the table.*covariates=\{'h'"):
        model.predict_grid(100)
    south_up = xr.DataArray(height, {"y": grid["y"].values, "x": grid["x"].values})[::-1]
    again = model.predict_grid(like=south_up, covariates={"h": south_up})
    np.testing.assert_allclose(again["prediction"], 7 - 3 * height, atol=1e-3)


def test_masks(model, tmp_path):
    import geopandas

    whole = model.predict_grid(0.1).compute()
    inside = whole["x"] + whole["y"] < 0.95
    triangle = shapely.Polygon([(0, 0), (0.95, 0), (0, 0.95)])
    geopandas.GeoSeries([triangle], crs=32610).to_file(tmp_path / "area.gpkg")
    coded = xr.where(inside, 3.0, xr.where(whole["x"] < 0.5, 0, np.nan))
    for mask in (inside, coded, triangle, tmp_path / "area.gpkg"):
        found = model.predict_grid(0.1, mask=mask)["prediction"]
        np.testing.assert_allclose(found, whole["prediction"].where(inside), rtol=1e-12)
    with pytest.raises(ValueError, match="needs polygons"):
        model.predict_grid(0.1, mask=shapely.Point(0, 0))


def test_times():
    rows = points().assign(day=pd.date_range("2024-01-01", periods=200, freq="h"))
    kernel = dw.Exponential(range=0.3, nugget=0.1, time_range=2)
    model = fit(rows, kernel=kernel, time="day")
    grid = model.predict_grid(0.25, time=["2024-01-02", "2024-01-05T13:00+01:00"]).compute()
    assert grid["prediction"].dims == ("time", "y", "x")
    assert grid["time"][1] == np.datetime64("2024-01-05T12:00")
    cells = cells_of(grid).rename(columns={"time": "day"})
    np.testing.assert_allclose(cells["prediction"], model.predict(cells[["x", "y", "day"]]))
    xr.testing.assert_equal(model.predict_grid(0.25, time="2024-01-02"), grid.isel(time=0))
    for wrong, words in ((None, "needs a value of 'day'"), (3, "held dates"), ("soon", "dates")):
        with pytest.raises(ValueError, match=words):
            model.predict_grid(0.25, time=wrong)
    with pytest.warns(UserWarning, match="days outside the training rows"):
        model.predict_grid(0.25, time="2025-01-01")


@pytest.mark.slow
def test_on_worker_processes(model, client, tmp_path, monkeypatch):
    with dask.config.set(scheduler="threads"):
        expected = model.predict_grid(0.05, max_distance=0.06).compute()
    points().to_parquet(tmp_path / "rows.parquet")
    remote = fit(tmp_path / "rows.parquet", tile_size=60, n_predict_neighbors=12)

    def tiles_come_in_memory():
        found = remote.predict_grid(0.05, max_distance=0.06)
        xr.testing.assert_allclose(found, expected, rtol=1e-12)
        tiles = tiled.carried(remote._fitted.training).compute().layout.tiles
        return any(isinstance(tile.stored, MemoryBundle) for tile in tiles)

    assert tiles_come_in_memory()
    monkeypatch.setattr(tiled, "_FEW_BYTES", 0)
    assert not tiles_come_in_memory()
    monkeypatch.setattr(scratch, "_blind_workers", lambda *_: ["a worker"])
    assert tiles_come_in_memory()
    monkeypatch.setattr(tiled, "_MEMORY_SHARE", 1e-9)
    with pytest.raises(ValueError, match="share no disk"):
        remote.predict_grid(0.05)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({}, "resolution= must be"),
        ({"resolution": -1}, "resolution= must be"),
        ({"resolution": 1e-9}, "the limit is"),
        ({"resolution": 1, "bounds": (1, 0, 0, 1)}, "left, bottom, right and top"),
        ({"resolution": 1, "bounds": (0, 1, 1, 0)}, "left, bottom, right and top"),
        ({"resolution": 1, "like": "a.tif"}, "leave out resolution"),
        ({"resolution": 1, "crs": "EPSG:3413"}, "named no reference system"),
        ({"resolution": 1, "time": 3}, "has no time"),
        ({"resolution": 1, "max_distance": np.nan}, "max_distance must be"),
        ({"resolution": 1, "mask": 3}, "raster or polygons"),
        ({"like": xr.DataArray(np.ones((2, 2)))}, "an axis for x"),
    ],
)
def test_refusals(model, keywords, words):
    with pytest.raises(ValueError, match=words):
        model.predict_grid(**keywords)


def test_warnings_about_units(model):
    with pytest.warns(UserWarning, match="far from all the training rows"):
        model.predict_grid(1, (50, 50, 60, 60))
    with pytest.warns(UserWarning, match="at most 2 by 2 cells"):
        model.predict_grid(30)
    with pytest.raises(ValueError, match=r"max_distance=100 leaves every cell in.*metric="):
        fit(table(), ("lon", "lat")).predict_grid(0.1, max_distance=100)
