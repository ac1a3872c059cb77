"""Hypothesis draws the form of an input, and the result is that of the clean table."""

import csv
import io
import tempfile
from pathlib import Path
from unittest import mock

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import dask_whiten as dw
from dask_whiten._io.rows.opening import open_table
from tests.io.helpers import assert_same, gather, options

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
KERNEL = dw.Exponential(2, 0.1)


def examples(n):
    return settings(max_examples=n, derandomize=True, database=None, deadline=None)


@st.composite
def tables(draw):
    """Points that are scattered, on a line, or piled up, with gaps in any column."""
    n, random = draw(st.integers(4, 30)), np.random.default_rng(draw(st.integers(0, 99)))
    rows = random.uniform(0, 5, (n, 4))
    shape = draw(st.sampled_from(["scattered", "line", "piles", "one place"]))
    if shape != "scattered":
        rows[:, :2] = {"line": rows[:, :2] * [1, 0], "piles": rows[:, :2] // 3, "one place": 0}[
            shape
        ]
    for row, column in draw(st.lists(st.tuples(st.integers(2, n - 1), st.integers(0, 3)))):
        rows[row, column] = np.nan
    return pd.DataFrame(rows, columns=["x", "y", "a", "z"])


def pieces(draw, n):
    """Cut n rows into runs, some of which may be empty."""
    edges = [0, *sorted(draw(st.lists(st.integers(0, n), max_size=3))), n]
    return [slice(*edges[k : k + 2]) for k in range(len(edges) - 1)]


def whiten(data, names=("x", "y", "a", "z"), **more):
    w = dw.whiten(data, names[:2], features=[names[2]], target=names[3], kernel=KERNEL, **more)
    return da.concatenate([w.X, da.stack([w.y, w.variance, w.row], 1)], 1).compute()


@pytest.mark.parametrize("form", ["dask", "masked", "masked dask", "csv", "parquet", "nc"])
@examples(4)
@given(tables(), st.data())
def test_any_form_of_a_table_whitens_alike(form, rows, data):
    cuts, expected = pieces(data.draw, len(rows)), whiten(rows)
    if form == "dask":
        found = whiten(dd.from_map(lambda cut: rows[cut], cuts, meta=rows[:0]))
    elif form.startswith("masked"):
        array = np.ma.array(rows.fillna(0).to_numpy(), mask=rows.isna())
        chunks = (tuple(cut.stop - cut.start for cut in cuts), 3)
        found = whiten(array if form == "masked" else da.from_array(array, chunks), range(4))
    else:
        with tempfile.TemporaryDirectory() as folder:
            for k, cut in enumerate(cuts):
                part, path = rows[cut].fillna(-1), Path(folder, f"part{5 * k}.{form}")
                if form == "nc":  # each file counts its rows from 0, or they count on
                    restart = data.draw(st.booleans())
                    part.reset_index(drop=restart).to_xarray().to_netcdf(path)
                else:
                    getattr(part, f"to_{form}")(path, index=False)
            found = whiten(folder, na_values=-1)
    assert_array_equal(found, expected)


@examples(5)
@given(tables(), st.integers(1, 4))
def test_a_shuffled_frame_has_the_same_likelihood(rows, n_partitions):
    """With every earlier row as a neighbour, the cross-products do not depend on the order."""
    shuffled = dd.from_pandas(rows, n_partitions).shuffle("a")
    found, expected = whiten(shuffled)[:, :3], whiten(rows)[:, :3]
    assert_allclose(found.T @ found, expected.T @ expected, rtol=1e-8, atol=1e-10)


