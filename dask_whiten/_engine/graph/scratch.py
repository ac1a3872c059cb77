"""Choosing between memory and a scratch folder, and cleaning the folder up."""

import atexit
import contextlib
import json
import os
import tempfile
import uuid
import weakref
from collections.abc import Mapping
from typing import Any

import dask
import psutil
from fsspec import AbstractFileSystem

from ..._base.scheduler import active_client
from ..._base.version import __version__
from ..._io.paths import PathLike, full_url, locate
from ..._io.storage import entry_type, files_under, make_parents, remove, remove_file
from ..tile.folder import Folder, writing_to

PROBE = ".probe-"
_MEMORY_SHARE = 0.25
_JOB, _MANIFEST = "dask-whiten-job", ".job.json"
_orphans: list[tuple[AbstractFileSystem, str, int]] = []
_finalizers: weakref.WeakKeyDictionary[Folder, Any] = weakref.WeakKeyDictionary()


def choose_folder(
    n_bytes: int | None, scratch: PathLike | None, storage_options: Mapping[str, Any] | None
) -> Folder | None:
    """Return a temporary folder for a job of about ``n_bytes``, or None to work in memory.

    A cluster uses files whenever its workers see them: the result then outlives any worker.
    """
    client = active_client()
    if scratch is None and client is None and n_bytes is not None and fits_in_memory(n_bytes):
        return None
    _remove_orphans(client)
    parent = scratch or dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    filesystem, path = locate(parent, storage_options if scratch else None)
    folder = Folder(filesystem, f"{path}/dask-whiten-{uuid.uuid4().hex}")
    with writing_to(path):
        if folder.local:
            os.makedirs(folder.path, mode=0o700 if scratch is None else 0o777)
    _finalizers[folder] = weakref.finalize(
        folder, _discard, filesystem, folder.path, os.getpid(), client is not None
    )
    if scratch is not None:
        check_shared(filesystem, folder.path)
    elif _blind_workers(filesystem, folder.path):
        check_cluster_memory(n_bytes or 0)
        return None
    return folder


def fits_in_memory(n_bytes: int) -> bool:
    memory = psutil.virtual_memory().available
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError), open(path) as file:
            memory = min(memory, int(file.read()))
    return n_bytes < _MEMORY_SHARE * memory


def check_cluster_memory(n_bytes: int) -> None:
    """Without shared storage, one worker may come to hold all of the data."""
    workers = active_client().scheduler_info()["workers"].values()
    limit = min((worker["memory_limit"] or float("inf") for worker in workers), default=0)
    if limit and n_bytes > 2 * _MEMORY_SHARE * limit:
        raise ValueError(
            f"This job needs about {n_bytes / 2**30:.1f} GiB of scratch space, and the workers do "
            "not see the client's temporary folder. Pass scratch= (--scratch) with a folder or "
            "URL that they all share."
        )


def resumable_folder(
    scratch: PathLike, storage_options: Mapping[str, Any] | None, identity: dict[str, Any]
) -> tuple[Folder, str]:
    """Open the lasting folder under ``scratch``. Returns it and the id of the job that it holds.

    It is named by that id, so the tasks and results of an earlier job never touch its files.
    """
    filesystem, path = locate(scratch, storage_options)
    home = Folder(filesystem, f"{path}/{_JOB}")
    identity = json.loads(json.dumps({**identity, "dask-whiten version": __version__}))
    if has_work(filesystem, path):
        record = json.loads(filesystem.cat_file(f"{home.path}/{_MANIFEST}"))
        changed = [key for key, value in identity.items() if record["identity"].get(key) != value]
        if changed:
            raise ValueError(
                f"Cannot resume: the {', '.join(changed)} changed since the work in "
                f"{full_url(filesystem, home.path)} was done. Put that back as it was, or start "
                "afresh: remove the folder, or use --overwrite without --resume."
            )
    else:
        record = {"id": uuid.uuid4().hex, "identity": identity}
        with writing_to(path):
            make_parents(filesystem, [f"{home.path}/"])
        home.put(_MANIFEST, [json.dumps(record).encode()])
    folder = Folder(filesystem, f"{home.path}/{record['id']}")
    with writing_to(path):
        make_parents(filesystem, [f"{folder.path}/"])
    check_shared(filesystem, folder.path)
    return folder, record["id"]


def has_work(filesystem: AbstractFileSystem, scratch: str) -> bool:
    """Whether a resumable job has started under ``scratch``."""
    return entry_type(filesystem, f"{scratch}/{_JOB}/{_MANIFEST}") is not None


def sweep(filesystem: AbstractFileSystem, scratch: str) -> None:
    """Remove the half-written files of a stopped resumable job."""
    for path in files_under(filesystem, home := f"{scratch}/{_JOB}"):
        if path.rsplit("/", 1)[-1].startswith(".") and path != _MANIFEST:
            remove_file(filesystem, f"{home}/{path}")


def check_shared(filesystem: AbstractFileSystem, path: str) -> None:
    """Raise unless every worker sees what the client writes in the existing folder ``path``."""
    if blind := _blind_workers(filesystem, path):
        raise ValueError(
            f"The workers do not see the same storage as the client at {full_url(filesystem, path)}"
            f" ({', '.join(blind[:3])}). Use a shared file system or an object store."
        )


def _blind_workers(filesystem: AbstractFileSystem, path: str) -> list[str]:
    client = active_client()
    if client is None:
        return []
    probe = f"{path}/{PROBE}{uuid.uuid4().hex}"
    with writing_to(path):
        filesystem.pipe_file(probe, b"probe")
    try:
        # The task makes an adaptive cluster start a worker, and waits for it.
        client.submit(int, pure=False).result()
        seen = client.run(_sees, filesystem, probe, on_error="return")
    finally:
        remove_file(filesystem, probe)
    # _sees catches its own OSError, so this is the lost connection to a worker that has left.
    return [
        address if answer is False else f"{address}: {answer!r}"
        for address, answer in seen.items()
        if answer is not True and not isinstance(answer, OSError)
    ]


def _sees(filesystem: AbstractFileSystem, probe: str) -> bool:
    try:
        return filesystem.cat_file(probe) == b"probe"
    except OSError:
        return False


def _discard(filesystem: AbstractFileSystem, path: str, owner: int, on_cluster: bool) -> None:
    if on_cluster:  # a computation that was already submitted may still need the files
        _orphans.append((filesystem, path, owner))
    elif os.getpid() == owner:
        with contextlib.suppress(Exception):
            remove(filesystem, path)


def _remove_orphans(client: Any = None) -> None:
    if client is None or all(state.status != "pending" for state in list(client.futures.values())):
        while _orphans:
            _discard(*_orphans.pop(), on_cluster=False)


@atexit.register
def _remove_at_exit() -> None:
    for finalizer in list(_finalizers.values()):
        finalizer()
    _remove_orphans()
