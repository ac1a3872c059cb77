"""Columns of fixed width, which pandas reads. A guide line keeps them the same in every block."""

import io
import re
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest

import pandas as pd

from ...rows.text import is_number
from ...source import numbered

_DELIMITED = re.compile(r'\t|(^| )"[^"]*"( |$)')


def aligned_columns(
    header: str | None, n_names: int, lines: Sequence[str]
) -> tuple[Sequence[str], str] | None:
    """Return the names and the guide line, if only their places tell the fields apart."""
    lines = [line for line in lines if line.strip() and not line.startswith("#")]
    # A last line without an end may have been cut short.
    if all(len(line.split()) == n_names for line in lines if line.endswith(("\n", "\r"))):
        return None
    lines = [line.rstrip() for line in lines]
    n_cells = max(map(len, lines)) * len(lines)
    if len(lines) < 3 or n_cells > 1 << 24 or any(map(_DELIMITED.search, lines)):
        return None
    guide = _guide(lines)
    for gap in re.finditer(r"(?<=x) (x+)", guide):  # the last words of long names are no column
        ends = [line[gap.start() - 1] for line in lines if line[slice(*gap.span())].strip()]
        if 2 * len(ends) < len(lines) and not any(end in " 0123456789" for end in ends):
            guide = f"{guide[: gap.start()]}x{guide[gap.start() + 1 :]}"
    marks, *rows = _read([guide, *lines])
    cells = (cell.split() for row in rows for cell in row if " " in cell)
    if len(marks) < 2 or any(all(map(is_number, words)) for words in cells):
        return None  # two numbers in a cell are columns that are not aligned
    if header is None:
        return numbered(len(marks)), guide
    header = re.sub("^#", " ", header.rstrip())
    below, names = _read([guide, header])
    if all(names) and " " not in "".join(below):
        return names, _guide([guide, header])
    return (header.split(), guide) if len(header.split()) == len(marks) else None


def read_aligned(guide: str, lines: Iterable[str]) -> list[list[str]] | None:
    """Return the fields of each line, or None unless they all keep to the guide's columns."""
    marks, *rows = _read([guide, *lines])
    return rows if marks == guide.split() else None


def stray_line(guide: str, lines: Mapping[int, str]) -> int:
    """Return the number of the first line that joins two columns, or has a value between them."""
    n_columns = len(guide.split())
    for number, line in lines.items():
        guide = _guide([guide, line])
        if len(guide.split()) != n_columns:
            return number
    return min(lines)


def _guide(lines: Sequence[str]) -> str:
    return "".join("x" if "".join(at).strip() else " " for at in zip_longest(*lines, fillvalue=""))


def _read(lines: Sequence[str]) -> list[list[str]]:
    text = io.StringIO("\n".join(lines))
    as_text = {"header": None, "dtype": object, "na_filter": False, "skip_blank_lines": False}
    return pd.read_fwf(text, infer_nrows=len(lines), **as_text).to_numpy().tolist()
