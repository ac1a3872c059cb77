"""Bundles as files in a scratch folder, local or remote.

A file is the length of a JSON header, the header, and the raw arrays. It appears whole or not at
all, so a file that exists is finished work.
"""

import contextlib
import json
import math
import os
import uuid
from typing import Any

import fsspec
import numpy as np
from fsspec.implementations.local import LocalFileSystem

from ..._io.disk import writing_to
from ..._io.retry import retried
from ..._io.storage import read_file, taken_back, write_file
from .bundle import Bundle, MemoryBundle

_LENGTH_BYTES = 8
_FIRST_READ = 4096


class Folder:
    """A remote one is in use while one of the files ``marks`` is there, as for `taken_back`."""

    marks: tuple[str, ...] = ()

    def __init__(
        self,
        filesystem: fsspec.AbstractFileSystem,
        path: str,
        temporary: bool = False,
        marks: tuple[str, ...] = (),
    ) -> None:
        self.filesystem, self.path, self.temporary, self.marks = filesystem, path, temporary, marks
        self.local = isinstance(filesystem, LocalFileSystem)
        self.anchor: Any = None  # a future, on which a cluster's lazy readers of the folder depend

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "anchor": None}

    def __dask_tokenize__(self) -> str:
        return self.path

    def names(self) -> list[str]:
        self.filesystem.invalidate_cache(self.path)
        found = (path.rsplit("/", 1)[-1] for path in retried(self.filesystem.find, self.path))
        return [name for name in found if not name.startswith(".")]

    def open(self, name: str) -> "FileBundle | None":
        """Return the bundle of this name, or None if it has not been written."""
        path = f"{self.path}/{name}"
        try:
            head = read_file(self.filesystem, path, 0, _FIRST_READ)
        except FileNotFoundError:
            return None
        end = _LENGTH_BYTES + int.from_bytes(head[:_LENGTH_BYTES], "little")
        if end > len(head):
            head = read_file(self.filesystem, path, 0, end)
        try:
            header = json.loads(head[_LENGTH_BYTES:end])
        except ValueError:
            raise _cut_short(path) from None
        return FileBundle(self, name, end, **header)

    def write(self, name: str, bundle: MemoryBundle) -> "FileBundle":
        layout, at = {}, 0
        for key, array in bundle.arrays.items():
            layout[key] = (array.dtype.str, array.shape, at)
            at += array.nbytes
        header = _header(layout, bundle.meta)
        self.put(name, [header, *(a.reshape(-1).view(np.uint8) for a in bundle.arrays.values())])
        return FileBundle(self, name, len(header), layout, bundle.meta)

    def hollow(self, name: str) -> None:
        """Free a file's arrays. Its header stays, as the record that the work was done."""
        if bundle := self.open(name):
            self.put(name, [_header(bundle.layout, bundle.meta)])

    def put(self, name: str, pieces: list[Any]) -> None:
        path = f"{self.path}/{name}"
        with writing_to(self.path):
            if not self.local:
                with taken_back(self.filesystem, [path], self.marks):
                    write_file(self.filesystem, path, b"".join(pieces))
                return
            draft = f"{self.path}/.{uuid.uuid4().hex}"
            try:
                with open(draft, "wb") as file:
                    file.writelines(pieces)
                os.replace(draft, path)
            finally:
                with contextlib.suppress(FileNotFoundError):
                    os.unlink(draft)


def _header(layout: dict[str, Any], meta: dict[str, Any]) -> bytes:
    text = json.dumps({"layout": layout, "meta": meta}).encode()
    return len(text).to_bytes(_LENGTH_BYTES, "little") + text


def _cut_short(path: str) -> OSError:
    return OSError(
        f"The scratch file {path} is missing or cut short. Every worker must see the scratch "
        "folder, and it must stay in place while the result is in use. After a power cut, start "
        "afresh: remove the folder, or use --overwrite without --resume."
    )


class FileBundle(Bundle):
    def __init__(
        self, folder: Folder, name: str, base: int, layout: dict[str, Any], meta: dict[str, Any]
    ) -> None:
        self.folder, self.name, self.base = folder, name, base
        self.layout, self.meta, self.is_remote = layout, meta, not folder.local

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(self.layout)

    def __dask_tokenize__(self) -> tuple[str, str]:
        return self.folder.path, self.name

    def read(self, name: str, start: int = 0, stop: int | None = None) -> np.ndarray:
        dtype, shape, _ = self.layout[name]
        out = np.empty((len(range(shape[0])[start:stop]), *shape[1:]), dtype)
        self.read_into(name, start, out)
        return out

    def take(self, name: str, rows: np.ndarray) -> np.ndarray:
        gap_bytes = 2**17 if self.folder.local else 2**22
        return self._take_by_runs(name, rows, gap_bytes // max(self._row_bytes(name), 1))

    def read_into(self, name: str, start: int, out: np.ndarray) -> None:
        if not out.size:
            return
        path = f"{self.folder.path}/{self.name}"
        at = self.base + self.layout[name][2] + start * self._row_bytes(name)
        target = out.reshape(-1).view(np.uint8)
        try:
            if self.folder.local:
                with open(path, "rb") as file:
                    file.seek(at)
                    size = file.readinto(target.data)
            else:
                data = read_file(self.folder.filesystem, path, at, at + out.nbytes)
                size = len(data)
                target[:size] = np.frombuffer(data, np.uint8)
        except FileNotFoundError:
            size = 0
        if size != out.nbytes:
            raise _cut_short(path)

    def _row_bytes(self, name: str) -> int:
        dtype, shape, _ = self.layout[name]
        return np.dtype(dtype).itemsize * math.prod(shape[1:])
