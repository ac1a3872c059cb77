import decimal

import pandas as pd
import pytest

import dask_whiten as dw
from dask_whiten._io.rows.opening import open_table
from tests.io.helpers import ROLES, assert_same, gather, options, read


@pytest.mark.parametrize("group_rows", [5, 1000])
def test_row_groups_are_joined_or_split(rows, tmp_path, small_partitions, group_rows):
    rows.to_parquet(tmp_path / "no-suffix", row_group_size=group_rows)
    table = open_table(tmp_path / "no-suffix", **ROLES)
    assert (len(table.partitions), table.n_rows) == (4, 60)
    assert_same(gather(table), rows)


def test_folder_and_glob_in_natural_order_with_differing_types(rows, tmp_path):
    casts = [int, "float32", str, "category", "Int64"]
    for i in range(12):
        part = rows[5 * i : 5 * i + 5].astype(
            {"y": casts[i % 5], "land": ["category", object][i % 2]}
        )
        if i == 7:
            part["y"] = part["y"].map(decimal.Decimal)
        part.to_parquet(tmp_path / f"part.{i}.parquet")
    rows[:0].to_parquet(tmp_path / "part.12.parquet")
    (tmp_path / "_SUCCESS").touch()
    (tmp_path / "README.md").write_text("notes")
    assert_same(read(tmp_path), rows)
    assert_same(read(f"{tmp_path}/*.parquet"), rows)
    assert open_table(tmp_path, **ROLES).paths == (str(tmp_path),)


def test_hive_folders_become_columns(rows, tmp_path):
    rows = rows.dropna(subset="land").assign(depth=lambda frame: frame.index % 2 * 10)
    rows.to_parquet(tmp_path, partition_cols=["depth", "land"])
    assert_same(read(tmp_path).sort_values("x"), rows.sort_values("x"))


def test_url_and_fingerprint(rows, tmp_path):
    url = f"memory://{tmp_path.name}/a.parquet"
    rows.to_parquet(url)
    before = open_table(url, **ROLES).fingerprint()
    assert_same(read(url), rows)
    assert open_table(url, **ROLES).fingerprint() == before
    rows[1:].to_parquet(url)
    assert open_table(url, **ROLES).fingerprint() != before


def test_a_feature_that_is_text_in_one_file_needs_a_decision(rows, tmp_path):
    rows.assign(land=1).to_parquet(tmp_path / "a.parquet")
    rows.assign(land="1").to_parquet(tmp_path / "b.parquet")
    with pytest.raises(ValueError, match=r"numbers in .*a\.parquet and text in .*categorical"):
        read(tmp_path)
    assert set(read(tmp_path, options=options(categorical="land"))["land"]) == {"1"}


def test_faults_are_named(rows, tmp_path):
    with pytest.raises(ValueError, match="does not exist"):
        read(tmp_path / "absent.parquet")
    with pytest.raises(ValueError, match="no data files"):
        read(tmp_path)
    path = tmp_path / "a.parquet"
    rows.assign(zinc="high").to_parquet(path)
    with pytest.raises(ValueError, match=r"'zinc' is not a number in 60 rows.*'high'"):
        dw.whiten(path, ("x", "y"), target="zinc")
    rows.assign(zinc=pd.Timestamp(0)).to_parquet(path)
    with pytest.raises(ValueError, match="'zinc' holds dates"):
        read(path)
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="not a complete Parquet file"):
        read(path)
    rows.to_csv(tmp_path / "b.csv")
    with pytest.raises(ValueError, match="mixes kinds of file"):
        read(tmp_path)
