"""Paths, globs and URLs, through fsspec."""

import glob
import hashlib
import io
import os
import posixpath
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import IO, Any

from fsspec import AbstractFileSystem
from fsspec.core import split_protocol, url_to_fs
from fsspec.implementations import local
from fsspec.implementations.memory import MemoryFileSystem

from .._base.scheduler import in_worker
from .credentials import has_credentials, hidden
from .remote import guarded, link_of, split_link
from .retry import RetriedReader, retried

PathLike = str | os.PathLike[str]

_NO_LISTINGS = {"use_listings_cache": False}

_READ_AHEAD = 2**20  # s3fs would fetch 50 MiB past each column of a row group
_MAGIC = re.compile(r"[*?\[]")
_STAMPS = ("mtime", "ETag", "etag", "LastModified", "last_modified", "updated", "created")
_SIDECARS = (
    *(".md", ".json", ".xml", ".yml", ".yaml", ".log", ".prj", ".lax", ".tfw", ".ovr", ".msk"),
    *(".shx", ".dbf", ".cpg", ".qix", ".sbn", ".sbx", ".qmd", ".idx", ".md5", ".sha256", ".met"),
    *(".png", ".jpg", "-wal", "-shm"),
    *(".hdr", ".aux", ".rrd", ".stx", ".sta", ".clr", ".rdc", ".sgrd", ".mgrd"),
    *(".wld", ".j2w", ".pgw", ".jgw", ".blw"),
)
_SCHEME_ALIASES = {"s3a": "s3", "gcs": "gs", "az": "abfs"}


class UnseenInput(FileNotFoundError, ValueError):
    """A ValueError too, as for any mistake that resuming would only repeat."""


@dataclass(frozen=True)
class File:
    """One input file. ``folders`` are those between the input's root and the file."""

    fs: AbstractFileSystem = field(repr=False)
    path: str
    size: int
    folders: tuple[str, ...] = ()
    is_packed: bool = False  # whether it may be compressed, or in an archive
    times: tuple[Any, ...] = ()  # once they are told: a raster's one, or one for each band

    @property
    def name(self) -> str:
        return posixpath.basename(self.path)

    @property
    def url(self) -> str:
        return full_url(self.fs, self.path)

    def check_seen(self) -> None:
        """The client has listed the file, and a worker on another host may not have it."""
        if is_local(self.fs) and in_worker() and not os.path.exists(self.path):
            raise UnseenInput(
                f"A worker finds no {self.path}. It was removed, or the workers do not see the "
                "same storage as the client. Use a shared file system or an object store."
            )

    def open(self) -> IO[bytes]:
        self.check_seen()
        if isinstance(self.fs, MemoryFileSystem):  # its readers would share one file position
            return io.BytesIO(self.fs.cat_file(self.path))
        if not self.fs.async_impl:
            return self.fs.open(self.path, "rb")
        file = retried(self.fs.open, self.path, "rb", block_size=_READ_AHEAD)
        can_seek = getattr(file, "size", None) and file.seekable()
        return _RemoteStream(self, file) if can_seek else file

    def read(self, start: int | None = None, stop: int | None = None) -> bytes:
        self.check_seen()
        return retried(self.fs.cat_file, self.path, start=start, end=stop)

    def stamp(self) -> tuple[object, ...]:
        """Return values that change when the file does."""
        self.fs.invalidate_cache(self.path)
        info = retried(self.fs.info, self.path)
        # A query may choose the data. With an ETag to tell that, a signature can be renewed.
        query = "" if "ETag" in info else link_of(self.fs).get("link_query", "")
        place = bare_url(self.fs, real_path(self.fs, self.path))
        return place, hashlib.sha256(query.encode()).hexdigest(), stamp_of(info)


class _RemoteStream(io.BufferedReader):
    """An open remote file that a lazy array can take to a worker, where it is opened again."""

    def __init__(self, file: File, raw: IO[bytes]) -> None:
        super().__init__(RetriedReader(raw))
        self._file = file

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return File.open, (self._file,)


def stamp_of(info: Mapping[str, Any]) -> tuple[object, ...]:
    """Return the size of a file and the first version mark that its file system offers."""
    return info.get("size"), next((str(info[key]) for key in _STAMPS if key in info), None)


def locate(
    path: PathLike, storage_options: Mapping[str, Any] | None = None
) -> tuple[AbstractFileSystem, str]:
    """Return the file system of a path or URL, and the absolute path within it.

    The path holds no credentials: those of a URL go to the file system, which guards them.
    An object store's listings are not cached, since another process may change what they show.
    """
    url, link = split_link(os.fspath(path))
    fs, inner = url_to_fs(url, **(storage_options or {}))
    inner = inner.rstrip("/") or "/"
    if is_local(fs):  # options that are meant for another storage would travel with it
        return local.LocalFileSystem(), inner
    if has_credentials(fs.unstrip_protocol(inner)):
        raise ValueError(
            f"{hidden(url)} has a login or a query that this kind of URL does not take. "
            "Give the credentials in storage_options (--storage-options), or in the environment."
        )
    if type(fs).async_impl:
        return guarded(type(fs), {**fs.storage_options, **link, **_NO_LISTINGS}), inner
    if fs.storage_options:
        fs = guarded(type(fs), fs.storage_options)
    fs.invalidate_cache()  # some of these take no option that they do not know
    return fs, inner


def is_local(fs: AbstractFileSystem) -> bool:
    return isinstance(fs, local.LocalFileSystem)


def real_path(fs: AbstractFileSystem, path: str) -> str:
    """Follow local links. The result has forward slashes, as fsspec's listings do on Windows."""
    return local.make_path_posix(os.path.realpath(path)) if is_local(fs) else path


