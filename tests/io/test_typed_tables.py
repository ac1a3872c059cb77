"""Tables as people type and save them give the clean table, or a message that names the cause."""

import datetime
import re
import zipfile

import dask.dataframe as dd
import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest

import dask_whiten as dw
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.rows.text_columns import row_of_totals
from tests.io.helpers import assert_same, gather, options

pytestmark = [
    pytest.mark.filterwarnings("error::UserWarning"),
    pytest.mark.usefixtures("one_thread"),
]
CLEAN = pd.DataFrame(
    {
        "x": [1.234, 2.5, 3.75, 4.0],
        "y": [5000.5, 6000.0, 7000.25, 8000.0],
        "depth": [5, 15.5, np.nan, -30],
        "land": ["hay", "sand", "hay", np.nan],
        "day": pd.to_datetime(["2024-12-25", "2024-01-02", "2024-03-04", "2024-05-06"]),
    }
)
ROLES = {"coords": ("x", "y"), "others": ["depth", "land"], "time": "day"}


def cells(**changed):
    frame = CLEAN.astype(object).assign(**changed)
    return [list(frame), *frame.where(frame.notna(), None).to_numpy().tolist()]


def save(rows, path):
    if path.suffix == ".csv":
        lines = (";".join("" if cell is None else str(cell) for cell in row) for row in rows)
        path.write_text("\r\n".join(lines), encoding="utf-8-sig")
    else:
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        book.save(path)
    return path


SAME = {
    "clean": cells(),
    "numbers as text": cells(depth=["5", "15.5", None, "-30"], x=CLEAN["x"].map(str)),
    "some as text": cells(depth=[5, " 15.5 ", "n/a", "\N{MINUS SIGN}30"]),
    "decimal commas": cells(depth=["5", "15,5", "-", "-30"]),
    "thousands": cells(y=["5,000.5", "6,000.0", "7,000.25", "8,000.0"]),
    "spaces": cells(
        y=["5 000,5", "6 000", "7 000,25", "8 000"], land=[" hay", "sand ", "hay", "NA"]
    ),
    "typed dates": cells(day=["25/12/2024", datetime.date(2024, 1, 2), "4.3.2024", "6 May 2024"]),
    "title and gaps": [["Survey of 2024"], [], *(row for each in cells() for row in (each, [" "]))],
    "shouted header": [[f" {name.upper()} " for name in CLEAN], *cells()[1:]],
    "indented": [[None, *row] for row in cells()],
}
REFUSED = {
    r"'depth' has text where numbers belong, 1 value.*'<0\.1' on (line|row) 3.*--na-values": cells(
        depth=[5, "<0.1", 7, 8]
    ),
    r"'2024-05-01.*' on (line|row) 2": cells(x=[datetime.date(2024, 5, 1), 2, 3, 4]),
    r"'1,234' on (line|row) 2.*--decimal": cells(depth=["1,234", 2, 3, 4], x=range(4), y=range(4)),
    r"'1\.137' on (line|row) 3.*--decimal": cells(
        depth=[747, "1.137", 3, 4], x=range(4), y=range(4)
    ),
    "'True' on (line|row) 3": cells(depth=[5, True, 3, 4]),
    "'1 day.*' on (line|row) 3": cells(depth=[5, datetime.timedelta(hours=30), 3, 4]),
    "--dayfirst": cells(day=["01/02/2024"] * 4),
    "--date-format": cells(day=[20240131, 20240201, 20240202, 20240203]),
    "--data-row 3": [cells()[0], ["m", "m", "cm", "", ""], *cells()[1:]],
    "no column 'x'.*'0', '1'": cells()[1:],
}


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_a_text_file_and_a_workbook_are_read_alike(name, tmp_path):
    for rows in SAME.values():
        assert_same(gather(open_table(save(rows, tmp_path / name), **ROLES)), CLEAN)
    for message, rows in REFUSED.items():
        with pytest.raises(ValueError, match=message):
            gather(open_table(save(rows, tmp_path / name), **ROLES))
    table = open_table(tmp_path / name, coords=(0, 1), others=[2, 3], time=4)
    assert_same(gather(table).set_axis(CLEAN.columns, axis=1), CLEAN)


