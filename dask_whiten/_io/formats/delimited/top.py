"""Finding the delimiter of a text file, and its header or the lack of one."""

import csv
import itertools
import re
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

from ...rows.text import is_blank, is_number
from ...source import Request, fold, numbered
from .aligned import aligned_columns

_HEADER_LINES = 1000
_TRIED_ROWS = 20
_DELIMITERS = ",;\t| "


class Top(NamedTuple):
    """Describe the top of a file, or one line that may be its header or its first row.

    The header takes the lines from ``first`` to before ``end``, which may be none.
    """

    delimiter: str
    names: tuple[str, ...]
    first: int
    end: int


class _Score(NamedTuple):
    """Rank a possible header. The fields are compared in this order, and higher is better."""

    n_found: int  # how many of the wanted names it has
    is_table: bool  # it is regular, and has several names
    is_regular: bool  # the row after it fits it
    has_delimiter: bool  # other than a space
    place: int  # higher for an earlier line, if no names are wanted
    n_names: int


def find_top(lines: list[str], request: Request) -> Top | None:
    """Take as the header the first line, and delimiter, that give the requested columns.

    If none does, and data comes before any line that could head it, there is no header.
    """
    options = request.options
    wanted = {fold(name) for name in request.required}
    delimiters = options.delimiter or _DELIMITERS
    if options.header_row == 0:
        rows = [top for each in delimiters for top, _ in _candidates(lines, each, None)]
        rows = [top for top in rows if top.first + 1 >= (options.data_row or 0)]
        numeric = [top for top in rows if _n_numbers(top) > 1 and not options.data_row]
        row = _first_row(lines, numeric or [top for top in rows if len(top.names) > 1] or rows)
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
    best: Top | None = None
    best_score: _Score | None = None
    headers: list[Top] = []
    rows: list[Top] = []
    for delimiter in delimiters:
        for top, following in _candidates(lines, delimiter, header_row):
            names = top.names
            regular = following is None or fits(following, top.names)
            if header_row is None and is_data(names, following or names, wanted):
                rows.append(top)
                continue
            is_table = regular and len(names) > 1
            found = len(wanted & set(map(fold, names)))
            if is_table:
                headers.append(top)
            place = 0 if wanted else -top.end  # with no names to go by, the first table
            score = _Score(found, is_table, regular, delimiter != " ", place, len(names))
            if best_score is None or score > best_score:
                best_score = score
                best = top
            if wanted and found == len(wanted) and regular:
                break
        if wanted and best_score and best_score.n_found == len(wanted) and best_score.is_regular:
            break
    return best, headers, rows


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
    """Return the first line of data, split in the way that leaves the least text."""
    rows = [top for top in rows if not lines[top.first].startswith("#")]
    return min(rows, key=lambda top: (top.first, -_n_numbers(top) / len(top.names)), default=None)


def _bare(row: Top) -> Top:
    """Return the top of a file that has no header, and starts with ``row``."""
    return Top(row.delimiter, numbered(len(row.names)), row.first, row.first)


def _aligned_header(lines: list[str], row: Top) -> Top | None:
    """Find the line above columns of fixed width. It may have more words than a row, or fewer."""
    filled = [k for k in range(row.first) if lines[k].strip() and not is_ruler(lines[k])]
    if row.delimiter != " " or not filled or (line := lines[filled[-1]]).startswith("#"):
        return None
    is_header = aligned_columns(line, 0, lines[row.first : -1])
    return Top(" ", tuple(line.split()), filled[-1], filled[-1] + 1) if is_header else None


def _candidates(
    lines: list[str], delimiter: str, header_row: int | None
) -> Iterator[tuple[Top, list[str] | None]]:
    """Yield possible headers: each with the row that follows it."""
    head = lines[: (header_row or _HEADER_LINES) + 50]
    if delimiter == " ":
        head = [line.replace("\t", " ").strip() + "\n" for line in head]
    for index in range(min(len(head), _HEADER_LINES)) if header_row is None else [header_row - 1]:
        if index >= len(head):
            return
        first = head[index]
        if not first.startswith(f"#{delimiter}") or delimiter == " ":
            first = first.lstrip("#").lstrip(" ")  # numpy.savetxt writes "# x y z"
        rest = itertools.filterfalse(is_ruler, itertools.islice(head, index + 1, None))
        rows = csv.reader(
            itertools.chain([first], rest), delimiter=delimiter, skipinitialspace=True
        )
        try:
            names = tuple(map(tidy_name, next(rows)))
            end = index + rows.line_num
            following = next((row for row in rows if "".join(row).strip()), None)
        except csv.Error:
            continue
        if any(names) and not is_ruler(first):
            yield Top(delimiter, names, index, end), following


def tidy_name(field: str) -> str:
    """Trim a name, and put the replacement character for each byte that is no text."""
    return re.sub("[\ud800-\udfff]", "\ufffd", field).strip().strip("\ufeff\u200b")


def fits(fields: list[str], names: tuple[str, ...]) -> bool:
    """Say whether a row has a field for every named column, and nothing beyond the header."""
    return not any(names[len(fields) :]) and not "".join(fields[len(names) :]).strip()


def is_ruler(line: str) -> bool:
    """Say whether a line only underlines the header."""
    return bool(re.fullmatch(r"[-=+|: ]*(---|===|-- +--)[-=+|: ]*", line.strip("\r\n")))


def has_name(row: Sequence[str], wanted: Collection[str]) -> bool:
    """Say whether a row has a wanted name that is no number, which any row of data might have."""
    return any(fold(field) in wanted and not is_number(field) for field in row)


def is_data(row: Sequence[str], following: Sequence[str], wanted: Collection[str]) -> bool:
    """Say whether a row is data, and not a header.

    A header has a name where the next row has a number, even if its other names are years.
    """
    fields = [field.strip() for field in row if field.strip()]
    if has_name(fields, wanted):
        return False
    counted = numbered(len(fields) + 1)  # as pandas heads a frame that was made from an array
    if tuple(fields) in (counted[:-1], counted[1:]) and {*wanted} <= {*fields}:
        return False
    n_here = sum(is_number(field) or is_blank(field) for field in row)
    n_next = sum(is_number(field) or is_blank(field) for field in following)
    return sum(map(is_number, fields)) >= 2 and n_here >= n_next
