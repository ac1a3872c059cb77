"""Excel and OpenDocument workbooks, through pandas and calamine.

A sheet's cells are turned into text, and then read by the rules of delimited text. A formula that
has no stored result is refused.
"""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from numbers import Real
from typing import IO
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._base.errors import count, listed, require
from ..archives import seekable
from ..paths import File
from ..rows.clean import label
from ..rows.text_columns import Habits, TextColumns, agreed, converted, habits_of
from ..source import (
    Request,
    Source,
    chosen_part,
    columns_of,
    fold,
    for_each,
    numbered,
    resolve_in,
    task,
)
from .delimited.top import has_name, is_data

_MOST_TITLE_ROWS = 1000


def open_spreadsheets(files: list[File], request: Request) -> Source:
    """Open one sheet of each workbook as one partition: it has about a million rows at most."""
    surveys = for_each(files, _survey, request)
    names = columns_of(files, [file_habits.numeric for file_habits, _ in surveys], request)
    habits = agreed([file_habits for file_habits, _ in surveys])
    partitions = [task(_read, *pair, request) for pair in zip(files, habits, strict=True)]
    return Source(partitions, names, sum(n_rows for _, n_rows in surveys))


def _survey(file: File, request: Request) -> tuple[Habits, int]:
    """Find how a sheet writes its values, and count its rows."""
    fields, cells = _fields(file, request)
    return habits_of(fields.columns, [fields], request), len(cells)


def _read(file: File, habits: Habits, request: Request) -> pd.DataFrame:
    fields, cells = _fields(file, request)
    frame = converted(fields, habits, request)
    for name in request.verbatim:  # a column of one type keeps it
        if name in cells and not request.is_number(name):
            typed = cells[name].mask(cells[name] == "").infer_objects()
            if typed.dtype.kind != "O":
                frame[name] = typed.array
    return frame


def _fields(file: File, request: Request) -> tuple[TextColumns, pd.DataFrame]:
    """Return the requested columns twice: as text, and as the workbook stores them."""
    rows = read_sheet(file, request)
    mapping = resolve_in(file, request, rows.columns)
    cells = pd.DataFrame({name: rows[heading] for name, heading in mapping.items()})
    if request.time in cells:
        times = cells[request.time].mask(cells[request.time] == "").infer_objects()
        if times.dtype.kind == "m":
            cells[request.time] = times.dt.total_seconds()
    columns = {name: pa.array(map(_text, cells[name]), pa.string()) for name in mapping}
    stored = {
        name: np.array(
            [isinstance(cell, Real) and not isinstance(cell, bool) for cell in cells[name]], bool
        )
        for name in mapping
    }
    lines = partial(_numbers_of, rows.index)
    fields = TextColumns(
        columns,
        file.url,
        lines,
        is_first=True,
        is_last=True,
        has_points=True,
        noun="row",
        stored=stored,
    )
    return fields, cells


def _numbers_of(index: pd.Index, rows: list[int]) -> list[int]:
    """Return the numbers that some rows have in their sheet, for a message."""
    return index[rows].tolist()


def sheets_of(file: File) -> list[str]:
    """Name the sheets of a workbook that are not empty."""
    with _opened(file) as book:
        return _filled(book)


def read_sheet(file: File, request: Request, sheet: str | None = None) -> pd.DataFrame:
    """Return the cells below the header as they are stored, indexed by their rows' numbers.

    With no sheet named, take the only one that has the requested columns.
    """
    options = request.options
    wanted = {fold(name) for name in request.required}
    with _opened(file) as book:
        names = _filled(book)
        sheet = sheet or options.group
        if sheet is None and len(names) > 1:
            fitting = [name for name in names if _header(_cells(book, name), wanted)[1]]
            sheet = fitting[0] if len(fitting) == 1 else None
        sheet = chosen_part(file, "sheet", names, sheet)
        cells = _cells(book, sheet)
    header = _header(cells, wanted)[0] if options.header_row is None else options.header_row
    if header > len(cells):
        raise ValueError(f"{file.url} has {len(cells):,} rows, so header_row={header} is none.")
    if options.data_row is not None and options.data_row <= header:
        raise ValueError(f"data_row must be a row of {file.url} below the header, row {header}.")
    first_row = options.data_row or header + 1
    rows = cells[first_row - 1 :]
    rows = rows[rows.map(lambda cell: not isinstance(cell, str) or bool(cell.strip())).any(axis=1)]
    headings = [_text(name).strip().strip("\ufeff\u200b") for name in cells.iloc[header - 1]]
    columns = headings if header else numbered(len(headings))
    _refuse_formulas(file, sheet, columns, first_row, request)
    return rows.set_axis(columns, axis=1).set_axis(rows.index + 1)


