"""Compressed files and archives of one dataset. `test_drawn_fields` packs the gridded formats."""

import bz2
import gzip
import shutil
import tarfile
import zipfile

import dask
import fsspec
import geopandas as gpd
import numpy as np
import pytest
import rasterio

from dask_whiten._io.rows.opening import open_table
from tests.io import grib_files
from tests.io.helpers import assert_same, gather, read, write_tiff


def zipped(path, **members):
    with zipfile.ZipFile(path, "w") as archive:
        for name, source in members.items():
            archive.writestr(name, source if isinstance(source, str) else source.read_bytes())
    return path


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx", "gpkg", "nc"])
def test_a_table_in_any_packing(suffix, rows, tmp_path):
    rows, path = rows.round(6).dropna().reset_index(drop=True), tmp_path / f"a.{suffix}"
    if suffix == "gpkg":
        gpd.GeoDataFrame(
            rows, geometry=gpd.points_from_xy(rows["x"], rows["y"]), crs=28992
        ).to_file(path)
    elif suffix == "nc":
        rows.to_xarray().to_netcdf(path)
    else:
        getattr(rows, f"to_{suffix.replace('xlsx', 'excel')}")(path)
    (tmp_path / f"a.{suffix}.gz").write_bytes(gzip.compress(path.read_bytes()))
    (tmp_path / "download").write_bytes(bz2.compress(path.read_bytes()))
    notes = {"README": "", "terms.txt": "", f"__MACOSX/._a.{suffix}": "", "a.xml": ""}
    zipped(tmp_path / "b.zip", **notes, **{f"../../data/a.{suffix}": path})
    for name in (f"a.{suffix}.gz", "download", "b.zip"):
        assert_same(read(tmp_path / name), rows)


def test_a_zipped_raster_keeps_its_world_file(tmp_path):
    transform = rasterio.Affine(2, 0, 10, 0, -2, 50)
    path = write_tiff(
        tmp_path / "a.tif", np.ones((1, 2)), transform, None, profile="BASELINE", tfw="YES"
    )
    archive = zipped(tmp_path / "a.zip", **{"a.tif": path, "a.tfw": tmp_path / "a.tfw"})
    assert gather(open_table(archive, coords=("x", "y"))).to_numpy().tolist() == [
        [11, 49],
        [13, 49],
    ]


def test_a_zipped_zarr_store(rows, tmp_path):
    rows[["x", "y"]].to_xarray().to_zarr(tmp_path / "a.zarr", consolidated=False)
    archive = shutil.make_archive(tmp_path / "b", "zip", tmp_path, "a.zarr")
    assert_same(gather(open_table(archive, coords=("x", "y"))), rows[["x", "y"]])


def test_what_holds_several_datasets_or_is_damaged_is_named(tmp_path):
    with pytest.raises(ValueError, match=r"archive of 2 files: 'a\.nc', 'b\.nc'\. Unpack it"):
        read(zipped(tmp_path / "a.zip", **{"a.nc": "", "b.nc": "", "README.md": ""}))
    with tarfile.open(tmp_path / "a.tar.gz", "w:gz") as archive:
        archive.add(tmp_path / "a.zip")
    with pytest.raises(ValueError, match="is a tar archive"):
        read(tmp_path / "a.tar.gz")
    (tmp_path / "a.nc.gz").write_bytes(
        gzip.compress(b"\x89HDF" + np.random.default_rng(0).bytes(99_999))[:-50]
    )
    with pytest.raises(ValueError, match=r"a\.nc\.gz is cut short"):
        read(tmp_path / "a.nc.gz")


@pytest.mark.slow
def test_workers_unpack_for_themselves(client, tmp_path):
    cells = np.arange(6.0).reshape(2, 3)
    (path := tmp_path / "a.grib2.gz").write_bytes(
        gzip.compress(grib_files.message("polar", 64, cells))
    )
    with dask.config.set({"temporary-directory": str(own := tmp_path / "own")}):
        table = open_table(path, coords=("longitude", "latitude"), numbers=["t"])
    shutil.rmtree(own)
    assert gather(table)["t"].tolist() == cells.ravel().tolist()


def test_grib_from_a_url(tmp_path):
    cells, url = np.arange(6.0).reshape(2, 3), f"memory://{tmp_path.name}.grib2"
    fsspec.filesystem("memory").pipe(url, grib_files.message("regular", 64, cells))
    table = open_table(url, coords=("longitude", "latitude"), numbers=["t"])
    assert gather(table)["t"].tolist() == cells.ravel().tolist()
