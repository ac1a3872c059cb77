"""GDAL's other rasters are read as GeoTIFF is, and none of them runs code or calls a server."""

import socket
import sys
import threading
import zipfile

import fsspec
import numpy as np
import pandas as pd
import pytest
import rasterio
import rasterio.shutil
import rasterio.vrt
import rasterio.warp

import dask_whiten as dw
from dask_whiten._io.rows.masks import is_mask_file
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from tests.io.helpers import assert_same, gather, options, write_tiff

CELLS = np.random.default_rng(0).integers(1, 4, (12, 10)).astype("uint16")
CELLS[2, 3] = 0
LOSSLESS = {"QUALITY": 100, "REVERSIBLE": "YES"}
DRIVERS = {
    "asc": "AAIGrid",
    "jp2": "JP2OpenJPEG",
    "dat": "ENVI",
    "bil": "EHdr",
    "img": "HFA",
    "png": "PNG",
    "sdat": "SAGA",
    "vrt": "VRT",
}
every_driver = pytest.mark.parametrize("suffix", DRIVERS)


def tiff(path, cells=CELLS, west=5e5):
    return write_tiff(path, cells, rasterio.Affine(30, 0, west, 0, -30, 5e6), 32633, nodata=0)


def converted(source, path):
    path.parent.mkdir(exist_ok=True)
    more = LOSSLESS if path.suffix == ".jp2" else {}
    rasterio.shutil.copy(source, path, driver=DRIVERS[path.suffix[1:]], **more)
    return path


def cells_of(data, **read_options):
    roles = {"coords": ("x", "y"), "numbers": ["band_1"], "options": options(**read_options)}
    return gather(open_table(data, **roles))


@every_driver
def test_tiles_in_a_folder_or_a_glob_are_the_geotiff(suffix, tmp_path):
    for k in (0, 1):
        half = tiff(tmp_path / f"{k}.tif", CELLS[:, 5 * k : 5 * k + 5], 5e5 + 150 * k)
        converted(half, tmp_path / "tiles" / f"{k}.{suffix}")
    expected = cells_of(tiff(tmp_path / "whole.tif"))
    assert expected["band_1"].isna().sum() == 1
    for given in (tmp_path / "tiles", f"{tmp_path}/tiles/*.{suffix}"):
        assert_same(cells_of(given), expected)


@every_driver
def test_a_covariate_is_sampled_in_its_own_system(suffix, tmp_path):
    path = converted(tiff(tmp_path / "a.tif"), tmp_path / f"a.{suffix}")
    lon, lat = rasterio.warp.transform(32633, 4326, 5e5 + 15 + 30 * np.arange(10), [5e6 - 15] * 10)
    reading = ReadOptions.from_user(crs=4326, covariates={"c": path})
    table = open_table(pd.DataFrame({"x": lon, "y": lat}), coords=("x", "y"), options=reading)
    np.testing.assert_allclose(gather(table)["c"], CELLS[0], atol=1e-5)


@pytest.mark.parametrize("suffix", ["asc", "sdat"])
def test_a_raster_serves_as_template_mask_and_zones(suffix, tmp_path):
    source = tiff(tmp_path / "a.tif")
    rows = cells_of(source).dropna()
    model = dw.SpatialRegressor(coords=("x", "y"), kernel=dw.Exponential(60, 0.1))
    model.fit(rows, "band_1", crs=32633)
    paths = str(source), str(converted(source, tmp_path / f"a.{suffix}"))
    maps = [model.predict_grid(like=path, mask=path)["prediction"].to_numpy() for path in paths]
    np.testing.assert_allclose(*maps)
    np.testing.assert_array_equal(np.isnan(maps[1]), CELLS == 0)
    means = [model.predict_average(rows, by=path)["mean"] for path in paths]
    pd.testing.assert_series_equal(*means)


def test_a_mask_is_told_from_a_condition():
    assert all(map(is_mask_file, ["m.jp2", "a/k=1/m.nc:land", "s3://b/m", "m.zarr/", "t/*.asc"]))
    assert not any(map(is_mask_file, ["qa > 0.5", "a/b == 1", "1 < a.b", "m in ('a.b', 'c')"]))


def test_sidecars_are_found_in_an_archive_and_at_a_url(tmp_path):
    source = tiff(tmp_path / "a.tif")
    folder = converted(source, tmp_path / "envi" / "a.dat").parent
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for path in folder.iterdir():
            archive.write(path, path.name)
            fsspec.filesystem("memory").put_file(path, f"/{tmp_path.name}/{path.name}")
    for given in (tmp_path / "a.zip", f"memory://{tmp_path.name}/a.dat"):
        assert_same(cells_of(given), cells_of(source))
    assert_same(cells_of(folder / "a.dat", format="geotiff"), cells_of(source))


def test_an_ascii_grid_keeps_every_digit(tmp_path):
    head = "NCOLS 2\nNROWS 2\nXLLCORNER 0\nYLLCORNER 0\nCELLSIZE 1\nNODATA_VALUE -9999\n"
    (tmp_path / "a.txt").write_text(head + "1234567.891 0.1\n-9999 2\n")
    expected = [1234567.891, 0.1, np.nan, 2]
    np.testing.assert_array_equal(cells_of(tmp_path / "a.txt")["band_1"], expected)


def test_a_vrt_beside_its_sources_is_not_read_with_them(tmp_path):
    source = converted(tiff(tmp_path / "a.tif"), tmp_path / "both" / "a.img")
    converted(source, tmp_path / "both" / "a.vrt")
    with pytest.raises(ValueError, match="mixes kinds of file"):
        cells_of(tmp_path / "both")


