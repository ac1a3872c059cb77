"""Cut CSV files into partitions of whole rows in one streaming pass, and read one of them."""

import codecs
import re
from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import partial

import pandas as pd
import pyarrow as pa
from dask.delayed import Delayed, delayed

from ...._base.checks import MAX_ROW, PARTITION_ROWS
from ...archives import open_stream, seekable
from ...options import spell
from ...paths import File
from ...rows.text_columns import Habits, TextColumns, agreed, converted, habits_of
from ...source import Request, Source, columns_of, for_each, resolve_in, task
from .fields import TextRows
from .layout import TextLayout, find_layout, lossless

BLOCK_BYTES = 16 << 20


@dataclass(frozen=True)
class TextBlock:
    """A range of decompressed bytes, which holds ``n_lines`` lines from ``line`` on."""

    start: int
    stop: int
    line: int
    n_lines: int
    is_last: bool = True


def find_blocks(file: File, layout: TextLayout, head_only: bool = False) -> list[TextBlock]:
    """Return at least one block. No cut falls inside a quoted field or a character."""
    size = int(min(BLOCK_BYTES, max(layout.line_bytes, 2) * PARTITION_ROWS))
    errors = lossless(layout.encoding)
    decoder = codecs.getincrementaldecoder(layout.encoding)(errors)
    closed = _closed_quotes(layout.delimiter)
    blocks: list[TextBlock] = []
    start, line, text = layout.start, layout.line, ""
    with open_stream(file) as stream:
        stream.seek(start)
        chunk = stream.read(size)
        while chunk and not (head_only and blocks):
            following = stream.read(size)
            try:
                text += decoder.decode(chunk, final=not following)
            except UnicodeError:
                raise ValueError(
                    f"{file.url} is cut short or is not {layout.encoding} text after line {line}."
                ) from None
            cut = _last_row_end(text, closed) if following else _unclosed(text, len(text), closed)
            if len(text) - cut > (MAX_ROW if following else 0):
                place = f"Line {line + _count_lines(text[:cut]):,} of {file.url}"
                raise _unending(place, text[cut:])
            rows, text, chunk = text[:cut], text[cut:], following
            if rows:
                stop = start + len(rows.encode(layout.encoding, errors))
                n_lines = _count_lines(rows)
                blocks.append(TextBlock(start, stop, line, n_lines, is_last=not following))
                start, line = stop, line + n_lines
    return blocks or [TextBlock(start, start, line, 0)]


def _unending(place: str, rest: str) -> ValueError:
    """Say why the row at the start of ``rest`` has no end."""
    if len(rest) > MAX_ROW and not re.search(r"[\r\n]", rest[:MAX_ROW]):
        return ValueError(
            f"{place} is longer than the limit of {MAX_ROW:,} characters. "
            "Check that the file is a table, with a line for each row."
        )
    within = f" within {MAX_ROW:,} characters" if len(rest) > MAX_ROW else ""
    return ValueError(
        f"{place} opens a quotation mark that is never closed{within}. Close or remove the mark."
    )


def _closed_quotes(delimiter: str) -> re.Pattern[str]:
    """Match text up to a quoted field that does not close. Elsewhere, as in 5", a quote is text."""
    inside = rf"[^{re.escape(delimiter)}\r\n]"
    return re.compile(rf'[^"]*+(?:(?:(?<!{inside})(?:"[^"]*+")++(?!")|(?<={inside})")[^"]*+)*+')


def _unclosed(text: str, end: int, closed: re.Pattern[str]) -> int:
    """Return where a quoted field that is still open at ``end`` starts, or else ``end``."""
    match = closed.match(text, 0, end) if '"' in text else None
    return end if match is None else match.end()


def _last_row_end(text: str, closed: re.Pattern[str]) -> int:
    end = len(text) - text.endswith("\r")  # its line feed may be in the next chunk
    while True:
        feed = text.rfind("\n", 0, end)
        cut = max(feed, text.rfind("\r", feed + 1, end)) + 1
        end = _unclosed(text, cut, closed)
        if end == cut:
            return cut


def _count_lines(text: str) -> int:
    feeds = text.count("\n")
    return feeds + text.count("\r") - text.count("\r\n") if "\r" in text else feeds


