"""Reading, writing, listing, copying and removing by literal path, with retries.

fsspec's ``rm``, ``copy``, ``mv``, ``put`` and ``cat`` read ``[``, ``*`` and ``?`` in a path as a
pattern, and its ``exists`` may answer False when the storage fails. The package uses these instead.
"""

import contextlib
import errno
import glob
import hashlib
import os
import posixpath
import shutil
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from fsspec import AbstractFileSystem

from .._base.scheduler import in_worker
from .paths import File, is_local, list_files, locate, real_path, sizes_under, stamp_of, type_of
from .retry import Result, retried

_ABSENT = (FileNotFoundError, NotADirectoryError)
_AT_ONCE = 16

_TRUSTED_SECONDS = 5.0  # far less than it takes Dask to give a worker up
_last_seen: dict[tuple[str, ...], float] = {}


def together(
    filesystem: AbstractFileSystem, request: Callable[[Any], Result], items: Iterable[Any]
) -> list[Result]:
    """Make a request for each item, at once on an object store. None is under way on return."""
    items = list(items)
    if (n_threads := min(len(items), _AT_ONCE)) < 2 or not filesystem.async_impl:
        return list(map(request, items))
    with ThreadPoolExecutor(n_threads) as pool:
        return list(pool.map(request, items))


def entry_type(filesystem: AbstractFileSystem, path: str) -> str | None:
    """Return "file" or "directory", or None if nothing is at ``path``."""
    return info_of(filesystem, path).get("type")


def names_in(filesystem: AbstractFileSystem, folder: str) -> list[str]:
    """Return the entries at the top of a folder, which need not exist."""
    filesystem.invalidate_cache()
    try:
        found = retried(filesystem.ls, folder, detail=False)
    except _ABSENT:
        return []
    paths = (path.rstrip("/") for path in found)
    return [posixpath.basename(path) for path in paths if path != folder]


def files_under(filesystem: AbstractFileSystem, folder: str) -> dict[str, int]:
    """Return the size of every file below a folder, by its path relative to that."""
    filesystem.invalidate_cache()
    inside, found = f"{folder}/", sizes_under(filesystem, folder)
    return {path[len(inside) :]: size for path, size in found.items() if path.startswith(inside)}


def folder_stamp(filesystem: AbstractFileSystem, folder: str) -> str:
    """Digest the names, sizes and times of the files below a folder."""
    filesystem.invalidate_cache()
    digest = hashlib.sha256(folder.encode())
    for name, info in sorted(retried(filesystem.find, folder, detail=True).items()):
        digest.update(repr((name, stamp_of(info))).encode())
    return digest.hexdigest()


def digest_of(paths: Iterable[str], storage_options: Mapping[str, Any] | None) -> str:
    """Return a digest that changes with any of some files, folders or globs."""
    stamps: list[object] = []
    for given in paths:
        filesystem, path = locate(given, storage_options)
        if type_of(filesystem, path) == "directory":
            stamps.append(folder_stamp(filesystem, real_path(filesystem, path)))
        else:
            stamps += together(filesystem, File.stamp, list_files([given], storage_options)[0])
    return hashlib.sha256(repr(stamps).encode()).hexdigest()


def size_of(filesystem: AbstractFileSystem, path: str) -> int | None:
    """Return the size in bytes, or None if nothing is at ``path``."""
    return info_of(filesystem, path).get("size")


def info_of(filesystem: AbstractFileSystem, path: str) -> dict[str, Any]:
    """Empty if nothing is at ``path``."""
    filesystem.invalidate_cache()
    try:
        return retried(filesystem.info, path)
    except _ABSENT:
        return {}


def read_file(
    filesystem: AbstractFileSystem, path: str, start: int = 0, stop: int | None = None
) -> bytes:
    """Without a range, s3fs would first ask for the size."""
    try:
        data = retried(filesystem.cat_file, path, start=start, end=stop)
    except OSError as error:
        if error.errno == errno.EINVAL and "range" in str(error):  # it starts at or past the end
            return b""
        raise
    # A plain web server sends the whole file.
    return data[start:stop] if stop is not None and len(data) > stop - start else data


