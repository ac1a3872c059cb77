"""Split a block into columns of raw fields: with Arrow when it is regular, else row by row."""

import csv
import io
from collections.abc import Iterator
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ...._base.errors import count
from ...options import spell
from .aligned import read_aligned, stray_line
from .layout import TextLayout
from .top import fits

_FEWEST_BYTES = 10_000  # for Arrow, whose reader takes longer to start than a few rows take


@dataclass(frozen=True)
class TextRows:
    """The UTF-8 text of a block, which starts on ``line`` of the file at ``url``."""

    data: bytes
    layout: TextLayout
    url: str
    line: int

    def columns(self, positions: list[int]) -> list[pa.Array]:
        """Return binary columns, without the rows in which every field is empty."""
        try:
            columns = self._regular() if len(self.data) >= _FEWEST_BYTES else None
        except pa.ArrowInvalid:
            columns = None
        if columns is not None:
            return [columns[position].combine_chunks() for position in positions]
        picked: list[list[bytes]] = [[] for _ in positions]
        for _, fields in self._records():
            for column, position in zip(picked, positions, strict=True):
                column.append(fields[position].encode("latin-1"))
        return [pa.array(column, pa.binary()) for column in picked]

    def lines(self, rows: list[int]) -> list[int]:
        """Return the line in the file of each of a few ascending rows."""
        numbered = zip(range(rows[-1] + 1), self._records(), strict=False)
        return [line for row, (line, _) in numbered if row in rows]

    def _regular(self) -> list[pa.ChunkedArray] | None:
        data, names = self.data, self.layout.names
        if self.layout.delimiter == " ":
            if b'"' in data or self.layout.guide:
                return None
            data = b"\n".join([b" ".join(line.split()) for line in data.splitlines()])
        first = next(self._records(), None)
        if first is None:
            return None
        keys = [str(position) for position in range(len(first[1]))]
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=len(data) + 1, column_names=keys),
            pyarrow.csv.ParseOptions(delimiter=self.layout.delimiter, newlines_in_values=True),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.binary())),
        )
        if not all(pc.all(_blank(column)).as_py() for column in table.columns[len(names) :]):
            return None
        empty = _blank(table[0])
        for column in table.columns[1:]:
            if not pc.any(empty).as_py():
                return table.columns
            empty = pc.and_(empty, _blank(column))
        return table.filter(pc.invert(empty)).columns

    def _records(self) -> Iterator[tuple[int, list[str]]]:
        """Yield each row with its line. Latin-1 carries the bytes through unchanged."""
        if self.layout.guide:
            yield from self._aligned()
            return
        names, delimiter = self.layout.names, self.layout.delimiter
        lines = io.TextIOWrapper(io.BytesIO(self.data), "latin-1", newline="")
        last = [""]

        def prepared() -> Iterator[str]:
            for text in lines:
                last[0] = text
                yield text.replace("\t", " ").strip(" \r\n") + "\n" if delimiter == " " else text

        reader = csv.reader(prepared(), delimiter=delimiter, skipinitialspace=True)
        line = self.line
        try:
            for fields in reader:
                if "".join(fields).strip(" \t\r\n"):
                    if delimiter == " " and len(fields) < len(names):
                        fields = _single_spaced(last[0], fields, len(names))
                    if fits(fields, names):
                        yield line, fields
                    elif not fields[0].startswith("# ") and fields[0] != "#":
                        raise self._ragged(line, fields, last[0])
                line = self.line + reader.line_num
        except csv.Error as error:
            raise ValueError(f"Line {line:,} of {self.url} cannot be read: {error}.") from None

    def _aligned(self) -> Iterator[tuple[int, list[str]]]:
        lines = {
            line: raw.decode(errors="surrogateescape")  # widths count characters
            for line, raw in enumerate(self.data.splitlines(), self.line)
            if raw.strip() and not raw.startswith(b"#")
        }
        if (rows := read_aligned(self.layout.guide, lines.values())) is None:
            line = stray_line(self.layout.guide, lines)
            raise ValueError(
                f"Line {line:,} of {self.url} does not keep to the fixed columns of the lines "
                f"above it: {lines[line].strip()[:80]!r}. Align it."
            )
        for line, fields in zip(lines, rows, strict=True):
            yield line, [f.encode(errors="surrogateescape").decode("latin-1") for f in fields]

    def _ragged(self, line: int, fields: list[str], text: str) -> ValueError:
        shown = text.strip()[:80].encode("latin-1").decode(errors="replace")
        return ValueError(
            f"Line {line:,} of {self.url} has {count(len(fields), 'field')}, but the header has "
            f"{len(self.layout.names)}: {shown!r}. Complete or remove the line, and put quotes "
            f"around fields that hold {self.layout.delimiter!r}. If that is not the delimiter, "
            f"name it, as in {spell('delimiter', ';')}."
        )


def _single_spaced(text: str, fields: list[str], width: int) -> list[str]:
    """Read two spaces as an empty field, if that fills the row and it is not an aligned one."""
    exact = next(csv.reader([text], delimiter=" "))
    return exact if len(exact) == width else fields


def _blank(column: pa.ChunkedArray) -> pa.ChunkedArray:
    text = column.cast(options=pc.CastOptions(pa.string(), allow_invalid_utf8=True))
    return pc.equal(pc.binary_length(pc.ascii_trim(text, " \t\r\n")), 0)