@dataclass(frozen=True)
class TextFile:
    file: File
    layout: TextLayout
    positions: dict[Hashable, int]


def open_csv(files: list[File], request: Request) -> Source:
    """Survey each file, and settle each column's type once for all of them."""
    plans = for_each(files, _survey, request)
    names = columns_of(files, [own.numeric for *_, own in plans], request)
    habits = agreed([own for *_, own in plans])
    partitions = [
        part
        for (source, blocks, _), own in zip(plans, habits, strict=True)
        for part in _partitions(source, blocks, own, request)
    ]
    n_rows = sum(block.n_lines for _, blocks, _ in plans for block in blocks)
    return Source(partitions, names, n_rows)


def _survey(file: File, request: Request) -> tuple[TextFile, list[TextBlock], Habits]:
    layout = find_layout(file, request)
    used = (name for name in (*request.required, *request.optional) if name not in request.verbatim)
    is_garbled = "\N{REPLACEMENT CHARACTER}" in "".join(layout.names)
    if is_garbled and not all(str(name).isascii() for name in used):
        raise _wrong_encoding(f"The header of {file.url}", layout.encoding)
    try:
        mapping = resolve_in(file, request, (*layout.names, *layout.aliases))
    except ValueError as error:
        raise ValueError(f"{error}{layout.hint}") from None
    source = TextFile(file, layout, {name: layout.position(own) for name, own in mapping.items()})
    blocks = find_blocks(file, layout, request.head_only)
    return source, blocks, habits_of(mapping, (_fields(source, b) for b in blocks), request)


def _partitions(
    source: TextFile, blocks: list[TextBlock], habits: Habits, request: Request
) -> list[Delayed]:
    if not source.file.is_packed or len(blocks) == 1:
        return [task(_read, source, block, habits, request) for block in blocks]
    # Dask runs tasks that share an input together, so a file is read while its copy is kept.
    shared = task(replace, source)
    reads = (partial(_read, block=block, habits=habits, request=request) for block in blocks)
    return [delayed(read, pure=False)(shared) for read in reads]


def _read(source: TextFile, block: TextBlock, habits: Habits, request: Request) -> pd.DataFrame:
    return converted(_fields(source, block), habits, request)


def _fields(source: TextFile, block: TextBlock) -> TextColumns:
    rows, layout = _rows(source, block), source.layout
    pairs = zip(source.positions, rows.columns(list(source.positions.values())), strict=True)
    columns = {name: _decode(raw, name, rows) for name, raw in pairs}
    is_first = block.line == layout.line
    has_points = layout.delimiter in ", "
    return TextColumns(columns, rows.url, rows.lines, is_first, block.is_last, has_points)


def _rows(source: TextFile, block: TextBlock) -> TextRows:
    # A seek in a packed stream unpacks all that comes before, so later blocks come from a copy.
    needs_copy = source.file.is_packed and block.start >= BLOCK_BYTES
    with (seekable if needs_copy else open_stream)(source.file) as stream:
        stream.seek(block.start)
        data = stream.read(block.stop - block.start)
    url, encoding = source.file.url, source.layout.encoding
    if len(data) != block.stop - block.start:
        raise ValueError(f"{url} changed while it was being read. Run again once it is complete.")
    if encoding != "utf-8":
        try:
            data = data.decode(encoding).encode()
        except UnicodeError as error:
            line = block.line + data.count(b"\n", 0, getattr(error, "start", 0))
            raise _wrong_encoding(f"Line {line:,} of {url}", encoding) from None
    return TextRows(data.rstrip(b"\0\x1a"), source.layout, url, block.line)


def _decode(raw: pa.Array, name: Hashable, rows: TextRows) -> pa.Array:
    try:
        return raw.cast(pa.string())
    except pa.ArrowInvalid:
        fields = enumerate(raw.to_pylist())
        row, value = next((i, v) for i, v in fields if v.decode(errors="ignore").encode() != v)
        place = f"The value {value!r} of column {name!r}, on line {rows.lines([row])[0]:,}"
        raise _wrong_encoding(f"{place} of {rows.url},", "UTF-8") from None


def _wrong_encoding(place: str, encoding: str) -> ValueError:
    return ValueError(
        f"{place} is not {encoding} text. Name the file's encoding: "
        f"Western Windows programs need {spell('encoding', 'cp1252')}."
    )