SURVEY = pd.DataFrame(np.random.default_rng(0).uniform(0, 900, (30, 3)).round(1), columns=[*"xyz"])
SUMS, MEANS = SURVEY.sum().round(1).tolist(), SURVEY.mean().tolist()


def survey(path, *last_rows):
    return save(
        [[*"xyz", "site"], *([*row, "a"] for row in SURVEY.values.tolist()), *last_rows], path
    )


def points(path, **given):
    roles = {"coords": ("x", "y"), "numbers": ["z"], "others": ["site"]}
    return gather(open_table(path, **roles, options=options(**given)))[[*"xyz"]].values.tolist()


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
@pytest.mark.parametrize(
    "last_rows",
    [
        [[*SUMS, "Total"]],
        [[*MEANS, None]],
        [[*np.round(MEANS).tolist(), "Mittel"]],
        [[*MEANS[:2], SUMS[2], "All"]],
        [[0, 0, SUMS[2], "Total"]],
        [[*MEANS, "Mean"], [*SURVEY.std(), "SD"], [30, 30, 30, "n"]],
    ],
)
def test_a_row_of_totals_is_refused_unless_it_is_real(name, last_rows, tmp_path):
    path = survey(tmp_path / name, *last_rows)
    with pytest.raises(ValueError, match=r"(Line|Row) 32 of .* sums or means.*na_values=\[\]"):
        points(path)
    found = points(path, na_values=[])
    np.testing.assert_allclose(found, [*SURVEY.values, *(row[:3] for row in last_rows)])


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_a_total_with_a_label_for_its_place_is_no_point(name, tmp_path):
    path = survey(tmp_path / name, ["Total", *SUMS[1:], None])
    with pytest.raises(ValueError, match=r"'Total' on (line|row) 32.*holds totals, remove it"):
        points(path)
    assert np.isnan(points(path, na_values="Total")[-1][0])


def test_a_model_remembers_that_the_last_row_is_real(tmp_path):
    path = survey(tmp_path / "a.csv", [*SUMS, "a"])
    model = dw.SpatialRegressor(coords=("x", "y"), features=[], kernel=dw.Exponential(300, 0.1))
    assert model.fit(path, "z", na_values=[]).predict(path).shape == (31,)


def test_real_rows_are_not_taken_for_totals():
    random = np.random.default_rng(0)
    for n_rows in (6, 12, 100):
        for _ in range(200):
            assert row_of_totals(random.poisson(0.5, (4, n_rows))) is None
            assert row_of_totals(random.lognormal(0, 2, (4, n_rows)).round(1)) is None
    assert row_of_totals(np.array([[0, 0, 0, 0, 0, 0, 186.25, 186.25]] * 3)) is None
    corners = 1000.0 * np.array([[-1, -1, 1, 1, -1, 1, 0, 0, 0], [-1, 1, -1, 1, 0, 0, -1, 1, 0]])
    assert row_of_totals(corners) is None  # whose centre is both their sum and their mean
    assert row_of_totals(np.vstack([corners, random.random(9)])) is None


