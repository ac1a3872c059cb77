import bz2
import csv
import gzip
import lzma

import dask
import numpy as np
import pandas as pd
import pytest

from dask_whiten._io import archives
from dask_whiten._io.formats.delimited.layout import find_layout
from dask_whiten._io.formats.kinds import find
from dask_whiten._io.rows.files import open_paths
from dask_whiten._io.rows.opening import open_table
from dask_whiten._io.source import Request
from tests.io.helpers import ROLES, assert_same, gather, options, read

pytestmark = pytest.mark.usefixtures("small_partitions")


def text(rows, **how):
    return rows.to_csv(**{"index": False, "lineterminator": "\n", **how})


def grouped(rows, thousands, decimal, sep):
    def spell(value):
        return f"{value:_}".replace(".", decimal).replace("_", thousands)

    return text(rows, float_format=lambda value: spell(float(value)), sep=sep)


def aligned(rows):
    lines = csv.reader(text(rows, na_rep="NaN").splitlines())
    quoted = ([f'"{field}"' if " " in field else field for field in line] for line in lines)
    return "# " + "\n".join("".join(f"{field:>24}" for field in line) for line in quoted)


FORMS = {
    "plain": text,
    "index": lambda r: text(r, index=True),
    "bom": lambda r: text(r).encode("utf-8-sig"),
    "utf16": lambda r: text(r, sep="\t", lineterminator="\r\n").encode("utf-16"),
    "utf16-big": lambda r: ("\ufeff" + text(r)).encode("utf-16-be"),
    "utf32": lambda r: text(r).encode("utf-32"),
    "cp1252-unused": lambda r: (
        text(r.assign(é=["é"] * len(r))).encode().replace(b"\xc3\xa9", b"\xe9")
    ),
    "cr": lambda r: text(r, lineterminator="\r"),
    "decimal-comma": lambda r: text(r, sep=";", decimal=","),
    "quoted-decimal-comma": lambda r: text(r, decimal=","),
    "pipes": lambda r: text(r, sep="|"),
    "spaces": lambda r: text(r, sep=" "),
    "aligned": aligned,
    "thousands-comma": lambda r: grouped(r, ",", ".", ","),
    "thousands-point": lambda r: grouped(r, ".", ",", ";"),
    "thousands-space": lambda r: grouped(r, "\N{NO-BREAK SPACE}", ",", "\t"),
    "titles": lambda r: 'sep=;\n"TextSurvey of x, y and zinc\n;;;;\n\n' + text(r, sep=";"),
    "empty-rows": lambda r: text(r).replace("sand\n", "sand\n,,,,\n\n") + "  \n\x1a",
    "names": lambda r: text(r.rename(columns=lambda name: f" {name.upper()} ")),
    "quote-all": lambda r: text(r, quoting=csv.QUOTE_ALL),
    "padded": lambda r: text(r, sep=";", quoting=csv.QUOTE_NONNUMERIC).replace(";", "; "),
    "trailing-delimiter": lambda r: text(r).replace("\n", ",\n").replace("land,", "land"),
    "missing": lambda r: text(r, na_rep="#N/A"),
    "quoted-newlines": lambda r: text(r.assign(note='a\n1,2,3,4,b,"c"\n')),
    "stray-quote": lambda r: text(r.assign(note="5#", more="a\nb")).replace("5#", '5"'),
    "gzip": lambda r: gzip.compress(text(r).encode("utf-16")),
    "gzip-members": lambda r: b"".join(map(gzip.compress, text(r).encode().splitlines(True))),
    "bz2": lambda r: bz2.compress(text(r).encode()),
    "xz": lambda r: lzma.compress(text(r).encode()),
}


@pytest.fixture
def save(tmp_path):
    def save(content):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("form", FORMS)
def test_form_gives_the_clean_rows(form, rows, save):
    table = open_table(save(FORMS[form](rows)), **ROLES)
    assert len(table.partitions) > 1
    assert_same(gather(table), rows)


def test_gzip_blocks_read_in_any_order(save, monkeypatch):
    monkeypatch.setattr("dask_whiten._io.formats.delimited.reader.PARTITION_ROWS", 4000)
    frame = pd.DataFrame({"x": np.random.default_rng(1).random(30_000)})
    table = open_table(save(gzip.compress(text(frame).encode(), 1)), coords="x")
    backwards = [part.compute() for part in reversed(table.partitions)]
    assert_same(pd.concat(reversed(backwards)), frame)


def test_only_a_large_packed_file_is_unpacked_to_disk_and_only_once(rows, save, tmp_path):
    archives._copy.cache_clear()
    with dask.config.set({"temporary-directory": str(folder := tmp_path / "copies")}):
        assert_same(read(save(gzip.compress(text(rows[:20]).encode()))), rows[:20])
        assert not folder.exists()
        assert_same(read(save(gzip.compress(text(rows).encode()))), rows)
    assert archives._copy.cache_info().misses == 1
    assert [copy.read_bytes() for copy in folder.glob("*/*")] == [text(rows).encode()]


