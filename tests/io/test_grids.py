import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rioxarray
import xarray as xr

from dask_whiten._io.grid import Grid
from dask_whiten._io.output.columns import check_output, write_predictions
from dask_whiten._io.rows.opening import open_table
from tests.io.helpers import assert_same, gather, options

pytestmark = pytest.mark.usefixtures("small_partitions")

ROLES = {"coords": ("x", "y"), "numbers": ["temp"], "others": ["height"]}
PACKED = {"temp": {"dtype": "int16", "scale_factor": 0.25, "add_offset": 10.0, "_FillValue": -99}}


@pytest.fixture
def scene():
    """A projected grid with a descending y axis, a cloud, and a variable stored transposed."""
    rng = np.random.default_rng(0)
    temp = rng.integers(0, 100, (9, 7)) / 4
    temp[2:6, 1:] = np.nan
    dataset = xr.Dataset(
        {"temp": (("y", "x"), temp), "height": (("x", "y"), rng.integers(0, 50, (7, 9)) * 1.0)},
        {
            "y": 5_000_000 - 30.0 * np.arange(9),
            "x": ("x", 400_000 + 30.0 * np.arange(7), {"units": "m"}),
        },
        {"title": "A scene"},
    )
    return dataset.rio.write_crs(32631)


def cells(dataset, names=("x", "y", "temp", "height"), order=("y", "x")):
    return dataset.to_dataframe(order).reset_index()[list(names)]


def saved(scene, folder, form):
    path = folder / f"scene.{form}"
    if form == "zarr":
        scene.to_zarr(path, encoding=PACKED, consolidated=False)
    elif form == "tif":
        scene.transpose("y", "x").rio.to_raster(path)
    else:
        scene.to_netcdf(path, encoding=PACKED, engine="scipy" if form == "cdf" else "netcdf4")
    return path


@pytest.mark.parametrize("chunks", [None, {"x": 3, "y": 4}])
def test_dataset(scene, chunks):
    table = open_table(scene.chunk(chunks) if chunks else scene, **ROLES)
    assert (table.n_rows, table.geographic) == (63, False)
    assert pyproj.CRS(table.crs).to_epsg() == 32631
    assert_same(gather(table), cells(scene))
    assert table.fingerprint() != open_table(scene + 1, **ROLES).fingerprint()


def test_the_64_bit_data_format_opens_at_a_url(scene, tmp_path):
    scene.to_netcdf(path := tmp_path / "a.nc", format="NETCDF3_64BIT_DATA", engine="netcdf4")
    fsspec.filesystem("memory").put(str(path), url := f"memory://{tmp_path.name}/a.nc")
    assert_same(gather(open_table(url, **ROLES)), cells(scene))


@pytest.mark.parametrize("form", ["nc", "cdf", "zarr", "tif"])
def test_files_and_urls(scene, tmp_path, form):
    path = saved(scene, tmp_path, form)
    url = f"memory://{tmp_path.name}/{path.name}"
    fsspec.filesystem("memory").put(str(path), url, recursive=True)
    for place in (path, url):
        table = open_table(place, **ROLES)
        assert len(table.partitions) > 1
        assert pyproj.CRS(table.crs).to_epsg() == 32631
        assert_same(gather(table), cells(scene))
        assert table.fingerprint() == open_table(place, **ROLES).fingerprint()


@pytest.mark.slow
def test_files_are_read_and_written_with_worker_processes(scene, tmp_path, client):
    for form in ("nc", "zarr", "tif"):
        table = open_table(saved(scene, tmp_path, form), **ROLES)
        assert_same(gather(table), cells(scene))
    write_predictions(tmp_path / "out.nc", {"p": da.arange(63.0, chunks=20)}, grid=table.grid)
    np.testing.assert_array_equal(
        xr.load_dataset(tmp_path / "out.nc")["p"].values.ravel(), range(63)
    )


def test_undecoded_dataset_and_valid_range(scene, tmp_path):
    scene["temp"].attrs["valid_range"] = np.int16([-20, 40])  # 5 to 20 once unpacked
    path = saved(scene, tmp_path, "nc")
    expected = cells(scene.assign(temp=scene["temp"].where(lambda t: (t >= 5) & (t <= 20))))
    assert_same(gather(open_table(path, **ROLES)), expected)
    assert_same(gather(open_table(xr.load_dataset(path, mask_and_scale=False), **ROLES)), expected)


def test_time_dimension_in_one_file_or_many(scene, tmp_path):
    times = pd.date_range("2024-01-01", periods=3)
    series = scene.assign(temp=scene["temp"] + xr.DataArray([0, 1, 2], {"time": times}))
    series = series.transpose("time", "y", "x")
    expected = cells(series, ("x", "y", "temp", "height", "time"), ("time", "y", "x"))
    for i in range(3):
        series.isel(time=[i]).to_netcdf(tmp_path / f"day{2 - i}.nc")
    for data in (series, tmp_path):
        assert_same(gather(open_table(data, **ROLES, time="time")), expected)


