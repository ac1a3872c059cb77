"""A lock file that works on object stores too, and that a dead holder does not keep."""

import contextlib
import json
import os
import socket
import threading
import time
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil
from fsspec import AbstractFileSystem

from ..paths import is_local
from ..retry import retried
from ..storage import make_parents, read_file, remove_file

_RENEW_SECONDS, _STALE_SECONDS = 10.0, 120.0
_MAX_BYTES = 4096
_in_use: set[str] = set()  # the ids of this process's leases


@dataclass(frozen=True)
class Claim:
    """What a task needs to ask whether its run still holds the lock at ``path`` on ``what``."""

    filesystem: AbstractFileSystem
    path: str
    what: str
    id: str

    def is_held(self) -> bool:
        return (_read(self.filesystem, self.path) or {}).get("id") == self.id

    def check(self) -> None:
        if not self.is_held():
            raise ValueError(f"Another run has taken over {self.what}, so this one wrote nothing.")


class Lease:
    """The file names its holder, and is never rewritten.

    The holder shows that it lives in a second file of its own, so a late renewal cannot overwrite
    the lock of a successor.
    """

    def __init__(self, filesystem: AbstractFileSystem, path: str, what: str) -> None:
        self.filesystem, self.path, self.what = filesystem, path, what
        self._id, self._renewed = uuid.uuid4().hex, False
        self.claim = Claim(filesystem, path, what, self._id)
        self._stop = threading.Event()
        self._renewer = threading.Thread(target=self._renew, daemon=True)

    def acquire(self) -> None:
        """Take the lock. Call `release` even if this fails, as the file may have been written."""
        _in_use.add(self._id)
        for _ in range(3):
            holder = self._create()
            if holder and holder["id"] == self._id:
                self._renewer.start()
                return
            if holder and self._is_alive(holder):
                raise ValueError(
                    f"Another run (process {holder['pid']} on {holder['host']}) is writing "
                    f"{self.what}. Wait for it, or choose another path. If it has died, its "
                    f"lock lapses within {_STALE_SECONDS:.0f} seconds."
                )
            if holder:
                remove_file(self.filesystem, self._pulse(holder["id"]))
            if (
                holder is not None and _read(self.filesystem, self.path) == holder
            ):  # still the dead one's
                remove_file(self.filesystem, self.path)
        raise ValueError(f"Other runs keep taking the lock on {self.what}. Try again.")

    def release(self) -> None:
        self._stop.set()
        try:
            if self._renewer.is_alive():
                self._renewer.join()
            if self.claim.is_held():
                remove_file(self.filesystem, self.path)
            if self._renewed:
                remove_file(self.filesystem, self._pulse(self._id))
        finally:
            _in_use.discard(self._id)

    def _create(self) -> dict[str, Any] | None:
        """Try to create the file, and return what it then holds."""
        process = psutil.Process()
        holder = {
            "id": self._id,
            "host": socket.gethostname(),
            "space": _process_space(),
            "pid": process.pid,
            "started": process.create_time(),
            "renewed": time.time(),
        }
        make_parents(self.filesystem, [self.path])
        try:
            if is_local(self.filesystem):
                with open(self.path, "x") as file:
                    json.dump(holder, file)
            else:
                text = json.dumps(holder).encode()
                retried(self.filesystem.pipe_file, self.path, text, mode="create")
        except Exception as error:
            # Servers word a refusal in many ways, and a write whose reply was lost is refused when
            # it is tried again. Only the file says who holds the lock.
            found = _read(self.filesystem, self.path)
            if not found and not isinstance(error, FileExistsError):
                raise
            return found
        return holder

    def _pulse(self, holder_id: str) -> str:
        return f"{self.path}-{holder_id}"

    def _renew(self) -> None:
        while not self._stop.wait(_RENEW_SECONDS):
            # An outage is not always an OSError, and the next turn may find the storage back.
            with contextlib.suppress(Exception):
                if not self.claim.is_held():
                    continue
                # The length is fixed, so that renewing in place needs no free space.
                text = json.dumps({"renewed": f"{time.time():017.3f}"}).encode()
                self._renewed, pulse = True, self._pulse(self._id)
                if is_local(self.filesystem):
                    with open(pulse, "r+b" if os.path.exists(pulse) else "wb") as file:
                        file.write(text)
                else:
                    self.filesystem.pipe_file(pulse, text)

    def _is_alive(self, holder: dict[str, Any]) -> bool:
        if holder.get("space") == _process_space() and not _is_running(holder):
            return False
        latest = _read(self.filesystem, self._pulse(holder["id"])) or holder
        return time.time() - float(latest["renewed"]) < _STALE_SECONDS


def _read(filesystem: AbstractFileSystem, path: str) -> dict[str, Any] | None:
    """Return the lock's contents: None for no file, and {} for an unreadable one.

    A new file gets a second to fill.
    """
    deadline = time.monotonic() + 1
    while True:
        try:
            return json.loads(read_file(filesystem, path, 0, _MAX_BYTES))
        except (FileNotFoundError, NotADirectoryError):
            return None
        except ValueError:
            if time.monotonic() > deadline:
                return {}
            time.sleep(0.05)


def _process_space() -> str:
    """Name the processes among which a process id is unique. Containers can share a host name."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{socket.gethostname()} {boot} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return f"{socket.gethostname()} {psutil.boot_time():.0f}"


def _is_running(holder: dict[str, Any]) -> bool:
    if holder["pid"] == os.getpid():
        return holder["id"] in _in_use
    try:
        process = psutil.Process(holder["pid"])
        same = abs(process.create_time() - holder["started"]) < 2
        return same and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return True
