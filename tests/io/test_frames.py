import subprocess
import sys
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from tests.io.helpers import ROLES, assert_same, gather, options, read


def test_pandas_slices_share_memory_and_keep_the_index(rows, small_partitions):
    rows.index = np.arange(len(rows))[::-1] // 2
    wider = rows.assign(unused=1)
    table = open_table(wider, **ROLES, optional=["absent", "x"])
    assert (len(table.partitions), table.n_rows, table.paths) == (4, 60, ())
    assert table.columns == tuple(rows.columns)
    assert np.shares_memory(table.partitions[1].compute()["x"].to_numpy(), wider["x"].to_numpy())
    pd.testing.assert_frame_equal(gather(table), rows)


def test_dask_frame_with_a_coordinate_in_its_index(rows):
    table = open_table(dd.from_pandas(rows.set_index("x"), npartitions=3, sort=False), **ROLES)
    assert table.n_rows is None
    assert_same(gather(table), rows)


@pytest.mark.parametrize("wrap", [np.asarray, lambda data: da.from_array(data, 2)])
def test_array_columns_are_numbers_and_may_have_several_roles(wrap):
    data = np.arange(12.0).reshape(4, 3)
    table = open_table(wrap(data), coords=(2, 0), numbers=[1], others=[0, 1])
    np.testing.assert_array_equal(gather(table)[[0, 1, 2]], data)


def test_sentinels_match_in_the_column_precision_and_leave_the_input_alone():
    frame = pd.DataFrame(
        {
            "x": np.float32([1, -9999.9, 3]),
            "n": pd.array([-1, None, 2], "Int16"),
            "kind": ["a", "unknown", "-1"],
        }
    )
    before = frame.copy()
    chosen = options(na_values={"x": "-9999.9", "n": -1, "kind": ["unknown"]})
    found = gather(open_table(frame, coords="x", others=["n", "kind"], options=chosen))
    assert found.isna().T.to_numpy().tolist() == [[0, 1, 0], [1, 1, 0], [0, 1, 0]]
    pd.testing.assert_frame_equal(frame, before)


def test_labels_are_the_same_in_every_form(tmp_path):
    frame = pd.DataFrame({"x": [0.0, 1, 2], "soil": [1, np.nan, 12]})
    frame.to_csv(tmp_path / "a.csv", index=False)
    frame.to_parquet(tmp_path / "a.parquet")
    forms = [frame.astype({"soil": kind}) for kind in ("float32", "Int64", "category")]
    for data in (*forms, tmp_path / "a.csv", tmp_path / "a.parquet"):
        for how in ({"text": ["soil"]}, {"options": options(categorical="soil")}):
            found = gather(open_table(data, coords="x", others=["soil"], **how))
            assert_same(found, frame.assign(soil=["1", None, "12"]))


def test_times_become_utc():
    local = pd.to_datetime(["2024-06-01 12:00"]).tz_localize("Europe/Paris")
    for times in (local, ["2024-06-01T12:00+02:00"]):
        found = gather(open_table(pd.DataFrame({"x": [1], "t": times}), coords="x", time="t"))
        assert found["t"].tolist() == [pd.Timestamp("2024-06-01 10:00")]


@pytest.mark.parametrize("wrap", [lambda frame: frame, dd.from_pandas])
def test_fingerprint_follows_values_and_options(rows, wrap):
    def fingerprint(frame, **extra):
        return open_table(wrap(frame, **size), **ROLES, **extra).fingerprint()

    size = {"npartitions": 2} if wrap is dd.from_pandas else {}
    assert fingerprint(rows) == fingerprint(rows.copy())
    assert fingerprint(rows) != fingerprint(rows.assign(y=rows["y"] + 1))
    assert fingerprint(rows) != fingerprint(rows, options=options(na_values=0))


def test_mistakes_are_named(rows):
    with pytest.raises(ValueError, match="Did you mean 'zinc'"):
        read(rows, numbers=["zink"])
    with pytest.raises(ValueError, match="Did you mean 'land'"):
        read(rows, options=options(categorical="lnd"))
    with pytest.raises(ValueError, match="2 columns called 'x'"):
        read(pd.concat([rows, rows[["x"]]], axis=1))
    with pytest.raises(ValueError, match="'zinc' cannot be categorical"):
        read(rows, others=["zinc"], options=options(categorical="zinc"))
    with pytest.raises(ValueError, match="Cannot read a dict"):
        read({})


@pytest.mark.parametrize(
    "given",
    [{"sep": ";"}, {"decimal": ";"}, {"encoding": "nope"}, {"data_row": 0}, {"dayfirst": "2"}],
)
def test_bad_read_options(given):
    with pytest.raises(ValueError, match=next(iter(given))):
        ReadOptions.from_user(read_options=given)


def test_credentials_stay_out_of_the_repr():
    assert "secret" not in repr(ReadOptions.from_user(storage_options={"key": "secret"}))


def test_heavy_readers_are_not_imported():
    heavy = {"geopandas", "laspy", "netCDF4", "pyproj", "rasterio", "dask_whiten._io.grid"}
    code = f"import sys, dask_whiten._io.rows.opening; print({heavy} & set(sys.modules))"
    root = Path(__file__).parents[2]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=root).strip() == b"set()"