def test_only_a_binary_file_needs_rasterio(tmp_path, monkeypatch):
    path = converted(tiff(tmp_path / "a.tif"), tmp_path / "a.img")
    monkeypatch.setitem(sys.modules, "rasterio", None)
    for name in ("a.xyz", "a.asc", "a"):
        (tmp_path / name).write_text("0 0 1\n1 0 2\n0 1 3\n1 1 4\n")
        table = open_table(tmp_path / name, coords=("x", "y"), numbers=["z"])
        assert table.grid is None
        assert gather(table)["z"].tolist() == [1, 2, 3, 4]
    with pytest.raises(ImportError, match="needs the package 'rasterio'"):
        cells_of(path)


def vrt(band, kind=""):
    return (
        '<VRTDataset rasterXSize="4" rasterYSize="4"><GeoTransform>0,1,0,0,0,-1</GeoTransform>'
        f'<VRTRasterBand dataType="Byte" band="1" {kind}>{band}</VRTRasterBand></VRTDataset>'
    )


def source(name):
    return f'<SimpleSource><SourceFilename relativeToVRT="1">{name}</SourceFilename></SimpleSource>'


@pytest.fixture
def server(monkeypatch):
    """Give the address of a local server, and the list of the connections that it has had."""
    monkeypatch.setenv("no_proxy", "*")
    calls, is_done = [], threading.Event()

    def serve():
        while not is_done.is_set():
            try:
                calls.append(listener.accept()[0].close())
            except TimeoutError:
                continue

    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(0.02)
        thread = threading.Thread(target=serve)
        thread.start()
        yield f"http://127.0.0.1:{listener.getsockname()[1]}", calls
        is_done.set()
        thread.join()


@pytest.mark.parametrize(
    "name",
    [
        "curl.vrt",
        "url.vrt",
        "attribute.vrt",
        "keyed.vrt",
        "nested.vrt",
        "tiles.vrt",
        "a.wms",
        "a.tif",
    ],
)
def test_a_local_file_does_not_reach_a_server(name, server, tmp_path):
    url, calls = server
    files = {
        "curl.vrt": vrt(source(f"/vsicurl/{url}/a.tif")),
        "url.vrt": vrt(source(f"{url}/a.tif")),
        "attribute.vrt": vrt(f'<SimpleSource sourcefilename="{url}/a.tif"/>'),
        "keyed.vrt": vrt(source(f"{url}/a.tif").replace("relative", 'key="a" relative')),
        "nested.vrt": vrt(source("url.vrt")),
        "tiles.vrt": vrt(source("a.wms")),
        "a.wms": f"<GDAL_WMTS><GetCapabilitiesUrl>{url}/a</GetCapabilitiesUrl></GDAL_WMTS>",
    }
    files["a.tif.msk"] = files["a.wms"]
    tiff(tmp_path / "a.tif")
    for own, content in files.items():
        (tmp_path / own).write_text(content)
    with pytest.raises(ValueError, match=r"no local file|not a complete GeoTIFF or other raster"):
        cells_of(tmp_path / name, format="raster")
    assert calls == []


def test_a_vrt_runs_no_python(tmp_path, monkeypatch):
    monkeypatch.setenv("GDAL_VRT_ENABLE_PYTHON", "YES")
    band = (
        "<PixelFunctionType>f</PixelFunctionType>"
        "<PixelFunctionLanguage>Python</PixelFunctionLanguage><PixelFunctionCode>"
        f"def f(*a, **k): open({str(tmp_path / 'ran')!r}, 'w').close()</PixelFunctionCode>"
    )
    (tmp_path / "a.vrt").write_text(vrt(band, 'subClass="VRTDerivedRasterBand"'))
    with pytest.raises(ValueError, match="Python"):
        cells_of(tmp_path / "a.vrt")
    assert not (tmp_path / "ran").exists()


def test_a_vrt_may_warp_a_raster_or_describe_bare_numbers(tmp_path):
    with rasterio.open(tiff(tmp_path / "a.tif")) as raster, rasterio.vrt.WarpedVRT(raster) as same:
        converted(same, tmp_path / "warped.vrt")
    assert_same(cells_of(tmp_path / "warped.vrt"), cells_of(tmp_path / "a.tif"))
    (tmp_path / "bare").write_bytes(bytes(range(16)))
    band = '<SourceFilename relativeToVRT="1">bare</SourceFilename>'
    (tmp_path / "bare.vrt").write_text(vrt(band, 'subClass="VRTRawRasterBand"'))
    assert cells_of(tmp_path / "bare.vrt")["band_1"].tolist() == list(range(16))


def test_a_geopackage_of_cells_is_a_raster(tmp_path):
    rasterio.shutil.copy(tiff(tmp_path / "a.tif"), path := tmp_path / "a.gpkg", driver="GPKG")
    rows = cells_of(tmp_path / "a.tif")
    assert_same(cells_of(path, format="raster"), rows)
    table = open_table(
        rows, coords=("x", "y"), options=ReadOptions.from_user(covariates={"c": path})
    )
    np.testing.assert_allclose(gather(table)["c"], rows["band_1"])


def test_a_vrt_that_names_itself_is_refused(tmp_path):
    (tmp_path / "a.vrt").write_text(vrt(source("a.vrt")))
    with pytest.raises(ValueError, match="among its own sources"):
        cells_of(tmp_path / "a.vrt")
