"""What the top of a text file shows: its encoding, delimiter and header."""

import codecs
import csv
import io
import re
from dataclasses import dataclass

from ...archives import open_stream
from ...options import spell
from ...paths import File
from ...source import Request
from .aligned import aligned_columns
from .top import find_top, is_ruler, tidy_name

_HEAD_BYTES = 1 << 20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)


@dataclass(frozen=True)
class TextLayout:
    """Data starts at byte ``start`` of the decompressed file, which is on ``line``.

    Columns of fixed width have a ``guide``: a line with a mark wherever a column is. ``aliases``
    are other names for the first columns, and ``hint`` is added to an error about a name.
    """

    encoding: str
    delimiter: str
    names: tuple[str, ...]
    start: int
    line: int
    line_bytes: float
    guide: str = ""
    aliases: tuple[str, ...] = ()
    hint: str = ""

    def position(self, name: str) -> int:
        return (self.aliases if name in self.aliases else self.names).index(name)


def lossless(encoding: str) -> str:
    """Name the error handler with which decoding and encoding again keeps every byte."""
    return "surrogatepass" if encoding.startswith(("utf-16", "utf-32")) else "surrogateescape"


def find_layout(file: File, request: Request) -> TextLayout:
    options = request.options
    with open_stream(file) as stream:
        head = stream.read(_HEAD_BYTES)
    mark, encoding = _encoding(head, options.encoding)
    try:
        text = codecs.getincrementaldecoder(encoding)(lossless(encoding)).decode(head[mark:])
    except UnicodeError:
        text = "\0"
    if re.match(r"[^\r\n]*\0", text):
        raise ValueError(
            f"{file.url} is not {encoding} text, nor another kind of file that can be read. "
            "Convert it or, if it is text, name its encoding, as in "
            f"{spell('encoding', 'utf-16-le')}."
        )
    lines = io.StringIO(text, newline="").readlines()
    is_cut = len(head) == _HEAD_BYTES and len(lines) < 3  # within the header or the first row
    top = None if is_cut else find_top(lines, request)
    if top is None and max(map(len, lines), default=0) > csv.field_size_limit():
        raise ValueError(
            f"Line {lines.index(max(lines, key=len)) + 1:,} of {file.url} is too long. The header "
            f"and the first row may take {_HEAD_BYTES:,} bytes together, and a field of them "
            f"{csv.field_size_limit():,}. Check that the file is a table, with a line for each row."
        )
    if top is None:
        raise ValueError(f"{file.url} has no header line: it is empty, or ends before header_row.")
    delimiter, names, first, end = top
    has_header = end > first
    if options.data_row is not None:
        if not (end if has_header else 0) < options.data_row <= len(lines) + 1:
            raise ValueError(f"data_row must be a line of {file.url} below the header, line {end}.")
        end = options.data_row - 1
    elif has_header and any(map(is_ruler, lines[end : end + 1])):
        end += 1
    guide = ""
    rows = lines[end : -1 if len(head) == _HEAD_BYTES else None]
    header = lines[first] if has_header else None
    if delimiter == " " and (aligned := aligned_columns(header, len(names), rows)):
        names, guide = tuple(map(tidy_name, aligned[0])), aligned[1]
    is_xyz = not has_header and (len(names) == 3 or ".xyz" in file.name.lower())
    start = mark + len("".join(lines[:end]).encode(encoding, lossless(encoding)))
    line_bytes = (len(head) - start) / max(len(lines) - end, 1)
    hint = " It has no header, so its columns are numbered from 0."
    if has_header:
        hint = f" If line {first + 1} is not its header, name that line, or 0 for none, as in "
        hint += f"{spell('header_row', 0)}."
    aliases = tuple("xyz"[: len(names)]) if is_xyz else ()
    return TextLayout(encoding, delimiter, names, start, end + 1, line_bytes, guide, aliases, hint)


def _encoding(head: bytes, given: str | None) -> tuple[int, str]:
    """Return the length of the byte-order mark, and a codec that expects none."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return len(mark), encoding
    unmarked = {None: "utf-8", "utf-8-sig": "utf-8", "utf-16": "utf-16-le", "utf-32": "utf-32-le"}
    return 0, unmarked.get(given, str(given))