def test_more_packed_files_than_copies_are_each_unpacked_once(rows, tmp_path):
    rows = pd.concat([rows] * 2)
    for k in range(20):
        rows.to_csv(tmp_path / f"{k}.csv.gz")
    archives._copy.cache_clear()
    with dask.config.set(scheduler="synchronous"):
        assert_same(read(tmp_path), pd.concat([rows] * 20))
    assert archives._copy.cache_info().misses == 20


def test_the_head_of_a_file_is_read_without_the_rest(save):
    frame = pd.DataFrame({"x": np.random.default_rng(1).random(100_000)})
    path = save(gzip.compress(text(frame).encode(), 1)[:-100])  # the end cannot be read
    request = Request(("x",), (), (), None, (), (), options(), head_only=True)
    (head,) = dask.compute(*open_paths([path], request).partitions)
    assert len(head) > 10
    assert_same(head, frame[: len(head)])


def test_a_name_in_a_code_page_needs_the_encoding(save):
    path = save("x,Höhe\n1,2\n3,4\n".encode("cp1252"))
    assert gather(open_table(path, coords="x"))["x"].tolist() == [1, 3]
    for role in ("numbers", "optional"):
        with pytest.raises(ValueError, match=r"The header of .*--encoding"):
            open_table(path, coords="x", **{role: ["Höhe"]})
    table = open_table(path, coords="x", numbers=["Höhe"], options=options(encoding="cp1252"))
    assert gather(table)["Höhe"].tolist() == [2, 4]


@pytest.mark.parametrize(
    ("top", "row", "delimiter", "names"),
    [
        ("a,x,y,note\n", 'A,1.5,2.5,"Fair, model 2 of 3 used"\n', ",", ("a", "x", "y", "note")),
        ("x,note\n", "1.5,bands 1 2 3 4 5 6\n", ",", ("x", "note")),
        ("x\tnote\n", "1.5\tbands 1 2 3, 4, 5, 6\n", "\t", ("x", "note")),
        ("x;y;z\n", "1,5;2,25;3,1\n", ";", ("x", "y", "z")),
        ("x;y;zinc, total, ppm\n", "1,5;2,25;3,1\n", ";", ("x", "y", "zinc, total, ppm")),
        ("x,y,Clay 0 to 30 cm\n", "4,5,6\n", ",", ("x", "y", "Clay 0 to 30 cm")),
        ("Survey 12 of 2024\nx,y\n", "4,5\n", ",", ("x", "y")),
        ("Site,Ulm\nOwner,us\n\nx,y,z\n", "4,5,6\n", ",", ("x", "y", "z")),
        ("Survey,,\n,,\nx,y,z\n", "4,5,6\n", ",", ("x", "y", "z")),
        ("x y z\n", "1,5 2,25 3,1\n", " ", ("x", "y", "z")),
        ("# x y z\n", "4 5 6\n", " ", ("x", "y", "z")),
        ("", "1,5 2,25 3,1\n", " ", ("0", "1", "2")),
        ("", "1,2,model 2 of 3\n", ",", ("0", "1", "2")),
    ],
)
def test_the_layout_is_found_with_no_names_to_go_by(save, top, row, delimiter, names):
    (file,) = find([save(top + row * 30)], options()).files
    layout = find_layout(file, Request((), (), (), None, (), (), options()))
    assert (layout.delimiter, layout.names) == (delimiter, names)
    assert layout.line == top.count("\n") + 1


@pytest.mark.parametrize("name", ["meuse.csv", "pm25.csv"])
def test_real_files_match_pandas(shared, name):
    path = shared / "data" / name
    frame = pd.read_csv(path, engine="pyarrow")
    assert_same(gather(open_table(path, coords=frame.columns[:2], others=frame.columns[2:])), frame)


def test_folder_of_files_with_different_layouts(rows, tmp_path):
    rows[:30].to_csv(tmp_path / "1.csv", sep=";", decimal=",")
    rows[30:].iloc[:, ::-1].to_csv(tmp_path / "2.csv.gz")
    assert_same(read(tmp_path), rows)


def test_types_hold_across_partitions(rows, save):
    rows["depth"] = pd.Series([*range(59), 0.5], dtype=object)
    rows["land"] = [None] * 50 + ["sand"] * 9 + ["7"]
    assert_same(read(save(text(rows))), rows.astype({"depth": float}))


@pytest.mark.parametrize("column", ["zinc", "depth"])
def test_stray_text_is_an_error_with_its_line(rows, save, column):
    dirty = rows.astype({column: object}).assign(note="two\nlines")
    dirty.loc[50, column] = "<LOD"
    path = save("Title\n" + text(dirty))
    with pytest.raises(ValueError, match=f"'{column}'.* 1 value .*'<LOD' on line 103.*na_values"):
        read(path)
    rows.loc[50, column] = np.nan
    assert_same(read(path, options=options(na_values="<LOD")), rows)


