"""GRIB, against the format's own rule for the order of points, and against GDAL."""

import eccodes
import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr

from dask_whiten._io.options import ONLY_HDF4, ReadOptions
from dask_whiten._io.rows.opening import open_table
from tests.io import grib_files
from tests.io.grib_files import GRIDS, NORTHWARDS, WESTWARDS
from tests.io.helpers import gather

CELLS = np.arange(20.0).reshape(4, 5)


def by_value(lon, lat, values):
    order = np.argsort(np.ravel(values))
    return np.array([np.ravel(lon) % 360, np.ravel(lat)])[:, order]


@pytest.mark.parametrize("grid", GRIDS)
def test_every_scanning_mode_puts_each_value_in_its_place(grid, tmp_path):
    expected = by_value(*grib_files.places(grid, CELLS.shape)[1], CELLS)
    for mode in range(0, 256, 16):
        (path := tmp_path / f"{mode}.grib2").write_bytes(grib_files.message(grid, mode, CELLS))
        table = open_table(path, coords=("longitude", "latitude"), numbers=["t"])
        assert table.grid.shape == CELLS.shape
        found = by_value(*gather(table).to_numpy().T)
        np.testing.assert_allclose(found, expected, atol=2e-4, err_msg=f"mode {mode}")
        # GDAL takes the first point to be in the west and, on a projection, in the south.
        is_known = mode < WESTWARDS and (grid in ("regular", "rotated") or mode & NORTHWARDS)
        if is_known and (grid != "equal area" or mode == NORTHWARDS):
            np.testing.assert_allclose(found, by_value(*by_gdal(path)), atol=2e-4)


def by_gdal(path):
    with rasterio.Env(GRIB_NORMALIZE_UNITS="NO"), rasterio.open(path) as raster:
        x, y = raster.xy(*np.indices(raster.shape).reshape(2, -1))
        project = pyproj.Transformer.from_crs(raster.crs, grib_files.PLAIN, always_xy=True)
        return *project.transform(x, y), raster.read(1)


def test_a_file_is_read_through_a_few_times_however_many_parameters_it_has(tmp_path, monkeypatch):
    keys = [{"parameterNumber": k, "level": 500 + 100 * (k % 2)} for k in range(10)]
    path = tmp_path / "a.grib2"
    path.write_bytes(b"".join(grib_files.message("regular", 0, CELLS + 1, **each) for each in keys))
    read, calls = eccodes.codes_grib_new_from_file, []
    monkeypatch.setattr(eccodes, "codes_grib_new_from_file", lambda *a: calls.append(1) or read(*a))
    for _ in range(3):
        open_table(path, coords=("longitude", "latitude"), numbers=["t"])
    assert len(keys) < len(calls) < 6 * len(keys)


def test_a_sound_file_gets_no_remark_on_its_index(tmp_path, caplog):
    (path := tmp_path / "a.grib2").write_bytes(grib_files.message("regular", 0, CELLS))
    open_table(path, coords=("longitude", "latitude"), numbers=["t"])
    assert caplog.messages == []


@pytest.mark.parametrize("has_new_defaults", [False, True])
def test_each_variable_keeps_its_own_grid(has_new_defaults, tmp_path):
    wests, messages = {"t": 10.0, "q": 100.0}, []
    for name, west in wests.items():
        ends = {"First": west, "Last": west + 8}
        keys = {f"longitudeOf{end}GridPointInDegrees": lon for end, lon in ends.items()}
        messages.append(grib_files.message("regular", 0, CELLS, shortName=name, **keys))
    (path := tmp_path / "a.grib2").write_bytes(b"".join(messages))
    with xr.set_options(use_new_combine_kwarg_defaults=has_new_defaults):
        for name, west in wests.items():
            table = open_table(path, coords=("longitude", "latitude"), numbers=[name])
            assert gather(table)["longitude"].min() == west


def write_grib(path, fields):
    with open(path, "wb") as file:
        for keys, values in fields:
            message = eccodes.codes_grib_new_from_samples("regular_ll_pl_grib2")
            for key, value in {**keys, "bitmapPresent": 1}.items():
                eccodes.codes_set(message, key, value)
            eccodes.codes_set_values(message, values)
            eccodes.codes_write(message, file)
            eccodes.codes_release(message)


def test_grib_with_two_kinds_of_level(tmp_path):
    values = np.arange(496.0)
    holed = np.where(values == 3, 9999, values)
    fields = [({"level": 500}, values + 1), ({"level": 850}, holed)]
    write_grib(path := tmp_path / "a.grib", [*fields, ({"shortName": "msl"}, -values)])
    table = open_table(path, coords=("longitude", "latitude"), numbers=["t[850]", "msl"])
    lon, lat = np.meshgrid(np.arange(0, 31, 2), np.arange(60, -1, -2))
    expected = [lon.ravel(), lat.ravel(), np.where(values == 3, np.nan, values), -values]
    np.testing.assert_array_equal(gather(table).T, expected)
    assert table.degrees == ("longitude", "latitude")
    assert list(tmp_path.iterdir()) == [path]
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(ValueError, match=r"a\.grib is not a complete GRIB"):
        open_table(path, coords=("longitude", "latitude"), numbers=["t[850]"])


def test_messages_that_cfgrib_would_merge_are_named(tmp_path):
    first, path = grib_files.message("regular", 0, CELLS), tmp_path / "a.grib2"
    roles = {"coords": ("longitude", "latitude"), "numbers": ["t[0]"]}
    path.write_bytes(first + grib_files.message("regular", NORTHWARDS, CELLS, level=500))
    with pytest.raises(ValueError, match="messages on 2 different grids"):
        open_table(path, **roles)
    path.write_bytes(first * 2 + grib_files.message("regular", 0, CELLS, level=500))
    expected = gather(open_table(path, **roles))
    others = grib_files.message("regular", 0, CELLS + 1)
    path.write_bytes(first + others + grib_files.message("regular", 0, CELLS, level=500))
    with pytest.raises(ValueError, match=r"has 1 message with the parameter.*grib_copy"):
        open_table(path, **roles)
    as_released = ReadOptions(packing=ONLY_HDF4)
    np.testing.assert_array_equal(gather(open_table(path, **roles, options=as_released)), expected)