def as_bytes(data: Any) -> bytes:
    return b"".join(data) if isinstance(data, list) else bytes(data)


def write_file(filesystem: AbstractFileSystem, path: str, data: Any) -> None:
    """Write a buffer, or a list of them, in an existing folder. The file appears whole."""
    if not is_local(filesystem):
        retried(filesystem.pipe_file, path, as_bytes(data))
        return
    with open(draft := f"{path}.{uuid.uuid4().hex}.partial", "wb") as file:
        file.writelines(data if isinstance(data, list) else [data])
    os.replace(draft, path)


def write_files(filesystem: AbstractFileSystem, folder: str, files: Mapping[str, Any]) -> None:
    make_parents(filesystem, [f"{folder}/{name}" for name in files])
    together(
        filesystem, lambda name: write_file(filesystem, f"{folder}/{name}", files[name]), files
    )


def copy_files(
    filesystem: AbstractFileSystem, source: str, destination: str, names: Sequence[str]
) -> None:
    """Start to copy the named files from one folder to another. Azure may finish later."""

    def copy(name: str) -> None:
        retried(filesystem.cp_file, f"{source}/{name}", f"{destination}/{name}")

    make_parents(filesystem, [f"{destination}/{name}" for name in names])
    together(filesystem, copy, names)


def make_parents(filesystem: AbstractFileSystem, paths: Sequence[str]) -> None:
    """An object store has no folders, and would take this as a request for a new bucket."""
    if not filesystem.async_impl:
        for parent in sorted(set(map(posixpath.dirname, paths))):
            filesystem.makedirs(parent, exist_ok=True)


def remove_file(filesystem: AbstractFileSystem, path: str) -> None:
    with contextlib.suppress(*_ABSENT):
        retried(filesystem.rm_file, path)


def remove_files(filesystem: AbstractFileSystem, folder: str, names: Iterable[str]) -> None:
    paths = [f"{folder}/{name}" for name in names]
    if filesystem.async_impl and paths and not any(map(glob.has_magic, paths)):
        retried(filesystem.rm, paths)  # in bulk
    else:
        together(filesystem, lambda path: remove_file(filesystem, path), paths)


def remove(filesystem: AbstractFileSystem, path: str) -> None:
    """Remove a file, or a folder with all that it holds, if it exists."""
    filesystem.invalidate_cache()
    with contextlib.suppress(*_ABSENT):
        if is_local(filesystem):
            _remove_local(path)
        elif filesystem.async_impl:
            found = retried(filesystem.find, path)
            inside = [name for name in found if f"{name}/".startswith(f"{path}/")]
            parent = posixpath.dirname(path)
            remove_files(filesystem, parent, (name[len(parent) + 1 :] for name in inside))
        else:
            found = filesystem.find(path, withdirs=True, detail=True)
            for name in sorted(found, reverse=True):
                if found[name]["type"] == "directory":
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


@contextlib.contextmanager
def taken_back(
    filesystem: AbstractFileSystem, paths: Sequence[str], marks: tuple[str, ...]
) -> Iterator[None]:
    """Remove ``paths`` after the block if none of the files ``marks`` is there any more.

    A worker that is cut off is given up, and the job ends without it. Its tasks go on, and their
    writes arrive when the link is back. No request can depend on another object, so this looks
    afterwards.
    """
    try:
        yield
    finally:
        if marks and in_worker():
            with contextlib.suppress(Exception):  # the next run removes what is left
                for path in () if _are_wanted(filesystem, marks) else paths:
                    remove_file(filesystem, path)


def _are_wanted(filesystem: AbstractFileSystem, marks: tuple[str, ...]) -> bool:
    now = time.monotonic()
    for key, seen in list(_last_seen.items()):
        if now - seen > _TRUSTED_SECONDS:
            _last_seen.pop(key, None)
    if marks in _last_seen:
        return True
    if is_there := any(entry_type(filesystem, mark) for mark in marks):
        _last_seen[marks] = now
    return is_there
