"""Totals over a grid are by the true areas of its cells, as geodesics measure those."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr

import dask_whiten as dw
from dask_whiten._api import cell_areas
from tests.fields import field

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("one_thread"),
]
ROTATED = "+proj=ob_tran +o_proj=longlat +o_lat_p=40 +o_lon_p=0 +lon_0=10 +ellps=WGS84"


@pytest.fixture(scope="module")
def globe():
    rows = field(60)
    rows = rows.assign(lon=360 * rows["lon"], lat=180 * rows["lat"] - 90, z=rows["z"] + 50)
    kernel = dw.Exponential(5000, 0.1)
    return dw.SpatialRegressor(features=[], kernel=kernel, metric="sphere").fit(rows, "z")


def raster(crs, left, top, step):
    """Return 6 by 8 cells, and their area in km²."""
    axes = {"y": top - step * (np.arange(6) + 0.5), "x": left + step * (np.arange(8) + 0.5)}
    cells = xr.Dataset({"a": (("y", "x"), np.ones((6, 8)))}, axes).rio.write_crs(crs)
    outline = shapely.box(left, top - 6 * step, left + 8 * step, top).segmentize(step / 50)
    to_degrees = pyproj.Transformer.from_crs(crs, 4326, always_xy=True)
    lon, lat = to_degrees.transform(*outline.exterior.xy)
    return cells, abs(pyproj.Geod(ellps="WGS84").polygon_area_perimeter(lon, lat)[0]) / 1e6


def area_of(found):
    assert found.attrs == {"area_unit": "km²"}
    return (found["total"] / found["mean"]).item()


@pytest.mark.parametrize(
    ("crs", "left", "top", "step"),
    [
        (4326, 176, 90, 1),
        (4326, -10, 3, 0.001),
        (32632, 300_000, 5_000_000, 30),
        (3857, 0, 9_000_000, 10_000),  # whose map has four times the area
        (3031, -100_000, 87_500, 25_000),  # round the pole
        (2263, 1_000_000, 200_000, 500),  # in feet
        (ROTATED, -2, 20, 0.44),
    ],
)
def test_the_area_of_a_grid_and_of_its_table(globe, crs, left, top, step):
    cells, area = raster(crs, left, top, step)
    assert area_of(globe.predict_average(cells, weights="area")) == pytest.approx(area, rel=1e-4)
    table = cells.drop_vars("spatial_ref").to_dataframe().reset_index()
    found = globe.predict_average(table, weights="area", coords=("x", "y"), crs=crs)
    assert area_of(found) == pytest.approx(area, rel=1e-4)


def test_only_a_grid_in_degrees_counts_by_area_unasked(globe):
    cells, area = raster(4326, 10, 60, 1)
    assert area_of(globe.predict_average(cells)) == pytest.approx(area, rel=1e-4)
    cells, _ = raster(32632, 300_000, 5_000_000, 30)
    found = globe.predict_average(cells)
    assert found["total"].item() == pytest.approx(globe.predict(cells).sum())
    assert not found.attrs


def test_a_table_may_lack_lines_and_be_rounded(globe):
    lon, lat = np.meshgrid(np.arange(40) / 120, 45 + np.arange(30) / 120)
    table = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel()})
    whole = area_of(globe.predict_average(table))
    some = table[np.isin(np.rint(120 * table["lon"]) % 4, [0, 1])].round(4)
    assert area_of(globe.predict_average(some)) == pytest.approx(whole / 2, rel=0.01)


def test_cells_of_unknown_size_have_a_mean_and_no_total(globe):
    lon, lat = np.meshgrid([0.0, 10, 20], [0.0, 10, 25, 70])
    table = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel()})
    with pytest.warns(UserWarning, match="totals are NaN"):
        found = globe.predict_average(table).iloc[0]
    expected = np.average(globe.predict(table), weights=np.cos(np.radians(table["lat"])))
    assert found["mean"] == pytest.approx(expected, rel=1e-3)
    assert found[["total", "total_std"]].isna().all()


def as_mesh(cells):
    """Give each cell its longitude and latitude, in the place of the axes and their system."""
    to_degrees = pyproj.Transformer.from_crs(cells.rio.crs, 4326, always_xy=True)
    lon, lat = to_degrees.transform(*np.meshgrid(cells["x"], cells["y"]))
    places = {"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)}
    return xr.Dataset({"a": (("j", "i"), np.ones(lon.shape))}, places)


@pytest.mark.parametrize(("side", "tolerance"), [(512, 0.005), (3, 0.1)])
@pytest.mark.parametrize(
    ("crs", "left", "top", "step"),
    [(3857, 19_000_000, 12_000_000, 400_000), (3031, -100_000, 87_500, 25_000)],
)
def test_a_curvilinear_grid_counts_by_area(
    globe, monkeypatch, crs, left, top, step, side, tolerance
):
    monkeypatch.setattr(cell_areas, "_MESH_SIDE", side)
    cells, area = raster(crs, left, top, step)
    found = globe.predict_average(as_mesh(cells))
    assert area_of(found) == pytest.approx(area, rel=tolerance)
    by_axes = globe.predict_average(cells, weights="area")
    assert found["mean"].item() == pytest.approx(by_axes["mean"].item(), abs=tolerance)


def test_places_that_form_no_mesh_count_equally(globe):
    lon, lat = np.random.default_rng(0).uniform(0, 60, (2, 6, 8))
    floats = xr.Dataset(coords={"lon": (("j", "i"), lon), "lat": (("j", "i"), lat)})
    found = globe.predict_average(floats)
    assert (found["total"] / found["mean"]).item() == pytest.approx(48)
