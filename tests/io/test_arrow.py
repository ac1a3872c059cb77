"""Arrow tables, Polars frames and Feather files give what the same pandas frame gives."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.feather
import pytest

import dask_whiten as dw
from dask_whiten._io.rows.opening import open_table
from dask_whiten.diagnostics import moran
from dask_whiten.features import SpatialLag
from dask_whiten.model_selection import BlockKFold
from tests.io.helpers import ROLES, assert_same, read

KERNEL = dw.Exponential(1000, 0.2)
every_library = pytest.mark.parametrize("convert", [pa.Table.from_pandas, pl.from_pandas])


@pytest.fixture
def full(rows):
    rows = rows.dropna().reset_index(drop=True)
    return rows.assign(land=rows["land"].astype("category"))


@every_library
def test_a_table_is_read_by_its_names(convert, rows):
    assert_same(read(convert(rows)), read(rows))


def test_categories_decimals_and_an_index_keep_their_meaning():
    frame = pd.DataFrame({"x": [1.0, 2], "soil": pd.Categorical(["1", "2"]), "wet": [True, None]})
    frame = frame.assign(y=[Decimal("0.1"), Decimal("0.7")]).set_index("x")
    table = open_table(pa.table(frame), coords=("x", "y"), others=["soil", "wet"])
    assert table.categorical == ("soil",)
    expected = {"x": [1, 2], "y": [0.1, 0.7], "soil": ["1", "2"], "wet": [1, np.nan]}
    assert_same(table.partitions[0].compute(), pd.DataFrame(expected))


@every_library
def test_an_estimator_takes_the_target_by_name_or_as_a_column(convert, full):
    model = dw.SpatialRegressor(coords=("x", "y"), features=["depth", "land"], kernel=KERNEL)
    expected = model.fit(full, "zinc").predict(full[:9])
    score = model.score(full, "zinc")
    table, features = convert(full), convert(full.drop(columns="zinc"))
    for X, y in ((table, "zinc"), (features, table["zinc"])):
        model.fit(X, y)
        np.testing.assert_allclose(model.predict(convert(full.iloc[:9, ::-1])), expected)
        assert model.score(X, y) == pytest.approx(score)
    by_land = model.predict_average(table, by="land")
    pd.testing.assert_frame_equal(
        by_land,
        model.predict_average(full, by=table["land"]),
        check_names=False,
        check_categorical=False,
        check_index_type=False,
    )


@every_library
def test_columns_in_another_order_are_not_taken_by_position(convert, full):
    model = dw.SpatialRegressor(coords=(0, 1), kernel=KERNEL).fit(convert(full), "zinc")
    with pytest.raises(ValueError, match="same order"):
        model.predict(convert(full.iloc[:, ::-1]))


@every_library
def test_a_classifier_keeps_its_labels(convert, full):
    model = dw.SpatialClassifier(coords=("x", "y"), features=[], kernel=KERNEL)
    table = convert(full)
    found = model.fit(table, table["land"]).predict(table)
    np.testing.assert_array_equal(found, model.fit(full, "land").predict(full))


@every_library
def test_transformers_splitters_and_diagnostics_take_it(convert, full):
    def results(data):
        lags = SpatialLag(coords=("x", "y")).fit_transform(data, "zinc")
        folds = [test.tolist() for _, test in BlockKFold(3, coords=("x", "y")).split(data)]
        return lags.to_numpy().tolist(), folds, repr(moran(data, ("x", "y"), "zinc"))

    numbers = full.drop(columns="land")
    assert results(convert(numbers)) == results(numbers)


def test_a_lazy_frame_is_told_to_collect(rows):
    lazy = pl.from_pandas(rows).lazy()
    with pytest.raises(ValueError, match="collect"):
        dw.whiten(lazy, ("x", "y"), target="zinc")
    with pytest.raises(ValueError, match="collect"):
        dw.SpatialRegressor(coords=("x", "y")).fit(lazy, "zinc")


WRITERS = {
    "batches": lambda rows, path: pa.feather.write_feather(rows, path, chunksize=7),
    "one batch": lambda rows, path: rows.to_feather(path, compression="uncompressed"),
    "polars": lambda rows, path: pl.from_pandas(rows).write_ipc(path),
    "categories": lambda rows, path: pl.from_pandas(rows.astype({"land": "category"})).write_ipc(
        path
    ),
}


@pytest.mark.parametrize("writer", WRITERS)
def test_feather_is_read_in_partitions(writer, rows, small_partitions, tmp_path):
    WRITERS[writer](rows.iloc[:, ::-1].assign(note="a text that is not in use"), tmp_path / "a")
    table = open_table(tmp_path / "a", **ROLES)
    assert (table.n_rows, len(table.partitions) > 3) == (len(rows), True)
    assert_same(read(tmp_path / "a"), read(rows))
    assert_same(read(tmp_path / "a", others=[]), read(rows, others=[]))


def test_a_cut_feather_file_is_named(rows, tmp_path):
    rows.to_feather(path := tmp_path / "a.feather")
    path.write_bytes(path.read_bytes()[:-20])
    with pytest.raises(ValueError, match="not a complete Arrow or Feather"):
        read(path)
