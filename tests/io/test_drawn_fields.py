"""One drawn field, written in each gridded format in a drawn way, gives back its own cells."""

import gzip
import tempfile
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from dask_whiten._io.rows.opening import open_table
from tests.io import grib_files
from tests.io.hdf4_files import write_hdf4
from tests.io.helpers import gather, write_tiff

TIMES = pd.date_range("2005-08-28", periods=3, freq="3h")


class Case:
    """The field, and what a writer says of its files: their places, names and any complaint."""

    def __init__(self, data, folder):
        self.draw, self.folder = data.draw, Path(folder)
        shape = (self.pick(2, 3), self.pick(2, 3, 4), self.pick(2, 5))
        self.codes = np.random.default_rng(self.pick(*range(9))).permutation(np.prod(shape)) + 1
        self.codes = self.codes.reshape(shape).astype("i2")
        self.codes[self.codes == 2] = -1
        self.scale, self.offset = self.pick(1.0, 0.25, 0.002), self.pick(0.0, 0.49, -65.0)
        self.field = np.where(self.codes < 0, np.nan, self.codes * self.scale + self.offset)
        self.x, self.y = np.meshgrid(10 + 2.0 * np.arange(shape[2]), 40 + np.arange(shape[1]))
        self.coords, self.name, self.time, self.cause = ("x", "y"), "t", None, None

    def pick(self, *choices):
        return self.draw(st.sampled_from(choices))

    def only_first_time(self):
        self.field, self.codes = self.field[:1], self.codes[:1]

    def flips(self):
        return (..., slice(None, None, self.pick(1, -1)), slice(None, None, self.pick(1, -1)))


def through_xarray(case, suffix):
    times, layout = TIMES[: len(case.field)], case.pick("axes", "tables", "tables by time")
    dims, in_radians = ("Time", "row", "column"), case.pick(False, True)
    packing = {"scale_factor": case.scale, "add_offset": case.offset, "_FillValue": np.int16(-1)}
    packing = case.pick(packing, packing, {**packing, "scale_factor": repr(case.scale)})
    if case.pick(*[False] * 7, True):
        packing, case.cause = {**packing, "add_offset": "none"}, "add_offset"
    dataset = xr.Dataset({"t": (dims, case.codes, packing)})
    for name, cells, way in (("lon", case.x, "east"), ("lat", case.y, "north")):
        place = xr.DataArray(np.radians(cells) if in_radians else cells, dims=dims[1:])
        if layout == "axes":
            place = place[0] if name == "lon" else place[:, 0]
        elif layout == "tables by time":
            place = place.expand_dims(Time=len(times))
        dataset[name] = place.assign_attrs(units="radians" if in_radians else f"degrees_{way}")
    case.coords, case.time = ("lon", "lat"), case.pick("Time", "Times")
    stamps = times if case.time == "Time" else times.strftime("%Y-%m-%d_%H:%M:%S").to_numpy(object)
    dataset[case.time] = ("Time", stamps)
    dataset = dataset.isel(dict(zip(dims[1:], case.flips()[1:], strict=True)))
    dataset = dataset.transpose(*case.draw(st.permutations(dims)))
    if suffix == "zarr":
        dataset.to_zarr(path := case.folder / "a.zarr", consolidated=False)
        return path
    cuts = case.pick([slice(None)], [slice(k, k + 1) for k in range(len(times))])
    for k, cut in enumerate(cuts):
        version = case.pick("NETCDF4", "NETCDF3_64BIT")
        dataset.isel(Time=cut).to_netcdf(case.folder / f"{k}.nc", format=version)
    return case.folder


def grib(case):
    grid, mode = case.pick(*grib_files.GRIDS), case.pick(*range(0, 256, 16))
    case.x, case.y = grib_files.places(grid, case.x.shape)[1]
    case.coords, case.time, in_one = ("longitude", "latitude"), "time", case.pick(True, False)
    for k in case.draw(st.permutations(range(len(case.field)))):
        keys = {"dataDate": 20050828, "dataTime": 300 * k}
        keys["packingType"] = case.pick("grid_simple", "grid_ccsds", "grid_ieee")
        with open(case.folder / f"{0 if in_one else k}.grib2", "ab") as file:
            file.write(grib_files.message(grid, mode, case.field[k], **keys))
    return case.folder


