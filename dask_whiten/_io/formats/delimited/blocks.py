"""Cut a text file into blocks of whole rows, in one streaming pass."""

import codecs
import re
from dataclasses import dataclass

from ...._base.limits import MAX_ROW, PARTITION_ROWS
from ...archives import open_stream
from ...paths import File
from .layout import TextLayout, lossless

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
