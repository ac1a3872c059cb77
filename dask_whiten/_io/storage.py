"""Listing, copying and removing by literal path.

fsspec's ``rm``, ``copy``, ``mv``, ``put`` and ``cat`` read ``[``, ``*`` and ``?`` in a path as a
pattern, and its ``exists`` may answer False when the storage fails. The package uses these instead.
"""

import contextlib
import errno
import glob
import os
import posixpath
import shutil
from collections.abc import Mapping, Sequence

from fsspec import AbstractFileSystem

from .paths import is_local

_ABSENT = (FileNotFoundError, NotADirectoryError)


def entry_type(filesystem: AbstractFileSystem, path: str) -> str | None:
    """Return "file" or "directory", or None if nothing is at ``path``."""
    filesystem.invalidate_cache()
    try:
        return filesystem.info(path)["type"]
    except _ABSENT:
        return None


def names_in(filesystem: AbstractFileSystem, folder: str) -> list[str]:
    """The entries at the top of a folder, which need not exist."""
    filesystem.invalidate_cache()
    try:
        found = filesystem.ls(folder, detail=False)
    except _ABSENT:
        return []
    paths = (path.rstrip("/") for path in found)
    return [posixpath.basename(path) for path in paths if path != folder]


def files_under(filesystem: AbstractFileSystem, folder: str) -> list[str]:
    """Every file below a folder, relative to it."""
    filesystem.invalidate_cache()
    inside = f"{folder}/"
    found = (path for path in filesystem.find(folder) if not path.endswith("/"))
    return [path.removeprefix(inside) for path in found if path.startswith(inside)]


def write_files(filesystem: AbstractFileSystem, folder: str, files: Mapping[str, bytes]) -> None:
    contents = {f"{folder}/{name}": data for name, data in files.items()}
    make_parents(filesystem, list(contents))
    filesystem.pipe(contents)


def copy_files(
    filesystem: AbstractFileSystem, source: str, destination: str, names: Sequence[str]
) -> None:
    """Copy the named files from one folder to another. fsspec takes two lists literally."""
    old, new = ([f"{folder}/{name}" for name in names] for folder in (source, destination))
    make_parents(filesystem, new)
    filesystem.copy(old, new, on_error="raise")


def make_parents(filesystem: AbstractFileSystem, paths: Sequence[str]) -> None:
    """An object store has no folders, and would take this as a request for a new bucket."""
    if not filesystem.async_impl:
        for parent in sorted(set(map(posixpath.dirname, paths))):
            filesystem.makedirs(parent, exist_ok=True)


def remove_file(filesystem: AbstractFileSystem, path: str) -> None:
    with contextlib.suppress(*_ABSENT):
        filesystem.rm_file(path)


def remove(filesystem: AbstractFileSystem, path: str) -> None:
    """Remove a file, or a folder with all that it holds, if it exists."""
    filesystem.invalidate_cache()
    with contextlib.suppress(*_ABSENT):
        if is_local(filesystem):
            _remove_local(path)
        elif glob.escape(path) == path:
            filesystem.rm(path, recursive=True)  # in bulk
        else:
            found = filesystem.find(path, withdirs=not filesystem.async_impl, detail=True)
            for name in sorted(found, reverse=True):
                if found[name]["type"] == "directory" and not filesystem.async_impl:
                    with contextlib.suppress(*_ABSENT):
                        filesystem.rmdir(name)
                else:
                    remove_file(filesystem, name)


def _remove_local(path: str) -> None:
    if os.path.islink(path) or not os.path.isdir(path):
        os.unlink(path)
        return
    # The last tasks of a killed run may still add and rename files.
    for tries_left in (2, 1, 0):
        try:
            shutil.rmtree(path)
            return
        except OSError as error:
            if not tries_left or error.errno not in (errno.ENOTEMPTY, errno.ENOENT):
                raise
