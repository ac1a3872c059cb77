"""Finding the delimiter of a text file, and its header or the lack of one."""

import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from ...source import Request, fold
from .aligned import aligned_columns
from .header import has_name, is_data, is_number, is_ruler, numbered

_HEADER_LINES = 1000
_TRIED_ROWS = 20
_DELIMITERS = ",;\t| "


class Top(NamedTuple):
    """The header takes the lines from ``first`` to before ``end``, which may be none."""

    delimiter: str
    names: tuple[str, ...]
    first: int
    end: int


def fits(fields: list[str], names: tuple[str, ...]) -> bool:
    """Say whether a row has a field for every named column, and nothing beyond the header."""
    return not any(names[len(fields) :]) and not "".join(fields[len(names) :]).strip()


def find_top(lines: list[str], request: Request) -> Top | None:
    """Take as the header the first line, and delimiter, that give the requested columns.

    If none does, and data comes before any line that could head it, there is no header.
    """
    options, wanted = request.options, {fold(name) for name in request.required}
    delimiters = options.delimiter or _DELIMITERS
    if options.header_row == 0:
        rows = [top for each in delimiters for top, _ in _candidates(lines, each, None)]
        rows = [top for top in rows if top.first + 1 >= (options.data_row or 0)]
        numeric = [top for top in rows if _n_numbers(top) > 1 and not options.data_row]
        row = _first_row(lines, numeric or [top for top in rows if top.names[1:]] or rows)
        return row and _bare(row)
    best, headers, rows = _search(lines, delimiters, options.header_row, wanted)
    if (row := _first_row(lines, rows)) is None:
        return best
    if not wanted and (header := _delimited_header(lines, headers, rows)):
        return header
    has_wanted = best and wanted & {*map(fold, best.names)}
    if best and has_wanted and (has_name(best.names, wanted) or best.first < row.first):
        return best
    above = [top for top in headers if top.delimiter == row.delimiter and top.end <= row.first]
    if row.delimiter == " ":  # any two lines of prose may have as many words
        above = [top for top in above if fits(list(row.names), top.names)]
    if wanted and wanted <= {*"xyz", *numbered(len(row.names))}:
        above = [top for top in above if not lines[top.first].startswith(("#", ">"))]
    return _aligned_header(lines, row) or next(iter(above), None) or _bare(row)


def _search(
    lines: list[str], delimiters: str, header_row: int | None, wanted: set[str]
) -> tuple[Top | None, list[Top], list[Top]]:
    """Return the likeliest header, the lines that the next one fits, and the rows of data."""
    best, headers, rows = None, list[Top](), []
    for delimiter in delimiters:
        for top, following in _candidates(lines, delimiter, header_row):
            names, regular = top.names, following is None or fits(following, top.names)
            if header_row is None and is_data(names, following or names, wanted):
                rows.append(top)
                continue
            is_table, found = regular and len(names) > 1, len(wanted & set(map(fold, names)))
            headers += [top] * is_table
            place = 0 if wanted else -top.end  # with no names to go by, the first table
            score = (found, is_table, regular, delimiter != " ", place, len(names))
            if best is None or score > best[0]:
                best = (score, top)
            if wanted and found == len(wanted) and regular:
                break
        if wanted and best and best[0][0] == len(wanted) and best[0][2]:
            break
    return best and best[1], headers, rows


def _delimited_header(lines: list[str], headers: list[Top], rows: list[Top]) -> Top | None:
    """Return the header of the first table that has a delimiter, whatever else splits its rows.

    Sentences and decimal commas can make a line look like data under another delimiter.
    """
    numeric = {row.first for row in rows if 2 * _n_numbers(row) > len(row.names)}
    ordered = sorted(headers, key=lambda top: (top.first, -len(top.names)))
    fitting = (top for top in ordered if top.first not in numeric and _heads(top, lines, rows))
    found = list(itertools.islice(fitting, _TRIED_ROWS))
    # A spreadsheet pads a title to the table's width, with fields that are empty.
    alike = {top: sum(map(bool, top.names)) for top in found if top.delimiter == found[0].delimiter}
    return next((top for top, n_names in alike.items() if 2 * n_names > max(alike.values())), None)


def _heads(top: Top, lines: list[str], rows: list[Top]) -> bool:
    """Say whether data starts soon below a line, and not above it, and fits it."""
    is_late = any(row.delimiter == top.delimiter and row.first < top.first for row in rows)
    if top.delimiter == " " or is_late:
        return False
    if not any(0 <= row.first - top.end < _TRIED_ROWS for row in rows):
        return False
    rest = (line for line in lines[top.end :] if line.strip() and not is_ruler(line))
    below = csv.reader(rest, delimiter=top.delimiter, skipinitialspace=True)
    try:
        return all(fits(fields, top.names) for fields in itertools.islice(below, _TRIED_ROWS))
    except csv.Error:
        return False


def _n_numbers(top: Top) -> int:
    return sum(map(is_number, top.names))


def _first_row(lines: list[str], rows: list[Top]) -> Top | None:
    """Of the ways to split that line, take the one that leaves the least text."""
    rows = [top for top in rows if not lines[top.first].startswith("#")]
    return min(rows, key=lambda top: (top.first, -_n_numbers(top) / len(top.names)), default=None)


def _bare(row: Top) -> Top:
    return Top(row.delimiter, numbered(len(row.names)), row.first, row.first)


def _aligned_header(lines: list[str], row: Top) -> Top | None:
    """The line above columns of fixed width, which may have more words than a row, or fewer."""
    filled = [k for k in range(row.first) if lines[k].strip() and not is_ruler(lines[k])]
    if row.delimiter != " " or not filled or (line := lines[filled[-1]]).startswith("#"):
        return None
    is_header = aligned_columns(line, 0, lines[row.first : -1])
    return Top(" ", tuple(line.split()), filled[-1], filled[-1] + 1) if is_header else None


def _candidates(
    lines: list[str], delimiter: str, header_row: int | None
) -> Iterator[tuple[Top, list[str] | None]]:
    """Yield possible headers: each with the row that follows it."""
    top = lines[: (header_row or _HEADER_LINES) + 50]
    if delimiter == " ":
        top = [line.replace("\t", " ").strip() + "\n" for line in top]
    for index in range(min(len(top), _HEADER_LINES)) if header_row is None else [header_row - 1]:
        if index >= len(top):
            return
        first = top[index]
        if not first.startswith(f"#{delimiter}") or delimiter == " ":
            first = first.lstrip("#").lstrip(" ")  # numpy.savetxt writes "# x y z"
        rest = itertools.filterfalse(is_ruler, itertools.islice(top, index + 1, None))
        rows = csv.reader(
            itertools.chain([first], rest), delimiter=delimiter, skipinitialspace=True
        )
        try:
            names, end = tuple(map(tidy_name, next(rows))), index + rows.line_num
            following = next((row for row in rows if "".join(row).strip()), None)
        except csv.Error:
            continue
        if any(names) and not is_ruler(first):
            yield Top(delimiter, names, index, end), following


def tidy_name(field: str) -> str:
    """Trim a name, and put the replacement character for each byte that is no text."""
    return re.sub("[\ud800-\udfff]", "\ufffd", field).strip().strip("\ufeff\u200b")