def is_bucket(fs: AbstractFileSystem, path: str) -> bool:
    """Say whether a path is the root of a bucket or a host.

    What lies beside it is somebody else's.
    """
    return fs.async_impl and "/" not in split_protocol(path)[1]


def sizes_under(fs: AbstractFileSystem, folder: str) -> dict[str, int]:
    """Return the size of every file below a folder, by its whole path.

    On an object store, consoles and mounts mark a folder with an empty object: ``folder/``,
    Hadoop's ``folder_$folder$``, or ``folder`` itself. Those are no files.
    """
    found = retried(fs.find, folder, detail=True)
    folders = set(map(posixpath.dirname, found))
    return {
        path: info["size"]
        for path, info in found.items()
        if info["type"] != "directory"
        and (info["size"] or not (path.endswith(("/", "_$folder$")) or path in folders))
    }


def bare_url(fs: AbstractFileSystem, path: str) -> str:
    """Return an absolute local path, or a URL with its scheme and without a query."""
    return path if is_local(fs) else fs.unstrip_protocol(path)


def full_url(fs: AbstractFileSystem, path: str) -> str:
    """Return the name of a path for messages. A mark stands for the query of a link."""
    return bare_url(fs, path) + link_of(fs).get("link_mark", "")


def overlaps(a: PathLike, b: PathLike) -> bool:
    """Say whether two paths or URLs are the same, or one lies inside the other."""
    first, second = _parts(a), _parts(b)
    shared = min(len(first), len(second))
    return first[:shared] == second[:shared]


def check_apart(url: str, inputs: Iterable[PathLike], beside: str = "") -> None:
    """Refuse an output that overlaps an input. Its work goes in ``url + beside``."""
    for source in inputs:
        if overlaps(url, source) or overlaps(url + beside, source):
            raise ValueError(
                f"The output {url} overlaps the input {hidden(source)}. Write it elsewhere."
            )


def _parts(path: PathLike) -> list[object]:
    scheme, rest = split_protocol(os.fspath(path))
    if scheme not in (None, "file", "local"):
        names = posixpath.normpath("/" + rest.lstrip("/")).split("/")
        return [_SCHEME_ALIASES.get(scheme, scheme), *filter(None, names)]
    real = os.path.normcase(os.path.realpath(os.path.expanduser(rest)))
    return ["file", *filter(None, real.split(os.sep))]


def list_files(
    paths: Sequence[PathLike], storage_options: Mapping[str, Any] | None
) -> tuple[list[File], tuple[str, ...]]:
    """Expand files, folders and globs. Return the files in order, and the places they are in."""
    files: list[File] = []
    places: list[str] = []
    for given in paths:
        fs, path = locate(given, storage_options)
        if (found_type := type_of(fs, path)) == "file":
            root, matches = posixpath.dirname(path), [path]
        elif found_type == "directory":
            root, matches = path, [path]
        elif _MAGIC.search(split_link(os.fspath(given))[0]):
            root, matches = retried(_expand, fs, path)
        else:
            is_web = path.startswith(("http://", "https://"))  # where fsspec cannot tell which
            refused = ", or its server refuses these credentials" if is_web else ""
            raise ValueError(
                f"The input {hidden(given)!r} does not exist{refused}. Check the path."
            )
        found = {}
        for match in matches:
            found.update(_walk(fs, match))
        before = len(files)
        for name in sorted(found, key=_natural):
            parts = name[len(root) :].strip("/").split("/")
            if name == path or not any(map(is_bookkeeping, parts)):
                files.append(File(fs, name, found[name] or 0, tuple(parts[:-1])))
        if len(files) == before:
            raise ValueError(f"There are no data files at {hidden(given)!r}. Check the path.")
        places += [full_url(fs, match) for match in matches]
    return files, tuple(places)


def type_of(fs: AbstractFileSystem, path: str) -> str | None:
    """Return "file" or "directory", or None if an input has nothing at ``path``."""
    if fs.async_impl:  # isfile and isdir would answer False when the storage fails
        try:
            info = retried(fs.info, path)
            is_marker = info["type"] == "file" and info["size"] == 0 and path not in _walk(fs, path)
            return "directory" if is_marker else info["type"]
        except FileNotFoundError:
            return None
        except PermissionError:  # S3 may refuse to say that a folder is no object
            pass
    return "file" if fs.isfile(path) else "directory" if fs.isdir(path) else None


def _expand(fs: AbstractFileSystem, pattern: str) -> tuple[str, list[str]]:
    """Return a glob's fixed folder, and its matches. A folder that exists is no pattern."""
    *folders, rest = pattern.split("/")
    fixed = 0
    while fixed < len(folders) and (
        not _MAGIC.search(folders[fixed]) or fs.isdir("/".join(folders[: fixed + 1]))
    ):
        fixed += 1
    root = "/".join(folders[:fixed])
    return root, fs.glob("/".join([*map(glob.escape, folders[:fixed]), *folders[fixed:], rest]))


def _walk(fs: AbstractFileSystem, path: str) -> dict[str, int]:
    info = retried(fs.info, path)
    is_file = info["type"] != "directory" and (info["size"] != 0 or not fs.async_impl)
    return {path: info["size"]} if is_file else sizes_under(fs, path)


def is_bookkeeping(name: str) -> bool:
    return name.startswith((".", "_")) and "=" not in name and name not in (".", "..")


def is_sidecar(name: str) -> bool:
    """Say whether a name is that of a note or an index, such as lie beside data files."""
    return name.lower().endswith(_SIDECARS) or name.lower().startswith(("readme", "licen"))


def _natural(path: str) -> list[Any]:
    """Sort part.2 before part.10, as the writers of such folders mean."""
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"([0-9]+)", path))]
