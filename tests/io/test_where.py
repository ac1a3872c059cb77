"""``where``: its language, its three-valued logic, and what the scan makes of failed rows."""

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import dask_whiten as dw
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.table import ReadOptions
from dask_whiten._io.rows.tally import EXCLUDED
from tests.io.helpers import gather

KERNEL = dw.Exponential(range=5, nugget=0.05)
NAN = np.nan
ROWS = pd.DataFrame(
    {
        "x": np.arange(6.0),
        "y": np.zeros(6),
        "qa": np.float32([0.7, 0.2, NAN, 0.9, 0.69, 1]),
        "flags": [0, 4, 5, 2, -4, 1],
        "mode": ["R", "D", None, "A", "D", "R"],
        "qc": ["1", "2", "4", None, "1", "A"],
        "sea ice": [0, 1, 0, 1, NAN, 0],
        "day": pd.date_range("2024-01-01", periods=6),
    }
)
PASSING = {
    "qa >= 0.7": [0, 3, 5],
    "not qa < 0.7": [0, 3, 5],
    "qa != 1": [0, 1, 3, 4],
    "0.2 < qa <= 0.9": [0, 3, 4],
    "qa > 0.8 or flags == 5": [2, 3, 5],
    "flags == 0 or flags == 4 and qa < 0.5": [0, 1],
    "(flags == 0 or flags == 4) and qa < 0.5": [1],
    "(qa > 0.5) & (flags > 0)": [3, 5],
    "flags & 4 == 0": [0, 3, 5],
    "flags & 0b11": [2, 3, 5],
    "`sea ice` & 0x1 in [0]": [0, 2, 5],
    "flags not in (0, -4, 5,)": [1, 3, 5],
    "not `sea ice`": [0, 2, 5],
    "not`sea ice`and\n  flags in {5}": [2],
    " mode in ('R') ": [0, 5],
    "x > flags": [3, 4, 5],
    "mode in ('R', \"A\")": [0, 3, 5],
    "mode != 'D'": [0, 3, 5],
    "qc in (1, b'2')": [0, 1, 4],
    "flags == '4'": [1],
    "'2024-01-03' <= day and day < '2024-01-05T00:00'": [2, 3],
}


def passing(data, where, coords=("x", "y"), **roles):
    table = open_table(data, coords=coords, options=ReadOptions.from_user(where=where), **roles)
    rows = gather(table)
    assert list(rows.columns) == [*table.columns, EXCLUDED]
    return np.flatnonzero(~rows[EXCLUDED]).tolist()


@pytest.mark.parametrize("form", ["pandas", "nullable", "dask", "csv", "parquet", "netcdf"])
def test_every_form_selects_the_same_rows(form, tmp_path):
    data = tmp_path / "rows"
    if form == "csv":
        ROWS.to_csv(data, index=False)
    elif form == "parquet":
        ROWS.to_parquet(data, row_group_size=2)
    elif form == "netcdf":  # flags as single bytes, as Argo has them
        chars = {name: ROWS[name].fillna(" ").to_numpy("S1") for name in ("mode", "qc")}
        cells = {name: ("row", chars.get(name, ROWS[name].to_numpy())) for name in ROWS}
        xr.Dataset(cells).to_netcdf(data, encoding={name: {"_FillValue": b" "} for name in chars})
    else:
        data = {"pandas": ROWS, "nullable": ROWS.convert_dtypes(), "dask": dd.from_pandas(ROWS, 3)}[
            form
        ]
    assert {where: passing(data, where) for where in PASSING} == PASSING


def test_a_packed_value_equals_the_number_that_it_stands_for():
    rows = pd.DataFrame({"x": np.arange(101), "y": 0, "qa": np.arange(101) * 0.01})
    assert rows["qa"][57] > 0.57
    assert passing(rows, "qa == 0.57") == [57]
    assert passing(rows, "qa > 0.57")[0] == 58


def test_the_columns_of_an_array_go_in_backticks():
    assert passing(ROWS.iloc[:, :4].to_numpy(), "`3` > 2", coords=(0, 1)) == [1, 2]