def test_model_calendar_gives_days():
    times = xr.date_range("1970-02-29", periods=3, calendar="360_day", use_cftime=True)
    data = xr.DataArray(np.ones((3, 1)), {"time": times, "x": [0]}, name="v")
    assert gather(open_table(data, coords="x", time="time"))["time"].tolist() == [58, 59, 60]


def test_swath_in_a_group_keeps_its_coordinates_through_a_store(tmp_path):
    lon, lat, temp = np.random.default_rng(0).uniform(0, 50, (3, 3, 20))
    dims = ("scan", "pixel")
    swath = xr.Dataset({"lon": (dims, lon), "lat": (dims, lat), "temp": (dims, temp)})
    swath.to_netcdf(tmp_path / "swath.nc", group="product")
    roles = {"coords": ("lon", "lat"), "numbers": ["temp"]}
    table = open_table(tmp_path / "swath.nc", **roles, options=options(group="product"))
    assert_same(gather(table), cells(swath, ("lon", "lat", "temp"), dims))
    table.grid.save(tmp_path / "store.zarr", "grid")
    grid = Grid.load(tmp_path / "store.zarr", "grid")
    back = grid.to_dataset({"temp": da.from_array(temp.ravel(), 7)})
    xr.testing.assert_identical(back.compute(), swath.set_coords(["lon", "lat"]))
    with pytest.raises(ValueError, match="evenly spaced"):
        check_output(tmp_path / "out.tif", grid=grid)


@pytest.mark.parametrize("chunk", [1, 10, 100])
def test_kept_rows_go_back_to_their_cells(scene, chunk):
    grid = open_table(scene, **ROLES).grid
    flat = scene["temp"].values.ravel()
    row = np.flatnonzero(~np.isnan(flat))
    back = grid.to_dataset({"z": da.from_array(flat[row], chunk)}, da.from_array(row, chunk))
    assert back["z"].chunks is not None
    xr.testing.assert_equal(back["z"].compute(), scene["temp"])
    assert (back.attrs, back["x"].attrs["units"]) == (scene.attrs, "m")


@pytest.mark.parametrize("source", ["nc", "tif"])
@pytest.mark.parametrize("suffix", ["nc", "zarr", "tif"])
def test_predictions_land_on_the_source_grid(scene, tmp_path, source, suffix):
    grid = open_table(saved(scene, tmp_path, source), coords=("x", "y")).grid
    values = da.from_array(scene["temp"].values.ravel(), 25)
    path = tmp_path / f"out.{suffix}"
    write_predictions(path, {"prediction": values, "std": -values}, grid=grid)
    if suffix == "tif":
        with rioxarray.open_rasterio(path) as raster:
            assert raster.attrs["long_name"] == ("prediction", "std")
            found = raster.sel(band=2).load()
    else:
        extra = {"consolidated": False} if suffix == "zarr" else {}
        found = xr.load_dataset(path, **extra)["std"]
    assert found.rio.crs.to_epsg() == 32631
    for name, values in {"x": scene["x"], "y": scene["y"]}.items():
        np.testing.assert_array_equal(found[name], values)
    np.testing.assert_array_equal(found, -scene["temp"])


def test_rotated_raster_with_nodata_and_a_scale_for_each_band(tmp_path):
    stored = np.arange(60, dtype="int16").reshape(2, 5, 6)
    transform = rasterio.Affine(0.5, 0.125, 10, 0.25, -0.5, 50)
    profile = {
        "height": 5,
        "width": 6,
        "count": 2,
        "dtype": "int16",
        "nodata": 7,
        "crs": "EPSG:4326",
    }
    with rasterio.open(tmp_path / "a.tif", "w", transform=transform, **profile) as raster:
        raster.write(stored)
        raster.scales, raster.offsets = (0.5, 2), (1, 0)
    with pytest.raises(ValueError, match="longitude comes first"):
        open_table(tmp_path / "a.tif", coords=("y", "x"))
    table = open_table(tmp_path / "a.tif", coords=("lon", "lat"), numbers=["band_1", "band_2"])
    assert (table.geographic, table.coords) == (True, ("lon", "lat"))
    lon, lat = rasterio.transform.xy(transform, *np.indices((5, 6)).reshape(2, -1))
    first = np.where(stored[0] == 7, np.nan, stored[0] * 0.5 + 1).ravel()
    expected = {"lon": lon, "lat": lat, "band_1": first, "band_2": stored[1].ravel() * 2}
    assert_same(gather(table), pd.DataFrame(expected))
    write_predictions(tmp_path / "b.tif", {"p": da.from_array(first, 9)}, grid=table.grid)
    with rasterio.open(tmp_path / "b.tif") as raster:
        assert raster.transform == transform
        np.testing.assert_array_equal(raster.read(1).ravel(), first)


def test_the_crs_applies_only_to_its_own_axes(scene):
    scene["lon"], scene["lat"] = scene["temp"] * 0 + 2, scene["temp"] * 0 + 45
    assert open_table(scene, coords=("lon", "lat")).crs is None