@pytest.mark.parametrize(
    ("content", "message", "settle", "expected"),
    [
        ("x;v\n1;1.234\n2;2.500\n", "'1.234' on line 2.*--decimal", {"decimal": ","}, [1234, 2500]),
        ('x,v\n1,"1,234"\n2,5\n', "'1,234' on line 2.*--decimal", {"thousands": ","}, [1234, 5]),
        ('x,v\n1,1.5\n2,"1,234"\n', "'1,234' on line 3", {"decimal": "."}, [1.5, 1234]),
        (b"x,v\n1,\xe9\n2,a\n", "line 2.*--encoding", {"encoding": "cp1252"}, ["é", "a"]),
        ("x,v\n1,2\n".encode("utf-16-le"), "--encoding", {"encoding": "utf-16"}, [2]),
        ("x,v\n1,2\n".encode("utf-16-be"), "--encoding", {"encoding": "utf-16-be"}, [2]),
        ("x,v\nm,kg\n1,2\n3,4\n", "--data-row 3", {"data_row": 3}, [2, 4]),
        ("x,v\nx,v\n1,2\n3,4\n", "'x' on line 2", {"header_row": 2}, [2, 4]),
        ("x:v\n1:2\n3:4\n", "no column 'x'", {"delimiter": ":"}, [2, 4]),
        ("x,v\n1,1\n2,2\n3,4+\n", "--categorical", {"categorical": "v"}, ["1", "2", "4+"]),
        ("x,v\n1,5%\n2,7%\n", "'5%' on line 2", {"categorical": "v"}, ["5%", "7%"]),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(save, content, message, settle, expected):
    path = save(content)
    with pytest.raises(ValueError, match=message):
        gather(open_table(path, coords="x", others=["v"]))
    found = gather(open_table(path, coords="x", others=["v"], options=options(**settle)))
    assert found["v"].tolist() == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("1,2\n3,4\n", "no header"),
        ("x,v\n1,2\n3\n", "Line 3 .* 1 field, but the header has 2"),
        ("x,v\n1,2\n3,4,5\n", "Line 3 .* 3 fields"),
        ('x,v\n1,a\n2,"b\n3,c\n', "Line 3 .* never closed"),
        ("x,V,V \n1,2,3\n", "2 columns called 'v'"),
        (gzip.compress(b"x,v\n1,2\n" * 50, mtime=0)[:-12], "cut short"),
        (bytes(range(256)), "not utf-8 text"),
    ],
)
def test_broken_files_are_refused(save, content, message):
    with pytest.raises(ValueError, match=message):
        gather(open_table(save(content), coords="x", others=["v"]))


def test_header_alone_is_an_empty_table(rows, save):
    assert read(save(text(rows[:0]))).shape == (0, 5)


def test_booleans_are_numbers(save):
    path = save("x,wet,land\n1,TRUE,Hay\n2,FALSE,hay\n")
    found = gather(open_table(path, coords="x", others=["wet", "land"]))
    assert found["wet"].tolist() == [1, 0]


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%MZ",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M",
        "%d/%m/%y %H:%M",
        "%m/%d/%Y %I:%M %p",
        "%d-%b-%Y %H:%M",
        "%B %d, %Y %H:%M",
    ],
)
def test_date_spellings(save, spelling):
    # Only the last partition shows whether the day comes first.
    times = pd.Series(pd.date_range("2024-02-01 01:30", periods=60, freq="5h")).mask(
        lambda t: t.index == 4
    )
    path = save(text(pd.DataFrame({"x": range(60), "t": times.dt.strftime(spelling)})))
    found = gather(open_table(path, coords="x", time="t"))
    np.testing.assert_array_equal(found["t"], times)


@pytest.mark.parametrize(
    ("value", "message", "settle"),
    [
        ("01/02/2024", "--dayfirst", {"dayfirst": True}),
        ("20240201", "--date-format '%Y%m%d'", {"date_format": "%Y%m%d"}),
        ("24-02-01", "--date-format", {"date_format": "%y-%m-%d"}),
        ("1 Feb 2024 00:00 CET", "--date-format", {"date_format": "%d %b %Y %H:%M CET"}),
    ],
)
def test_unclear_dates(save, value, message, settle):
    path = save(f"x,t\n1,{value}\n")
    with pytest.raises(ValueError, match=message):
        gather(open_table(path, coords="x", time="t"))
    found = gather(open_table(path, coords="x", time="t", options=options(**settle)))
    assert found["t"].tolist() == [pd.Timestamp("2024-02-01")]


@pytest.mark.parametrize("value", ["12:30", "today", "March", "02/13/2024"])
def test_dates_are_never_completed_or_swapped(save, value):
    with pytest.raises(ValueError, match=f"cannot be read as a date.*{value}"):
        gather(open_table(save(f"x,t\n1,25/01/2024\n2,{value}\n"), coords="x", time="t"))