@examples(25)
@given(st.data())
def test_any_form_of_a_grid_gives_each_cell_once(data):
    draw, dims = data.draw, ("time", "y", "x")
    shape = draw(st.tuples(*[st.integers(1, 4)] * 3))
    steps = draw(st.tuples(*[st.sampled_from([1, -1])] * 3))
    axes = {dim: step * np.arange(n) for dim, step, n in zip(dims, steps, shape, strict=True)}
    z = np.arange(1.0, np.prod(shape) + 1).reshape(shape)
    z[z % draw(st.integers(2, 9)) == 0] = np.nan
    grid = xr.Dataset({"z": (dims, z), "a": (dims[1:], np.nan_to_num(z[0]))}, axes)
    expected = grid.to_dataframe(dims).reset_index()[["x", "y", "z", "a", "time"]]
    grid["z"] = grid["z"].transpose(*draw(st.permutations(dims)))
    grid["a"] = grid["a"].transpose(*draw(st.permutations(dims[1:])))
    roles = {"coords": ("x", "y"), "numbers": ["z", "a"], "time": "time"}
    form = draw(st.sampled_from(["files", "ragged files", "chunked", "masked"]))
    with tempfile.TemporaryDirectory() as folder:
        if form.endswith("files"):
            first, second, _ = draw(st.permutations(dims))
            cuts, k = pieces(draw, grid.sizes[second]), draw(st.integers(0, 9))
            for strip in pieces(draw, grid.sizes[first]):
                for cut in pieces(draw, grid.sizes[second]) if form == "ragged files" else cuts:
                    if (tile := grid.isel({first: strip, second: cut}))["z"].size:
                        tile.to_netcdf(Path(folder, f"{(k := k + 7) % 101}.nc"))
        elif form == "chunked":
            grid = grid.chunk({dim: draw(st.integers(1, 3)) for dim in dims})
        else:
            hidden = np.ma.array(grid["z"].fillna(0).values, mask=grid["z"].isnull().values)
            grid["z"] = (grid["z"].dims, da.from_array(hidden, 2))
        with mock.patch("dask_whiten._io.grid.PARTITION_ROWS", draw(st.sampled_from([100, 7]))):
            found = gather(open_table(folder if form.endswith("files") else grid, **roles))
    order = ["time", "y", "x"]
    assert_same(found.sort_values(order), expected.sort_values(order))


LABELS = st.text(st.sampled_from('ab é,;"\n|\t#'), max_size=5).map(lambda text: f"k{text}z")
NUMBERS = st.one_of(st.floats(allow_infinity=False), st.integers(-(10**9), 10**9))


@examples(60)
@given(st.lists(st.tuples(NUMBERS, NUMBERS, LABELS | st.just("")), min_size=1), st.data())
def test_csv_text_reads_as_in_pandas(rows, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    delimiter, ending, gap = pick(",", ";", "\t", "|"), pick("\n", "\r\n"), pick("", "NA", "NaN")
    decimal, spelling = pick(".", "." if delimiter == "," else ","), pick("{!r}", "{:.6e}", "{:+f}")
    text = io.StringIO(newline="")
    quoting = pick(csv.QUOTE_MINIMAL, csv.QUOTE_ALL)
    writer = csv.writer(text, delimiter=delimiter, lineterminator=ending, quoting=quoting)
    order = data.draw(st.permutations(range(4)))
    writer.writerow([("x", "v", "kind", "id")[k] for k in order])
    for number, (*values, label) in enumerate(rows):
        fields = [gap if v != v else spelling.format(v).replace(".", decimal) for v in values]
        writer.writerow([(*fields, label, number)[k] for k in order])
        text.write(pick("", "", ending))
    content = text.getvalue().removesuffix(pick("", ending))
    expected = pd.read_csv(
        io.StringIO(content),
        sep=delimiter,
        decimal=decimal,
        float_precision="round_trip",
        dtype={"x": float, "v": float, "kind": object},
    )
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch("dask_whiten._io.formats.delimited.reader.PARTITION_ROWS", pick(10**6, 2)),
        mock.patch("dask_whiten._io.formats.delimited.fields._FEWEST_BYTES", pick(0, 10**6)),
    ):
        Path(folder, "a.csv").write_bytes(content.encode(pick("utf-8", "utf-8-sig", "utf-16")))
        roles = {"coords": ("id", "x"), "numbers": ["v"], "text": ["kind"]}
        found = gather(open_table(folder, **roles, options=options(decimal=decimal)))
    assert_same(found[list(expected)], expected)