def geotiff(case):
    case.only_first_time()
    case.name, flips = "band_1", case.flips()
    cells, x, y = (each[flips] for each in (case.codes[0], case.x, case.y))
    if case.pick(False, True):  # rows that run east
        cells, x, y = cells.T, x.T, y.T
    (a, b), (d, e) = ((each[0, 1] - each[0, 0], each[1, 0] - each[0, 0]) for each in (x, y))
    transform = rasterio.Affine(a, b, x[0, 0] - (a + b) / 2, d, e, y[0, 0] - (d + e) / 2)
    crs = case.pick("EPSG:4326", "EPSG:2226", "+proj=utm +zone=18 +units=km")
    path = write_tiff(case.folder / "a.tif", cells, transform, crs, nodata=-1)
    with rasterio.open(path, "r+") as raster:
        raster.scales, raster.offsets = [case.scale], [case.offset]
    with rasterio.open(path) as raster:
        values = raster.read(1, masked=True).astype(float).filled(np.nan) * case.scale + case.offset
        by_gdal = (*raster.xy(*np.indices(raster.shape).reshape(2, -1)), values.ravel())
    np.testing.assert_allclose(in_order(*by_gdal), in_order(case.x, case.y, case.field))
    assert pyproj.CRS(open_table(path, coords=("x", "y")).crs).equals(crs, ignore_axis_order=True)
    return case.folder


def hdf4(case):
    case.only_first_time()
    product, flips, dims = case.pick("MOD11A1", "MOD04_L2"), case.flips(), case.pick("YX", "XY")
    offset = case.offset if product == "MOD11A1" else -case.offset / case.scale
    attrs = {"scale_factor": case.scale, "add_offset": offset, "_FillValue": -1}
    cells, x, y = (each[flips] for each in (case.codes[0], case.x, case.y))
    dx, dy = (x[0, 1] - x[0, 0]) / 2, (y[1, 0] - y[0, 0]) / 2
    corners = x[0, 0] - dx, y[0, 0] - dy, x[0, -1] + dx, y[-1, 0] + dy
    arrays = {"t": (np.ascontiguousarray(cells if dims == "YX" else cells.T), attrs)}
    write_hdf4(case.folder / "a.hdf", product, arrays, corners, dims)
    return case.folder


WRITERS = {
    "netcdf": lambda case: through_xarray(case, "nc"),
    "zarr": lambda case: through_xarray(case, "zarr"),
    "grib": grib,
    "geotiff": geotiff,
    "hdf4": hdf4,
}


def pack(folder, suffix):
    for path in list(folder.iterdir()):
        if suffix == ".gz":
            Path(f"{path}.gz").write_bytes(gzip.compress(path.read_bytes()))
        else:
            with zipfile.ZipFile(f"{path}.zip", "w") as archive:
                archive.write(path, f"data/{path.name}")
        path.unlink()


def in_order(x, y, values, step=0):
    rows = np.array([np.ravel(each) for each in np.broadcast_arrays(step, x, y, values)], float)
    rows[1] %= 360
    return rows[:, np.lexsort(rows[2::-1].round(2))]


@pytest.mark.parametrize("kind", WRITERS)
@settings(max_examples=15, derandomize=True, database=None, deadline=None)
@given(st.data())
def test_the_rows_are_the_field_or_the_message_names_the_cause(kind, data):
    with tempfile.TemporaryDirectory() as folder:
        path = WRITERS[kind](case := Case(data, folder))
        if kind != "zarr" and (suffix := case.pick("", "", ".gz", ".zip")):
            pack(path, suffix)

        def opened(name=case.name, **more):
            with warnings.catch_warnings():
                warnings.simplefilter("error", UserWarning)
                return open_table(path, coords=case.coords, numbers=[name], targets=[name], **more)

        if case.cause:
            with pytest.raises(ValueError, match=case.cause):
                opened()
            return
        rows, steps = gather(opened(time=case.time)), np.arange(len(case.field))[:, None, None]
        step = TIMES.get_indexer(rows.pop(case.time)) if case.time else 0
        expected = in_order(case.x, case.y, case.field, steps)
        np.testing.assert_allclose(in_order(*rows.to_numpy().T, step), expected, atol=2e-4)
        if case.time:
            assert [(each.size, each.time) for each in opened().repeats] == [
                (len(steps), case.time)
            ]
        if case.time and (kind == "zarr" or len(list(path.iterdir())) == 1):
            last = in_order(*gather(opened("t[-1]")).to_numpy().T)
            np.testing.assert_allclose(last, in_order(case.x, case.y, case.field[-1]), atol=2e-4)
