"""Real product files, row for row against each format's own reader."""

import eccodes
import h5py
import laspy
import netCDF4
import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio
from pyhdf.SD import SD

from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from dask_whiten._io.rows.tally import EXCLUDED
from tests.io.helpers import gather


@pytest.fixture
def files(shared):
    return shared / "files"


def rows_of(path, names, where=None, group=None):
    options = ReadOptions.from_user(where=where, read_options={"group": group})
    return gather(open_table(path, coords=names[:2], numbers=names[2:], options=options))


def assert_rows(found, columns, rtol=0):
    expected = [np.ravel(np.ma.filled(each, np.nan)) for each in columns]
    np.testing.assert_allclose(found.to_numpy(float).T, np.array(expected, float), rtol=rtol)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("ascat/*", ("lon", "lat", "wind_speed")),
        ("amsr2_l2p.nc", ("lon", "lat", "sea_surface_temperature", "quality_level")),
        ("sentinel6/*", ("data_01/longitude", "data_01/latitude", "data_01/ku/ssha")),
        ("argo/*", ("LONGITUDE", "LATITUDE", "TEMP", "PRES")),
        ("lcc_km.nc", ("x", "y", "prcp")),
        ("bcsd_obs_1999.nc", ("longitude", "latitude", "pr", "tas")),
        ("oisst.nc", ("lon", "lat", "sst")),
    ],
)
def test_netcdf(files, pattern, names):
    parts = []
    for path in sorted(files.glob(pattern)):
        with netCDF4.Dataset(path) as file:
            target = file[names[2]]
            columns = []
            for name in names:
                own = dict(zip(file[name].dimensions, file[name].shape, strict=True))
                values = np.ma.filled(file[name][:].astype(float), np.nan)
                shape = [own.get(dim, 1) for dim in target.dimensions]
                columns.append(np.broadcast_to(values.reshape(shape), target.shape).ravel())
        parts.append(columns)
    assert_rows(rows_of(files / pattern, names), np.hstack(parts), rtol=2e-7)


def test_argo_flags(files):
    good = []
    for path in sorted(files.glob("argo/*")):
        with netCDF4.Dataset(path) as file:
            flags, mode = (file[name][:].filled(b" ") for name in ("TEMP_QC", "DATA_MODE"))
        good.append(((flags[:, 2] == b"1") | (flags[:, 2] == b"2")) & (mode == b"D"))
    where = "TEMP_QC[2] in (1, 2) and DATA_MODE == 'D'"
    found = rows_of(files / "argo", ("LONGITUDE", "LATITUDE", "TEMP[2]"), where)
    np.testing.assert_array_equal(~found[EXCLUDED], np.concatenate(good))
    assert np.concatenate(good).any()


@pytest.mark.slow
def test_gedi_and_icesat(files):
    names = ("lon_lowestmode", "lat_lowestmode", "rh[98]", "geolocation/sensitivity_a1")
    with h5py.File(files / "gedi_l2a.h5") as file:
        parts = [
            [beam[names[0]], beam[names[1]], beam["rh"][:, 98], beam[names[3]]]
            for name, beam in file.items()
            if name.startswith("BEAM")
        ]
        expected = np.hstack(parts)
    assert expected.shape[1] == 301
    assert_rows(rows_of(files / "gedi_l2a.h5", names, group="BEAM*"), expected)
    names = ("longitude", "latitude", "canopy/h_canopy")
    with h5py.File(files / "atl08_clip.h5") as file:
        expected = [file["gt1r/land_segments"][name][:] for name in names]
    assert_rows(rows_of(files / "atl08_clip.h5", names, group="gt*/land_segments"), expected)


def test_lidar_classes(files):
    cloud = laspy.read(files / "autzen_trim.laz")
    found = rows_of(files / "autzen_trim.laz", ("x", "y", "z"), "classification == 2")
    assert_rows(found, [*cloud.xyz.T, np.array(cloud.classification) != 2])


def test_points_on_a_raster(files):
    points = pyogrio.read_dataframe(files / "zion_points.gpkg").get_coordinates()
    with rasterio.open(files / "srtm.tif") as raster:
        heights = [value for (value,) in raster.sample(points.to_numpy())]
        cells = [*raster.xy(*np.indices(raster.shape).reshape(2, -1)), raster.read(1)]
    assert_rows(rows_of(files / "srtm.tif", ("x", "y", "band_1")), cells, rtol=1e-15)
    options = ReadOptions.from_user(covariates={"h": files / "srtm.tif"}, categorical="h")
    found = gather(open_table(files / "zion_points.gpkg", coords="geometry", options=options))
    assert_rows(found, [*points.to_numpy().T, heights])


@pytest.mark.slow
def test_grib(files):
    keys, parts = ("longitudes", "latitudes", "values"), []
    with open(files / "era5.grib", "rb") as file:
        while (message := eccodes.codes_grib_new_from_file(file)) is not None:
            parts.append([eccodes.codes_get_array(message, key) for key in keys])
            eccodes.codes_release(message)
    found = rows_of(files / "era5.grib", ("longitude", "latitude", "t2m"))
    assert_rows(found, np.hstack(parts), rtol=1e-7)


@pytest.mark.slow
def test_modis(files):
    stored = SD(str(files / "mod09ga.hdf")).select("sur_refl_b01_1")[:]
    table = open_table(files / "mod09ga.hdf", coords=("x", "y"), numbers=["sur_refl_b01_1"])
    x, y, found = gather(table).to_numpy().T
    valid = (stored >= -100) & (stored <= 16000)
    np.testing.assert_allclose(found, np.where(valid, stored / 1e4, np.nan).ravel(), rtol=1e-12)
    # Tile h14v17 starts 40 degrees of the equator west of Greenwich, at 80 degrees south.
    lon, lat = pyproj.Proj(table.crs)([x[0], 0], [0, y[0]], inverse=True)
    np.testing.assert_allclose([lon[0], lat[1]], [-40 + 1 / 480, -80 - 1 / 480], atol=1e-6)
