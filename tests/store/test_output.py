import csv

import dask.array as da
import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from dask_whiten._io.grid import Grid
from dask_whiten._io.output import columns as output
from dask_whiten._io.output.columns import check_output, write_predictions
from dask_whiten._io.paths import overlaps

VALUES = np.append(np.random.default_rng(0).normal(size=24), np.nan)
READERS = {
    "parquet": pd.read_parquet,
    "csv": lambda path: pd.read_csv(path, engine="pyarrow"),
    "zarr": lambda path: xr.open_zarr(path, consolidated=False).compute(),
}


def columns(shift=0):
    values = da.from_array(VALUES, 10)
    return {"prediction": values + shift, "std": abs(values)}


@pytest.mark.parametrize("scheme", ["", "memory://"])
@pytest.mark.parametrize("suffix", READERS)
def test_write_refuse_and_overwrite(tmp_path, suffix, scheme):
    path = f"{scheme}{tmp_path}/new/out.{suffix}"
    write_predictions(path, columns())
    with pytest.raises(ValueError, match="overwrite=True"):
        write_predictions(path, columns(1))
    np.testing.assert_array_equal(READERS[suffix](path)["prediction"], VALUES)
    write_predictions(path, columns(1), overwrite=True)
    np.testing.assert_array_equal(READERS[suffix](path)["prediction"], VALUES + 1)
    fs, folder = fsspec.url_to_fs(f"{scheme}{tmp_path}/new")
    assert len(fs.ls(folder)) == 1


def test_shared_work_is_computed_once(tmp_path):
    calls = []
    base = da.arange(20.0, chunks=5).map_blocks(lambda b: calls.append(1) or b, meta=np.empty(0))
    write_predictions(tmp_path / "out.zarr", {"a": base + 1, "b": base * 2})
    assert len(calls) == 4


def test_with_worker_processes(tmp_path, client):
    write_predictions(tmp_path / "out.csv", columns())
    np.testing.assert_array_equal(READERS["csv"](tmp_path / "out.csv")["std"], abs(VALUES))


def test_a_failed_run_leaves_the_old_output(tmp_path):
    path = tmp_path / "out.zarr"
    write_predictions(path, columns())
    broken = da.ones(4, chunks=2).map_blocks(lambda block: 1 / 0, meta=np.empty(0))
    with pytest.raises(ZeroDivisionError):
        write_predictions(path, {"prediction": broken}, overwrite=True)
    np.testing.assert_array_equal(READERS["zarr"](path)["prediction"], VALUES)
    assert list(tmp_path.iterdir()) == [path]


def test_text_cannot_run_as_a_formula(tmp_path):
    text = np.array(["=1+1", " @A1", "-2+3", "-2.5", "plain", None], dtype=object)
    data = {"=name": da.from_array(text, 4), "value": -da.arange(1.0, 7, chunks=4)}
    write_predictions(tmp_path / "out.csv", data)
    first, second = zip(*csv.reader((tmp_path / "out.csv").read_text().splitlines()), strict=True)
    assert first == ("'=name", "'=1+1", "' @A1", "'-2+3", "-2.5", "plain", "")
    assert second[1:3] == ("-1", "-2")


def test_a_lone_missing_value_keeps_its_line(tmp_path):
    write_predictions(tmp_path / "out.csv", {"prediction": columns()["prediction"]})
    np.testing.assert_array_equal(READERS["csv"](tmp_path / "out.csv")["prediction"], VALUES)


def test_refusals(tmp_path):
    xr.Dataset({"theirs": ("a", [1])}).to_zarr(tmp_path / "data.zarr", consolidated=False)
    with pytest.raises(ValueError, match="never replaced"):
        write_predictions(tmp_path / "data.zarr", columns(), overwrite=True)
    with pytest.raises(ValueError, match="overlaps the input"):
        check_output(tmp_path / "out.csv", inputs=[str(tmp_path)])
    with pytest.raises(ValueError, match="needs a grid"):
        check_output(tmp_path / "out.nc", grid=None)
    check_output(tmp_path / "out.nc")
    with pytest.raises(ValueError, match=r"\.parquet, \.csv"):
        check_output(tmp_path / "out.xlsx")


def test_overlaps(tmp_path):
    (tmp_path / "link").symlink_to(tmp_path / "data")
    assert overlaps(tmp_path / "link" / "out.csv", f"file://{tmp_path}/other/../data/")
    assert not overlaps(tmp_path / "data", tmp_path / "data2")
    assert overlaps("s3://bucket/a/", "s3a://bucket/a/b.zarr")
    assert not overlaps("s3://bucket/a", "/bucket/a")


@pytest.mark.parametrize("suffix", [".parquet", ".csv", ".zarr", ".nc", ".tif"])
def test_an_output_that_is_cut_short_replaces_nothing(tmp_path, monkeypatch, suffix):
    grid = Grid(("y", "x"), (5, 5), xr.Dataset(coords={"y": -np.arange(5.0), "x": np.arange(5.0)}))
    path, write = tmp_path / f"out{suffix}", output._WRITERS[suffix]

    def contents():
        return {file: file.read_bytes() for file in tmp_path.rglob("*") if file.is_file()}

    def cut_short(result, *more):
        write(result, *more)
        if result.is_dir():
            (result / "std/c/0/0").unlink()
        else:
            result.write_bytes(result.read_bytes()[:-100])

    write_predictions(path, columns(), grid=grid)
    before = contents()
    monkeypatch.setitem(output._WRITERS, suffix, cut_short)
    with pytest.raises((OSError, ValueError)):
        write_predictions(path, columns(1), grid=grid, overwrite=True)
    assert contents() == before