@contextmanager
def _opened(file: File) -> Iterator[pd.ExcelFile]:
    calamine = require("python_calamine", "excel", "Reading Excel")
    try:
        with seekable(file) as stream, pd.ExcelFile(stream, engine="calamine") as book:
            yield book
    except calamine.CalamineError as error:
        raise ValueError(f"{file.url} cannot be read as a workbook: {error}") from None


def _filled(book: pd.ExcelFile) -> list[str]:
    return [str(name) for name in book.sheet_names if book.book.get_sheet_by_name(name).height]


def _cells(book: pd.ExcelFile, sheet: str) -> pd.DataFrame:
    return pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False)


def _header(cells: pd.DataFrame, wanted: set[str]) -> tuple[int, bool]:
    """Find the header's row number, and say whether it has all the wanted names.

    It is the first row with the most wanted names or, if no row has any, with the most filled
    cells. The number is 0 if the sheet starts with data.
    """
    top = [[_text(cell) for cell in row] for row in cells[:_MOST_TITLE_ROWS].to_numpy()]
    found = [len(wanted & {*map(fold, row)}) for row in top]
    scores = found if any(found) else [sum(map(bool, row)) for row in top]
    best = scores.index(max(scores))
    # Below a row of data, numbers that count from 0 are data too.
    only_numbers_match = best > 0 and any(found) and not has_name(top[best], wanted)
    candidate = top[0] if only_numbers_match else top[best]
    if is_data(top[0], top[min(1, len(top) - 1)], wanted) and is_data(candidate, candidate, wanted):
        return 0, wanted <= {*numbered(len(top[0]))}
    return 1 + best, max(found) == len(wanted)


def _text(cell: object) -> str:
    """Spell a cell as text. A number's text gives back the same number."""
    return "" if pd.isna(cell) else label(cell)  # type: ignore[call-overload]


def _refuse_formulas(
    file: File, sheet: str, columns: Sequence[str], first_row: int, request: Request
) -> None:
    """Refuse the formulas with no result in a used column, which would pass for empty cells."""
    names = (*request.required, *request.optional)
    wanted = {fold(name) for name in names if name not in request.verbatim}
    used = {position for position, name in enumerate(columns) if fold(name) in wanted}
    if not used:
        return
    with seekable(file) as stream:
        formulas = _uncalculated(stream, sheet)
    if cells := [cell for cell, row, column in formulas if row >= first_row and column in used]:
        raise ValueError(
            f"The sheet {sheet!r} of {file.url} has {count(len(cells), 'formula')} with no stored "
            f"result, in {listed(cells, 3)}. Open the workbook in Excel or LibreOffice, "
            "recalculate it and save it, or write values in place of the formulas."
        )


def _uncalculated(stream: IO[bytes], sheet: str) -> list[tuple[str, int, int]]:
    """Return the name, row from 1 and column from 0 of each cell whose formula has no result."""
    if not zipfile.is_zipfile(stream):
        return []
    archive = zipfile.ZipFile(stream)
    try:
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        entry = {each.get("name"): each for each in book.iterfind("{*}sheets/*")}[sheet]
        link = {key.rpartition("}")[2]: value for key, value in entry.items()}["id"]
        target = {each.get("Id"): each.attrib["Target"] for each in links}[link]
        content = archive.read(posixpath.join("xl", target).lstrip("/"))
    except KeyError:  # another kind of workbook
        return []
    if not re.search(rb"[<:]f[ >/]", content):
        return []
    results = {}
    for _, element in ElementTree.iterparse(io.BytesIO(content)):
        if element.tag.endswith("}row"):
            for cell in element.iterfind("{*}c[@r]"):
                if cell.find("{*}f") is not None:
                    result = cell.findtext("{*}v")
                    is_text = cell.get("t") == "inlineStr" or (
                        result == "" and cell.get("t") == "str"
                    )
                    results[cell.attrib["r"]] = "text" if is_text else result
            element.clear()
    # XlsxWriter gives every formula the result 0, and asks for a calculation on loading.
    asks = book.find("{*}calcPr[@fullCalcOnLoad='1']") is not None
    has_stand_ins = asks and {*results.values()} == {"0"}
    return [_placed(name) for name, result in results.items() if has_stand_ins or not result]


def _placed(name: str) -> tuple[str, int, int]:
    """Return a cell's name, such as "B7", with its row from 1 and its column from 0."""
    letters = name.rstrip("0123456789")
    column = sum((ord(letter) - ord("A") + 1) * 26**k for k, letter in enumerate(letters[::-1]))
    return name, int(name[len(letters) :]), column - 1
