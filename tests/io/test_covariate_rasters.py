"""Rasters with dates in their names, tags or bands as covariates, against xarray's sel."""

import pytest
import rasterio
from numpy.testing import assert_allclose

from dask_whiten._io.options import ONLY_HDF4
from dask_whiten._io.rows.opening import open_table, with_bands
from dask_whiten._io.rows.table import ReadOptions
from tests.io.helpers import gather, write_tiff
from tests.io.timed_covariates import AXIS, DAYS, ROWS, XY, by_xarray, cube, sample

pytestmark = pytest.mark.usefixtures("one_thread")


def test_dated_rasters_are_a_cube(tmp_path):
    for day, layer in zip(DAYS, cube().to_numpy(), strict=True):
        path = tmp_path / f"air_{day:%Y-%m-%d}.tif"
        write_tiff(path, layer, rasterio.Affine(1, 0, -0.5, 0, 1, -0.5), None)
    assert_allclose(sample(str(tmp_path / "*.tif"), ROWS), by_xarray(cube(), ROWS))
    third = by_xarray(cube(), ROWS.assign(time=DAYS[2]))
    assert_allclose(sample(f"{tmp_path}/*.tif:band_1[2]", ROWS), third)
    with pytest.raises(ValueError, match=r"6 layers along 'time'.*time= \(--time\)"):
        sample(str(tmp_path), ROWS, None)


def write_layer(path, k=0, left=0):
    write_tiff(path, cube().to_numpy()[k], rasterio.Affine(1, 0, left - 0.5, 0, 1, -0.5), None)
    return str(path)


@pytest.mark.parametrize(
    ("name", "tags"),
    [("air_20210101", {}), ("air_2021-01", {}), ("air", {"ACQUISITION_DATE": "2021-01-01"})],
)
def test_one_dated_raster_serves_other_dates_only_if_chosen(name, tags, tmp_path):
    path = write_layer(tmp_path / f"{name}.tif")
    with rasterio.open(path, "r+") as raster:
        raster.update_tags(**tags)
    first = by_xarray(cube(), ROWS.assign(time=DAYS[0]))
    with pytest.raises(ValueError, match=r"one layer, of 2021-01-01.*VARIABLE\[0\].*band_1"):
        sample(path, ROWS)
    assert_allclose(sample(path, ROWS[::6]), first[::6])
    assert_allclose(sample(path, ROWS, None), first)
    for time in ("time", None):
        assert_allclose(sample(f"{path}:band_1[0]", ROWS, time), first)
    as_released = ReadOptions(covariates=(("air", path),), packing=ONLY_HDF4)
    table = open_table(ROWS, coords=XY, time="time", options=as_released)
    assert_allclose(gather(table)["air"], first)


@pytest.mark.parametrize("names", ["cover_2019", "dem_200105", "w_20190301 e_20200401"])
def test_an_edition_or_a_mosaic_of_several_dates_serves_all_times(names, tmp_path):
    for k, name in enumerate(names.split()):
        write_layer(tmp_path / f"{name}.tif", left=-7 * k)
    first = by_xarray(cube(), ROWS.assign(time=DAYS[0]))
    inner = ROWS["x"] > 1
    assert_allclose(sample(str(tmp_path / "*.tif"), ROWS)[inner], first[inner])


def test_dated_scenes_whose_bounds_differ_are_no_mosaic(tmp_path):
    for k, day in enumerate(DAYS[:2]):
        write_layer(tmp_path / f"air_{day:%Y%m%d}.tif", k, left=k)
    with pytest.raises(ValueError, match="not one layer for each date on one grid"):
        sample(str(tmp_path / "*.tif"), ROWS)


def test_dated_bands_are_a_cube(tmp_path):
    path = str(tmp_path / "series.tif")
    profile = {"transform": rasterio.Affine(1, 0, -0.5, 0, 1, -0.5), "dtype": "float64"}
    with rasterio.open(path, "w", "GTiff", len(AXIS), len(AXIS), len(DAYS), **profile) as raster:
        raster.write(cube().to_numpy())
        raster.descriptions = [f"{day:%Y-%m-%d}" for day in DAYS]
    assert_allclose(sample(path, ROWS), by_xarray(cube(), ROWS))
    third = by_xarray(cube(), ROWS.assign(time=DAYS[2]))
    assert_allclose(sample(f"{path}:band_3", ROWS), third)


def test_a_file_for_each_date_and_band_is_a_stack(tmp_path):
    for k, day in enumerate(DAYS):
        write_layer(tmp_path / f"{day:%Y%m%d}_B04.tif", k)
        write_layer(tmp_path / f"{day:%Y%m%d}_B08.tif", 0)
    options = with_bands(ReadOptions.from_user(covariates=str(tmp_path)))
    found = gather(open_table(ROWS, coords=XY, time="time", options=options))
    assert_allclose(found["B04"], by_xarray(cube(), ROWS))
    assert_allclose(found["B08"], by_xarray(cube(), ROWS.assign(time=DAYS[0])))


def test_names_in_doubt_get_a_remedy_that_a_covariate_has(tmp_path):
    for k, day in enumerate(DAYS):
        write_layer(tmp_path / f"air_{day:%d%m%Y}.tif", k)
    with pytest.raises(ValueError, match=r"day or the month first.*rain_2020-01-17"):
        sample(str(tmp_path), ROWS)


def test_undated_rasters_of_the_same_cells_are_refused(tmp_path):
    for name, layer in zip("ab", cube().to_numpy(), strict=False):
        write_tiff(tmp_path / f"{name}.tif", layer, rasterio.Affine(1, 0, -0.5, 0, 1, -0.5), None)
    with pytest.raises(ValueError, match="cover the same cells, and they have no dates"):
        sample(str(tmp_path / "*.tif"), ROWS)
