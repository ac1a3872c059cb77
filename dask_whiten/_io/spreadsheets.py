"""Excel and OpenDocument workbooks, through pandas and calamine."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd

from .._base.errors import require
from .clean import label
from .paths import File
from .source import Request, Source, chosen_part, fold, for_each, resolve_in, task

_MISSING = ("", "na", "n/a", "nan", "null", "#n/a")
_MOST_TITLE_ROWS = 1000


@contextmanager
def _opened(file: File) -> Iterator[pd.ExcelFile]:
    calamine = require("python_calamine", "excel", "Reading Excel")
    try:
        with file.open() as stream, pd.ExcelFile(stream, engine="calamine") as book:
            yield book
    except calamine.CalamineError as error:
        raise ValueError(f"{file.url} cannot be read as a workbook: {error}") from None


def sheets_of(file: File) -> list[str]:
    with _opened(file) as book:
        return _filled(book)


def _filled(book: pd.ExcelFile) -> list[str]:
    return [str(name) for name in book.sheet_names if book.book.get_sheet_by_name(name).height]


def read_sheet(file: File, request: Request, sheet: str | None = None) -> pd.DataFrame:
    """The header is the first row with the most requested names, or else with the most cells."""
    options = request.options
    with _opened(file) as book:
        sheet = chosen_part(file, "sheet", _filled(book), sheet or options.group)
        cells = pd.read_excel(book, sheet, header=None, dtype=object, na_filter=False)
    wanted = {fold(name) for name in request.required}
    top = [[label(cell) for cell in row] for row in cells[:_MOST_TITLE_ROWS].to_numpy()]
    scores = [(len(wanted & {*map(fold, row)}), sum(map(bool, row))) for row in top]
    best = max(scores)
    header = options.header_row or 1 + next(
        k for k, score in enumerate(scores) if score == best or score[0] == best[0] > 0
    )
    if header > len(cells):
        raise ValueError(f"{file.url} has {len(cells):,} rows, so header_row={header} is none.")
    rows = cells[(options.data_row or header + 1) - 1 :]
    rows = rows[(rows != "").any(axis=1)].map(_cell).infer_objects().reset_index(drop=True)
    return rows.set_axis([label(name).strip() for name in cells.iloc[header - 1]], axis=1)


def _cell(value: object) -> object:
    if not isinstance(value, str):
        return value
    return np.nan if value.strip().lower() in _MISSING else value.strip()


def open_spreadsheets(files: list[File], request: Request) -> Source:
    """A sheet is one partition: it has about a million rows at most."""
    surveys = for_each(files, _survey, request)
    names = tuple(dict.fromkeys(name for mapping, _ in surveys for name in mapping))
    partitions = [task(_read, file, request, names) for file in files]
    return Source(partitions, names, sum(n_rows for _, n_rows in surveys))


def _survey(file: File, request: Request) -> tuple[dict, int]:
    rows = read_sheet(file, request)
    return resolve_in(file, request, rows.columns), len(rows)


def _read(file: File, request: Request, names: tuple) -> pd.DataFrame:
    rows = read_sheet(file, request)
    mapping = resolve_in(file, request, rows.columns)
    return pd.DataFrame(
        {name: rows[mapping[name]] if name in mapping else np.nan for name in names}
    )
