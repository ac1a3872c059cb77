"""Describe an input or a store, and suggest a command for an input."""

import argparse
import shlex
from collections.abc import Iterator

from .._api.inspecting import StorePreview, is_store
from .._base.errors import count, listed
from .._io.credentials import has_credentials
from .._io.formats.kinds import GRIDDED, KINDS, find
from .._io.geometry import crs_title
from .._io.options import READ_OPTIONS, ReadOptions
from .._io.paths import locate
from .._io.rows.listing import Column, Listed, cube_part, parts_of, summarised
from . import _flags
from ._suggestion import suggest


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a file, folder, glob, URL or store")
    _flags.add_file_options(parser.add_argument_group("reading the input"))


def execute(arguments: argparse.Namespace) -> None:
    path, storage = arguments.input, arguments.storage_options
    given = _flags.given(arguments, *READ_OPTIONS)
    options = ReadOptions.from_user(storage, read_options=given)
    filesystem, inner = locate(path, storage)
    # The store's reader explains a store that is missing, or that was left half written.
    is_zarr = any(filesystem.exists(f"{inner}/{name}") for name in ("zarr.json", ".zgroup"))
    if is_store(path, storage) if is_zarr else inner.endswith(".zarr"):
        print(StorePreview(path, storage))
        return
    found = find([path], options)
    cube = cube_part(found, options)
    parts = parts_of(found, options) if cube is None else {"": cube}
    if found.kind not in (*GRIDDED, "zarr"):
        parts = {name: summarised(found, name, part, options) for name, part in parts.items()}
    title = KINDS[found.kind].title if found.kind in KINDS else "Zarr"
    others = f", the first of {count(len(found.files), 'file')}" if found.files[1:] else ""
    for line in (f"{found.files[0].name}: {title}{others}", *_lines(parts)):
        print(_printable(line))
    remark, words = suggest(path, found, parts, options, given)
    if words and storage:
        remark += " Add your --storage-options."
    if words and has_credentials(path):
        remark += " Put the URL's credentials back."
    print(_printable(f"\n{remark}"))
    if words:
        print(f"  {shlex.join(words)}")


def _lines(parts: dict[str, Listed]) -> Iterator[str]:
    """List the columns. Groups with the same variables, such as beams, are listed once."""
    alike: dict[tuple[str, ...], list[str]] = {}
    for path, part in parts.items():
        alike.setdefault(tuple(column.name for column in part.columns), []).append(path)
    for names, (path, *others) in alike.items():
        part = parts[path]
        if not names:
            continue
        if path:
            yield f"\n{path}" + (f" (and likewise {listed(others)})" if others else "")
        if part.n_rows is not None:
            some = f"; the values are those of the first {part.n_summarised:,}"
            yield f"  {count(part.n_rows, 'row')}" + some * (0 < part.n_summarised < part.n_rows)
        elif part.n_summarised:
            yield f"  The values are those of the first {count(part.n_summarised, 'row')}."
        if part.coords:
            system = crs_title(part.crs) if part.crs else "none stated"
            yield f"  coords {', '.join(part.coords)}; CRS: {system}"
        if part.time:
            yield f"  With --time {part.time}, the dates of the files or bands make one cube:"
        width = min(max(map(len, names)), 40)
        for column in part.columns:
            kind = column.dtype or (column.summary.kind if column.summary else "")
            detail = column.summary.values if column.summary else _shape(column)
            yield f"    {column.name:<{width}}  {kind:<14} {detail}".rstrip()


def _shape(column: Column) -> str:
    sizes = (
        f"{size:,}" if str(dim).startswith("phony_dim") else f"{dim}: {size:,}"
        for dim, size in column.sizes.items()
    )
    return f"({' x '.join(sizes)})  " * bool(column.sizes) + column.units


def _printable(line: str) -> str:
    """Escape a line, since a file's names must not steer the terminal."""
    start = len(line) - len(line.lstrip("\n"))
    return line[:start] + "".join(c if c.isprintable() else repr(c)[1:-1] for c in line[start:])
