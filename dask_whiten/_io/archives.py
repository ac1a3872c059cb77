"""Compressed files, and zip archives that hold one dataset."""

import gzip
import lzma
import os
import posixpath
import re
import threading
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO, Any
from weakref import WeakValueDictionary

from fsspec.compression import compr

from .._base.errors import count, listed
from .._base.scheduler import TemporaryFolder
from .disk import writing_to
from .paths import File, is_bookkeeping, is_local, is_sidecar

SUFFIXES = (".gz", ".bz2", ".xz", ".zip")
ZIP = b"PK\x03\x04"
_COMPRESSIONS = {"gzip": rb"\x1f\x8b", "bz2": rb"BZh.1AY&SY", "xz": rb"\xfd7zXZ"}
_PIECE_BYTES = 1 << 22
_NOTES = (".txt", ".pdf", ".html", ".htm", ".rtf", ".doc", ".docx")
_unpacking: WeakValueDictionary[File, Any] = WeakValueDictionary()  # a lock for each file


@contextmanager
def open_stream(file: File) -> Iterator[Any]:
    """Open the decompressed bytes. The content, not the name, shows the compression."""
    with file.open() as raw:
        magic = raw.read(10)
        raw.seek(0)
        kind = next((name for name, start in _COMPRESSIONS.items() if re.match(start, magic)), None)
        try:
            if magic.startswith(ZIP):
                archive = zipfile.ZipFile(raw)
                yield _open_member(archive, _dataset(archive.namelist(), file), file)
            else:
                with compr[kind](raw, mode="rb") as stream:
                    yield stream
        except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile) as e:
            raise ValueError(f"{file.url} is cut short or damaged ({e}). Copy it again.") from None


def members(file: File) -> list[str]:
    """Return the names in a zip archive. Any other file has none."""
    with file.open() as raw:
        if raw.read(4) != ZIP or not zipfile.is_zipfile(raw):
            return []
        return zipfile.ZipFile(raw).namelist()


def _dataset(names: list[str], file: File) -> str:
    """Return the one member that is not a note, a licence or a sidecar."""
    names = [
        name
        for name in names
        if not name.endswith("/") and not any(map(is_bookkeeping, name.split("/")))
    ]
    data = [name for name in names if not is_sidecar(posixpath.basename(name))]
    data = [name for name in data if not name.lower().endswith(_NOTES)] or data or names
    if len(data) != 1:
        raise ValueError(
            f"{file.url} is an archive of {count(len(data), 'file')}: {listed(data, 5)}. "
            "Unpack it, and name those to read."
        )
    return data[0]


def _open_member(archive: zipfile.ZipFile, name: str, file: File) -> IO[bytes]:
    try:
        return archive.open(name)
    except RuntimeError as error:  # a password, or a compression that Python lacks
        raise ValueError(f"{file.url} cannot be unpacked ({error}). Unpack it first.") from None


@contextmanager
def on_disk(file: File) -> Iterator[str]:
    """Give a local path: the file's own, or that of a copy which lasts at least for the block."""
    file.check_seen()
    if is_local(file.fs) and not file.is_packed:
        yield file.path
    else:
        with _unpacking.setdefault(file, threading.Lock()):
            _folder, path = _copy(file, file.stamp())
        yield path


@contextmanager
def seekable(file: File) -> Iterator[IO[bytes]]:
    """Open the decompressed bytes for a reader that jumps about in them."""
    if not file.is_packed:
        with file.open() as stream:
            yield stream
    else:
        with on_disk(file) as path, open(path, "rb") as stream:
            yield stream


@lru_cache(maxsize=8)
def _copy(file: File, stamp: object) -> tuple[TemporaryFolder, str]:
    """Each process unpacks for itself. The folder goes once nothing refers to it."""
    with writing_to(TemporaryFolder.parent()):
        folder = TemporaryFolder()
    names = members(file)
    name = _dataset(names, file) if names else unpacked_name(file.name)

    def save(stream: IO[bytes], ending: str) -> str:
        # An archive's own names could point anywhere.
        path = os.path.join(folder.path, f"data{ending}")
        with writing_to(path):
            Path(path).touch()
        # Only the writes are in the block, since an error in reading is the input's.
        while piece := stream.read(_PIECE_BYTES):
            with writing_to(path), open(path, "ab") as copy:
                copy.write(piece)
        return path

    stem, suffix = posixpath.splitext(name)
    with open_stream(file) as stream:
        path = save(stream, suffix if suffix[1:].isalnum() else "")
    for other in names:  # such as a raster's world file
        ending = other.removeprefix(stem)
        if other not in (name, ending) and ending.replace(".", "").isalnum():
            with file.open() as raw:
                save(_open_member(zipfile.ZipFile(raw), other, file), ending)
    return folder, path


def unpacked_name(name: str) -> str:
    stem, suffix = posixpath.splitext(name)
    return stem if suffix.lower() in SUFFIXES else name