def test_the_highest_bit_of_a_wide_flag():
    rows = pd.DataFrame({"x": 0, "y": 0, "f": np.array([2**63 + 1, 2**63, 1], np.uint64)})
    assert passing(rows, f"f & {2**63 + 1} == {2**63 + 1}") == [0]


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("qa = 1", "Write =="),
        ("qa > 1 & flags < 2", "Join conditions with 'and'"),
        ("qa > 1 | flags < 2", "with 'or'"),
        ("qa >", "at its end"),
        ("", "at its end"),
        ("abs(qa) > 1", r"at '\(qa\) > 1'"),
        ("qa + 1 > 2", "cannot be read"),
        ("(qa > 1", "at its end"),
        ("qa in (flags)", "list of numbers"),
        ("'qa' > 1", "names no column"),
        ("qa > 1 or 2", "names no column"),
        ("(" * 99 + "qa" + ")" * 99, "nested"),
        ("qa if flags else x", "cannot be read at 'if"),
        ("mode == 'R' 'D'", "cannot be read"),
        ("(qa)[0] > 1", "cannot be read"),
        ("(qa, flags)", "cannot be read"),
        ("mode in 'RA'", "list of numbers"),
        ("qa in ()", "list of numbers"),
        ("0 < qa in (1, 2)", "cannot be read"),
        ("(qa > 1) == 1", "Only columns and constants"),
        ("not " * 60 + "qa", "nested"),
        pytest.param(" & ".join(["(qa > 1)"] * 20_000), "long chain with 'and'", id="chain"),
        (True, "must be text"),
        ("quality > 1", "no column 'quality'.*'qa', 'flags'"),
        ("qa == 'good'", "holds numbers"),
        ("mode > 1", "text such as 'R'"),
        ("qa & 1", "not an exact whole number"),
        ("day > 5", "not a date"),
    ],
)
def test_refusals(where, message):
    with pytest.raises(ValueError, match=message):
        passing(ROWS, where)


@pytest.fixture
def flagged():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(rng.uniform(0, 9, (80, 3)), columns=["x", "y", "z"])
    rows["qa"], rows["soil"] = np.arange(80) % 4, "clay"
    rows.loc[::3, "soil"] = "sand"
    rows.loc[0, ["x", "z", "soil"]] = [np.inf, NAN, "unknown"]  # none of which is then a fault
    return rows


@pytest.mark.filterwarnings("error")
def test_failed_rows_are_left_out_in_silence(flagged):
    roles = {"coords": ("x", "y"), "target": "z", "features": ["soil"], "kernel": KERNEL}
    found = dw.whiten(flagged, where="qa > 0", missing="raise", **roles)
    expected = dw.whiten(flagged[flagged["qa"] > 0], **roles)
    np.testing.assert_array_equal(found.y, expected.y)
    np.testing.assert_array_equal(found.row, np.flatnonzero(flagged["qa"]))
    assert found.feature_names == expected.feature_names
    moran = {"coords": ("x", "y"), "values": "z", "permutations": 0}
    assert dw.diagnostics.moran(flagged, where="qa > 0", **moran).n_rows == 60


def test_only_rows_that_pass_are_counted(flagged):
    flagged.loc[[4, 5, 8], "z"] = -9999
    roles = {"coords": ("x", "y"), "target": "z", "kernel": KERNEL, "na_values": -9999}
    with pytest.warns(UserWarning, match=r"1 of 60 rows with NaN: 1 in 'z' \(1 listed in"):
        dw.whiten(flagged, where="qa > 0", **roles)
    with pytest.raises(ValueError, match=r"in 1 row .* such as row 5\."):
        dw.whiten(flagged, where="qa > 0", missing="raise", **roles)
    with pytest.raises(ValueError, match="None of the 80 rows passes"):
        dw.whiten(flagged, where="qa > 9", **roles)


def test_new_rows_are_tested_only_if_asked(flagged):
    model = dw.SpatialRegressor(coords=("x", "y"), features=[], kernel=KERNEL)
    model.fit(flagged, "z", where="qa > 0")
    new = flagged[1:]
    everywhere = model.predict(new[["x", "y"]])
    assert np.isfinite(everywhere).all()
    chosen = model.predict(new, where="qa == 2")
    np.testing.assert_array_equal(chosen, np.where(new["qa"] == 2, everywhere, NAN))


def test_a_resumed_job_must_have_the_same_condition(flagged, tmp_path):
    roles = {"coords": ("x", "y"), "target": "z", "kernel": KERNEL}
    dw.whiten(flagged, where="qa > 0", scratch=tmp_path, resume=True, **roles)
    with pytest.raises(ValueError, match="input"):
        dw.whiten(flagged, where="qa > 1", scratch=tmp_path, resume=True, **roles)


@pytest.mark.filterwarnings("error")
def test_a_failed_cell_becomes_a_gap():
    rng, dims = np.random.default_rng(0), ("y", "x")
    cells = {name: (dims, rng.normal(size=(9, 9))) for name in ("sst", "depth", "quality")}
    scene = xr.Dataset(cells, {"x": np.arange(9.0), "y": np.arange(9.0)})
    roles = {"coords": ("x", "y"), "target": "sst", "features": ["depth"], "kernel": KERNEL}
    found = dw.fill_gaps(scene, where="quality > -1", **roles)
    expected = dw.fill_gaps(scene.assign(sst=scene["sst"].where(scene["quality"] > -1)), **roles)
    xr.testing.assert_equal(found, expected)
    np.testing.assert_array_equal(found["std"] > 0, scene["quality"] <= -1)
