"""Choosing between memory and a scratch folder, and cleaning the folder up."""

import atexit
import contextlib
import json
import os
import subprocess
import sys
import tempfile
import threading
import time
import uuid
import weakref
from collections.abc import Mapping
from multiprocessing.reduction import ForkingPickler
from typing import Any

import dask
import psutil
from fsspec import AbstractFileSystem

from ..._base.scheduler import active_client, waiting_client
from ..._base.version import __version__
from ..._io.disk import force, make_private, set_group_access, writing_to
from ..._io.output.target import PROBE
from ..._io.paths import PathLike, full_url, is_local, locate
from ..._io.storage import (
    entry_type,
    files_under,
    make_parents,
    read_file,
    remove,
    remove_file,
    write_file,
)
from ..tile.folder import Folder

_MEMORY_SHARE = 0.25
_FORMAT = 4  # of the stages' files
_JOB, _MANIFEST, _IN_USE = "dask-whiten-job", ".job.json", ".in-use"
_LONGEST_WAIT = 5.0  # seconds, between two questions to the scheduler
_temporary: dict[str, tuple[AbstractFileSystem, int]] = {}  # by path, with the owning process


def choose_folder(
    n_bytes: int | None, scratch: PathLike | None, storage_options: Mapping[str, Any] | None
) -> Folder | None:
    """Return a temporary folder for a job of about ``n_bytes``, or None to let Dask hold it."""
    if scratch is None and (active_client() or (n_bytes is not None and fits_in_memory(n_bytes))):
        return None
    return temporary_folder(scratch, storage_options)


def temporary_folder(scratch: PathLike | None, storage_options: Mapping[str, Any] | None) -> Folder:
    """Make a folder that goes once neither this process nor its cluster's scheduler needs it."""
    parent = scratch or dask.config.get("temporary-directory", None) or tempfile.gettempdir()
    filesystem, path = locate(parent, storage_options if scratch else None)
    name, client = f"dask-whiten-{uuid.uuid4().hex}", waiting_client()
    folder = Folder(filesystem, f"{path}/{name}", True, (f"{path}/{name}/{_IN_USE}",))
    with writing_to(path):
        if folder.local:
            make_private(folder.path)
        else:
            write_file(filesystem, folder.marks[0], b"in use")
    _temporary[folder.path] = filesystem, os.getpid()
    weakref.finalize(folder, _let_go, folder.path, client, name).atexit = False
    if client is not None:
        folder.anchor = client.submit(int, key=name)
    check_shared(filesystem, folder.path, may_widen=scratch is not None)
    return folder


def fits_in_memory(n_bytes: int) -> bool:
    return n_bytes < _MEMORY_SHARE * free_memory()


def free_memory() -> int:
    """Return the bytes that this process may still take, also in a container."""
    memory = psutil.virtual_memory().available
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError), open(path) as file:
            memory = min(memory, int(file.read()))
    return memory


def resumable_folder(
    filesystem: AbstractFileSystem,
    path: str,
    identity: dict[str, Any],
    by_workers: bool = True,
) -> tuple[Folder, str]:
    """Open the lasting folder under ``path``. Returns it and the id of the job that it holds.

    It is named by that id, so the tasks and results of an earlier job never touch its files.
    ``by_workers`` says whether the workers write in it, and so must see it.
    """
    home = Folder(filesystem, f"{path}/{_JOB}")
    identity = json.loads(json.dumps({**identity, "dask-whiten version": [__version__, _FORMAT]}))
    if home.local:
        with writing_to(path):
            make_private(home.path)
    if has_work(filesystem, path):
        record = json.loads(read_file(filesystem, f"{home.path}/{_MANIFEST}"))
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
        if home.local:
            force(f"{home.path}/{_MANIFEST}")
    folder = Folder(filesystem, f"{home.path}/{record['id']}", marks=(f"{home.path}/{_MANIFEST}",))
    with writing_to(path):
        make_parents(filesystem, [f"{folder.path}/"])
    if by_workers:
        check_shared(filesystem, home.path)
    return folder, record["id"]


def has_work(filesystem: AbstractFileSystem, scratch: str) -> bool:
    """Say whether a resumable job has started under ``scratch``."""
    return entry_type(filesystem, f"{scratch}/{_JOB}/{_MANIFEST}") is not None


def sweep(filesystem: AbstractFileSystem, scratch: str) -> None:
    """Remove the half-written files of a stopped resumable job."""
    for path in files_under(filesystem, home := f"{scratch}/{_JOB}"):
        if path.rsplit("/", 1)[-1].startswith(".") and path != _MANIFEST:
            remove_file(filesystem, f"{home}/{path}")


def check_shared(filesystem: AbstractFileSystem, path: str, may_widen: bool = True) -> None:
    """Raise unless every worker sees what the client writes in the private folder ``path``.

    Workers may run as another user. Only if they need it is the folder opened to its group.
    """
    blind = _blind_workers(filesystem, path)
    if blind and may_widen and is_local(filesystem):
        set_group_access(path, True)
        if blind := _blind_workers(filesystem, path):
            set_group_access(path, False)
    if blind:
        raise ValueError(
            f"The workers do not see the same storage as the client at {full_url(filesystem, path)}"
            f" ({', '.join(blind[:3])}). Use a shared file system or an object store."
        )


def _blind_workers(filesystem: AbstractFileSystem, path: str) -> list[str]:
    client = waiting_client()
    if client is None:
        return []
    probe = f"{path}/{PROBE}{uuid.uuid4().hex}"
    with writing_to(path):
        write_file(filesystem, probe, b"probe")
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
        return read_file(filesystem, probe) == b"probe"
    except OSError:
        return False


def _let_go(path: str, client: Any, anchor: str) -> None:
    if client is None:
        _discard(path)
    else:
        threading.Thread(target=_outlast, args=(path, client, anchor), daemon=True).start()


def _outlast(path: str, client: Any, anchor: str) -> None:
    """Persisted, published and running work needs the files, now or after the loss of a worker."""
    wait, is_needed = 0.05, True
    while is_needed and client.status == "running":
        time.sleep(wait := min(1.5 * wait, _LONGEST_WAIT))
        with contextlib.suppress(Exception):
            is_needed = client.run_on_scheduler(_remembers, anchor)
    _discard(path)


def _remembers(key: str, dask_scheduler: Any) -> bool:
    return key in dask_scheduler.tasks


def _discard(path: str) -> None:
    filesystem, owner = _temporary.get(path, (None, None))
    if owner == os.getpid():
        with contextlib.suppress(Exception):  # the exit tries again
            remove(filesystem, path)
            del _temporary[path]


@atexit.register
def _remove_at_exit() -> None:
    for path, (filesystem, owner) in list(_temporary.items()):
        if owner != os.getpid() or not filesystem.async_impl:
            _discard(path)
            continue
        # Python has stopped its thread pools, without which asyncio cannot look up a host.
        code = "import pickle, sys; f, *arguments = pickle.load(sys.stdin.buffer); f(*arguments)"
        with contextlib.suppress(Exception):
            order = bytes(ForkingPickler.dumps((remove, filesystem, path)))  # with credentials
            env = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
            command = [sys.executable, "-P", "-c", code]
            subprocess.run(command, input=order, env=env, capture_output=True, check=True)
            del _temporary[path]
    for path, (filesystem, owner) in list(_temporary.items()):
        if owner == os.getpid():
            print(f"dask-whiten could not remove {full_url(filesystem, path)}", file=sys.stderr)