def with_results(path, **replacements):
    """Put into the sheet what another program would have stored."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    sheet = members["xl/worksheets/sheet1.xml"].decode()
    for cell, (kind, result) in replacements.items():
        stored = rf'<c r="{cell}" t="{kind}">\1<v>{result}</v></c>'
        sheet = re.sub(rf'<c r="{cell}">(<f>.*?</f>).*?</c>', stored, sheet)
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in (members | {"xl/worksheets/sheet1.xml": sheet}).items():
            archive.writestr(name, content)
    return path


def test_formulas_need_a_stored_result(tmp_path):
    rows = cells(depth=[5, "=31/2", '=""', -30], unused=["=1"] * 4)
    path = save(rows, tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="2 formulas with no stored result, in 'C3', 'C4'"):
        open_table(path, **ROLES)
    assert_same(gather(open_table(path, coords=("x", "y"))), CLEAN[["x", "y"]])
    with_results(path, C3=("n", 15.5), C4=("str", ""))
    assert_same(gather(open_table(path, **ROLES)), CLEAN)


def test_zeros_that_stand_in_for_all_results_are_none(tmp_path):
    path = save(cells(depth=[5, "=31/2", "=1-1", -30]), tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="2 formulas with no stored result"):
        open_table(with_results(path, C3=("n", 0), C4=("n", 0)), **ROLES)
    path = save(cells(depth=[5, "=31/2", "=1-1", -30]), path)
    table = open_table(with_results(path, C3=("n", 15.5), C4=("n", 0)), **ROLES)
    assert gather(table)["depth"].tolist() == [5, 15.5, 0, -30]


def test_a_workbooks_own_numbers_ignore_the_decimal_mark(tmp_path):
    path = save(cells(x=[1.234, "2,5", 3.75, "4"]), tmp_path / "a.xlsx")
    for given in ({}, {"decimal": ","}, {"thousands": "."}):
        assert_same(gather(open_table(path, **ROLES, options=options(**given))), CLEAN)


@pytest.mark.parametrize("form", ["csv", "xlsx", "parquet", "gpkg", "frame"])
def test_every_format_gets_the_same_checks(form, tmp_path):
    frame = pd.DataFrame(np.random.default_rng(0).random((12, 2)), columns=["x", "y"]).round(6)
    frame["land"], frame["depth"] = ["Hay", "hay", "sand"] * 4, ["5", "15.5"] * 6
    frame["z"] = ["1,5", "n.d.", "NA", *"123456789"]
    data = frame if form == "frame" else tmp_path / f"a.{form}"
    if form == "gpkg":
        gpd.GeoDataFrame(
            frame, geometry=gpd.points_from_xy(frame["x"], frame["y"]), crs=28992
        ).to_file(data)
    elif form != "frame":
        getattr(frame, f"to_{form.replace('xlsx', 'excel')}")(data)

    def names(feature, **more):
        return dw.whiten(
            data, ("x", "y"), features=[feature], kernel=dw.Exponential(1, 0.1), **more
        ).feature_names

    assert names("land") == ["intercept", "land_hay", "land_sand"]
    assert len(names("land", categorical=["land"])) == 4
    assert names("depth") == ["intercept", "depth"]
    assert len(names("depth", categorical=["depth"])) == 3
    table = open_table(data, coords="z", options=options("n.d.", decimal=","))
    np.testing.assert_array_equal(
        gather(table)["z"].astype(float), [1.5, np.nan, np.nan, *range(1, 10)]
    )


XYZ = [[245.5, 27.25, -3000], [0, 1, 2], [246, 28.5, 7]]


@pytest.mark.parametrize(
    "text",
    [
        "245.5\t27.25\t-3000\n0\t1\t2\n246\t28.5\t7\n",
        "# made by a sounder\n  245.5 27.25 -3e3\n    0    1  2\n  246 28.5 7",
        "# made by grd2xyz\n245.5 27.25 -3000\n0 1 2\n246 28.5 7\n",
        "245.5, 27.25, -3000\n0, 1, 2\n246, 28.5, 7\n",
        "245,5;27,25;-3000\n0;1;2\n246;28,5;7\n",
        "245,5 27,25 -3000\n0 1 2\n246 28,5 7\n",
    ],
)
def test_text_with_no_header(text, tmp_path):
    (path := tmp_path / "a.txt").write_text(text)
    for names in ("xyz", "012", range(3)):
        assert gather(open_table(path, coords=list(names))).to_numpy().tolist() == XYZ


@pytest.mark.parametrize(
    ("text", "names", "given", "expected"),
    [
        ("S-1,1,2,NA\nS-2,3,4,5\n", "12", {}, [[1, 2], [3, 4]]),
        ("0,1,2\n5,6,7\n", "02", {}, [[5, 7]]),
        ("0,1,2\n5,6,7\n", "02", {"header_row": 0}, [[0, 2], [5, 7]]),
        ("x,y,2019,2020\n1,2,3,4\n", ["2019", "2020"], {}, [[3, 4]]),
        ("My three words\n1 2 3\n4 5 6\n", "xz", {"header_row": 0}, [[1, 3], [4, 6]]),
        ("9 9 9\n1 2 3\n4 5 6\n", "xz", {"data_row": 2}, [[1, 3], [4, 6]]),
    ],
)
def test_a_header_is_told_from_data(text, names, given, expected, tmp_path):
    (path := tmp_path / "a.txt").write_text(text)
    table = open_table(path, coords=list(names), options=options(**given))
    assert gather(table).to_numpy().tolist() == expected


STATIONS = pd.DataFrame(
    {
        "height": [5, np.nan, 1234, 78, 9],
        "name": ["Aach", "Bad Berg", "Neustadt am Rübenberge", "Köln 2", "Ulm"],
        "lat": [47.5, -8.25, 52.0, 50.75, 48.5],
    }
)


@pytest.mark.parametrize(
    ("header", "names"),
    [
        ("id height name lat\n-- ------ ---- ---\n", ["height", "name", "lat"]),
        (
            f"Stations\n\nID    ELEV(M) {'STATION NAME':<26}LAT\n\n",
            ["ELEV(M)", "STATION NAME", "LAT"],
        ),
        ("", [1, 2, 3]),
    ],
)
def test_columns_of_fixed_width(header, names, tmp_path, monkeypatch):
    lines = [
        f"{k:05d} {height:7.0f} {name:<23}{lat:7.2f}\n".replace("nan", "   ")
        for k, height, name, lat in STATIONS.itertuples()
    ]
    (path := tmp_path / "a.txt").write_text(header + "".join(lines), encoding="utf-8")
    found = gather(open_table(path, coords=names[::2], others=names[1:2]))[names]
    assert_same(found.set_axis(STATIONS.columns, axis=1), STATIONS)
    monkeypatch.setattr(
        "dask_whiten._io.formats.delimited.layout._HEAD_BYTES", path.stat().st_size + 1
    )
    path.write_text(header + "".join(lines) + "000051234567890123 Ulm 48.5\n", encoding="utf-8")
    with pytest.raises(ValueError, match="does not keep to the fixed columns"):
        gather(open_table(path, coords=names[::2]))


@pytest.mark.usefixtures("small_partitions")
def test_fixed_widths_hold_in_blocks_that_lack_a_column(tmp_path):
    frame = pd.DataFrame({"x": np.arange(60) * 7, "depth": np.nan, "flag": np.nan, "z": 2.5})
    frame.loc[:5, "depth"] = 12.25
    (path := tmp_path / "a.txt").write_text(frame.to_string(index=False, na_rep=""))
    assert_same(gather(open_table(path, coords="x", numbers=["depth", "flag", "z"])), frame)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("form", ["pandas", "dask", "parquet"])
def test_a_categorical_type_says_that_numbers_are_classes(form, tmp_path):
    data = pd.DataFrame({"x": [0.0, 1, 2], "code": pd.Categorical(["11", "12", "11"])})
    data.to_parquet(path := tmp_path / "a.parquet")
    data = {"pandas": data, "dask": dd.from_pandas(data, 2), "parquet": path}[form]
    w = dw.whiten(data, coords="x", features=["code"], kernel=dw.Exponential(1, 0.1))
    assert len(w.feature_names) == 3
